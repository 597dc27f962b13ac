"""The `.info` sidecar that PhysioNet's wfdb2mat writes for a MAT file of raw samples."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fetalview.core import FetalviewError
from fetalview.formats.shared import limits
from fetalview.formats.tables.columns import Column
from fetalview.formats.tables.matrix import Matrix
from fetalview.formats.tables.preamble import UNUSED_TYPE, parse_declared_rate_hz

_SIGNAL_LINE_PATTERN = re.compile(
    r"\d+\s+(.*?)\s+(-?\d+\.?\d*(?:e[-+]?\d\d?)?)\s+(-?\d{1,15})(?:\s+([^\s\d-]\S*))?"
)
_MISSING_VALUES = (-(2**15), -(2**31))


def read_info_matrix(path: Path, raw_samples: NDArray[np.generic]) -> Matrix:
    """Convert `raw_samples` to physical units with the per-row gain and baseline in `path`."""
    limits.check_limit(path, path.stat().st_size, limits.MAX_HEADER_BYTES, "bytes")
    lines = [line.strip() for line in path.read_text("utf-8-sig", "replace").splitlines()]
    signal_matches = [
        match
        for line in lines
        if len(line) < 500 and (match := _SIGNAL_LINE_PATTERN.fullmatch(line))
    ]
    rows = np.atleast_2d(raw_samples)
    rows = rows if len(rows) == len(signal_matches) else rows.T
    if len(rows) != len(signal_matches):
        raise FetalviewError(
            f"{path}: describes {len(signal_matches)} signals, but the MAT file holds "
            f"{min(rows.shape)}; put the right one beside it, or remove it"
        )
    columns, values = [], []
    for row, (label, gain, baseline, unit) in zip(
        rows, (m.groups("") for m in signal_matches), strict=True
    ):
        kind = UNUSED_TYPE if label.endswith("DF Annotations") else ""
        columns.append(Column(label, unit if float(gain) else "", kind))
        samples = (row.astype(np.float64) - int(baseline)) / (float(gain) or 1.0)
        values.append(np.where(np.isin(row, _MISSING_VALUES), np.nan, samples))
    source_lines = [line for line in lines if line.startswith("Source:")]
    return Matrix(columns, values, parse_declared_rate_hz(lines), comments=source_lines)
