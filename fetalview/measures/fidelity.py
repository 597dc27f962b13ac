"""Quality metrics of an output signal, with or without a clean reference.

Each metric takes chunks and accumulates only sums, so memory is independent of duration. Missing
samples are ignored. An undefined metric is None.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fetalview.core import Channel, Floats
from fetalview.core.intervals import find_runs
from fetalview.dsp.beat_windows import extract_complete_windows

BANDS_HZ = {
    "delta": (0.5, 4.0),
    "theta": (4.0, 8.0),
    "alpha": (8.0, 13.0),
    "beta": (13.0, 30.0),
    "gamma": (30.0, math.inf),
}
_MIN_BEAT_COUNT = 5
_QRS_HALF_S = 0.05
_NULL_AVERAGE_COUNT = 8


@dataclass(frozen=True)
class Fidelity:
    snr_db: float | None
    psnr_db: float | None
    rmse: float | None
    correlation: float | None


def compute_fidelity(chunks: Iterable[tuple[Floats, Floats]]) -> Fidelity:
    """Compare (output, truth) chunks. SNR is 10 log10(Σ truth² / Σ (output − truth)²)."""
    products = np.zeros((3, 3))
    squared_error = peak = 0.0
    for output, truth in chunks:
        valid_mask = np.isfinite(output) & np.isfinite(truth)
        a, b = (output, truth) if valid_mask.all() else (output[valid_mask], truth[valid_mask])
        sum_a, sum_b, cross_product, difference = a.sum(), b.sum(), a @ b, a - b
        products += np.array(
            [[len(a), sum_a, sum_b], [sum_a, a @ a, cross_product], [sum_b, cross_product, b @ b]]
        )
        squared_error += float(difference @ difference)
        peak = max(peak, float(b.max(initial=0.0)), -float(b.min(initial=0.0)))
    sample_count = products[0, 0]
    if not sample_count:
        return Fidelity(None, None, None, None)
    covariance = products[1:, 1:] - np.outer(products[0, 1:], products[0, 1:]) / sample_count
    has_variance = (np.diag(covariance) > 1e-12 * np.diag(products)[1:]).all()
    return Fidelity(
        snr_db=_to_decibels(products[2, 2], squared_error),
        psnr_db=_to_decibels(sample_count * peak**2, squared_error),
        rmse=math.sqrt(squared_error / sample_count),
        correlation=float(covariance[0, 1] / np.sqrt(np.diag(covariance).prod()))
        if has_variance
        else None,
    )


def compute_band_rms(chunks: Iterable[Floats], fs_hz: float) -> dict[str, float | None]:
    """Return the RMS in each EEG band."""
    frequencies_hz, density = compute_welch_psd(chunks, fs_hz)
    band_densities = {
        band: density[(frequencies_hz >= low_hz) & (frequencies_hz < high_hz)]
        for band, (low_hz, high_hz) in BANDS_HZ.items()
    }
    return {
        band: math.sqrt(bins.sum() * frequencies_hz[1]) if len(bins) else None
        for band, bins in band_densities.items()
    }


def find_spectral_peak(chunks: Iterable[Floats], fs_hz: float) -> tuple[float | None, float | None]:
    """Return the level in dB and the frequency of the spectral maximum above 0.5 Hz."""
    frequencies_hz, density = compute_welch_psd(chunks, fs_hz)
    density = np.where(frequencies_hz >= 0.5, density, 0.0)
    if not density.any():
        return None, None
    return _to_decibels(density.max(), 1.0), float(frequencies_hz[density.argmax()])


def compute_welch_psd(
    chunks: Iterable[Floats], fs_hz: float, segment_s: float = 4.0
) -> tuple[Floats, Floats]:
    """Return frequencies and Welch PSD over valid runs of at least `segment_s`; empty if none.

    Equivalent to `scipy.signal.welch`, which is slow to import and detrends in a Python loop.
    """
    length = max(round(segment_s * fs_hz), 2)
    hann = np.hanning(length + 1)[:-1]
    power_sum, weight = np.zeros(length // 2 + 1), 0
    for chunk in chunks:
        for start, stop in find_runs(np.isfinite(chunk), length):
            segments = sliding_window_view(chunk[start:stop], length)[:: length - length // 2]
            spectra = np.fft.rfft((segments - segments.mean(axis=1, keepdims=True)) * hann)
            power_sum += (spectra.real**2 + spectra.imag**2).mean(axis=0) * (stop - start)
            weight += stop - start
    if not weight:
        return np.empty(0), np.empty(0)
    power_sum[1 : (length + 1) // 2] *= 2
    frequencies_hz = np.arange(len(power_sum), dtype=np.float64) * (fs_hz / length)
    return frequencies_hz, power_sum / (weight * fs_hz * (hann @ hann))


def compute_locked_residue_db(chunks: Iterable[Channel], beats_s: Floats) -> float | None:
    """Return the power of the average QRS window relative to averages of random windows.

    Near 0 dB, no beat-locked residue remains. Far below, the method has also removed signal that
    coincided with the beats.
    """
    rng = np.random.default_rng(0)
    sums = []
    beat_count = 0
    for chunk in chunks:
        samples = chunk.read()
        beat_windows = _extract_qrs_windows(chunk, samples, beats_s)
        if not len(beat_windows):
            continue
        beat_count += len(beat_windows)
        rows = [beat_windows.sum(axis=0)]
        for _ in range(_NULL_AVERAGE_COUNT):
            times_s = rng.uniform(chunk.start_s, chunk.stop_s, len(beat_windows))
            null_windows = _extract_qrs_windows(chunk, samples, times_s)
            rows.append(
                null_windows.sum(axis=0) * math.sqrt(len(beat_windows) / max(len(null_windows), 1))
            )
        sums.append(rows)
    if beat_count < _MIN_BEAT_COUNT:
        return None
    powers = np.sum(sums, axis=0).var(axis=1)
    return _to_decibels(powers[0], powers[1:].mean())


def compute_qrs_excess_db(chunks: Iterable[Channel], beats_s: Floats) -> float | None:
    """Return the ratio in dB of the power inside the QRS windows to that outside.

    Unlike the average beat, it detects residue whose shape varies between beats.
    """
    qrs_sums = background_sums = np.zeros(2)
    for chunk in chunks:
        samples = chunk.read()
        valid_mask = np.isfinite(samples)
        if not valid_mask.any():
            continue
        start, stop = np.searchsorted(beats_s, (chunk.start_s - 1, chunk.stop_s + 1))
        edges_s = beats_s[start:stop, np.newaxis] + (-_QRS_HALF_S, _QRS_HALF_S)
        edges = np.floor((edges_s - chunk.start_s) * chunk.fs_hz + 1e-6).astype(np.intp) + 1
        # Overlapping windows count once.
        edges = np.maximum.accumulate(np.clip(edges, 0, len(samples)).ravel())
        lengths = np.diff(edges, prepend=0, append=len(samples))
        qrs_mask = np.repeat(np.arange(len(lengths)) % 2 == 1, lengths)
        if not valid_mask.all():
            samples, qrs_mask = samples[valid_mask], qrs_mask[valid_mask]
        samples = samples - samples.mean()
        qrs_samples, background_samples = samples[qrs_mask], samples[~qrs_mask]
        qrs_sums = qrs_sums + np.array([qrs_samples @ qrs_samples, len(qrs_samples)])
        background_sums = background_sums + np.array(
            [background_samples @ background_samples, len(background_samples)]
        )
    return _to_decibels(qrs_sums[0] * background_sums[1], background_sums[0] * qrs_sums[1])


def compute_beat_energy_db(chunks: Iterable[Channel], beats_s: Floats) -> float | None:
    """Return the ratio in dB of the energy that the average QRS explains to the remainder."""
    explained_energy = total_energy = 0.0
    beat_count = 0
    for chunk in chunks:
        samples = chunk.read()
        valid_mask = np.isfinite(samples)
        if not valid_mask.any():
            continue
        samples = samples - samples[valid_mask].mean()
        total_energy += float(np.square(samples[valid_mask]).sum())
        if len(beat_windows := _extract_qrs_windows(chunk, samples, beats_s)) >= _MIN_BEAT_COUNT:
            explained_energy += len(beat_windows) * float(
                np.square(beat_windows.mean(axis=0)).sum()
            )
            beat_count += len(beat_windows)
    return _to_decibels(explained_energy, total_energy - explained_energy) if beat_count else None


def _extract_qrs_windows(chunk: Channel, samples: Floats, times_s: Floats) -> Floats:
    """Return one row per time whose QRS window lies entirely inside `chunk`."""
    half_width = max(round(_QRS_HALF_S * chunk.fs_hz), 1)
    centres = (times_s - chunk.start_s) * chunk.fs_hz
    return extract_complete_windows(samples, centres, -half_width, half_width)


def _to_decibels(power: float, reference_power: float) -> float | None:
    return 10 * math.log10(power / reference_power) if power > 0 and reference_power > 0 else None
