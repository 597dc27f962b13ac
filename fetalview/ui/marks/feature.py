"""Installation of the annotation feature in the main window."""

from functools import partial

from PySide6.QtCore import QObject

from fetalview.ui.marks.actions import add_actions
from fetalview.ui.marks.adjudication import Adjudication
from fetalview.ui.marks.beat_evidence import BeatEvidence
from fetalview.ui.marks.beat_tool import BeatTool
from fetalview.ui.marks.dock import MarksDock
from fetalview.ui.marks.files import import_file
from fetalview.ui.marks.mark_layer import MarkLayer
from fetalview.ui.marks.marking import BEAT_TOOL, SPAN_TOOL, Marking
from fetalview.ui.marks.rater_button import RaterButton
from fetalview.ui.marks.rr_plot import RrStrip
from fetalview.ui.marks.span_tool import SpanTool
from fetalview.ui.marks.storage_status import StorageStatus
from fetalview.ui.traces.context import TraceContext
from fetalview.ui.traces.tools import BrowseTool

_MIN_HEIGHT_FOR_RR_PX = 820


def install_feature(context: TraceContext) -> None:
    Marks(context)


class Marks(QObject):
    def __init__(self, context: TraceContext) -> None:
        super().__init__(context.frame)
        self._context = context
        self.marking = marking = Marking(context)
        self.adjudication = Adjudication(marking)
        self.layer, self.rr_strip = MarkLayer(marking), RrStrip(marking)
        self.dock: MarksDock | None = None
        self.storage_status = StorageStatus(marking)
        add_actions(marking, self.adjudication, self._show_agreement)
        context.traces.add_layer(BeatEvidence(marking))
        context.traces.add_layer(self.layer)
        context.traces.add_strip(self.rr_strip)
        context.traces.add_tool(BeatTool(marking, self.layer, self.rr_strip))
        context.traces.add_tool(SpanTool(marking, self.layer))
        self.rater_button = RaterButton(marking)
        context.frame.outer_toolbar.addWidget(self.rater_button)
        self._tool_id = context.traces.tool.id

        context.frame.marks_file_opened.connect(partial(import_file, marking))
        marking.changed.connect(context.traces.update)
        marking.page_changed.connect(context.traces.refresh)
        context.traces.tool_changed.connect(self._on_tool_changed)
        context.frame.workspace_changed.connect(self._on_workspace_changed)
        context.frame.marks_dock.visibilityChanged.connect(self._populate_dock)
        context.frame.results_dock.visibilityChanged.connect(self._update_rr_visibility)
        marking.redrawn.connect(self._update_beat_tool)
        self._update_beat_tool()
        self._enter_workspace()
        context.traces.refresh()

    def _show_agreement(self) -> None:
        self._context.actions.trigger("workspace.Annotate")
        self._context.frame.marks_dock.show()
        self._populate_dock(True)
        assert self.dock is not None
        self.dock.show_tab("Agreement")

    def _update_beat_tool(self) -> None:
        """Hide the beat tool, and switch from it to the span tool, if beats do not apply."""
        self._context.actions[f"tool.{BEAT_TOOL}"].setVisible(self.marking.has_beats)
        if self._tool_id == BEAT_TOOL and not self.marking.has_beats:
            self._context.traces.set_tool(SPAN_TOOL)

    def _on_tool_changed(self) -> None:
        traces = self._context.traces
        previous_tool_id, self._tool_id = self._tool_id, traces.tool.id
        if self._tool_id in (BEAT_TOOL, SPAN_TOOL):
            self.marking.update_state(on_spans=self._tool_id == SPAN_TOOL)
        if (previous_tool_id == BEAT_TOOL) != (self._tool_id == BEAT_TOOL):
            self._update_rr_visibility()
            self._context.session.beats.set_correcting(self._tool_id == BEAT_TOOL)
        traces.refresh()

    def _update_rr_visibility(self) -> None:
        """Show the RR strip if the beat tool is active and there is enough vertical space.

        At a frame height up to `_MIN_HEIGHT_FOR_RR_PX`, the Results dock and the strip together
        leave too little height for the leads.
        """
        context = self._context
        has_space = (
            context.frame.results_dock.isHidden() or context.frame.height() > _MIN_HEIGHT_FOR_RR_PX
        )
        context.traces.show_strip(self.rr_strip, self._tool_id == BEAT_TOOL and has_space)

    def _on_workspace_changed(self) -> None:
        """Deactivate marking tools outside Annotate, where a drag must pan and not add a mark."""
        if self._context.frame.workspace != "Annotate" and self._tool_id in (BEAT_TOOL, SPAN_TOOL):
            self._context.traces.set_tool(BrowseTool.id)
        self._enter_workspace()

    def _enter_workspace(self) -> None:
        frame = self._context.frame
        self._populate_dock(frame.workspace == "Annotate" or frame.marks_dock.isVisible())
        if frame.workspace == "Annotate":
            self.marking.activate_tool()

    def _populate_dock(self, visible: bool) -> None:
        if visible and self.dock is None:
            self.dock = MarksDock(self.marking, self.adjudication)
            self._context.frame.marks_dock.setWidget(self.dock)
