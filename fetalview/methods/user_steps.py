"""User-defined steps, from a Python file or a running script.

A chain refers to such a step as FILE.py:NAME. The reference alone executes nothing: a file runs
only after the user has passed it to `load_steps`, or one of its steps to `register_step`, in this
process.
"""

import inspect
import os
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import Field, dataclass, fields, replace
from pathlib import Path
from typing import Any, override
from weakref import WeakKeyDictionary

from fetalview.core import FetalviewError, UsageError
from fetalview.methods import registry
from fetalview.methods.function_steps import build_step_class, list_step_functions
from fetalview.methods.parameters import Parameter, Value
from fetalview.methods.signals import Signals
from fetalview.methods.step import Step
from fetalview.methods.user_code import is_user_file, run_file

type StepSource = str | os.PathLike[str] | Step | Callable[..., Signals]

_allowed_paths: dict[Path, None] = {}
_step_paths: WeakKeyDictionary[type[Step], Path] = WeakKeyDictionary()
# Steps from a script or a notebook, which have no file that could be reloaded.
_script_steps: dict[str, type[Step]] = {}


@dataclass(frozen=True)
class UnloadedStep(Step):
    """A step whose Python file has not been run, or has an error. Its settings are preserved."""

    path: Path
    step_name: str
    stored_values: tuple[tuple[str, Value], ...] = ()
    # Empty if the user has not allowed the file.
    error: str = ""

    @override
    def __post_init__(self) -> None:
        vars(self).update(name=self.step_name, title=self.step_name)

    @override
    def apply(self, signals: Signals) -> Signals:
        remedy = "to allow it, choose it under Add a step, or pass it with --steps"
        raise FetalviewError(self.error or f"{self.path} has not been run; {remedy}")

    @classmethod
    @override
    def parameters(cls) -> tuple[Parameter, ...]:
        return ()

    @override
    def values(self) -> dict[str, Value]:
        return dict(self.stored_values)


def load_steps(path: str | os.PathLike[str]) -> dict[str, type[Step]]:
    """Allow and run the Python file at `path`; return its steps by name, in definition order."""
    path = Path(path).resolve()
    _allowed_paths[path] = None
    module = run_file(path)
    classes: list[Any] = [
        value
        for value in vars(module).values()
        if inspect.isclass(value) and Step in value.__mro__ and value.__module__ == module.__name__
    ]
    classes += map(build_step_class, list_step_functions(module))
    if not classes:
        raise UsageError(
            f"{path}: defines no step; write a class that derives from Step, or a function whose "
            "first parameter is `signals`"
        )
    steps: dict[str, type[Step]] = {}
    for step in [
        candidate for candidate in classes if not any(candidate in c.__mro__[1:] for c in classes)
    ]:
        _validate_step_class(step, path)
    for step in filter(registry.is_step, classes):
        _validate_step_class(step, path)
        if steps.setdefault(step.name, step) is not step:
            raise UsageError(f"{path}: two steps are named {step.name!r}; rename one")
        _step_paths[step] = path
    return steps


def register_step(step: Step) -> Step:
    """Register a step supplied by a script, so that stored chains may refer to it."""
    step_class = type(step)
    if not registry.is_registered(step_class):
        _validate_step_class(step_class, get_step_path(step) or step_class.__module__)
        if path := get_step_path(step):
            _allowed_paths[path] = None
        else:
            _script_steps[step.name] = step_class
    return step


def resolve_steps(source: StepSource) -> list[Step]:
    """Return the steps for a step, a function, a name, FILE.py:NAME, or FILE.py for all of its."""
    if inspect.isfunction(source):
        source = build_step_class(source)()
    if isinstance(source, Step):
        return [register_step(source)]
    if not isinstance(source, str | os.PathLike):
        hint = f"; write {source.__name__}()" if isinstance(source, type) else ""
        raise UsageError(f"{source!r} is neither a step nor the name of one, nor a function{hint}")
    file, name = split_reference(os.fspath(source))
    if not file:
        return [get_step_class(name)()]
    steps = load_steps(file)
    return [_select_step(steps, name, file)()] if name else [step() for step in steps.values()]


def get_step_class(name: str) -> type[Step]:
    """Return a step class that has no user file: built in, installed, or from this script."""
    return _script_steps.get(name) or registry.get_step_type(name)


def list_allowed_steps() -> list[type[Step]]:
    """Return the user-defined steps that can be added to a chain."""
    steps = list(_script_steps.values())
    for path in list(_allowed_paths):
        with suppress(FetalviewError):
            steps += load_steps(path).values()
    return steps


def split_reference(text: str) -> tuple[str, str]:
    """Return the file and the name in FILE.py:NAME. Either may be empty."""
    if text.lower().endswith(".py"):
        return text, ""
    file, _, name = text.rpartition(":")
    return (file, name) if file.lower().endswith(".py") else ("", text)


def get_step_path(step: Step) -> Path | None:
    """Return the user's Python file that defines `step`, if it can be run independently."""
    if isinstance(step, UnloadedStep):
        return step.path
    step_class = type(step)
    if (
        step_class not in _step_paths
        and step_class.__module__ != "__main__"
        and not registry.is_registered(step_class)
    ):
        module = sys.modules.get(step_class.__module__)
        file = getattr(module, "__file__", None) or ""
        if (
            file.endswith(".py")
            and is_user_file(file)
            and module is not None
            and (
                getattr(module, step_class.__name__, None) is step_class
                or getattr(step_class, "function", None) in list_step_functions(module)
            )
        ):
            _step_paths[step_class] = Path(file).resolve()
    return _step_paths.get(step_class)


def reload_step(step: Step) -> Step:
    """Return `step` reloaded from its file, if that file is allowed.

    A setting that the user changed is kept while the file still accepts it; the rest take the
    file's defaults. A file with an error gives an `UnloadedStep` that holds the message.
    """
    path = get_step_path(step)
    if path is None or (
        isinstance(step, UnloadedStep) and not (path := _resolve_allowed_path(path))
    ):
        return step
    defaults = {parameter.name: parameter.default for parameter in step.parameters()}
    overrides = {
        name: value for name, value in step.values().items() if value != defaults.get(name)
    }
    reloaded_step = _build_step_from_file(path, step.name, overrides)
    return step if reloaded_step == step else reloaded_step


def reduce_step(step: Step) -> tuple[Callable[..., Step], tuple[Any, ...]]:
    """Return a function and its arguments that reconstruct `step` in another process."""
    if type(step).__module__.startswith("fetalview."):
        return replace, (step,)
    if registry.is_registered(type(step)):
        return _build_plugin_step, (step.name, step.values())
    if path := get_step_path(step):
        return _build_step_from_file, (path, step.name, step.values())
    import cloudpickle

    return cloudpickle.loads, (cloudpickle.dumps(step),)


def _build_plugin_step(name: str, values: Mapping[str, Value]) -> Step:
    return registry.get_step_type(name)(**values)


def _build_step_from_file(path: Path, name: str, values: Mapping[str, Value]) -> Step:
    try:
        step = _select_step(load_steps(path), name, path)()
    except FetalviewError as error:
        return UnloadedStep(path, name, tuple(values.items()), str(error))
    for parameter in step.parameters():
        with suppress(KeyError, UsageError):
            step = replace(step, **{parameter.name: values[parameter.name]})
    return step


def _resolve_allowed_path(path: Path) -> Path | None:
    """Return the real path of `path` if it is allowed.

    If `path` no longer exists, return an allowed file with the same name; otherwise None.
    """
    if (real_path := Path(os.path.realpath(path))) in _allowed_paths:
        return real_path
    same_name_paths = [candidate for candidate in _allowed_paths if candidate.name == path.name]
    return same_name_paths[-1] if same_name_paths and not os.path.exists(path) else None


def _select_step(steps: Mapping[str, type[Step]], name: str, file: object) -> type[Step]:
    if name not in steps:
        raise UsageError(f"{file}: has no step {name!r}; it has {', '.join(steps)}")
    return steps[name]


def _validate_step_class(step: type[Step], origin: object) -> None:
    """Raise `UsageError`, naming what is missing, if `step` is not a complete step class."""
    name = getattr(step, "name", None)
    if any(isinstance(value, Field) for value in vars(step).values()):
        problem = "needs @dataclass(frozen=True) above it"
    elif inspect.isabstract(step):
        problem = f"needs a method {min(step.__abstractmethods__)}"
    elif plain_fields := [
        field.name for field in fields(step) if "parameter" not in field.metadata
    ]:
        problem = (
            f"has a plain field {plain_fields[0]}; use number, choice, flag or lead, or drop its "
            "type"
        )
    elif not isinstance(name, str) or not name or set(name) & set(":. ="):
        problem = 'needs a name without spaces or dots, as in name = "my-step"'
    elif not isinstance(getattr(step, "title", None), str):
        problem = 'needs a title, as in title = "My step"'
    elif registry.is_built_in(name):
        problem = f"has the name of the built-in step {name!r}; rename it"
    else:
        try:
            step()
            return
        except Exception as error:
            problem = f"cannot be constructed with its defaults: {error}"
    raise UsageError(f"{origin}: {step.__name__} {problem}")
