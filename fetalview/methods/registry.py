"""Discovery of built-in steps and of steps that other packages register as entry points."""

import importlib
import inspect
import logging
import pkgutil
from collections.abc import Iterator
from functools import cache

import fetalview.methods
from fetalview.core import UsageError
from fetalview.core.errors import print_traceback
from fetalview.methods.step import Step
from fetalview.methods.user_code import format_error_location

ENTRY_POINT_GROUP = "fetalview.steps"


def get_step_types() -> dict[str, type[Step]]:
    """Return every step class by name. A plug-in cannot override a built-in step."""
    return dict(sorted({**_load_plugin_steps(), **_load_built_in_steps()}.items()))


def get_step_type(name: str) -> type[Step]:
    step_class = _load_built_in_steps().get(name) or _load_plugin_steps().get(name)
    if step_class is None:
        raise UsageError(f"there is no step {name!r}; use one of {', '.join(get_step_types())}")
    return step_class


def is_built_in(name: str) -> bool:
    return name in _load_built_in_steps()


def is_registered(step: type[Step]) -> bool:
    """Return whether `step` is built in or is an installed package's entry point."""
    return step.__module__.startswith("fetalview.") or step in _load_plugin_steps().values()


@cache
def _load_built_in_steps() -> dict[str, type[Step]]:
    return {
        step.name: step for module in _iter_step_modules() for step in _iter_module_steps(module)
    }


def _iter_step_modules() -> Iterator[str]:
    for module in pkgutil.walk_packages(fetalview.methods.__path__, "fetalview.methods."):
        if module.name.count(".") > 2:
            yield module.name


def _iter_module_steps(module: str) -> Iterator[type[Step]]:
    for value in vars(importlib.import_module(module)).values():
        if is_step(value):
            yield value


def is_step(value: object) -> bool:
    """Return whether `value` is a concrete `Step` subclass with a `name`."""
    return (
        inspect.isclass(value)
        and Step in value.__mro__
        and not inspect.isabstract(value)
        and hasattr(value, "name")
    )


@cache
def _load_plugin_steps() -> dict[str, type[Step]]:
    from importlib.metadata import entry_points

    steps = {}
    for entry in entry_points(group=ENTRY_POINT_GROUP):
        try:
            step = entry.load()
            if not is_step(step):
                raise TypeError("it is not a Step")
            steps[step.name] = step
        except Exception as error:  # A broken plug-in must not crash the program.
            print_traceback(error)
            location = format_error_location(error, entry.module.partition(".")[0])
            cause = f"{location}: {error}".removeprefix(": ")
            logging.getLogger(__name__).warning("step %s was not loaded: %s", entry.value, cause)
    return steps
