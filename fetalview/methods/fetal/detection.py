"""Detection of fetal beats and signal-loss intervals in the abdominal leads."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from fetalview.core import Beats, Channel, Floats, Stretch
from fetalview.core.intervals import subtract_intervals
from fetalview.dsp.peaks import compute_nearest_distance
from fetalview.methods.fetal.beat_confidence import MIN_CANDIDATE_PROBABILITY, estimate_confidence
from fetalview.methods.fetal.ectopic_beats import EctopicDetector
from fetalview.methods.fetal.rejection import (
    REASON_ADULT,
    REASON_NO_RHYTHM,
    REASON_NO_SIGNAL,
    REASON_WIDE_QRS,
    find_rhythm_rejection,
)
from fetalview.methods.fetal.signal_loss import find_signal_loss
from fetalview.methods.shared.tracking.grid import Grid
from fetalview.methods.shared.tracking.morphology import (
    MAX_FETAL_ODDS,
    MIN_ADULT_ODDS,
    compute_morphology,
    is_narrow,
)
from fetalview.methods.shared.tracking.phases import Phases
from fetalview.methods.shared.tracking.search import MIN_SIGNAL_S, SearchProfile, search_beats
from fetalview.methods.shared.tracking.templates import (
    compute_mean_beat,
    compute_peak_offset,
    subtract_mean_beat,
)
from fetalview.methods.shared.tracking.track import Track


@dataclass(frozen=True)
class DetectionConfig:
    """Thresholds for search retries and beat acceptance, tuned on noisy set-a and simulations."""

    # Above this count, the leads are reduced to their principal components.
    max_lead_count: int = 8
    # A part whose noise is this many times lower than much of the rest is searched separately.
    split_noise_ratio: float = 8.0
    # Minimum signal-loss duration that triggers a new template search (fetal rotation changes the
    # QRS shape). Each retry adds a chance of a false detection, so it requires more evidence.
    min_retry_loss_s: float = 6.0
    retry_evidence_factor: float = 2.0
    # Few leads may not cancel each other's noise, so below this evidence they are also whitened.
    max_whitened_leads: int = 4
    clear_nats_per_beat: float = 1.5
    whitened_band_hz: tuple[float, float] = (8.0, 115.0)
    whitened_half_width_s: float = 0.036
    motion_band_hz: tuple[float, float] = (7.0, 16.0)
    # Half-width of each complex of a rejected series that is subtracted.
    subtracted_half_width_s: float = 0.08
    # RR intervals below `short_rr_ratio` of the median, and double intervals above
    # `min_pause_fraction`, are clinical findings. A false finding costs more than a missed beat, so
    # it requires a higher confidence.
    short_rr_ratio: float = 0.75
    min_pause_fraction: float = 0.08
    min_finding_confidence: float = 0.93
    min_ectopic_confidence: float = 0.75
    # Electrode motion holds weak series at an adult's rate, of up to 18 Hz. So a weak series with
    # intervals above this length needs this mean QRS frequency.
    slow_rr_s: float = 0.7
    min_slow_qrs_hz: float = 19.0
    # Maternal-to-fetal amplitude ratio above which size counts against an adult origin.
    dominance_ratio: float = 3.0


_CONFIG = DetectionConfig()


@dataclass(frozen=True, eq=False)
class Detection:
    beats: Beats
    # Intervals in which beats could not have been detected.
    loss_intervals: tuple[Stretch, ...]
    # Rejection reason if no beat was accepted; otherwise empty.
    reason: str = ""
    # Each search's track, with the grid to which its times are relative.
    searches: tuple[tuple[Grid, Track], ...] = ()


@dataclass(frozen=True, eq=False)
class FetalDetector:
    """Detects fetal beats in `leads`, after subtraction of `maternal_s` and `sibling_s` beats."""

    leads: Sequence[Channel]
    # Leads searched for maternal beats, before any subtraction; empty if there was no such search.
    raw_leads: Sequence[Channel]
    maternal_s: Floats
    sibling_s: Floats | None
    profile: SearchProfile
    # In nats. With zero, every tracked series is reported.
    min_evidence: float
    min_confidence: float
    # Clipped or interpolated intervals of any lead, in which a beat may have been erased.
    damage: Sequence[Stretch] = ()

    def detect_beats(self, grid: Grid) -> Detection:
        if not self.min_evidence:
            return self._detect_once(grid, 0.0)
        parts = [
            self._detect_with_retries(part)
            for part in grid.split_by_noise(_CONFIG.split_noise_ratio)
        ]
        return _merge_detections(parts, grid)

    def _detect_with_retries(self, grid: Grid) -> Detection:
        detection = self._detect_once(grid, self.min_evidence)
        if self._needs_whitening(detection):
            detection = self._detect_whitened(grid, detection)
        if detection.reason:
            return self._detect_in_residual(detection)
        parts = [detection] + [
            self._detect_once(
                grid.crop_interval(start_s, stop_s),
                _CONFIG.retry_evidence_factor * self.min_evidence,
            )
            for start_s, stop_s in detection.loss_intervals
            if stop_s - start_s >= _CONFIG.min_retry_loss_s
        ]
        return _merge_detections(parts, grid)

    def _needs_whitening(self, initial: Detection) -> bool:
        if not initial.searches or self.sibling_s is not None:
            return False
        grid, track = initial.searches[0]
        return len(grid.samples) <= _CONFIG.max_whitened_leads and bool(
            initial.reason or track.evidence < _CONFIG.clear_nats_per_beat * len(track.beats_s)
        )

    def _detect_whitened(self, grid: Grid, initial: Detection) -> Detection:
        """Return the better of `initial` and a detection in the whitened leads."""
        wide_band_grid, motion_grid = (
            Grid.from_channels(self.leads, grid.fs_hz, *band_hz).crop_to_grid(grid)
            for band_hz in (_CONFIG.whitened_band_hz, _CONFIG.motion_band_hz)
        )
        whitened_grid = wide_band_grid.whiten_leads()
        initial_evidence = initial.searches[0][1].evidence
        # A strong series that was rejected is probably electrode motion, and may mask the fetus.
        if initial.reason and initial_evidence > self.min_evidence:
            whitened_grid = whitened_grid.attenuate_motion(motion_grid)
        profile = replace(self.profile, half_width_s=_CONFIG.whitened_half_width_s)
        whitened_detection = replace(self, profile=profile)._detect_once(
            whitened_grid, self.min_evidence
        )
        required_evidence = self.min_evidence + (
            self.min_evidence if initial.reason else initial_evidence
        )
        if (
            whitened_detection.reason
            or (track := whitened_detection.searches[0][1]).evidence < required_evidence
        ):
            return initial
        # Whitening also amplifies recorder clicks and muscle spikes, and attenuates wide ectopic
        # beats.
        if _is_irregular(track.beats_s) or len(whitened_detection.beats) < 0.95 * len(
            initial.beats
        ):
            return initial
        # Whitening shifts the largest deflection, to which the beats of other blocks are aligned.
        half_width = round(self.profile.half_width_s * grid.fs_hz)
        shapes = compute_mean_beat(
            grid.samples, grid.to_positions(whitened_detection.beats.times_s), half_width
        )
        times_s = whitened_detection.beats.times_s + compute_peak_offset(shapes) / grid.fs_hz
        return replace(whitened_detection, beats=replace(whitened_detection.beats, times_s=times_s))

    def _detect_in_residual(self, rejected: Detection) -> Detection:
        """Search again after subtracting a strong `rejected` series, such as interference."""
        for grid, track in rejected.searches:
            clear_evidence = _CONFIG.clear_nats_per_beat * len(track.beats_s)
            if track.evidence > self.min_evidence + clear_evidence:
                half_width = round(_CONFIG.subtracted_half_width_s * grid.fs_hz)
                samples = subtract_mean_beat(grid, track.beats_s * grid.fs_hz, half_width)
                sibling_s = () if self.sibling_s is None else self.sibling_s
                detector = replace(
                    self, sibling_s=np.union1d(sibling_s, grid.start_s + track.beats_s)
                )
                min_evidence = _CONFIG.retry_evidence_factor * self.min_evidence
                retry = detector._detect_once(replace(grid, samples=samples), min_evidence)
                return rejected if retry.reason else retry
        return rejected

    def _detect_once(self, grid: Grid, min_evidence: float) -> Detection:
        no_detection = Detection(Beats((), None, ()), (grid.interval,), REASON_NO_SIGNAL)
        if grid.signal_duration_s < MIN_SIGNAL_S:
            return no_detection
        grid = grid.reduce_leads(_CONFIG.max_lead_count)
        # The envelope-only mode is the baseline detector, which uses no other heart's beat times.
        phases = Phases(
            grid, *((self.maternal_s, self.sibling_s) if self.profile.iteration_count else ())
        )
        track = search_beats(grid, phases, self.profile)
        no_detection = replace(no_detection, searches=((grid, track),))
        peak_indices = track.select_beats(min(self.min_confidence, MIN_CANDIDATE_PROBABILITY))
        times_s, confidence = track.times_s[peak_indices], track.confidence[peak_indices]
        is_reported = confidence >= self.min_confidence
        if min_evidence and len(times_s) >= 3:
            confidence = estimate_confidence(track, peak_indices, phases)
            is_certain = confidence >= _CONFIG.min_finding_confidence
            is_reported = (confidence >= self.min_confidence) & (
                is_certain | ~_flag_findings(times_s, confidence)
            )
        beats, uncertain_s = Beats(times_s, None, confidence).take(is_reported), None
        if reason := self._find_rejection_reason(track, grid.start_s, beats.times_s, min_evidence):
            return replace(no_detection, reason=reason)
        if min_evidence:
            ectopic_detector = EctopicDetector(self.leads, grid, phases, self.profile, track)
            beats, uncertain_s = ectopic_detector.add_ectopic_beats(
                beats.times_s,
                confidence[is_reported],
                max(self.min_confidence, _CONFIG.min_ectopic_confidence),
            )
        max_rr_s = self.profile.rhythm.max_rr_s
        loss_intervals = find_signal_loss(
            grid, phases, track, beats.times_s, max_rr_s, uncertain_s, self.damage
        )
        beats = replace(beats, times_s=grid.start_s + beats.times_s)
        return Detection(beats, loss_intervals, "", no_detection.searches)

    def _find_rejection_reason(
        self, track: Track, start_s: float, times_s: Floats, min_evidence: float
    ) -> str:
        if len(times_s) < 3:
            return REASON_NO_RHYTHM
        if not min_evidence:
            return ""
        other_hearts_s = [s for s in (self.maternal_s, self.sibling_s) if s is not None]
        if reason := find_rhythm_rejection(track, start_s, other_hearts_s, min_evidence):
            return reason
        if self._is_adult(start_s + times_s):
            return REASON_ADULT
        is_slow = np.median(np.diff(times_s)) > _CONFIG.slow_rr_s
        is_weak = track.evidence < _CONFIG.clear_nats_per_beat * len(times_s)
        limits = (_CONFIG.min_slow_qrs_hz,) if is_slow and is_weak else ()
        return "" if is_narrow(self.leads, start_s + times_s, *limits) else REASON_WIDE_QRS

    def _is_adult(self, times_s: Floats) -> bool:
        """Return whether the beats at `times_s` are classified as adult.

        An ambiguous morphology is compared with that of the presumed maternal beats in
        `maternal_s`.
        """
        odds = compute_morphology(self.leads, times_s).adult_odds
        if not self.raw_leads or odds <= MAX_FETAL_ODDS:
            return odds > MIN_ADULT_ODDS
        # If the maternal ECG is present, a maternal beat lies within 1 s of any other heart's beat.
        maternal_fraction = np.mean(compute_nearest_distance(times_s, self.maternal_s) < 1.0)
        if len(self.maternal_s) < 2 or maternal_fraction < 0.5:
            return True
        candidate_shape, maternal_shape = (
            compute_morphology(self.raw_leads, s) for s in (times_s, self.maternal_s)
        )
        rr_s, maternal_rr_s = (np.median(np.diff(s)) for s in (times_s, self.maternal_s))
        size_ratio = candidate_shape.amplitude / (maternal_shape.amplitude + 1e-12)
        # A series far smaller than the maternal one must look all the more adult.
        odds += min(np.log(_CONFIG.dominance_ratio * size_ratio + 1e-12), 0)
        # Presumed maternal beats that are irregular may be electrode motion, of any rate.
        max_size_ratio = 1.0 if rr_s > maternal_rr_s else np.inf
        if rr_s > _CONFIG.slow_rr_s and _is_irregular(self.maternal_s):
            max_size_ratio = 0.5
        return bool(odds > maternal_shape.adult_odds or size_ratio > max_size_ratio)


def _is_irregular(times_s: Floats) -> bool:
    """Return whether over a fifth of the RR intervals differ from the previous one by 15 %."""
    rr_changes = np.abs(np.diff(np.log(np.diff(times_s))))
    return bool(np.count_nonzero(rr_changes > 0.15) > 0.2 * len(rr_changes))


def _flag_findings(times_s: Floats, confidence: Floats) -> NDArray[np.bool_]:
    """Return a mask of the beats that would create a short interval, or could fill a pause."""
    rr_ratios = np.diff(times_s) / np.median(np.diff(times_s))
    is_possible = np.minimum(confidence[1:], confidence[:-1]) >= MIN_CANDIDATE_PROBABILITY
    is_short = (rr_ratios < _CONFIG.short_rr_ratio) & is_possible
    has_pauses = np.mean(np.rint(rr_ratios) == 2) > _CONFIG.min_pause_fraction
    return np.asarray(np.append(is_short, False) | np.append(False, is_short) | has_pauses)


def _merge_detections(parts: Sequence[Detection], grid: Grid) -> Detection:
    """Return the beats of all `parts` of `grid`, with signal loss where no part has a signal."""
    if len(parts) == 1:
        return parts[0]
    times_s = np.concatenate([part.beats.times_s for part in parts])
    confidence = np.concatenate([part.beats.confidence for part in parts])
    signal_intervals = [
        interval
        for part in parts
        if not part.reason
        for interval in subtract_intervals([part.searches[0][0].interval], part.loss_intervals)
    ]
    return Detection(
        Beats(times_s, None, confidence),
        subtract_intervals([grid.interval], signal_intervals),
        parts[0].reason if all(part.reason for part in parts) else "",
        tuple(search for part in parts for search in part.searches),
    )
