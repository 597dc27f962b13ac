"""Staging of output files in a hidden directory until they are verified."""

import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from fetalview.core import FetalviewError
from fetalview.core.atomic import build_write_error, check_file_name, replace_file, sync_descriptor
from fetalview.formats.shared.random_access import RandomAccessFile

type Stage = Callable[[Sequence[Path], Sequence[Path]], AbstractContextManager[Path]]
"""The signature of `stage_files`: the files to write, and the obsolete files to delete."""
_LOCK_NAME, _READY_NAME = ".partial.lock", ".partial.ready"
# Age at which a staging directory counts as abandoned if its lock state is unknown.
_ABANDONED_AGE_S = 24 * 3600


@contextmanager
def stage_files(files: Sequence[Path], obsolete: Sequence[Path] = ()) -> Iterator[Path]:
    """Yield a staging directory for `files`, then move them to their paths, `files[0]` last."""
    directory = None
    for file in files:
        check_file_name(file)
    remove_abandoned_staging(files[0].parent)
    try:
        directory = Path(tempfile.mkdtemp(prefix=".partial-", dir=files[0].parent))
        with (directory / _LOCK_NAME).open("wb", buffering=0) as lock:
            _try_lock(lock.fileno())
            (directory / _READY_NAME).touch()
            yield directory
            RandomAccessFile.close_files_in(directory)
            for file in files:
                if file.is_dir():
                    raise FetalviewError(f"{file}: is a directory; choose another name")
                with (directory / file.name).open("rb+") as staged_file:
                    sync_descriptor(staged_file.fileno())
            for file in obsolete:
                file.unlink(missing_ok=True)
            for file in reversed(files):
                replace_file(directory / file.name, file)
    except OSError as error:
        raise build_write_error(Path(error.filename2 or files[0]), error) from error
    finally:
        if directory:
            RandomAccessFile.close_files_in(directory)
            shutil.rmtree(directory, ignore_errors=True)


def remove_abandoned_staging(directory: Path) -> None:
    """Delete the staging directories of killed processes. A running process holds its lock."""
    for path in directory.glob(".partial-*/"):
        with suppress(OSError):
            if _is_abandoned(path):
                shutil.rmtree(path)


def _is_abandoned(directory: Path) -> bool:
    is_expired = time.time() - directory.stat().st_mtime > _ABANDONED_AGE_S
    # The lock is taken before any other entry is created; until then it may still be free.
    if not set(os.listdir(directory)) - {_LOCK_NAME}:
        return is_expired
    try:
        with (directory / _LOCK_NAME).open("rb+") as lock:
            is_acquired = _try_lock(lock.fileno())
    except FileNotFoundError:
        return True
    return is_expired if is_acquired is None else is_acquired


def _try_lock(descriptor: int) -> bool | None:
    """Return whether `descriptor` was locked without blocking; None if locks are unsupported."""
    from filelock import lock_descriptor

    with suppress(OSError):
        return lock_descriptor(descriptor, blocking=False)
    return None


def build_verification_error(file: Path, component: str) -> FetalviewError:
    """Return the error for an export whose `component` fails read-back verification."""
    return FetalviewError(
        f"{file.name}: {component} did not read back as written, so nothing was saved; "
        "check the disk, or try another format"
    )
