"""The fetal ECG of each lead, including the low frequencies that detection filters out."""

from dataclasses import dataclass
from functools import reduce
from operator import sub
from typing import ClassVar, override

import numpy as np

from fetalview.core import Beats, Channel, FetalviewError, Floats, Heart, Role
from fetalview.dsp.beat_windows import BeatWindows
from fetalview.dsp.sliding import compute_column_medians
from fetalview.methods.filters.band_pass import BandPass
from fetalview.methods.filters.mains import Mains
from fetalview.methods.filters.repair import Repair
from fetalview.methods.maternal.cancel import CancelTemplate
from fetalview.methods.parameters import number
from fetalview.methods.picture import Picture
from fetalview.methods.shared.tracking.diagnostic_plots import plot_mean_beat
from fetalview.methods.signals import Signals
from fetalview.methods.step import Step

_QRS_HALF_WIDTH_S = 0.04


@dataclass(frozen=True)
class WideBandFetalEcg(Step):
    """Extract each abdominal lead's fetal ECG in a band wide enough for the P and T waves.

    The step uses the leads as recorded. The maternal ECG is fitted with the mean fetal QRS
    subtracted, so that an overlapping fetal beat keeps its shape. The output is the recorded signal
    minus that fit, noise included: no beat is replaced by an average.
    """

    name: ClassVar[str] = "fetal-ecg"
    title: ClassVar[str] = "Wide-band fetal ECG"

    low_hz: float = number(
        0.7, 0.1, 5, unit="Hz", log=True, help="High-pass cutoff; higher values distort the T wave"
    )
    high_hz: float = number(150.0, 30, 500, unit="Hz", log=True, help="Low-pass cutoff")

    @property
    @override
    def needs(self) -> tuple[tuple[Role, ...], ...]:
        return ((Role.ABDOMINAL,),)

    @property
    @override
    def margin_s(self) -> float:
        # This step reads the raw inputs, so the margins of the preceding steps also apply to it.
        return max(2 / self.low_hz - 3, 0.0)

    @override
    def apply(self, signals: Signals) -> Signals:
        return signals.with_channels(self._extract_fetal_ecg(signals))

    @override
    def explain(self, signals: Signals) -> tuple[Picture, ...]:
        leads, beats = self._extract_fetal_ecg(signals), signals.beats_of(Heart.FETAL)
        return (plot_mean_beat("Average fetal beat", leads, beats, 0.16, 0.28),)

    def _extract_fetal_ecg(self, signals: Signals) -> list[Channel]:
        leads = [lead for lead in signals.inputs if lead.role is Role.ABDOMINAL]
        if not leads:
            raise FetalviewError("no recorded channel has the role abdominal; assign it to a lead")
        for step in (Repair(), Mains(), BandPass(low_hz=self.low_hz, high_hz=self.high_hz)):
            leads = [step.transform(lead) for lead in leads]
        fetal_beats = [signals.beats_of(Heart.FETAL), signals.beats.get(Heart.FETAL2, Beats())]
        maternal_leads = [
            lead.with_samples(
                reduce(sub, (_build_qrs_train(lead, b) for b in fetal_beats if len(b)), lead.read())
            )
            for lead in leads
        ]
        estimates = CancelTemplate().estimate_ecg(maternal_leads, signals.beats_of(Heart.MATERNAL))
        maternal_by_label = {lead.label: estimate for lead, estimate in estimates}
        return [
            lead.with_samples(
                lead.read() - maternal_by_label[lead.label],
                label=f"Fetal {lead.label}",
                role=Role.FETAL_ECG,
            )
            for lead in leads
        ]


def _build_qrs_train(lead: Channel, beats: Beats) -> Floats | float:
    """Return the median QRS of `lead` repeated at `beats`, or 0.0 if no beat window is valid.

    The median rejects beats that overlap a maternal QRS.
    """
    half_width = max(round(_QRS_HALF_WIDTH_S * lead.fs_hz), 1)
    windows = BeatWindows((beats.times_s - lead.start_s) * lead.fs_hz, half_width, half_width)
    rows = windows.extract_rows(lead.read())
    rows = rows[np.isfinite(rows).all(axis=1)]
    if not len(rows):
        return 0.0
    shape = compute_column_medians(rows - np.linspace(rows[:, 0], rows[:, -1], rows.shape[1]).T)
    return windows.overlap_add(shape, lead.n_samples)
