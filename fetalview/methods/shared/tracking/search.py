"""Beat search that alternates between learning a template and detecting its beats."""

from dataclasses import dataclass, replace
from itertools import tee
from operator import attrgetter

import numpy as np

from fetalview.core import Floats
from fetalview.methods.shared.tracking.grid import Grid
from fetalview.methods.shared.tracking.matched_filter import MatchedFilter
from fetalview.methods.shared.tracking.patterns import learn_rr_pattern
from fetalview.methods.shared.tracking.phases import Phases
from fetalview.methods.shared.tracking.rhythm import Rhythm
from fetalview.methods.shared.tracking.seeds import acquire_track, iter_envelope_tracks
from fetalview.methods.shared.tracking.templates import (
    compute_mean_beat,
    compute_peak_offset,
    learn_templates,
    subtract_mean_beat,
)
from fetalview.methods.shared.tracking.track import Track, Tracker

# Minimum signal duration that holds enough beats to evaluate.
MIN_SIGNAL_S = 2.5
# While the template is still poor, the search assumes a regular, continuous rhythm with beats of at
# least this height. These assumptions only train the template: the final evidence is computed
# without them.
_ASSUMED_HEIGHT = 2.2
_ASSUMED_IRREGULAR_FRACTION, _ASSUMED_LOSS_PROBABILITY = 0.005, 1e-8
# No other seed is tried if beats of this height cover most of the time, and fewer templates are
# learnt if they cover nearly all of it.
_HIGH_SNR_HEIGHT, _MOST_BEATS_FRACTION, _ALL_BEATS_FRACTION = 4.5, 0.6, 0.92
# The template is relearnt if the RR pattern changed this fraction of the beats, and the track has
# this evidence per beat.
_RELEARN_FRACTION, _RELEARN_NATS = 0.1, 0.4
# Evidence per beat of an envelope track that follows one heart.
_MIN_SEED_NATS = 2.0
_BY_EVIDENCE = attrgetter("evidence")


@dataclass(frozen=True)
class SearchProfile:
    """Search settings for one type of heart."""

    # Working sampling rate and band, and the centre frequencies of the QRS wavelets.
    fs_hz: float
    band_hz: tuple[float, float]
    centres_hz: tuple[float, ...]
    # Half-length of the matched filter, and the white noise that regularises it.
    half_width_s: float
    diagonal_loading: float
    amplitude_cv: float
    rhythm: Rhythm
    # The leads' envelopes are summed at this power: below 1, a wave must occur in several leads to
    # count. With None, each lead is a separate seed.
    envelope_exponent: float | None
    # A low-SNR heart is normalised by the noise between its beats. The largest heart is normalised
    # by the full signal, in which no smaller one can compete with it.
    is_low_snr: bool
    use_ica: bool
    iteration_count: int


FETAL_PROFILE = SearchProfile(
    fs_hz=250.0,
    band_hz=(12.0, 100.0),
    centres_hz=(40.0,),
    half_width_s=0.024,
    diagonal_loading=0.01,
    amplitude_cv=0.12,
    rhythm=Rhythm(min_bpm=45, max_bpm=300, variation=0.015, irregular_fraction=0.02),
    envelope_exponent=None,
    is_low_snr=True,
    use_ica=True,
    iteration_count=3,
)
# Maternal beats vary more in shape and amplitude, and a missed one costs more than a false one.
ADULT_PROFILE = SearchProfile(
    fs_hz=125.0,
    band_hz=(5.0, 35.0),
    centres_hz=(9.0, 15.0),
    half_width_s=0.056,
    diagonal_loading=1.0,
    amplitude_cv=0.25,
    rhythm=Rhythm(min_bpm=35, max_bpm=200, variation=0.04, irregular_fraction=0.1),
    envelope_exponent=2.0,
    is_low_snr=False,
    use_ica=False,
    iteration_count=1,
)


def search_beats(grid: Grid, phases: Phases, profile: SearchProfile) -> Track:
    """Return the most likely track for `profile`. `grid` must have `MIN_SIGNAL_S` of signal."""
    tracker = Tracker(phases, profile.rhythm, profile.amplitude_cv)
    regular_rhythm = replace(profile.rhythm, loss_probability=_ASSUMED_LOSS_PROBABILITY)
    if profile.is_low_snr:
        regular_rhythm = replace(regular_rhythm, irregular_fraction=_ASSUMED_IRREGULAR_FRACTION)
    regular_tracker = replace(tracker, rhythm=regular_rhythm)
    seeds = iter_envelope_tracks(
        grid, regular_tracker, profile.centres_hz, profile.envelope_exponent, profile.use_ica
    )
    if not profile.iteration_count:
        return _align_to_peak(max(seeds, key=_BY_EVIDENCE), grid, profile)

    def build_filter(beats_s: Floats) -> MatchedFilter:
        """Return the filter, whitened by the leads minus the beats at `beats_s`."""
        half_width, noise = round(profile.half_width_s * grid.fs_hz), grid.samples
        if len(beats_s):
            noise = subtract_mean_beat(grid, beats_s * grid.fs_hz, 2 * half_width)
        return MatchedFilter(
            grid, phases, half_width, noise, profile.diagonal_loading, profile.is_low_snr
        )

    def refine_seed(track: Track) -> Track:
        for _ in range(profile.iteration_count):
            track = _refine_track(matched_filter, regular_tracker, track, _ASSUMED_HEIGHT)
        return track

    seed, matched_filter = next(seeds), build_filter(np.empty(0))
    if profile.is_low_snr and not _is_coherent(seed):
        # A lead's envelope can mix twins, which another lead or a component separates.
        seeds, candidates = tee(seeds)
        seed = max(filter(_is_coherent, candidates), key=_BY_EVIDENCE, default=seed)
    track = _refine_track(matched_filter, tracker, _align_to_peak(seed, grid, profile))
    # Most recordings have high SNR throughout, and need only the first seed.
    if not (is_clear := _is_clear(track, grid, _ALL_BEATS_FRACTION)):
        if not _is_clear(track, grid, _MOST_BEATS_FRACTION):
            first_seed = track if profile.is_low_snr and track.evidence > 0 else seed
            track = refine_seed(max([first_seed, *seeds], key=_BY_EVIDENCE))
        if profile.is_low_snr and not _is_clear(track, grid, _MOST_BEATS_FRACTION):
            acquired_track = refine_seed(acquire_track(matched_filter, tracker))
            track = max(track, acquired_track, key=_BY_EVIDENCE)
        track = _align_to_peak(track, grid, profile)
    if profile.is_low_snr:
        matched_filter = build_filter(track.beats_s)
        if not is_clear:
            track = _refine_track(matched_filter, regular_tracker, track, _ASSUMED_HEIGHT)
    if profile.is_low_snr or not is_clear:
        track = _refine_track(matched_filter, tracker, track)
    if not profile.is_low_snr:
        # Arrhythmic beats of several shapes match no template, but their envelope is detectable.
        high_snr_count = np.count_nonzero(seed.heights[seed.select_beats()] > _HIGH_SNR_HEIGHT)
        is_envelope_better = high_snr_count > max(2 * len(track.beats_s), len(seed.beats_s) / 2)
        return _align_to_peak(seed, grid, profile) if is_envelope_better else track
    pattern_track = learn_rr_pattern(tracker, track)
    beats_s = pattern_track.beats_s
    added_count = np.count_nonzero(track.compute_probability(beats_s) < 0.5)
    if _RELEARN_FRACTION * len(
        beats_s
    ) < added_count and pattern_track.evidence > _RELEARN_NATS * len(beats_s):
        return learn_rr_pattern(
            tracker, _refine_track(build_filter(beats_s), tracker, pattern_track)
        )
    return pattern_track


def _align_to_peak(track: Track, grid: Grid, profile: SearchProfile) -> Track:
    """Shift `track` so that its beats lie on the main deflection of their mean."""
    if not len(beats_s := track.beats_s):
        return track
    shapes = compute_mean_beat(
        grid.samples, beats_s * grid.fs_hz, round(2 * profile.half_width_s * grid.fs_hz)
    )
    return replace(track, times_s=track.times_s + compute_peak_offset(shapes) / grid.fs_hz)


def _refine_track(
    matched_filter: MatchedFilter, tracker: Tracker, track: Track, min_height: float = 0.0
) -> Track:
    if not track.probabilities.any():
        return track
    response = matched_filter.compute_response(learn_templates(matched_filter, track))
    return tracker.track_beats(
        response.with_min_height(min_height) if min_height else response, track
    )


def _is_coherent(seed: Track) -> bool:
    return seed.evidence > _MIN_SEED_NATS * max(len(seed.beats_s), 10)


def _is_clear(track: Track, grid: Grid, min_fraction: float) -> bool:
    """Return whether beats of high SNR cover `min_fraction` of the signal's duration."""
    heights = track.heights[track.select_beats()]
    if len(heights) < 3 or track.evidence < len(heights):
        return False
    covered_s = np.count_nonzero(heights > _HIGH_SNR_HEIGHT) * np.median(np.diff(track.beats_s))
    return bool(covered_s > min_fraction * grid.signal_duration_s)
