"""Detection of false signals in a recorded fetal rate: maternal, halved and doubled rates.

The classifier is a set of gradient-boosted trees, trained by `benchmarks/ctg_false_signals.py` on
the expert labels of Boudet et al. 2022 (PMC9496277).
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from fetalview.core import Floats, Stretch
from fetalview.core.intervals import find_runs, merge_intervals
from fetalview.core.paths import get_resource_path
from fetalview.measures.ctg.false_signal_features import Cells, compute_cell_features
from fetalview.measures.ctg.trace import TRACE_HZ, RateTrace

MODEL_PATH = get_resource_path("models", "false_signals.npz")

# Below 0, so that sensitivity and PPV are about equal in cross-validation.
_THRESHOLD_LOG_ODDS = -0.6
# Scores are averaged over this half-width within a segment of (dropout in s, jump in bpm).
_SMOOTHING_S = 20.0
_SMOOTHING_LIMITS = (10.0, 16.0)
# Maximum signal-loss duration across which two false-signal intervals are merged.
_MAX_GAP_S = 60.0
_BATCH_SIZE = 2048


@dataclass(frozen=True, eq=False)
class TreeEnsemble:
    """Binary regression trees, with one array element per node. A leaf is its own child."""

    roots: NDArray[np.integer]
    features: NDArray[np.integer]
    thresholds: NDArray[np.floating]
    # Whether a NaN feature selects the left child, as a value up to the threshold does.
    missing_is_left: NDArray[np.bool_]
    # One (right, left) row per node.
    children: NDArray[np.integer]
    values: NDArray[np.floating]

    def predict_log_odds(self, rows: NDArray[np.float32]) -> Floats:
        log_odds = np.empty(len(rows))
        for start in range(0, len(rows), _BATCH_SIZE):
            batch = rows[start : start + _BATCH_SIZE]
            nodes, previous_nodes = np.tile(self.roots, (len(batch), 1)), np.empty(0)
            while not np.array_equal(nodes, previous_nodes):
                inputs = np.take_along_axis(batch, self.features[nodes], axis=1)
                is_left = inputs <= self.thresholds[nodes]
                is_left |= np.isnan(inputs) & self.missing_is_left[nodes]
                nodes, previous_nodes = self.children[nodes, is_left.astype(np.intp)], nodes
            log_odds[start : start + _BATCH_SIZE] = self.values[nodes].sum(axis=1)
        return log_odds


@cache
def load_model() -> TreeEnsemble:
    with np.load(MODEL_PATH) as arrays:
        return TreeEnsemble(**arrays)


def find_false_signals(
    rate: RateTrace,
    maternal_rate: RateTrace | None = None,
    uterine: RateTrace | None = None,
    model: TreeEnsemble | None = None,
) -> tuple[Stretch, ...]:
    """Return the intervals in which the recorded `rate` is not fetal. The traces share one grid."""
    if not rate.valid_s:
        return ()
    cells = Cells.from_trace(rate)
    features = compute_cell_features(cells, rate, maternal_rate, uterine)
    log_odds = cells.average_segment(
        (model or load_model()).predict_log_odds(features),
        cells.find_segments(*_SMOOTHING_LIMITS),
        _SMOOTHING_S,
    )
    starts_s = rate.start_s + cells.start_indices / TRACE_HZ
    stops_s = starts_s + cells.sample_counts / TRACE_HZ
    return tuple(
        interval
        for start, stop in find_runs(log_odds > _THRESHOLD_LOG_ODDS)
        for interval in merge_intervals(
            zip(starts_s[start:stop].tolist(), stops_s[start:stop].tolist(), strict=True),
            _MAX_GAP_S,
        )
    )
