"""The Event average tab: a channel or an EEG feature, averaged around the events of one label."""

from collections import defaultdict
from functools import partial
from typing import Any, override

import numpy as np
from PySide6.QtWidgets import QDoubleSpinBox

from fetalview.analysis.eeg import MEASURED_EVENTS
from fetalview.analysis.eeg_epochs import HEAD_FEATURES, EpochCohort, EpochScope
from fetalview.core import Progress, Role, Stretch
from fetalview.core.units import format_unit
from fetalview.session.current_eeg import get_current_eeg
from fetalview.ui.eeg.feature_average import (
    FeatureAverage,
    draw_feature_average,
    populate_feature_table,
)
from fetalview.ui.eeg.removal_tab import Averages, average_versions
from fetalview.ui.eeg.signal_tab import (
    PROCESSED,
    RAW,
    LeadTask,
    SignalTab,
    draw_band,
    draw_line,
    draw_zero_line,
)
from fetalview.ui.services.context import Context
from fetalview.ui.widgets.combo_box import ComboBox, populate_combo_box
from fetalview.ui.widgets.layouts import hbox
from fetalview.ui.widgets.plot import Plot

_MAX_POINTS = 4000
_WAVEFORM = "Waveform"
_TOOLTIPS = {
    "Peak": "Largest deviation from the pre-event baseline",
    "Latency (s)": "Time of the peak after the event onset",
    "± 95 % CI": "Confidence interval at the peak",
}


class EventAverageTab(SignalTab):
    def __init__(self, context: Context) -> None:
        self.plot = Plot()
        super().__init__(context, [self.plot])
        self._selected_label = self._window_label = ""
        # The chain result and the epoch cache that is valid for it.
        self._epoch_cache: tuple[object, dict[Any, Any]] = (None, {})
        self.quantity_box, self.label_box = ComboBox(), ComboBox()
        self.before_box, self.after_box = _build_seconds_box("before"), _build_seconds_box("after")
        self._window_layout = hbox(self.before_box, self.after_box)
        self.form.insertRow(0, "Events", self.label_box)
        self.form.insertRow(1, "Average", self.quantity_box)
        self.form.addRow("Window", self._window_layout)
        self.label_box.currentIndexChanged.connect(self._on_label_selected)
        self.table.cellClicked.connect(self._select_feature)
        self.invalidate_on(
            context.session.beats.changed,
            self.quantity_box.currentIndexChanged,
            self.before_box.valueChanged,
            self.after_box.valueChanged,
        )

    @property
    def _shows_waveform(self) -> bool:
        return self.quantity_box.currentText() == _WAVEFORM

    @override
    def refresh(self) -> None:
        has_eeg = Role.EEG in self.context.recording.roles
        populate_combo_box(
            self.quantity_box, {_WAVEFORM: _WAVEFORM, **(HEAD_FEATURES if has_eeg else {})}
        )
        self.form.setRowVisible(self.quantity_box, has_eeg)
        for field in (self.lead_box, self.scope_box, self._window_layout):
            self.form.setRowVisible(field, self._shows_waveform)
        if not self._shows_waveform:  # Features cover all channels and the full recording.
            self.scope_box.setCurrentIndex(0)
        super().refresh()

    @override
    def build_task(self, interval: Stretch) -> LeadTask[Any] | str:
        if self._shows_waveform:
            return self._build_waveform_task(interval)
        return self._build_feature_task()

    @override
    def show_measurement(self, measurement: Averages | FeatureAverage) -> None:
        if isinstance(measurement, list):
            self._show_waveform(measurement)
        elif measurement.average is None:
            self.show_message(
                "The average needs at least two events in valid EEG; this recording has "
                f"{measurement.event_count}. The command “fetalview average” pools recordings."
            )
        elif not self._shows_waveform:
            populate_feature_table(self.table, measurement.average)
            draw_feature_average(self.plot, measurement.average, self.quantity_box.currentData())
            self.show_status(f"{measurement.event_source}. Dashed: control times. Shaded: 95 % CI.")

    def _build_feature_task(self) -> LeadTask[FeatureAverage] | str:
        session = self.context.session
        if (eeg := get_current_eeg(session)) is None or not eeg.sources:
            return "The recording has no EEG channel." if eeg else "Processing…"
        recording, result = session.recording, session.results.full_result
        source = session.beats.get_source(result)
        spans = (*eeg.marked_spans, *recording.spans, *eeg.suggested_spans)
        labels = (*(MEASURED_EVENTS if source else ()), *(span.label for span in spans))
        populate_combo_box(
            self.label_box,
            {label.casefold(): label for label in labels},
            _strip_source(self._selected_label or self.label_box.currentText()).casefold(),
        )
        self.label_box.setEnabled(True)
        label = self.label_box.currentText()
        if result is not self._epoch_cache[0]:
            self._epoch_cache = (result, {})
        scope = EpochScope(eeg.with_cache(self._epoch_cache[1]), recording, result, source)

        def compute_average(
            _scope: object, _versions: object, progress: Progress
        ) -> FeatureAverage:
            epochs, event_source = scope.label_epochs(label, progress=progress)
            return FeatureAverage(
                len(epochs.events), event_source, EpochCohort([epochs]).compute_average()
            )

        return compute_average

    def _select_feature(self, row: int) -> None:
        if not self._shows_waveform:
            self.quantity_box.setCurrentIndex(1 + self.table.get_source_row(row))

    def _build_waveform_task(self, interval: Stretch) -> LeadTask[Averages] | str:
        events_by_label = self._collect_events()
        populate_combo_box(self.label_box, list(events_by_label), self._selected_label)
        for box in (self.label_box, self.before_box, self.after_box):
            box.setEnabled(bool(events_by_label))
        if not events_by_label:
            return "No events to average. Annotate or import at least two with the same label."
        onsets_s, durations_s = np.array(events_by_label[self.label_box.currentText()]).T
        if self.label_box.currentText() != self._window_label:
            self._window_label = self.label_box.currentText()
            median_duration_s = float(np.median(durations_s))
            after_s = min(round(1.5 * median_duration_s), 120) if median_duration_s > 1 else 1.0
            self.before_box.setValue(after_s / 4)
            self.after_box.setValue(after_s)
        times_s = np.unique(onsets_s[(onsets_s >= interval[0]) & (onsets_s < interval[1])])
        return partial(
            average_versions, times_s, (self.before_box.value(), self.after_box.value()), True
        )

    def _show_waveform(self, averages: Averages) -> None:
        if not averages:
            self.show_message("The average needs at least two events in continuous signal.")
            return
        if any(version.name == PROCESSED for version, _ in averages):
            # The ECG in the raw lead would mask any response.
            averages = [pair for pair in averages if pair[0].name != RAW]
        version, main_average = averages[0]
        self.plot.set_labels(
            f"Event-locked average (n = {main_average.window_count:,})",
            "Time from event onset (s)",
            format_unit(version.channel.unit),
        )
        decimation = slice(None, None, max(len(main_average.lags_s) // _MAX_POINTS, 1))
        lower_bound, upper_bound = (
            (main_average.mean - main_average.ci_half_width)[decimation],
            (main_average.mean + main_average.ci_half_width)[decimation],
        )
        draw_band(
            self.plot, main_average.lags_s[decimation], lower_bound, upper_bound, version.colour
        )
        for angle in (0, 90):
            draw_zero_line(self.plot, angle)
        rows = []
        for signal_version, average in averages:
            draw_line(
                self.plot, average.lags_s[decimation], average.mean[decimation], signal_version
            )
            peak_index = np.argmax(np.abs(average.mean) * (average.lags_s > 0))
            peak_values = (
                average.mean[peak_index],
                average.lags_s[peak_index],
                average.ci_half_width[peak_index],
            )
            rows.append((signal_version.legend_cell, *map(float, peak_values)))
        self.plot.enableAutoRange()
        self.table.set_columns(
            [f"Signal ({format_unit(version.channel.unit)})", *_TOOLTIPS], _TOOLTIPS
        )
        self.table.set_rows(rows)
        self.show_status("Shaded: 95 % CI.")

    def _collect_events(self) -> dict[str, list[tuple[float, float]]]:
        """Return onsets and durations by label: the rater's, the file's, then the chain's."""
        session, full_result = self.context.session, self.context.results.full_result
        sources = (
            ("", session.editor.layer.spans),
            (" (file)", session.recording.spans),
            (" (chain)", full_result.spans if full_result else ()),
        )
        events_by_label: dict[str, list[tuple[float, float]]] = defaultdict(list)
        for suffix, spans in sources:
            for span in sorted(spans, key=lambda span: span.duration_s > 0):
                events_by_label[span.label + suffix].append((span.onset_s, span.duration_s))
        return {name: events for name, events in events_by_label.items() if len(events) > 1}

    def _on_label_selected(self) -> None:
        self._selected_label = self.label_box.currentText()
        self.invalidate()


def _strip_source(label: str) -> str:
    return label.removesuffix(" (file)").removesuffix(" (chain)")


def _build_seconds_box(side: str) -> QDoubleSpinBox:
    box = QDoubleSpinBox(minimum=0.01, maximum=300.0, singleStep=0.1, suffix=" s")
    box.setKeyboardTracking(False)
    box.setPrefix("−" if side == "before" else "+")
    box.setToolTip(f"Seconds {side} the event onset")
    box.setAccessibleName(box.toolTip())
    box.setMinimumWidth(60)
    return box
