"""Adding, renaming, locking and removing raters."""

from collections.abc import Iterable, Mapping, Sequence

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.edits.editor import Editor, build_registration_changes
from fetalview.annotations.marks.document import TRACKS, Assign, Change, Splice
from fetalview.annotations.marks.layer import RaterLayer, is_consensus
from fetalview.annotations.marks.table import MarkTable
from fetalview.core import FetalviewError


def add_rater(
    annotated: AnnotatedRecording,
    name: str,
    tables: Mapping[str, MarkTable] | None = None,
    title: str = "Add rater",
    extra_changes: Iterable[Change] = (),
) -> str:
    """Add a layer holding `tables` by track, and return its name as stored."""
    annotated.store.refresh()
    name = _validate_new_name(annotated, name)
    splices = [Splice(name, track, add=table) for track, table in (tables or {}).items()]
    annotated.apply_edit(
        title, [*build_registration_changes(annotated, name), *splices, *extra_changes]
    )
    return name


def rename_rater(annotated: AnnotatedRecording, old_name: str, new_name: str) -> None:
    layer = Editor(annotated, old_name).get_editable_layer()
    new_name = _validate_new_name(annotated, normalize_rater_name(new_name))
    names = [
        new_name if name == old_name else name
        for name in dict.fromkeys((*annotated.raters, old_name))
    ]
    ids = {name: annotated.get_rater_id(old_name if name == new_name else name) for name in names}
    ids = {name: rater_id for name, rater_id in ids.items() if rater_id != name}
    changes: list[Change] = [Assign("raters", names), Assign("rater_ids", ids or None)]
    for key in ("rater", "consensus_of"):
        value = annotated.document.settings.get(key)
        if value == old_name or (isinstance(value, list) and old_name in value):
            new_value = (
                new_name
                if value == old_name
                else [new_name if name == old_name else name for name in value]
            )
            changes.append(Assign(key, new_value))
    for track in TRACKS:
        table = layer.get_table(track)
        renamed_marks = table.with_changes(
            lambda t: t._replace(author=new_name) if t.author == old_name else t
        )
        changes += [Splice(old_name, track, table.ids), Splice(new_name, track, add=renamed_marks)]
    annotated.apply_edit("Rename rater", changes)


def remove_rater(annotated: AnnotatedRecording, name: str) -> RaterLayer:
    """Remove the rater `name` and return their former layer."""
    layer = Editor(annotated, name).get_editable_layer()
    remaining_names = [other for other in annotated.raters if other != name]
    splices = [Splice(name, track, layer.get_table(track).ids) for track in TRACKS]
    annotated.apply_edit("Remove rater", [Assign("raters", remaining_names or None), *splices])
    return layer


def set_rater_locked(annotated: AnnotatedRecording, name: str, is_locked: bool) -> None:
    annotated.store.refresh()
    names = set(annotated.document.settings.get("locked", ())) - {name} | (
        {name} if is_locked else set()
    )
    title = "Lock rater" if is_locked else "Unlock rater"
    annotated.apply_edit(
        title,
        [*build_registration_changes(annotated, name), Assign("locked", sorted(names) or None)],
    )


def make_unique_name(existing_names: Sequence[str], requested_name: str) -> str:
    names = (
        requested_name,
        *(f"{requested_name} ({n})" for n in range(2, len(existing_names) + 2)),
    )
    return next(name for name in names if name not in existing_names)


def get_rater_layer(annotated: AnnotatedRecording, name: str) -> RaterLayer:
    if name not in annotated.raters:
        hint = (
            f"use one of {', '.join(annotated.raters)}"
            if annotated.raters
            else "it has no raters yet"
        )
        raise FetalviewError(f"{annotated.recording.name}: there is no rater {name!r}; {hint}")
    return annotated.get_layer(name)


def normalize_rater_name(text: str, existing_names: Iterable[str] = ()) -> str:
    """Return the stored form of `text`, matching the case of one of `existing_names`."""
    name = _normalize_whitespace(text)
    if is_consensus(name.capitalize()):
        raise FetalviewError(f"{name!r} is reserved for the consensus; enter a person's name")
    matches = [candidate for candidate in existing_names if candidate.casefold() == name.casefold()]
    return name if name in matches else next(iter(matches), name)


def _normalize_whitespace(text: str) -> str:
    if not (name := " ".join(text.split())):
        raise FetalviewError("Enter a name for the rater")
    return name


def _validate_new_name(annotated: AnnotatedRecording, name: str) -> str:
    name = _normalize_whitespace(name)
    if name in annotated.raters:
        raise FetalviewError(f"There is a rater called {name!r} already; choose another name")
    return name
