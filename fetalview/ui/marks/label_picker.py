"""The labels for new events with their keys, and the options for channels and page scoring."""

from typing import override

from PySide6.QtCore import Qt
from PySide6.QtGui import QResizeEvent
from PySide6.QtWidgets import QListWidget, QListWidgetItem, QSizePolicy, QWidget

from fetalview.annotations.marks.labels import LabelSet
from fetalview.ui.marks import span_keys
from fetalview.ui.marks.controls import build_action_checkbox, build_column, build_row, build_swatch
from fetalview.ui.marks.marking import Marking
from fetalview.ui.widgets.text import format_tooltip


class LabelPicker(QWidget):
    def __init__(self, marking: Marking) -> None:
        super().__init__()
        self._marking = marking
        self._listed_state: tuple[LabelSet, int] | None = None
        self.label_list = QListWidget()
        self.label_list.setFlow(QListWidget.Flow.LeftToRight)
        self.label_list.setWrapping(True)
        self.label_list.setResizeMode(QListWidget.ResizeMode.Adjust)
        self.label_list.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.label_list.setAccessibleName("Labels")
        self.label_list.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.label_list.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Ignored)
        self.label_list.setMinimumHeight(3 * (self.fontMetrics().height() + 3) + 2)
        self.label_list.itemClicked.connect(self._on_label_clicked)
        self._all_channels_box = build_action_checkbox(marking, "All channels", "mode.all-channels")
        self._score_pages_box = build_action_checkbox(marking, "Score pages", "mode.pages")
        options_row = build_row(self._all_channels_box, self._score_pages_box)
        build_column(self, self.label_list, options_row, margin=0).setStretch(0, 1)

    def refresh(self) -> None:
        marking, label_set = self._marking, self._marking.annotated.labels
        # During page scoring, key 0 means no label.
        key_count = 9 if marking.scoring_pages else 10
        if (label_set, key_count) != self._listed_state:
            self._listed_state = (label_set, key_count)
            self.label_list.clear()
            for number, label in enumerate(label_set.labels, 1):
                text = f"{number % 10} {label.name}" if number <= key_count else label.name
                item = QListWidgetItem(build_swatch(label_set.get_label(label.name).colour), text)
                item.setToolTip(format_tooltip(label.definition))
                self.label_list.addItem(item)
            self._limit_height()
        self.label_list.setCurrentRow([x.name for x in label_set.labels].index(marking.label))
        self._all_channels_box.setChecked(marking.all_channels)
        self._score_pages_box.setChecked(marking.scoring_pages)

    @override
    def resizeEvent(self, event: QResizeEvent) -> None:
        self._limit_height()

    def _limit_height(self) -> None:
        """Leave the height that the labels do not need to the event list."""
        view = self.label_list
        view.doItemsLayout()
        if view.count():
            bottom_px = view.rectForIndex(view.model().index(view.count() - 1, 0)).bottom()
            self.setMaximumHeight(
                max(bottom_px + 6 - view.minimumHeight(), 0) + self.minimumSizeHint().height()
            )

    def _on_label_clicked(self, item: QListWidgetItem) -> None:
        marking = self._marking
        name = marking.annotated.labels.labels[self.label_list.row(item)].name
        marking.try_edit(lambda: span_keys.apply_label(marking, name))
        marking.activate_tool()
