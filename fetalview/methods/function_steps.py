"""Conversion of a plain function to a step."""

import inspect
from collections.abc import Callable
from dataclasses import Field, field, make_dataclass
from functools import cache
from types import ModuleType
from typing import Any

from fetalview.core import UsageError
from fetalview.methods.parameters import flag, number
from fetalview.methods.signals import Signals
from fetalview.methods.step import Step

# Context on each side of a block, unless the function has the attribute `margin_s`.
_DEFAULT_MARGIN_S = 5.0
# An undeclared number ranges from 0 to this multiple of its default.
_RANGE_FACTOR = 10


@cache
def build_step_class(function: Callable[..., Signals]) -> type[Step]:
    """Return the step that calls `function(signals, **parameters)`."""
    name = function.__name__.strip("<>_").replace("_", "-")
    arguments = list(inspect.signature(function).parameters.values())
    keyword_arguments = [
        a for a in arguments[1:] if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)
    ]
    if not arguments or any(a.default is a.empty for a in keyword_arguments):
        raise UsageError(
            f"{function.__name__} must take signals, and have a default for every other parameter"
        )
    declarations = {a.name: d for a in keyword_arguments if (d := _declare_parameter(a.default))}
    title = name.replace("-", " ").capitalize()
    namespace = {
        "__doc__": inspect.getdoc(function) or title,
        "name": name,
        "title": title,
        "function": staticmethod(function),
        "margin_s": float(getattr(function, "margin_s", _DEFAULT_MARGIN_S)),
        "removes_ecg": bool(getattr(function, "removes_ecg", False)),
        "apply": lambda self, signals: self.function(signals, **self.values()),
    }
    if reserved_names := [key for key in declarations if key in namespace or hasattr(Step, key)]:
        raise UsageError(f"{function.__name__}: rename the parameter {reserved_names[0]}")
    return make_dataclass(
        function.__name__,
        [(key, object, declaration) for key, declaration in declarations.items()],
        bases=(Step,),
        namespace=namespace,
        frozen=True,
        module=function.__module__,
    )


def list_step_functions(module: ModuleType) -> list[Callable[..., Signals]]:
    """Return the public functions whose first parameter is `signals`.

    In a module that defines a step class, such functions belong to that class, and are omitted.
    """
    values = [v for v in vars(module).values() if getattr(v, "__module__", "") == module.__name__]
    if any(inspect.isclass(value) and Step in value.__mro__ for value in values):
        return []
    return [
        value
        for value in values
        if inspect.isfunction(value)
        and not value.__name__.startswith("_")
        and next(iter(inspect.signature(value).parameters), "") == "signals"
    ]


def _declare_parameter(default: object) -> Any:
    """Return the dataclass field for `default`, or None if it cannot have a control."""
    match default:
        case Field():
            return field(default=default.default, metadata=default.metadata)
        case bool():
            return flag(default, help="")
        case int() | float():
            low, high = sorted((0, _RANGE_FACTOR * (default or 1)))
            return number(default, low, high, help="")
    return None
