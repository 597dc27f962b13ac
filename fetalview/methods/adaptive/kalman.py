"""Maternal ECG cancellation with an extended Kalman filter on a beat model."""

from dataclasses import dataclass
from typing import ClassVar, override

import numpy as np

from fetalview.core import Channel, Floats, Heart, Role
from fetalview.core.units import format_unit
from fetalview.methods.kernel import kernel
from fetalview.methods.parameters import number
from fetalview.methods.picture import Curve, Picture
from fetalview.methods.shared.leads import require_leads
from fetalview.methods.signals import Signals
from fetalview.methods.step import Step

_PHASE_BIN_COUNT = 250
_MIN_BEAT_COUNT = 3
# Gaussian width bounds: from one phase bin to the width of a T wave.
_WIDTH_RANGE_RAD = (2 * np.pi / _PHASE_BIN_COUNT, 0.8)
_MAX_FIT_EVALUATIONS = 20
# Number of phases in the model's lookup table.
_TABLE_SIZE = 4096


@dataclass(frozen=True)
class KalmanFilter(Step):
    """Subtract the maternal ECG, tracking its phase and amplitude with an extended Kalman filter.

    After Sameni, Shamsollahi, Jutten and Clifford, "A nonlinear Bayesian filtering framework for
    ECG denoising", IEEE Trans Biomed Eng 54(12), 2007, with the seven Gaussians and 30 beats of the
    fecgsyn toolbox (Andreotti et al., Physiol Meas 37, 2016). The maternal phase is linear between
    R peaks. The mean maternal beat, from the first beats of each block, is fitted by Gaussians of
    that phase; the filter observes the phase and the lead. No chest lead is needed.

    Departures from the paper: the Gaussians are initialised at the largest residual, not at random;
    the three noise levels differ; the phase velocity comes from each RR interval; there is no
    smoothing pass.
    """

    name: ClassVar[str] = "kalman-filter"
    title: ClassVar[str] = "Extended Kalman filter"

    gaussians: int = number(7, 1, 12, help="Number of Gaussians in the maternal beat model")
    beats: int = number(30, 5, 100, log=True, help="Number of beats in the fitted mean beat")
    follow_hz: float = number(
        2.0,
        0.05,
        50,
        unit="Hz",
        log=True,
        help="Deviations from the model below this frequency are treated as maternal",
    )
    shape_noise: float = number(
        0.1, 0.0, 1.0, help="Process noise of the waveform; larger values also remove fetal ECG"
    )
    phase_noise_s: float = number(
        0.001, 0.0001, 0.02, unit="s", log=True, help="Uncertainty of the maternal phase"
    )

    @property
    @override
    def needs(self) -> tuple[tuple[Role, ...], ...]:
        return ((Role.ABDOMINAL,),)

    @property
    @override
    def margin_s(self) -> float:
        return 1.5  # One maternal RR interval at 40 bpm.

    @override
    def apply(self, signals: Signals) -> Signals:
        beats_s = signals.beats_of(Heart.MATERNAL).times_s
        return signals.with_channels(
            lead.with_samples(lead.read() - self._estimate_maternal(lead, beats_s)[0])
            for lead in require_leads(signals, Role.ABDOMINAL)
        )

    @override
    def explain(self, signals: Signals) -> tuple[Picture, ...]:
        lead = require_leads(signals, Role.ABDOMINAL)[0]
        estimate, mean, model = self._estimate_maternal(
            lead, signals.beats_of(Heart.MATERNAL).times_s
        )
        beat_curves = (
            Curve(_build_phase_grid(_PHASE_BIN_COUNT), mean, "Mean beat"),
            Curve(_build_phase_grid(_TABLE_SIZE), model, "Model"),
        )
        times_s, unit = lead.times_s(), format_unit(lead.unit)
        fit_curves = (Curve(times_s, lead.read(), "Lead"), Curve(times_s, estimate, "Estimate"))
        return (
            Picture("Maternal estimate", "Time (s)", unit, fit_curves, on_time_axis=True),
            Picture("Mean maternal beat", "Phase (rad)", unit, beat_curves),
        )

    def _estimate_maternal(self, lead: Channel, beats_s: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the maternal component of `lead`, the mean maternal beat, and its model."""
        samples, beats_s = lead.read(), np.unique(beats_s)
        zero_estimate = np.zeros(len(samples)), np.zeros(_PHASE_BIN_COUNT), np.zeros(_TABLE_SIZE)
        if len(beats_s) < _MIN_BEAT_COUNT or not np.isfinite(samples).any():
            return zero_estimate
        cycles = _compute_cycles(lead.times_s(), beats_s)
        valid_mask = np.isfinite(samples) & (cycles > -0.5)
        training_mask = valid_mask & (cycles < cycles[valid_mask.argmax()] + self.beats)
        if training_mask.sum() < _PHASE_BIN_COUNT:
            return zero_estimate
        mean, noise_std = _compute_mean_beat(samples[training_mask], cycles[training_mask])
        if not noise_std:
            return zero_estimate
        baseline = float(np.median(mean))
        model = baseline + fit_gaussians(mean - baseline, self.gaussians)
        rate_hz = 1 / float(np.median(np.diff(beats_s)))
        estimate = _run_filter(
            samples / noise_std,
            (cycles + 0.5) * _TABLE_SIZE,
            np.append(model, model[0]) / noise_std,
            (2 * np.pi * self.follow_hz / lead.fs_hz) ** 2,
            # Makes the amplitude variance summed over a wave independent of the sampling rate.
            self.shape_noise**2 * lead.fs_hz / 250,
            (self.phase_noise_s * rate_hz * _TABLE_SIZE) ** 2,
        )
        return noise_std * estimate, mean, model


def fit_gaussians(mean: Floats, count: int) -> Floats:
    """Fit `count` Gaussians to one beat (−π to π); return their sum at `_TABLE_SIZE` phases."""
    from scipy.optimize import leastsq

    phases = _build_phase_grid(len(mean))
    # The fit is unconstrained, with log(width) = log_centre + log_radius * sin(parameter).
    log_centre, log_radius = np.log(_WIDTH_RANGE_RAD).mean(), np.ptp(np.log(_WIDTH_RANGE_RAD)) / 2

    def evaluate_gaussians(parameters: Floats, query_phases: Floats) -> tuple[Floats, ...]:
        _, centres, width_angles = parameters.reshape(3, -1, 1)
        offsets = query_phases - centres
        widths = np.exp(log_centre + log_radius * np.sin(width_angles))
        distances = (offsets - 2 * np.pi * np.rint(offsets / (2 * np.pi))) / widths
        # The limit avoids subnormal numbers, which are slow.
        return np.exp(-0.5 * np.minimum(distances**2, 100)), distances, widths

    def compute_jacobian(parameters: Floats) -> Floats:
        heights, _, width_angles = parameters.reshape(3, -1, 1)
        shapes, distances, widths = evaluate_gaussians(parameters, phases)
        slopes = heights * shapes * distances
        width_gradient = slopes * distances * (log_radius * np.cos(width_angles))
        return np.concatenate([shapes, slopes / widths, width_gradient])

    scale = float(np.abs(mean).max()) or 1.0
    widths = np.geomspace(1.01 * _WIDTH_RANGE_RAD[0], 0.99 * _WIDTH_RANGE_RAD[1], 12)
    shapes = np.exp(-0.5 * (np.fft.ifftshift(phases) / widths[:, None]) ** 2)
    energies, spectra = np.sum(shapes**2, axis=1, keepdims=True), np.fft.rfft(shapes)
    residual, initial_parameters = mean / scale, []
    for _ in range(count):
        correlations = np.fft.irfft(np.fft.rfft(residual) * spectra, len(mean))
        row, bin_index = np.unravel_index(np.argmax(correlations**2 / energies), correlations.shape)
        height = correlations[row, bin_index] / energies[row, 0]
        residual = residual - height * np.roll(shapes[row], bin_index)
        width_angle = np.arcsin((np.log(widths[row]) - log_centre) / log_radius)
        initial_parameters.append((height, phases[bin_index], width_angle))
    solution = leastsq(
        lambda values: values[:count] @ evaluate_gaussians(values, phases)[0] - mean / scale,
        np.transpose(initial_parameters).ravel(),
        Dfun=compute_jacobian,
        col_deriv=True,
        maxfev=_MAX_FIT_EVALUATIONS,
        full_output=True,  # Otherwise reaching `maxfev` warns.
    )[0]
    shapes = evaluate_gaussians(solution, _build_phase_grid(_TABLE_SIZE))[0]
    return scale * solution[:count] @ shapes


def _build_phase_grid(count: int) -> Floats:
    return np.linspace(-np.pi, np.pi, count, endpoint=False)


def _compute_cycles(times_s: Floats, beats_s: Floats) -> Floats:
    """Return the cardiac phase at `times_s`, in cycles since the first of `beats_s`.

    It is clamped at half a cycle before the first beat and after the last.
    """
    ends_s = (1.5 * beats_s[0] - 0.5 * beats_s[1], 1.5 * beats_s[-1] - 0.5 * beats_s[-2])
    counts = np.concatenate(([-0.5], np.arange(len(beats_s)), [len(beats_s) - 0.5]))
    return np.interp(times_s, np.concatenate((ends_s[:1], beats_s, ends_s[1:])), counts)


def _compute_mean_beat(samples: Floats, cycles: Floats) -> tuple[Floats, float]:
    """Return the mean per phase bin, and the mean of the per-bin standard deviations."""
    bins = np.rint((cycles + 0.5) * _PHASE_BIN_COUNT).astype(np.intp) % _PHASE_BIN_COUNT
    counts = np.bincount(bins, minlength=_PHASE_BIN_COUNT)
    occupied_bins = np.flatnonzero(counts)
    means = np.bincount(bins, samples, _PHASE_BIN_COUNT)[occupied_bins] / counts[occupied_bins]
    mean = np.interp(np.arange(_PHASE_BIN_COUNT), occupied_bins, means, period=_PHASE_BIN_COUNT)
    squares = np.bincount(bins, (samples - mean[bins]) ** 2, _PHASE_BIN_COUNT)[occupied_bins]
    return mean, float(np.sqrt(squares / counts[occupied_bins]).mean())


@kernel
def _run_filter(
    samples: Floats,
    phases: Floats,
    model: Floats,
    drift_variance: float,
    shape_variance: float,
    phase_variance: float,
) -> Floats:
    """Return the filtered amplitude. `phases` index `model`; measurement noise has variance 1.

    The state is (phase, amplitude), with covariance [[pp, pz], [pz, zz]]. The process noise is
    `drift_variance` plus `shape_variance` times the squared change of the model.
    """
    table_size = len(model) - 1
    estimate = np.zeros(len(samples))
    phase, z, pp, pz, zz = phases[0], 0.0, phase_variance, 0.0, 1e3
    for i in range(len(samples)):
        advance = phases[i] - phases[max(i - 1, 0)]
        change = slope = 0.0
        for sign in (-1.0, 1.0):
            position = (phase + advance * (sign > 0)) % table_size
            row = min(int(position), table_size - 1)
            increment = model[row + 1] - model[row]
            change += sign * (model[row] + increment * (position - row))
            slope += sign * increment
        phase, z = phase + advance, z + change
        zz += (
            2 * slope * pz + slope * slope * pp + drift_variance + shape_variance * change * change
        )
        pz += slope * pp
        pp += phase_variance

        innovation_variance = pp + phase_variance
        scaled_innovation = (phases[i] - phase) / innovation_variance
        phase, z = phase + pp * scaled_innovation, z + pz * scaled_innovation
        pp, pz, zz = (
            pp - pp * pp / innovation_variance,
            pz - pp * pz / innovation_variance,
            zz - pz * pz / innovation_variance,
        )
        if not np.isnan(samples[i]):
            innovation_variance = zz + 1.0
            scaled_innovation = (samples[i] - z) / innovation_variance
            phase, z = phase + pz * scaled_innovation, z + zz * scaled_innovation
            pp, pz, zz = (
                pp - pz * pz / innovation_variance,
                pz - pz * zz / innovation_variance,
                zz - zz * zz / innovation_variance,
            )
        estimate[i] = z
    return estimate
