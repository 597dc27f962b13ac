"""State shared by the Compare and Sweep tabs, the traces and the menus."""

from pathlib import Path

from PySide6.QtCore import QObject
from PySide6.QtGui import QGuiApplication

from fetalview.chains.chain import Chain
from fetalview.core import FetalviewError
from fetalview.evaluation.command import build_score_command, diff_settings
from fetalview.ui.compare.candidate_list import CandidateList
from fetalview.ui.compare.error_layer import ErrorLayer
from fetalview.ui.traces.context import TraceContext
from fetalview.ui.widgets.dialogs import ask_open_path


class Comparison(QObject):
    def __init__(self, context: TraceContext) -> None:
        super().__init__(context.frame)
        self.context, self.scoring = context, context.session.scoring
        self.candidates = CandidateList(context)
        self.error_layer = ErrorLayer(context)
        # The parameter that was changed last, until the Sweep tab selects it.
        self.moved_target, self._previous_chain = "", context.tuning.chain
        context.tuning.chain_changed.connect(self._record_moved_parameter)

    def pin_chain(self) -> None:
        if chain := self.context.tuning.chain:
            self.context.frame.show_status(f"Pinned as {self.candidates.pin_chain(chain)}")
            self.context.frame.show_tab("Compare")

    def try_all_chains(self) -> None:
        self.candidates.add_built_in_chains()
        self.context.frame.show_tab("Compare")

    def add_result(self) -> None:
        frame = self.context.frame
        if path := ask_open_path(frame, "Another program's beats or signals", "All files (*)"):
            # A file named after the recording is identified by its directory name.
            has_recording_name = path.name.startswith(self.context.recording.name)
            name = self.candidates.add_result(
                path.parent.name if has_recording_name else path.stem, path
            )
            frame.show_status(f"Added as {name}")
            frame.show_tab("Compare")

    def prepare_command_path(self) -> Path:
        """Save the mark file and return the recording's path for use in a CLI command.

        The command reads roles and marks from the mark file.
        """
        recording = self.context.recording
        if recording.path is None:
            raise FetalviewError(
                f"{recording.name} has no file for a command to read; export it and open that"
            )
        self.context.session.save()
        return recording.path

    def copy_command(self, name: str = "", chain: Chain | None = None) -> None:
        if chain := chain or self.context.tuning.chain:
            chains = {name or chain.name: chain}
            self.copy_to_clipboard(
                build_score_command([self.prepare_command_path()], chains, self.scoring.protocol)
            )

    def copy_to_clipboard(self, command: str) -> None:
        QGuiApplication.clipboard().setText(command)
        self.context.frame.show_status(f"Copied: {command}")

    def open_cohort(self) -> None:
        from fetalview.ui.compare.cohort_view import CohortView  # Imports pyqtgraph.

        tuning, window = self.context.tuning, self.context.frame.window()
        if (view := window.findChild(CohortView)) is None:
            view = CohortView(window)
            # Connect to the window: opening a row replaces the frame, but this view persists.
            view.open_requested.connect(window.open_source)  # type: ignore[attr-defined]
        chains, chain = tuning.pinned_chains, tuning.chain
        if chain is not None and chain not in chains.values():
            chains = {chain.name + " (current)" * (chain.name in chains): chain} | chains
        view.populate_chains(chains, self.context.recording)
        view.show()
        view.raise_()

    def _record_moved_parameter(self) -> None:
        chain, previous_chain = self.context.tuning.chain, self._previous_chain
        self._previous_chain = chain
        changes = diff_settings(chain, previous_chain) if chain and previous_chain else None
        if changes and len(changes) == 1:
            (self.moved_target,) = changes
