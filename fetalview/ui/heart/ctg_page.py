"""The CTG paper as the main view of a CTG recording in the Review workspace."""

from typing import override

from PySide6.QtCore import QSignalBlocker, Qt
from PySide6.QtGui import QShowEvent
from PySide6.QtWidgets import QScrollBar, QWidget

from fetalview.ui.heart.ctg_view import CtgView, PaperBox
from fetalview.ui.heart.model import HeartModel
from fetalview.ui.services.actions import Action
from fetalview.ui.services.recording_kind import RecordingKind
from fetalview.ui.settings import load_setting, save_setting
from fetalview.ui.traces.context import TraceContext
from fetalview.ui.traces.tools import BrowseTool
from fetalview.ui.widgets.layouts import vbox

_ENABLED_KEY = "ctg/paper"
_HINT = "Drag to scroll; Shift+drag selects an interval; point at an event for its details."


class CtgPage(QWidget):
    """Replaces the traces, unless the active tool or blinding requires them."""

    def __init__(self, context: TraceContext, model: HeartModel) -> None:
        super().__init__()
        self._context, self._model = context, model
        self._is_enabled: bool = load_setting(_ENABLED_KEY, True)
        self.view = CtgView(context, is_main_view=True)
        self.paper_box = PaperBox(context.recording.duration_s)
        self.paper_box.setSizeAdjustPolicy(PaperBox.SizeAdjustPolicy.AdjustToContents)
        self.scroll_bar = QScrollBar(Qt.Orientation.Horizontal)
        self.scroll_bar.setSingleStep(60)
        self.scroll_bar.setAccessibleName("Time")
        vbox((self.view, 1), self.scroll_bar, parent=self, margins=0, spacing=0)
        context.frame.signal_stack.addWidget(self)
        context.frame.add_toolbar_widget("ctg.speed-box", self.paper_box)
        context.actions.add_action(
            Action(
                "ctg.paper",
                "View",
                "CTG paper",
                self._toggle_paper,
                checked=lambda: self._is_enabled,
                tip="Show the CTG paper instead of the recorded channels",
            )
        )
        self.scroll_bar.valueChanged.connect(lambda start_s: context.viewport.move_to(start_s))
        self.paper_box.currentIndexChanged.connect(self._update_view)
        context.viewport.changed.connect(self._update_scroll_bar)
        for signal in (
            model.changed,
            context.frame.workspace_changed,
            context.traces.tool_changed,
            context.session.blinding.changed,
        ):
            signal.connect(self._update_view)
        self._update_view()

    @override
    def showEvent(self, event: QShowEvent) -> None:
        self._update_scroll_bar()

    def _toggle_paper(self) -> None:
        self._is_enabled = not self._is_enabled
        save_setting(_ENABLED_KEY, self._is_enabled)
        self._update_view()

    def _update_view(self) -> None:
        context, reading = self._context, self._model.state.reading
        is_shown = (
            self._is_enabled
            and context.frame.workspace == "Review"
            and context.kind is RecordingKind.CTG
            and context.traces.tool.id == BrowseTool.id
            and context.session.blinding.is_off
            and reading is not None
        )
        self.view.show_reading(reading if is_shown else None, self.paper_box.paper)
        if is_shown == context.frame.shows_traces:
            stack = context.frame.signal_stack
            context.traces.setFocusProxy(self.view if is_shown else None)  # type: ignore[arg-type]
            stack.setCurrentIndex(stack.indexOf(self) if is_shown else 0)
            context.traces.setFocus()
            context.frame.show_status(_HINT * is_shown)

    def _update_scroll_bar(self) -> None:
        if self.isVisible():
            viewport = self._context.viewport
            with QSignalBlocker(self.scroll_bar):
                self.scroll_bar.setMaximum(max(round(viewport.duration_s - viewport.page_s), 0))
                self.scroll_bar.setPageStep(round(viewport.page_s))
                self.scroll_bar.setValue(round(viewport.start_s))
