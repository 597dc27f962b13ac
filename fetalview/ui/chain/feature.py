"""Selects and starts the default chain, and adds the Chain menu and dock."""

import time
from dataclasses import replace
from functools import cache

from PySide6.QtCore import QObject, Qt
from PySide6.QtWidgets import QProgressBar

from fetalview.chains.chain import Chain
from fetalview.chains.chain_files import chain_to_toml, list_built_in_chains, load_chain
from fetalview.core.atomic import write_text
from fetalview.methods.step import Step
from fetalview.ui.chain.panel import ChainPanel
from fetalview.ui.chain.step_diagnostics import StepDiagnostics
from fetalview.ui.chain.step_files import StepFileWatcher
from fetalview.ui.chain.step_picker import StepPicker
from fetalview.ui.services.actions import Action
from fetalview.ui.services.jobs import DebounceTimer, Job, JobProgressBar
from fetalview.ui.traces.context import TraceContext
from fetalview.ui.widgets.dialogs import ask_open_path, ask_save_path
from fetalview.ui.widgets.text import ElidedLabel, create_label

_CHAIN_FILE_FILTER = "Chains (*.toml)"
# Shorter runs show no busy indicator, so that the status does not flicker while a slider moves.
_BUSY_INDICATOR_DELAY_MS = 700


def install_feature(context: TraceContext) -> None:
    ChainControls(context)


@cache
def _load_built_in_chains() -> dict[str, Chain]:
    return {name: load_chain(name) for name in list_built_in_chains()}


class ChainControls(QObject):
    panel: ChainPanel
    diagnostics: StepDiagnostics

    def __init__(self, context: TraceContext) -> None:
        super().__init__(context.frame)
        self._context = context
        self._is_ready = False
        live_chain = context.live_chain
        for action in (
            Action(
                "chain-file.load",
                "Chain",
                "Load a chain…",
                self._load_chain,
                enabled=lambda: self._is_ready,
                icon="open",
            ),
            Action(
                "chain-file.save",
                "Chain",
                "Save the chain…",
                self._save_chain,
                enabled=self._has_chain,
                icon="save",
            ),
            Action(
                "steps.add",
                "Chain",
                "Add a step…",
                self._pick_step,
                enabled=lambda: self._is_ready,
                tip="A built-in step, or your own from a Python file",
            ),
            Action(
                "steps.unselect",
                "Chain",
                "Show the whole chain's output",
                lambda: live_chain.select_step(None),
                enabled=lambda: live_chain.selected_step is not None,
            ),
            Action(
                "steps.evidence",
                "Chain",
                "Show the detector's evidence",
                lambda: self.diagnostics.toggle_evidence(),
                ("Shift+E",),
                lambda: self._is_ready and self.diagnostics.shows_evidence,
                lambda: self._has_chain() and not context.session.blinding.to_chain,
                tip="Plot the signal in which the fetal beats were detected; hidden while blinded",
            ),
            Action(
                "run.again",
                "Chain",
                "Run on the whole recording",
                live_chain.rerun_chain,
                ("F5",),
                enabled=self._has_chain,
            ),
            Action(
                "run.stop", "Chain", "Stop", self._stop_chain, enabled=lambda: live_chain.is_busy
            ),
            Action(
                "folder.run",
                "Chain",
                "Run on a folder…",
                self._run_on_directory,
                enabled=self._has_chain,
                tip="Write the beats and signals of every recording in a folder",
            ),
        ):
            context.actions.add_action(action)
        self.status_label = ElidedLabel(muted=True)
        self.status_label.setMaximumWidth(460)
        progress_bar = JobProgressBar(live_chain.full_job, "Whole recording")
        progress_bar.setFixedWidth(240)
        progress_bar.cancelled.connect(self._stop_chain)
        # A preview reports no progress, so this bar is indeterminate.
        self.busy_bar = QProgressBar(maximum=0)
        self.busy_bar.hide()
        self.busy_bar.setFixedSize(90, 12)
        live_chain.full_job.busy_changed.connect(self.busy_bar.hide)
        context.frame.add_status_widget(self.status_label)
        context.frame.add_status_widget(self.busy_bar)
        context.frame.add_status_widget(progress_bar)
        self._requested_at_s = time.monotonic()
        self._busy_timer = DebounceTimer(self, _BUSY_INDICATOR_DELAY_MS, self._update_busy_status)
        loading_label = create_label("Loading the chains…", muted=True)
        loading_label.setAlignment(Qt.AlignmentFlag.AlignCenter)
        placeholder = context.frame.chain_dock.widget()
        context.frame.chain_dock.setWidget(loading_label)
        placeholder.deleteLater()
        # Loading a chain imports every step, so it runs in the background.
        Job(self).start(lambda _: _load_built_in_chains(), self._on_chains_loaded)

    def _has_chain(self) -> bool:
        return self._is_ready and self._context.tuning.chain is not None

    def _on_chains_loaded(self, built_in_chains: dict[str, Chain]) -> None:
        context = self._context
        self._is_ready = True
        context.tuning.load()
        if context.tuning.problem:
            context.frame.show_banner(context.tuning.problem)
        self.panel = ChainPanel(context, built_in_chains)
        StepFileWatcher(context)
        self.diagnostics = StepDiagnostics(context, self.panel)
        placeholder = context.frame.chain_dock.widget()
        context.frame.chain_dock.setWidget(self.panel)
        placeholder.deleteLater()
        context.session.annotated.recording_changed.connect(context.tuning.select_default_chain)
        context.results.changed.connect(self._show_status)
        context.session.inputs_changed.connect(self._start_busy_timer)
        context.live_chain.step_selected.connect(self._start_busy_timer)
        self._update_busy_status()
        context.actions.sync_states()

    def _update_busy_status(self) -> None:
        """Show the elapsed time, so that kernel compilation is not mistaken for a hang."""
        live_chain = self._context.live_chain
        self.busy_bar.setVisible(live_chain.is_busy and not live_chain.full_job.is_busy)
        if live_chain.is_busy:
            elapsed_s = time.monotonic() - self._requested_at_s
            self.status_label.setText(
                f"Processing… {elapsed_s:.0f} s (a first run includes compilation)"
            )
            self._busy_timer.start()

    def _start_busy_timer(self) -> None:
        self._requested_at_s = time.monotonic()
        self._busy_timer.start()

    def _show_status(self) -> None:
        results, text = self._context.results, ""
        run, is_partial = (
            results.current_run,
            results.latest_run.is_partial and not results.is_stale,
        )
        if run.chain or is_partial:
            self._busy_timer.stop()
            self.busy_bar.hide()
        if run.failure:
            text = f"Failed: {run.failure}"
        elif is_partial:
            text = "Partial result"
        elif run.is_preview:
            text = "Preview of this page"
        elif run.result and run.result.warnings:
            text = f"⚠ {run.result.warnings[0]}"
        self.status_label.setText(text)

    def _stop_chain(self) -> None:
        self._context.live_chain.stop()
        self._busy_timer.stop()
        self.busy_bar.hide()
        self._show_status()
        self._context.frame.show_status("Stopped. F5 runs the chain on the whole recording.")

    def _pick_step(self) -> None:
        picker = StepPicker(self._context.frame)
        picker.step_selected.connect(self._add_step)
        picker.open()

    def _add_step(self, step: Step) -> None:
        """Insert `step` after the selected step, or at the end if none is selected."""
        tuning, selected_step = self._context.tuning, self._context.live_chain.selected_step
        chain = tuning.chain if tuning.chain and tuning.chain.links else Chain("my chain")
        index = chain.index(selected_step) + 1 if selected_step else len(chain.links)
        chain = chain.add(step, index)
        tuning.set_chain(chain)
        self._context.frame.chain_dock.show()
        card = self.panel.cards[chain.links[index].id]
        card.set_expanded()
        self.panel.scroll_into_view(card)

    def _run_on_directory(self) -> None:
        from fetalview.ui.chain.batch_dialog import BatchRunDialog

        chain, path = self._context.tuning.chain, self._context.recording.path
        if chain is not None:
            BatchRunDialog(
                self._context.frame, chain, path.absolute().parent if path else None
            ).open()

    def _load_chain(self) -> None:
        if path := ask_open_path(self._context.frame, "Load a chain", _CHAIN_FILE_FILTER):
            self._context.tuning.set_chain(load_chain(path, strict=False))

    def _save_chain(self) -> None:
        chain = self._context.tuning.chain
        if chain and (
            path := ask_save_path(
                self._context.frame, "Save the chain", f"my-{chain.name}.toml", _CHAIN_FILE_FILTER
            )
        ):
            # Use the file's stem as the name, so that a modified chain is never listed under a
            # built-in name.
            write_text(path, chain_to_toml(replace(chain, name=path.stem), path.parent))
            self._context.frame.show_status(f"Saved {path}")
