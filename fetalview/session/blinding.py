"""Blinding: the current rater's identity, and the data visible to them."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import compress, count
from weakref import WeakKeyDictionary

from psygnal import Signal

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.edits.editor import Editor
from fetalview.annotations.marks.case import OUTCOME_ENTRIES, Case
from fetalview.annotations.marks.layer import FIRST_RATER, RaterLayer
from fetalview.chains.result import Result
from fetalview.core import FetalviewError, Recording
from fetalview.formats.marks.sidecars import SidecarMarks, read_all_marks
from fetalview.methods.picture import Picture


class Blinding:
    """Filters marks and results for the current rater, so that no view needs a blinding flag.

    `to_raters` hides other raters' layers and the embedded and sidecar marks. `to_chain` hides
    a chain's detections and metrics, but not its output signals. Either hides the outcome:
    the case's `OUTCOME_ENTRIES` and the header's free text.
    """

    changed = Signal()

    def __init__(self, annotated: AnnotatedRecording) -> None:
        self._annotated = annotated
        self.to_raters = self.to_chain = False
        # The user's name and id. An anonymous user has only an id.
        self._user_name = self._user_id = ""
        # Id of another rater's layer that the user has selected for editing.
        self._edited_layer_id = ""
        self._hidden_rater_ids: set[str] = set()
        self._blinded_results: WeakKeyDictionary[Result, Result] = WeakKeyDictionary()

    @property
    def is_off(self) -> bool:
        """True if neither `to_raters` nor `to_chain` is set, as comparisons require."""
        return not (self.to_raters or self.to_chain)

    def set_blind(self, to_raters: bool, to_chain: bool) -> None:
        if (to_raters, to_chain) != (self.to_raters, self.to_chain):
            self.to_raters, self.to_chain = to_raters, to_chain
            self._edited_layer_id = "" if to_raters else self._edited_layer_id
            self.changed.emit()

    @property
    def user_name(self) -> str:
        """The name of the user's layer; without a user, as in a command, the last editor's."""
        annotated = self._annotated
        if self._user_id and (name := annotated.get_rater_name(self._user_id)):
            return name
        if self._user_name:
            return self._user_name
        if self._user_id:
            numbered_names = (f"Rater {number}" for number in count(1))
            return next(name for name in numbered_names if name not in annotated.raters)
        last_rater = annotated.document.settings.get("rater")
        return (
            last_rater
            if last_rater in annotated.raters
            else next(iter(annotated.raters), FIRST_RATER)
        )

    @property
    def is_named(self) -> bool:
        return bool(self._user_name) or not re.fullmatch(r"Rater \d+", self.user_name)

    @property
    def rater(self) -> str:
        """The layer being edited: the user's, unless another is selected."""
        return (
            self._edited_layer_id and self._annotated.get_rater_name(self._edited_layer_id)
        ) or self.user_name

    @property
    def editor(self) -> Editor:
        rater, user_name = self.rater, self.user_name
        blinding_targets = compress(("raters", "chain"), (self.to_raters, self.to_chain))
        is_numbered = rater == user_name and not self._user_name
        return Editor(
            self._annotated,
            rater,
            user_name,
            " and ".join(blinding_targets),
            self._user_id * is_numbered,
        )

    def set_rater(self, name: str) -> None:
        """Set the current user. A change of user clears the undo history."""
        annotated = self._annotated
        if name != self.user_name:
            annotated.history.clear()
        # An unlisted name is a new rater, even if a renamed rater once had it.
        is_id_available = name in annotated.raters or annotated.get_rater_name(name) is None
        self._user_name = name
        self._user_id = annotated.get_rater_id(name) if is_id_available else ""
        self.edit_layer(name)

    def set_anonymous_user(self, identity: str) -> None:
        """Set an anonymous user with id `identity`, named "Rater N" with the first unused N."""
        # A "Rater 1" without an id, as an import creates it, belongs to any anonymous user.
        is_unowned = self._annotated.get_rater_name(FIRST_RATER) == FIRST_RATER
        if is_unowned and self._annotated.get_rater_name(identity) is None:
            identity = FIRST_RATER
        self._user_name, self._user_id, self._edited_layer_id = "", identity, ""
        self.changed.emit()

    def edit_layer(self, name: str) -> None:
        """Select the layer to edit: the consensus or any rater's. Each edit records its author."""
        is_user_layer = name == self.user_name
        if self.to_raters and not is_user_layer:
            raise FetalviewError("You are blind to other raters; turn blinding off first")
        self._edited_layer_id = "" if is_user_layer else self._annotated.get_rater_id(name)
        self.changed.emit()

    @property
    def layers(self) -> tuple[RaterLayer, ...]:
        """The layers that the current rater may see, in stored order."""
        names = (
            name for name in self._annotated.raters if not self.to_raters or name == self.rater
        )
        return tuple(map(self._annotated.get_layer, names))

    @property
    def visible_layers(self) -> tuple[RaterLayer, ...]:
        """The current rater's layer, then the other permitted layers that are not hidden."""
        rater, get_rater_id = self.rater, self._annotated.get_rater_id
        other_layers = (
            layer
            for layer in self.layers
            if layer.rater != rater and get_rater_id(layer.rater) not in self._hidden_rater_ids
        )
        return self._annotated.get_layer(rater), *other_layers

    def set_rater_visible(self, name: str, is_visible: bool) -> None:
        update_hidden_ids = (
            self._hidden_rater_ids.discard if is_visible else self._hidden_rater_ids.add
        )
        update_hidden_ids(self._annotated.get_rater_id(name))
        self.changed.emit()

    @property
    def recording(self) -> Recording:
        recording = self._annotated.recording
        if not self.is_off:
            recording = replace(recording, header={})
        return replace(recording, beats=(), spans=()) if self.to_raters else recording

    @property
    def hidden_case_entries(self) -> tuple[str, ...]:
        return () if self.is_off else OUTCOME_ENTRIES

    @property
    def case(self) -> Case:
        """The case details, with `hidden_case_entries` empty."""
        return self._copy_hidden_entries(Case(), self._annotated.case)

    def set_case(self, case: Case) -> None:
        """Store `case`, except that `hidden_case_entries` retain their stored values."""
        self._annotated.store.refresh()
        self._annotated.set_case(self._copy_hidden_entries(self._annotated.case, case))

    def _copy_hidden_entries(self, source: Case, target: Case) -> Case:
        return replace(target, **{name: getattr(source, name) for name in self.hidden_case_entries})

    def get_file_marks_reader(self) -> Callable[[], SidecarMarks]:
        """Return a thread-safe function that reads the embedded and sidecar marks."""
        if self.to_raters:
            return partial(SidecarMarks, (), (), ())
        return partial(read_all_marks, self._annotated.recording, self._annotated.reference_heart)

    def filter_pictures(self, pictures: tuple[Picture, ...]) -> tuple[Picture, ...]:
        """Return `pictures`, or none if blind to the chain, since they show its detections."""
        return () if self.to_chain else pictures

    def filter_result(self, result: Result | None) -> Result | None:
        """Return the permitted part of `result`, as the same object on each call."""
        if result is None or not self.to_chain:
            return result
        if result not in self._blinded_results:
            self._blinded_results[result] = replace(
                result, beats={}, spans=(), step_warnings=(), figures={}, removals=()
            )
        return self._blinded_results[result]
