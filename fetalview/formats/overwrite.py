"""Overwrite policy for the output files of commands."""

import hashlib
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from fetalview.core import FetalviewError
from fetalview.core.atomic import build_write_error
from fetalview.core.paths import get_file_signature, get_user_directory
from fetalview.formats.edf.header import is_edf
from fetalview.formats.reading import list_source_files, read_recording
from fetalview.formats.shared.options import MarksOnlyError
from fetalview.formats.shared.staging import stage_files

_CONFLICT = ": exists and is not an unmodified output of"
_ANNOTATION_NAME = re.compile(
    r".*\.((fetal2?|maternal|marks)\.csv|[fm]?qrsb?(\.txt)?|atr|marks|vmrk|journal)", re.I
)
# A mark file, a fetalview mark table, BIDS events, or a list of beat times.
_ANNOTATION_HEADER = re.compile(
    rb'\{\s*"format": ?"fetalview marks|(recording,)?onset(_s)?[,;\t]|time_s\r?\n'
)
# From byte 252 of an EDF header: the signal count and the first label.
_EDF_WITHOUT_SIGNALS = re.compile(rb"1 {3}[EB]DF Annotations ")
# The tables of `run` hold a method's detections, not a rater's annotations.
_DETECTION_HEADER = re.compile(rb"(time_s,confidence|onset_s,duration_s,channel,label)\r?\n")


def parse_conflicts(message: str) -> str:
    """Return the conflicting paths in a `check_paths` error `message`; "" for any other message."""
    paths_text, separator, _ = message.partition(_CONFLICT)
    return paths_text if separator else ""


@dataclass(frozen=True)
class OverwritePolicy:
    """Replaces a file only if it is an unmodified output of `command`, or with `overwrite`.

    `overwrite` does not apply to annotation files, and files in `sources` are never replaced.
    """

    command: str
    overwrite: bool = False
    # The recordings and other files that the command reads.
    sources: Sequence[Path] = ()
    # SHA-256 by file name of earlier outputs, for a command that stores a manifest with them.
    manifest: Mapping[str, str] = field(default_factory=dict)

    def check_paths(self, paths: Iterable[Path]) -> None:
        """Raise unless every path may be written. Protected files are reported first."""
        existing_paths = [path for path in paths if os.path.lexists(path)]
        if not existing_paths:
            return
        source_ids = {_get_file_id(f) for source in self.sources for f in list_source_files(source)}
        conflicts = []
        for path in existing_paths:
            if not path.is_file():
                kind = "a directory" if path.is_dir() else "not a regular file"
                raise FetalviewError(f"{path}: is {kind}; choose another name")
            if _get_file_id(path) in source_ids:
                raise FetalviewError(
                    f"{path}: is a source file, which is never replaced; choose another name"
                )
            try:
                if not path.stat().st_size or self._is_unmodified_output(path):
                    continue
                if is_annotation_file(path):
                    raise FetalviewError(
                        f"{path}: is an annotation file, which is never replaced; "
                        "choose another name"
                    )
            except OSError as error:
                raise build_write_error(path, error) from error
            conflicts.append(str(path))
        if conflicts and not self.overwrite:
            raise FetalviewError(
                f"{', '.join(conflicts)}{_CONFLICT} `{self.command}`; "
                "choose another name, or pass --overwrite"
            )

    @contextmanager
    def stage_files(self, paths: Sequence[Path], obsolete: Sequence[Path] = ()) -> Iterator[Path]:
        """Stage `paths`, checking them before writing and again before the first rename."""
        self.check_paths([*paths, *obsolete])
        with stage_files(paths, obsolete) as directory:
            yield directory
            self.check_paths([*paths, *obsolete])
            for path in paths:
                self._register_output(path, compute_digest(directory / path.name))

    @contextmanager
    def stage_file(self, path: Path) -> Iterator[Path]:
        """Yield a temporary path that is renamed to `path` if the `with` block succeeds."""
        with self.stage_files([path]) as directory:
            yield directory / path.name

    def is_registered(self, path: Path) -> bool:
        """Return whether the user's output registry has an entry for `command` and `path`."""
        return bool(self._read_digests(path))

    def _is_unmodified_output(self, path: Path) -> bool:
        digest = compute_digest(path)
        return self.manifest.get(path.name) == digest or digest in self._read_digests(path)

    def _register_output(self, path: Path, digest: str) -> None:
        """Record `digest` for `path` in the output registry.

        The previous digest is retained, since the process may be killed before the rename.
        """
        previous_digests = self._read_digests(path)[-1:]
        # Without the entry a rerun needs `overwrite`; the output itself is unaffected.
        with suppress(OSError):
            (registry_path := self._get_registry_path(path)).parent.mkdir(exist_ok=True)
            registry_path.write_bytes(" ".join([*previous_digests, digest]).encode())

    def _read_digests(self, path: Path) -> list[str]:
        with suppress(OSError):
            return self._get_registry_path(path).read_text("ascii", "replace").split()
        return []

    def _get_registry_path(self, path: Path) -> Path:
        key = os.fsencode(f"{self.command} {os.path.realpath(path.parent)} {path.name}")
        return get_user_directory("data") / "outputs" / hashlib.sha256(key).hexdigest()


def compute_digest(path: Path) -> str:
    """Return the hexadecimal SHA-256 digest of the file at `path`."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def is_annotation_file(path: Path) -> bool:
    """Return whether the name or content of `path` identifies a mark file without signals."""
    from fetalview.formats.wfdb import annotations

    with path.open("rb") as file:
        leading_bytes = file.read(272).removeprefix(b"\xef\xbb\xbf")
    if _DETECTION_HEADER.match(leading_bytes) and path.name.endswith(
        (".fetal.csv", ".fetal2.csv", ".maternal.csv", ".spans.csv")
    ):
        return False
    if _ANNOTATION_NAME.fullmatch(path.name) or _ANNOTATION_HEADER.match(leading_bytes):
        return True
    if _EDF_WITHOUT_SIGNALS.fullmatch(leading_bytes[252:]):
        return True
    if path.suffix.lower() not in (".csv", ".tsv", ".txt"):
        # Samples can parse as WFDB annotations by chance.
        has_samples = is_edf(leading_bytes) or path.suffix.lower() == ".dat"
        return not has_samples and annotations.is_annotation_file(path)
    try:
        read_recording(path)
    except FetalviewError as error:
        return isinstance(error, MarksOnlyError)
    return False


def watch_source(path: Path) -> Callable[[], None]:
    """Return a function that raises if a file of the recording has changed since this call."""
    files = list_source_files(path)
    signatures = list(map(get_file_signature, files))

    def check_unchanged() -> None:
        for file, signature in zip(files, signatures, strict=True):
            if get_file_signature(file) != signature:
                raise FetalviewError(
                    f"{file}: changed while it was being read, so nothing was written; "
                    "repeat the command when the file is complete"
                )

    return check_unchanged


def _get_file_id(path: Path) -> object:
    with suppress(OSError):
        status = path.stat()
        # Some network drives report 0 for every inode.
        return (status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(path)
    return None
