"""Annotation entries of the action table."""

from collections.abc import Callable
from functools import partial

from fetalview.core import Heart
from fetalview.core.marks import SELECTABLE_BEAT_TYPES, format_beat_type
from fetalview.ui.marks import beat_keys, event_keys, files, leads, review_keys, span_keys
from fetalview.ui.marks.adjudication import Adjudication
from fetalview.ui.marks.case_form import CaseForm
from fetalview.ui.marks.label_editor import LabelEditor
from fetalview.ui.marks.marking import Marking
from fetalview.ui.marks.span_form import SpanForm
from fetalview.ui.marks.storage_status import prompt_mark_file_path
from fetalview.ui.services.actions import Action
from fetalview.ui.services.user_dialog import UserDialog
from fetalview.ui.services.user_profile import UserProfile
from fetalview.ui.widgets.text import escape_mnemonics

type _Command = Callable[[Marking], object]
type _Entry = tuple[str, str, _Command, *tuple[str, ...]]
"""An action's id suffix, menu text, command and keys."""
_MENU = "Annotations"
_CURSOR_STEP_PAGES = 1 / 200
# The `Marking.on_spans` that a group of actions switches to. Other groups work with either tool.
_ON_SPANS_BY_GROUP = {"beats": False, "type": False, "give": False, "spans": True}
# Further raters are selected with the consensus card's buttons.
_MAX_RATER_SHORTCUTS = 4


def add_actions(
    marking: Marking, adjudication: Adjudication, show_agreement: Callable[[], None]
) -> None:
    def run_command(command: _Command, on_spans: bool | None) -> None:
        """Run `command` with its tool active, so that the cursor is visible."""
        if on_spans is not None:
            marking.update_state(on_spans=on_spans)
        marking.activate_tool()
        marking.frame.show_status("")
        marking.try_edit(partial(command, marking))

    for submenu, entries in {
        "Go to": _list_navigation_entries(adjudication),
        "Edit": _list_edit_entries(adjudication),
        "Beats": _list_beat_entries(),
        "Events": _list_event_entries(adjudication),
        "Review": _list_review_entries(),
    }.items():
        for name, text, command, *keys in entries:
            run = partial(run_command, command, _ON_SPANS_BY_GROUP.get(name.partition(".")[0]))
            enabled = (lambda: marking.has_beats) if submenu == "Beats" else None
            marking.actions.add_action(
                Action(f"marks.{name}", f"{_MENU}/{submenu}", text, run, (*keys,), enabled=enabled)
            )
    _add_toggles(marking)
    _add_rater_actions(marking, adjudication, show_agreement)
    _add_dialogs(marking)
    _update_label_actions(marking)
    marking.annotated.marks_changed.connect(partial(_update_label_actions, marking))


def _select_by_tool(beat_command: _Command, span_command: _Command) -> _Command:
    return lambda m: span_command(m) if m.on_spans else beat_command(m)


def _prefer_disagreements(
    adjudication: Adjudication, direction: int, command: _Command
) -> _Command:
    """Return `command`, replaced by a jump in `direction` while a disagreement is unresolved."""
    return lambda m: (
        adjudication.jump_to_disagreement(direction) if adjudication.unresolved else command(m)
    )


def _list_navigation_entries(adjudication: Adjudication) -> list[_Entry]:
    def build_jump(direction: int) -> _Command:
        command = _select_by_tool(
            partial(beat_keys.jump_to_flag, direction=direction),
            partial(event_keys.jump_to_event, direction=direction),
        )
        return _prefer_disagreements(adjudication, direction, command)

    def build_cursor_step(step_count: int) -> _Command:
        return partial(beat_keys.step_cursor, page_fraction=step_count * _CURSOR_STEP_PAGES)

    return [
        ("go.next", "Next review flag or event", build_jump(1), "N"),
        ("go.previous", "Previous review flag or event", build_jump(-1), "B"),
        ("go.unreviewed", "Next unreviewed interval", review_keys.go_to_unreviewed, "U"),
        ("mark.next", "Next annotation", lambda m: review_keys.step_mark(m, 1), "."),
        ("mark.previous", "Previous annotation", lambda m: review_keys.step_mark(m, -1), ","),
        ("cursor.right", "Cursor right", build_cursor_step(1), "Ctrl+Right"),
        ("cursor.left", "Cursor left", build_cursor_step(-1), "Ctrl+Left"),
        ("cursor.far-right", "Cursor right, ten steps", build_cursor_step(10), "Ctrl+Shift+Right"),
        ("cursor.far-left", "Cursor left, ten steps", build_cursor_step(-10), "Ctrl+Shift+Left"),
        ("lead.next", "Next channel", lambda m: leads.step_lead(m, 1), "Ctrl+Down"),
        ("lead.previous", "Previous channel", lambda m: leads.step_lead(m, -1), "Ctrl+Up"),
    ]


def _list_edit_entries(adjudication: Adjudication) -> list[_Entry]:
    def build_nudge(direction: int, is_coarse: bool = False) -> _Command:
        return _select_by_tool(
            partial(beat_keys.nudge_beats, offset_samples=direction * (10 if is_coarse else 1)),
            partial(span_keys.nudge_span, step_count=direction, end_only=is_coarse),
        )

    accept = _select_by_tool(beat_keys.accept_flag, span_keys.accept_suggestion)
    accept = _prefer_disagreements(adjudication, 1, accept)
    add = _select_by_tool(beat_keys.add_beat, span_keys.begin_or_end_span)
    add_here = _select_by_tool(partial(beat_keys.add_beat, snap_enabled=False), span_keys.add_event)
    delete = _select_by_tool(beat_keys.delete_beats, span_keys.delete_span)
    snap = _select_by_tool(beat_keys.snap_to_peak, span_keys.split_span)
    move = _select_by_tool(beat_keys.move_to_expected, span_keys.merge_spans)
    return [
        ("seed.file", "Start from the file's annotations", files.seed_from_file, "Shift+I"),
        ("edit.accept", "Accept and go to next", accept, "Return"),
        ("edit.add", "Add beat / start or end event", add, "A", "Insert"),
        ("edit.add-here", "Add unsnapped beat / point event", add_here, "Shift+A"),
        ("edit.delete", "Delete / reject suggestion", delete, "Delete", "Backspace"),
        ("edit.snap", "Snap beat to peak / split event", snap, "S"),
        ("edit.move", "Move beat between its neighbours / merge events", move, "M"),
        ("nudge.left", "Nudge left", build_nudge(-1), "Alt+Left"),
        ("nudge.right", "Nudge right", build_nudge(1), "Alt+Right"),
        ("nudge.far-left", "Ten samples left / shorten event", build_nudge(-1, True), "Alt+Down"),
        ("nudge.far-right", "Ten samples right / lengthen event", build_nudge(1, True), "Alt+Up"),
    ]


def _list_beat_entries() -> list[_Entry]:
    type_entries: list[_Entry] = [
        (f"type.{t}", format_beat_type(t).capitalize(), partial(beat_keys.set_type, beat_type=t))
        for t in SELECTABLE_BEAT_TYPES
    ]
    reassign_to_twin = partial(beat_keys.reassign_beats, heart=Heart.FETAL2)
    return [
        ("beats.take", "Start from the chain's beats", beat_keys.seed_from_chain, "I"),
        ("beats.likeliest", "Most probable beat error", beat_keys.go_to_top_flag, "Shift+N"),
        ("beats.heart", "Switch heart", beat_keys.cycle_heart, "H"),
        ("beats.alike", "Select similar beats", beat_keys.select_similar_beats, "L"),
        ("type.accept", "Accept the suggested types", beat_keys.accept_types, "Shift+T"),
        ("type.cycle", "Next beat type", beat_keys.cycle_type, "T"),
        *type_entries,
        ("give.other", "Reassign to the other heart", beat_keys.reassign_to_other_heart, "Shift+H"),
        ("give.twin", "Reassign to the second fetus", reassign_to_twin),
    ]


def _list_event_entries(adjudication: Adjudication) -> list[_Entry]:
    def apply_digit(marking: Marking, digit: int) -> None:
        if adjudication.unresolved:
            adjudication.apply_option(digit)
        else:
            span_keys.apply_numbered_label(marking, digit)

    return [
        ("spans.edit", "Edit event…", lambda m: SpanForm(m).open(), "E"),
        ("spans.accept-all", "Accept all listed suggestions", event_keys.accept_listed_suggestions),
        *((f"label.{n}", "", partial(apply_digit, digit=n), str(n)) for n in (*range(1, 10), 0)),
    ]


def _list_review_entries() -> list[_Entry]:
    unreview_page = partial(review_keys.review_page, is_reviewed=False)
    review_so_far = review_keys.review_to_page_end
    return [
        ("review.page", "Mark page as reviewed", review_keys.review_page, "R"),
        ("review.so-far", "Mark as reviewed up to this page", review_so_far, "Alt+R"),
        ("review.all", "Mark whole recording as reviewed", review_keys.review_all, "Ctrl+Shift+R"),
        ("review.undo", "Mark page as not reviewed", unreview_page, "Shift+R"),
    ]


def _update_label_actions(marking: Marking) -> None:
    names = [label.name for label in marking.annotated.labels.labels]
    for n in range(1, 11):
        text = escape_mnemonics(names[n - 1]) if n <= len(names) else f"Label {n}"
        marking.actions.set_text(f"marks.label.{n % 10}", text + " / no page label" * (n == 10))


def _add_toggles(marking: Marking) -> None:
    blinding = marking.blinding

    def add_toggle(
        name: str, text: str, is_on: Callable[[], bool], toggle: Callable[[], None], *keys: str
    ) -> None:
        marking.actions.add_action(Action(f"marks.mode.{name}", _MENU, text, toggle, keys, is_on))

    toggle_scoring = partial(span_keys.toggle_page_scoring, marking)
    add_toggle("pages", "Score page by page", lambda: marking.scoring_pages, toggle_scoring, "P")
    add_toggle(
        "all-channels",
        "New events cover all channels",
        lambda: marking.all_channels,
        lambda: marking.update_state(all_channels=not marking.all_channels),
        "Shift+C",
    )
    add_toggle(
        "compare",
        "Flag differences from other raters and chains",
        lambda: marking.compare_with_others,
        lambda: marking.update_state(compare_with_others=not marking.compare_with_others),
    )
    add_toggle(
        "blind",
        "Blind to other raters and the file's annotations",
        lambda: blinding.to_raters,
        lambda: blinding.set_blind(not blinding.to_raters, blinding.to_chain),
    )
    add_toggle(
        "blind-to-chain",
        "Blind to the chain's beats and suggestions",
        lambda: blinding.to_chain,
        lambda: blinding.set_blind(blinding.to_raters, not blinding.to_chain),
    )


def _add_rater_actions(
    marking: Marking, adjudication: Adjudication, show_agreement: Callable[[], None]
) -> None:
    add_action, blinding = marking.actions.add_action, marking.blinding

    def apply_user(user: UserProfile) -> None:
        user.apply_to_blinding(blinding)
        marking.traces.setFocus()

    def prompt_user() -> None:
        profile = UserProfile.from_blinding(blinding)
        UserDialog(marking.frame, profile, marking.annotated.raters, apply_user).open()

    def build_consensus() -> None:
        adjudication.start()
        show_agreement()

    add_action(Action("marks.raters.person", _MENU, "Rater and blinding…", prompt_user))
    add_action(
        Action(
            "marks.raters.own",
            _MENU,
            "Back to my annotations",
            lambda: blinding.edit_layer(blinding.user_name),
            enabled=lambda: blinding.rater != blinding.user_name,
        )
    )
    create_comparison_action = partial(
        Action, enabled=lambda: marking.can_compare_raters, tip="Needs two raters, unblinded"
    )
    for name, text, run, keys in (
        ("agreement", "Inter-rater agreement", show_agreement, ()),
        ("consensus", "Build consensus", build_consensus, ("Ctrl+Shift+C",)),
    ):
        add_action(create_comparison_action(f"marks.raters.{name}", _MENU, text, run, keys))
    for number in (*range(1, _MAX_RATER_SHORTCUTS + 1), 0):
        add_action(
            Action(
                f"marks.settle-alike.{number}",
                f"{_MENU}/Resolve all similar disagreements",
                f"As rater {number}" if number else "Keep current",
                partial(marking.try_edit, partial(adjudication.apply_option, number, True)),
                (f"Alt+{number}",),
                enabled=lambda: adjudication.current_disagreement is not None,
            )
        )


def _add_dialogs(marking: Marking) -> None:
    for name, menu, text, command, keys in (
        ("forms.case", _MENU, "Case details…", lambda m: CaseForm(m).open(), ("Ctrl+D",)),
        ("forms.labels", _MENU, "Label set…", lambda m: LabelEditor(m).open(), ()),
        ("files.import", "File", "Import annotations…", files.prompt_import, ("Ctrl+I",)),
        ("files.place", "File", "Move the mark file…", prompt_mark_file_path, ()),
        ("files.export", "File/Export", "Annotations…", files.prompt_export, ()),
    ):
        run, order = partial(command, marking), 2 if menu == "File/Export" else 0
        marking.actions.add_action(Action(f"marks.{name}", menu, text, run, keys, order=order))
