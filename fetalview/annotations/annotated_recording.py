"""A recording with its marks, shared by all users who open it."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cache
from os import PathLike

from psygnal import Signal

from fetalview.annotations.history import History
from fetalview.annotations.marks.case import Case, case_from_header
from fetalview.annotations.marks.document import Assign, Change, Document, get_change_time_s
from fetalview.annotations.marks.labels import LabelSet, load_preferred_label_set
from fetalview.annotations.marks.layer import RaterLayer
from fetalview.annotations.neonatal import is_neonatal
from fetalview.annotations.storage.lock import LockTimeoutError
from fetalview.annotations.storage.store import Store
from fetalview.core import Heart, Recording, Role
from fetalview.formats.reading import read_recording
from fetalview.formats.shared.options import NO_OPTIONS, ReadOptions


class AnnotatedRecording:
    """A recording with its mark store and undo history.

    Not thread-safe, but `document` and `get_layer()` are immutable and safe to share. Read-only use
    writes nothing and takes no lock, and its store need not be closed.
    """

    recording_changed = Signal()
    # Emitted when marks, raters, labels, case details or the reference heart change.
    marks_changed = Signal()
    # Emitted with the time at which undo or redo made a local change to the marks.
    edit_replayed = Signal(float)

    def __init__(self, recording: Recording, options: ReadOptions = NO_OPTIONS) -> None:
        """Open the mark store of `recording`.

        `options.roles` override stored roles and are not saved.
        """
        self._source, self.options = recording, options
        self.store, self.history = Store(recording), History()
        self.recording = self._apply_roles()
        self._load_preferred_labels = cache(load_preferred_label_set)
        self.store.changed.connect(self._on_document_changed)

    @classmethod
    def open(
        cls, path: str | PathLike[str], options: ReadOptions = NO_OPTIONS
    ) -> AnnotatedRecording:
        return cls(read_recording(path, options), options)

    @property
    def document(self) -> Document:
        return self.store.document

    def apply_edit(self, title: str, changes: Iterable[Change], gesture: object = None) -> None:
        """Apply `changes` as one edit, persisted before this returns."""
        if inverse_changes := self.store.apply(tuple(changes)):
            self.history.record(title, self._replay_changes, inverse_changes, gesture)

    def set_role(self, label: str, role: Role) -> None:
        """Set the `role` of channel `label`, in memory only if another process holds the lock."""
        self._source.channel(label)
        role_overrides = {
            name: override for name, override in self.options.roles.items() if name != label
        }
        try:
            self.store.refresh()
            stored_value = {**self.document.settings.get("roles", {}), label: str(role)}
            self.apply_edit("Change role", [Assign("roles", stored_value)])
        except LockTimeoutError:
            role_overrides[label] = role
        self.options = replace(self.options, roles=role_overrides)
        if self.recording.channel(label).role != role:
            self._on_roles_changed()

    @property
    def reference_heart(self) -> Heart | None:
        """The heart that the user assigned to the embedded marks; None to infer it."""
        stored_value = self.document.settings.get("reference_heart")
        return Heart(stored_value) if stored_value else None

    def set_reference_heart(self, heart: Heart | None) -> None:
        self.apply_edit("Choose reference heart", [Assign("reference_heart", heart and str(heart))])

    @property
    def raters(self) -> tuple[str, ...]:
        """Names of the raters with a layer, which is created by their first edit."""
        return self.document.raters

    def get_rater_id(self, name: str) -> str:
        """Return the id of rater `name`: usually the original name, and stable across renames."""
        return self.document.rater_id(name)

    def get_rater_name(self, rater_id: str) -> str | None:
        return next((name for name in self.raters if self.get_rater_id(name) == rater_id), None)

    def get_layer(self, rater: str) -> RaterLayer:
        return RaterLayer(self.document, rater)

    @property
    def labels(self) -> LabelSet:
        stored_value = self.document.settings.get("labels")
        return (
            LabelSet.from_json(stored_value)
            if stored_value
            else self._load_preferred_labels(
                frozenset(self.recording.roles), is_neonatal(self.recording)
            )
        )

    def set_labels(self, labels: LabelSet) -> None:
        self.apply_edit("Change labels", [Assign("labels", labels.to_json())])

    @property
    def case(self) -> Case:
        stored_value = self.document.settings.get("case")
        return Case.from_json(stored_value) if stored_value else case_from_header(self._source)

    def set_case(self, case: Case) -> None:
        self.apply_edit("Change case details", [Assign("case", case.to_json())])

    def _replay_changes(self, changes: tuple[Change, ...]) -> tuple[Change, ...]:
        inverse_changes = self.store.apply(changes)
        if (time_s := get_change_time_s((*changes, *inverse_changes))) is not None:
            self.edit_replayed.emit(time_s)
        return inverse_changes

    def _on_document_changed(self, old_document: Document) -> None:
        if old_document.settings.get("roles") != self.document.settings.get("roles"):
            self._on_roles_changed()
        self.marks_changed.emit()

    def _on_roles_changed(self) -> None:
        self.recording = self._apply_roles()
        self.recording_changed.emit()

    def _apply_roles(self) -> Recording:
        roles: Mapping[str, str] = self.document.settings.get("roles", {}) | dict(
            self.options.roles
        )
        labels = {channel.label for channel in self._source.channels}
        valid_roles = {label: Role(role) for label, role in roles.items() if label in labels}
        return self._source.assign(valid_roles) if valid_roles else self._source
