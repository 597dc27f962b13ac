"""Lossless merge of another copy of a recording's marks."""

from dataclasses import dataclass, field
from typing import Any

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.edits import raters
from fetalview.annotations.edits.consensus import BASIS_KEY
from fetalview.annotations.edits.editor import build_registration_changes
from fetalview.annotations.marks.case import OUTCOME_ENTRIES
from fetalview.annotations.marks.document import (
    DECISION_KEYS,
    TRACKS,
    Assign,
    Change,
    Document,
    Splice,
)
from fetalview.annotations.marks.layer import CONSENSUS
from fetalview.annotations.marks.states import compute_state_hash, get_state_history

_SHARED_SETTINGS = {
    "case": "case details",
    "roles": "channel roles",
    "labels": "label sets",
    "reference_heart": "reference hearts",
}


@dataclass
class ImportSummary:
    """Layers added and updated by an import, by their local names."""

    added: list[str] = field(default_factory=list)
    updated: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def display_name(self) -> str:
        parts = {"added": self.added, "updated": self.updated}
        phrases = (f"{verb} {', '.join(names)}" for verb, names in parts.items() if names)
        return "; ".join(phrases) or "nothing new"


def merge_document(annotated: AnnotatedRecording, remote_document: Document) -> ImportSummary:
    """Import each remote layer that is new or newer than its local one, as one edit.

    A layer that has changed in both copies is retained twice, under two names.
    """
    annotated.store.refresh()
    local_document, summary = annotated.document, ImportSummary()
    states = {name: compute_state_hash(local_document, name) for name in local_document.raters}
    names: dict[str, str] = {}
    splices: list[Change] = []
    for name in remote_document.raters:
        current_names, outdated_names = _find_counterparts(
            local_document, states, remote_document, name
        )
        outdated_names = [
            candidate for candidate in outdated_names if candidate not in summary.updated
        ]
        if current_names:
            names[name] = current_names[0]
            continue
        if outdated_names and not annotated.get_layer(outdated_names[0]).is_locked:
            summary.updated.append(local_name := outdated_names[0])
        else:
            summary.added.append(
                local_name := raters.make_unique_name(
                    [*local_document.raters, *summary.added], name
                )
            )
            if local_name != name:
                summary.warnings.append(
                    f"the two copies of {name} differ, so the imported one is added as {local_name}"
                )
        names[name] = local_name
        splices += [
            Splice(
                local_name,
                t,
                local_document.table(local_name, t).ids,
                remote_document.table(name, t),
            )
            for t in TRACKS
        ]
    settings = _merge_rater_settings(
        annotated, remote_document, names, summary
    ) | _merge_shared_settings(local_document, remote_document, summary)
    assignments = [Assign(key, value) for key, value in settings.items()]
    annotated.apply_edit(
        "Merge annotations",
        [*build_registration_changes(annotated, *summary.added), *assignments, *splices],
    )
    return summary


def _find_counterparts(
    local_document: Document, states: dict[str, str], remote_document: Document, name: str
) -> tuple[list[str], list[str]]:
    """Return the local layers that are up to date with remote `name`, and its ancestors."""
    state = compute_state_hash(remote_document, name)
    ancestor_states = get_state_history(remote_document, name)
    empty_state = compute_state_hash(Document(), name)
    if state == empty_state:
        return [name] * (name in states), []
    current_names, outdated_names = [], []
    for local_name in sorted(states, key=lambda local_name: local_name != name):
        is_older = states[local_name] in ancestor_states or (
            local_name == name and states[local_name] == empty_state
        )
        is_newer = state in get_state_history(local_document, local_name)
        # Both are true if one copy reverted to an earlier state; then neither is newer.
        if states[local_name] == state or (is_newer and not is_older):
            current_names.append(local_name)
        elif is_older and (not is_newer or states[local_name] == empty_state):
            outdated_names.append(local_name)
    return current_names, outdated_names


def _merge_rater_settings(
    annotated: AnnotatedRecording,
    remote_document: Document,
    names: dict[str, str],
    summary: ImportSummary,
) -> dict[str, Any]:
    """Merge the ids and locks of imported layers, and the members of an imported consensus."""
    settings: dict[str, Any] = {}
    imported_names = {
        name: local_name
        for name, local_name in names.items()
        if local_name in (*summary.added, *summary.updated)
    }
    local_settings = annotated.document.settings
    if locked_names := [
        imported_names[name]
        for name in remote_document.settings.get("locked", ())
        if name in imported_names
    ]:
        settings["locked"] = sorted({*local_settings.get("locked", ()), *locked_names})
    ids = {
        local_name: remote_document.rater_id(name)
        for name, local_name in imported_names.items()
        if local_name in summary.added
        and remote_document.rater_id(name) not in (name, *summary.added)
        if annotated.get_rater_name(remote_document.rater_id(name)) is None
    }
    if ids:
        settings["rater_ids"] = local_settings.get("rater_ids", {}) | ids
    if imported_names.get(CONSENSUS) == CONSENSUS:
        members = [
            names.get(name, name) for name in remote_document.settings.get("consensus_of", ())
        ]
        settings |= {
            "consensus_of": members or None,
            DECISION_KEYS: remote_document.settings.get(DECISION_KEYS),
            BASIS_KEY: remote_document.settings.get(BASIS_KEY),
        }
    return settings


def _merge_shared_settings(
    local_document: Document, remote_document: Document, summary: ImportSummary
) -> dict[str, Any]:
    """Import remote-only settings. On conflict, retain the local value and add a warning."""
    settings = {}
    for key, display_name in _SHARED_SETTINGS.items():
        local_value = local_document.settings.get(key)
        remote_value = remote_document.settings.get(key)
        discarded_value: object = None
        if not local_value or not remote_value:
            settings[key] = local_value or remote_value
        elif key == "labels":
            existing_names = {label["name"] for label in local_value["labels"]}
            new_labels = [
                label for label in remote_value["labels"] if label["name"] not in existing_names
            ]
            settings[key] = local_value | {"labels": [*local_value["labels"], *new_labels]}
        elif isinstance(local_value, dict):
            settings[key] = merged_value = remote_value | {
                entry: value for entry, value in local_value.items() if value
            }
            # The reader of this warning may be blinded, so an outcome is named and never quoted.
            discarded_value = ", ".join(
                f"a different {e}" if key == "case" and e in OUTCOME_ENTRIES else f"{e} {v!r}"
                for e, v in remote_value.items()
                if v and merged_value[e] != v
            )
        elif local_value != remote_value:
            discarded_value = remote_value
        if discarded_value:
            summary.warnings.append(
                f"the {display_name} differ and are unchanged; the import has {discarded_value}"
            )
    return settings
