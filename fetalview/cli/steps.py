"""`fetalview steps`."""

import inspect
from typing import Annotated, Any

import typer

from fetalview.cli.option_groups import JsonOption
from fetalview.cli.terminal import print_columns, print_json, print_line
from fetalview.evaluation.sweep import format_setting
from fetalview.methods.parameters import Parameter
from fetalview.methods.registry import get_step_types
from fetalview.methods.step import Step
from fetalview.methods.user_steps import resolve_steps


def run_command(
    name: Annotated[
        str | None, typer.Argument(metavar="NAME", help="A step, or a Python file of steps.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """List the steps, or describe one with its parameters.

    Your own step is a Python file with a function `def clip(signals, limit_uv=500.0)` that returns
    `signals.with_channels(...)` or `signals.with_beats(...)`; pass the file to `--swap` or
    `--detector`. `help(fetalview.Chain)` has an example.
    """
    steps = [type(s) for s in resolve_steps(name)] if name else list(get_step_types().values())
    if as_json:
        print_json(list(map(_describe_step, steps)))
    elif name:
        for step in steps:
            _print_step(step)
    else:
        rows = [(step.name, step.summary()) for step in steps]
        print_columns([("Step", "Description"), *rows], left_aligned=range(2))


def _print_step(step: type[Step]) -> None:
    has_docstring = step.__doc__ and not step.__doc__.startswith(f"{step.__name__}(")
    description = inspect.getdoc(step) if has_docstring else ""
    for line in (f"{step.name}: {step.title}", *(description or "").splitlines(), ""):
        print_line(line)
    rows = [
        (p.name, format_setting(p.default), _format_range(p), p.help) for p in step.parameters()
    ]
    if rows:
        print_columns([("Parameter", "Default", "Range", "Meaning"), *rows], left_aligned=range(4))


def _format_range(parameter: Parameter) -> str:
    match parameter.kind:
        case "choice":
            return ", ".join(parameter.choices)
        case "flag":
            return "true, false"
        case "lead":
            return "a channel's label"
    return f"{parameter.low:g} to {parameter.high:g} {parameter.unit}".strip()


def _describe_step(step: type[Step]) -> dict[str, Any]:
    return {
        "name": step.name,
        "title": step.title,
        "description": step.summary(),
        "parameters": [
            {key: getattr(parameter, key) for key in ("name", "kind", "default", "unit", "help")}
            | ({"choices": parameter.choices} if parameter.choices else {})
            | (
                {"low": parameter.low, "high": parameter.high}
                if parameter.low < parameter.high
                else {}
            )
            for parameter in step.parameters()
        ],
    }
