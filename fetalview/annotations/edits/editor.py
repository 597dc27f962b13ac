"""The only write access to a rater's layer, so that every edit records its author."""

import secrets
from collections.abc import Iterable
from dataclasses import dataclass, replace

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.marks.document import (
    DELETED,
    EDITED,
    MARK_TRACKS,
    REJECTED,
    SPANS,
    Assign,
    Change,
    Splice,
    get_resolved_track,
)
from fetalview.annotations.marks.exhaustive_reviews import build_migration_splices
from fetalview.annotations.marks.layer import CONSENSUS, FIRST_RATER, RaterLayer
from fetalview.annotations.marks.table import MarkTable, Tag
from fetalview.core import FetalviewError, Recording
from fetalview.measures.scoring import TOLERANCE_S


@dataclass(frozen=True)
class Editor:
    """One user editing one rater's layer, usually their own."""

    annotated: AnnotatedRecording
    rater: str = FIRST_RATER
    # The user's name, if it differs from `rater`.
    author: str = ""
    # The user's blinding state, in the format of `Tag.blind`.
    blinding: str = ""
    # Id of an unnamed user, for whom `rater` is only the first unused number.
    identity: str = ""

    @property
    def recording(self) -> Recording:
        return self.annotated.recording

    @property
    def layer(self) -> RaterLayer:
        return self.annotated.get_layer(self.rater)

    def get_editable_layer(self) -> RaterLayer:
        """Return the rater's layer, refreshed from disk; raise if it cannot be edited."""
        annotated = self.annotated
        annotated.store.refresh()
        is_listed = self.rater in annotated.raters
        if is_listed and self.identity not in ("", annotated.get_rater_id(self.rater)):
            raise FetalviewError(f"Another user has just taken the name {self.rater}; try again")
        if self.layer.is_locked:
            raise FetalviewError(f"The annotations of {self.rater} are locked; unlock them to edit")
        return self.layer

    def commit(self, title: str, splices: Iterable[Splice], gesture: object = None) -> None:
        """Apply `splices` as one edit, creating the rater's layer if necessary.

        Each added or changed mark records its author and their blinding. An edit that only removes
        spans adds a `DELETED` record of each, to hold them.
        """
        get_table, author = self.layer.get_table, self.author or self.rater
        changes = [c for c in splices if len(c.add) or len(get_table(c.track).select_ids(c.remove))]
        if self.rater != CONSENSUS and not any(len(c.add) for c in changes):
            changes += [
                _build_deletion_splice(self.rater, get_table(c.track).select_ids(c.remove))
                for c in changes
                if c.track in (SPANS, REJECTED)
            ]

        def attribute_tag(tag: Tag) -> Tag:
            return tag._replace(author=author, blind=self.blinding)

        changes = [replace(c, add=c.add.with_changes(attribute_tag)) for c in changes]
        if self.rater == CONSENSUS:
            changes += [
                build_manual_edit_splice(c.track, marks, author)
                for c in changes
                for marks in (get_table(c.track).select_ids(c.remove), c.add)
                if c.track in MARK_TRACKS
            ]
        if any(c.track == SPANS for c in changes):
            changes += build_migration_splices(self.layer)
        if changes:
            registration_changes = build_registration_changes(
                self.annotated, self.rater, identity=self.identity
            )
            self.annotated.apply_edit(
                title, [*registration_changes, Assign("rater", self.rater), *changes], gesture
            )


def build_registration_changes(
    annotated: AnnotatedRecording, *names: str, identity: str = ""
) -> list[Change]:
    """Return changes that register `names`. A renamed rater's former name gets a new id."""
    new_names = [name for name in names if name not in annotated.raters]
    ids = {
        name: identity or secrets.token_hex(8)
        for name in new_names
        if identity or annotated.get_rater_name(annotated.get_rater_id(name))
    }
    ids = annotated.document.settings.get("rater_ids", {}) | ids
    return [Assign("raters", [*annotated.raters, *new_names]), Assign("rater_ids", ids or None)]


def build_manual_edit_splice(track: str, marks: MarkTable, author: str) -> Splice:
    """Record manual consensus edits at `marks`, so that no update reverts them."""
    point_mask = marks.rows["duration_s"] == 0
    edit_marks = marks.with_changes(
        lambda tag: Tag(EDITED, note=tag.label, author=author),
        time_s=marks.times_s - TOLERANCE_S * point_mask,
        duration_s=marks.rows["duration_s"] + 2 * TOLERANCE_S * point_mask,
    )
    return Splice(CONSENSUS, get_resolved_track(track), add=edit_marks.with_new_ids())


def _build_deletion_splice(rater: str, marks: MarkTable) -> Splice:
    records = MarkTable.from_times(marks.times_s, Tag(DELETED), marks.rows["duration_s"])
    return Splice(rater, get_resolved_track(SPANS), add=records)
