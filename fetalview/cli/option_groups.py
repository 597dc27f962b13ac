"""Groups of options that several commands share, declared once as dataclasses."""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import is_dataclass
from typing import Annotated, Any, override

import typer
from typer.core import TyperCommand, TyperGroup

Overwrite = Annotated[
    bool,
    typer.Option(
        "--overwrite", help="Replace existing files, except sources and annotation files."
    ),
]
Anonymise = Annotated[
    bool, typer.Option("--anonymise", help="Remove names, dates, file names and free text.")
]


JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON.")]


class FlagCommand(TyperCommand):
    """A command whose help shows no Python type, such as `<bool>`, for a flag or an argument."""

    @override
    def get_params(self, ctx: Any) -> list[Any]:
        return _hide_types(super().get_params(ctx))


class FlagGroup(TyperGroup):
    """As `FlagCommand`, for the top-level help."""

    @override
    def get_params(self, ctx: Any) -> list[Any]:
        return _hide_types(super().get_params(ctx))


def _hide_types(parameters: list[Any]) -> list[Any]:
    for parameter in parameters:
        if getattr(parameter, "is_flag", True):  # An argument has no `is_flag`.
            parameter.display_type_rich = lambda ctx: None
    return parameters


def expand_groups(command: Callable[..., int | None]) -> Callable[..., int | None]:
    """Wrap `command` so that Typer sees each dataclass parameter, at any depth, as its fields."""
    parameters = list(_flatten_parameters(command))

    def run_expanded(**values: Any) -> Any:
        return _call_with_groups(command, values)

    run_expanded.__doc__ = command.__doc__
    run_expanded.__annotations__ = {p.name: p.annotation for p in parameters}
    run_expanded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return run_expanded


def _flatten_parameters(target: Any) -> Iterator[inspect.Parameter]:
    for parameter in inspect.signature(target).parameters.values():
        if is_dataclass(parameter.annotation):
            yield from _flatten_parameters(parameter.annotation)
        else:
            yield parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)


def _call_with_groups(target: Any, values: dict[str, Any]) -> Any:
    arguments = {
        name: _call_with_groups(p.annotation, values)
        if is_dataclass(p.annotation)
        else values[name]
        for name, p in inspect.signature(target).parameters.items()
    }
    return target(**arguments)
