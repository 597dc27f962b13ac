"""Events tab of the Annotations dock: labels, the filtered event list and review progress."""

from functools import partial
from typing import override

import numpy as np
from numpy.typing import NDArray
from PySide6.QtCore import QItemSelectionModel, Qt
from PySide6.QtWidgets import QLineEdit, QPushButton

from fetalview.analysis.event_listing import EventFilter, find_span_indices, list_beats, sort_events
from fetalview.analysis.events import Status
from fetalview.annotations.marks.document import SPANS
from fetalview.core import Heart
from fetalview.ui.marks import event_keys
from fetalview.ui.marks.controls import ReviewProgress, build_action_button, build_column, build_row
from fetalview.ui.marks.event_table import COLUMNS, EventTableModel, EventTableView
from fetalview.ui.marks.files import prompt_event_export
from fetalview.ui.marks.label_picker import LabelPicker
from fetalview.ui.marks.marking import Marking
from fetalview.ui.widgets.combo_box import ComboBox, populate_combo_box
from fetalview.ui.widgets.tab import Tab
from fetalview.ui.widgets.text import ElidedLabel, create_label, format_tooltip

_STATUS_FILTERS = {
    "Not rejected": (Status.SUGGESTED, Status.ACCEPTED),
    **{status.capitalize(): (status,) for status in Status},
    "All statuses": (),
}


class EventPanel(Tab):
    def __init__(self, marking: Marking) -> None:
        super().__init__()
        self._marking = marking
        self._listed_state: tuple[object, ...] = ()
        self._is_syncing = False
        self.search_edit = QLineEdit(placeholderText="Search", clearButtonEnabled=True)
        self.search_edit.setToolTip(format_tooltip("Filter by words in any text column"))
        beat_names = {h.value: marking.format_beats_name(h).capitalize() for h in Heart}
        self.track_combo = ComboBox({SPANS: "Events", **beat_names}, 5)
        self.label_combo = ComboBox()
        self.source_combo = ComboBox()
        self.status_combo = ComboBox([*_STATUS_FILTERS], 9)
        self.model, self.count_label = EventTableModel(marking), ElidedLabel(muted=True)
        self.view = EventTableView(self.model)
        self.accept_button, self.reject_button = QPushButton("Accept"), QPushButton("Reject")
        self.export_button = QPushButton("Export…")
        for button, tooltip, command in (
            (self.accept_button, "Accept the selection", partial(self._decide, Status.ACCEPTED)),
            (self.reject_button, "Reject the selection", partial(self._decide, Status.REJECTED)),
            (self.export_button, "Save the listed rows as CSV", self._export_events),
        ):
            button.setFocusPolicy(Qt.FocusPolicy.NoFocus)
            button.setMinimumWidth(40)
            button.setToolTip(tooltip)
            button.clicked.connect(lambda _=False, command=command: marking.try_edit(command))
        self._accept_all_button = build_action_button(marking, "Accept all", "spans.accept-all")
        self.label_picker, self.progress = LabelPicker(marking), ReviewProgress(marking)
        self.description_label = create_label(wrap=True)
        decision_buttons = (self.accept_button, self.reject_button, self._accept_all_button)
        layout = build_column(
            self,
            self.label_picker,
            build_row(self.track_combo, self.search_edit, self.status_combo),
            build_row(self.label_combo, self.source_combo),
            *(self.view, self.count_label, self.description_label),
            build_row(*decision_buttons, self.export_button),
            self.progress,
        )
        layout.setStretchFactor(self.label_picker, 1)
        layout.setStretchFactor(self.view, 2)
        self.view.selectionModel().selectionChanged.connect(self._on_selection_changed)
        for combo in (self.track_combo, self.label_combo, self.source_combo, self.status_combo):
            combo.currentIndexChanged.connect(self._on_filter_changed)
        self.search_edit.textChanged.connect(self._on_filter_changed)
        sort_signal = self.view.horizontalHeader().sortIndicatorChanged
        self.invalidate_on(marking.changed, marking.redrawn, sort_signal)

    @property
    def track(self) -> str:
        """The listed track: `SPANS` or a heart."""
        return str(self.track_combo.currentData())

    @override
    def refresh(self) -> None:
        marking, header = self._marking, self.view.horizontalHeader()
        order = (
            COLUMNS[header.sortIndicatorSection()],
            header.sortIndicatorOrder() == Qt.SortOrder.DescendingOrder,
        )
        inputs = (marking.annotated.document, marking.events.all_events, marking.clock_origin)
        self._is_syncing = True
        if (*inputs, self.track, self._get_filter(), order) != self._listed_state:
            self._list_events(*order)
            self._listed_state = (*inputs, self.track, self._get_filter(), order)
        self._select_current_row()
        self._is_syncing = False
        self._update_buttons()
        self.track_combo.setVisible(marking.has_beats)
        self.label_picker.setVisible(self.track == SPANS)
        self.label_picker.refresh()
        self.description_label.setText(marking.suggestion.note if marking.suggestion else "")
        self.description_label.setVisible(bool(self.description_label.text()))
        self.progress.refresh()

    def _list_events(self, column: str, descending: bool) -> None:
        marking, has_events = self._marking, self.track == SPANS
        all_events = (
            marking.events.all_events
            if has_events
            else list_beats(marking.blinding.visible_layers, Heart(self.track))
        )
        attributes = all_events.used_attributes
        for combo, any_text, names in (
            (self.label_combo, "All labels", {item.tag.label for item in attributes}),
            (
                self.source_combo,
                "All sources",
                {x for a in attributes for x in (a.source, a.rater)},
            ),
        ):
            # The selected name stays while its events are absent, as during a chain's run.
            choices = sorted((names | {combo.currentData() or ""}) - {""}, key=str.casefold)
            populate_combo_box(combo, {"": any_text} | {name: name for name in choices})
        scroll_position = self.view.verticalScrollBar().value()
        events = (
            marking.events.filtered_events if has_events else self._get_filter().apply(all_events)
        )
        events = sort_events(events, column, descending)
        self.model.set_events(events, 1 if has_events else 3)
        self.view.verticalScrollBar().setValue(scroll_position)
        noun = ("event" if has_events else "beat") + "s" * (len(all_events) != 1)
        count_text = f"{len(events):,} of {len(all_events):,} {noun}"
        if has_events and (suggestion_count := len(marking.events.suggestions)):
            count_text += f", {suggestion_count:,} suggested"
        empty_text = "Drag across the traces to add an event" if has_events else "No beats"
        self.count_label.setText(count_text if len(all_events) else empty_text)
        for button in (self.accept_button, self.reject_button, self._accept_all_button):
            button.setVisible(has_events)

    def _select_current_row(self) -> None:
        marking, events = self._marking, self.model.events
        rows: list[int] = []
        if marking.single_selection and marking.selected_track == self.track:
            rows = np.flatnonzero(events.rows["id"] == marking.single_selection.id).tolist()
        elif self.track == SPANS and marking.current_span:
            rows = find_span_indices(events, marking.current_span)
        selected_rows = self._get_selected_rows()
        if rows and not np.isin(rows, selected_rows).any():
            self.view.selectionModel().setCurrentIndex(
                self.model.index(rows[0], 0),
                QItemSelectionModel.SelectionFlag.ClearAndSelect
                | QItemSelectionModel.SelectionFlag.Rows,
            )

    def _get_filter(self) -> EventFilter:
        return EventFilter(
            self.label_combo.currentData() or "",
            self.source_combo.currentData() or "",
            _STATUS_FILTERS[self.status_combo.currentData()],
            self.search_edit.text(),
        )

    def _get_selected_rows(self) -> NDArray[np.intp]:
        ranges = self.view.selectionModel().selection()
        blocks = [np.arange(r.top(), r.bottom() + 1) for r in map(ranges.at, range(ranges.count()))]
        return np.unique(np.concatenate([np.empty(0, np.intp), *blocks]))

    def _update_buttons(self) -> None:
        for button in (self.accept_button, self.reject_button):
            button.setEnabled(self.view.selectionModel().hasSelection())
        self._accept_all_button.setEnabled(bool(len(self._marking.events.suggestions)))
        self.export_button.setEnabled(bool(len(self.model.events)))

    def _decide(self, status: Status) -> None:
        events = self.model.events.take(self._get_selected_rows())
        is_suggestion = len(events) == 1 and events[0].status is Status.SUGGESTED
        suggestion = events[0].span if is_suggestion else None
        event_keys.decide_events(self._marking, events, status)
        if suggestion:
            # Its label decides which suggestions are skipped, as it does for the keys.
            self._marking.update_state(suggestion=suggestion)
            event_keys.go_to_next_suggestion(self._marking)

    def _export_events(self) -> None:
        prompt_event_export(self._marking, self.model.events)

    def _on_filter_changed(self) -> None:
        self._marking.events.filter = self._get_filter() if self.track == SPANS else EventFilter()
        self.invalidate()

    def _on_selection_changed(self) -> None:
        self._update_buttons()
        if self._is_syncing or not len(rows := self._get_selected_rows()):
            return
        marking, events = self._marking, self.model.events
        current_row = self.view.currentIndex().row()
        event = events[current_row if current_row in rows else rows[0]]
        if self.track == SPANS and len(rows) == 1:
            event_keys.go_to_event(marking, event)
        else:
            marking.viewport.ensure_visible(event.onset_s)
            marking.select_marks(self.track, events.rows["id"][rows], event.onset_s)
            if self.track == SPANS:
                marking.update_state(selected_events=events.take(rows))
        marking.activate_tool()
