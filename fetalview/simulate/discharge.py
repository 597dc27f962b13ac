"""Rhythmic discharges with a known waveform, for adding to EEG."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from fetalview.core import Floats

# Full width at half maximum of a Gaussian, in standard deviations.
_FWHM_PER_SIGMA = 2.355


@dataclass(frozen=True)
class SpikeWave:
    """Spikes, each followed by a slow wave of opposite polarity.

    `spike_ms` is the full width at half maximum, and a negative `size_uv` gives a negative spike.
    `wave` and `undershoot` are the amplitudes of the slow wave and of a second phase, relative to
    the spike. From start to end, the rate decreases by the fraction `slowing` and the amplitude
    increases by `growth`. `jitter` is the relative SD of each interval; that of each amplitude is
    three times as large.
    """

    onset_s: float
    duration_s: float
    rate_hz: float
    spike_ms: float = 30.0
    size_uv: float = -100.0
    wave: float = 0.4
    undershoot: float = 0.0
    slowing: float = 0.15
    growth: float = 0.0
    jitter: float = 0.03

    def generate_spike_times_s(self, rng: Generator) -> Floats:
        """Return the time of each spike in seconds."""
        times_s = [self.onset_s + rng.uniform(0.1, 0.4)]
        while (elapsed_fraction := (times_s[-1] - self.onset_s) / self.duration_s) < 1:
            rate_hz = self.rate_hz * (1 + self.slowing * (0.5 - elapsed_fraction))
            times_s.append(times_s[-1] + max(rng.normal(1, self.jitter), 0.5) / rate_hz)
        return np.array(times_s[:-1])

    def render(self, rng: Generator, times_s: Floats) -> Floats:
        """Return the signal in µV at the ascending `times_s`.

        The spike times equal those of `generate_spike_times_s` for the same `rng` state.
        """
        spike_sigma_s = self.spike_ms / 1000 / _FWHM_PER_SIGMA
        wave_sigma_s = min(0.06, 0.15 / self.rate_hz)
        pulses = (
            (0.0, spike_sigma_s, 1.0),
            (2.2 * spike_sigma_s, 1.3 * spike_sigma_s, -self.undershoot),
            (1.5 * spike_sigma_s + 2.2 * wave_sigma_s, wave_sigma_s, -self.wave),
        )
        signal_uv = np.zeros(len(times_s))
        for spike_time_s in self.generate_spike_times_s(rng):
            growth_factor = 1 + self.growth * (
                (spike_time_s - self.onset_s) / self.duration_s - 0.5
            )
            amplitude_uv = self.size_uv * growth_factor * rng.normal(1, 3 * self.jitter)
            window = slice(*np.searchsorted(times_s, (spike_time_s - 0.4, spike_time_s + 0.7)))
            for delay_s, width_s, relative_amplitude in pulses:
                z_scores = (times_s[window] - spike_time_s - delay_s) / width_s
                signal_uv[window] += amplitude_uv * relative_amplitude * np.exp(-0.5 * z_scores**2)
        return signal_uv
