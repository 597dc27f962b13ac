"""Execution of a user's Python file, with reload when it or one of its modules changes."""

import hashlib
import importlib
import sys
import sysconfig
import threading
import traceback
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import CodeType, ModuleType
from typing import override

from fetalview.core import UsageError
from fetalview.core.errors import print_traceback

_PROGRAM_DIRECTORIES = (
    Path(__file__).resolve().parents[1],
    Path(sysconfig.get_path("stdlib")).resolve(),
)
_lock = threading.RLock()
# The source of each user module as executed, and the module names used.
_sources: dict[Path, bytes | None] = {}
_module_names: set[str] = set()
# Each file's module, or its error message.
_load_results: dict[Path, ModuleType | str] = {}
# The directories from which user files may import, and that of the file being executed.
_import_directories: dict[str, None] = {}
_directory_stack: list[str] = []


def run_file(path: Path) -> ModuleType:
    """Execute the file at the absolute `path` and return its module; reload if user code changed on
    disk.
    """
    with _lock:
        if any(_read_source(source) != text for source, text in list(_sources.items())):
            _unload_modules()
        if path not in _load_results:
            _load_results[path] = _execute_file(path)
        if isinstance(outcome := _load_results[path], str):
            raise UsageError(outcome)
        return outcome


def compute_digests() -> dict[Path, str]:
    """Return the SHA-256 of each executed user module, by path."""
    return {path: hashlib.sha256(text).hexdigest() for path, text in list(_sources.items()) if text}


def is_user_file(filename: str) -> bool:
    """Return whether `filename` is outside fetalview, the standard library and installed
    packages.
    """
    path = Path(filename).resolve()
    package_directories = {"site-packages", "dist-packages"}.intersection(path.parts)
    return not (
        filename.startswith("<")
        or package_directories
        or any(map(path.is_relative_to, _PROGRAM_DIRECTORIES))
    )


def format_error_location(error: BaseException, package: str = "") -> str:
    """Format the first and last traceback lines of `error` in user code or in `package`."""
    locations = [
        (frame.f_code.co_filename, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if is_user_file(frame.f_code.co_filename)
        or (package and frame.f_globals.get("__name__", "").partition(".")[0] == package)
    ]
    if isinstance(error, SyntaxError) and error.filename and error.lineno:
        locations.append((error.filename, error.lineno))
    end_locations = dict.fromkeys(locations[:1] + locations[-1:])
    return ", then ".join(f"{filename}, line {line}" for filename, line in end_locations)


def _execute_file(path: Path) -> ModuleType | str:
    _sources[path] = _read_source(path)
    if _sources[path] is None:
        return f"{path}: cannot be read; check the name of the Python file"
    root = next(
        (ancestor for ancestor in path.parents if not (ancestor / "__init__.py").exists()),
        path.parent,
    )
    _allow_imports_from(root)
    _directory_stack.append(str(root))
    try:
        if root != path.parent:
            return importlib.import_module(".".join(path.relative_to(root).with_suffix("").parts))
        # The name is unique to the file and the same in every process, which numba's cache needs.
        name = f"steps_{hashlib.sha256(bytes(path)).hexdigest()[:12]}"
        loader = _Loader(name, str(path))
        spec = spec_from_file_location(name, path, loader=loader)
        assert spec is not None
        module = sys.modules[name] = module_from_spec(spec)
        loader.exec_module(module)
        return module
    except (Exception, SystemExit) as error:
        print_traceback(error)
        cause = error.msg if isinstance(error, SyntaxError) else error
        return " ".join(
            f"{format_error_location(error) or path}: {type(error).__name__}: {cause}".split()
        )
    finally:
        _directory_stack.pop()
        _unload_ambiguous_modules()


def _allow_imports_from(root: Path) -> None:
    if _Finder not in sys.meta_path:
        sys.meta_path.insert(sys.meta_path.index(PathFinder), _Finder)
    importlib.invalidate_caches()
    if str(root) not in _import_directories:
        _import_directories[str(root)] = None
        # Modules that a script imported from `root` earlier are untracked, and may be stale.
        for name, module in list(sys.modules.items()):
            file = vars(module).get("__file__") if isinstance(module, ModuleType) else None
            is_under_root = isinstance(file, str) and file.startswith(
                str(root / name.partition(".")[0])
            )
            if is_under_root and is_user_file(str(file)) and not name.startswith("__"):
                del sys.modules[name]
    _unload_ambiguous_modules()


def _unload_modules() -> None:
    for name in _module_names:
        sys.modules.pop(name, None)
    for cache in (_sources, _module_names, _load_results):
        cache.clear()


def _unload_ambiguous_modules() -> None:
    """Unload modules whose name is in several directories, so each file imports its own copy."""
    for name in list(_module_names):
        if len(_find_specs(name.partition(".")[0], list(_import_directories))) > 1:
            sys.modules.pop(name, None)


def _find_specs(name: str, directories: Sequence[str]) -> list[ModuleSpec]:
    return [spec for directory in directories if (spec := PathFinder.find_spec(name, [directory]))]


def _read_source(path: Path) -> bytes | None:
    try:
        return path.read_bytes()
    except OSError:
        return None


class _Loader(SourceFileLoader):
    """A loader that always compiles the source: a .pyc misses an edit within one second of the
    last.
    """

    @override
    def get_code(self, fullname: str) -> CodeType:
        text = _sources[Path(self.path)] = self.get_data(self.path)
        _module_names.add(fullname)
        return compile(text, self.path, "exec", dont_inherit=True)


class _Finder:
    """Finds modules adjacent to a step's file, unless a library has the name, and records their
    source.
    """

    @staticmethod
    def find_spec(
        name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path, target)
        if path is None and (spec is None or is_user_file(spec.origin or "<namespace>")):
            adjacent_specs = _find_specs(name, _directory_stack[-1:]) or _find_specs(
                name, list(_import_directories)
            )
            if len(adjacent_specs) > 1:
                raise ImportError(
                    f"two steps' directories contain {name}; import it at the top of the file"
                )
            spec = adjacent_specs[0] if adjacent_specs else spec
        if (
            spec
            and spec.origin
            and type(spec.loader) is SourceFileLoader
            and is_user_file(spec.origin)
        ):
            spec.loader = _Loader(name, spec.origin)
        return spec
