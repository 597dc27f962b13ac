"""Installation of the heart tabs, the CTG paper, the CTG event layer and the T/QRS strip."""

from functools import cache, partial

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QWidget

from fetalview.analysis.ctg_marks import CTG_ANALYSIS, POSSIBLY_MATERNAL
from fetalview.annotations.edits.ctg_edits import restore_rate
from fetalview.core import FetalviewError
from fetalview.core.intervals import intersect_intervals
from fetalview.ui.heart.ctg_page import CtgPage
from fetalview.ui.heart.ctg_view import RESTORE_KEY
from fetalview.ui.heart.figo_tab import FigoTab
from fetalview.ui.heart.layer import CtgLayer
from fetalview.ui.heart.model import HeartModel
from fetalview.ui.heart.strip import TqrsStrip
from fetalview.ui.services.actions import Action
from fetalview.ui.traces.context import TraceContext


def install_feature(context: TraceContext) -> None:
    model = HeartModel(context)
    strip = TqrsStrip(model)

    def repaint_traces() -> None:
        # A stale page that is not yet dimmed is about to be repainted anyway.
        is_repaint_pending = context.results.is_stale and not context.traces.page_layout.is_stale
        if (strip.is_visible or model.shows_events) and not is_repaint_pending:
            context.traces.refresh()

    def request_t_qrs() -> None:
        if strip.is_visible:  # Painting requests the trend.
            repaint_traces()

    def create_tab() -> QWidget:
        from fetalview.ui.heart.tab import HeartTab

        return HeartTab(context, model)

    def create_ecg_tab() -> QWidget:
        from fetalview.ui.heart.ecg_tab import AveragedEcgTab

        return AveragedEcgTab(context, model)

    @cache
    def get_ecg_window() -> QWidget:
        window = create_ecg_tab()
        window.setParent(context.frame, Qt.WindowType.Tool)
        window.setWindowTitle("Averaged ECG")
        window.resize(min(1200, context.frame.width()), min(520, context.frame.height()))
        return window

    model.changed.connect(repaint_traces)
    model.invalidated.connect(request_t_qrs)
    context.traces.add_layer(CtgLayer(model))
    context.traces.add_strip(strip)
    CtgPage(context, model)
    context.add_tab("Heart rate", create_tab, "Heart rate, variability and their measurements")
    context.add_tab(
        "FIGO", partial(FigoTab, context, model), "CTG features and classification per 30 min"
    )
    context.add_tab("Averaged ECG", create_ecg_tab, "PR, QRS, QT and T/QRS, with their trends")
    # The Results dock is hidden from a blinded rater, who must still be able to correct markers.
    context.actions.add_action(
        Action(
            "heart.ecg_window",
            "Analyse",
            "Averaged ECG in a window",
            lambda: get_ecg_window().show(),
        )
    )
    context.actions.add_action(
        Action(
            "heart.restore_rate",
            "Analyse",
            "Restore the excluded rate",
            partial(_restore_excluded_rate, context, model),
            (RESTORE_KEY,),
            tip="Count the possibly maternal intervals in the selection, or on the page, as fetal",
        )
    )


def _restore_excluded_rate(context: TraceContext, model: HeartModel) -> None:
    reading, viewport = model.state.reading, context.viewport
    interval = viewport.selection or viewport.interval
    if reading is None or not intersect_intervals(reading.possibly_maternal, [interval]):
        raise FetalviewError("No rate is excluded as possibly maternal on this page")
    restore_rate(
        context.session.editor, interval, POSSIBLY_MATERNAL, reading.suggestions, CTG_ANALYSIS
    )
    context.frame.show_status("The excluded rate now counts as fetal")
