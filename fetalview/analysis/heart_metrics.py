"""Declarations of the heart-rate and variability metrics."""

from functools import partial
from typing import Any

import numpy as np

from fetalview.analysis.ctg_metrics import CTG_METRICS
from fetalview.analysis.ecg_metrics import ECG_METRICS
from fetalview.analysis.heart_requirements import (
    BEATS,
    REGULAR_RHYTHM,
    SIGNAL,
    HeartMetric,
    get_variability_note,
    require_regular_rhythm,
)
from fetalview.analysis.heart_scope import HeartScope
from fetalview.analysis.metrics import MetricSpec, Requirement
from fetalview.analysis.rhythm_metrics import RHYTHM_METRICS
from fetalview.measures.heart import variability

_MAX_INTERPOLATED_FRACTION = 0.2
# Below this power the LF/HF ratio is dominated by rounding error.
_MIN_HF_POWER_MS2 = 1e-3
_SPECTRUM = (BEATS, SIGNAL, require_regular_rhythm(_MAX_INTERPOLATED_FRACTION))
_LF_SPECTRUM = Requirement[HeartScope](
    lambda s: s.spectrum and s.spectrum.resolves_lf,
    f"too short: needs {variability.MIN_LF_DURATION_S:g} s without a gap",
)


def _get_maternal_rates_bpm(scope: HeartScope) -> np.ndarray:
    rate = scope.reading.maternal_rate
    return rate.crop(*scope.interval).valid_values if rate else np.empty(0)


def _compute_power_ms2(band_hz: tuple[float, float], scope: HeartScope) -> float | None:
    return scope.spectrum.compute_power_ms2(band_hz) if scope.spectrum else None


def _compute_lf_hf_ratio(scope: HeartScope) -> float | None:
    lf_power, hf_power = (
        _compute_power_ms2(band_hz, scope) or 0.0
        for band_hz in (variability.LF_HZ, variability.HF_HZ)
    )
    return lf_power / hf_power if hf_power > _MIN_HF_POWER_MS2 else None


def _declare_beat_variability(
    key: str, name: str, definition: str, field_name: str = "", **options: Any
) -> HeartMetric:
    return MetricSpec[HeartScope](
        key,
        name,
        "ms",
        1,
        definition,
        lambda s: s.beat_variability and getattr(s.beat_variability, field_name or key),
        (BEATS, SIGNAL, REGULAR_RHYTHM),
        missing_reason=f"too short: needs {variability.MIN_INTERVAL_COUNT + 1} beats",
        get_note=get_variability_note,
        **options,
    )


def _declare_band_power(
    name: str, band_hz: tuple[float, float], *requirements: Requirement[HeartScope]
) -> HeartMetric:
    return MetricSpec(
        f"{name.lower()}_ms2",
        f"{name} {band_hz[0]:g}–{band_hz[1]:g} Hz",
        "ms²",
        1,
        "Spectral power of the NN intervals; no standard defines fetal bands",
        partial(_compute_power_ms2, band_hz),
        (*_SPECTRUM, *requirements),
        missing_reason=f"too short: needs {variability.MIN_HF_DURATION_S:g} s without a gap",
        get_note=get_variability_note,
        is_fetal_only=True,
    )


HEART_METRICS: tuple[HeartMetric, ...] = (
    MetricSpec(
        "signal_lost_pct",
        "Signal lost",
        "%",
        1,
        "Time without a heart rate; a possibly maternal rate is counted separately",
        lambda s: (
            100 * (s.loss_s - s.false_signal_s) / s.rate.duration_s if s.rate.duration_s else None
        ),
        missing_reason="no signal",
        short_name="Lost %",
    ),
    MetricSpec(
        "mean_bpm",
        "Mean rate",
        "bpm",
        1,
        "Beats per minute of valid signal",
        lambda s: 60 / s.intervals.valid_s.mean() if s.has_beats else s.rates_bpm.mean(),
        (SIGNAL,),
        short_name="Mean bpm",
    ),
    MetricSpec(
        "lowest_bpm",
        "Lowest rate",
        "bpm",
        0,
        "Rate of the longest RR interval, or the lowest recorded rate",
        lambda s: s.rates_bpm.min(),
        (SIGNAL,),
    ),
    MetricSpec(
        "highest_bpm",
        "Highest rate",
        "bpm",
        0,
        "Rate of the shortest RR interval, or the highest recorded rate",
        lambda s: s.rates_bpm.max(),
        (SIGNAL,),
    ),
    *CTG_METRICS,
    MetricSpec(
        "maternal_bpm",
        "Maternal rate",
        "bpm",
        0,
        "Mean maternal heart rate",
        lambda s: _get_maternal_rates_bpm(s).mean(),
        (
            Requirement(
                lambda s: len(_get_maternal_rates_bpm(s)), "no maternal rate", is_structural=True
            ),
        ),
        is_fetal_only=True,
    ),
    MetricSpec(
        "possibly_maternal_s",
        "Possibly maternal",
        "s",
        0,
        "Time excluded because the rate is maternal, halved or doubled",
        lambda s: s.sum_overlap_s(s.reading.possibly_maternal),
        is_hidden_if_zero=True,
        is_fetal_only=True,
    ),
    *RHYTHM_METRICS,
    MetricSpec(
        "left_out_pct",
        "Non-NN intervals",
        "%",
        1,
        "RR intervals excluded from variability because they are not normal-to-normal (NN)",
        lambda s: 100 * s.irregular_fraction,
        (BEATS, SIGNAL),
        short_name="Non-NN %",
    ),
    _declare_beat_variability(
        "mean_nn_ms", "Mean NN", "Mean of the normal-to-normal intervals", "mean_ms"
    ),
    _declare_beat_variability(
        "sdnn_ms",
        "SDNN",
        "Standard deviation of the normal-to-normal intervals",
        short_name="SDNN ms",
    ),
    _declare_beat_variability(
        "rmssd_ms",
        "RMSSD",
        "Root mean square of successive differences of the NN intervals",
        short_name="RMSSD ms",
    ),
    _declare_beat_variability(
        "sd1_ms", "SD1", "Standard deviation across the identity line of the Poincaré plot"
    ),
    _declare_beat_variability(
        "sd2_ms", "SD2", "Standard deviation along the identity line of the Poincaré plot"
    ),
    _declare_band_power("LF", variability.LF_HZ, _LF_SPECTRUM),
    _declare_band_power("HF", variability.HF_HZ),
    MetricSpec(
        "lf_hf_ratio",
        "LF/HF",
        "",
        2,
        "LF power divided by HF power",
        _compute_lf_hf_ratio,
        (*_SPECTRUM, _LF_SPECTRUM),
        missing_reason="no HF power",
        get_note=get_variability_note,
        is_fetal_only=True,
    ),
    *ECG_METRICS,
)
