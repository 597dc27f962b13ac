"""Data sets used by the benchmarks, and Markdown table output."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from fetalview.core import FetalviewError, Stretch
from fetalview.formats.physionet import fetch_record, get_cache_directory

DATA_DIRECTORY = Path(
    os.environ.get("FETALVIEW_DATA", Path(__file__).parents[2] / "shared" / "data")
)

# Excluded at both ends of every record, where a beat may be truncated.
EDGE_S = 2.0
# Records of set-a whose reference beats are known to be inaccurate.
INACCURATE_RECORDS = frozenset({"a33", "a38", "a47", "a52", "a54", "a71", "a74"})
# Intervals that the reference leaves unlabelled, by record.
EXCLUDED_INTERVALS: dict[str, tuple[Stretch, ...]] = {"r10": ((187.0, 191.0), (202.0, 211.0))}
# The set-a and ADFECGDB records on which the documented metrics were measured.
_SET_A = (
    1, 2, 3, 4, 5, 7, 8, 10, 11, 12, 13, 14, 15, 17, 18, 19, 20, 22, 23, 24, 25, 26, 28, 30,
    32, 34, 36, 40, 42, 44, 46, 48, 50, 56, 58, 60, 62, 64, 66, 68, 70, 72,
)  # fmt: skip
_ADFECGDB = ("r01", "r04", "r07", "r08", "r10")
# Cache subdirectory of each data set that `fetalview fetch` can download.
_CACHE_SUBDIRECTORIES = {"cinc2013": "challenge-2013/1.0.0/set-a", "adfecgdb": "adfecgdb/1.0.0"}


class MissingDataError(SystemExit):
    """A data set is not available on this machine."""


def find_dataset(name: str) -> Path:
    """Return the directory of data set `name`: in `DATA_DIRECTORY`, else in the download cache."""
    if (DATA_DIRECTORY / name).is_dir():
        return DATA_DIRECTORY / name
    if name not in _CACHE_SUBDIRECTORIES:
        raise MissingDataError(f"{DATA_DIRECTORY / name}: no such folder; set FETALVIEW_DATA")
    if not (cache_directory := get_cache_directory() / _CACHE_SUBDIRECTORIES[name]).is_dir():
        raise MissingDataError(
            f"{DATA_DIRECTORY / name}: no such folder; set FETALVIEW_DATA, "
            "or run python -m benchmarks.accuracy --fetch"
        )
    return cache_directory


def fetch_public_datasets() -> None:
    """Download set-a and ADFECGDB as `fetalview fetch` does, and print their directories."""
    try:
        set_a_paths = [fetch_record("challenge-2013", f"a{number:02}") for number in _SET_A]
        adfecgdb_paths = [fetch_record("adfecgdb", record) for record in _ADFECGDB]
    except FetalviewError as error:
        raise SystemExit(str(error)) from None
    print(f"set-a: {set_a_paths[0].parent}\nADFECGDB: {adfecgdb_paths[0].parent}")


def list_cinc2013() -> list[Path]:
    """Return the records of the 2013 Challenge's set-a that have an accurate reference."""
    return [
        path
        for path in sorted(find_dataset("cinc2013").glob("*.hea"))
        if path.stem not in INACCURATE_RECORDS
    ]


def list_adfecgdb() -> list[Path]:
    return sorted(find_dataset("adfecgdb").glob("*.edf"))


def list_nifecgdb() -> list[Path]:
    """Return the NIFECGDB records that have model-labelled fetal beats."""
    paths = sorted(find_dataset("nifecgdb").glob("*.edf"))
    return [path for path in paths if path.with_suffix(".fetal.csv").exists()]


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table under a heading. Floats get two decimals."""
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        cells = (f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
