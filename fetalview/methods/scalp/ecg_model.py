"""Estimation of one heart's ECG in one EEG channel, removing as little EEG as possible.

Each beat is expanded in an orthonormal wavelet basis. There the EEG is nearly uncorrelated noise of
known level per band and time, so every average and fit can weight the low-noise times and the bands
with high ECG SNR. Each estimate is then shrunk by the fraction that EEG alone would explain: with
no ECG, nothing is subtracted.

A discharge at nearly the heart rate is not such noise: it is correlated across neighbouring beats,
as ECG drift is. It is distinguished from drift by its amplitude, since ECG morphology is stable.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fetalview.core import Floats
from fetalview.dsp.beat_windows import BeatWindows
from fetalview.dsp.sliding import (
    compute_column_medians,
    compute_median,
    compute_quantile,
    compute_running_mean,
    smooth_triangular,
)
from fetalview.methods.scalp.beat_smoothing import Floats32, compute_weighted_means, smooth_rows
from fetalview.methods.scalp.wavelet_basis import QRS_HALF_WIDTH_S, build_taper, build_wavelet_basis


@dataclass(frozen=True)
class ModelConfig:
    """Tuned on the three mixtures, simulator seeds 0-7 and random discharges (seeds below 50)."""

    taper_fraction: float = 0.22
    # Maximum window length, in RR intervals at the 98th percentile: windows that stopped
    # overlapping in a deceleration would leave ECG between them.
    max_window_rr: float = 1.25
    # Maximum window length before R, in median RR intervals.
    max_pre_r_rr: float = 0.45
    max_shift_s: float = 0.006
    # Allowed ECG drift: a fraction of each wave, a fraction of the largest wavelet, and a further
    # fraction of the latter per unit change of log heart rate.
    wave_drift: float = 0.65
    qrs_drift: float = 0.02
    rate_drift: float = 1.5
    # Explained-energy fractions over which the T-wave correction ramps from 0 to 1.
    t_wave_fractions: tuple[float, float] = (0.5, 0.7)
    # Smoothing span of gain, timing, QRS shape, T-wave size and the noise floor, in beats.
    smoothing_span: int = 31
    # Below this ECG-to-EEG energy ratio, only the gain and timing of each beat are fitted.
    min_energy_ratio: float = 0.04


_CONFIG = ModelConfig()


@dataclass(frozen=True)
class ModelSettings:
    """The parameters of `RemoveEcg` for one heart."""

    before_s: float
    after_s: float
    beats: int
    gain_above_hz: float
    shapes: int
    caution: float
    evidence: float


class EcgModel:
    """Iteratively fitted ECG model: call `refit` repeatedly with the residual of all models.

    `signal` is the estimate without the slow component that a high-pass removes; `offset` is that
    component. `update_energy` measures the last update. `positions` are in
    samples. Samples are in single precision, for speed, and must be scaled to about 1 at most.
    """

    def __init__(
        self,
        positions: Floats,
        fs_hz: float,
        valid_mask: NDArray[np.bool_],
        settings: ModelSettings,
    ) -> None:
        self._fs_hz, self._settings, self._valid_mask = fs_hz, settings, valid_mask
        intervals_s = np.diff(positions) / fs_hz if len(positions) > 1 else np.ones(1)
        rr_s, slow_rr_s = (max(compute_quantile(intervals_s, q), 0.15) for q in (0.5, 0.98))
        self._has_deceleration = slow_rr_s >= 1.15 * rr_s
        before_s = min(settings.before_s, _CONFIG.max_pre_r_rr * rr_s)
        length_s = min(before_s + settings.after_s, _CONFIG.max_window_rr * slow_rr_s)
        length, pre_samples = max(round(length_s * fs_hz), 4), round(before_s * fs_hz)
        self._extent = pre_samples, length - pre_samples - 1
        # Time from R, in units of 1.5 QRS half-widths.
        self._lags = (np.arange(length) - pre_samples) / (1.5 * QRS_HALF_WIDTH_S * fs_hz)
        self._basis = build_wavelet_basis(length, pre_samples, fs_hz, settings.gain_above_hz / 2)
        self._positions, self._windows = positions, BeatWindows(positions, *self._extent)
        # Where windows overlap, the next beat's P wave is weighted above this beat's tail.
        tail_decay = np.exp(-10 * np.maximum(np.linspace(0, 1, length) - 0.7, 0))
        self._taper = (build_taper(length, _CONFIG.taper_fraction) * tail_decay).astype(np.float32)
        gap_indices = np.flatnonzero(~np.pad(valid_mask, 1)) - 1
        edges = positions - pre_samples + np.array([[-0.5], [length - 0.5]])
        first, last = np.searchsorted(gap_indices, edges)
        self._complete_mask = (first == last) & (first > 0) & (last < len(gap_indices))
        self.is_present, self.update_energy, self._fit_count = False, 0.0, 0
        self._mean: Floats32 = np.zeros(len(self._basis.matrix), np.float32)
        self._fitted = self._mean
        self.signal: Floats32 = np.zeros(len(valid_mask), np.float32)
        self.offset = self._baseline = self.signal

    @property
    def qrs_amplitude(self) -> float:
        """Peak-to-peak QRS amplitude of the mean beat."""
        return float(np.ptp((self._mean @ self._basis.matrix)[np.abs(self._lags) <= 1]))

    def refit(self, residual: Floats32) -> Floats32:
        """Update the estimate from `residual`, and return the new residual."""
        if self._complete_mask.sum() < 4:
            return residual
        matrix, samples = self._basis.matrix, residual
        normalisation = self._windows.overlap_add(self._taper, len(residual))
        np.divide(self._valid_mask, normalisation.clip(0.3, out=normalisation), out=normalisation)
        if self._has_deceleration and not self.is_present:
            self._fit_baseline(residual, normalisation)
            samples = residual - self._baseline
        eeg = self._windows.extract_rows(samples * normalisation, 0.0) @ (matrix * self._taper).T
        coefficients = self._fitted + eeg
        if not self.is_present:
            self._mean = compute_column_medians(eeg[self._complete_mask][:: len(eeg) // 400 + 1])
            eeg -= self._mean
        weights = self._compute_weights(eeg)
        drift_weights, discharge_power = self._estimate_discharge(coefficients, weights)
        self._mean, evidence = self._estimate_mean_beat(coefficients, weights, discharge_power)
        self.is_present = self.is_present or evidence >= self._settings.evidence
        if not self.is_present:
            return residual
        self._fit_beats(coefficients, weights * drift_weights, drift_weights)
        residual = residual + self.signal
        self.signal = self._windows.overlap_add(self._fitted @ matrix, len(residual))
        self.signal += self._baseline
        self.signal *= self._valid_mask
        residual -= self.signal
        return residual

    def _fit_baseline(self, residual: Floats32, normalisation: Floats32) -> None:
        """Fit the ECG level in the gaps between beat windows, as in a deceleration.

        That level is below zero by the beats' mean. Windows that tile the signal include it.
        """
        n_samples, width = len(residual), max(round(2 * self._fs_hz), 1)

        def build_median_train(samples: Floats32) -> Floats:
            rows = self._windows.extract_rows(samples * normalisation, 0.0)
            row = compute_column_medians(rows[self._complete_mask][::2])
            return self._windows.overlap_add(row * self._taper, n_samples).astype(float)

        gap_profile = 1 - build_median_train(np.ones_like(residual))
        slow_profile = smooth_triangular(gap_profile, width)
        gap_profile -= slow_profile
        eeg = residual - build_median_train(residual)
        power = np.abs(compute_running_mean(eeg**2, width))
        weights = self._valid_mask * gap_profile / (power + np.median(power[::width]) + 1e-30)
        starts = np.arange(0, n_samples, width)
        sums, norms = (np.add.reduceat(weights * x, starts) for x in (eeg, gap_profile))
        level = sums.sum() / (norms.sum() + 1e-30)
        noise_variance = np.sum((sums - level * norms) ** 2) / (norms.sum() + 1e-30) ** 2
        level *= max(1 - 4 * noise_variance / (level**2 + 1e-30), 0)
        self._baseline = (level * gap_profile).astype(np.float32)
        self.offset = level * slow_profile * self._valid_mask

    def _compute_weights(self, eeg: Floats32) -> Floats32:
        """Return the inverse EEG power per beat and wavelet; 0 for an incomplete beat."""
        power = eeg**2 @ self._basis.wide_smoother
        mean_power = self._complete_mask.astype(np.float32) @ power / int(self._complete_mask.sum())
        power[~self._complete_mask] = mean_power
        # Weight each beat's own power more, so that a coincident EEG transient is not fitted.
        power += 0.7 * (smooth_rows(power, 3) - power)
        power += 1e-7 * mean_power.max() + 1e-14  # Single-precision rounding error.
        # A chance minimum of the power must not outweigh the neighbouring beats.
        power += 1 / smooth_rows(1 / power, _CONFIG.smoothing_span)
        weights = np.reciprocal(power, out=power)
        weights[~self._complete_mask] = 0
        return weights

    def _estimate_discharge(
        self, coefficients: Floats32, weights: Floats32
    ) -> tuple[Floats32, Floats32]:
        """Estimate the power shared by neighbouring beats beyond ECG drift, per beat and wavelet.

        The first array falls from 1 to 0 as that power grows. The second is the power averaged over
        many beats: a shorter average would favour those in which a discharge matches the template.
        """
        mean, qrs, smoother = self._mean, self._basis.qrs_slice, self._basis.narrow_smoother
        gain = (weights[:, qrs] * coefficients[:, qrs]) @ mean[qrs]
        gain /= weights[:, qrs] @ mean[qrs] ** 2 + 1e-30
        deviations = coefficients - gain[:, np.newaxis] * mean
        deviations[~self._complete_mask] = 0
        deviations -= self._fit_t_wave_change(deviations)
        products = (smooth_rows(deviations, 7) - deviations / 7) * deviations
        shared_power = np.maximum(smooth_rows(products, 9) @ smoother, 0)
        intervals = np.maximum(np.gradient(self._positions), 1)
        change = smooth_rows(np.abs(np.log(intervals / compute_median(intervals))), 9)
        qrs_drift = _CONFIG.qrs_drift**2 + (_CONFIG.rate_drift * change[:, np.newaxis]) ** 2
        wave_drift = _CONFIG.wave_drift**2 * (mean**2 @ smoother) + 1e-15
        drift_weights = 1 / (1 + (shared_power / (wave_drift + qrs_drift * np.max(mean**2))) ** 2)
        return drift_weights, np.abs(smooth_rows(shared_power * (1 - drift_weights), 41)[::8])

    def _estimate_mean_beat(
        self, coefficients: Floats32, weights: Floats32, discharge_power: Floats32
    ) -> tuple[Floats32, float]:
        """Return the shrunken mean of `coefficients`, and its SNR in the four clearest wavelets."""
        is_rhythmic = np.mean(weights[::8] * discharge_power > 0.15, axis=0) > 0.5
        is_rhythmic[self._basis.qrs_slice] = False
        smoother, weight_sum = self._basis.narrow_smoother, np.einsum("ij->j", weights)
        mean = np.einsum("ij,ij->j", weights, coefficients) / weight_sum
        errors = (coefficients - mean) * weights
        variance = np.einsum("ij,ij->j", errors, errors) / weight_sum.astype(float) ** 2
        snr = mean**2 / (variance + 1e-30)
        shrinkage = 1 - self._settings.caution / np.maximum(snr @ smoother, 1e-12)
        if is_rhythmic.any():
            # Waves no larger than a continuous discharge may belong to it, and are not subtracted.
            # It appears to pause while phase-locked to the beats, but then the mean is large.
            p10, p45 = np.percentile(discharge_power, (10, 45), axis=0) * is_rhythmic
            power = mean**2 @ smoother + 1e-30
            shrinkage -= (p45 if power[p45 > 0].sum() > 0.3 * p45.sum() else p10) / power
        return (mean * np.maximum(shrinkage, 0)).astype(np.float32), np.sort(snr)[-4:].mean()

    def _fit_beats(
        self, coefficients: Floats32, weights: Floats32, drift_weights: Floats32
    ) -> None:
        """Update each beat's fitted coefficients and position."""
        deviations, qrs = coefficients - self._mean, self._basis.qrs_slice
        fit, advance, slope = self._fit_gain_and_timing(deviations, weights)
        deviations -= fit
        eeg_energy = np.mean(_compute_row_energies(deviations[::8]))
        if self._mean @ self._mean > _CONFIG.min_energy_ratio * eeg_energy:
            deviations -= self._fit_t_wave_change(deviations * self._complete_mask[:, np.newaxis])
            deviations -= drift_weights * self._fit_rate_dependence(deviations, weights)
            deviations -= drift_weights * self._fit_drift(deviations, weights)
            deviations[:, qrs] -= self._fit_qrs_changes(deviations[:, qrs], weights[:, qrs])
        fitted = coefficients - deviations - advance[:, np.newaxis] * slope
        update = fitted - (self._fitted if self._fit_count else self._mean + fit)
        self._fitted, self._fit_count = fitted, self._fit_count + 1
        # A timing correction matters most, since it was fitted as a linear term.
        self.update_energy = (advance @ advance) * (slope @ slope) + 0.1 * np.vdot(update, update)
        max_shift = _CONFIG.max_shift_s * self._fs_hz
        self._positions = self._positions - np.clip(advance, -max_shift, max_shift)
        self._windows = BeatWindows(self._positions, *self._extent)

    def _fit_gain_and_timing(
        self, deviations: Floats32, weights: Floats32
    ) -> tuple[Floats32, Floats32, Floats32]:
        """Return the fitted `deviations`, each beat's advance in samples, and the mean's slope."""
        basis, qrs = self._basis, self._basis.qrs_slice
        wave_slope = np.gradient(self._mean @ basis.matrix)
        slopes = np.array((wave_slope, np.gradient(wave_slope))) @ basis.matrix.T
        shapes = np.vstack((self._mean, slopes))
        # An EEG spike on a QRS leaves more unexplained than at other beats, and is down-weighted.
        scale = _compute_whitening_scale(weights[:, qrs])
        errors, axes = deviations[:, qrs] * scale, np.linalg.qr((shapes[:, qrs] * scale).T)[0]
        norms = np.sqrt(_compute_row_energies(errors - errors @ axes @ axes.T)) + 1e-9
        spike_weights = np.minimum(1.5 * (smooth_rows(norms, 9) / norms) ** 2, 1) ** 2
        is_high_band = basis.centre_hz >= min(self._settings.gain_above_hz, basis.centre_hz.max())
        high_shapes = shapes[:2] * is_high_band
        products = spike_weights * (high_shapes @ (weights * deviations).T)
        precisions = spike_weights * (high_shapes**2 @ weights.T)
        scores = np.array(list(map(_estimate_scores, products, precisions, strict=True)))
        return scores.T @ shapes[:2], scores[1], shapes[1]

    def _fit_t_wave_change(self, deviations: Floats32) -> Floats32:
        """Return the persistent part of `deviations` that the T-wave shape alone mostly explains.

        A T wave may grow severalfold, as in hypoxia, but keeps its shape and latency.
        """
        wave, span = self._mean @ self._basis.matrix, _CONFIG.smoothing_span
        # A high-pass offsets the entire beat in proportion to the T-wave increase.
        shapes = np.array(((wave - compute_median(wave)) * (self._lags > 1), self._taper))
        axes = np.linalg.qr(self._basis.matrix @ shapes.T)[0]
        running_change = smooth_rows(deviations, span)
        change = running_change @ axes
        # Slow EEG has a similar shape, so the energy that it leaves in the mean is discounted.
        eeg_energy = smooth_rows(_compute_row_energies(deviations @ axes - change), span) / span
        energy = _compute_row_energies(change) - 2 * eeg_energy
        fraction = energy / (_compute_row_energies(running_change) + 1e-30)
        change *= np.interp(fraction, _CONFIG.t_wave_fractions, (0, 1))[:, np.newaxis]
        return change @ axes.T

    def _fit_rate_dependence(self, deviations: Floats32, weights: Floats32) -> Floats32:
        """Return each beat's component that depends on the preceding RR, such as T-wave latency.

        It is fitted only to fast rate changes, which drift cannot mimic.
        """
        intervals = np.diff(self._positions)
        # An interval across a missed beat or a gap is not a true RR interval.
        intervals = np.clip(intervals, *np.multiply((0.7, 1.4), compute_median(intervals)))
        rr = np.append(0.0, intervals - intervals.mean()).astype(np.float32)
        fast_rr, fast_deviations = (x - smooth_rows(x, 21) for x in (rr, deviations))
        precision = fast_rr**2 @ weights + 1e-30
        change = fast_rr @ (weights * fast_deviations) / precision
        snr = (change * precision * change) @ self._basis.narrow_smoother
        shrinkage = 1 - 2 * self._settings.caution / np.maximum(snr, 1e-12)
        return rr[:, np.newaxis] * (change * np.maximum(shrinkage, 0))

    def _fit_drift(self, deviations: Floats32, weights: Floats32) -> Floats32:
        """Return the template drift: running means of decreasing span, the last only in a refit."""
        drift = np.zeros_like(deviations)
        for divisor in (1, 3, 9) if self._fit_count else (1, 3):
            span = max(self._settings.beats // divisor, 3)
            means, weight_sums, powers = compute_weighted_means(deviations - drift, weights, span)
            cross_power, total_power = powers @ self._basis.narrow_smoother
            fraction = np.clip(cross_power / (total_power + 1e-300), 0, 1).astype(np.float32)
            # Drift comes in episodes, so its odds against EEG scale with its local power.
            odds = (means**2 * weight_sums) @ self._basis.wide_smoother
            odds *= fraction / (1 - fraction + 1e-6) / (odds.mean(axis=0) + 1e-20)
            drift += means * np.maximum(1 - self._settings.caution / (1 + odds), 0)
        return drift

    def _fit_qrs_changes(self, deviations: Floats32, weights: Floats32) -> Floats32:
        """Return each QRS's shape deviation along the few components that exceed the EEG noise.

        Respiration rotates the cardiac axis faster than a running template can track.
        """
        changes = np.zeros_like(deviations)
        count, width = int(self._complete_mask.sum()), deviations.shape[1]
        if not width or count < 3 * width:
            return changes
        deviations, weights = deviations.copy(), weights.copy()
        whitened_deviations = deviations * np.sqrt(weights)
        powers, shapes = np.linalg.eigh(whitened_deviations.T @ whitened_deviations / count)
        # Largest eigenvalue of unit-power noise (Marchenko and Pastur).
        max_noise_eigenvalue = self._settings.caution * (1 + np.sqrt(width / count)) ** 2
        shapes = shapes.T[powers > max_noise_eigenvalue][::-1][: self._settings.shapes]
        for shape in shapes / _compute_whitening_scale(weights):
            products = (weights * (deviations - changes)) @ shape
            changes += _estimate_scores(products, weights @ shape**2)[:, np.newaxis] * shape
        return changes


def _compute_whitening_scale(weights: Floats32) -> Floats32:
    """Return the factors that scale the EEG in each wavelet to about 1."""
    return np.sqrt(np.einsum("ij->j", weights) / len(weights) + 1e-30)


def _compute_row_energies(rows: Floats32) -> Floats32:
    return np.einsum("ij,ij->i", rows, rows)


def _estimate_scores(products: Floats32, precision: Floats32) -> Floats32:
    """Return each beat's score for a shape: a part shared with neighbours plus a per-beat part.

    `products` are the weighted inner products of the beats with the shape, and `precision` those of
    the shape with itself.
    """
    weights = precision + 1e-30
    scores = products / weights
    means, _, powers = compute_weighted_means(
        scores[:, None], weights[:, None], _CONFIG.smoothing_span
    )
    errors = scores - np.clip(powers[0] / (powers[1] + 1e-300), 0, 1) * means[:, 0]
    weights = weights.astype(float)
    variance = max((weights * errors**2 - 1) @ weights / (weights @ weights), 0.0)
    return (scores - errors / (variance * weights + 1)).astype(np.float32)
