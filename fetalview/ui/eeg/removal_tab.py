"""The ECG removal tab: R-locked averages of one channel, or what was removed from each."""

from functools import partial
from typing import override

import numpy as np

from fetalview.analysis.lead_measurements import LeadScope, LockedAverage
from fetalview.analysis.newborn import format_heart_name, is_neonatal
from fetalview.core import Beats, Floats, Heart, Progress, Role, Stretch
from fetalview.core.units import format_unit
from fetalview.ui.eeg.signal_tab import (
    PROCESSED,
    RAW,
    TRUTH,
    LeadTask,
    LeadVersion,
    SignalTab,
    draw_band,
    draw_line,
)
from fetalview.ui.services.context import Context
from fetalview.ui.widgets import theme
from fetalview.ui.widgets.combo_box import ComboBox, populate_combo_box
from fetalview.ui.widgets.plot import Plot
from fetalview.ui.widgets.table import Cell

type Averages = list[tuple[LeadVersion, LockedAverage]]

_WINDOW_S = {Heart.MATERNAL: (0.25, 0.45)}
_FETAL_WINDOW_S = (0.15, 0.28)
_MIN_TWO_PLOT_WIDTH_PX = 1100
_AVERAGE_VIEW, _CHANNELS_VIEW = _VIEWS = ("R-locked average", "All channels")
_AVERAGE_TOOLTIPS = {
    "Peak": "Largest absolute amplitude of the average",
    "Noise limit": "95th percentile of that peak in averages at random times",
    "ECG present": "Whether the peak exceeds the noise limit. The beats that formed the template "
    "average to nearly zero, so also check the residual ECG flags on the traces.",
}
_CHANNEL_TOOLTIPS = {
    "Channel": "",
    "ECG removed": "",
    "Beats": "",
    "QRS amplitude": "Peak to peak of the average beat, in the channel's unit",
    "Evidence": "",
}


class RemovalTab(SignalTab):
    def __init__(self, context: Context) -> None:
        self.raw_plot, self.processed_plot = Plot(), Plot()
        super().__init__(context, [self.raw_plot, self.processed_plot])
        # An abdominal chain removes the maternal ECG; the fetal one has the Averaged ECG tab.
        is_abdominal = Role.ABDOMINAL in context.recording.roles
        self._selected_heart = Heart.MATERNAL.caption if is_abdominal else ""
        self.view_box, self.heart_box = ComboBox(_VIEWS), ComboBox()
        self.form.insertRow(0, "View", self.view_box)
        self.form.addRow("Beats", self.heart_box)
        self.heart_box.activated.connect(self._on_heart_selected)
        self.invalidate_on(self.view_box.currentIndexChanged)

    @override
    def refresh(self) -> None:
        has_eeg = Role.EEG in self.context.recording.roles
        shows_average = not has_eeg or self.view_box.currentText() == _AVERAGE_VIEW
        self.form.setRowVisible(self.view_box, has_eeg)
        for box in (self.lead_box, self.scope_box, self.heart_box):
            self.form.setRowVisible(box, shows_average)
        if shows_average:
            self.processed_plot.show()
            super().refresh()
        else:
            self._show_channels()

    @override
    def build_task(self, interval: Stretch) -> LeadTask[Averages] | str:
        is_newborn = is_neonatal(self.context.recording)
        beats_by_heart = {
            format_heart_name(h, is_newborn): b
            for h in Heart
            if self.result and (b := self.result.beats.get(h))
        }
        populate_combo_box(self.heart_box, list(beats_by_heart), self._selected_heart)
        if not beats_by_heart:
            return (
                "Processing…"
                if self.context.live_chain.is_busy
                else "No beats. Run a chain that detects them."
            )
        beats = beats_by_heart[self.heart_box.currentText()].between(*interval)
        window_s = compute_cycle_window_s(beats)
        return partial(average_versions, beats.times_s, window_s, False)

    @override
    def show_measurement(self, averages: Averages) -> None:
        if not averages:
            self.show_message("The average needs at least two beats in valid signal.")
            return
        unit = format_unit(averages[0][0].channel.unit)
        has_input = any(version.name == RAW for version, _ in averages)
        output_averages = [pair for pair in averages if pair[0].name != RAW]
        has_space = self.width() >= _MIN_TWO_PLOT_WIDTH_PX or not output_averages
        self.raw_plot.setVisible(has_input and has_space)
        self.processed_plot.setVisible(bool(output_averages))
        version, average = next(
            (pair for pair in averages if pair[0].name == PROCESSED), averages[0]
        )
        _draw_averages(
            self.raw_plot, f"R-locked average (n = {average.window_count:,})", averages, unit
        )
        _draw_averages(self.processed_plot, "R-locked average, processed", output_averages, unit)
        self.table.set_columns([f"Signal ({unit})", *_AVERAGE_TOOLTIPS], _AVERAGE_TOOLTIPS)
        self.table.set_rows(
            (
                version.legend_cell,
                average.peak,
                average.null_threshold,
                Cell("yes" if average.is_significant else "no"),
            )
            for version, average in averages
        )
        text = "Shaded: noise limit."
        is_removed = version.name == PROCESSED and (
            version.channel.role is Role.EEG
            or self.heart_box.currentText() == Heart.MATERNAL.caption
        )
        if is_removed and average.is_significant:
            text = f"Residual ECG of {average.peak:.2g} {unit}. {text}"
        elif is_removed:
            text = f"No significant residual ECG. {text}"
        self.show_status(text, is_warning=is_removed and average.is_significant)

    @override
    def _get_lead_labels(self) -> list[str]:
        """Return the lead labels, recorded leads first: an extracted trace has no input version."""
        recorded_labels = {channel.label for channel in self.context.recording.channels}
        return sorted(super()._get_lead_labels(), key=lambda label: label not in recorded_labels)

    def _show_channels(self) -> None:
        self.show_message("")
        for plot in self.plots:
            plot.hide()
        self.table.show()
        self.table.set_columns(list(_CHANNEL_TOOLTIPS), _CHANNEL_TOOLTIPS)
        recording, result = self.context.recording, self.context.results.full_result
        if result is None:
            self.show_status("No result for the whole recording yet.")
            return
        self.show_status(f"Chain {result.chain.name}, whole recording.")
        rows, is_newborn = list[tuple[object, ...]](), is_neonatal(recording)
        for channel in recording.with_role(Role.EEG):
            rows += [
                (
                    removal.channel,
                    format_heart_name(removal.heart, is_newborn),
                    removal.n_beats,
                    removal.qrs_size,
                    Cell(removal.evidence, tip=removal.evidence),
                )
                for removal in result.removals
                if removal.channel == channel.label
            ] or [(channel.label, "None", None, None, "")]
        self.table.set_rows(rows)

    def _on_heart_selected(self) -> None:
        self._selected_heart = self.heart_box.currentText()
        self.invalidate()


def compute_cycle_window_s(beats: Beats) -> tuple[float, float]:
    """Return the averaging window for `beats`, in seconds before and after the R peak.

    It is extended towards the 90th percentile RR interval, so that residue between beats is
    included.
    """
    before_s, after_s = _WINDOW_S.get(beats.heart or Heart.FETAL, _FETAL_WINDOW_S)
    long_rr_s = float(np.percentile(np.diff(beats.times_s), 90)) if len(beats) > 1 else 0.0
    return min(max(before_s, long_rr_s - after_s), 2 * after_s), after_s


def average_versions(
    times_s: Floats,
    window_s: tuple[float, float],
    subtract_baseline: bool,
    scope: LeadScope,
    versions: list[LeadVersion],
    progress: Progress,
) -> Averages:
    return [
        (v, average)
        for v in versions
        if (
            average := scope.compute_average(
                v.channel, times_s, window_s, subtract_baseline, progress
            )
        )
    ]


def _draw_averages(plot: Plot, title: str, averages: Averages, unit: str) -> None:
    plot.set_labels(title, "Time from R peak (ms)", unit)
    for version, average in averages:
        draw_line(plot, 1000 * average.lags_s, average.mean, version)
    if main_average := next(
        (average for version, average in averages if version.name != TRUTH), None
    ):
        lag_limits_ms, noise_limit = (
            1000 * main_average.lags_s[[0, -1]],
            np.full(2, main_average.null_threshold),
        )
        draw_band(plot, lag_limits_ms, -noise_limit, noise_limit, theme.get_theme().signal_loss)
    plot.enableAutoRange()
