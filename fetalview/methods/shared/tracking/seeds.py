"""Initial beat estimates, before a template is available."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from fetalview.core import Floats
from fetalview.dsp.sliding import compute_median, compute_running_mean, correlate_valid
from fetalview.methods.shared.tracking.grid import Grid
from fetalview.methods.shared.tracking.matched_filter import MatchedFilter, Response
from fetalview.methods.shared.tracking.phases import Phases
from fetalview.methods.shared.tracking.rhythm import Rhythm
from fetalview.methods.shared.tracking.track import Track, Tracker

# A window of this length contains at least one beat, so that beats exceed its mean level.
_LEVEL_WINDOW_S = 1.5
# The inverse of the maximum gain applied to any interval.
_MIN_RELATIVE_LEVEL = 0.3
# Width of the wavelet's Gaussian, in cycles: about one and a half deflections, like a QRS.
_WAVELET_SIGMA_CYCLES = 0.33
_ICA_ITERATIONS = 12
_ICA_SAMPLES = 10_000
# The mean envelope of noise of unit variance.
_MEAN_ENVELOPE = 1.25
# Beat height assumed by an initial estimate, in noise units.
_ASSUMED_HEIGHT = 2.7


@dataclass(frozen=True)
class AcquisitionConfig:
    """Settings of `acquire_track`, tuned on set-a with real noise added and on its single leads."""

    centre_hz: float = 38.0
    # Only sinus rates are acquired at low SNR: a wider range lets noise fit more rhythms.
    bpm_range: tuple[float, float] = (112.0, 175.0)
    # Beat height assumed, and a bias that makes a continuous track preferable to none.
    height: float = 1.8
    bias: float = 0.2
    # Limits of a wavelet's output, in noise units, and of its weight relative to the median.
    max_height: float = 3.0
    max_gain: float = 1.3
    # The number of tracks that enter each iteration.
    track_counts: tuple[int, ...] = (16, 6, 3, 2)


_ACQUISITION = AcquisitionConfig()


def iter_envelope_tracks(
    grid: Grid,
    tracker: Tracker,
    centres_hz: tuple[float, ...],
    exponent: float | None,
    use_ica: bool,
) -> Iterator[Track]:
    """Yield the track of each QRS envelope, most peaked first, then of each independent component.

    With an `exponent`, the envelopes of the leads are combined by their power mean.
    """
    phases = tracker.phases
    waves = [filter_qrs_wavelet(grid.samples, grid.fs_hz, centre_hz) for centre_hz in centres_hz]
    envelopes = [
        envelope
        for bands in map(_compute_envelopes, waves)
        for envelope in (
            bands if exponent is None else [np.sum(bands**exponent, axis=0) ** (2 / exponent)]
        )
    ]
    responses = [_compute_envelope_response(envelope, phases) for envelope in envelopes]
    responses.sort(key=lambda response: -response.output @ response.output)
    yield from map(tracker.track_beats, responses)
    if use_ica:
        components = _unmix_waves(waves[0], grid.signal_mask & ~phases.qrs_mask)
        for envelope in _compute_envelopes(components):
            yield tracker.track_beats(_compute_envelope_response(envelope, phases))


def filter_qrs_wavelet(samples: Floats, fs_hz: float, centre_hz: float) -> Floats:
    """Return each lead filtered by a QRS-length wavelet, normalised by its running level.

    The real and the imaginary part are `waves[0]` and `waves[1]`.
    """
    wavelet = _build_wavelet(half_width := round(fs_hz / centre_hz), centre_hz / fs_hz)[::-1]
    waves = np.empty((2, *samples.shape))
    for lead, lead_waves in zip(samples, waves.swapaxes(0, 1), strict=True):
        padded_lead = np.concatenate((lead[:half_width][::-1], lead, lead[::-1][:half_width]))
        lead_waves[0], lead_waves[1] = (
            correlate_valid(padded_lead, wavelet.real),
            correlate_valid(padded_lead, wavelet.imag),
        )
        lead_waves /= _estimate_level(_compute_envelopes(lead_waves), fs_hz)
    return waves


def _compute_envelopes(waves: Floats) -> Floats:
    return np.asarray(np.sqrt(waves[0] ** 2 + waves[1] ** 2))


def _unmix_waves(waves: Floats, training_mask: NDArray[np.bool_]) -> Floats:
    """Return the most peaked lead combinations, by a few FastICA iterations on `training_mask`.

    An initial estimate needs no convergence, and scikit-learn takes a second to import.
    """
    training_indices = np.flatnonzero(training_mask)
    samples = waves[0].take(
        training_indices[:: max(len(training_indices) // _ICA_SAMPLES, 1)], axis=1
    )
    powers, axes = np.linalg.eigh(samples @ samples.T / max(samples.shape[1], 1))
    is_retained = powers > 1e-6 * max(powers[-1], 1e-6)
    if is_retained.sum() < 2:
        return waves[:, :0]
    whitening = axes[:, is_retained].T / np.sqrt(powers[is_retained])[:, np.newaxis]
    whitened_samples = (whitening @ samples).astype(np.float32)
    rotation = np.eye(len(whitened_samples), dtype=np.float32)
    for _ in range(_ICA_ITERATIONS):
        activations = np.tanh(rotation @ whitened_samples)
        slopes = 1 - np.vecdot(activations, activations)[:, np.newaxis] / whitened_samples.shape[1]
        left_vectors, _, right_vectors = np.linalg.svd(
            activations @ whitened_samples.T / whitened_samples.shape[1] - slopes * rotation
        )
        rotation = left_vectors @ right_vectors
    return rotation @ whitening @ waves


def _compute_envelope_response(envelope: Floats, phases: Phases) -> Response:
    phase_weights = phases.signal_mask / phases.compute_excess_power(envelope)
    heights = envelope * phase_weights
    heights *= _MEAN_ENVELOPE / _estimate_level(heights, phases.fs_hz)
    # Large peaks are compressed, or one artefact would outweigh many beats.
    return Response(np.minimum(heights, 2 + heights / 2), _ASSUMED_HEIGHT * phase_weights)


def acquire_track(matched_filter: MatchedFilter, tracker: Tracker) -> Track:
    """Return the best track whose template is a QRS wavelet of free gain and phase per lead.

    Unlike an envelope, this preserves phase, so it detects beats at lower SNR. With two parameters
    per lead, the template converges from a poor initialisation and cannot fit a wide artefact. One
    track is initialised per lead, phase and sign; those with the least evidence are pruned after
    each iteration.
    """
    grid, config = matched_filter.grid, _ACQUISITION
    rhythm = Rhythm(*config.bpm_range, 0.012, irregular_fraction=0.005, loss_probability=1e-12)
    tracker = replace(tracker, rhythm=rhythm)
    wavelet = _build_wavelet(matched_filter.half_width, config.centre_hz / grid.fs_hz)
    basis = np.kron(1e-3 * np.eye(len(grid.samples)), [wavelet.real, wavelet.imag])
    templates = np.repeat(basis[:, np.newaxis], matched_filter.n_segments, axis=1)
    responses = [matched_filter.compute_response(t).with_min_height(1) for t in templates]
    gains = np.minimum([response.expected_heights for response in responses], config.max_gain)
    outputs = gains * np.clip(
        [response.output for response in responses], -config.max_height, config.max_height
    )
    squared_gains = gains**2
    precision = np.linalg.inv(outputs @ outputs.T / outputs.shape[1] + 0.02 * np.eye(len(basis)))

    def track_combination(weights: Floats) -> Track:
        norms = np.sqrt(weights**2 @ squared_gains)
        output = weights @ outputs / (norms + 1e-12)
        output /= 1.48 * compute_median(np.abs(output[grid.signal_mask])) + 1e-12
        norms *= config.height / (compute_median(norms[grid.signal_mask]) + 1e-12)
        return tracker.track_beats(Response(output + config.bias, norms))

    tracks = [track_combination(sign * row) for row in np.eye(len(basis)) for sign in (1, -1)]
    for track_count in config.track_counts:
        tracks.sort(key=lambda track: -track.evidence)
        means = (
            outputs[:, np.rint(track.times_s * grid.fs_hz).astype(int)] @ track.probabilities
            for track in tracks[:track_count]
        )
        tracks = [track_combination(precision @ mean) for mean in means]
    return max(tracks, key=lambda track: track.evidence)


def _build_wavelet(half_width: int, cycles_per_sample: float) -> NDArray[np.complex128]:
    cycles = np.arange(-half_width, half_width + 1) * cycles_per_sample
    gaussian = np.exp(-0.5 * (cycles / _WAVELET_SIGMA_CYCLES) ** 2)
    wavelet = gaussian * np.exp(2j * np.pi * cycles)
    return wavelet - gaussian * wavelet.sum() / gaussian.sum()


def _estimate_level(magnitudes: Floats, fs_hz: float) -> Floats:
    level = compute_running_mean(magnitudes, round(_LEVEL_WINDOW_S * fs_hz))
    return np.maximum(level, _MIN_RELATIVE_LEVEL * level.mean(axis=-1, keepdims=True) + 1e-12)
