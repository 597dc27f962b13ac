"""FIGO features per 30 min window, with the class assigned by each rater."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from fetalview.analysis.ctg_marks import FIGO_CLASSES
from fetalview.analysis.ctg_metrics import CTG_METRICS
from fetalview.analysis.heart_scope import HeartScope
from fetalview.analysis.metrics import MetricValues, evaluate_metrics
from fetalview.core import Stretch
from fetalview.core.intervals import intersect_intervals
from fetalview.measures.ctg.baseline import BASELINE_WINDOW_S

FIGO_WINDOW_S = 1800


@dataclass(frozen=True, eq=False)
class FigoWindow:
    interval: Stretch
    loss_fraction: float
    metrics: MetricValues
    # The class that each rater assigned to over half of `interval`. Classes are never computed.
    classes: dict[str, str]

    def to_json(self) -> dict[str, Any]:
        return {
            "onset_s": self.interval[0],
            "duration_s": self.interval[1] - self.interval[0],
            "excluded_pct": 100 * self.loss_fraction,
            **{key: item.value for key, item in self.metrics.items()},
            "classes": [{"rater": rater, "class": name} for rater, name in self.classes.items()],
        }


def build_figo_windows(scope: HeartScope) -> tuple[FigoWindow, ...]:
    """Return the windows that overlap `scope.interval`, cropped to it.

    They are counted from the start of the recording. A remainder under 10 min, too short for a
    baseline, is part of the last window; a recording under 10 min has none.
    """
    duration_s = scope.reading.duration_s
    starts_s = range(0, int(duration_s - BASELINE_WINDOW_S + 1), FIGO_WINDOW_S)
    return tuple(
        _build_window(scope.crop(interval))
        for window in pairwise((*map(float, starts_s), duration_s))
        for interval in intersect_intervals([window], [scope.interval])
    )


def _build_window(scope: HeartScope) -> FigoWindow:
    classes = {
        rater: FIGO_CLASSES[span.label.casefold()]
        for rater, span in (scope.source.figo_marks if scope.source else ())
        if scope.sum_overlap_s((span.stretch,)) > scope.rate.duration_s / 2
    }
    metrics = evaluate_metrics(CTG_METRICS, scope)
    return FigoWindow(scope.interval, scope.loss_fraction, metrics, classes)
