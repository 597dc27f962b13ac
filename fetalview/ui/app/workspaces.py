"""Dock layouts by workspace and recording kind, persisted between sessions."""

from functools import partial

from PySide6.QtCore import QByteArray, QObject, Qt, Signal
from PySide6.QtGui import QAction
from PySide6.QtWidgets import QDockWidget

from fetalview.ui.app.arrangement import (
    ANNOTATE,
    METHODS,
    OPTIONAL_TOOLBAR_IDS,
    REVIEW,
    WORKSPACE_TOOLTIPS,
    is_action_applicable,
    list_tabs,
)
from fetalview.ui.services.actions import Action
from fetalview.ui.services.recording_kind import RecordingKind, has_default_trends
from fetalview.ui.settings import load_setting, save_setting
from fetalview.ui.traces.context import TraceContext
from fetalview.ui.widgets.frame import LARGE_WINDOW_PX, MEDIUM_WINDOW_PX

_SIDE_DOCK_PX = 290
_RESULTS_HEIGHT_FRACTION, _MIN_RESULTS_PX = 0.28, 176
# Settings format 1 stored one layout per workspace, and the Methods workspace under this name.
_FORMAT_1_METHODS = "Tune"


class Workspaces(QObject):
    # Emitted when the set of visible actions may have changed.
    actions_changed = Signal()

    def __init__(self, context: TraceContext) -> None:
        super().__init__(context.frame)
        self._context, self._frame, self._kind = context, (frame := context.frame), context.kind
        self._should_restore_results = self._is_set_up = self._is_rate_strip_redundant = False
        frame.workspace = _load_workspace(self._kind)
        add_action, menu = context.actions.add_action, "View/Panels"
        for number, (name, tip) in enumerate(WORKSPACE_TOOLTIPS.items(), 1):
            activate, is_on = partial(self.switch_to, name), partial(self._is_current, name)
            add_action(
                Action(
                    f"workspace.{name}", "View", name, activate, (f"Ctrl+{number}",), is_on, tip=tip
                )
            )
        for dock in (frame.chain_dock, frame.marks_dock, frame.results_dock):
            name, toggle = dock.windowTitle(), partial(_toggle_dock, dock)
            add_action(
                Action(f"dock.{name}", menu, name, toggle, (), dock.isVisible, dock.isEnabled)
            )
        add_action(Action("docks.reset", menu, "Reset this workspace", self._reset_layout))
        context.session.blinding.changed.connect(self._on_blinding_changed)
        context.session.annotated.recording_changed.connect(self._on_recording_changed)
        frame.tab_requested.connect(self._switch_to_tab)
        frame.signal_stack.currentChanged.connect(self.update_actions)
        frame.result_tabs.toggled.connect(self._size_results_dock)
        frame.result_tabs.toggled.connect(self._update_rate_strip)
        frame.resized.connect(self.update_actions)
        self._restore_layout()

    def finish_setup(self) -> None:
        """Add the workspace buttons at the end of the toolbar, after those of the features."""
        for name in WORKSPACE_TOOLTIPS:
            self._frame.outer_toolbar.addAction(self._context.actions[f"workspace.{name}"])
        self._is_set_up = True
        self.update_actions()
        if not load_setting(self._get_key("layout"), ""):
            self._size_results_dock()

    def switch_to(self, name: str) -> None:
        if name != self._frame.workspace:
            self._rearrange(self._kind, name)
        self._context.actions.sync_states(include_menus=True)
        self._context.traces.setFocus()

    def save_layout(self) -> None:
        frame, tabs = self._frame, self._frame.result_tabs
        save_setting(f"workspace/{self._kind}", frame.workspace)
        if frame.results_dock.isEnabled():
            save_setting(self._get_key("layout"), frame.saveState().toBase64().toStdString())
            save_setting(self._get_key("tab"), tabs.selected_title)
            save_setting(self._get_key("collapsed"), tabs.is_collapsed)

    def update_actions(self) -> None:
        """Show only the menu entries and toolbar controls that apply."""
        frame, action_table = self._frame, self._context.actions
        for action in (*action_table.findChildren(QAction), *frame.toolbar.actions()):
            is_applicable = is_action_applicable(
                action.objectName(), self._kind, frame.workspace, frame.shows_traces
            )
            if is_applicable is not None:
                action.setVisible(is_applicable)
        for name in OPTIONAL_TOOLBAR_IDS:
            if frame.is_toolbar_overflowing:
                for action in frame.toolbar.findChildren(QAction, name):
                    action.setVisible(False)
        action_table.sync_states(include_menus=True)
        if self._is_set_up:
            self.actions_changed.emit()

    def _is_current(self, name: str) -> bool:
        return self._frame.workspace == name

    def _get_key(self, group: str) -> str:
        return f"{group}/{self._kind}/{self._frame.workspace}"

    def _on_recording_changed(self) -> None:
        if self._context.kind is not self._kind:
            self._rearrange(self._context.kind, self._frame.workspace)

    def _switch_to_tab(self, title: str) -> None:
        for name in (self._frame.workspace, REVIEW, METHODS):
            if title in list_tabs(self._kind, name):
                self.switch_to(name)
                return

    def _rearrange(self, kind: RecordingKind, workspace: str) -> None:
        self.save_layout()
        self._kind, self._frame.workspace = kind, workspace
        self._restore_layout()
        self._frame.workspace_changed.emit()
        self.update_actions()

    def _restore_layout(self) -> None:
        frame, tabs = self._frame, self._frame.result_tabs
        tabs.set_titles(
            list_tabs(self._kind, frame.workspace), load_setting(self._get_key("tab"), "")
        )
        tabs.set_collapsed(load_setting(self._get_key("collapsed"), self._is_collapsed_by_default))
        layout = load_setting(self._get_key("layout"), "")
        format_1_name = _FORMAT_1_METHODS if frame.workspace == METHODS else frame.workspace
        text = layout or load_setting(f"layout/{format_1_name}", "")
        if not frame.restoreState(QByteArray.fromBase64(text.encode())):
            self._reset_docks()
        elif not layout and frame.workspace == REVIEW:  # Format 1 had no results in Review.
            frame.results_dock.show()
            self._size_results_dock()
        self._should_restore_results = False
        self._on_blinding_changed()
        self._update_rate_strip()

    def _update_rate_strip(self) -> None:
        """Hide the rate strip by default in a low window whose Results dock shows the rate."""
        frame, traces = self._frame, self._context.traces
        is_redundant = (
            (self._kind, frame.workspace) == (RecordingKind.ECG, REVIEW)
            and frame.shows_results
            and frame.window().height() < LARGE_WINDOW_PX
        )
        if is_redundant != self._is_rate_strip_redundant:
            self._is_rate_strip_redundant, strip = is_redundant, traces.rate_strip
            strip.is_visible = traces.strip_visibility.get(strip.title, not is_redundant)
            traces.refresh()

    @property
    def _needs_height(self) -> bool:
        """Whether a full montage or the trends compete with the Results dock for height."""
        recording = self._context.recording
        return self._kind is RecordingKind.NEONATAL_EEG or has_default_trends(recording)

    @property
    def _is_collapsed_by_default(self) -> bool:
        min_px = LARGE_WINDOW_PX if self._needs_height else MEDIUM_WINDOW_PX
        has_space = self._frame.window().height() >= min_px
        has_results = self._kind is not RecordingKind.UNASSIGNED
        return self._frame.workspace == REVIEW and not (has_space and has_results)

    def _reset_layout(self) -> None:
        self._frame.result_tabs.set_collapsed(self._is_collapsed_by_default)
        self._reset_docks()
        self._on_blinding_changed()
        self._frame.result_tabs.toggled.emit()

    def _reset_docks(self) -> None:
        frame, area = self._frame, Qt.DockWidgetArea
        for dock, dock_area, workspaces in (
            (frame.chain_dock, area.LeftDockWidgetArea, (METHODS,)),
            (frame.marks_dock, area.RightDockWidgetArea, (ANNOTATE,)),
            (frame.results_dock, area.BottomDockWidgetArea, (REVIEW, METHODS)),
        ):
            frame.addDockWidget(dock_area, dock)
            dock.setVisible(frame.workspace in workspaces)
        frame.setCorner(Qt.Corner.TopLeftCorner, area.LeftDockWidgetArea)
        frame.setCorner(Qt.Corner.TopRightCorner, area.RightDockWidgetArea)
        side_docks = [frame.chain_dock, frame.marks_dock]
        frame.resizeDocks(side_docks, [_SIDE_DOCK_PX] * 2, Qt.Orientation.Horizontal)
        self._size_results_dock()

    def _size_results_dock(self) -> None:
        frame, window_px = self._frame, self._frame.window().height()
        height_px = max(round(_RESULTS_HEIGHT_FRACTION * window_px), _MIN_RESULTS_PX)
        if frame.workspace == METHODS:
            height_px = min(height_px, 3 * window_px // 8)
        elif self._needs_height:
            height_px = _MIN_RESULTS_PX
        frame.resizeDocks([frame.results_dock], [height_px], Qt.Orientation.Vertical)

    def _on_blinding_changed(self) -> None:
        """Hide the Results dock while blinded: it shows data that the rater must not see."""
        dock, is_allowed = self._frame.results_dock, self._context.session.blinding.is_off
        if not is_allowed:
            self._should_restore_results |= not dock.isHidden()
            dock.hide()
        elif self._should_restore_results:
            self._should_restore_results = False
            dock.show()
        dock.setEnabled(is_allowed)


def _toggle_dock(dock: QDockWidget) -> None:
    dock.setVisible(not dock.isVisible())


def _load_workspace(kind: RecordingKind) -> str:
    """Return the workspace last used for `kind`. Format 1 stored all but ECG under "other"."""
    fallback = "" if kind is RecordingKind.ECG else load_setting("workspace/other", "")
    name = load_setting(f"workspace/{kind}", fallback).replace(_FORMAT_1_METHODS, METHODS)
    return str(name) if name in WORKSPACE_TOOLTIPS else REVIEW
