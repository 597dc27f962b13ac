"""Display of the selected step's diagnostic plots, for any method."""

from functools import partial
from typing import Any

from PySide6.QtCore import QObject

from fetalview.methods.parameters import Value
from fetalview.methods.picture import Picture
from fetalview.ui.chain.diagnostic_strip import DiagnosticStrip
from fetalview.ui.chain.panel import ChainPanel
from fetalview.ui.services.jobs import DebounceTimer, Job
from fetalview.ui.traces.context import TraceContext


class StepDiagnostics(QObject):
    """Displays time-axis diagnostic plots below the traces, and other plots in the step's card."""

    def __init__(self, context: TraceContext, panel: ChainPanel) -> None:
        super().__init__(context.frame)
        self._context, self._panel = context, panel
        self.strips: list[DiagnosticStrip] = []
        self.plots: list[Any] = []
        self._card: object = None
        self.shows_evidence = False
        self._job = Job(self, finish_running=True)
        self._page_timer = DebounceTimer(self, 300, self._request_diagnostics)
        for signal in (
            context.results.changed,
            context.frame.theme_changed,
        ):
            signal.connect(self._request_diagnostics)
        context.viewport.changed.connect(self._on_page_changed)
        context.session.blinding.changed.connect(lambda: self._show_diagnostics(None, ()))

    def toggle_evidence(self) -> None:
        """Toggle the fetal detector's time plots, which are shown while no step is selected."""
        self.shows_evidence = not self.shows_evidence
        self._request_diagnostics()

    def _on_page_changed(self) -> None:
        if self.strips:
            self._page_timer.start()

    def _request_diagnostics(self) -> None:
        context, run = self._context, self._context.results.latest_run
        step_id, chain = context.live_chain.selected_step, run.chain
        if chain is None or step_id != run.displayed_step or not (step_id or self.shows_evidence):
            self._job.cancel()
            self._show_diagnostics(None, ())
            return
        preview_interval = (
            run.displayed_result.interval if run.is_preview and run.displayed_result else None
        )
        page = context.viewport.interval
        index = chain.index(step_id) if step_id else None
        task = partial(context.live_chain.runner.explain, chain, index, page, preview_interval)
        self._job.start(
            task,
            partial(self._show_diagnostics, step_id),
            lambda _: self._show_diagnostics(None, ()),
        )

    def _set_parameter(self, name: str, value: Value) -> None:
        tuning, step_id = self._context.tuning, self._context.live_chain.selected_step
        if tuning.chain and step_id:
            tuning.set_chain(tuning.chain.set(f"{step_id}.{name}", value))

    def _show_diagnostics(self, step_id: str | None, diagnostics: tuple[Picture, ...]) -> None:
        traces, diagnostics = (
            self._context.traces,
            self._context.session.blinding.filter_pictures(diagnostics),
        )
        strips = [DiagnosticStrip(p, self._set_parameter) for p in diagnostics if p.on_time_axis]
        if strips or self.strips:
            traces.page_layout.strips = [
                *strips,
                *(s for s in traces.page_layout.strips if s not in self.strips),
            ]
            self.strips = strips
            traces.refresh()
        card = self._panel.cards.get(step_id or "")
        card_diagnostics = [diagnostic for diagnostic in diagnostics if not diagnostic.on_time_axis]
        if card is not self._card or len(card_diagnostics) != len(self.plots):
            self._replace_plots(card, len(card_diagnostics) if card else 0)
        for plot, diagnostic in zip(self.plots, card_diagnostics, strict=False):
            plot.show_diagnostic(diagnostic)

    def _replace_plots(self, card: Any, plot_count: int) -> None:
        if self._card in self._panel.cards.values():
            for plot in self.plots:
                plot.hide()
                plot.deleteLater()
        self._card, self.plots = card, []
        for _ in range(plot_count):
            from fetalview.ui.chain.diagnostic_plot import DiagnosticPlotWidget

            self.plots.append(plot := DiagnosticPlotWidget(self._set_parameter))
            card.body.layout().addWidget(plot)
        if self.plots:
            self._panel.scroll_into_view(self.plots[0])
