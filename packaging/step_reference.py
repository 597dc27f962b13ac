"""Write docs/steps.md from the steps' declarations and the built-in chain files."""

import inspect
from collections.abc import Iterator
from pathlib import Path

from fetalview.chains.chain import Link
from fetalview.chains.chain_files import list_built_in_chains, load_chain
from fetalview.methods.parameters import Parameter, Value
from fetalview.methods.registry import get_step_types
from fetalview.methods.step import Step

OUTPUT_PATH = Path(__file__).resolve().parents[1] / "docs" / "steps.md"
_PAGE_HEADER = """# Chains and steps

Generated from the declarations by `python packaging/step_reference.py`; do not edit it by hand.
Set a parameter with its slider, in a chain file, or with `--set STEP.PARAM=VALUE`, where STEP is
the step's id in its chain. See also [Published methods](methods.md).

## Chains

Each step is listed by its id, with the settings that differ from its defaults.

| Chain | Purpose | Steps |
|---|---|---|"""


def render_page() -> str:
    chains = (load_chain(name) for name in list_built_in_chains())
    rows = (
        _format_row(f"`{c.name}`", c.description, " → ".join(map(_format_link, c.links)))
        for c in chains
    )
    steps = (s for s in get_step_types().values() if s.__module__.startswith("fetalview."))
    return "\n".join(
        [_PAGE_HEADER, *rows, "\n## Steps", *(line for s in steps for line in _format_step(s)), ""]
    )


def _format_link(link: Link) -> str:
    overrides = ", ".join(
        f"{p.name} {_format_value(value)}"
        for p in link.step.parameters()
        if (value := getattr(link.step, p.name)) != p.default
    )
    return f"[{link.id}](#{link.step.name})" + (f" ({overrides})" if overrides else "")


def _format_step(step: type[Step]) -> Iterator[str]:
    yield f"\n### {step.name}\n\n**{step.title}.** {inspect.getdoc(step)}"
    if step.parameters():
        yield "\n| Parameter | Default | Range | Meaning |\n|---|---|---|---|"
    for p in step.parameters():
        yield _format_row(f"`{p.name}`", _format_value(p.default), _format_range(p), p.help)


def _format_range(parameter: Parameter) -> str:
    if parameter.kind == "lead":
        return f"a label ({' or '.join(parameter.roles)})"
    if parameter.kind in ("int", "float"):
        return f"{parameter.low:g} to {parameter.high:g} {parameter.unit}".strip()
    return ", ".join(parameter.choices or ("true", "false"))


def _format_value(value: Value) -> str:
    if isinstance(value, str):
        return value or "automatic"
    return str(value).lower() if isinstance(value, bool) else f"{value:g}"


def _format_row(*cells: str) -> str:
    return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"


if __name__ == "__main__":
    OUTPUT_PATH.write_text(render_page(), encoding="utf-8", newline="\n")
