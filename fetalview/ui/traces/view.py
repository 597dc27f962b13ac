"""The trace view that features use: the canvas with its lanes, layers, strips and tools."""

from dataclasses import replace
from functools import partial
from typing import Any, override

from PySide6.QtCore import Signal

from fetalview.analysis.newborn import format_role_name
from fetalview.core import Role
from fetalview.core.derivation import AVERAGE
from fetalview.session.lanes import Lane, LaneBuilder, Outputs
from fetalview.session.montage import TREND_ROLES, Montage, is_negative_up_default
from fetalview.session.pyramid import Pyramid, build_pyramids
from fetalview.ui.services.actions import Action
from fetalview.ui.services.context import Context
from fetalview.ui.services.jobs import DebounceTimer, Job
from fetalview.ui.traces import scales
from fetalview.ui.traces.canvas import Canvas
from fetalview.ui.traces.layout import RIGHT_PX, PageLayout
from fetalview.ui.traces.page import Layer, Strip
from fetalview.ui.traces.rate_strip import RateStrip
from fetalview.ui.traces.ruler import get_screen_px_per_mm
from fetalview.ui.traces.tool import Tool
from fetalview.ui.widgets import theme

# Delay before a stale result is dimmed, so that the traces do not flicker while a slider moves.
_DIM_DELAY_MS = 500
_RATE_UPDATE_DELAY_MS = 400
_COMPACT_LANE_FACTOR = 0.7
NEWBORN_EEG_MM_PER_S = 15.0
_CTG_MM_PER_S = 10 / 60


class TraceView(Canvas):
    tool_changed = Signal()
    # Emitted when lanes, scales or marks change, but not on paging alone.
    refreshed = Signal()
    # Emitted when times switch between elapsed time and clock time.
    clock_changed = Signal()
    # Emitted with whether the trend panel replaces the overview, which marking still needs.
    compact_changed = Signal(bool)

    def __init__(self, context: Context) -> None:
        recording = context.recording
        is_eeg = Role.EEG in recording.roles
        super().__init__(PageLayout(gaps=recording.gaps, clip=not is_eeg), context.viewport)
        self._context, self.session = context, context.session
        self.lane_builder = LaneBuilder()
        # Visibility set by the user, by strip title.
        self.strip_visibility: dict[str, bool] = {}
        self.page_layout.negative_up = is_negative_up_default(recording)
        self.tools: dict[str, Tool] = {}
        self.page_layout.px_per_mm = get_screen_px_per_mm(context.frame.screen())
        # Paper speed. While it is nonzero, the page duration follows the window width.
        self.mm_per_s = NEWBORN_EEG_MM_PER_S if is_eeg else 0.0
        if recording.roles <= set(TREND_ROLES):
            self.mm_per_s = _CTG_MM_PER_S
        self.rate_strip = RateStrip(recording)
        self.page_layout.strips.append(self.rate_strip)
        self._pyramid_job = Job(self)
        self._queued_pyramids: list[Pyramid] = []
        self._fit_key: object = None
        # Lanes that a tool adds below the chain's outputs.
        self.extra_outputs: list[Outputs] = []
        self._revealed_key = ""
        self._is_compact = False
        self._repaint_timer = DebounceTimer(self, 120, self._on_pyramid_progress)
        self._pyramid_job.progressed.connect(self._repaint_timer.start_if_idle)
        self.resized.connect(self._apply_paper_speed)
        self.painted.connect(self._report_visible_channels)
        self.lanes_scrolled.connect(self.scroll_lanes)
        self.gain_stepped.connect(self.step_gain)
        context.viewport.changed.connect(self._on_viewport_changed)
        context.frame.theme_changed.connect(self.rebuild_lanes)
        self._dim_timer = DebounceTimer(self, _DIM_DELAY_MS, self._show_results)
        self._drawn_results: tuple[object, ...] = ()
        self.session.results.changed.connect(self._on_results_changed)
        self.session.annotated.recording_changed.connect(self._show_results)
        self.session.montage_changed.connect(self.rebuild_lanes)
        self.session.beats.changed.connect(
            DebounceTimer(self, _RATE_UPDATE_DELAY_MS, self._update_rate_strip).restart
        )
        context.viewport.selection_changed.connect(self._on_viewport_changed)
        self.page_layout.lanes = self.lane_builder.build_lanes(recording, self.session.montage)

    @override
    def refresh(self) -> None:
        super().refresh()
        self.refreshed.emit()

    @override
    def _prefetch_page(self) -> None:
        # Pages with a stale result are about to be discarded, and would delay the new result.
        if self._page_cache.is_paging or not self._dim_timer.isActive():
            super()._prefetch_page()

    @override
    def _get_role_name(self, role: Role) -> str:
        return format_role_name(role, self.session.recording)

    def add_layer(self, layer: Layer) -> None:
        self.page_layout.layers.append(layer)
        self.refresh()

    def add_strip(self, strip: Strip) -> None:
        if strip not in self.page_layout.strips:
            self.page_layout.strips.insert(0, strip)
        strip.is_visible = self.strip_visibility.get(strip.title, strip.is_visible)
        self._context.actions.add_action(
            Action(
                f"strip.{len(self.page_layout.strips)} {strip.title.replace('.', '')}",
                "View/Strips",
                strip.title,
                lambda: self.show_strip(strip, not strip.is_visible),
                checked=lambda: strip.is_visible,
            )
        )
        self.refresh()

    def show_strip(self, strip: Strip, visible: bool = True) -> None:
        strip.is_visible = self.strip_visibility[strip.title] = visible
        self.refresh()

    def set_compact(self, is_compact: bool) -> None:
        """Reduce the minimum lane height and hide the rate strip by default if `is_compact`.

        This fits a full montage below the trend panel.
        """
        if is_compact != self._is_compact:
            self._is_compact, strip = is_compact, self.rate_strip
            self.page_layout.min_lane_px *= _COMPACT_LANE_FACTOR ** (1 if is_compact else -1)
            strip.is_visible = self.strip_visibility.get(strip.title, not is_compact)
            self.refresh()
        self.compact_changed.emit(is_compact and self._context.frame.workspace == "Review")

    def add_tool(self, tool: Tool) -> None:
        self.tools[tool.id] = tool
        action = Action(
            f"tool.{tool.id}",
            "Edit",
            tool.title,
            partial(self.set_tool, tool.id),
            keys=(tool.shortcut,) if tool.shortcut else (),
            checked=lambda: self.tool is tool,
            icon=tool.icon,
            tip=tool.hint,
            order=1,
        )
        frame = self._context.frame
        frame.toolbar.insertAction(frame.tools_separator, self._context.actions.add_action(action))

    def set_tool(self, tool_id: str) -> None:
        if self.tool is not self.tools[tool_id]:
            self.tool.cancel()
            self._gesture_tool = None
            self.tool = self.tools[tool_id]
            self._context.frame.show_status(self.tool.hint)
        self.setCursor(self.tool.cursor)
        self.setFocus()
        self._context.actions.sync_states()
        self.tool_changed.emit()
        self.update()

    def get_outputs(self) -> Outputs:
        """Return the output channels of the chain being tuned, up to the selected step."""
        result = self.session.results.latest_run.displayed_result
        return Outputs(result.channels if result else ())

    def _on_results_changed(self) -> None:
        results = self.session.results
        previous_results, self._drawn_results = (
            self._drawn_results,
            (results.latest_run, results.candidates),
        )
        if results.is_stale:
            self._dim_timer.start_if_idle()
        else:
            self._dim_timer.stop()
        if not results.is_stale or previous_results != self._drawn_results:
            self._show_results(dim=False)

    def _show_results(self, dim: bool = True) -> None:
        self.page_layout.is_stale = dim and self.session.results.is_stale
        self._update_rate_strip()
        self.rebuild_lanes()

    def _report_visible_channels(self) -> None:
        """Report the EEG channels of the visible lanes, so that a preview can skip the others."""
        if channels := self._context.recording.with_role(Role.EEG):
            derivations = {box.lane.style.derivation for box in self.page.lanes}
            labels = {derivation.label for derivation in derivations} | {
                derivation.minus for derivation in derivations
            }
            eeg_labels = {channel.label for channel in channels}
            self._context.live_chain.set_visible_channels(
                frozenset(eeg_labels if AVERAGE in labels else labels)
            )

    def _update_rate_strip(self) -> None:
        session, results = self.session, self.session.results
        page_beats, full_beats = map(
            session.beats.get_beats_by_heart, (results.latest_run.result, results.full_result)
        )
        self.rate_strip.set_data(session.recording, page_beats, full_beats)
        self.refresh()

    def rebuild_lanes(self) -> None:
        session, layout, run = self.session, self.page_layout, self.session.results.latest_run
        outputs = [self.get_outputs(), *self.extra_outputs] + [
            Outputs(
                result.channels,
                candidate.name,
                theme.get_theme().get_series_colour(candidate.colour_index),
                candidate.placement,
            )
            for candidate, result in session.results.candidates
        ]
        # A different chain or step may produce signals of very different amplitude.
        fit_key = run.displayed_result and (
            run.displayed_result.chain.name,
            run.displayed_step,
            len(run.displayed_result.chain.active_links),
        )
        if fit_key != self._fit_key:
            self._fit_key = fit_key
            layout.fitted_amplitudes = {
                k: v for k, v in layout.fitted_amplitudes.items() if "output" not in k
            }
        layout.qualities = {
            name.removeprefix("quality "): value
            for name, value in (
                run.displayed_result.figures if run.displayed_result else {}
            ).items()
            if name.startswith("quality ")
        }
        previous_keys = {lane.key for lane in layout.lanes if lane.kind != "input"}
        layout.lanes = self.lane_builder.build_lanes(session.recording, session.montage, outputs)
        self._apply_paper_speed()
        self.refresh()
        self._reveal_outputs(previous_keys)
        self.build_pyramids()

    def _reveal_outputs(self, previous_keys: set[str]) -> None:
        """Scroll to output lanes that are not in `previous_keys`, and to the top once they are
        removed.
        """
        keys = [lane.key for lane in self.page_layout.lanes if not lane.is_extracted]
        output_keys = {lane.key for lane in self.page_layout.lanes if lane.kind != "input"}
        first_lane = self.page_layout.first_lane
        if self._revealed_key and self._revealed_key not in output_keys:
            self._revealed_key, first_lane = "", 0
        # A chain's first result is not requested by the user, so it must not scroll the view.
        new_keys = (
            [key for key in keys if key in output_keys - previous_keys] if previous_keys else []
        )
        if new_keys and not any(box.lane.key in new_keys for box in self.page.lanes):
            self._revealed_key, first_lane = (
                new_keys[0],
                min(keys.index(new_keys[0]), self.page.max_first_lane),
            )
        if first_lane != self.page_layout.first_lane:
            self.page_layout.first_lane = first_lane
            self.refresh()

    def build_pyramids(self) -> None:
        # A partial result is soon replaced, and a short page builds its chunks on demand.
        inputs_only = self.session.results.latest_run.is_partial and self.viewport.page_s <= 60
        traces = (trace for lane in self.page_layout.lanes for trace in lane.traces)
        visible_pyramids = [
            trace.pyramid for trace in traces if trace.kind == "input" or not inputs_only
        ]
        incomplete_pyramids = [
            pyramid
            for pyramid in (*visible_pyramids, *self.rate_strip.pyramids)
            if not pyramid.is_complete
        ]
        if incomplete_pyramids and not (
            self._pyramid_job.is_busy and incomplete_pyramids == self._queued_pyramids
        ):
            self._queued_pyramids = incomplete_pyramids
            task = partial(build_pyramids, incomplete_pyramids, lambda: self.viewport.start_s)
            self._pyramid_job.start(task, lambda _: self.refresh())

    def _on_pyramid_progress(self) -> None:
        # Only a long page waits for the pyramids: a short one builds its chunks on demand.
        if self.viewport.page_s > 60:
            Canvas.refresh(self)

    def get_target_lanes(self) -> list[Lane]:
        """Return the selected lanes, or all lanes if none is selected."""
        selected_lanes = [
            lane for lane in self.page_layout.lanes if lane.key in self.page_layout.selected_keys
        ]
        return selected_lanes or self.page_layout.lanes

    def is_in_montage(self, lane: Lane) -> bool:
        """Return whether `lane` is a montage lane, or a cleaned output that replaces one."""
        input_names = {
            other_lane.style.display_name
            for other_lane in self.page_layout.lanes
            if other_lane.kind == "input"
        }
        replaces_input = (
            lane.style in self.session.montage.lanes and lane.style.display_name not in input_names
        )
        return lane.kind == "input" or (lane.kind == "output" and replaces_input)

    def restyle_lanes(self, lanes: list[Lane], **changes: Any) -> None:
        self.session.set_montage(self._apply_style_changes(self.session.montage, lanes, changes))

    def _apply_style_changes(
        self, montage: Montage, lanes: list[Lane], changes: dict[str, Any]
    ) -> Montage:
        # A cleaned channel is filtered and hidden with its input.
        affects_input = "filters" in changes
        montage_lanes = list(filter(self.is_in_montage, lanes))
        display_names = {
            lane.style.display_name for lane in lanes if lane in montage_lanes or affects_input
        }
        for lane in lanes:
            if lane not in montage_lanes:
                self.lane_builder.styles[lane.key] = replace(lane.style, **changes)
        if affects_input:
            self.page_layout.fitted_amplitudes.clear()
        return montage.update_lanes(lambda style: style.display_name in display_names, **changes)

    def step_gain(self, steps: int) -> None:
        page, montage = self.page, self.session.montage
        visible_sensitivities = {box.lane.key: box.per_mm for box in page.lanes}
        for lane in self.get_target_lanes():
            per_mm = visible_sensitivities.get(lane.key) or self.page_layout.get_sensitivity(
                lane, page
            )
            for _ in range(abs(steps)):
                per_mm = scales.step_sensitivity(per_mm, increase_gain=steps > 0)
            montage = self._apply_style_changes(montage, [lane], {"per_mm": per_mm})
        self.session.set_montage(montage)

    def fit_lanes(self, lanes: list[Lane] | None = None) -> None:
        lanes = lanes or self.get_target_lanes()
        self.page_layout.reset_fit(lanes)
        self.restyle_lanes(lanes, per_mm=0.0)

    def scroll_lanes(self, lane_offset: int) -> None:
        first_lane = min(
            max(self.page_layout.first_lane + lane_offset, 0), self.page.max_first_lane
        )
        if first_lane != self.page_layout.first_lane:
            self.page_layout.first_lane = first_lane
            Canvas.refresh(self)

    def set_speed(self, mm_per_s: float) -> None:
        self.mm_per_s = mm_per_s
        self._apply_paper_speed()

    def _compute_page_duration(self) -> float:
        width_mm = (
            max(self.width() - self.page_layout.gutter_px - RIGHT_PX, 10)
            / self.page_layout.px_per_mm
        )
        return width_mm / self.mm_per_s

    def _apply_paper_speed(self) -> None:
        if self.mm_per_s and self.isVisible():
            self.viewport.set_page(self.viewport.start_s, self._compute_page_duration())

    def _on_viewport_changed(self) -> None:
        if self.mm_per_s and self.isVisible():
            expected_page_s = self.viewport.clamp_page(0, self._compute_page_duration())[1]
            if abs(self.viewport.page_s / expected_page_s - 1) > 1e-6:
                self.mm_per_s = 0.0
        if self.session.results.latest_run.is_partial:
            self.build_pyramids()
        self.update()

    @override
    def showEvent(self, event: Any) -> None:
        self._apply_paper_speed()
