"""Conversion of a filter output to the probability that each of its peaks is a beat."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fetalview.core import Floats
from fetalview.dsp.peaks import compute_vertex_offsets, find_peaks
from fetalview.dsp.sliding import compute_median
from fetalview.methods.shared.tracking.matched_filter import Response
from fetalview.methods.shared.tracking.phases import Artefacts, Phases
from fetalview.methods.shared.tracking.rhythm import Rhythm

# Peaks within this time are candidates for the same beat.
BEAT_TOLERANCE_S = 0.03
# Minimum time between two beats of any heart.
_REFRACTORY_S = 0.15
# Minimum duration that a peak represents. Tuned on the single leads of set-a.
_MIN_PEAK_WIDTH_S = 0.005
# A QRS has side lobes within this time, which are not separate events.
_SIDE_LOBE_S = 0.05
_SIDE_LOBE_NATS = 3.0
# Beyond these limits a peak's log weight has no further effect.
_MIN_LOG_WEIGHT, _MAX_LOG_WEIGHT = -17.0, 30.0
# Degrees of freedom of Student's t: both noise and beats have somewhat heavy tails.
_NOISE_DOF, _BEAT_DOF = 200, 20
# Above this beat height, leakage from other waves grows by this fraction of the excess.
_LEAKAGE_ONSET_HEIGHT, _LEAKAGE_FRACTION = 5.0, 0.12
# Subtracting a QRS removes an unknown part of an overlapping beat, which widens its amplitude
# distribution.
_MASKED_AMPLITUDE_CV, _MASKED_AMPLITUDE_WEIGHTS = 0.3, (0.6, 0.2, 0.15, 0.05)
# Artefact rate assumed until the beats are known.
_ARTEFACTS_PER_S = 0.05
# A premature beat is often smaller or larger than the rest. Possible relative amplitudes, their
# prior probabilities, and the prior's weight in beats.
_AMPLITUDES = np.array([1.0, 0.45, 0.7, 1.35])
PRIOR_AMPLITUDE_WEIGHTS, _PRIOR_BEATS = (0.958, 0.002, 0.02, 0.02), 20
_AMPLITUDE_ITERATIONS = 8
# Among beats this high, a peak below this fraction of them is a P wave or noise, and fills no
# pause.
_HIGH_SNR_HEIGHT, _MIN_HEIGHT_FRACTION = 6.5, 0.36


@dataclass(frozen=True, eq=False)
class Track:
    """Candidate peaks, at times relative to the grid start, and their beat probabilities."""

    times_s: Floats
    probabilities: Floats
    # The filter output and the expected beat height, in noise units.
    heights: Floats
    expected_heights: Floats
    # The log-likelihood ratio of a heart against the same peaks as artefacts, in nats.
    evidence: float
    response: Response

    def count_beats(self, starts_s: Floats, stops_s: Floats) -> Floats:
        """Return the expected number of beats in each interval."""
        cumulative_counts = np.concatenate(([0.0], np.cumsum(self.probabilities)))
        start, stop = np.searchsorted(self.times_s, (starts_s, stops_s))
        return cumulative_counts[stop] - cumulative_counts[start]

    def compute_probability(self, times_s: Floats) -> Floats:
        """Return the probability of a beat within `BEAT_TOLERANCE_S` of each of `times_s`."""
        return np.clip(
            self.count_beats(times_s - BEAT_TOLERANCE_S, times_s + BEAT_TOLERANCE_S), 0.0, 1.0
        )

    @cached_property
    def confidence(self) -> Floats:
        """The probability of a beat within `BEAT_TOLERANCE_S` of each peak."""
        return self.compute_probability(self.times_s)

    def select_beats(self, min_confidence: float = 0.5) -> NDArray[np.intp]:
        """Return the indices of the peaks that are beats with at least `min_confidence`."""
        candidates = np.flatnonzero(self.confidence >= min_confidence)
        beats: list[tuple[float, float, int]] = []
        columns = (self.probabilities[candidates], self.times_s[candidates], candidates)
        for peak in zip(*(column.tolist() for column in columns), strict=True):
            if not beats or peak[1] - beats[-1][1] > _REFRACTORY_S:
                beats.append(peak)
            elif peak[0] > beats[-1][0]:
                beats[-1] = peak
        return np.array([beat[2] for beat in beats], np.intp)

    def with_beats(self, peak_indices: NDArray[np.intp]) -> Track:
        """Return a copy in which exactly `peak_indices` are beats."""
        return replace(
            self, probabilities=np.isin(np.arange(len(self.times_s)), peak_indices).astype(float)
        )

    @cached_property
    def beats_s(self) -> Floats:
        return self.times_s[self.select_beats()]


@dataclass(frozen=True, eq=False)
class Tracker:
    """A beat tracker. `amplitude_cv` is the coefficient of variation of the beat amplitudes."""

    phases: Phases
    rhythm: Rhythm
    amplitude_cv: float
    # Fraction of beats at each of `_AMPLITUDES`; by default all have the template's.
    amplitude_weights: tuple[float, ...] = (1.0,)

    def adapt_to_beats(self, beat_track: Track) -> Tracker:
        """Return a copy that expects the RR intervals and amplitudes of `beat_track`."""
        peak_indices = beat_track.select_beats()
        # Beats overlapping a subtracted QRS are attenuated, so their amplitudes are uninformative.
        unmasked_indices = peak_indices[~self.phases.is_in_qrs(beat_track.times_s[peak_indices])]
        heights = beat_track.heights[unmasked_indices]
        expected_heights = beat_track.expected_heights[unmasked_indices]
        likelihoods = _compute_likelihoods(
            heights, expected_heights, self.amplitude_cv, _AMPLITUDES
        )
        weights = prior = np.array(PRIOR_AMPLITUDE_WEIGHTS)
        for _ in range(_AMPLITUDE_ITERATIONS):
            counts = weights * (likelihoods @ (1 / (weights @ likelihoods + 1e-300)))
            weights = (counts + _PRIOR_BEATS * prior) / (len(heights) + _PRIOR_BEATS)
        rhythm = self.rhythm.adapt_to_beats(beat_track.times_s[peak_indices])
        return replace(self, rhythm=rhythm, amplitude_weights=tuple(weights.tolist()))

    def track_beats(
        self,
        response: Response,
        previous_track: Track | None = None,
        artefacts_per_s: float = _ARTEFACTS_PER_S,
    ) -> Track:
        """Score peaks by height and rhythm; `previous_track` sets the rate of artefacts."""
        fs_hz = self.phases.fs_hz
        peaks = find_peaks(response.output, 0.0)
        expected_heights, is_masked = response.expected_heights[peaks], self.phases.qrs_mask[peaks]
        is_candidate = (expected_heights > 0) & (
            is_masked
            | (expected_heights < _HIGH_SNR_HEIGHT)
            | (response.output[peaks] > _MIN_HEIGHT_FRACTION * expected_heights)
        )
        spacing_s = compute_median(np.diff(peaks)) / fs_hz if len(peaks) > 1 else 0.0
        positions, heights = _interpolate_peaks(response.output, peaks[is_candidate])
        expected_heights, is_masked = expected_heights[is_candidate], is_masked[is_candidate]
        log_weights = self._compute_log_weights(heights, expected_heights, is_masked)
        # A peak represents the timing uncertainty of a beat there, which grows to the peak spacing
        # in noise. With a constant width, half the rate would fit best in noise.
        widths_s = spacing_s / np.sqrt(2 * np.pi * (heights + 1) * expected_heights + 1)
        log_weights += np.log(np.maximum(widths_s, _MIN_PEAK_WIDTH_S))
        log_weights = np.minimum(log_weights, _MAX_LOG_WEIGHT)
        is_retained = ~_flag_side_lobes(positions / fs_hz, log_weights)
        is_retained &= log_weights > _MIN_LOG_WEIGHT
        positions, weights = positions[is_retained], np.exp(log_weights[is_retained])
        times_s, duration_s = positions / fs_hz, len(response.output) / fs_hz
        if previous_track is None:
            artefacts = Artefacts(artefacts_per_s, weights, artefacts_per_s * duration_s)
        else:
            artefacts = self.phases.fit_artefacts(
                positions, weights, 1 - previous_track.compute_probability(times_s)
            )
        probabilities, beat_evidence = self.rhythm.compute_posteriors(
            times_s, np.log(weights / (1 + artefacts.rates * weights)), duration_s
        )
        null_evidence = max(self.phases.fit_artefacts(positions, weights, 1.0).evidence, 0.0)
        evidence = beat_evidence + artefacts.evidence - null_evidence
        heights, expected_heights = heights[is_retained], expected_heights[is_retained]
        return Track(times_s, probabilities, heights, expected_heights, evidence, response)

    def _compute_log_weights(
        self, heights: Floats, expected_heights: Floats, is_masked: NDArray[np.bool_]
    ) -> Floats:
        """Return the beat-to-noise log-likelihood ratio of each peak."""
        amplitudes = _AMPLITUDES[: len(self.amplitude_weights)]
        cvs = np.where(is_masked, _MASKED_AMPLITUDE_CV, self.amplitude_cv)
        likelihoods = _compute_likelihoods(heights, expected_heights, cvs, amplitudes)
        densities = self.amplitude_weights @ likelihoods
        if len(amplitudes) > 1:
            densities = np.where(is_masked, _MASKED_AMPLITUDE_WEIGHTS @ likelihoods, densities)
        leakage = _LEAKAGE_FRACTION * np.maximum(expected_heights - _LEAKAGE_ONSET_HEIGHT, 0)
        noise_log_densities = _compute_student_log_density(heights, 1 + leakage**2, _NOISE_DOF)
        return np.log(densities + 1e-300) - noise_log_densities


def _compute_likelihoods(
    heights: Floats, expected_heights: Floats, amplitude_cvs: Floats | float, amplitudes: Floats
) -> Floats:
    """Return likelihood of each height, as `[amplitude, peak]`, given a beat of that amplitude."""
    variances = 1 + np.outer(amplitudes, (amplitude_cvs * expected_heights) ** 2)
    errors = heights - np.outer(amplitudes, expected_heights)
    return np.exp(_compute_student_log_density(errors, variances, _BEAT_DOF))


def _compute_student_log_density(errors: Floats, variances: Floats, dof: int) -> Floats:
    return -((dof + 1) * np.log1p(errors**2 / variances / dof) + np.log(variances)) / 2


def _interpolate_peaks(output: Floats, peaks: NDArray[np.intp]) -> tuple[Floats, Floats]:
    """Return the sub-sample position and the height of each of `peaks`."""
    offsets = compute_vertex_offsets(output, peaks)
    return peaks + offsets, output[peaks] - (output[peaks - 1] - output[peaks + 1]) * offsets / 4


def _flag_side_lobes(times_s: Floats, log_weights: Floats) -> NDArray[np.bool_]:
    lobe_mask = np.zeros(len(times_s), dtype=bool)
    for step in (1, 2):
        is_close = times_s[step:] - times_s[:-step] < _SIDE_LOBE_S
        weight_change = log_weights[step:] - log_weights[:-step]
        lobe_mask[step:] |= is_close & (weight_change < -_SIDE_LOBE_NATS)
        lobe_mask[:-step] |= is_close & (weight_change > _SIDE_LOBE_NATS)
    return lobe_mask
