"""Onsets and offsets of P, QRS and T in a signal-averaged ECG, over all leads at once.

The leads are whitened by their noise covariance and reduced to three components, the dimension of
a cardiac dipole. The QRS is bounded where the spatial velocity of those components subsides. P and
T are each fitted with a cosine pulse of free onset, peak and offset on a smooth baseline.
Repeating all of it with each sample of the average's noise added gives the uncertainty.
"""

from dataclasses import dataclass

import numpy as np

from fetalview.core import Floats
from fetalview.core.intervals import find_runs
from fetalview.dsp.peaks import find_peaks
from fetalview.measures.heart.signal_average import AVERAGE_FS_HZ, SignalAverage

_COMPONENT_COUNT = 3
# Number of candidate durations for each limb of a pulse.
_LIMB_COUNT = 10


@dataclass(frozen=True)
class PulseModel:
    """The ranges of a wave's rising and falling limbs, and the step of the fitting grid."""

    rise_s: tuple[float, float]
    fall_s: tuple[float, float]
    step_s: float
    precedes_qrs: bool


@dataclass(frozen=True)
class DelineationConfig:
    """Parameters tuned on the fetal ECGs that `benchmarks/ecg_intervals.py` synthesises from half
    of LUDB.
    """

    qrs_smoothing_s: float = 0.003
    # A slope belongs to the QRS if it exceeds this fraction of the steepest, and the noise by this
    # factor, and lies within this gap of another such slope.
    qrs_slope_fraction: float = 0.033
    qrs_slope_snr: float = 3.0
    qrs_max_gap_s: float = 0.005
    # Window of the running median that estimates the slope of the P wave or ST segment.
    qrs_background_s: float = 0.06
    # The QRS ends where its outermost slope has fallen to this fraction.
    qrs_edge_fraction: float = 0.15
    p_model: PulseModel = PulseModel((0.012, 0.045), (0.012, 0.045), 0.003, precedes_qrs=True)
    t_model: PulseModel = PulseModel((0.04, 0.14), (0.03, 0.11), 0.005, precedes_qrs=False)
    # Each limb is a quarter cosine to this power: 1 is rounded, 2 has tails.
    limb_exponent: float = 1.5
    # The baseline is a Gaussian process with this time constant, and this variance relative to the
    # white noise's.
    baseline_s: float = 0.1
    baseline_ratio: float = 10.0
    # Fraction of a wave's energy that no pulse fits. At a high SNR it limits the precision.
    misfit_fraction: float = 0.01
    # Minimum ratio of a wave's amplitude to that of the best fit to noise alone.
    min_snr: float = 1.65
    # Below this fraction of the QRS, P or T may be an error of filtering or cancellation.
    min_amplitude_fraction: float = 0.02


@dataclass(frozen=True, eq=False)
class Wave:
    """Wave times in seconds from the beat.

    Index 0 is the estimate; the rest are noise replicates.
    """

    onsets_s: Floats
    peaks_s: Floats
    offsets_s: Floats


_DEFAULT_CONFIG = DelineationConfig()


def delineate_waves(
    average: SignalAverage, config: DelineationConfig = _DEFAULT_CONFIG
) -> dict[str, Wave]:
    """Return the waves "P", "QRS" and "T" that exceed the noise. P and T require the QRS."""
    qrs = _delineate_qrs(average, config)
    if qrs is None:
        return {}
    waves = {"QRS": qrs}
    onset_s, offset_s = qrs.onsets_s[0], qrs.offsets_s[0]
    qrs_mask = (average.times_s >= onset_s) & (average.times_s <= offset_s)
    components, noise = _suppress_noise_components(*_reduce_leads(average, 0.004, 0))
    min_amplitude = config.min_amplitude_fraction * np.linalg.norm(
        np.ptp(components[:, qrs_mask], axis=1)
    )

    def fit_wave(model: PulseModel, start_s: float, stop_s: float) -> Wave | None:
        indices = np.flatnonzero((average.times_s >= start_s) & (average.times_s <= stop_s))
        indices = indices[:: round(model.step_s * AVERAGE_FS_HZ)]
        return _fit_pulse(
            average.times_s[indices],
            components[:, indices],
            noise[..., indices],
            model,
            config,
            min_amplitude,
        )

    # The earliest end of the previous T wave, at a QTc of 340 ms.
    previous_t_offset_s = onset_s + 0.34 * np.sqrt(average.previous_rr_s) - average.previous_rr_s
    if p_wave := fit_wave(config.p_model, previous_t_offset_s, onset_s - 0.004):
        waves["P"] = p_wave
    next_p_onset_s = average.next_rr_s + (p_wave.onsets_s[0] if p_wave else onset_s - 0.1)
    if t_wave := fit_wave(config.t_model, offset_s + 0.008, next_p_onset_s - 0.01):
        waves["T"] = t_wave
    return waves


def _reduce_leads(average: SignalAverage, smoothing_s: float, order: int) -> tuple[Floats, Floats]:
    """Return the smoothed `order`-th derivative as `[component, time]`, and its noise samples."""
    from scipy.ndimage import gaussian_filter1d

    values, noise = (
        gaussian_filter1d(curves, smoothing_s * AVERAGE_FS_HZ, order=order, mode="nearest")
        for curves in (average.values, average.noise_samples)
    )
    values, noise = (curves - curves.mean(axis=-1, keepdims=True) for curves in (values, noise))
    covariance = np.einsum("slt,smt->lm", noise, noise) / (len(noise) * noise.shape[2])
    # Diagonal loading bounds the weights of nearly collinear leads, and of noise-free ones.
    covariance += np.diag(0.05 * np.diag(covariance) + 1e-8 * np.mean(values**2) + 1e-30)
    whitening = np.linalg.inv(np.linalg.cholesky(covariance))
    axes = np.linalg.svd(whitening @ values, full_matrices=False)[0][:, :_COMPONENT_COUNT]
    return axes.T @ whitening @ values, axes.T @ whitening @ noise


def _suppress_noise_components(components: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """Apply Wiener gains, which are 0 for a component under twice its noise power."""
    noise_ratios = np.mean(noise**2, axis=(0, 2)) / (np.mean(components**2, axis=1) + 1e-30)
    gains = np.clip(1 - 2 * noise_ratios, 0, 1)[:, None]
    return gains * components, gains * noise


def _delineate_qrs(average: SignalAverage, config: DelineationConfig) -> Wave | None:
    from scipy.ndimage import median_filter

    slopes, noise = _reduce_leads(average, config.qrs_smoothing_s, 1)
    slopes -= median_filter(slopes, round(config.qrs_background_s * AVERAGE_FS_HZ) | 1, axes=1)
    mask = np.abs(average.times_s) <= 0.09
    times_s, slopes, noise = average.times_s[mask], slopes[:, mask], noise[..., mask]
    slopes, noise = _suppress_noise_components(slopes, noise)
    noise_rms = np.sqrt(np.mean(np.sum(noise**2, axis=1)))
    velocities = np.linalg.norm([slopes, *(slopes + noise)], axis=1)
    if velocities[0].max() <= 2 * config.qrs_slope_snr * noise_rms:
        return None
    centre_mask = np.abs(times_s) <= 0.03
    bounds = []
    for velocity in velocities:
        steepest_index = int(np.argmax(velocity * centre_mask))
        threshold = max(
            config.qrs_slope_fraction * velocity[steepest_index], config.qrs_slope_snr * noise_rms
        )
        bounds.append(
            [
                steepest_index
                + direction * _find_edge(velocity[steepest_index::direction], threshold, config)
                for direction in (-1, 1)
            ]
        )
    onsets_s, offsets_s = times_s[np.transpose(bounds)]
    return Wave(onsets_s, np.zeros(len(bounds)), offsets_s)


def _find_edge(velocity: Floats, threshold: float, config: DelineationConfig) -> int:
    """Return the index at which the QRS ends in `velocity`, which starts at its steepest slope."""
    runs = find_runs(velocity >= min(threshold, velocity[0]))
    gaps = np.append(runs[1:, 0] - runs[:-1, 1], np.inf)
    stop = runs[np.argmax(gaps > config.qrs_max_gap_s * AVERAGE_FS_HZ), 1]
    peak = max(find_peaks(velocity[: stop + 1], threshold), default=0)
    tail = velocity[peak:]
    end_mask = (tail[:-1] < config.qrs_edge_fraction * tail[0]) | (np.diff(tail) > 0)
    return int(peak + np.argmax(np.append(end_mask, True)))


def _fit_pulse(
    times_s: Floats,
    components: Floats,
    noise: Floats,
    model: PulseModel,
    config: DelineationConfig,
    min_amplitude: float,
) -> Wave | None:
    """Return the posterior mean of a pulse's times; None if the pulse is not significant."""
    rises, falls = (
        np.linspace(*limits_s, _LIMB_COUNT) / model.step_s
        for limits_s in (model.rise_s, model.fall_s)
    )
    count = len(times_s)
    indices = np.arange(count)
    grids = np.reshape(np.meshgrid(indices, rises, falls), (3, -1)).astype(np.float32)
    inside_mask = (grids[0] >= grids[1]) & (grids[0] + grids[2] <= count - 1)
    if not inside_mask.any():
        return None
    peak, rise, fall = grids[:, inside_mask, None]
    lags = indices.astype(np.float32) - peak
    phases = np.maximum(-lags / rise, lags / fall)
    # The large constant leaves the baseline's offset free.
    baseline = np.exp(-np.abs(times_s - times_s[:, None]) / config.baseline_s) + 100
    whitening = np.linalg.inv(
        np.linalg.cholesky(np.eye(count) + config.baseline_ratio * baseline)
    ).T
    pulses = np.cos(np.pi / 2 * phases.clip(max=0.9999)) ** config.limb_exponent
    pulses = pulses @ whitening.astype(np.float32)
    norms = np.linalg.norm(pulses, axis=1)
    pulses /= norms[:, None]
    components, noise = ((curves @ whitening).astype(np.float32) for curves in (components, noise))
    scores = np.sum((components @ pulses.T) ** 2, axis=0)
    best_index = scores.argmax()
    null_scores = np.sum((noise @ pulses[::7].T) ** 2, axis=1)
    if (
        scores[best_index] <= config.min_snr**2 * null_scores.max(axis=1).mean()
        or np.sqrt(scores[best_index]) / norms[best_index] < min_amplitude
        # Reject a pulse that extends to the adjacent beat's wave: its boundary is undetermined.
        or (peak - rise if model.precedes_qrs else count - 1 - peak - fall)[best_index, 0] < 1
    ):
        return None
    variance = (
        null_scores.mean() / max(noise.any(axis=(0, 2)).sum(), 1)
        + config.misfit_fraction * scores[best_index]
    )
    candidates = np.flatnonzero(scores > 0.4 * scores[best_index])
    scores = np.sum((np.array([components, *(components + noise)]) @ pulses[candidates].T) ** 2, 1)
    weights = np.exp((scores - scores.max(axis=1, keepdims=True)) / (2 * variance))
    positions = weights @ np.hstack((peak - rise, peak, peak + fall))[candidates]
    return Wave(*(times_s[0] + model.step_s * positions.T.astype(float) / weights.sum(axis=1)))
