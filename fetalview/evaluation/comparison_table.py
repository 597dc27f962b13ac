"""The comparison of several chains on one recording, as text."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from fetalview.evaluation.cohort import select_primary_metric
from fetalview.evaluation.evaluation import Evaluation
from fetalview.evaluation.ground_truth import GroundTruth
from fetalview.evaluation.metrics import METRICS, Metric, get_metric

_BEAT_METRICS = ("f1", "se", "ppv", "timing_ms", "fn", "fp", "twin_f1")
_SIGNAL_METRICS = ("qrs_snr_db", "snr_db", "correlation", "rmse_uv")
_RATE_METRICS = ("fetal_bpm", "maternal_bpm")
_UNREFERENCED_METRICS = (
    "fetal_beats",
    "lost",
    "beat_energy_db",
    "qrs_excess_db",
    "residue_db",
    "io_correlation",
)

type MetricMapping = Mapping[str, float | None]


@dataclass(frozen=True)
class ComparisonTable:
    """Formatted cells and footnotes."""

    header: tuple[str, ...]
    rows: tuple[tuple[str, ...], ...]
    notes: tuple[str, ...]


def list_available_metrics(rows: Iterable[MetricMapping]) -> list[Metric]:
    """Return every metric with a value in some row, with step-reported metrics last."""
    names = {name: None for values in rows for name, value in values.items() if value is not None}
    return [get_metric(name) for name in dict.fromkeys((*METRICS, *names)) if name in names]


def select_main_metrics(rows: Iterable[MetricMapping]) -> list[Metric]:
    """Return the main table columns for the kind of reference that `rows` have."""
    rows = list(rows)
    present_names = {name for values in rows for name in values}
    # Beat metrics remain columns even if None, as PPV is without detections.
    available_names = {
        metric.name for metric in list_available_metrics(rows)
    } | present_names.intersection(_BEAT_METRICS)
    is_denoising = select_primary_metric(rows) == "snr_db"
    order = (
        (*_SIGNAL_METRICS, *_BEAT_METRICS) if is_denoising else (*_BEAT_METRICS, *_SIGNAL_METRICS)
    )
    scored_names = [name for name in order if name in available_names]
    names = (
        *scored_names,
        *_RATE_METRICS,
        *(() if scored_names else _UNREFERENCED_METRICS),
        "run_s",
    )
    return [METRICS[name] for name in names if name in available_names]


def select_publication_metrics(rows: Iterable[MetricMapping]) -> list[Metric]:
    """Return the reduced metric set of `rows` for publication tables, primary metric first."""
    rows = list(rows)
    present_names = {metric.name for metric in select_main_metrics(rows)}
    signal_names = ("qrs_snr_db",) if "qrs_snr_db" in present_names else ("snr_db", "correlation")
    names = (
        name for name in ("f1", "se", "ppv", "timing_ms", *signal_names) if name in present_names
    )
    return [get_metric(name) for name in dict.fromkeys((select_primary_metric(rows), *names))]


def build_comparison_table(
    evaluations: Sequence[tuple[str, Evaluation]], ground_truth: GroundTruth | None = None
) -> ComparisonTable:
    metrics = select_main_metrics(evaluation.values for _, evaluation in evaluations)
    notes = []
    if ground_truth is not None:
        notes.append(
            f"Reference: {ground_truth.description}. Scope: {ground_truth.format_scope()}."
        )
        if ground_truth.reference:
            notes.append(f"Beats match within ±{1000 * ground_truth.tolerance_s:g} ms.")
    notes += [
        f"{name}: {note}."
        for name, chain_evaluation in evaluations
        for note in chain_evaluation.notes
    ]
    return ComparisonTable(
        ("Chain", *(metric.heading for metric in metrics)),
        tuple(
            (name, *(metric.format_value(evaluation.values.get(metric.name)) for metric in metrics))
            for name, evaluation in evaluations
        ),
        tuple(notes),
    )
