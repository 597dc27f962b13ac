"""Declarations of the metrics of the signal-averaged ECG."""

from fetalview.analysis.heart_scope import HeartScope
from fetalview.analysis.metrics import MetricSpec, Requirement, join_notes
from fetalview.measures.heart.ecg_intervals import EcgInterval

_AVERAGE = (
    Requirement[HeartScope](
        lambda s: s.ecg.lead_sets, lambda s: s.ecg.missing_reason, is_structural=True
    ),
    Requirement[HeartScope](lambda s: s.ecg.reported, lambda s: s.ecg.missing_reason),
)


def _declare_interval(
    name: str, display_name: str, definition: str
) -> tuple[MetricSpec[HeartScope], MetricSpec[HeartScope]]:
    """Declare interval `name` and its uncertainty, which tables show in the interval's note."""

    def get_interval(scope: HeartScope) -> EcgInterval:
        return scope.ecg.reported.intervals[name] if scope.ecg.reported else EcgInterval(None)

    def get_note(scope: HeartScope) -> str:
        interval, layer = get_interval(scope), scope.ecg.layer
        correction_note = f"corrected by {layer.rater}" if layer and interval.is_corrected else ""
        return join_notes(f"± {interval.uncertainty_ms:.0f}", correction_note)

    requirements = (
        *_AVERAGE,
        Requirement[HeartScope](
            lambda s: get_interval(s).value_ms is not None, lambda s: get_interval(s).reason
        ),
    )
    return (
        MetricSpec(
            f"{name.lower()}_ms",
            display_name,
            "ms",
            0,
            f"{definition}, in the signal-averaged ECG of the sinus beats",
            lambda s: get_interval(s).value_ms,
            requirements,
            get_note=get_note,
        ),
        MetricSpec(
            f"{name.lower()}_uncertainty_ms",
            f"{name} uncertainty",
            "ms",
            0,
            f"Half-width of the 95 % range of {name}",
            lambda s: get_interval(s).uncertainty_ms,
            requirements,
            is_shown=lambda _: False,
        ),
    )


ECG_METRICS: tuple[MetricSpec[HeartScope], ...] = (
    *_declare_interval("PR", "PR", "P onset to QRS onset"),
    *_declare_interval("QRS", "QRS", "QRS onset to QRS offset"),
    *_declare_interval("QT", "QT", "QRS onset to T offset"),
    *_declare_interval("QTc", "QTc (Bazett)", "QT divided by the square root of RR in seconds"),
    MetricSpec(
        "t_qrs",
        "T/QRS",
        "",
        2,
        "T-wave height divided by QRS amplitude, in the least noisy lead; a research measurement",
        lambda s: s.ecg.reported and s.ecg.reported.t_qrs,
        _AVERAGE,
        missing_reason="no distinct T wave above the noise",
    ),
)
