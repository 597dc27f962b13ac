"""Dialog to configure a scenario, and to open or save the simulated recording."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from PySide6.QtWidgets import QDialogButtonBox, QGridLayout, QListWidget, QPushButton, QWidget

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.core import FetalviewError, Progress, Recording
from fetalview.formats.overwrite import parse_conflicts
from fetalview.formats.reading import read_recording
from fetalview.formats.shared.options import MissingOptionError, ReadOptions
from fetalview.formats.simulation_files import save_simulation
from fetalview.simulate.scenarios import SCENARIOS, Scenario
from fetalview.simulate.settings import get_declared_settings
from fetalview.ui.services.jobs import Job
from fetalview.ui.simulate.editor import SettingEditor
from fetalview.ui.widgets.dialog import Dialog
from fetalview.ui.widgets.dialogs import ask_open_path, ask_save_path, confirm_overwrite
from fetalview.ui.widgets.layouts import STRETCH, hbox, vbox
from fetalview.ui.widgets.text import ElidedLabel, create_label

type AskOptions = Callable[[QWidget, Path, MissingOptionError], ReadOptions | None]
"""Prompts for the read options that a file does not specify."""

_FILE_FILTERS = "EDF+ (*.edf);;BDF+ (*.bdf);;WFDB (*.hea);;CSV (*.csv)"
# The other settings follow in declaration order.
_LEADING_SETTINGS = ("duration_s", "fs_hz", "seed", "fetuses", "weeks", "fetal_bpm", "twin_bpm")


class SimulationDialog(Dialog):
    def __init__(self, parent: QWidget | None, ask_options: AskOptions) -> None:
        super().__init__(parent)
        self._ask_options = ask_options
        self.setWindowTitle("Simulate a recording")
        self.recording: Recording | None = None
        self.editors: dict[str, SettingEditor] = {}
        self._eeg: Recording | None = None
        self._job = Job(self)
        self.scenario_list = QListWidget()
        self.scenario_list.addItems([scenario.title for scenario in SCENARIOS.values()])
        self.scenario_list.setSpacing(2)
        self.scenario_list.setFixedWidth(self.scenario_list.sizeHintForColumn(0) + 24)
        self.status_label = create_label(wrap=True)
        self._description = create_label(muted=True, wrap=True)
        self._form = QWidget()
        self._eeg_name = ElidedLabel("No file chosen", muted=True)
        self.eeg_button = QPushButton("Choose the EEG…", autoDefault=False)
        self.buttons = QDialogButtonBox(QDialogButtonBox.StandardButton.Cancel)
        self.save_button = self.buttons.addButton(
            "Save and open…", QDialogButtonBox.ButtonRole.ActionRole
        )
        self.open_button = self.buttons.addButton("Open", QDialogButtonBox.ButtonRole.ActionRole)
        self.open_button.setToolTip("Open it without writing a file; annotations are not saved")
        self.save_button.setToolTip(
            "Write the recording, with its true beats and signal in sidecar files"
        )

        eeg_row = hbox(self.eeg_button, (self._eeg_name, 1))
        self._right_column = vbox(
            self._description, eeg_row, self._form, STRETCH, self.status_label, self.buttons
        )
        hbox(self.scenario_list, (self._right_column, 1), parent=self, spacing=12)

        self.open_button.setDefault(True)
        self.scenario_list.currentRowChanged.connect(self._show_scenario)
        self.eeg_button.clicked.connect(self._ask_eeg)
        self.open_button.clicked.connect(lambda: self._start_simulation(None))
        self.save_button.clicked.connect(self._ask_output_path)
        self.buttons.rejected.connect(self.reject)
        self.finished.connect(self._job.cancel)
        self._job.busy_changed.connect(self._on_busy_changed)
        self.scenario_list.setCurrentRow(0)

    @property
    def scenario(self) -> Scenario:
        return list(SCENARIOS.values())[self.scenario_list.currentRow()]

    def _show_scenario(self) -> None:
        scenario, form = self.scenario, QWidget()
        self._description.setText(scenario.description)
        self.status_label.clear()
        self.eeg_button.setVisible(scenario.needs_eeg)
        self._eeg_name.setVisible(scenario.needs_eeg)
        settings = get_declared_settings(scenario.settings)
        names = [
            name for name in dict.fromkeys((*_LEADING_SETTINGS, *settings)) if name in settings
        ]
        self.editors = {n: SettingEditor(settings[n], getattr(scenario.settings, n)) for n in names}
        grid = QGridLayout(form)
        grid.setContentsMargins(0, 0, 0, 0)
        grid.setColumnMinimumWidth(2, 12)
        row_count = (len(names) + 1) // 2
        for index, editor in enumerate(self.editors.values()):
            column, row = divmod(index, row_count)
            grid.addWidget(editor.label_widget, row, 3 * column)
            grid.addWidget(editor.input_widget, row, 3 * column + 1)
            grid.setColumnStretch(3 * column + 1, 1)
        self._right_column.replaceWidget(self._form, form)
        self._form.hide()
        self._form.deleteLater()
        self._form = form

    def _ask_eeg(self) -> None:
        path = ask_open_path(self, "Choose the EEG", "Recordings (*)")
        if path is None:
            return

        def read_eeg(options: ReadOptions) -> None:
            self._job.start(
                lambda _: AnnotatedRecording.open(path, options).recording,
                self._set_eeg,
                handle_error,
            )

        def handle_error(error: FetalviewError) -> None:
            if not isinstance(error, MissingOptionError):
                self._on_error(error)
            elif options := self._ask_options(self, path, error):
                read_eeg(options)

        read_eeg(ReadOptions())

    def _set_eeg(self, recording: Recording) -> None:
        self._eeg = recording
        self._eeg_name.setText(str(recording.path))

    def _ask_output_path(self) -> None:
        name = f"simulated-{self.scenario.name}.edf"
        if path := ask_save_path(self, "Save the simulated recording", name, _FILE_FILTERS):
            self._start_simulation(path)

    def _start_simulation(self, path: Path | None, overwrite: bool = False) -> None:
        scenario = self.scenario
        eeg = self._eeg if scenario.needs_eeg else None
        changes: dict[str, Any] = {name: editor.value for name, editor in self.editors.items()}

        def run_simulation(progress: Progress) -> Recording:
            simulation = scenario.simulate(eeg, **changes)
            if path is None:
                return simulation.recording

            progress(0.5)
            save_simulation(simulation, path, eeg, overwrite)
            return read_recording(path)

        def handle_error(error: FetalviewError) -> None:
            if conflicts := parse_conflicts(str(error)):
                confirm_overwrite(
                    self, conflicts, lambda: self._start_simulation(path, overwrite=True)
                )
            else:
                self._on_error(error)

        self._job.start(run_simulation, self._on_simulated, handle_error)

    def _on_simulated(self, recording: Recording) -> None:
        self.recording = recording
        self.accept()

    def _on_error(self, error: FetalviewError) -> None:
        self.status_label.setText(f"⚠ {error}")

    def _on_busy_changed(self, is_busy: bool) -> None:
        self.status_label.setText("Working…" if is_busy else "")
        for widget in (self.open_button, self.save_button, self.eeg_button, self.scenario_list):
            widget.setEnabled(not is_busy)


def ask_simulation(parent: QWidget | None, ask_options: AskOptions) -> Recording | None:
    dialog = SimulationDialog(parent, ask_options)
    dialog.exec()
    dialog.deleteLater()
    return dialog.recording
