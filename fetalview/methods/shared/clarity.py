"""Reference-free score of how clearly a signal shows fetal beats."""

from collections.abc import Sequence

import numpy as np

from fetalview.core import Channel, Floats, Heart, Role
from fetalview.dsp.filtering import compute_qrs_energy
from fetalview.dsp.sliding import split_blocks
from fetalview.methods.shared.leads import decimate_and_filter
from fetalview.methods.shared.tracking.maternal_detection import find_maternal_beats
from fetalview.methods.signals import Signals

_BAND_HZ = (15.0, 60.0)
_FETAL_QRS_S = 0.04
_MATERNAL_HALF_QRS_S = 0.08
_RR_RANGE_S = (0.25, 0.7)
# Short enough for the fetal rate to be stationary.
_WINDOW_S = 5.0
# An envelope that varies by less than this fraction of its mean is mains hum, however regular.
_MIN_VARIATION = 0.25


def find_maternal_times_s(signals: Signals) -> Floats:
    """Return maternal beat times of an earlier step, or detect them as `maternal-beats` does."""
    if Heart.MATERNAL in signals.beats:
        return signals.beats[Heart.MATERNAL].times_s
    return find_maternal_beats(signals.with_role(Role.THORACIC, Role.ABDOMINAL)).times_s


def compute_clarity(channel: Channel, maternal_s: Floats, ratio_exponent: float = 0.5) -> float:
    """Return the periodicity (0 to 1) of QRS energy at a fetal rate, between maternal beats.

    It is multiplied by the fetal-to-maternal peak ratio raised to `ratio_exponent`.
    """
    if channel.n_samples < 2 * _RR_RANGE_S[1] * channel.fs_hz:
        return 0.0
    samples = channel.read()
    filtered, fs_hz = decimate_and_filter(samples, channel.fs_hz, *_BAND_HZ)
    width = min(round(_WINDOW_S * fs_hz), len(filtered))
    envelope = np.sqrt(compute_qrs_energy(filtered, fs_hz, _FETAL_QRS_S))
    non_maternal_mask = np.isfinite(samples[:: round(channel.fs_hz / fs_hz)][: len(filtered)])
    half_width = round(_MATERNAL_HALF_QRS_S * fs_hz)
    for beat in np.rint((maternal_s - channel.start_s) * fs_hz).astype(int).tolist():
        non_maternal_mask[max(beat - half_width, 0) : max(beat + half_width + 1, 0)] = False

    masked_envelope = split_blocks(envelope * non_maternal_mask, width)
    weights = split_blocks(non_maternal_mask.astype(float), width)
    counts = np.maximum(weights.sum(axis=1), 1)
    means = masked_envelope.sum(axis=1) / counts
    spectra = np.fft.rfft(masked_envelope - means[:, None] * weights, 2 * width)
    correlation = np.fft.irfft(np.abs(spectra) ** 2)
    lags = slice(*(round(rr_s * fs_hz) for rr_s in _RR_RANGE_S))
    regularity = correlation[:, lags].max(axis=1) / np.maximum(correlation[:, 0], 1e-30)
    peak_ratio = masked_envelope.max(axis=1) / np.maximum(
        split_blocks(envelope, width).max(axis=1), 1e-30
    )
    variation = np.sqrt(correlation[:, 0].clip(0) / counts) / np.maximum(means, 1e-30)
    variation_weight = np.minimum(variation / _MIN_VARIATION, 1.0) ** 2
    return float(
        np.mean(np.maximum(regularity, 0.0) * variation_weight * peak_ratio**ratio_exponent)
    )


def select_clearest(channels: Sequence[Channel], signals: Signals) -> Channel:
    if len(channels) == 1:
        return channels[0]
    maternal_s = find_maternal_times_s(signals)
    return max(channels, key=lambda channel: compute_clarity(channel, maternal_s))
