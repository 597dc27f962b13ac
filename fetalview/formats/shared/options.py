"""User-supplied read options for properties that a file does not declare."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, override

from fetalview.core import FetalviewError, Role, UsageError
from fetalview.formats.shared import limits

TIME_UNITS = {
    "s": 1.0,
    "ms": 1e-3,
    "us": 1e-6,
    "ns": 1e-9,
    "min": 60.0,
    "days": 86400.0,
    "samples": None,
}
"""Seconds per unit of a time column; sample numbers need a rate."""
MARK_UNITS = ("s", "ms", "samples")
NO_TIME_COLUMN = "none"
DECIMAL_MARKS = {"point": ".", "comma": ","}
FS_RANGE_HZ = (1e-4, 1e7)


class MissingOptionError(FetalviewError):
    """Raised if a file cannot be read without the option `field`; `reason` omits the CLI flag."""

    def __init__(
        self, file: object, reason: str, field: str, flag: str, choices: tuple[str, ...] = ()
    ) -> None:
        super().__init__(file, reason, field, flag, choices)
        self.choices = choices
        self.reason = reason
        self.field = field

    @override
    def __str__(self) -> str:
        return f"{self.args[0]}: {self.reason}; pass {self.args[3]}"


class AmbiguousTableError(FetalviewError):
    """The table layout cannot be inferred; explicit row and column options may resolve it."""


class MarksOnlyError(FetalviewError):
    """The file contains marks but no signal, so it can be imported into a recording."""

    @classmethod
    def from_path(cls, file: object) -> MarksOnlyError:
        return cls(
            f"{file}: holds annotations but no signal; open its recording and import this file "
            "as annotations, or pass it as --reference"
        )


@dataclass(frozen=True)
class ReadOptions:
    """Options for reading a file. `fs_hz` and `unit` never override values that it declares."""

    fs_hz: float | None = None
    roles: Mapping[str, Role] = field(default_factory=dict, hash=False)
    unit: str | None = None
    # A column name, a 1-based column number, or "none".
    time_column: str | None = None
    time_unit: str | None = None
    decimal: str | None = None
    # The array to read from a MAT or NumPy file that contains several.
    variable: str | None = None
    # The code page of a table that is neither UTF-8 nor UTF-16.
    encoding: str | None = None
    # 1-based rows of a table's names, units and first values; 0 means absent.
    names_row: int | None = None
    units_row: int | None = None
    first_row: int | None = None
    # The columns to read as leads, by name or 1-based number. Others are excluded.
    leads: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        if self.fs_hz is not None and not is_valid_rate(self.fs_hz):
            raise UsageError(f"{self.fs_hz:g} is not a sampling rate; give it in hertz, as in 1000")
        for value, valid_values, option_name in (
            (self.time_unit, TIME_UNITS, "unit of time"),
            (self.decimal, DECIMAL_MARKS, "decimal mark"),
        ):
            if value is not None and value not in valid_values:
                raise UsageError(
                    f"{value!r} is not a {option_name}; use one of {', '.join(valid_values)}"
                )
        try:
            b"text".decode(self.encoding or "utf-8")
        except LookupError, ValueError:
            raise UsageError(
                f"{self.encoding!r} is not an encoding; use one such as cp1251"
            ) from None
        header_rows = [row for row in (self.names_row, self.units_row) if row is not None]
        if not all(
            0 <= row <= limits.MAX_PREAMBLE_LINES for row in (*header_rows, self.first_row or 0)
        ):
            raise UsageError(
                f"a row number is outside the range 0 to {limits.MAX_PREAMBLE_LINES:,}; correct it"
            )
        if self.first_row is not None and self.first_row <= max(header_rows, default=0):
            raise UsageError("the values must start under the names and units; give a later row")
        if self.leads is not None:
            object.__setattr__(self, "leads", tuple(map(str, self.leads)))
        roles = {label: Role.parse(role) for label, role in self.roles.items()}
        object.__setattr__(self, "roles", roles)

    def to_json(self) -> dict[str, Any]:
        """Return the options that are set, as JSON-serializable data."""
        values = dict(vars(self))
        values["roles"] = {label: role.value for label, role in self.roles.items()} or None
        return {name: value for name, value in values.items() if value is not None}

    @classmethod
    def from_json(cls, document: Mapping[str, Any]) -> ReadOptions:
        try:
            field_names = {option_field.name for option_field in fields(cls)} & set(document)
            return cls(**{name: document[name] for name in field_names})
        except TypeError, ValueError, AttributeError:
            raise FetalviewError("the stored import options are damaged; give them again") from None


NO_OPTIONS = ReadOptions()


def is_valid_rate(fs_hz: float) -> bool:
    """Return whether `fs_hz` is finite and within `FS_RANGE_HZ`."""
    return math.isfinite(fs_hz) and FS_RANGE_HZ[0] <= fs_hz <= FS_RANGE_HZ[1]


def build_missing_rate_error(file: object) -> MissingOptionError:
    """Return the error that requests the sampling rate."""
    return MissingOptionError(file, "the file does not give its sampling rate", "fs_hz", "--fs HZ")
