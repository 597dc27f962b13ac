"""Dialog that selects the report's contents and writes it in the background."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path

from PySide6.QtCore import QUrl
from PySide6.QtGui import QDesktopServices
from PySide6.QtWidgets import (
    QCheckBox,
    QComboBox,
    QDialogButtonBox,
    QFormLayout,
    QGridLayout,
    QGroupBox,
    QLineEdit,
    QPlainTextEdit,
)

from fetalview.analysis.newborn import is_neonatal
from fetalview.core import FetalviewError, Role
from fetalview.ui.report.document import write_report
from fetalview.ui.report.request import ReportRequest, Section, select_default_sections
from fetalview.ui.services.context import Context
from fetalview.ui.services.jobs import Job, JobProgressBar
from fetalview.ui.traces.context import TraceContext
from fetalview.ui.traces.export import PageSetup
from fetalview.ui.widgets.ctg_paper import FAST_PAPER, SLOW_PAPER
from fetalview.ui.widgets.dialog import Dialog
from fetalview.ui.widgets.dialogs import ask_save_path, report_errors
from fetalview.ui.widgets.layouts import vbox
from fetalview.ui.widgets.text import create_label, format_time, parse_time

_ON_SCREEN, _EVERY_PAGE, _AT_TIMES = "The page on screen", "Every page", "These pages:"


class ReportDialog(Dialog):
    def __init__(self, context: TraceContext) -> None:
        super().__init__(context.frame)
        self.setWindowTitle("Report")
        self._context, self._job = context, Job(self)
        has_eeg, is_postnatal = Role.EEG in context.recording.roles, is_neonatal(context.recording)
        available_sections = (
            section
            for section in Section
            if has_eeg or section not in (Section.EEG, Section.TRENDS)
        )
        self.section_boxes = {section: QCheckBox(section) for section in available_sections}
        self.anonymise_box = QCheckBox("Anonymise: no names, dates, file names or notes")
        self.scope_box, self.samples_box, self.paper_box = QComboBox(), QComboBox(), QComboBox()
        self.scope_box.addItem("Whole recording")
        origin = context.traces.page_layout.origin
        if context.viewport.selection is not None:
            self.scope_box.addItem(
                "Selection, "
                + " to ".join(format_time(t, 0, origin) for t in context.viewport.selection)
            )
        default_option = (
            "Longest interburst interval and each finding"
            if has_eeg
            else "Two examples at fixed times"
        )
        self.samples_box.addItems([default_option, _ON_SCREEN, _EVERY_PAGE, _AT_TIMES])
        self.times_edit = QLineEdit(format_time(context.viewport.start_s, 0, origin))
        self.times_edit.setEnabled(False)
        self.times_edit.setToolTip("Start time of each page, separated by commas: 0:20, 1:15")
        self.samples_box.currentTextChanged.connect(
            lambda text: self.times_edit.setEnabled(text == _AT_TIMES)
        )
        self.paper_box.addItem("Automatic")
        for paper in (SLOW_PAPER, FAST_PAPER):
            self.paper_box.addItem(paper.title, int(paper.cm_per_min))
        buttons = QDialogButtonBox(QDialogButtonBox.StandardButton.Cancel)
        self.save_button = buttons.addButton("Save as PDF…", QDialogButtonBox.ButtonRole.ActionRole)

        contents = QGroupBox("Contents")
        grid = QGridLayout(contents)
        for index, box in enumerate(self.section_boxes.values()):
            grid.addWidget(box, index % 5, index // 5)
        default_sections = select_default_sections(context.recording)
        for section, box in self.section_boxes.items():
            box.setChecked(section in default_sections or bool(context.tuning.pinned_chains))
        self.samples_box.activated.connect(
            lambda: self.section_boxes[Section.TRACES].setChecked(True)
        )
        self.paper_box.activated.connect(lambda: self.section_boxes[Section.HEART].setChecked(True))
        self._stored_conclusion = context.session.annotated.case.conclusion
        self.conclusion_edit = QPlainTextEdit(self._stored_conclusion, tabChangesFocus=True)
        self.conclusion_edit.setPlaceholderText("Stored with the case, and printed for signing")
        self.conclusion_edit.setMaximumHeight(6 * self.fontMetrics().lineSpacing())
        form = QFormLayout()
        form.addRow("Conclusion", self.conclusion_edit)
        form.addRow("Interval", self.scope_box)
        form.addRow("Trace pages", self.samples_box)
        form.addRow("Start times", self.times_edit)
        form.addRow("CTG paper", self.paper_box)
        form.setRowVisible(self.paper_box, not is_postnatal)
        form.addRow(
            create_label("Traces are printed with the montage, filters and scales on screen.", True)
        )
        job_bar = JobProgressBar(self._job, "Writing")
        job_bar.cancel_button.hide()  # Duplicates the dialog's Cancel.
        vbox(contents, form, self.anonymise_box, job_bar, buttons, parent=self)

        self.save_button.setDefault(True)
        self.save_button.clicked.connect(self._prompt_save)
        self._job.busy_changed.connect(self.save_button.setDisabled)
        buttons.rejected.connect(self.reject)
        self.finished.connect(self._job.cancel)
        # Cancel also stores it, so that no typed text is lost; undo reverts it.
        self.finished.connect(self._store_conclusion)

    def build_request(self) -> ReportRequest:
        """Build a request from the window's chain, pinned chains, beats in use and reference."""
        session, chain = self._context.session, self._context.tuning.chain
        chains = {chain.name: chain} if chain else {}
        for name, pinned_chain in session.tuning.pinned_chains.items():
            is_duplicate = chains.get(name, pinned_chain) != pinned_chain
            chains[name + " (pinned)" * is_duplicate] = pinned_chain
        case = session.scoring.build_scoring_case()
        scope = session.viewport.selection if self.scope_box.currentIndex() else None
        source = session.beats.get_source(session.results.full_result, follow_tool=False)
        protocol = replace(case.protocol, scope=scope, montage=session.get_inputs().montage)
        return ReportRequest(
            replace(case, protocol=protocol),
            replace(session.annotated.case, conclusion=self.conclusion_edit.toPlainText()),
            chains,
            {
                name: r
                for name, listed_chain in chains.items()
                if (r := session.results.get_full_run(listed_chain).result)
            },
            self.anonymise_box.isChecked(),
            source.key if source else "",
            self._parse_page_starts(),
            self.paper_box.currentData(),
            frozenset(section for section, box in self.section_boxes.items() if box.isChecked()),
            PageSetup.from_trace_view(self._context.traces),
            self.samples_box.currentText() == _EVERY_PAGE,
        )

    def _store_conclusion(self) -> None:
        annotated, text = self._context.session.annotated, self.conclusion_edit.toPlainText()
        if text != self._stored_conclusion:
            with report_errors(self._context.frame):
                annotated.set_case(replace(annotated.case, conclusion=text))
                self._stored_conclusion = text

    def _parse_page_starts(self) -> tuple[float, ...]:
        viewport, origin = self._context.viewport, self._context.traces.page_layout.origin
        if self.samples_box.currentText() != _AT_TIMES:
            return (viewport.start_s,) * (self.samples_box.currentText() == _ON_SCREEN)
        texts = filter(None, map(str.strip, re.split(r"[,;\s]", self.times_edit.text())))
        starts_s = tuple(parse_time(text, origin) for text in texts)
        if not starts_s or not all(0 <= start_s < viewport.duration_s for start_s in starts_s):
            duration_text = format_time(viewport.duration_s)
            raise FetalviewError(
                f"Start times {self.times_edit.text()!r}: enter one or more times within the "
                f"recording, which lasts {duration_text}"
            )
        return starts_s

    def _prompt_save(self) -> None:
        name = "report" if self.anonymise_box.isChecked() else self._context.recording.name
        self._store_conclusion()
        with report_errors(self):
            request = self.build_request()
            if path := ask_save_path(self, "Save the report", f"{name}.pdf", "PDF (*.pdf)"):
                self._job.start(
                    lambda progress: write_report(request, path, progress, overwrite=True),
                    lambda _: self._on_saved(path),
                )

    def _on_saved(self, path: Path) -> None:
        context = self._context
        context.frame.show_banner(
            f"Saved the report as {path}", "Open", partial(_open_pdf, context, path)
        )
        self.accept()


def _open_pdf(context: Context, path: Path) -> None:
    if not QDesktopServices.openUrl(QUrl.fromLocalFile(path)):
        context.frame.show_error(f"{path}: no PDF viewer is installed")
