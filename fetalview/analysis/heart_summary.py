"""The evaluated metrics of one heart over one interval."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

from fetalview.analysis.figo import FigoWindow, build_figo_windows
from fetalview.analysis.heart_metrics import HEART_METRICS
from fetalview.analysis.heart_scope import HeartScope
from fetalview.analysis.metrics import MetricValue, MetricValues, evaluate_metrics, metrics_to_json
from fetalview.core import Stretch
from fetalview.core.marks import BEAT_TYPES
from fetalview.measures.ctg.contractions import CONTRACTION
from fetalview.measures.heart.rhythm_events import EPISODE_LABELS, RUN

SOURCE_KEYS = ("source", "rate_from", "events_corrected_by", "beats_typed_by")


@dataclass(frozen=True, eq=False)
class HeartSummary:
    scope: HeartScope
    metrics: MetricValues

    @cached_property
    def figo_windows(self) -> tuple[FigoWindow, ...]:
        return build_figo_windows(self.scope)

    @property
    def shown_metrics(self) -> tuple[MetricValue, ...]:
        return tuple(item for item in self.metrics.values() if item.is_shown)

    def crop(self, interval: Stretch) -> HeartSummary:
        """Return the metrics of `interval`; events and types still come from the full recording."""
        return (
            self if interval == self.scope.interval else summarise_heart(self.scope.crop(interval))
        )

    def to_json(self) -> dict[str, Any]:
        scope, source = self.scope, self.scope.source
        trend = scope.ecg.compute_t_qrs_trend()
        source_values = (
            source and source.display_name,
            source and source.key,
            source and source.events_layer and source.events_layer.rater,
            " and ".join(filter(None, scope.count_types_by_author(*BEAT_TYPES))) or None,
        )
        return {
            **dict(zip(SOURCE_KEYS, source_values, strict=True)),
            **metrics_to_json(self.metrics),
            "warnings": list(scope.warnings),
            "events": _events_to_json(scope),
            "episodes": [
                {"label": e.label, **interval_to_json(e.interval)} for e in scope.episodes
            ],
            "rhythms": [
                {
                    "label": event.label.removesuffix(" rhythm"),
                    **interval_to_json(event.interval),
                    "rate_bpm": event.rate_bpm,
                    "abrupt_onset": event.is_abrupt,
                    "premature_beats": event.premature_count,
                }
                for event in scope.rhythm_events
                if event.label in (*EPISODE_LABELS, RUN)
            ],
            "baseline_changes": list(map(asdict, scope.baseline_changes)),
            "figo": [window.to_json() for window in self.figo_windows],
            "t_qrs_events": [
                {"label": rise.label, **interval_to_json(rise.stretch), "change": float(rise.note)}
                for rise in (trend.rises if trend else ())
            ],
            "possibly_maternal": list(map(interval_to_json, scope.reading.possibly_maternal)),
        }


def summarise_heart(scope: HeartScope) -> HeartSummary:
    return HeartSummary(scope, evaluate_metrics(HEART_METRICS, scope))


def interval_to_json(interval: Stretch) -> dict[str, float]:
    return {"onset_s": interval[0], "duration_s": interval[1] - interval[0]}


def _events_to_json(scope: HeartScope) -> list[dict[str, Any]]:
    events: list[dict[str, Any]] = [
        {
            "label": event.label,
            **interval_to_json(event.interval),
            "kind": event.kind or None,
            "peak_s": event.extreme_s,
            "change_bpm": event.change_bpm,
            "area_beats": event.area_beats,
            "lag_s": event.lag_s,
        }
        for event in scope.events
    ]
    events += (
        {"label": CONTRACTION, **interval_to_json(item.interval), "peak_s": item.peak_s}
        for item in scope.reading.select_contractions(scope.interval)
    )
    return sorted(events, key=lambda event: event["onset_s"])
