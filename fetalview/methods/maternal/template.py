"""Beat-by-beat estimation of one heart's ECG in the leads, from neighbouring beats."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fetalview.core import Floats
from fetalview.core.intervals import find_runs
from fetalview.dsp.beat_windows import BeatWindows
from fetalview.dsp.sliding import compute_median, compute_quantile, compute_row_quantiles

FIT_METHODS = ("plain", "gain", "waves", "pca", "joint")
# Cross-fade duration between adjacent beats, and between the waves of one beat.
_CROSSFADE_S = 0.04
_MIN_BEAT_COUNT = 3
# Fraction of beats with full weight in the template, unless their error power exceeds this multiple
# of the low-noise quantile: then most beats are noisy.
_FULL_WEIGHT_QUANTILE, _MAX_ERROR_RATIO, _LOW_NOISE_QUANTILE = 0.7, 10.0, 0.15
# Noisy beats bias the first mean, and thus the errors of the clean beats, so the fit is iterated.
_MAX_ITERATIONS = 3
# At fast rates, a window starts at most this fraction of the RR interval before R, and lasts at
# most this many intervals.
_MAX_PRE_R_FRACTION, _MAX_WINDOW_RR = 0.4, 1.2
# A beat whose deviation exceeds this multiple of the median is progressively down-weighted in the
# components: it probably overlaps a beat of the other heart.
_OUTLIER_RATIO = 1.5
# With fewer beats per component, a component fits a single beat, including the other heart.
_MIN_BEATS_PER_COMPONENT = 15
# Beats are fitted in single precision, in which results are also stored. The square of a larger
# value, such as an instrument's overload code, would overflow.
_MAX_AMPLITUDE = 1e15
type _Float32Array = NDArray[np.floating[Any]]
# Component scores are clipped at this multiple of their median: the excess is the other heart.
_MAX_SCORE_RATIO = 4.0


@dataclass(frozen=True)
class BeatModel:
    """The parameters of `CancelTemplate`, and the QRS half-width of the subtracted heart."""

    fit: str
    component_count: int
    beat_count: int
    before_s: float
    after_s: float
    qrs_s: float

    def estimate_ecg(self, leads: list[Floats], fs_hz: float, positions: Floats) -> list[Floats]:
        """Return the heart's ECG in each of `leads`, given beat `positions` in samples."""
        if len(positions) < _MIN_BEAT_COUNT:
            return [np.zeros_like(lead) for lead in leads]
        median_rr = compute_median(np.diff(positions))
        pre_samples = round(min(self.before_s * fs_hz, _MAX_PRE_R_FRACTION * median_rr))
        post_samples = round(min(self.after_s * fs_hz, _MAX_WINDOW_RR * median_rr - pre_samples))
        windows = BeatWindows(positions, pre_samples, post_samples)
        times_s = np.arange(-pre_samples, post_samples + 1) / fs_hz
        fade_weights = _compute_fade_weights(positions / fs_hz, times_s)
        beat_windows = [
            windows.extract_rows(
                lead.clip(-_MAX_AMPLITUDE, _MAX_AMPLITUDE, np.empty_like(lead, "f4"))
            )
            for lead in leads
        ]
        lead_weights = [_mask_missing(rows, fade_weights) for rows in beat_windows]
        fitted_beats = np.empty((len(leads), *fade_weights.shape), np.float32)
        half_width_s = self.qrs_s + _CROSSFADE_S / 2 if self.fit == "joint" else np.inf
        span = slice(*find_runs(np.abs(times_s) < half_width_s)[0])
        n_groups = max(round(2 * len(positions) / self.beat_count) - 1, 1)
        for group in np.array_split(np.arange(len(positions)), n_groups):
            size = len(positions) if n_groups == 1 else max(self.beat_count, len(group))
            first_beat = int(np.clip(group.mean() - size // 2, 0, max(len(positions) - size, 0)))
            template_slice = slice(first_beat, first_beat + size)
            local_slice = slice(group[0] - first_beat, group[-1] + 1 - first_beat)
            group_slice = slice(group[0], group[-1] + 1)
            rows = [lead[template_slice] for lead in beat_windows]
            weights = [lead[template_slice] for lead in lead_weights]
            template = np.array([*map(_compute_robust_mean, rows, weights, strict=True)])[
                :, np.newaxis
            ]
            np.multiply(template, fade_weights[group_slice], out=fitted_beats[:, group_slice])
            if self.fit != "plain":
                residuals = np.array([lead[:, span] for lead in rows]) - template[..., span]
                residuals *= [lead[:, span] for lead in weights]
                deviations = self._fit_deviations(residuals, template[..., span], times_s[span])
                fitted_beats[:, group_slice, span] += (
                    deviations[:, local_slice] * fade_weights[group_slice, span]
                )
        return [windows.overlap_add(rows, len(leads[0])) for rows in fitted_beats]

    def _fit_deviations(
        self, residuals: _Float32Array, template: _Float32Array, times_s: Floats
    ) -> _Float32Array:
        """Return the fitted component of `residuals[lead, beat, time]` (beats minus `template`)."""
        qrs_window = np.clip((self.qrs_s - np.abs(times_s)) / _CROSSFADE_S + 0.5, 0, 1, dtype="f4")
        if self.fit == "joint":
            return _fit_joint_qrs(residuals, template, qrs_window, self.component_count)
        if self.fit == "pca":
            return np.array(
                [_project_onto_principal_axes(lead, self.component_count - 1) for lead in residuals]
            )
        waves = [np.ones_like(qrs_window)]
        if self.fit == "waves":
            waves = [(1 - qrs_window) * (times_s < 0), qrs_window, (1 - qrs_window) * (times_s > 0)]
        return np.sum([_project_onto_shape(residuals, template * wave) for wave in waves], axis=0)


def _compute_fade_weights(beats_s: Floats, times_s: Floats) -> _Float32Array:
    """Return each beat's weight at each time of its window; adjacent beats are cross-faded."""
    intervals_s = np.diff(beats_s)
    pre_r_s = np.minimum(-times_s[0] - _CROSSFADE_S / 2, _MAX_PRE_R_FRACTION * intervals_s)
    starts_s = np.concatenate(([times_s[0] + _CROSSFADE_S / 2], -pre_r_s))
    stops_s = np.minimum(np.append(intervals_s - pre_r_s, np.inf), times_s[-1] - _CROSSFADE_S / 2)
    times, starts, stops = ((v / _CROSSFADE_S).astype("f4") for v in (times_s, starts_s, stops_s))
    return np.clip(np.minimum(times - starts[:, None], stops[:, None] - times) + 0.5, 0, 1)


def _mask_missing(beats: _Float32Array, fade_weights: _Float32Array) -> _Float32Array:
    """Set the NaN in `beats` to zero, and return `fade_weights` with zero at those samples."""
    weights, missing_indices = fade_weights.copy(), np.flatnonzero(np.isnan(beats))
    beats.flat[missing_indices] = weights.flat[missing_indices] = 0
    return weights


def _compute_robust_mean(beats: _Float32Array, fade_weights: _Float32Array) -> _Float32Array:
    """Return one lead's mean beat, with outlier beats down-weighted."""
    faded_beats, weights = fade_weights * beats, np.ones(len(beats), np.float32)
    template = weights @ faded_beats / (weights @ fade_weights + 1e-9)
    for _ in range(_MAX_ITERATIONS):
        deviations = beats - template
        deviations *= deviations
        errors = np.vecdot(deviations, fade_weights).astype(float) + 1e-30
        error_limit = _MAX_ERROR_RATIO * compute_quantile(errors, _LOW_NOISE_QUANTILE)
        typical_error = min(compute_quantile(errors, _FULL_WEIGHT_QUANTILE), error_limit)
        weights = (typical_error / np.maximum(errors, typical_error)).astype(np.float32)
        template = weights @ faded_beats / (weights @ fade_weights + 1e-9)
        if errors.mean() < error_limit:
            break
    return template


def _project_onto_shape(residuals: _Float32Array, shape: _Float32Array) -> _Float32Array:
    energy = np.sum(shape**2, axis=-1, keepdims=True) + 1e-30
    return residuals @ shape.mT / energy * shape


def _compute_principal_axes(rows: _Float32Array, count: int) -> _Float32Array:
    from scipy.linalg import eigh

    size, gram = len(rows), rows @ rows.T
    if not 0 < count < size // 4:
        return np.linalg.eigh(gram)[1][:, ::-1][:, :count]
    return eigh(gram, subset_by_index=(size - count, size - 1), check_finite=False)[1][:, ::-1]


def _project_onto_principal_axes(rows: _Float32Array, count: int) -> _Float32Array:
    axes = _compute_principal_axes(rows, count)
    return axes @ (axes.T @ rows)


def _fit_joint_qrs(
    residuals: _Float32Array, template: _Float32Array, qrs_window: _Float32Array, count: int
) -> _Float32Array:
    """Fit each QRS's deviation from the template, jointly over all leads.

    The model has amplitude, timing and the first `count - 1` principal components.
    """
    n_leads, n_beats, _ = residuals.shape
    powers = np.vecdot(residuals, residuals) / residuals.shape[2]
    min_power = 1e-12 * powers.max(axis=1, keepdims=True)  # Prevents overflow when squared.
    noise = np.sqrt(np.maximum(compute_row_quantiles(powers), min_power))[..., np.newaxis]
    noise = np.where(noise > 0, noise, 1.0)
    rows = (residuals * qrs_window / noise).transpose(1, 0, 2).reshape(n_beats, -1)
    shape = (template * qrs_window / noise)[:, 0]
    slope = np.diff(np.pad(shape, ((0, 0), (1, 1))))
    slope = slope[:, 1:] + slope[:, :-1]
    basis = np.linalg.qr(np.column_stack([shape.ravel(), slope.ravel()]))[0]
    orthogonal_rows = rows - rows @ basis @ basis.T
    norms = np.sqrt(np.vecdot(rows, rows))[:, np.newaxis] + 1e-30
    weights = np.minimum(1, _OUTLIER_RATIO * compute_median(norms[:, 0]) / norms) ** 3
    weighted_rows, count = (
        weights * orthogonal_rows,
        min(count - 1, n_beats // _MIN_BEATS_PER_COMPONENT),
    )
    shapes = _compute_principal_axes(weighted_rows, count).T @ weighted_rows
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True) + 1e-30
    scores = orthogonal_rows @ shapes.T
    max_scores = _MAX_SCORE_RATIO * np.median(np.abs(scores), axis=0)
    fitted_rows = rows - orthogonal_rows + np.clip(scores, -max_scores, max_scores) @ shapes
    return fitted_rows.reshape(n_beats, n_leads, -1).transpose(1, 0, 2) * noise
