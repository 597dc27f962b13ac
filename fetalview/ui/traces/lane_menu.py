"""The context menu of a lane."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from PySide6.QtGui import QColor
from PySide6.QtWidgets import QColorDialog, QMenu

from fetalview.analysis.newborn import format_role_name
from fetalview.core import Role
from fetalview.core.derivation import AVERAGE
from fetalview.session.lanes import Lane, Placement
from fetalview.session.montage import TREND_ROLES
from fetalview.ui.traces.context import TraceContext
from fetalview.ui.traces.page import Pointer
from fetalview.ui.traces.view import TraceView
from fetalview.ui.widgets.text import escape_mnemonics

FILTER_CHOICES = {
    "highpass_hz": ("High-pass", (0, 0.1, 0.3, 0.5, 1, 2, 3, 5, 10)),
    "lowpass_hz": ("Low-pass", (0, 15, 30, 35, 40, 70, 100, 150)),
    "notch_hz": ("Notch", (0, 50, 60)),
}
PLACEMENT_NAMES = {
    Placement.LANE: "Separate trace",
    Placement.OVER: "Overlaid on input",
    Placement.INSTEAD: "Instead of input",
    Placement.HIDDEN: "Hidden",
}


def set_filter(traces: TraceView, lanes: list[Lane], filter_field: str, cutoff_hz: float) -> None:
    waveform_lanes = [lane for lane in lanes if lane.channel.role not in TREND_ROLES]
    for filters in {lane.style.filters for lane in waveform_lanes}:
        matching_lanes = [lane for lane in waveform_lanes if lane.style.filters == filters]
        traces.restyle_lanes(
            matching_lanes, filters=replace(filters, **{filter_field: float(cutoff_hz)})
        )


def populate_lane_menu(context: TraceContext, pointer: Pointer, menu: QMenu) -> None:
    if (box := pointer.lane) is None:
        return
    traces, lane = context.traces, box.lane
    lanes = traces.get_target_lanes() if lane.key in traces.page_layout.selected_keys else [lane]
    menu.addSeparator()
    menu.addAction("Auto scale", partial(traces.fit_lanes, lanes))
    for filter_field, (title, choices) in FILTER_CHOICES.items():
        submenu = menu.addMenu(title)
        for cutoff_hz in choices:
            is_checked = getattr(lane.style.filters, filter_field) == cutoff_hz
            callback = partial(set_filter, traces, lanes, filter_field, cutoff_hz)
            _add_checkable_action(
                submenu, f"{cutoff_hz:g} Hz" if cutoff_hz else "Off", is_checked, callback
            )
    menu.addAction("Colour…", partial(_ask_colour, traces, lanes))
    menu.addSeparator()
    outputs = traces.get_outputs()
    for channel in outputs.channels:
        if channel.label == box.label:
            submenu = menu.addMenu("Chain output")
            for placement, text in PLACEMENT_NAMES.items():
                is_checked = traces.lane_builder.get_placement(outputs, channel) is placement
                callback = partial(set_output_placement, traces, [channel.label], placement)
                _add_checkable_action(submenu, text, is_checked, callback)
    if traces.is_in_montage(lane):
        _add_input_actions(context, menu, lane, list(filter(traces.is_in_montage, lanes)))


def set_output_placement(traces: TraceView, labels: list[str], placement: Placement) -> None:
    traces.lane_builder.placements |= dict.fromkeys(labels, placement)
    traces.rebuild_lanes()


def _add_input_actions(context: TraceContext, menu: QMenu, lane: Lane, lanes: list[Lane]) -> None:
    traces = context.traces
    role_menu = menu.addMenu("Role")
    for role in Role:
        _add_checkable_action(
            role_menu,
            format_role_name(role, context.recording),
            lane.channel.role is role,
            partial(_set_role, context, lanes, role),
        )
    derivation_menu = menu.addMenu("Add a derivation against")
    other_labels = [
        channel.label
        for channel in context.recording.channels
        if channel.unit == lane.channel.unit and channel.label != lane.channel.label
    ]
    derivation_menu.setEnabled(bool(other_labels))
    for reference_label in (AVERAGE, *other_labels):
        text = (
            "Average reference" if reference_label == AVERAGE else escape_mnemonics(reference_label)
        )
        style = replace(lane.style, label=lane.channel.label, minus=reference_label)
        derivation_menu.addAction(
            text, partial(traces.session.set_montage, traces.session.montage.add_lanes([style]))
        )
    menu.addAction("Hide", lambda: traces.restyle_lanes(lanes, hidden=True))


def _set_role(context: TraceContext, lanes: list[Lane], role: Role) -> None:
    for lane in lanes:
        context.session.annotated.set_role(lane.channel.label, role)


def _add_checkable_action(
    menu: QMenu, text: str, is_checked: bool, callback: Callable[[], None]
) -> None:
    action = menu.addAction(text, callback)
    action.setCheckable(True)
    action.setChecked(is_checked)


def _ask_colour(traces: TraceView, lanes: list[Lane]) -> None:
    colour = QColorDialog.getColor(QColor(lanes[0].style.colour or "#808080"), traces)
    if colour.isValid():
        traces.restyle_lanes(lanes, colour=colour.name())
