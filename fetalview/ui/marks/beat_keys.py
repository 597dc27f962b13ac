"""Keyboard commands for beat correction."""

import numpy as np

from fetalview.annotations.edits import beat_edits
from fetalview.annotations.marks.review_flags import TOLERANCE_S, ReviewFlag
from fetalview.annotations.marks.snapping import SNAP_RADIUS_S, snap_to_sample
from fetalview.annotations.marks.table import Mark
from fetalview.core import FetalviewError, Heart
from fetalview.core.marks import SELECTABLE_BEAT_TYPES, format_beat_type
from fetalview.ui.marks.leads import get_active_lead, snap_time
from fetalview.ui.marks.marking import Marking


def seed_from_chain(marking: Marking) -> None:
    if marking.blinding.to_chain:
        raise FetalviewError("You are blind to the chain's beats; turn blinding off first")
    if (result := marking.result) is None:
        raise FetalviewError("The chain has not finished; try again when it has")
    chain_name, beats_name = result.chain.name, marking.format_beats_name()
    beats = result.beats.get(marking.heart)
    if marking.heart in result.supplied_hearts or beats is None or not len(beats):
        raise FetalviewError(f"{chain_name} detected no {beats_name}")
    beat_count = beat_edits.seed_beats(marking.editor, beats, marking.heart, chain_name)
    key_hint = "N goes to the next review flag; R marks a page as reviewed"
    marking.frame.show_status(f"Added {beat_count:,} {beats_name} from {chain_name}. {key_hint}")


def get_flag_at_cursor(marking: Marking) -> ReviewFlag | None:
    if marking.cursor_s is None:
        return None
    nearby_flags = marking.build_review_flags().find_between(
        marking.cursor_s - 0.005, marking.cursor_s + 0.005
    )
    return nearby_flags[0] if nearby_flags else None


def jump_to_flag(marking: Marking, direction: int) -> None:
    if not len(marking.layer.get_table(marking.heart)):
        raise FetalviewError("No beats yet. Press I to start from the chain's, or click an R-peak")
    review_flags, duration_s = marking.build_review_flags(), marking.session.recording.duration_s
    edge_s = marking.viewport.interval[direction < 0] - direction * 1e-3
    review_flag = review_flags.find_next(
        edge_s if marking.cursor_s is None else marking.cursor_s, direction
    )
    has_wrapped = review_flag is None
    review_flag = review_flag or review_flags.find_next(
        -1.0 if direction > 0 else duration_s + 1, direction
    )
    if review_flag is None:
        marking.frame.show_status(
            "No review flags remain. Ctrl+Shift+R marks the recording as reviewed"
        )
        return
    marking.go_to_time(review_flag.time_s)
    wrap_notice = (
        f"Continued from the {'start' if direction > 0 else 'end'}. " if has_wrapped else ""
    )
    marking.frame.show_status(wrap_notice + review_flag.text)


def go_to_top_flag(marking: Marking) -> None:
    if not marking.review_flags:
        raise FetalviewError("No review flags remain")
    marking.go_to_time(marking.review_flags[0].time_s)
    marking.frame.show_status(marking.review_flags[0].text)


def accept_types(marking: Marking) -> None:
    """Accept the suggested types of a multiple selection, or else of all beats."""
    suggested_beats = marking.findings.suggested_beats
    if len(marking.selected_marks) > 1:
        selected_mask = np.isin(suggested_beats.times_s, marking.selected_marks.times_s)
        suggested_beats = suggested_beats.take(selected_mask)
    if not len(suggested_beats):
        raise FetalviewError("No type is suggested")
    beat_edits.accept_rhythm(marking.editor, marking.heart, suggested_beats)
    marking.frame.show_status(f"Accepted the types of {len(suggested_beats):,} beats")


def select_similar_beats(marking: Marking) -> None:
    beat, check = _get_selected_beat(marking), marking.checker.check
    times_s = marking.layer.get_table(marking.heart).times_s
    if check is None:
        raise FetalviewError("No lead isolates this heart; run a chain that extracts it")
    template_index = int(np.searchsorted(times_s, beat.time_s))
    marking.search_job.start(
        lambda progress: times_s[check.find_similar_beats(times_s, template_index, progress)],
        marking.select_beats,
    )


def accept_flag(marking: Marking) -> None:
    """Resolve the review flag at the cursor, if any, and jump to the next one."""
    if review_flag := get_flag_at_cursor(marking):
        beat_edits.accept_review_flag(marking.editor, marking.heart, review_flag.times_s)
    jump_to_flag(marking, 1)


def add_beat(marking: Marking, snap_enabled: bool = True) -> None:
    if marking.cursor_s is None or len(marking.selected_marks):
        raise FetalviewError("Move the cursor to the missing beat with N, or Ctrl+← and Ctrl+→")
    lead, time_s = get_active_lead(marking), marking.cursor_s
    time_s = snap_time(marking, lead, time_s) if snap_enabled else snap_to_sample(lead, time_s)
    marking.select_marks(marking.heart, beat_edits.add_beat(marking.editor, marking.heart, time_s))


def delete_beats(marking: Marking) -> None:
    _require_selection(marking)
    beat_count = len(marking.selected_marks)
    beat_edits.delete_beats(marking.editor, marking.heart, marking.selected_marks.ids)
    if beat_count > 1:
        marking.frame.show_status(f"Deleted {beat_count:,} beats. Ctrl+Z restores them")


def nudge_beats(marking: Marking, offset_samples: int) -> None:
    """Move the selected beats, or else the cursor, by `offset_samples`.

    Consecutive calls on the same beats form one undo step.
    """
    lead = get_active_lead(marking)
    if len(selected_beats := marking.selected_marks):
        times_s = [
            snap_to_sample(lead, time_s, offset_samples)
            for time_s in selected_beats.times_s.tolist()
        ]
        _move_beats(marking, times_s, ("nudge", selected_beats.ids.tobytes()))
    else:
        marking.go_to_time(snap_to_sample(lead, marking.position_s, offset_samples))


def snap_to_peak(marking: Marking) -> None:
    _require_selection(marking)
    lead, times_s = get_active_lead(marking), marking.selected_marks.times_s.tolist()
    _move_beats(
        marking, [snap_time(marking, lead, time_s, 1.5 * SNAP_RADIUS_S) for time_s in times_s]
    )


def move_to_expected(marking: Marking) -> None:
    """Move the selected beat to the peak nearest the midpoint of its neighbours."""
    beat, times_s = _get_selected_beat(marking), marking.layer.get_table(marking.heart).times_s
    index = int(np.searchsorted(times_s, beat.time_s))
    if not 0 < index < len(times_s) - 1:
        raise FetalviewError("This beat has a neighbour on one side only; nudge it instead")
    midpoint_s = float(times_s[index - 1] + times_s[index + 1]) / 2
    _move_beats(marking, [snap_time(marking, get_active_lead(marking), midpoint_s)])


def cycle_type(marking: Marking) -> None:
    _require_selection(marking)
    types, label = SELECTABLE_BEAT_TYPES, marking.selected_marks.selectable_types[0]
    index = types.index(label) if label in types else -1
    set_type(marking, types[(index + 1) % len(types)])


def set_type(marking: Marking, beat_type: str) -> None:
    _require_selection(marking)
    beat_edits.set_beat_type(marking.editor, marking.heart, marking.selected_marks.ids, beat_type)
    marking.frame.show_status(f"Beat type: {format_beat_type(beat_type)}")


def reassign_beats(marking: Marking, heart: Heart) -> None:
    _require_selection(marking)
    beat_edits.set_heart(marking.editor, marking.heart, marking.selected_marks.ids, heart)
    marking.frame.show_status(f"Reassigned to the {marking.format_beats_name(heart)}")


def reassign_to_other_heart(marking: Marking) -> None:
    reassign_beats(marking, Heart.MATERNAL if marking.heart is Heart.FETAL else Heart.FETAL)


def cycle_heart(marking: Marking) -> None:
    hearts = list(Heart)
    marking.update_state(heart=hearts[(hearts.index(marking.heart) + 1) % len(hearts)])
    marking.frame.show_status(f"Marking {marking.format_beats_name()}")


def step_cursor(marking: Marking, page_fraction: float) -> None:
    step_s = page_fraction * marking.viewport.page_s
    marking.go_to_time(marking.position_s + step_s, min(abs(step_s) / 2.01, TOLERANCE_S))


def _move_beats(marking: Marking, times_s: list[float], gesture: object = None) -> None:
    beat_edits.move_beats(
        marking.editor, marking.heart, marking.selected_marks.ids, times_s, gesture
    )
    if len(times_s) == 1:
        marking.go_to_time(times_s[0])


def _require_selection(marking: Marking) -> None:
    if not len(marking.selected_marks):
        raise FetalviewError("No beat is selected. Click one, or press the comma or full stop key")


def _get_selected_beat(marking: Marking) -> Mark:
    if marking.single_selection is None:
        raise FetalviewError("Select one beat: click it, or press the comma or full stop key")
    return marking.single_selection
