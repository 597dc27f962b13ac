"""Output paths of `run`: a unique name per input, and overwrite protection."""

import hashlib
import json
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain, count
from pathlib import Path
from typing import Any

from fetalview.annotations.storage.lock import try_acquire_lock
from fetalview.core import FetalviewError, Heart
from fetalview.core.atomic import build_write_error
from fetalview.core.paths import normalize_file_name
from fetalview.formats.overwrite import OverwritePolicy, compute_digest
from fetalview.formats.reading import find_recordings, read_recording

RECORD_FORMAT = "fetalview run"
_LOCK_POLL_S = 0.05


@dataclass(frozen=True)
class Destination:
    """The files that `run` writes for one recording."""

    directory: Path
    name: str

    def get_beats_path(self, heart: Heart) -> Path:
        return self.directory / f"{self.name}.{heart}.csv"

    @property
    def spans_path(self) -> Path:
        return self.directory / f"{self.name}.spans.csv"

    @property
    def signals_path(self) -> Path:
        return self.directory / f"{self.name}.edf"

    @property
    def record_path(self) -> Path:
        """Path of the JSON provenance record of the other files."""
        return self.directory / f"{self.name}.json"

    @property
    def paths(self) -> tuple[Path, ...]:
        return (
            *map(self.get_beats_path, Heart),
            self.spans_path,
            self.signals_path,
            self.record_path,
        )

    def read_record(self) -> dict[str, Any]:
        """Return the record of a previous run under this name; empty if there is none."""
        try:
            document = json.loads(self.record_path.read_bytes())
            is_run_record = document["format"] == RECORD_FORMAT and isinstance(
                document["input"]["path"], str
            )
        except OSError, ValueError, LookupError, TypeError, RecursionError:
            return {}
        return dict(document) if is_run_record else {}

    def create_policy(self, inputs: Sequence[Path], overwrite: bool) -> OverwritePolicy:
        """Return the overwrite policy, which recognises moved outputs by the record's digests."""
        record = self.read_record()
        manifest = dict(record["files"]) if isinstance(record.get("files"), dict) else {}
        # Records of earlier releases have no checksum.
        if record and record.get("checksum") in (None, compute_checksum(record)):
            manifest[self.record_path.name] = compute_digest(self.record_path)
        return OverwritePolicy("run", overwrite, inputs, manifest)


def compute_checksum(record: dict[str, Any]) -> str:
    """Return the SHA-256 of the entries of `record` other than `checksum`."""
    entries = {key: value for key, value in record.items() if key != "checksum"}
    return hashlib.sha256(json.dumps(entries).encode()).hexdigest()


@contextmanager
def claim_destination(destinations: Destination, path: Path) -> Iterator[Destination]:
    """Lock and yield `destinations`, or the next free name if another run has claimed it."""
    for name in chain([destinations.name], _iter_candidate_names(path)):
        destination = Destination(destinations.directory, name)
        try:
            while (lock := try_acquire_lock(destination.record_path)) is None:
                time.sleep(_LOCK_POLL_S)
        except OSError as error:
            raise build_write_error(destination.record_path, error) from error
        try:
            if not _has_other_input(destination, path):
                yield destination
                return
        finally:
            lock.release()


def find_input_recordings(path: Path) -> list[Path]:
    """Return the file `path` or the recordings in that directory, excluding outputs of `run`."""
    recording_paths = find_recordings([path])
    if not os.path.isdir(path):
        return recording_paths
    input_paths = [
        candidate
        for candidate in recording_paths
        if candidate.suffix != ".edf"
        or not Destination(candidate.parent, candidate.stem).read_record()
    ]
    return input_paths or recording_paths


def plan_destinations(paths: Sequence[Path], directory: Path) -> list[Destination]:
    """Name each output after its input, adding a suffix on conflict in this or a previous run."""
    input_stems = {normalize_file_name(path.stem) for path in paths}
    used_names: set[str] = set()
    destinations = []
    for path in paths:
        for name in _iter_candidate_names(path):
            destination = Destination(directory, name)
            is_reserved = name != path.stem and normalize_file_name(name) in input_stems
            if not (
                is_reserved
                or normalize_file_name(name) in used_names
                or _has_other_input(destination, path)
            ):
                break
        used_names.add(normalize_file_name(name))
        destinations.append(destination)
    return destinations


def _iter_candidate_names(path: Path) -> Iterator[str]:
    yield path.stem
    yield f"{path.stem}-{path.absolute().parent.name}"
    yield from (f"{path.stem}-{number}" for number in count(2))


def _has_other_input(destination: Destination, path: Path) -> bool:
    previous_record = destination.read_record()
    if not previous_record:
        return False
    source, fingerprint = (previous_record["input"].get(key) for key in ("path", "fingerprint"))
    if source == os.path.realpath(path):
        return False
    # A moved recording retains its output name.
    return os.path.exists(source) or fingerprint != _read_fingerprint(path)


def _read_fingerprint(path: Path) -> str | None:
    try:
        return read_recording(path).fingerprint
    except FetalviewError:
        return None
