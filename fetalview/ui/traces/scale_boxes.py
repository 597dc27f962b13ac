"""The toolbar's boxes for paper speed, sensitivity and display filters."""

from PySide6.QtCore import Qt, QTimer

from fetalview.analysis.newborn import format_role_name
from fetalview.core import MICROVOLT, Role
from fetalview.session.lanes import Lane
from fetalview.session.montage import TREND_ROLES
from fetalview.ui.traces.lane_menu import FILTER_CHOICES, set_filter
from fetalview.ui.traces.view import TraceView
from fetalview.ui.widgets.state_box import StateBox
from fetalview.ui.widgets.text import format_number

_SPEEDS_MM_PER_S = {f"{speed} mm/s": float(speed) for speed in (15, 25, 30, 50)} | {
    "1 cm/min": 10 / 60,
    "3 cm/min": 30 / 60,
}
_PAGE_DURATIONS_S = (1, 2, 5, 10, 15, 20, 30, 60, 300, 600, 1200, 3600)
_EEG_ONLY_LANE_THRESHOLD = 4
FILTER_ABBREVIATIONS = {"highpass_hz": "LFF", "lowpass_hz": "HFF", "notch_hz": "Notch"}
UV_PER_MM = (0.5, 1, 2, 3, 5, 7, 10, 15, 20, 30, 50, 100, 200)


def _format_page_duration(page_s: float) -> str:
    return (
        f"{format_number(page_s)} s/page"
        if page_s < 120
        else f"{format_number(page_s / 60)} min/page"
    )


class _ScaleBox(StateBox):
    """A combo box that does not take keyboard focus from the traces when clicked."""

    def __init__(self, traces: TraceView, tooltip: str) -> None:
        super().__init__(tooltip, min_characters=6)
        self._traces = traces
        self.setFocusPolicy(Qt.FocusPolicy.TabFocus)

    def _get_waveform_lanes(self) -> list[Lane]:
        waveform_lanes = [
            lane for lane in self._traces.get_target_lanes() if lane.channel.role not in TREND_ROLES
        ]
        eeg_lanes = [lane for lane in waveform_lanes if lane.channel.role is Role.EEG]
        # Restrict to EEG lanes: EEG settings would over-amplify the ECG and filter out the
        # respiration.
        return (
            eeg_lanes
            if len(eeg_lanes) > _EEG_ONLY_LANE_THRESHOLD
            and not self._traces.page_layout.selected_keys
            else waveform_lanes
        )


class SpeedBox(_ScaleBox):
    def __init__(self, traces: TraceView) -> None:
        super().__init__(traces, "Paper speed or page duration")
        self.setMinimumContentsLength(7)
        self.addItems(list(_SPEEDS_MM_PER_S))
        self.insertSeparator(self.count())
        for page_s in _PAGE_DURATIONS_S:
            if page_s <= max(traces.viewport.duration_s, 10):
                self.addItem(_format_page_duration(page_s), page_s)
        self.addItem("Whole recording", traces.viewport.duration_s)
        self.activated.connect(self._on_activated)
        self._displayed_state: tuple[float, float] | None = None
        traces.painted.connect(self._update_text)

    def _on_activated(self) -> None:
        traces = self._traces
        traces.set_speed(_SPEEDS_MM_PER_S.get(self.currentText(), 0.0))
        if page_s := self.currentData():
            traces.viewport.set_page(traces.viewport.start_s, page_s)
        self._displayed_state = None
        traces.update()

    def _update_text(self) -> None:
        page = self._traces.page
        state = (self._traces.mm_per_s, self._traces.viewport.page_s)
        if state != self._displayed_state:
            self._displayed_state = state
            actual_mm_per_s = page.px_per_s / page.px_per_mm
            is_speed_locked = state[0] and abs(actual_mm_per_s / state[0] - 1) < 0.01
            labels_by_speed = {speed: text for text, speed in _SPEEDS_MM_PER_S.items()}
            text = labels_by_speed.get(state[0], "") if is_speed_locked else ""
            QTimer.singleShot(
                0, self, lambda: self.set_display_text(text or _format_page_duration(state[1]))
            )


class LanesBox(_ScaleBox):
    """Selects all lanes of one role as the target of sensitivity, gain keys and filters."""

    def __init__(self, traces: TraceView) -> None:
        super().__init__(traces, "Channels to which sensitivity, gain and display filters apply")
        self.setMinimumContentsLength(8)
        self.activated.connect(self._on_activated)
        traces.refreshed.connect(self._update_text)
        self._update_text()

    def _get_lane_keys(self, role: Role | str | None) -> frozenset[str]:
        return frozenset(
            lane.key for lane in self._traces.page_layout.lanes if lane.channel.role == role
        )

    def _on_activated(self) -> None:
        self._traces.page_layout.selected_keys = self._get_lane_keys(self.currentData())
        self._traces.refresh()

    def _update_text(self) -> None:
        page_layout, recording = self._traces.page_layout, self._traces.session.recording
        roles = list(dict.fromkeys(lane.channel.role for lane in page_layout.lanes))
        if roles != [self.itemData(index) for index in range(1, self.count())] or not self.count():
            self.clear()
            self.addItem("All channels")
            for role in roles:
                self.addItem(format_role_name(role, recording), str(role))
        selected_keys = page_layout.selected_keys & {lane.key for lane in page_layout.lanes}
        matching_names = (
            format_role_name(role, recording)
            for role in roles
            if self._get_lane_keys(role) == selected_keys
        )
        self.set_display_text(
            next(matching_names, f"{len(selected_keys)} selected")
            if selected_keys
            else "All channels"
        )


class SensitivityBox(_ScaleBox):
    def __init__(self, traces: TraceView) -> None:
        super().__init__(traces, "Sensitivity")
        self.setMinimumContentsLength(7)
        self.addItem("Auto scale", 0.0)
        for per_mm in UV_PER_MM:
            self.addItem(f"{per_mm:g} µV/mm", float(per_mm))
        self.activated.connect(self._on_activated)
        traces.refreshed.connect(self._update_text)
        self._update_text()

    def _on_activated(self) -> None:
        if per_mm := self.currentData():
            voltage_lanes = [
                lane for lane in self._get_waveform_lanes() if lane.channel.unit == MICROVOLT
            ]
            self._traces.restyle_lanes(voltage_lanes or self._get_waveform_lanes(), per_mm=per_mm)
        else:
            self._traces.fit_lanes()

    def _update_text(self) -> None:
        scales = {(lane.style.per_mm, lane.channel.unit) for lane in self._get_waveform_lanes()}
        self.setEnabled(bool(scales))
        if not any(per_mm for per_mm, _ in scales):
            self.set_display_text("Auto scale")
        elif len(scales) == 1:
            per_mm, unit = scales.pop()
            self.set_display_text(
                f"{format_number(per_mm)} {'µV' if unit == MICROVOLT else 'units'}/mm"
            )
        else:
            self.set_display_text("Mixed")


class FilterBox(_ScaleBox):
    """Sets the display filter `filter_field`, a key of `FILTER_CHOICES`."""

    def __init__(self, traces: TraceView, filter_field: str) -> None:
        title, choices = FILTER_CHOICES[filter_field]
        super().__init__(traces, f"{title} display filter, in Hz")
        self._filter_field, self._name = filter_field, FILTER_ABBREVIATIONS[filter_field]
        for cutoff_hz in choices:
            self.addItem(self._format_cutoff(cutoff_hz), float(cutoff_hz))
        self.setMinimumContentsLength(len(self._name) + 1)
        self.activated.connect(self._on_activated)
        traces.refreshed.connect(self._update_text)
        self._update_text()

    def _format_cutoff(self, cutoff_hz: float) -> str:
        return f"{self._name} {cutoff_hz:g}" if cutoff_hz else f"{self._name} off"

    def _on_activated(self) -> None:
        set_filter(self._traces, self._get_waveform_lanes(), self._filter_field, self.currentData())

    def _update_text(self) -> None:
        lanes = self._get_waveform_lanes()
        cutoffs_hz = {getattr(lane.style.filters, self._filter_field) for lane in lanes}
        self.set_display_text(
            self._format_cutoff(*cutoffs_hz) if len(cutoffs_hz) == 1 else f"{self._name} …"
        )
