"""Bundled resources, per-user directories, and case-insensitive file names."""

import glob
import os
import unicodedata
from contextlib import suppress
from pathlib import Path
from typing import Literal, get_args

_Kind = Literal["cache", "config", "data", "log"]


def get_resource_path(*parts: str) -> Path:
    """Return a resource's path: next to the package in a checkout, otherwise inside it."""
    package = Path(__file__).resolve().parents[1]
    root = package if (package / "resources").is_dir() else package.parent
    return root.joinpath("resources", *parts)


def get_user_directory(kind: _Kind) -> Path:
    """Return the user directory of `kind`, created with mode 0700; FETALVIEW_HOME sets the root.

    It is missing only if it cannot be created, which the caller's own read or write then reports.
    """
    directories = {name: _get_user_directory(name) for name in get_args(_Kind)}
    with suppress(OSError):
        directories[kind].mkdir(mode=0o700, parents=True, exist_ok=True)
    # Version 0.1 created all four with the default umask.
    for directory in directories.values():
        with suppress(OSError):
            if os.name == "posix" and (mode := directory.stat().st_mode) & 0o077:
                directory.chmod(mode & 0o700)
    return directories[kind]


def _get_user_directory(kind: str) -> Path:
    if home := os.environ.get("FETALVIEW_HOME"):
        return Path(home, kind)
    import platformdirs

    return Path(
        getattr(platformdirs.PlatformDirs("fetalview", appauthor=False), f"user_{kind}_dir")
    )


def normalize_file_name(name: str) -> str:
    """Return a comparison key that ignores case and Unicode composition."""
    return unicodedata.normalize("NFC", name).casefold()


def find_sibling_file(path: Path, suffix: str) -> Path:
    """Return `path` with `suffix`, in upper case if only that file exists (as from Windows)."""
    default_path, uppercase_path = path.with_suffix(suffix), path.with_suffix(suffix.upper())
    return next(filter(os.path.isfile, (default_path, uppercase_path)), default_path)


def get_file_signature(path: str | Path) -> tuple[int, int, int] | None:
    """Return the inode, size and modification time of `path`, or None if it cannot be read."""
    with suppress(OSError):
        status = os.stat(path)
        return status.st_ino, status.st_size, status.st_mtime_ns
    return None


def expand_wildcards(argument: str) -> list[str]:
    """Return the paths matching `*` and `?` in `argument`, where no shell has expanded them.

    An option, an existing path, or an argument with no match is returned unchanged.
    """
    if argument.startswith("-") or not {"*", "?"} & set(argument) or os.path.exists(argument):
        return [argument]
    # Brackets are ordinary characters in Windows wildcards.
    return sorted(glob.glob(argument.replace("[", "[[]"))) or [argument]
