"""Rebasing an edit, or its undo, onto concurrent changes from other windows."""

from typing import Any

from fetalview.annotations.marks.document import Assign, Change, Document, Splice

# Settings with one entry per rater or channel, which are merged entry by entry.
_PER_ENTRY_SETTINGS = ("raters", "locked", "rater_ids", "roles")


def rebase_changes(
    changes: tuple[Change, ...], base_document: Document, current_document: Document
) -> tuple[Change, ...]:
    """Rebase `changes` from `base_document` onto `current_document`.

    Splices address marks by id and need no rebasing. Every rater with marks stays listed.
    """
    intended_settings = dict(base_document.settings)
    current_settings = dict(current_document.settings)
    rebased_changes: list[Change] = []
    for change in changes:
        if isinstance(change, Assign) and change.key in _PER_ENTRY_SETTINGS:
            key, value = change.key, change.value
            base_value = (
                intended_settings.get(key)
                if change.reverted_change is None
                else change.reverted_change.value
            )
            intended_settings[key] = value
            current_settings[key] = _merge_three_way(base_value, value, current_settings.get(key))
            change = Assign(key, current_settings[key])
        rebased_changes.append(change)
    listed_raters = current_settings.get("raters") or []
    spliced_raters = (change.rater for change in changes if isinstance(change, Splice))
    if {*spliced_raters, *(rater for rater, _ in current_document.tables)}.difference(
        listed_raters
    ):
        raters_with_marks = dict.fromkeys(
            rater for rater, _ in current_document.apply(rebased_changes)[0].tables
        )
        if unlisted_raters := [rater for rater in raters_with_marks if rater not in listed_raters]:
            rebased_changes.append(Assign("raters", [*listed_raters, *unlisted_raters]))
    return tuple(rebased_changes)


def _merge_three_way(base_value: Any, new_value: Any, current_value: Any) -> Any:
    """Apply the entries that differ between `base_value` and `new_value` to `current_value`."""
    if current_value == base_value:
        return new_value
    is_list = any(isinstance(value, list) for value in (base_value, new_value, current_value))
    base_value, new_value, current_value = (
        dict.fromkeys(value or ()) if is_list else value or {}
        for value in (base_value, new_value, current_value)
    )
    merged_entries = {
        key: value
        for key, value in current_value.items()
        if key in new_value or key not in base_value
    }
    merged_entries |= {
        key: value for key, value in new_value.items() if (key, value) not in base_value.items()
    }
    return (list(merged_entries) if is_list else merged_entries) or None
