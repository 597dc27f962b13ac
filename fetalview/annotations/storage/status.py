"""The save state of a recording's marks, as reported to the user."""

from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path


class StoreState(Enum):
    UNTOUCHED = auto()  # no mark file and no edits
    SAVED = auto()  # every edit is in the mark file or its journal
    REFUSED = auto()  # the mark file is unusable; edits are saved elsewhere
    UNSAVED = auto()  # there are edits in memory only


@dataclass(frozen=True)
class StoreStatus:
    state: StoreState
    path: Path | None
    # True if the mark file is not in the recording's directory.
    is_relocated: bool = False
    # One-line messages to show to the user.
    problems: tuple[str, ...] = ()
    # Number of edits recovered from the journal after a crash.
    recovered_count: int = 0


def format_write_failure(path: Path, error: Exception) -> str:
    """Return the cause of `error`, raised on writing `path`, without its remedy."""
    if isinstance(error, OSError):
        return f"{path}: cannot be written ({(error.strerror or str(error)).lower()})"
    return str(error).rpartition("; ")[0] or str(error)
