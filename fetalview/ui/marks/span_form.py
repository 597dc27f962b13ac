"""Dialog for the label, channel, times and note of one span."""

from typing import override

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QComboBox, QFormLayout, QLineEdit, QListWidget, QListWidgetItem

from fetalview.annotations.edits import span_edits
from fetalview.core import FetalviewError, Span
from fetalview.core.marks import join_channels
from fetalview.ui.marks.form import Form
from fetalview.ui.marks.marking import Marking
from fetalview.ui.marks.span_keys import get_target_span
from fetalview.ui.widgets.text import format_time, parse_time


class SpanForm(Form):
    def __init__(self, marking: Marking) -> None:
        self._editor, self._annotated = marking.editor, marking.annotated
        self._origin = marking.clock_origin
        self._mark = get_target_span(marking)
        super().__init__(marking.frame, "Edit event")
        span = self._mark.span
        self.note_edit = QLineEdit(span.note)
        self.note_edit.setMinimumWidth(320)
        self.label_combo = QComboBox(editable=True)
        self.label_combo.addItems([entry.name for entry in self._annotated.labels.labels])
        self.label_combo.setCurrentText(span.label)
        self.channel_list = QListWidget()
        self.channel_list.setToolTip("With none ticked, the event covers all channels")
        self.channel_list.setMaximumHeight(140)
        recorded_labels = [channel.label for channel in self._annotated.recording.channels]
        span_labels = [span.channel] if span.channel in recorded_labels else span.channels
        for name in dict.fromkeys((*span_labels, *recorded_labels)):
            state = Qt.CheckState.Checked if name in span_labels else Qt.CheckState.Unchecked
            QListWidgetItem(name, self.channel_list).setCheckState(state)
        self.start_edit, self.end_edit = (
            QLineEdit(marking.format_time(time_s, 3)) for time_s in span.stretch
        )
        form = QFormLayout()
        for display_name, widget in (
            ("&Note", self.note_edit),
            ("&Label", self.label_combo),
            ("&Channels", self.channel_list),
            ("&Start", self.start_edit),
            ("&End", self.end_edit),
        ):
            form.addRow(display_name, widget)
        self.body.addLayout(form)
        self.note_edit.setFocus()

    @override
    def apply(self) -> None:
        old_span = self._mark.span
        # An unedited time retains the precision that its field does not display.
        start_s, stop_s = (
            time_s
            if line_edit.text() == format_time(time_s, 3, self._origin)
            else parse_time(line_edit.text(), self._origin, time_s)
            for line_edit, time_s in zip(
                (self.start_edit, self.end_edit), old_span.stretch, strict=True
            )
        )
        if stop_s < start_s:
            raise FetalviewError(f"The end, {self.end_edit.text()}, is before the start")
        duration_s = (
            old_span.duration_s if (start_s, stop_s) == old_span.stretch else stop_s - start_s
        )
        items = map(self.channel_list.item, range(self.channel_list.count()))
        channel = join_channels(x.text() for x in items if x.checkState() == Qt.CheckState.Checked)
        name = self.label_combo.currentText().strip() or old_span.label
        span = Span(start_s, duration_s, name, channel, self.note_edit.text())
        span_edits.update_span(self._editor, self._mark.id, span)
