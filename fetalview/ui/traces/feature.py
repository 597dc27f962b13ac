"""Actions, toolbar and status readout of the trace view."""

import math
from functools import partial
from typing import Any

from PySide6.QtCore import QObject, Qt
from PySide6.QtWidgets import QInputDialog

from fetalview.core import FetalviewError
from fetalview.core.units import format_unit
from fetalview.session.lanes import Placement
from fetalview.ui.services.actions import Action
from fetalview.ui.services.jobs import Job
from fetalview.ui.traces.channel_actions import ChannelActions
from fetalview.ui.traces.context import TraceContext
from fetalview.ui.traces.export import export_page
from fetalview.ui.traces.lane_menu import FILTER_CHOICES, populate_lane_menu
from fetalview.ui.traces.playback import Playback
from fetalview.ui.traces.result_layer import FileNotesLayer, ResultLayer, ResultRow
from fetalview.ui.traces.ruler import RulerDialog, get_screen_px_per_mm
from fetalview.ui.traces.saved_view import EegPreferenceTracker, restore_view, save_view
from fetalview.ui.traces.scale_boxes import FilterBox, LanesBox, SensitivityBox, SpeedBox
from fetalview.ui.traces.tools import ArrangeLanesTool, BrowseTool, CalipersTool
from fetalview.ui.widgets import theme
from fetalview.ui.widgets.dialogs import ask_save_path
from fetalview.ui.widgets.text import create_label, format_number, format_time, parse_time


class TraceControls(QObject):
    def __init__(self, context: TraceContext) -> None:
        super().__init__(context.frame)
        self._context = context
        traces, action_table = context.traces, context.actions
        self.playback = Playback(context.frame, context.viewport)
        self.playback.changed.connect(self._on_playback_changed)
        for action in (
            *self._build_go_actions(),
            *self._build_view_actions(),
            *ChannelActions(context).build_actions(),
        ):
            action_table.add_action(action)
        traces.add_strip(traces.rate_strip)
        traces.add_layer(
            ResultLayer(
                self._build_result_rows,
                lambda: context.results.full_result,
                lambda: context.recording,
            )
        )
        self._notes_layer, self._notes_job = FileNotesLayer(()), Job(self)
        traces.add_layer(self._notes_layer)
        traces.painted.connect(self._load_notes, Qt.ConnectionType.SingleShotConnection)
        context.session.blinding.changed.connect(self._load_notes)
        traces.menu_requested.connect(partial(populate_lane_menu, context))

        traces.gutter_tool, traces.fallback_tool = ArrangeLanesTool(context), BrowseTool(context)
        traces.add_tool(traces.fallback_tool)
        traces.add_tool(CalipersTool())
        traces.set_tool("browse")
        context.frame.add_toolbar_button("play-button", action_table["play.toggle"])
        self.speed_box, self.lanes_box = SpeedBox(traces), LanesBox(traces)
        self.sensitivity_box = SensitivityBox(traces)
        self.filter_boxes = [FilterBox(traces, name) for name in FILTER_CHOICES]
        context.frame.add_toolbar_widget("speed-box", self.speed_box)
        context.frame.add_toolbar_widget("lanes-box", self.lanes_box)
        context.frame.add_toolbar_widget("sensitivity-box", self.sensitivity_box)
        for box in self.filter_boxes:
            context.frame.add_toolbar_widget("eeg.filter-box", box)
        for name in ("gain.fit", "paper.grid", "outputs.over"):
            context.frame.add_toolbar_button("ecg-button", action_table[name])
        context.frame.add_toolbar_button("outputs.removed-button", action_table["outputs.removed"])

        self.readout = create_label()
        context.frame.add_status_widget(self.readout)
        traces.pointer_moved.connect(self._update_readout)
        traces.painted.connect(self._update_readout)
        context.results.changed.connect(action_table.sync_states)
        restore_view(context)
        EegPreferenceTracker(context)
        context.frame.close_guards.append(partial(save_view, context))

    def _load_notes(self) -> None:
        """Load the file's annotations in the background; a long file reads them on first access."""
        spans = self._context.recording.spans
        self._show_notes(FileNotesLayer(()))
        self._notes_job.start(lambda _: FileNotesLayer(spans), self._show_notes)

    def _show_notes(self, notes: FileNotesLayer) -> None:
        layers = self._context.traces.page_layout.layers
        layers[layers.index(self._notes_layer)], previous_notes, self._notes_layer = (
            notes,
            self._notes_layer,
            notes,
        )
        if notes.row_count or previous_notes.row_count:
            self._context.traces.refresh()

    def _build_go_actions(self) -> list[Action]:
        viewport, playback = self._context.viewport, self.playback
        return [
            Action(
                "page.next",
                "Go",
                "Next page",
                partial(viewport.scroll_pages, 1),
                ("PgDown", "Shift+Right"),
            ),
            Action(
                "page.back",
                "Go",
                "Previous page",
                partial(viewport.scroll_pages, -1),
                ("PgUp", "Shift+Left"),
            ),
            Action(
                "page.on", "Go", "Scroll forward", partial(viewport.scroll_pages, 0.1), ("Right",)
            ),
            Action(
                "page.off", "Go", "Scroll back", partial(viewport.scroll_pages, -0.1), ("Left",)
            ),
            Action("jump.start", "Go", "Start", partial(viewport.move_to, 0), ("Home",)),
            Action(
                "jump.end", "Go", "End", partial(viewport.move_to, viewport.duration_s), ("End",)
            ),
            Action("jump.time", "Go", "Go to a time…", self._ask_time, ("Ctrl+G",)),
            Action(
                "play.toggle",
                "Go",
                "Play",
                playback.toggle,
                ("Space",),
                lambda: playback.is_playing,
                icon="play",
            ),
            Action("play.faster", "Go", "Play faster", partial(playback.step_rate, 1), ("]",)),
            Action("play.slower", "Go", "Play slower", partial(playback.step_rate, -1), ("[",)),
        ]

    def _build_view_actions(self) -> list[Action]:
        context, viewport, page_layout = (
            self._context,
            self._context.viewport,
            self._context.traces.page_layout,
        )
        start = context.recording.start
        return [
            Action("zoom.in", "View", "Zoom in", partial(viewport.zoom, 0.5), ("Ctrl++", "Ctrl+=")),
            Action("zoom.out", "View", "Zoom out", partial(viewport.zoom, 2), ("Ctrl+-",)),
            Action(
                "zoom.all",
                "View",
                "Show whole recording",
                partial(viewport.show_interval, 0, viewport.duration_s),
                ("Ctrl+0",),
            ),
            Action(
                "zoom.selection",
                "View",
                "Zoom to the selection",
                lambda: viewport.show_interval(*(context.viewport.selection or viewport.interval)),
                enabled=lambda: context.viewport.selection is not None,
            ),
            Action(
                "zoom.unselect",
                "View",
                "Clear the selection",
                partial(context.viewport.set_selection, None),
                ("Ctrl+Shift+A",),
                enabled=lambda: context.viewport.selection is not None,
            ),
            self._build_toggle_action(
                "grid", "ECG grid", "ecg_grid", keys=("G",), icon="grid", tip="Millimetre paper"
            ),
            self._build_toggle_action("negative", "Negative up", "negative_up"),
            self._build_toggle_action("clip", "Clip overlapping traces", "clip"),
            Action(
                "paper.clock",
                "View",
                "Clock time",
                self._toggle_clock_time,
                checked=lambda: page_layout.origin is not None,
                enabled=lambda: start is not None,
            ),
            Action("paper.ruler", "View", "Calibrate the screen…", self._calibrate_screen),
            Action(
                "export-page.picture",
                "File/Export",
                "This page as PDF, PNG or SVG…",
                self._export_page,
                ("Ctrl+P",),
            ),
        ]

    def _build_result_rows(self) -> list[ResultRow]:
        run, is_stale = self._context.results.latest_run, self._context.traces.page_layout.is_stale
        rows = [
            ResultRow(
                candidate.name, result, theme.get_theme().get_series_colour(candidate.colour_index)
            )
            for candidate, result in self._context.results.candidates
            if candidate.placement is not Placement.HIDDEN
        ]
        if run.displayed_result is None:
            return rows
        step_titles = (
            link.title for link in run.displayed_result.chain.links if link.id == run.displayed_step
        )
        status_text = "Outdated" if is_stale else "Preview" if run.is_preview else "Detected"
        return [
            ResultRow(
                f"{status_text}: {next(step_titles, run.displayed_result.chain.name)}",
                run.displayed_result,
                is_stale=is_stale,
            ),
            *rows,
        ]

    def _build_toggle_action(
        self, name: str, text: str, option: str, **action_options: Any
    ) -> Action:
        def toggle_option() -> None:
            setattr(traces.page_layout, option, not is_on())
            traces.refresh()

        traces = self._context.traces
        is_on = partial(getattr, traces.page_layout, option)
        return Action(f"paper.{name}", "View", text, toggle_option, checked=is_on, **action_options)

    def _toggle_clock_time(self) -> None:
        page_layout = self._context.traces.page_layout
        page_layout.origin = None if page_layout.origin else self._context.recording.start
        self._context.traces.clock_changed.emit()
        self._context.traces.refresh()

    def _calibrate_screen(self) -> None:
        traces = self._context.traces
        dialog = RulerDialog(self._context.frame, traces.page_layout.px_per_mm)
        if dialog.exec():
            traces.page_layout.px_per_mm = get_screen_px_per_mm(dialog.screen())
            traces.rebuild_lanes()
        dialog.deleteLater()

    def _ask_time(self) -> None:
        viewport, origin = self._context.viewport, self._context.traces.page_layout.origin
        prompt = "Time of day (h:mm or h:mm:ss):" if origin else "Time (seconds, m:ss or h:mm:ss):"
        current_text = format_time(viewport.start_s, 0, origin)
        text, is_accepted = QInputDialog.getText(
            self._context.frame, "Go to a time", prompt, text=current_text
        )
        if is_accepted:
            viewport.move_to(parse_time(text, origin))

    def _export_page(self) -> None:
        context, recording = self._context, self._context.recording
        if context.results.is_stale:
            raise FetalviewError("The traces are outdated; press F5 to run the chain")
        filters = "PDF (*.pdf);;PNG (*.png);;SVG (*.svg)"
        if path := ask_save_path(
            context.frame, "Save this page", f"{recording.name} page.pdf", filters
        ):
            title = recording.name + " (simulated)" * recording.simulated
            export_page(path, context.traces.page_layout, context.traces.page, title)
            context.frame.show_status(f"Saved {path}")

    def _on_playback_changed(self) -> None:
        playback = self.playback
        self._context.traces.is_prefetch_enabled = not playback.is_playing
        status_text = "Playing" if playback.is_playing else "Paused"
        self._context.frame.show_status(
            f"{status_text} at {playback.rate:g}× real time; [ and ] change the speed."
        )
        self._context.actions.sync_states()

    def _update_readout(self) -> None:
        pointer = self._context.traces.pointer
        if pointer is None or pointer.is_in_gutter:
            self.readout.setText("")  # Unlike `clear`, this skips the repaint if it is empty.
            return
        text = format_time(pointer.time_s, 3, pointer.page.origin)
        if (box := pointer.lane) and box.channel.start_s <= pointer.time_s < box.channel.stop_s:
            channel = box.channel
            index = min(
                channel.index_at(pointer.time_s - 0.5 / channel.fs_hz), channel.n_samples - 1
            )
            value = channel.read(index, index + 1)[0]
            value_text = (
                "missing"
                if math.isnan(value)
                else f"{format_number(value)} {format_unit(channel.unit)}"
            )
            text += f"   {box.lane.display_name}: {value_text}"
        self.readout.setText(text + "  ")
