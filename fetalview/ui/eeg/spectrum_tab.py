"""The Spectrum tab: a channel's raw and processed spectrum, with band powers and spectral lines."""

from typing import override

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import Qt

from fetalview.analysis.lead_measurements import LeadScope, LeadSpectrum
from fetalview.core import Progress, Stretch
from fetalview.core.units import format_unit
from fetalview.measures.fidelity import BANDS_HZ
from fetalview.ui.eeg.signal_tab import PROCESSED, LeadTask, LeadVersion, SignalTab, draw_line
from fetalview.ui.services.context import Context
from fetalview.ui.widgets import theme
from fetalview.ui.widgets.combo_box import ComboBox
from fetalview.ui.widgets.plot import Plot

_MAX_FREQUENCIES_HZ = {"0-70 Hz": 70.0, "0-30 Hz": 30.0, "0-150 Hz": 150.0, "All": np.inf}
_BAND_SYMBOLS = ("δ", "θ", "α", "β", "γ")
_EDGE_COLUMN = "SEF95"
_MAX_LINES = 3
_DYNAMIC_RANGE_DB = 75


type _Spectra = list[tuple[LeadVersion, LeadSpectrum]]


class SpectrumTab(SignalTab):
    def __init__(self, context: Context) -> None:
        tooltips = {
            symbol: f"Power in {band}, from {low_hz:g} "
            + (f"to {high_hz:g} Hz" if high_hz < np.inf else "Hz up")
            for symbol, (band, (low_hz, high_hz)) in zip(
                _BAND_SYMBOLS, BANDS_HZ.items(), strict=True
            )
        }
        tooltips[_EDGE_COLUMN] = (
            "Spectral edge frequency in Hz: 95 % of the power from 0.5 to 30 Hz lies below it"
        )
        self._tooltips = tooltips
        self.plot = Plot()
        super().__init__(context, [self.plot])
        self.range_box = ComboBox(list(_MAX_FREQUENCIES_HZ))
        self.form.addRow("Range", self.range_box)
        self.invalidate_on(self.range_box.currentIndexChanged)

    @override
    def build_task(self, interval: Stretch) -> LeadTask[_Spectra]:
        return _compute_spectra

    @override
    def show_measurement(self, spectra: _Spectra) -> None:
        if not spectra:
            self.show_message("A spectrum needs 4 s of continuous signal.")
            return
        primary_spectrum = next(
            (item for version, item in spectra if version.name == PROCESSED), spectra[0][1]
        )
        lines = primary_spectrum.lines[:_MAX_LINES]
        unit = format_unit(spectra[0][0].channel.unit)
        self.plot.set_labels(
            f"Power spectrum of {spectra[0][0].channel.label}", "Frequency (Hz)", f"dB {unit}²/Hz"
        )
        max_hz = min(
            _MAX_FREQUENCIES_HZ[self.range_box.currentText()],
            spectra[0][1].spectrum.frequencies_hz[-1],
        )
        spectra_db = []
        for version, item in spectra:
            spectrum = item.spectrum
            range_mask = spectrum.frequencies_hz <= max_hz
            spectra_db.append(10 * np.log10(np.maximum(spectrum.density[range_mask], 1e-30)))
            draw_line(self.plot, spectrum.frequencies_hz[range_mask], spectra_db[-1], version)
        densities_db = np.concatenate(spectra_db)
        low_db = max(densities_db.min(), densities_db.max() - _DYNAMIC_RANGE_DB)
        self.plot.setRange(
            xRange=(0, max_hz), yRange=(low_db - 2, densities_db.max() + 4), padding=0.005
        )
        colour = theme.get_theme().warning
        for line in lines:
            pen = pg.mkPen(colour, style=Qt.PenStyle.DotLine)
            options = {"position": 0.9, "color": colour, "anchors": [(0, 0.5), (1, 0.5)]}
            marker = pg.InfiniteLine(
                line.frequency_hz, pen=pen, label=f"{line.frequency_hz:g} Hz", labelOpts=options
            )
            self.plot.addItem(marker, ignoreBounds=True)

        self.table.set_columns([f"Power ({unit}²)", *self._tooltips], self._tooltips)
        self.table.set_rows(
            (
                version.legend_cell,
                *item.band_powers.values(),
                item.edge_hz,
            )
            for version, item in spectra
        )
        notes = [f"Narrow-band interference at {', '.join(map(str, lines))}."] * bool(lines)
        notes += [f"{primary_spectrum.passband_warning}."] * bool(primary_spectrum.passband_warning)
        self.show_status(" ".join(notes) or "No narrow-band interference.", is_warning=bool(notes))


def _compute_spectra(scope: LeadScope, versions: list[LeadVersion], progress: Progress) -> _Spectra:
    return [(v, item) for v in versions if (item := scope.compute_spectrum(v.channel, progress))]
