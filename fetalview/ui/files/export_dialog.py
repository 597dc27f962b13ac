"""Export dialog for signals and marks. Format losses are listed before anything is written."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from PySide6.QtCore import Qt
from PySide6.QtWidgets import (
    QCheckBox,
    QComboBox,
    QDialogButtonBox,
    QFormLayout,
    QHeaderView,
    QLineEdit,
    QListWidget,
    QListWidgetItem,
    QPlainTextEdit,
    QTreeWidget,
    QTreeWidgetItem,
)

from fetalview.analysis.newborn import format_role_name
from fetalview.core import FetalviewError, Progress
from fetalview.formats.overwrite import OverwritePolicy
from fetalview.formats.shared.export_plan import ExportPlan
from fetalview.formats.writing import EXPORT_FORMATS, plan_export
from fetalview.ui.files.export_items import list_mark_items, list_signal_items, make_labels_unique
from fetalview.ui.files.notice import NoticeLabel, format_sentence
from fetalview.ui.services.jobs import DebounceTimer, Job, JobProgressBar
from fetalview.ui.traces.context import TraceContext
from fetalview.ui.widgets import theme
from fetalview.ui.widgets.dialog import Dialog
from fetalview.ui.widgets.dialogs import ask_save_path
from fetalview.ui.widgets.layouts import hbox, vbox
from fetalview.ui.widgets.text import create_label, format_time, parse_time

_CHECKED, _UNCHECKED = Qt.CheckState.Checked, Qt.CheckState.Unchecked
_DEBOUNCE_MS = 120
_HALF_DAY_S = 43_200


class ExportDialog(Dialog):
    def __init__(self, context: TraceContext) -> None:
        super().__init__(context.frame)
        self.setWindowTitle("Export signals and annotations")
        self._context, self._job = context, Job(self)
        self._signals, self._marks = list_signal_items(context), list_mark_items(context)
        self._origin = context.traces.page_layout.origin
        # The last preset interval. A clock time has no date, so it is parsed as nearest to this.
        self._preset_interval = (0.0, context.recording.duration_s)
        self._displayed_losses: tuple[str, ...] = ()
        # A plan awaiting confirmation of warnings caused by its file name.
        self._pending_plan: ExportPlan | None = None
        self._debounce_timer = DebounceTimer(self, _DEBOUNCE_MS, self._check_losses)

        self.signal_tree, self.signal_items = QTreeWidget(), list[QTreeWidgetItem]()
        self.mark_list, self.format_box, self.range_box = QListWidget(), QComboBox(), QComboBox()
        self.start_edit, self.stop_edit = QLineEdit(), QLineEdit()
        self.anonymise_checkbox = QCheckBox("Anonymise: no names, dates or free text")
        self.notice, self.losses_view = NoticeLabel(1), QPlainTextEdit(readOnly=True)
        self._progress_bar = JobProgressBar(self._job)
        self._progress_bar.cancel_button.setText("Stop")  # The adjacent Cancel closes the dialog.
        buttons = QDialogButtonBox(QDialogButtonBox.StandardButton.Cancel)
        self.export_button = buttons.addButton("Export…", QDialogButtonBox.ButtonRole.ActionRole)
        self._populate_controls()
        self._build_layout(buttons)

        for signal in (
            self.signal_tree.itemChanged,
            self.mark_list.itemChanged,
            self.format_box.currentIndexChanged,
            self.start_edit.textChanged,
            self.stop_edit.textChanged,
            self.anonymise_checkbox.toggled,
        ):
            signal.connect(self._on_options_changed)
        for edit in (self.start_edit, self.stop_edit):
            edit.textEdited.connect(
                lambda: self.range_box.setCurrentIndex(self.range_box.count() - 1)
            )
        self.range_box.currentIndexChanged.connect(self._on_range_selected)
        self._progress_bar.cancelled.connect(self._on_cancelled)
        self.export_button.clicked.connect(self._start_export)
        buttons.rejected.connect(self.reject)
        self.finished.connect(self._debounce_timer.stop)
        self.finished.connect(self._job.cancel)
        self.range_box.setCurrentIndex(1 if context.viewport.selection else 0)
        self._on_range_selected()

    @property
    def is_busy(self) -> bool:
        return self._job.is_busy or self._debounce_timer.isActive()

    def _populate_controls(self) -> None:
        groups: dict[str, QTreeWidgetItem] = {}
        for export_item in self._signals:
            if export_item.chain not in groups:
                title = f"Output of {export_item.chain}" if export_item.chain else "Recorded"
                group = groups[export_item.chain] = QTreeWidgetItem(self.signal_tree, [title])
                group.setFlags(group.flags() | Qt.ItemFlag.ItemIsAutoTristate)
            channel = export_item.channel
            role_name = format_role_name(channel.role, self._context.recording)
            texts = [channel.label, role_name, f"{channel.fs_hz:g} Hz"]
            self.signal_items.append(item := QTreeWidgetItem(groups[export_item.chain], texts))
            item.setCheckState(0, _CHECKED if export_item.is_checked else _UNCHECKED)
        for marks in self._marks:
            QListWidgetItem(marks.title, self.mark_list).setCheckState(
                _CHECKED if marks.is_checked else _UNCHECKED
            )
        for suffix, title in EXPORT_FORMATS.items():
            self.format_box.addItem(title, suffix)
        context = self._context
        self.range_box.addItem("Whole recording", (0.0, context.recording.duration_s))
        if context.viewport.selection:
            self.range_box.addItem("Selection", context.viewport.selection)
        self.range_box.addItem("Page on screen", context.viewport.interval)
        self.range_box.addItem("Other", None)

    def _build_layout(self, buttons: QDialogButtonBox) -> None:
        tree = self.signal_tree
        tree.setColumnCount(3)
        tree.setHeaderHidden(True)
        tree.header().setStretchLastSection(False)
        tree.header().setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        tree.header().setSectionResizeMode(0, QHeaderView.ResizeMode.Stretch)
        tree.expandAll()
        time_row = hbox(self.start_edit, create_label("to"), self.stop_edit)
        form = QFormLayout()
        form.addRow("Format", self.format_box)
        form.addRow("Range", self.range_box)
        form.addRow("From", time_row)
        form.addRow(self.anonymise_checkbox)
        left_column = vbox(create_label("Signals"), tree)
        right_column = vbox(create_label("Annotations"), self.mark_list, 4, form)
        top_row = hbox((left_column, 6), 10, (right_column, 5))
        self.losses_view.setFixedHeight(6 * self.fontMetrics().lineSpacing() + 12)
        bottom_row = hbox((self._progress_bar, 1), buttons)
        vbox((top_row, 1), 4, self.notice, self.losses_view, bottom_row, parent=self)
        self.export_button.setDefault(True)
        self.resize(760, 540)

    def _on_range_selected(self) -> None:
        if interval := self.range_box.currentData():
            self._preset_interval = interval
            self.start_edit.setText(format_time(max(interval[0], 0.0), 3, self._origin))
            self.stop_edit.setText(format_time(interval[1], 3, self._origin))
        self._on_options_changed()

    def _on_options_changed(self) -> None:
        self._job.cancel()
        self._pending_plan = None
        self.export_button.setText("Export…")
        self.export_button.setEnabled(False)
        self.notice.show_text("Checking the format's limits…", theme.get_theme().muted)
        self._debounce_timer.start()

    def _on_cancelled(self) -> None:
        self.notice.show_text("Stopped. Nothing was written.")
        self._pending_plan = None
        self.export_button.setText("Export…")
        self.export_button.setEnabled(True)

    def _parse_position(self, text: str, preset_s: float) -> float:
        """Parse `text`; a clock time gets a date within the recording, nearest to `preset_s`."""
        duration_s = self._context.recording.duration_s
        margin_s = min(duration_s / 2, _HALF_DAY_S - 1)
        return parse_time(text, self._origin, min(max(preset_s, margin_s), duration_s - margin_s))

    def _build_plan_task(self, path: Path) -> Callable[[Progress], ExportPlan]:
        pairs = zip(self._signals, self.signal_items, strict=True)
        channels = make_labels_unique(
            [export_item for export_item, item in pairs if item.checkState(0) == _CHECKED]
        )
        marks = [
            m for i, m in enumerate(self._marks) if self.mark_list.item(i).checkState() == _CHECKED
        ]
        start_s, stop_s = self.range_box.currentData() or (
            self._parse_position(edit.text(), preset_s)
            for edit, preset_s in zip(
                (self.start_edit, self.stop_edit), self._preset_interval, strict=True
            )
        )
        annotated, anonymise = self._context.session.annotated, self.anonymise_checkbox.isChecked()
        recording = replace(self._context.recording, channels=channels, beats=(), spans=())
        names = [annotated.case.registration]
        return lambda progress: plan_export(
            recording,
            path,
            start_s=start_s,
            stop_s=stop_s,
            anonymise=anonymise,
            names=names,
            marks=[row for export_item in marks for row in export_item.read_rows()],
            progress=progress,
        )

    def _start_planning(self, path: Path, on_done: Callable[[ExportPlan], None]) -> None:
        try:
            self._job.start(self._build_plan_task(path), on_done, self._on_error)
        except FetalviewError as error:
            self._on_error(error)

    def _suggest_file_name(self) -> str:
        name = "recording" if self.anonymise_checkbox.isChecked() else self._context.recording.name
        safe_name = (
            re.sub(r"[^A-Za-z0-9_-]", "_", name)
            if self.format_box.currentData() == ".hea"
            else name
        )
        return f"{safe_name}_export{self.format_box.currentData()}"

    def _check_losses(self) -> None:
        self._displayed_losses = ()
        self._start_planning(Path(self._suggest_file_name()), self._show_losses)

    def _show_losses(self, plan: ExportPlan) -> None:
        self._displayed_losses = plan.losses
        self.losses_view.setPlainText(
            "\n".join(f"•  {format_sentence(loss)}" for loss in plan.losses)
        )
        if plan.losses:
            self.notice.show_text("This export changes or omits:", theme.get_theme().warning)
        else:
            self.notice.show_text(
                "Everything selected is exported without loss.", theme.get_theme().success
            )
        self.export_button.setEnabled(True)

    def _on_error(self, error: FetalviewError) -> None:
        text = str(error).removeprefix(f"{self._context.recording.name}: ")
        self.notice.show_text("This cannot be exported:", theme.get_theme().error)
        self.losses_view.setPlainText(format_sentence(text))

    def _start_export(self) -> None:
        if self._pending_plan:
            self._write_export(self._pending_plan)
            return
        suffix = self.format_box.currentData()
        filters = f"{EXPORT_FORMATS[suffix].partition(' (')[0]} (*{suffix})"
        if path := ask_save_path(self, "Export", self._suggest_file_name(), filters, "convert"):
            self._start_planning(path, self._confirm_plan)

    def _confirm_plan(self, plan: ExportPlan) -> None:
        """Write `plan`, or ask first if it overwrites more files or has losses not yet shown.

        The save dialog checked only one file, and the displayed losses were computed for another
        name.
        """
        overwrite_warnings = [
            f"{file.name} will be replaced" for file in plan.files[1:] if file.exists()
        ]
        overwrite_warnings += [
            f"{file.name} will be deleted" for file in plan.obsolete if file.exists()
        ]
        suggested_stem, selected_stem = Path(self._suggest_file_name()).stem, plan.files[0].stem
        accepted_losses = {
            loss.replace(suggested_stem, selected_stem) for loss in self._displayed_losses
        } | set(self._displayed_losses)
        if not overwrite_warnings and accepted_losses >= set(plan.losses):
            self._write_export(plan)
            return
        self._show_losses(replace(plan, losses=(*overwrite_warnings, *plan.losses)))
        self._pending_plan = plan
        self.export_button.setText("Export anyway")

    def _write_export(self, plan: ExportPlan) -> None:
        def handle_error(error: FetalviewError) -> None:
            self._on_cancelled()
            self._on_error(error)

        def finish_export(_: object) -> None:
            self._context.frame.show_status(f"Exported {plan.files[0]}")
            self.accept()

        self.export_button.setEnabled(False)
        self.notice.show_text(f"Writing and verifying {plan.files[0].name}…")
        policy = OverwritePolicy("convert", overwrite=True)
        self._job.start(
            lambda progress: plan.write(progress, policy.stage_files), finish_export, handle_error
        )
