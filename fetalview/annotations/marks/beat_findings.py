"""Signal and timing checks of a rater's beats: suspect beats and suggested types."""

from dataclasses import dataclass, field

import numpy as np

from fetalview.annotations.marks.document import TYPED, get_resolved_track
from fetalview.annotations.marks.layer import RaterLayer
from fetalview.core import Beats, Floats, Heart, Progress, Stretch, no_progress
from fetalview.core.intervals import flag_contained_times
from fetalview.core.marks import AFTER_PAUSE, NORMAL, PREMATURE
from fetalview.dsp.peaks import compute_nearest_distance
from fetalview.measures.heart.beat_check import BeatVerifier
from fetalview.measures.heart.beat_types import suggest_rhythm

# Maternal QRS cancellation also removes part of a fetal QRS within this distance.
_MATERNAL_OVERLAP_S = 0.07


@dataclass(frozen=True, eq=False)
class BeatFindings:
    """Findings keyed by time, so that they expire when a beat is moved or deleted."""

    dissimilar_s: Floats = field(default_factory=lambda: np.empty(0))
    obscured_s: Floats = field(default_factory=lambda: np.empty(0))
    obscured_intervals: tuple[Stretch, ...] = ()
    # Beats typed as normal that appear abnormal, each with its suggested type.
    suggested_beats: Beats = field(default_factory=lambda: Beats(types=()))
    # True if the signal confirms those types, so that their RR intervals are not flagged.
    is_confirmed: bool = False
    irregular_intervals: tuple[Stretch, ...] = ()


def compute_beat_findings(
    layer: RaterLayer,
    heart: Heart,
    gaps: tuple[Stretch, ...] = (),
    check: BeatVerifier | None = None,
    maternal_s: Floats | None = None,
    progress: Progress = no_progress,
) -> BeatFindings:
    """Check the beats of `heart` in `layer` by timing, and by signal if `check` is supplied.

    No type is suggested where a false or missed beat would also explain the timing.
    """
    table, resolved_marks = layer.get_table(heart), layer.get_table(get_resolved_track(heart))
    if len(times_s := table.times_s) < 3:
        return BeatFindings()
    types = table.base_types
    decided_mask = flag_contained_times(
        resolved_marks.take(resolved_marks.match_tags(lambda tag: tag.label == TYPED)).intervals,
        times_s,
    )
    types[(types == NORMAL) & ~decided_mask] = ""
    signal_loss = gaps if heart is Heart.MATERNAL else (*gaps, *layer.signal_loss)
    rhythm = suggest_rhythm(Beats(times_s, heart, types=types), signal_loss)
    suggested_mask = (types == "") & (rhythm.types != NORMAL)
    beats = Beats(times_s, heart, types=rhythm.types)
    if check is None:
        return BeatFindings(
            suggested_beats=beats.take(suggested_mask),
            irregular_intervals=rhythm.irregular_intervals,
        )
    check_result = check.check_beats(times_s, progress)
    dissimilar_mask = check_result.unsupported_mask
    if heart is not Heart.MATERNAL and maternal_s is not None:
        midpoints_s = times_s - np.diff(times_s, prepend=times_s[0]) / 2
        beat_clear_mask, midpoint_clear_mask = (
            compute_nearest_distance(query_s, maternal_s) > _MATERNAL_OVERLAP_S
            for query_s in (times_s, midpoints_s)
        )
        dissimilar_mask &= beat_clear_mask | (check_result.gain < 2 * check_result.noise)
        suggested_mask &= (rhythm.types != AFTER_PAUSE) | midpoint_clear_mask
    uncertain_mask = dissimilar_mask | check_result.noisy_mask | np.isnan(check_result.gain)
    suggested_mask &= ~(uncertain_mask | np.roll(uncertain_mask, 1))
    suggested_mask &= (rhythm.types != AFTER_PAUSE) | np.roll(check_result.empty_gap_mask, 1)
    return BeatFindings(
        times_s[dissimilar_mask & (types != PREMATURE)],
        times_s[check_result.noisy_mask],
        check_result.noisy_intervals,
        beats.take(suggested_mask),
        True,
        rhythm.irregular_intervals,
    )
