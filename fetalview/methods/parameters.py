"""Step parameter declarations, used by sliders, `--set`, chain files and the documentation."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from fetalview.core import Role, UsageError

type Value = float | int | str | bool
_UNIT_SUFFIXES = ("_hz", "_ms", "_s", "_uv", "_bpm", "_db")
_ACRONYMS = ("ecg", "eeg", "ica", "qrs", "rr")
_BOOLEAN_STRINGS = {
    "true": True,
    "on": True,
    "yes": True,
    "false": False,
    "off": False,
    "no": False,
}


@dataclass(frozen=True)
class Parameter:
    kind: Literal["float", "int", "choice", "flag", "lead"]
    default: Any
    help: str
    name: str = ""
    low: float = 0.0
    high: float = 0.0
    unit: str = ""
    log: bool = False
    choices: tuple[str, ...] = ()
    roles: tuple[Role, ...] = ()

    @property
    def caption(self) -> str:
        suffix = next((s for s in _UNIT_SUFFIXES if self.name.endswith(s)), "")
        words = self.name.removesuffix(suffix).replace("_", " ").capitalize().split()
        return " ".join(word.upper() if word.lower() in _ACRONYMS else word for word in words)

    def check(self, value: object) -> Value:
        """Return `value` as this parameter's type, parsing text.

        Raise `UsageError` if it is invalid.
        """
        if self.kind == "flag":
            if (flag_value := _BOOLEAN_STRINGS.get(str(value).strip().lower())) is None:
                raise UsageError(f"{self.name} must be true or false, not {value!r}")
            return flag_value
        if self.kind == "choice":
            if str(value) not in self.choices:
                choices = ", ".join(self.choices)
                raise UsageError(f"{self.name} must be one of {choices}, not {value!r}")
            return str(value)
        if self.kind == "lead":
            if not isinstance(value, str):
                raise UsageError(f"{self.name} must be a channel's label, not {value!r}")
            return value
        return self._validate_number(value)

    def _validate_number(self, value: object) -> float | int:
        try:
            numeric_value = float(str(value))
        except ValueError:
            numeric_value = float("nan")
        is_integer = self.kind == "int"
        if not self.low <= numeric_value <= self.high or (
            is_integer and not numeric_value.is_integer()
        ):
            limits = f"from {self.low:g} to {self.high:g} {self.unit}".strip()
            raise UsageError(
                f"{self.name} must be a {'whole ' * is_integer}number {limits}, not {value!r}"
            )
        return int(numeric_value) if is_integer else numeric_value


def number[Number: (int, float)](
    default: Number, low: float, high: float, *, help: str, unit: str = "", log: bool = False
) -> Number:
    """Declare a numeric parameter from `low` to `high`. An `int` default makes it an integer."""
    kind: Literal["int", "float"] = "int" if isinstance(default, int) else "float"
    return _declare_field(Parameter(kind, default, help, low=low, high=high, unit=unit, log=log))


def choice(default: str, choices: Sequence[str], *, help: str) -> str:
    return _declare_field(Parameter("choice", default, help, choices=tuple(choices)))


def flag(default: bool, *, help: str) -> bool:
    return _declare_field(Parameter("flag", default, help))


def lead(*roles: Role, help: str) -> str:
    """Declare the label of a channel with one of `roles`.

    Empty, the default, selects automatically.
    """
    return _declare_field(Parameter("lead", "", help, roles=roles))


def _declare_field(parameter: Parameter) -> Any:
    return field(default=parameter.default, metadata={"parameter": parameter})
