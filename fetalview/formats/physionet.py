"""Downloading a record and its annotation files from PhysioNet's open databases."""

import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import NamedTuple, cast
from urllib.parse import urljoin

from fetalview.core import FetalviewError, Progress, UsageError, no_progress
from fetalview.core.paths import get_user_directory
from fetalview.core.progress import scale_progress
from fetalview.core.version import VERSION
from fetalview.formats.reading import read_recording
from fetalview.formats.shared import limits
from fetalview.formats.wfdb.header import NULL_NAME, read_wfdb_header

URL_ENV_VAR = "FETALVIEW_PHYSIONET_URL"
_DEFAULT_URL = "https://physionet.org/files"
_TIMEOUT_S = 15
_NAME_PATTERN = re.compile(r"\w[\w.+-]*(/\w[\w.+-]*)*", re.ASCII)
_DEFAULT_VERSION = "1.0.0"
_MAX_ANNOTATOR_COUNT = 50
_VERSION_REGEX = r"\d+(?:\.\d+)+"
_HTML_PATTERN = re.compile(rb"\W*<(!doctype|html|head|body|\?xml)", re.I)


class Database(NamedTuple):
    """A fetal database listed in the download dialog."""

    name: str
    title: str
    summary: str
    # Annotation file extensions, and the directories that contain a RECORDS file.
    annotators: tuple[str, ...] = ()
    directories: tuple[str, ...] = ("",)


DATABASES = (
    Database(
        "adfecgdb",
        "Abdominal and Direct Fetal ECG",
        "Five women in labour: four abdominal leads and a scalp lead, with fetal beats marked.",
        ("qrs",),
    ),
    Database(
        "challenge-2013",
        "Noninvasive Fetal ECG, Challenge 2013",
        "One minute of four abdominal leads. Set A has its fetal beats marked.",
        ("fqrs",),
        ("set-a/", "set-b/"),
    ),
    Database(
        "nifecgdb",
        "Non-Invasive Fetal ECG",
        "One pregnancy over its second half: chest and abdominal leads. Its annotations are "
        "maternal.",
        ("qrs",),
    ),
    Database(
        "nifeadb",
        "Non-Invasive Fetal ECG Arrhythmia",
        "Fetal arrhythmias and normal rhythms: a chest lead and abdominal leads, unannotated.",
    ),
    Database(
        "ninfea",
        "NInFEA: Multimodal Foetal ECG-Doppler",
        "Short recordings of 24 abdominal and three chest leads at 2048 Hz, without annotations.",
    ),
    Database(
        "fecgsyndb",
        "Fetal ECG Synthetic",
        "Simulated recordings, with the mother, the fetus and the noise as separate records.",
        ("qrs",),
    ),
    Database(
        "ctu-uhb-ctgdb",
        "CTU-CHB Intrapartum Cardiotocography",
        "Fetal heart rate and contractions in labour, with the outcome in each header.",
    ),
)


class _NotFoundError(FetalviewError):
    pass


class _UnreachableError(FetalviewError):
    pass


def get_cache_directory() -> Path:
    """Return the download directory.

    It is user data, safe from cache cleaners, because marks are saved next to the records.
    """
    return get_user_directory("data") / "physionet"


def _validate_name(name: str, name_kind: str) -> str:
    if not _NAME_PATTERN.fullmatch(name):
        raise UsageError(f"{name!r} is not the name of a PhysioNet {name_kind}; check its spelling")
    return name


def _parse_database(database: str) -> tuple[Database, str]:
    """Split NAME or NAME/VERSION into the database entry and the version, which may be empty."""
    name, _, version = _validate_name(database.strip().strip("/"), "database").partition("/")
    return next((d for d in DATABASES if d.name == name), Database(name, name, "")), version


@dataclass
class _ProgressAdapter:
    """The subset of tqdm's interface that pooch calls."""

    progress: Progress
    total: int = 0
    received_bytes: int = 0

    def update(self, byte_count: int) -> None:
        self.received_bytes += byte_count
        self.progress(min(self.received_bytes / self.total, 1.0) if self.total else 0.0)

    def reset(self) -> None: ...

    def close(self) -> None: ...


def _download_file(url_path: str, target: Path, sha256: str | None, progress: Progress) -> Path:
    """Download `url_path`, relative to the mirror, and verify it if `sha256` is supplied."""
    import pooch
    import requests

    base_url = os.environ.get(URL_ENV_VAR, _DEFAULT_URL).rstrip("/")
    if not re.match("https?://[^/]", base_url):
        raise UsageError(f"{URL_ENV_VAR} is {base_url!r}; set it to an http or https address")
    pooch.get_logger().setLevel("WARNING")
    downloader = pooch.HTTPDownloader(
        _ProgressAdapter(progress),
        chunk_size=2**16,
        timeout=_TIMEOUT_S,
        headers={"User-Agent": f"fetalview/{VERSION}"},
    )
    progress(0.0)
    try:
        url = urljoin(f"{base_url}/", url_path)
        pooch.retrieve(url, sha256, target.name, target.parent, downloader=downloader)
    except requests.HTTPError as error:
        with cast(requests.Response, error.response) as response:
            status = response.status_code
        if status == 404:
            raise _NotFoundError(
                f"{url_path}: is not on PhysioNet; check the database and the record"
            ) from None
        remedy = "it may need an account" if status in (401, 403) else "try again later"
        raise FetalviewError(f"{url_path}: PhysioNet answered {status}; {remedy}") from None
    except requests.exceptions.ChunkedEncodingError:
        raise FetalviewError(
            f"{url_path}: the download was interrupted; check the network and try again"
        ) from None
    except requests.RequestException as error:
        raise _UnreachableError(
            f"{url_path}: PhysioNet cannot be reached ({type(error).__name__}); "
            "check the network connection"
        ) from None
    except ValueError:
        raise FetalviewError(
            f"{url_path}: does not match its checksum in SHA256SUMS.txt; try again later"
        ) from None
    return target


def _reject_html(url_path: str, data: bytes) -> None:
    if _HTML_PATTERN.match(data):
        raise FetalviewError(
            f"{url_path}: the server sent a web page instead; check the network and try again"
        )


def _fetch_bytes(url_path: str, progress: Progress) -> bytes:
    """Return the content of `url_path`, or b"" if it does not exist."""
    with tempfile.TemporaryDirectory() as directory, suppress(_NotFoundError):
        path = Path(directory, "index")
        _download_file(url_path, path, None, scale_progress(progress, 0.0, 0.0))
        limits.check_limit(url_path, path.stat().st_size, 64 * limits.MAX_HEADER_BYTES, "bytes")
        return path.read_bytes()
    return b""


def _fetch_rows(url_path: str, progress: Progress) -> list[list[str]]:
    """Return the fields of each line of an index such as RECORDS, or [] if it is absent."""
    _reject_html(url_path, data := _fetch_bytes(url_path, progress))
    return list(filter(None, map(str.split, data.decode("latin-1").splitlines())))


def _sort_versions(versions: Iterable[str]) -> list[str]:
    """Return the valid version numbers, newest first."""
    valid_versions = (version for version in versions if re.fullmatch(_VERSION_REGEX, version))
    return sorted(valid_versions, key=lambda v: list(map(int, v.split("."))), reverse=True)


def _fetch_latest_version(name: str, progress: Progress) -> str:
    """Return the newest version in a mirror's directory index or on the project's page."""
    for url_path in (f"{name}/", f"../content/{name}/"):
        try:
            page = _fetch_bytes(url_path, progress).decode("latin-1")
        except _UnreachableError, UsageError:
            raise
        except FetalviewError:  # A server may forbid directory indexes.
            continue
        link_regex = rf'(?:href="(?:\./)?|/{re.escape(name)}/)({_VERSION_REGEX})/'
        if versions := _sort_versions(re.findall(link_regex, page)):
            return versions[0]
    return _DEFAULT_VERSION


def _iter_records(root: str, directory: str, progress: Progress, target: str = "") -> Iterator[str]:
    """Yield the records of a RECORDS file, expanding the directories that can contain `target`."""
    for name, *_ in _fetch_rows(f"{root}/{directory}RECORDS", progress):
        if not _NAME_PATTERN.fullmatch(name.removesuffix("/")) or directory.count("/") > 8:
            continue
        if not name.endswith("/"):
            yield directory + name
        elif "/" not in target or target.startswith(directory + name):
            yield from _iter_records(root, directory + name, progress, target)


def _fetch_records(
    database: Database, root: str, progress: Progress, target: str = ""
) -> list[str]:
    for directories in dict.fromkeys((database.directories, ("",))):
        if records := [r for d in directories for r in _iter_records(root, d, progress, target)]:
            return records
    return []


def list_records(database: str, progress: Progress = no_progress) -> list[str]:
    """Return the record names that PhysioNet lists for `database`."""
    entry, version = _parse_database(database)
    root = f"{entry.name}/{version or _fetch_latest_version(entry.name, progress)}"
    if records := _fetch_records(entry, root, progress):
        return records
    raise _NotFoundError(
        f"{root}: PhysioNet lists no records there; check the name and the version"
    )


def _find_cached_records(database: str) -> dict[str, Path]:
    """Map each cached record to its main file. Without a version, the newest cached one applies."""
    entry, version = _parse_database(database)
    directory, paths = get_cache_directory() / entry.name, dict[str, Path]()
    for root in [version] if version else _sort_versions(p.name for p in directory.glob("*")):
        for path in (directory / root).rglob("*"):
            name = path.relative_to(directory / root).as_posix()
            if path.suffix in (".hea", ".edf") and _NAME_PATTERN.fullmatch(name):
                paths.setdefault(name.removesuffix(".hea"), path)
    return paths


def list_cached_records(database: str) -> list[str]:
    """Return the records of `database` that are available offline."""
    return sorted(_find_cached_records(database))


def _match_records(record: str, records: list[str]) -> list[str]:
    """Return the matches for `record`: `a01` matches `set-a/a01`, and `r01` `r01.edf`."""
    exact_matches = [name for name in records if record in (name, name.removesuffix(".edf"))]
    return exact_matches or [
        name for name in records if record in (PurePosixPath(name).name, PurePosixPath(name).stem)
    ]


def fetch_record(database: str, record: str, progress: Progress = no_progress) -> Path:
    """Return the path of the record's main file, downloading it unless it is cached."""
    entry, version = _parse_database(database)
    record = _validate_name(record.strip(), "record").removesuffix(".hea").removesuffix(".dat")
    cached_paths = _find_cached_records(database)
    if len(matches := _match_records(record, list(cached_paths))) == 1:
        with suppress(FetalviewError):  # An unreadable copy is downloaded again.
            read_recording(cached_paths[matches[0]])
            return cached_paths[matches[0]]
    root = f"{entry.name}/{version or _fetch_latest_version(entry.name, progress)}"
    matches = _match_records(record, _fetch_records(entry, root, progress, record))
    if len(matches) > 1:
        raise UsageError(
            f"{root}: {record} could be {' or '.join(matches[:4])}; give the full name"
        )
    name = PurePosixPath(matches[0] if matches else record)
    main_filename = str(name) if name.suffix == ".edf" else f"{name}.hea"
    remote_directory = (PurePosixPath(root) / name).parent
    target_path = get_cache_directory() / root / main_filename
    annotators = dict.fromkeys(
        (*entry.annotators, *(row[0] for row in _fetch_rows(f"{root}/ANNOTATORS", progress)))
    )
    annotation_names = [f"{name.name}.{a}" for a in annotators if re.fullmatch(r"[\w.]+", a, re.A)]
    checksums = {
        PurePosixPath(root, row[-1].lstrip("*")): row[0].lower()
        for row in _fetch_rows(f"{root}/SHA256SUMS.txt", progress)
        if re.fullmatch("[0-9a-fA-F]{64}", row[0])
    }
    try:
        get_cache_directory().mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(
            prefix=".partial-", dir=get_cache_directory()
        ) as directory:
            _download_record(
                remote_directory,
                Path(directory),
                target_path.name,
                annotation_names[:_MAX_ANNOTATOR_COUNT],
                checksums,
                progress,
            )
            target_path.parent.mkdir(parents=True, exist_ok=True)
            # Move the main file last, since its presence marks the record as cached.
            for file in sorted(Path(directory).iterdir(), key=lambda f: f.name == target_path.name):
                shutil.move(file, target_path.with_name(file.name))
    except OSError as error:
        cause = (error.strerror or str(error)).lower()
        raise FetalviewError(
            f"{get_cache_directory()}: cannot be written ({cause}); free some disk space"
        ) from error
    return target_path


def _download_record(
    remote_directory: PurePosixPath,
    directory: Path,
    main_filename: str,
    annotation_names: list[str],
    checksums: dict[PurePosixPath, str],
    progress: Progress,
) -> None:
    def download_file(name: str, progress_start: float, progress_stop: float) -> Path:
        if not _NAME_PATTERN.fullmatch(name) or "/" in name:
            raise FetalviewError(
                f"{remote_directory}/{main_filename}: names {name!r}, outside its directory; it is "
                "not fetched"
            )
        url_path = remote_directory / name
        file_progress = scale_progress(progress, progress_start, progress_stop)
        _download_file(str(url_path), directory / name, checksums.get(url_path), file_progress)
        with (directory / name).open("rb") as file:
            _reject_html(str(url_path), file.read(256))
        return directory / name

    names = [main_filename]
    if main_filename.endswith(".hea"):
        header = read_wfdb_header(download_file(main_filename, 0.0, 0.0))
        segments = {f"{name}.hea" for name, _ in header.segments if name != NULL_NAME}
        headers = [
            header,
            *(read_wfdb_header(download_file(name, 0.0, 0.0)) for name in sorted(segments)),
        ]
        names = sorted(
            {line.file for record_header in headers for line in record_header.signals} - {NULL_NAME}
        )
    for index, name in enumerate(names):
        download_file(name, 0.98 * index / len(names), 0.98 * (index + 1) / len(names))
    for name in annotation_names:
        if not checksums or remote_directory / name in checksums:
            with suppress(_NotFoundError):
                download_file(name, 0.98, 0.98)
    progress(1.0)
