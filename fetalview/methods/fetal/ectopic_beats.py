"""Detection of beats that do not match the template, such as ventricular and aberrant ones."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fetalview.core import Beats, Channel, Floats
from fetalview.dsp.beat_windows import build_window_indices, extract_windows
from fetalview.dsp.peaks import compute_nearest_distance, find_peaks
from fetalview.dsp.sliding import compute_running_quantile
from fetalview.methods.fetal.beat_confidence import MIN_CANDIDATE_PROBABILITY
from fetalview.methods.shared.tracking.grid import Grid
from fetalview.methods.shared.tracking.matched_filter import MatchedFilter
from fetalview.methods.shared.tracking.morphology import is_narrow
from fetalview.methods.shared.tracking.phases import Phases
from fetalview.methods.shared.tracking.search import SearchProfile
from fetalview.methods.shared.tracking.seeds import filter_qrs_wavelet
from fetalview.methods.shared.tracking.templates import (
    compute_mean_beat,
    learn_templates,
    subtract_mean_beat,
)
from fetalview.methods.shared.tracking.track import Track

# An ectopic complex is often wider than a sinus one.
_CENTRE_HZ = 25.0
# An event needs this fraction of a beat's power, and this multiple of the local noise power.
_MIN_POWER_FRACTION, _MIN_EVENT_SNR, _NOISE_WINDOW_S = 0.03, 3.5, 0.6
# Refractory period, by the end of which the T wave has passed.
_REFRACTORY_S = 0.19
# The neighbours of a premature beat are at least this multiple of the typical interval apart.
_MIN_GAP_RATIO, _NEIGHBOUR_COUNT = 1.35, 20
# Prior odds that such an interval holds a premature beat, and the thresholds for that beat.
_PRIOR_ODDS, _MIN_ISOLATED_FRACTION, _MIN_ISOLATED_SNR = 0.1, 0.4, 5.5
# Premature beats from one focus have a constant coupling interval, within this tolerance. They are
# accepted from this count, and this multiple of the count at other delays.
_DELAY_TOLERANCE_S, _MIN_EVENT_COUNT, _MIN_CHANCE_RATIO = 0.03, 5, 4.0
# Length of the ectopic template relative to that of the other beats.
_TEMPLATE_WIDTH_RATIO, _ITERATION_COUNT = 1.5, 3
_MIN_HEIGHT, _MAX_EXPECTED_HEIGHT = 2.0, 4.0
# Below this probability, a candidate does not make its interval uncertain.
_MIN_PROBABILITY = 0.05
# A wave of a lower mean frequency is a T wave, whatever its amplitude.
_MIN_FREQUENCY_HZ = 11.0
# The template may match the ectopic beats, with up to this many sinus beats between two.
_MAX_BEATS_BETWEEN = 3


@dataclass(frozen=True, eq=False)
class EctopicDetector:
    """Detector of ectopic beats between those of `track`, in seconds from the grid start."""

    leads: Sequence[Channel]
    grid: Grid
    phases: Phases
    profile: SearchProfile
    track: Track

    def add_ectopic_beats(
        self, times_s: Floats, confidence: Floats, min_probability: float
    ) -> tuple[Beats, Floats]:
        """Return `times_s` plus the ectopic beats of `min_probability`, and the other candidates.

        A complex of any shape is a candidate if it has a recurring coupling interval, or is
        prominent in an interval long enough for a beat. The rate of such events elsewhere gives the
        chance level.
        """
        probable_s = self.track.times_s[self.track.select_beats(MIN_CANDIDATE_PROBABILITY)]
        uncertain_s, unreported_s = np.empty(0), np.setdiff1d(probable_s, times_s)
        power = _compute_qrs_power(self.grid, self.phases, times_s)
        beat_power = np.median(
            power.take(np.rint(times_s * self.grid.fs_hz).astype(int), mode="clip")
        )
        for _ in range(_MAX_BEATS_BETWEEN):
            events_s, snrs, powers = _detect_events(
                power, _MIN_POWER_FRACTION * beat_power, self.phases, times_s
            )
            candidates_s, probabilities = self._find_recurring_beats(times_s, events_s)
            if is_last := not len(candidates_s):
                is_prominent = (snrs > _MIN_ISOLATED_SNR) & (
                    powers > _MIN_ISOLATED_FRACTION * beat_power
                )
                is_prominent &= ~self.phases.is_in_maternal_gap(events_s)
                # No ectopic beat lies in the refractory period of a probable, unreported beat.
                distances_s = compute_nearest_distance(events_s, unreported_s)
                is_prominent &= (distances_s < _DELAY_TOLERANCE_S) | (distances_s > _REFRACTORY_S)
                events_s, powers = events_s[is_prominent], powers[is_prominent]
                correlations = self._correlate_with_mean_beat(times_s, events_s)
                candidates_s, probabilities = _find_isolated_beats(
                    times_s, events_s, powers, correlations
                )
            is_accepted = probabilities >= min_probability
            uncertain_s = np.append(uncertain_s, candidates_s[~is_accepted])
            times_s = np.append(times_s, candidates_s[is_accepted])
            order = np.argsort(times_s)
            times_s = times_s[order]
            confidence = np.append(confidence, probabilities[is_accepted])[order]
            if is_last or not is_accepted.any():
                break
        is_unresolved = compute_nearest_distance(uncertain_s, times_s) > _REFRACTORY_S / 2
        return Beats(times_s, None, confidence), uncertain_s[is_unresolved]

    def _correlate_with_mean_beat(self, beats_s: Floats, events_s: Floats) -> Floats:
        """Return each event's maximum correlation with the mean beat, over all leads."""
        samples, fs_hz = self.grid.samples, self.grid.fs_hz
        half_width = round(_TEMPLATE_WIDTH_RATIO * self.profile.half_width_s * fs_hz)
        shape = compute_mean_beat(samples, beats_s * fs_hz, half_width)
        shifts = np.arange(-half_width, half_width + 1) // 2
        windows = extract_windows(samples, np.rint(events_s * fs_hz)[:, None] + shifts, half_width)
        norms = np.sqrt(np.sum(windows**2, axis=(0, 3)) * np.sum(shape**2)) + 1e-30
        return np.max(np.einsum("lest,lt->es", windows, shape) / norms, axis=1)

    def _find_recurring_beats(self, beats_s: Floats, events_s: Floats) -> tuple[Floats, Floats]:
        no_beats = (np.empty(0), np.empty(0))
        if len(events_s) < _MIN_EVENT_COUNT:
            return no_beats
        delays_s = events_s - beats_s[np.searchsorted(beats_s, events_s) - 1]
        is_past_refractory = compute_nearest_distance(events_s, beats_s) >= _REFRACTORY_S
        same_delay_mask = (
            np.abs(delays_s - delays_s[:, np.newaxis]) < _DELAY_TOLERANCE_S
        ) & is_past_refractory
        is_recurring = same_delay_mask[np.argmax(same_delay_mask.sum(axis=1))]
        # Other delays may also recur, so the chance level is the median count per delay.
        edges_s = np.arange(
            _REFRACTORY_S / 2, np.quantile(np.diff(beats_s), 0.75), 2 * _DELAY_TOLERANCE_S
        )
        chance_count = np.median(np.histogram(delays_s, edges_s)[0]) if len(edges_s) > 2 else np.inf
        if is_recurring.sum() < _MIN_EVENT_COUNT + _MIN_CHANCE_RATIO * chance_count:
            return no_beats
        if not is_narrow(self.leads, self.grid.start_s + events_s[is_recurring], _MIN_FREQUENCY_HZ):
            return no_beats
        return self._match_ectopic_template(beats_s, events_s[is_recurring])

    def _match_ectopic_template(self, beats_s: Floats, events_s: Floats) -> tuple[Floats, Floats]:
        """Return the times and probabilities of matches to a template learnt from `events_s`.

        Each RR interval of comparable length is searched at the median coupling interval of
        `events_s`.
        """
        grid, phases, profile = self.grid, self.phases, self.profile
        fs_hz, intervals_s = grid.fs_hz, np.diff(beats_s)
        interval_indices = np.searchsorted(beats_s, events_s) - 1
        delay_s = np.median(events_s - beats_s[interval_indices])
        is_long_interval = intervals_s > max(
            delay_s + _REFRACTORY_S, 0.8 * np.median(intervals_s[interval_indices])
        )
        if not is_long_interval.any():
            return np.empty(0), np.empty(0)
        half_width = round(2 * _DELAY_TOLERANCE_S * fs_hz)
        offsets = np.arange(-half_width, half_width + 1)
        centres = np.rint((beats_s[:-1][is_long_interval] + delay_s) * fs_hz).astype(np.intp)
        window_indices = centres[:, np.newaxis] + offsets
        timing_prior = np.exp(-np.abs(offsets) / (_DELAY_TOLERANCE_S / 2 * fs_hz))
        half_width = round(_TEMPLATE_WIDTH_RATIO * profile.half_width_s * fs_hz)
        noise = subtract_mean_beat(grid, beats_s * fs_hz, half_width)
        matched_filter = MatchedFilter(grid, phases, half_width, noise, profile.diagonal_loading)
        times_s, probabilities = events_s, np.ones(len(events_s))
        for _ in range(_ITERATION_COUNT):
            heights = np.ones(len(times_s))
            track = Track(times_s, probabilities, heights, heights, 0.0, self.track.response)
            response = matched_filter.compute_response(learn_templates(matched_filter, track))
            heights = response.output.take(window_indices, mode="clip")
            # Ectopic beats vary more than the others, so a large template does not imply a high
            # peak.
            expected_heights = np.minimum(
                response.expected_heights.take(window_indices, mode="clip"), _MAX_EXPECTED_HEIGHT
            )
            log_ratios = np.minimum(expected_heights * (heights - expected_heights / 2), 50)
            ratios = np.exp(log_ratios) * timing_prior / timing_prior.sum()
            peaks = np.arange(len(ratios)), ratios.argmax(axis=1)
            prior = np.clip(probabilities.sum() / len(window_indices), 0.1, 0.95)
            odds = ratios.sum(axis=1) * prior / (1 - prior)
            times_s = window_indices[peaks] / fs_hz
            probabilities = odds / (1 + odds)
            if probabilities.sum() < _MIN_EVENT_COUNT / 2:
                return np.empty(0), np.empty(0)
        # Regardless of the timing prior, a beat must exceed `_MIN_HEIGHT`.
        probabilities = np.minimum(probabilities, np.where(heights[peaks] > _MIN_HEIGHT, 1, 0.4))
        is_possible = probabilities > _MIN_PROBABILITY
        return times_s[is_possible], probabilities[is_possible]


def _find_isolated_beats(
    beats_s: Floats, events_s: Floats, powers: Floats, correlations: Floats
) -> tuple[Floats, Floats]:
    """Return the largest event in each interval long enough for a beat, and its probability.

    The chance level is the rate of events elsewhere that correlate as strongly with a beat.
    """
    intervals_s = np.diff(beats_s)
    interval_indices = np.searchsorted(beats_s, events_s) - 1
    short_intervals_s = compute_running_quantile(intervals_s, _NEIGHBOUR_COUNT, 0.25)
    is_long_interval = intervals_s > _MIN_GAP_RATIO * short_intervals_s
    windows_s = is_long_interval * np.maximum(intervals_s - 2 * _REFRACTORY_S, 0)
    is_candidate = (
        compute_nearest_distance(events_s, beats_s) >= _REFRACTORY_S
    ) & is_long_interval[interval_indices]
    background_s = max(np.sum(intervals_s - _REFRACTORY_S - windows_s), 1.0)
    indices = np.flatnonzero(is_candidate)[np.argsort(-powers[is_candidate])]
    indices = indices[np.unique(interval_indices[indices], return_index=True)[1]]
    chance_counts = 1 + np.sum(correlations[~is_candidate] >= correlations[indices, None], axis=1)
    chance_odds = chance_counts * windows_s[interval_indices[indices]] / background_s
    return events_s[indices], _PRIOR_ODDS / (_PRIOR_ODDS + chance_odds)


def _flag_outside_qrs(phases: Phases, beats_s: Floats) -> NDArray[np.bool_]:
    """Return a mask of the valid samples outside every known QRS."""
    is_outside_qrs = phases.signal_mask & ~phases.qrs_mask
    half_width = round(_REFRACTORY_S / 2 * phases.fs_hz)
    is_outside_qrs[
        build_window_indices(beats_s * phases.fs_hz, half_width, len(is_outside_qrs))
    ] = False
    return is_outside_qrs


def _compute_qrs_power(grid: Grid, phases: Phases, beats_s: Floats) -> Floats:
    """Return the power of QRS-like waves in any lead combination, relative to inter-beat noise."""
    noise_indices = np.flatnonzero(_flag_outside_qrs(phases, beats_s))[::3]
    waves = filter_qrs_wavelet(grid.samples, grid.fs_hz, _CENTRE_HZ)
    noise = waves[0].take(noise_indices, axis=1)
    covariance = noise @ noise.T / max(len(noise_indices), 1)
    covariance += (0.02 * np.trace(covariance) / len(noise) + 1e-9) * np.eye(len(noise))
    whitened_waves = np.linalg.inv(np.linalg.cholesky(covariance)) @ waves
    return np.asarray(np.einsum("pli,pli->i", whitened_waves, whitened_waves))


def _detect_events(
    power: Floats, min_power: float, phases: Phases, beats_s: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return the times, SNRs and powers of brief bursts between the beats."""
    from scipy.ndimage import median_filter

    fs_hz = phases.fs_hz
    peaks = find_peaks(power, min_power, distance=_REFRACTORY_S / 2 * fs_hz)
    is_inside = (peaks > beats_s[0] * fs_hz) & (peaks < beats_s[-1] * fs_hz)
    peaks = peaks[_flag_outside_qrs(phases, beats_s)[peaks] & is_inside]
    step = round(0.02 * fs_hz)
    noise_level = median_filter(power[::step], round(_NOISE_WINDOW_S * fs_hz / step), mode="mirror")
    snrs = power[peaks] / (noise_level[peaks // step] + 1e-9)
    is_event = snrs > _MIN_EVENT_SNR
    return peaks[is_event] / fs_hz, snrs[is_event], power[peaks[is_event]]
