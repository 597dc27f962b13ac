"""Format detection and dispatch. Each format's reader is imported lazily."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from fetalview.core import FetalviewError, Recording
from fetalview.core.paths import find_sibling_file, normalize_file_name
from fetalview.formats.shared.options import NO_OPTIONS, MarksOnlyError, ReadOptions
from fetalview.formats.shared.random_access import build_read_error

EDF_SUFFIXES = (".edf", ".bdf", ".rec")
ARRAY_SUFFIXES = (".mat", ".npy", ".npz")
TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".asc", ".xlsx")
FHRMA_SUFFIXES = (".fhr", ".fhrm")
_MNE_DIRECTORY_SUFFIXES = (".mff", ".mefd", ".ds")
MNE_SUFFIXES = (
    *(".vhdr", ".ahdr", ".set", ".fif", ".fif.gz", ".eeg", ".lay", ".gdf", ".cnt", ".cdt"),
    *(".nedf", ".nxe", ".ns3", ".sqd", ".snirf", ".nwb", *_MNE_DIRECTORY_SUFFIXES),
)
# Suffixes that MNE shares with tables or WFDB annotators. The content selects the reader.
_MNE_BINARY_SUFFIXES = (".dat", ".data", ".bin", ".con")
_MNE_HEADER_SUFFIXES = (".hdr", ".dap", ".rs3", ".cef", ".dpa")
_MNE_SIGNATURE_PATTERN = re.compile(rb"BCI2000V=|HeaderLen=|BOXY|\*\* CONVERTED FROM")
_RECORDING_SUFFIXES = (
    *(*EDF_SUFFIXES, ".hea", *MNE_SUFFIXES, ".acq"),
    *(*FHRMA_SUFFIXES, *ARRAY_SUFFIXES, *TABLE_SUFFIXES),
)
# Suffix of a recording's main file, mapped to those of its auxiliary files.
_PART_SUFFIXES = {
    ".vhdr": (".eeg", ".vmrk", ".dat"),
    ".ahdr": (".eeg", ".amrk"),
    ".set": (".fdt",),
    ".mat": (".info",),
    ".lay": (".dat",),
    ".eeg": (".21e", ".pnt", ".log"),
}
RECORDING_PATTERNS = tuple(f"*{suffix}" for suffix in _RECORDING_SUFFIXES)
# Mark files and simulator ground truth, which share extensions with recordings.
_SIDECAR_PATTERN = re.compile(
    r".*([._](fetal2?|maternal|spans|marks|events|[fm]?qrs)\.(csv|tsv|txt)|\.truth\.edf)"
    r"|.*[-_](epo|ave|eve|annot|ica|cov|trans|fwd|inv|proj)\.fif(\.gz)?|.*_(channels|electrodes|scans)\.tsv"
    r"|(readme|license|licence|records|sha\d+sums|annotators).*",
    re.I,
)


def read_recording(path: str | os.PathLike[str], options: ReadOptions = NO_OPTIONS) -> Recording:
    """Read a recording of any supported format, loading samples lazily where possible."""
    path = resolve_main_file(Path(path))
    with translate_read_errors(path):
        suffix = path.suffix.lower()
        leading_bytes = b"" if _is_directory_format(path) else read_leading_bytes(path)
        if suffix == ".hea":
            from fetalview.formats.wfdb.reader import read_wfdb as read
        elif is_edf_file(path, leading_bytes):
            from fetalview.formats.edf.reader import read_edf as read
        elif _is_mne_file(path, leading_bytes):
            from fetalview.formats.instruments.mne_files import read_mne_file as read
        elif suffix in FHRMA_SUFFIXES:
            from fetalview.formats.instruments.fhrma import read_fhrma as read
        elif suffix == ".acq":
            from fetalview.formats.instruments.acqknowledge import read_acqknowledge as read
        elif suffix in ARRAY_SUFFIXES:
            from fetalview.formats.arrays.array_files import read_array_file as read
        else:
            _reject_non_table(path, leading_bytes)
            from fetalview.formats.tables.signals import read_table as read
        return replace(read(path, options), name=path.stem, path=path)


@contextmanager
def translate_read_errors(path: Path) -> Iterator[None]:
    """Convert `OSError` and `MemoryError` to a `FetalviewError` that names the file."""
    try:
        yield
    except OSError as error:
        raise build_read_error(error.filename or path, error) from error
    except MemoryError:
        raise FetalviewError(f"{path}: does not fit in memory; split it, or use EDF") from None


def read_leading_bytes(path: Path) -> bytes:
    """Return up to 4096 leading bytes. Raise unless `path` is a non-empty regular file."""
    if path.is_dir():
        raise FetalviewError(f"{path}: is a directory; choose one file in it")
    if path.exists() and not path.is_file():
        raise FetalviewError(f"{path}: is not a regular file; save it as one")
    with path.open("rb") as file:
        if leading_bytes := file.read(4096):
            return leading_bytes
    raise FetalviewError(f"{path}: is empty; copy or export it again")


def is_edf_file(path: Path, leading_bytes: bytes) -> bool:
    """Return whether `leading_bytes` has an EDF signature; raise if only the suffix says EDF."""
    from fetalview.formats.edf.header import is_edf

    if path.suffix.lower() not in EDF_SUFFIXES:
        return is_edf(leading_bytes) and bool(re.fullmatch(rb"\d+ *", leading_bytes[184:192]))
    if not is_edf(leading_bytes):
        raise FetalviewError(
            f"{path}: is not an EDF or BDF file, despite its extension; correct the extension"
        )
    return True


def is_table_file(path: Path) -> bool:
    """Return whether `path` would be read as a text table or a workbook."""
    if path.name.lower().endswith(tuple(set(_RECORDING_SUFFIXES) - set(TABLE_SUFFIXES))):
        return False
    leading_bytes = read_leading_bytes(path)
    return not (is_edf_file(path, leading_bytes) or _is_mne_file(path, leading_bytes))


def _is_directory_format(path: Path) -> bool:
    return path.suffix.lower() in _MNE_DIRECTORY_SUFFIXES and os.path.isdir(path)


def _is_mne_file(path: Path, leading_bytes: bytes) -> bool:
    from fetalview.formats.tables.text import is_table_content
    from fetalview.formats.wfdb.annotations import is_annotation_file

    if path.name.lower().endswith((*MNE_SUFFIXES, *_MNE_HEADER_SUFFIXES)):
        return True
    return bool(_MNE_SIGNATURE_PATTERN.match(leading_bytes)) or (
        path.suffix.lower() in _MNE_BINARY_SUFFIXES
        and not is_table_content(leading_bytes)
        and not is_annotation_file(path)
    )


def _reject_non_table(path: Path, leading_bytes: bytes) -> None:
    from fetalview.formats.tables.text import is_table_content
    from fetalview.formats.wfdb.annotations import is_annotation_file

    suffix = path.suffix.lower()
    if re.match(rb"(\xef\xbb\xbf)?Brain ?Vision", leading_bytes) and suffix != ".vmrk":
        raise FetalviewError(f"{path}: is a BrainVision header; give it the extension .vhdr")
    for main_suffix, part_suffixes in _PART_SUFFIXES.items():
        if suffix in part_suffixes and suffix not in (".dat", ".log"):
            raise FetalviewError(
                f"{path}: is only part of a recording; put {path.stem}{main_suffix} beside it"
            )
    if not is_table_content(leading_bytes) and is_annotation_file(path):
        raise MarksOnlyError.from_path(path)


def resolve_main_file(path: Path) -> Path:
    """Return the main file for an auxiliary file or a WFDB record name, otherwise `path`."""
    with suppress(OSError, ValueError, FetalviewError):
        if not path.exists() and (record_header_path := Path(f"{path}.hea")).is_file():
            return record_header_path
        if path.suffix.lower() in (*EDF_SUFFIXES, ".hea") or not path.is_file():
            return path
        for stem in dict.fromkeys((path.stem, path.stem.rpartition("_")[0])):
            header_path = path.with_name(f"{stem}.hea")
            if header_path.is_file() and (
                (stem, path.suffix) == (path.stem, ".dat") or path in list_source_files(header_path)
            ):
                return header_path
        for main_suffix, part_suffixes in _PART_SUFFIXES.items():
            if (
                path.suffix.lower() in part_suffixes
                and (main_path := find_sibling_file(path, main_suffix)).is_file()
            ):
                return resolve_main_file(main_path)
    return path


def list_source_files(path: Path) -> list[Path]:
    """Return all files of the recording at `path`."""
    path = resolve_main_file(path)
    if path.suffix.lower() == ".hea":
        from fetalview.formats.wfdb.reader import iter_record_files

        with suppress(OSError, FetalviewError):
            return list(dict.fromkeys(iter_record_files(path)))
    if path.suffix.lower() == ".vhdr":
        from fetalview.formats.instruments.mne_files import find_brainvision_files

        with suppress(OSError, FetalviewError):
            return [path, *find_brainvision_files(path)]
    part_paths = (find_sibling_file(path, s) for s in _PART_SUFFIXES.get(path.suffix.lower(), ()))
    return [path, *filter(os.path.isfile, part_paths)]


def find_recordings(paths: Iterable[str | os.PathLike[str]]) -> list[Path]:
    """Expand `paths` to unique recording paths.

    A directory expands to its recordings or, if it has none, to those of its subdirectories.
    """
    recording_paths: list[Path] = []
    for path in map(Path, paths):
        if not os.path.isdir(path) or _is_directory_format(path):
            recording_paths.append(resolve_main_file(path))
            continue
        with translate_read_errors(path):
            directory_paths = _scan_directory(path)
        if not directory_paths:
            raise FetalviewError(f"{path}: holds no recordings; name a directory or file that does")
        recording_paths += directory_paths
    path_by_key: dict[object, Path] = {}
    for path in recording_paths:
        key: object = os.path.abspath(path)
        with suppress(OSError, ValueError):  # r01 and R01 may be the same file.
            key = (
                normalize_file_name(os.path.abspath(path)),
                path.stat().st_ino or os.path.normcase(path),
            )
        path_by_key.setdefault(key, path)
    return list(path_by_key.values())


def _scan_directory(directory: Path) -> list[Path]:
    entries = sorted(path for path in directory.iterdir() if not path.name.startswith((".", "~$")))
    files = [
        path
        for path in entries
        if path.name.lower().endswith(_RECORDING_SUFFIXES)
        and not _SIDECAR_PATTERN.fullmatch(path.name)
        and (path.is_file() or _is_directory_format(path))
    ]
    header_paths = (path for path in files if path.suffix.lower() in (".hea", ".vhdr"))
    part_paths = {
        part for header_path in header_paths for part in list_source_files(header_path)[1:]
    }
    main_paths = (resolve_main_file(path) for path in files if path not in part_paths)
    return list(dict.fromkeys(main_paths)) or [
        path
        for subdirectory in entries
        if subdirectory.is_dir() and not subdirectory.is_symlink()
        for path in _scan_directory(subdirectory)
    ]
