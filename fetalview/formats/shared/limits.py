"""Input size limits. Each is far above realistic use, and is checked before reading."""

from fetalview.core import FetalviewError

MAX_CHANNELS = 4096
"""Channels of a recording, and columns of a table."""
MAX_MARKS = 5_000_000
MAX_HEADER_BYTES = 4 * 2**20
MAX_SEGMENTS = 50_000
MAX_LINE_LENGTH = 2**20
MAX_PREAMBLE_LINES = 5000
"""Lines above a table's values."""
MAX_MARK_FILE_BYTES = 512 * 2**20
MAX_RECORD_BYTES = 256 * 2**20
"""One EDF data record, or one WFDB frame."""
MAX_LOADED_VALUES = 250_000_000
"""Samples of a table, an array file or an AcqKnowledge file, which are loaded into memory."""
MAX_DURATION_S = 366 * 86400.0
MAX_GAP_SAMPLES = 700_000_000
"""Samples that a channel's gaps may add to it."""


def check_limit(file: object, count: float, limit: float, quantity_name: str) -> None:
    """Raise `FetalviewError` if `count` exceeds `limit`."""
    if not count <= limit:
        raise FetalviewError(
            f"{file}: {count:,.0f} {quantity_name} exceed the limit of {limit:,.0f}; if the "
            "file is valid, split it"
        )


def check_channel_count(file: object, count: int) -> None:
    check_limit(file, count, MAX_CHANNELS, "channels")


def check_value_count(file: object, count: float) -> None:
    check_limit(file, count, MAX_LOADED_VALUES, "values")


def check_mark_count(file: object, count: int) -> None:
    check_limit(file, count, MAX_MARKS, "annotations")


def check_gap_length(file: object, sample_count: float) -> None:
    check_limit(file, sample_count, MAX_GAP_SAMPLES, "samples of gap")
