"""Assignment of overlapping events to separate rows above the traces."""

import numpy as np
from numpy.typing import NDArray

from fetalview.core import Floats

MAX_ROW_COUNT = 4
_MIN_DURATION_S, _TOLERANCE_S = 1e-3, 1e-6


def assign_rows(starts_s: Floats, stops_s: Floats) -> NDArray[np.intp]:
    """Return each interval's row index: the first in which it overlaps no earlier interval.

    The last of `MAX_ROW_COUNT` rows takes all remaining intervals. `starts_s` must be sorted.
    """
    stops_s = np.maximum(stops_s, starts_s + _MIN_DURATION_S) - _TOLERANCE_S
    row_indices = np.zeros(len(starts_s), dtype=np.intp)
    if (starts_s[1:] >= stops_s[:-1]).all():
        return row_indices
    order = np.lexsort((-stops_s, starts_s))
    row_stops_s, sorted_indices = [-np.inf] * MAX_ROW_COUNT, []
    for start_s, stop_s in zip(starts_s[order].tolist(), stops_s[order].tolist(), strict=True):
        row_index = 0
        while row_index < MAX_ROW_COUNT - 1 and row_stops_s[row_index] > start_s:
            row_index += 1
        row_stops_s[row_index] = stop_s
        sorted_indices.append(row_index)
    row_indices[order] = sorted_indices
    return row_indices
