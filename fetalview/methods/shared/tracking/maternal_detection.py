"""Detection of the adult beats in leads that may also, or only, contain a fetal ECG."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from fetalview.core import Beats, Channel, Floats, Heart, Role, Stretch
from fetalview.core.intervals import flag_overlaps
from fetalview.dsp.beat_windows import extract_windows
from fetalview.dsp.peaks import compute_nearest_offsets
from fetalview.dsp.sliding import compute_running_quantile
from fetalview.methods.shared.tracking.complexes import detect_all_complexes
from fetalview.methods.shared.tracking.grid import Grid
from fetalview.methods.shared.tracking.morphology import (
    MAX_FETAL_ODDS,
    MIN_ADULT_ODDS,
    Morphology,
    compute_morphology,
)
from fetalview.methods.shared.tracking.phases import Phases
from fetalview.methods.shared.tracking.search import (
    ADULT_PROFILE,
    FETAL_PROFILE,
    MIN_SIGNAL_S,
    SearchProfile,
    search_beats,
)
from fetalview.methods.shared.tracking.templates import compute_mean_beat, subtract_mean_beat
from fetalview.methods.shared.tracking.track import Track

# The maternal ECG is large, so a few leads suffice.
_MAX_LEAD_COUNT = 5
# Low threshold: an unsubtracted maternal beat costs more than subtracting an uncertain one.
_MIN_PROBABILITY = 0.3
# Beats are accepted if their rhythm gives this evidence, or if they are this high above the noise,
# as in atrial fibrillation or in a few seconds of signal.
_MIN_EVIDENCE_NATS, _HIGH_SNR_HEIGHT = 15.0, 4.5
# Electrode motion can be larger than the maternal QRS, and rhythmic. It is slower and differs by
# lead, so a series with less than this evidence is compared with the one that these settings give.
_CLEAR_NATS_PER_BEAT = 1.8
_MOTION_PROFILE = replace(
    ADULT_PROFILE,
    band_hz=(12.0, 35.0),
    centres_hz=(18.0,),
    diagonal_loading=0.1,
    envelope_exponent=0.5,
)
# An uncertain series is maternal unless another has adult log odds higher by this margin: missing a
# fetus is safer than reporting maternal beats as fetal.
_ODDS_MARGIN = 3.5
_DOMINANCE_RATIO = 3.0
# A part whose noise is this many times lower than much of the rest is searched separately.
_SPLIT_NOISE_RATIO = 4.0
# A second series is the residual of the first if its delays from it agree within this tolerance,
# this many times as often as by chance.
_DELAY_TOLERANCE_S, _MIN_CHANCE_RATIO = 0.025, 2.5
_QRS_WIDTH_S = 0.08
# A T wave follows, within this time, a QRS with this many times its squared curvature.
_MAX_QT_S, _MIN_CURVATURE_RATIO = 0.4, 3.0
# A track may have switched to the fetal beats where this many consecutive beats are this much
# narrower.
_RUN_LENGTH, _MIN_WIDTH_RATIO = 9, 1.25


@dataclass(frozen=True, eq=False)
class AdultHeart:
    beats: Beats
    morphology: Morphology
    grid: Grid
    track: Track


def find_maternal_beats(channels: Sequence[Channel]) -> Beats:
    """Return the adult beats in raw or filtered `channels`; empty if there is no adult ECG."""
    return concatenate_beats(detect_maternal_parts(channels, ADULT_PROFILE))


def concatenate_beats(parts: Sequence[AdultHeart]) -> Beats:
    return Beats(
        np.concatenate([(), *(part.beats.times_s for part in parts)]),
        Heart.MATERNAL,
        np.concatenate([(), *(part.beats.confidence for part in parts)]),
    )


def detect_maternal_parts(
    leads: Sequence[Channel], profile: SearchProfile, clipped_intervals: Sequence[Stretch] = ()
) -> list[AdultHeart]:
    """Return the maternal detections in `leads`, one per noise-level partition that has any.

    The grid is partitioned only if its noise levels differ by `_SPLIT_NOISE_RATIO`.
    """
    chest_leads = [lead for lead in leads if lead.role is Role.THORACIC][:2]
    other_leads = [lead for lead in leads if lead not in chest_leads]
    leads = chest_leads + other_leads[:: max(math.ceil(len(other_leads) / _MAX_LEAD_COUNT), 1)]
    if not leads:
        return []
    parts = _build_grid(leads, profile).split_by_noise(_SPLIT_NOISE_RATIO)
    hearts = (_detect_adult_heart(leads, part, profile, clipped_intervals) for part in parts)
    return [heart for heart in hearts if heart]


def _build_grid(leads: Sequence[Channel], profile: SearchProfile) -> Grid:
    return Grid.from_channels(leads, profile.fs_hz, *profile.band_hz).reduce_leads(len(leads))


def _detect_adult_heart(
    leads: Sequence[Channel],
    grid: Grid,
    profile: SearchProfile,
    clipped_intervals: Sequence[Stretch],
) -> AdultHeart | None:
    if not grid.n_samples:
        return None
    primary_heart = _detect_heart(leads, grid, profile, None)
    if primary_heart is None or primary_heart.track.evidence < _CLEAR_NATS_PER_BEAT * len(
        primary_heart.beats
    ):
        upper_grid = _build_grid(leads, _MOTION_PROFILE).crop_to_grid(grid)
        upper_profile = replace(_MOTION_PROFILE, rhythm=profile.rhythm)
        upper_band_heart = _detect_heart(leads, upper_grid, upper_profile, None)
        min_evidence = (
            max(primary_heart.track.evidence, 0) + _MIN_EVIDENCE_NATS if primary_heart else 0
        )
        if upper_band_heart and upper_band_heart.track.evidence > min_evidence:
            primary_heart, grid = upper_band_heart, upper_grid
    if primary_heart is None:
        return None
    primary_s = primary_heart.beats.times_s
    is_fetal = _flag_fetal_runs(leads, grid, primary_s)
    if primary_heart.morphology.adult_odds > MIN_ADULT_ODDS and not is_fetal.any():
        return primary_heart
    secondary_heart = _detect_heart(leads, grid, profile, primary_s)
    if secondary_heart is not None and is_fetal.any():
        # Where one track is maternal the other is fetal, so search again excluding the fetal beats.
        secondary_s = secondary_heart.beats.times_s
        secondary_s = secondary_s[np.interp(secondary_s, primary_s, is_fetal) < 0.5]
        secondary_heart = _detect_heart(
            leads, grid, profile, np.union1d(primary_s[is_fetal], secondary_s)
        )
        if secondary_heart is not None and secondary_heart.morphology.adult_odds > MIN_ADULT_ODDS:
            return secondary_heart
    if secondary_heart is not None and secondary_heart.morphology.adult_odds > max(
        primary_heart.morphology.adult_odds + _ODDS_MARGIN, 0
    ):
        return secondary_heart
    # Clipping makes a QRS small and narrow, so its shape is then no evidence of a fetus.
    is_clipped = flag_overlaps(
        primary_s - _QRS_WIDTH_S / 2, primary_s + _QRS_WIDTH_S / 2, clipped_intervals
    )
    if primary_heart.morphology.adult_odds > MAX_FETAL_ODDS or is_clipped.mean() > 0.5:
        return primary_heart
    # A fetal-looking series far larger than another is maternal, narrowed by a recording filter.
    secondary_heart = secondary_heart or _detect_heart(
        leads, _build_grid(leads, FETAL_PROFILE).crop_to_grid(grid), FETAL_PROFILE, primary_s
    )
    max_amplitude = primary_heart.morphology.amplitude / _DOMINANCE_RATIO
    is_dominant = secondary_heart and secondary_heart.morphology.amplitude < max_amplitude
    return primary_heart if is_dominant else None


def _flag_fetal_runs(leads: Sequence[Channel], grid: Grid, beats_s: Floats) -> NDArray[np.bool_]:
    """Return a mask of the runs of fetal-looking beats in a track whose other beats are wider.

    In one lead both QRS complexes can be equally large, and a template can drift from one to the
    other.
    """
    half_width = round(_QRS_WIDTH_S * grid.fs_hz / 2)
    beats = extract_windows(grid.samples, grid.to_positions(beats_s), half_width)
    sharpness = np.sum(np.diff(beats) ** 2, axis=(0, 2)) / (np.sum(beats**2, axis=(0, 2)) + 1e-30)
    sharpness = np.sqrt(compute_running_quantile(sharpness, _RUN_LENGTH // 2))
    min_sharpness, max_sharpness = np.quantile(sharpness, (0.05, 0.95))
    is_fetal = (sharpness > np.sqrt(min_sharpness * max_sharpness)) & (
        max_sharpness > _MIN_WIDTH_RATIO * min_sharpness
    )
    if not _RUN_LENGTH <= np.count_nonzero(is_fetal) <= len(beats_s) - _RUN_LENGTH:
        return np.zeros_like(is_fetal)
    narrow_odds, wide_odds = (
        compute_morphology(leads, beats_s[mask]).adult_odds for mask in (is_fetal, ~is_fetal)
    )
    return is_fetal & (narrow_odds < 0) & (wide_odds > narrow_odds + _ODDS_MARGIN)


def _detect_heart(
    leads: Sequence[Channel], grid: Grid, profile: SearchProfile, other_beats_s: Floats | None
) -> AdultHeart | None:
    """Return the strongest beat series, excluding the one at `other_beats_s` if supplied."""
    if grid.signal_duration_s < MIN_SIGNAL_S:
        return None
    if other_beats_s is not None:
        half_width = round(_QRS_WIDTH_S * grid.fs_hz)
        grid = replace(
            grid, samples=subtract_mean_beat(grid, grid.to_positions(other_beats_s), half_width)
        )
    beat_track = search_beats(grid, Phases(grid, other_beats_s), profile)
    peak_indices = beat_track.select_beats(_MIN_PROBABILITY)
    if len(peak_indices) < 3:
        return None
    is_high_snr = (
        other_beats_s is None and beat_track.heights[peak_indices].mean() > _HIGH_SNR_HEIGHT
    )
    if beat_track.evidence < _MIN_EVIDENCE_NATS and not is_high_snr:
        return None
    times_s = beat_track.times_s[peak_indices]
    if other_beats_s is None:
        times_s = times_s - _estimate_t_wave_delay_s(grid, times_s)
    elif _is_phase_locked(grid.start_s + times_s, other_beats_s):
        return None
    morphology = compute_morphology(leads, grid.start_s + times_s)
    probabilities = beat_track.confidence[peak_indices]
    if not profile.is_low_snr:
        times_s, probabilities = detect_all_complexes(grid, times_s, profile.rhythm)
    peak_indices = np.flatnonzero(probabilities >= _MIN_PROBABILITY)
    beats = Beats(grid.start_s + times_s[peak_indices], Heart.MATERNAL, probabilities[peak_indices])
    return AdultHeart(beats, morphology, grid, beat_track) if len(beats) >= 3 else None


def _estimate_t_wave_delay_s(grid: Grid, times_s: Floats) -> float:
    """Return the QRS-to-T delay in seconds if `times_s` are T waves, otherwise 0."""
    half_width, qrs_width = round(_MAX_QT_S * grid.fs_hz), round(_QRS_WIDTH_S * grid.fs_hz)
    shapes = compute_mean_beat(grid.samples, times_s * grid.fs_hz, half_width)
    curvatures = np.sum(
        np.diff(shapes, 2, prepend=shapes[:, :1], append=shapes[:, -1:]) ** 2, axis=0
    )
    sharpest_index = int(np.argmax(curvatures[1 : half_width - qrs_width])) + 1
    is_t_wave = (
        curvatures[sharpest_index]
        > _MIN_CURVATURE_RATIO * curvatures[half_width - qrs_width : half_width + qrs_width].max()
    )
    return (half_width - sharpest_index) / grid.fs_hz if is_t_wave else 0.0


def _is_phase_locked(times_s: Floats, other_beats_s: Floats) -> bool:
    """Return whether most beats have one or two fixed delays from `other_beats_s`, like P and T."""
    delays_s = compute_nearest_offsets(times_s, other_beats_s, pre_post_ratio=0.5)
    match_fractions = np.mean(
        np.abs(delays_s - delays_s[:, np.newaxis]) < _DELAY_TOLERANCE_S, axis=1
    )
    chance_fraction = 2 * _DELAY_TOLERANCE_S / np.median(np.diff(other_beats_s))
    return bool(np.median(match_fractions) > _MIN_CHANCE_RATIO * chance_fraction)
