"""The Channels menu: gain, derivations, display filters, outputs and montages."""

from dataclasses import replace
from functools import partial
from itertools import pairwise

from fetalview.core import FetalviewError, Role
from fetalview.core.derivation import AVERAGE
from fetalview.measures.eeg.derivations import (
    AS_RECORDED,
    AVERAGE_REFERENCE,
    LONGITUDINAL,
    MONTAGE_TITLES,
    build_standard_montage,
    parse_scalp_sites,
)
from fetalview.session.lanes import Placement
from fetalview.session.montage import TREND_ROLES, LaneStyle, Montage
from fetalview.ui.services.actions import Action
from fetalview.ui.traces.channels_dialog import ChannelsDialog
from fetalview.ui.traces.context import TraceContext
from fetalview.ui.traces.lane_menu import FILTER_CHOICES, set_filter, set_output_placement
from fetalview.ui.traces.montage_editor import MontageEditor
from fetalview.ui.widgets.dialogs import ask_open_path, ask_save_path

_MONTAGE_FILE_FILTER = "Montages (*.montage.json)"


class ChannelActions:
    def __init__(self, context: TraceContext) -> None:
        self._context, self._traces = context, context.traces

    def build_actions(self) -> list[Action]:
        context, traces, menu = self._context, self._traces, "Channels"
        actions = [
            Action(
                "channels.list",
                menu,
                "Channels and outputs…",
                lambda: ChannelsDialog(context).open(),
                ("Ctrl+K",),
            ),
            Action("channels.all", menu, "Show all channels", self._show_all_channels),
            Action("gain.up", menu, "Increase gain", partial(traces.step_gain, 1), ("+", "=")),
            Action("gain.down", menu, "Decrease gain", partial(traces.step_gain, -1), ("-",)),
            Action(
                "gain.fit",
                menu,
                "Auto scale",
                traces.fit_lanes,
                ("F",),
                icon="fit",
                tip="Fit the selected channels, or all, to the amplitude on this page",
            ),
            Action(
                "lanes.up", menu, "Scroll channels up", partial(traces.scroll_lanes, -1), ("Up",)
            ),
            Action(
                "lanes.down",
                menu,
                "Scroll channels down",
                partial(traces.scroll_lanes, 1),
                ("Down",),
            ),
            Action(
                "lanes.more",
                menu,
                "More channels per page",
                partial(self._scale_min_lane_height, 1 / 1.3),
            ),
            Action(
                "lanes.fewer",
                menu,
                "Fewer channels per page",
                partial(self._scale_min_lane_height, 1.3),
            ),
            Action(
                "outputs.raw",
                menu,
                "Show raw instead of cleaned",
                self._toggle_raw,
                ("W",),
                lambda: traces.lane_builder.show_raw,
                lambda: traces.lane_builder.show_raw or self._has_cleaned_outputs(),
            ),
            Action(
                "outputs.over",
                menu,
                "Overlay output on input",
                self._toggle_overlay,
                ("O",),
                self._is_overlaid,
                self._has_cleaned_outputs,
                "overlay",
            ),
            Action(
                "outputs.removed",
                menu,
                "Show removed signal",
                self._toggle_removed,
                ("X",),
                lambda: traces.lane_builder.show_removed,
                self._has_cleaned_outputs,
                "removed",
                "Each input minus its cleaned output",
            ),
        ]
        for filter_field, (title, choices) in FILTER_CHOICES.items():
            actions += [
                Action(
                    f"{filter_field}.{round(cutoff_hz * 1000)}",
                    f"{menu}/{title} display filter",
                    f"{cutoff_hz:g} Hz" if cutoff_hz else "Off",
                    partial(self._set_filter, filter_field, cutoff_hz),
                    checked=partial(self._has_filter, filter_field, cutoff_hz),
                )
                for cutoff_hz in choices
            ]
        menu += "/Montage"
        return [
            *actions,
            *(
                Action(
                    f"montage.{name}",
                    menu,
                    title,
                    partial(self._select_montage, name),
                    (f"Ctrl+{number}",),
                    partial(self._is_montage_active, name),
                    partial(self._is_montage_available, name),
                )
                for number, (name, title) in enumerate(MONTAGE_TITLES.items(), start=4)
            ),
            Action(
                "montage.bipolar",
                menu,
                "Sequential bipolar",
                partial(self._rereference_lanes, True),
                enabled=lambda: not self._is_montage_available(LONGITUDINAL),
                tip="Each channel minus the next, for channels without 10-20 names",
            ),
            Action(
                "montage-file.edit",
                menu,
                "Edit…",
                lambda: MontageEditor(context).open(),
                ("Ctrl+M",),
                enabled=lambda: Role.EEG in context.recording.roles,
            ),
            Action("montage-file.load", menu, "Load…", self._load_montage),
            Action("montage-file.save", menu, "Save…", self._save_montage),
        ]

    def _is_montage_available(self, name: str) -> bool:
        is_always_available = name in (AS_RECORDED, AVERAGE_REFERENCE)
        return is_always_available or bool(
            build_standard_montage(name, self._context.recording.channels)
        )

    def _is_montage_active(self, name: str) -> bool:
        recording, lanes = self._context.recording, self._context.session.montage.lanes
        eeg_labels = {channel.label for channel in recording.with_role(Role.EEG)}
        visible_derivations = {
            lane.derivation for lane in lanes if lane.label in eeg_labels and not lane.hidden
        }
        return bool(visible_derivations) and visible_derivations == set(
            build_standard_montage(name, recording.channels)
        )

    def _select_montage(self, name: str) -> None:
        session, recording = self._context.session, self._context.recording
        has_site_names = any(
            parse_scalp_sites(channel.label) for channel in recording.with_role(Role.EEG)
        )
        if has_site_names and build_standard_montage(name, recording.channels):
            self._traces.page_layout.fitted_amplitudes.clear()
            session.set_montage(session.montage.with_eeg(name, recording))
        elif name == AVERAGE_REFERENCE:
            self._rereference_lanes(bipolar=False)
        else:
            session.set_montage(Montage.from_recording(recording))
        self._context.actions.sync_states()

    def _show_all_channels(self) -> None:
        self._traces.session.set_montage(
            self._traces.session.montage.update_lanes(lambda style: True, hidden=False)
        )

    def _scale_min_lane_height(self, factor: float) -> None:
        page_layout = self._traces.page_layout
        page_layout.min_lane_px = min(max(page_layout.min_lane_px * factor, 11), 200)
        self._traces.refresh()

    def _get_cleaned_labels(self) -> list[str]:
        """Return the labels of the outputs that have a matching input channel."""
        input_labels = {channel.label for channel in self._context.recording.channels}
        return [
            channel.label
            for channel in self._traces.get_outputs().channels
            if channel.label in input_labels
        ]

    def _has_cleaned_outputs(self) -> bool:
        return bool(self._get_cleaned_labels())

    def _is_overlaid(self) -> bool:
        return Placement.OVER in self._traces.lane_builder.placements.values()

    def _toggle_overlay(self) -> None:
        if self._is_overlaid():
            self._traces.lane_builder.placements.clear()
            self._traces.rebuild_lanes()
        else:
            set_output_placement(self._traces, self._get_cleaned_labels(), Placement.OVER)

    def _toggle_raw(self) -> None:
        self._traces.lane_builder.show_raw ^= True
        self._traces.rebuild_lanes()

    def _toggle_removed(self) -> None:
        self._traces.lane_builder.show_removed ^= True
        self._traces.rebuild_lanes()

    def _set_filter(self, filter_field: str, cutoff_hz: float) -> None:
        set_filter(self._traces, self._traces.get_target_lanes(), filter_field, cutoff_hz)

    def _has_filter(self, filter_field: str, cutoff_hz: float) -> bool:
        waveform_lanes = [
            lane for lane in self._traces.get_target_lanes() if lane.channel.role not in TREND_ROLES
        ]
        return {getattr(lane.style.filters, filter_field) for lane in waveform_lanes} == {cutoff_hz}

    def _rereference_lanes(self, bipolar: bool) -> None:
        """Re-reference the largest same-role group among the selected lanes, or among all lanes."""
        traces, groups = self._traces, dict[tuple[str, str], dict[str, LaneStyle]]()
        recorded_labels = {style.label for style in traces.session.montage.lanes}
        for lane in traces.get_target_lanes():
            if lane.channel.label in recorded_labels and lane.channel.role not in TREND_ROLES:
                group = groups.setdefault((lane.channel.role, lane.channel.unit), {})
                for label in (lane.style.label, lane.style.minus):
                    if label in recorded_labels:
                        group.setdefault(label, replace(lane.style, label=label))
        group = max(groups.values(), key=len, default={})
        if len(group) < 2:
            raise FetalviewError(
                "A derivation needs two visible channels with the same role and unit."
            )
        pairs = pairwise(group) if bipolar else ((label, AVERAGE) for label in group)
        derived_styles = [
            replace(group[label], minus=reference_label) for label, reference_label in pairs
        ]
        existing_styles = traces.session.montage.update_lanes(
            lambda style: style.label in group, hidden=True
        ).lanes
        retained_styles = [
            style for style in existing_styles if not (style.minus and style.label in group)
        ]
        traces.page_layout.fitted_amplitudes.clear()
        traces.session.set_montage(Montage((*derived_styles, *retained_styles)))

    def _load_montage(self) -> None:
        if path := ask_open_path(self._context.frame, "Load a montage", _MONTAGE_FILE_FILTER):
            montage, missing_labels = Montage.load(path).adapt_to_recording(self._context.recording)
            if all(style.hidden for style in montage.lanes):
                raise FetalviewError(
                    f"{path}: none of its channels is in this recording; choose another montage"
                )
            self._traces.session.set_montage(montage)
            if missing_labels:
                self._context.frame.show_banner(
                    f"This recording has no channels for: {', '.join(missing_labels[:12])}"
                )

    def _save_montage(self) -> None:
        if path := ask_save_path(
            self._context.frame, "Save the montage", "my.montage.json", _MONTAGE_FILE_FILTER
        ):
            self._traces.session.montage.save(path)
            self._context.frame.show_status(f"Saved {path}")
