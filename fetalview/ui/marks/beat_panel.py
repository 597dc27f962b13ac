"""Beats tab of the Annotations dock: heart selection, review flags and review progress."""

from typing import override

import numpy as np
from PySide6.QtCore import Qt
from PySide6.QtWidgets import (
    QButtonGroup,
    QCheckBox,
    QListWidget,
    QListWidgetItem,
    QPushButton,
    QSizePolicy,
)

from fetalview.analysis.newborn import is_neonatal
from fetalview.annotations.edits.reviewed_intervals import find_unreviewed_intervals
from fetalview.annotations.marks.review_flags import ReviewFlag
from fetalview.core import Heart
from fetalview.core.marks import PREMATURE, format_beat_type
from fetalview.ui.marks import beat_keys
from fetalview.ui.marks.controls import (
    ReviewProgress,
    build_action_button,
    build_action_checkbox,
    build_column,
    build_row,
)
from fetalview.ui.marks.marking import Marking
from fetalview.ui.marks.rr_overview import RrOverview
from fetalview.ui.marks.rr_plot import compute_rr_intervals
from fetalview.ui.widgets.drawing import format_beat_legend
from fetalview.ui.widgets.tab import Tab
from fetalview.ui.widgets.text import create_label, format_tooltip

_HEART_LABELS = {Heart.FETAL: "▼ Fetal", Heart.MATERNAL: "▽ Maternal", Heart.FETAL2: "◆ Twin"}
_MAX_LISTED_FLAGS = 200


class BeatPanel(Tab):
    def __init__(self, marking: Marking) -> None:
        super().__init__()
        self._marking = marking
        self._heart_buttons = QButtonGroup(self)
        for heart_index in range(len(Heart)):
            button = QPushButton()
            button.setCheckable(True)
            button.setFocusPolicy(Qt.FocusPolicy.NoFocus)
            button.setMinimumWidth(40)
            self._heart_buttons.addButton(button, heart_index)
        self._heart_row = build_row(*self._heart_buttons.buttons())
        self._heart_buttons.idClicked.connect(self._select_heart)
        self.headline, self.detail = create_label(), create_label(muted=True, wrap=True)
        font = self.headline.font()
        font.setBold(True)
        self.headline.setFont(font)
        self.detail.setToolTip(format_tooltip(f"Beat types: {format_beat_legend()}"))
        self.detail.setAlignment(Qt.AlignmentFlag.AlignTop)
        self.detail.setFixedHeight(2 * self.fontMetrics().lineSpacing() + 2)
        self.from_chain_button = build_action_button(
            marking, "Start from the chain's beats", "beats.take"
        )
        self._from_file_button = build_action_button(
            marking, "Start from the file's beats", "seed.file"
        )
        self._navigation_row = build_row(
            build_action_button(marking, "Previous (B)", "go.previous"),
            build_action_button(marking, "Accept", "edit.accept"),
            build_action_button(marking, "Next (N)", "go.next"),
        )
        self.accept_types_button = build_action_button(marking, "", "type.accept")
        self.flag_list = QListWidget()
        self.flag_list.setToolTip("Review flags, most probable error first (Shift+N)")
        self.flag_list.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.flag_list.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.flag_list.setWordWrap(True)
        self.flag_list.setTextElideMode(Qt.TextElideMode.ElideNone)
        self.flag_list.setVerticalScrollMode(QListWidget.ScrollMode.ScrollPerPixel)
        self.flag_list.setAlternatingRowColors(True)
        self.flag_list.setMinimumHeight(3 * self.fontMetrics().height())
        self.flag_list.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Ignored)
        self.flag_list.itemClicked.connect(self._go_to_flag)
        self.rr_overview, self.progress = RrOverview(marking), ReviewProgress(marking)
        self.poincare_checkbox = QCheckBox("Poincaré plot")
        self.poincare_checkbox.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.poincare_checkbox.toggled.connect(self.rr_overview.show_poincare)
        self._lane_checkbox = build_action_checkbox(marking, "Noise-weighted", "beats.lane")
        self._view_options = build_row(self.poincare_checkbox, self._lane_checkbox)
        layout = build_column(
            self,
            self._heart_row,
            *(self.headline, self.detail, self.from_chain_button, self._from_file_button),
            *(self._navigation_row, self.flag_list, self.accept_types_button),
            *(self.rr_overview, self._view_options, self.progress),
        )
        layout.setStretchFactor(self.flag_list, 20)
        layout.setStretchFactor(self.rr_overview, 20)
        layout.insertStretch(layout.indexOf(self.progress), 1)
        self._drawn_state: tuple[object, ...] = ()
        self._listed_origin = marking.clock_origin
        self._listed_flags: list[ReviewFlag] = []
        self.invalidate_on(marking.changed, marking.redrawn, marking.frame.theme_changed)
        marking.frame.theme_changed.connect(self.rr_overview.invalidate_plot)

    @override
    def refresh(self) -> None:
        marking = self._marking
        beat_count = len(marking.layer.get_table(marking.heart))
        flag_count = len(marking.review_flags)
        is_newborn = is_neonatal(marking.session.recording)
        for heart, button in zip(Heart, self._heart_buttons.buttons(), strict=True):
            button.setChecked(heart is marking.heart)
            button.setText(
                "▼ Patient" if is_newborn and heart is Heart.FETAL else _HEART_LABELS[heart]
            )
        # A neonate's recording has one heart, unless the H key selects another.
        self._heart_row.setVisible(not is_newborn or marking.heart is not Heart.FETAL)
        self.from_chain_button.setVisible(
            not beat_count and bool(marking.result and marking.result.beats)
        )
        self._from_file_button.setVisible(not beat_count and not marking.blinding.to_raters)
        self._navigation_row.setVisible(bool(beat_count))
        self._navigation_row.setEnabled(bool(flag_count))
        self.rr_overview.setVisible(bool(beat_count))
        self._view_options.setVisible(bool(beat_count))
        self._lane_checkbox.setChecked(marking.actions.is_checked("marks.beats.lane"))
        self._show_findings()
        if beat_count:
            self.headline.setText(
                f"{beat_count:,} beat{'s' * (beat_count > 1)}, "
                f"{flag_count:,} review flag{'s' * (flag_count != 1)}"
            )
        else:
            self.headline.setText(f"No {marking.format_beats_name()} yet")
        self.detail.setText(self._format_detail(beat_count, flag_count))
        self.progress.refresh()
        state = (
            marking.annotated.document,
            marking.rater,
            marking.heart,
            marking.findings.irregular_intervals,
        )
        if state != self._drawn_state:
            self._drawn_state = state
            self.rr_overview.invalidate_plot()

    def _show_findings(self) -> None:
        review_flags = self._marking.review_flags[:_MAX_LISTED_FLAGS]
        suggested_beats = self._marking.findings.suggested_beats
        self.flag_list.setVisible(bool(review_flags))
        if (review_flags, self._marking.clock_origin) != (self._listed_flags, self._listed_origin):
            self._listed_flags, self._listed_origin = review_flags, self._marking.clock_origin
            self.flag_list.clear()
            for review_flag in review_flags:
                self.flag_list.addItem(
                    f"{self._marking.format_time(review_flag.time_s, 1)}  {review_flag.text}"
                )
        premature_count = int(np.count_nonzero(suggested_beats.types == PREMATURE))
        counts = {
            "premature": premature_count,
            "after a pause": len(suggested_beats) - premature_count,
        }
        text = ", ".join(
            f"{count:,} {description}" for description, count in counts.items() if count
        )
        noun = "type" + "s" * (len(suggested_beats) != 1)
        self.accept_types_button.setText(f"Accept {len(suggested_beats):,} suggested beat {noun}")
        self.accept_types_button.setToolTip(f"{text} (Shift+T)")
        self.accept_types_button.setVisible(bool(text))

    def _go_to_flag(self, item: QListWidgetItem) -> None:
        self._marking.activate_tool()
        self._marking.go_to_time(self._listed_flags[self.flag_list.row(item)].time_s)

    def _format_detail(self, beat_count: int, flag_count: int) -> str:
        marking = self._marking
        if not beat_count:
            return "Click an R-peak to add a beat, or start from detected beats."
        if review_flag := beat_keys.get_flag_at_cursor(marking):
            return f"{self._marking.format_time(review_flag.time_s, 2)}  {review_flag.text}"
        if beat := marking.single_selection:
            suggested_beats = marking.findings.suggested_beats.between(
                beat.time_s, beat.time_s + 1e-6
            )
            if len(suggested_beats) and suggested_beats.types is not None:
                rr_ms = compute_rr_intervals(marking, beat.time_s - 5, beat.time_s)[1]
                return (
                    f"Suggested: {format_beat_type(suggested_beats.types[0])}. "
                    f"RR {rr_ms[-1]:.0f} ms, local median {np.nanmedian(rr_ms):.0f} ms"
                )
            return (
                f"{marking.format_time(beat.time_s, 3)}  "
                f"{format_beat_type(beat.tag.label).capitalize()}, {beat.tag.provenance}"
            )
        if len(marking.selected_marks):
            return f"{len(marking.selected_marks):,} selected. T: type, Alt+←→: move, Del: delete"
        if flag_count:
            return "N: next review flag. Enter: accept. A: add, Del: delete, T: type."
        unreviewed_intervals = find_unreviewed_intervals(
            marking.layer, marking.heart, marking.session.recording
        )
        return (
            "Check this page, then press R to mark it as reviewed." if unreviewed_intervals else ""
        )

    def _select_heart(self, heart_index: int) -> None:
        self._marking.update_state(heart=list(Heart)[heart_index], on_spans=False)
        self._marking.activate_tool()
