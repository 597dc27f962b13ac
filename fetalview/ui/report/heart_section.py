"""The report's heart rate sections: metrics, inter-rater agreement and the T/QRS trend."""

from collections.abc import Container, Iterable
from functools import partial
from itertools import combinations

from fetalview.analysis.heart_scope import HeartScope
from fetalview.analysis.heart_summary import HeartSummary
from fetalview.analysis.newborn import format_beats_name
from fetalview.annotations.marks.agreement import compute_agreements, get_common_scope
from fetalview.annotations.marks.document import SPANS
from fetalview.annotations.marks.layer import CONSENSUS, RaterLayer
from fetalview.core import Heart, Progress, Recording
from fetalview.core.intervals import sum_durations_s
from fetalview.ui.report.anonymiser import Redactor
from fetalview.ui.report.chart import paint_chart
from fetalview.ui.report.flow import NOTE, WARNING, WIDTH, Flow
from fetalview.ui.widgets.heart_charts import build_t_qrs_chart
from fetalview.ui.widgets.text import format_time


def add_metrics(
    flow: Flow,
    heart: HeartSummary,
    is_postnatal: bool,
    redactor: Redactor,
    printed_keys: Container[str],
) -> None:
    """Add the metrics not in `printed_keys`, without fetal-only ones if `is_postnatal`."""
    scope = heart.scope
    start_text, stop_text = map(redactor.format_time, scope.interval)
    subtitle = f"{get_source_name(scope, redactor)}, {start_text} to {stop_text}."
    if is_postnatal:
        flow.add_heading("Heart rate", subtitle)
    else:
        flow.add_heading(
            "Fetal heart rate",
            f"{subtitle} Events are defined as in FIGO 2015. These are measurements, not a "
            "diagnosis.",
        )
    flow.add_fields(
        [
            (item.display_name, redactor.redact_text(item.report_text))
            for item in heart.shown_metrics
            if item.key not in printed_keys and not (is_postnatal and item.metric.is_fetal_only)
        ]
    )
    flow.add_paragraph(scope.exclusion_text, NOTE)
    for warning in () if is_postnatal else scope.warnings:
        flow.add_paragraph(warning, WARNING)


def get_source_name(scope: HeartScope, redactor: Redactor) -> str:
    return redactor.redact_text(scope.source.provenance) if scope.source else ""


def add_agreement(
    flow: Flow, recording: Recording, layers: Iterable[RaterLayer], redactor: Redactor
) -> None:
    rows = []
    for first_layer, second_layer in combinations(
        (item for item in layers if item.rater != CONSENSUS), 2
    ):
        layer_pair = [first_layer, second_layer]
        rater_names = " and ".join(redactor.redact_text(layer.rater) for layer in layer_pair)
        for item in compute_agreements((first_layer, second_layer), recording):
            is_spans = item.track == SPANS
            metrics = {
                "F1 {:.1f} %": item.f1 and 100 * item.f1,
                "mean difference {:.1f} ms": item.timing_ms,
                "SD {:.1f} ms": item.spread_ms,
                "Cohen's kappa {:.2f}" + " for types" * (not is_spans): item.kappa,
            }
            if metric_texts := [
                text.format(value) for text, value in metrics.items() if value is not None
            ]:
                track_name = (
                    "Events" if is_spans else format_beats_name(Heart(item.track), recording)
                )
                compared_s = sum_durations_s(get_common_scope(layer_pair, item.track, recording))
                text = f"{', '.join(metric_texts)}; {redactor.redact_text(item.conditions_note)}"
                rows.append((rater_names, track_name, format_time(compared_s), text))
    if rows:
        flow.add_heading(
            "Inter-rater agreement",
            "Over the intervals that both raters reviewed or, without a review, annotated.",
        )
        flow.add_table(
            ("Raters", "Annotations", "Time compared", "Agreement"),
            rows,
            right_aligned_columns=(2,),
        )


def add_t_qrs_trend(flow: Flow, scope: HeartScope, redactor: Redactor, progress: Progress) -> None:
    spec = build_t_qrs_chart(scope.ecg.compute_t_qrs_trend(progress=progress), scope.interval)
    if spec.points:
        flow.add_heading("T/QRS", "A research measurement.")
        flow.add_plot(WIDTH / 4, partial(paint_chart, spec, origin=redactor.clock_origin))
