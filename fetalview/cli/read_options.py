"""The options of every command that reads a recording."""

from dataclasses import dataclass
from typing import Annotated, Any

import typer

from fetalview.core import Role, UsageError
from fetalview.formats.shared.options import TIME_UNITS, ReadOptions


def _build_option(flag: str, metavar: str, help_text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=help_text, rich_help_panel="Reading")


@dataclass(frozen=True)
class ReadingOptions:
    fs: Annotated[
        float | None,
        _build_option("--fs", "HZ", "The sampling rate, for a file that does not specify it."),
    ] = None
    role: Annotated[
        list[str] | None,
        _build_option(
            "--role", "LABEL=ROLE", f"A channel's role, one of {', '.join(Role)}. Repeatable."
        ),
    ] = None
    unit: Annotated[
        str | None,
        _build_option("--unit", "UNIT", "The unit of channels that have none: uV, mV or V."),
    ] = None
    time_column: Annotated[
        str | None,
        _build_option(
            "--time-column", "COLUMN", "A table's time column by name or number, or `none`."
        ),
    ] = None
    time_unit: Annotated[
        str | None,
        _build_option("--time-unit", "UNIT", f"That column's unit: {', '.join(TIME_UNITS)}."),
    ] = None
    decimal: Annotated[
        str | None, _build_option("--decimal", "MARK", "A table's decimal mark: point or comma.")
    ] = None
    variable: Annotated[
        str | None,
        _build_option("--variable", "NAME", "The array to read from a MAT or NumPy file."),
    ] = None
    encoding: Annotated[
        str | None,
        _build_option("--encoding", "NAME", "A table's Windows code page, such as cp1251."),
    ] = None
    names_row: Annotated[
        int | None,
        _build_option("--names-row", "ROW", "A table's row of channel names, from 1; 0 for none."),
    ] = None
    units_row: Annotated[
        int | None,
        _build_option("--units-row", "ROW", "A table's row of units, from 1; 0 for none."),
    ] = None
    first_row: Annotated[
        int | None, _build_option("--first-row", "ROW", "A table's first row of samples, from 1.")
    ] = None
    leads: Annotated[
        str | None, _build_option("--leads", "A,B", "Read only these columns, by name or number.")
    ] = None

    def to_read_options(self) -> ReadOptions:
        roles = {}
        for setting in self.role or ():
            label, separator, role = setting.rpartition("=")
            if not separator or not label.strip():
                raise UsageError(f"--role {setting!r} is not LABEL=ROLE; write it as ch1=abdominal")
            roles[label.strip()] = Role.parse(role)
        fields = {name: value for name, value in vars(self).items() if name not in ("fs", "role")}
        fields["leads"] = tuple(map(str.strip, self.leads.split(","))) if self.leads else None
        return ReadOptions(self.fs, roles, **fields)
