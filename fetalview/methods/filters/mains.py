"""Mains interference removal."""

from dataclasses import dataclass
from typing import ClassVar, override

import numpy as np
from numpy.typing import NDArray

from fetalview.core import Channel, Floats
from fetalview.dsp.filtering import apply_per_run
from fetalview.dsp.sliding import (
    compute_median,
    compute_quantile,
    compute_running_mean,
    split_blocks,
)
from fetalview.methods.parameters import choice, number
from fetalview.methods.picture import Curve, Picture
from fetalview.methods.shared.lead_step import LeadStep, cache_per_channel
from fetalview.methods.signals import Signals

_LINES_HZ = (50.0, 60.0)
# Relative tolerance for mains frequency drift and recorder clock error.
_FREQUENCY_TOLERANCE = 0.006
# Minimum power of a line, relative to the surrounding spectrum.
_MIN_PROMINENCE = 4.0
_FLOOR_HALF_WIDTH_HZ = 5.0
# The spectrum is the mean of at least this many segments, if available.
_SEGMENT_S, _MIN_SEGMENT_COUNT = 2.0, 14
# Segments are weighted so that their power above this frequency is capped at this quantile.
_NOISE_BAND_LOW_HZ, _LOW_NOISE_QUANTILE = 30.0, 0.25
# Number of chunks over which the fit error is averaged.
_ERROR_CHUNK_COUNT = 3
# Smaller weights would be lost in the rounding error of the running sums.
_MIN_WEIGHT = 1e-6


@dataclass(frozen=True)
class Mains(LeadStep):
    """Remove 50 or 60 Hz interference and its harmonics from the leads that contain them.

    A running fit tracks each line's amplitude and phase, and that sinusoid is subtracted. This acts
    as a notch that does not ring at a QRS, a noise burst, a gap or the edges of the recording. With
    "auto", a lead with no line in its spectrum is unchanged.
    """

    name: ClassVar[str] = "mains"
    title: ClassVar[str] = "Mains removal"

    line: str = choice("auto", ("auto", "50", "60"), help="The mains frequency in hertz")
    width_hz: float = number(1.0, 0.2, 8, unit="Hz", log=True, help="The width of each notch")
    harmonics: int = number(3, 1, 8, help="Number of harmonics, including the fundamental")

    @property
    @override
    def margin_s(self) -> float:
        return 1 / self.width_hz

    @cache_per_channel
    @override
    def transform(self, channel: Channel) -> Channel:
        samples = channel.read()
        # Harmonics first: the fit amplifies them, and would treat them as outliers.
        for line_hz in reversed(self._find_lines_hz(samples, channel.fs_hz)):
            window_length = channel.fs_hz / self.width_hz
            samples = _subtract_line(samples, line_hz / channel.fs_hz, window_length)
        return channel.with_samples(samples)

    @override
    def explain(self, signals: Signals) -> tuple[Picture, ...]:
        channel = signals.with_role(*self.roles)[0]
        curves = []
        for name, source in (("Before", channel), ("After", self.transform(channel))):
            frequencies_hz, power = _compute_spectrum(source.read(), source.fs_hz)
            plot_mask = (frequencies_hz <= 200) & (power > 0)
            curves.append(Curve(frequencies_hz[plot_mask], 10 * np.log10(power[plot_mask]), name))
        title = f"Spectrum of {channel.label}"
        return (Picture(title, "Frequency (Hz)", "Power (dB)", tuple(curves)),)

    def _find_lines_hz(self, samples: Floats, fs_hz: float) -> list[float]:
        fundamentals_hz = _LINES_HZ if self.line == "auto" else (float(self.line),)
        lines = sorted(
            {
                fundamental_hz * (n + 1)
                for fundamental_hz in fundamentals_hz
                for n in range(self.harmonics)
            }
        )
        lines = [line_hz for line_hz in lines if line_hz < fs_hz / 2 - 1]
        if self.line != "auto":
            return lines
        frequencies_hz, power = _compute_spectrum(samples, fs_hz)
        detected_hz = []
        for line_hz in lines:
            distance_hz = np.abs(frequencies_hz - line_hz)
            line_bins = np.flatnonzero(
                distance_hz <= max(_FREQUENCY_TOLERANCE * line_hz, 1 / _SEGMENT_S)
            )
            noise_floor = compute_median(power[distance_hz <= _FLOOR_HALF_WIDTH_HZ])
            if power[line_bins].max() > _MIN_PROMINENCE * noise_floor:
                detected_hz.append(
                    float(np.average(frequencies_hz[line_bins], weights=power[line_bins]))
                )
        return detected_hz


def _compute_spectrum(samples: Floats, fs_hz: float) -> tuple[Floats, Floats]:
    length = max(round(_SEGMENT_S * fs_hz), 2)
    if len(samples) < length:
        samples = np.pad(samples - samples[:1], (0, length - len(samples)))
    segments = split_blocks(samples, length)
    segments = segments[:: max(len(segments) // _MIN_SEGMENT_COUNT, 1)]
    segments = (segments - segments.mean(axis=1, keepdims=True)) * np.hanning(length)
    segments[~np.isfinite(segments)] = 0.0
    spectra = np.fft.rfft(segments)
    powers = (spectra.real**2 + spectra.imag**2) / (length * fs_hz)
    # Noise in one part of the lead must not mask a line that contaminates the rest.
    levels = powers[:, round(_NOISE_BAND_LOW_HZ * _SEGMENT_S) :].sum(axis=1)
    low_noise_level = (
        compute_quantile(levels[levels > 0], _LOW_NOISE_QUANTILE) if levels.any() else 1.0
    )
    power = (low_noise_level / np.maximum(levels, low_noise_level)) @ powers / len(powers)
    return np.arange(len(power), dtype=np.float64) * (fs_hz / length), power


def _subtract_line(samples: Floats, cycles_per_sample: float, window_length: float) -> Floats:
    """Subtract the sinusoid fitted to about `window_length` samples around each sample."""
    # The fit changes slowly, so it is computed on the sums of short chunks.
    length = max(round(window_length / 50), 1)
    phase_step = 2j * np.pi * cycles_per_sample
    width = 2 * round(0.375 * window_length / length) + 1

    def compute_weighted_mean(
        values: NDArray[np.complex128], weights: Floats
    ) -> NDArray[np.complex128]:
        """Return the weighted mean under a near-Gaussian window (three running means)."""
        rows = np.zeros((3, len(values) + 2 * width))
        rows[:, width:-width] = values.real, values.imag, weights
        for _ in range(3):
            rows = compute_running_mean(rows, width)
        real, imaginary, weight_sum = rows[:, width:-width]
        return (real + 1j * imaginary) / weight_sum

    def subtract_sinusoid(run: Floats) -> Floats:
        if len(run) * cycles_per_sample < 5:
            return run
        # The second difference removes offset and drift, and only scales a sinusoid.
        slopes = run[1:] - run[:-1]
        second_difference = np.zeros(len(run) + -len(run) % length)
        np.subtract(slopes[1:], slopes[:-1], out=second_difference[1 : len(run) - 1])
        chunk_count = len(second_difference) // length
        # Complex numbers are viewed as real pairs, so that each product is one matrix
        # multiplication.
        sample_phasors = np.exp(-phase_step * np.arange(length)).view(np.float64).reshape(length, 2)
        chunk_phasors = np.exp(phase_step * length * np.arange(chunk_count))
        sums = (second_difference.reshape(chunk_count, length) @ sample_phasors).view(
            np.complex128
        )[:, 0] * chunk_phasors.conj()
        counts = np.minimum(len(run) - length * np.arange(chunk_count), length).astype(float)
        phasors = compute_weighted_mean(sums, counts)
        # A QRS or a noise burst would cause ringing in the fit, so its chunks are down-weighted.
        image_term = (phasors * chunk_phasors**2).conj() * np.exp(
            -2 * phase_step * np.arange(length)
        ).sum()
        errors = sums - phasors * counts - image_term
        powers = compute_running_mean(errors.real**2 + errors.imag**2, _ERROR_CHUNK_COUNT)
        median_power = compute_median(powers) + 1e-30
        robust_weights = np.maximum(median_power / np.maximum(powers, median_power), _MIN_WEIGHT)
        phasors += compute_weighted_mean(
            robust_weights * errors, robust_weights * counts
        ) - compute_weighted_mean(errors, counts)
        phasors *= chunk_phasors / (np.cos(phase_step.imag) - 1)
        line = phasors.view(np.float64).reshape(chunk_count, 2) @ sample_phasors.T
        return run - line.ravel()[: len(run)]

    return apply_per_run(samples, subtract_sinusoid)
