"""The template subtraction step shared by all abdominal chains."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import ClassVar, override

import numpy as np

from fetalview.core import Beats, Channel, Floats, Heart, Role
from fetalview.core.exclusions import ExclusionReason
from fetalview.dsp.missing import interpolate_missing
from fetalview.methods.maternal.template import FIT_METHODS, BeatModel
from fetalview.methods.parameters import choice, number
from fetalview.methods.picture import Curve, Picture
from fetalview.methods.shared.damage import get_damage_intervals, mask_intervals
from fetalview.methods.signals import Signals
from fetalview.methods.step import Step

_QRS_HALF_WIDTH_S = {"maternal": 0.07, "fetal": 0.035}
# Margins by which the low-pass filter extends a clipped or missing interval.
_DAMAGE_MARGINS_S = np.array([-0.004, 0.004])


@dataclass(frozen=True)
class CancelTemplate(Step):
    """Subtract one heart's ECG from the abdominal leads, using a template of neighbouring beats.

    Beats are aligned with sub-sample precision and cross-faded, so there is no discontinuity
    between them. The template is their mean, with artefacted beats down-weighted. It is subtracted
    unscaled ("plain"), with one gain ("gain"), with separate gains for the P wave, QRS and T wave
    ("waves"), or with each lead's principal components ("pca"). "joint" fits the QRS in all leads
    at once, which preserves an overlapping fetal beat because its spatial pattern differs.
    """

    name: ClassVar[str] = "cancel-template"
    title: ClassVar[str] = "Template subtraction"
    removes_ecg: ClassVar[bool] = True

    heart: str = choice("maternal", ("maternal", "fetal"), help="The heart to subtract")
    fit: str = choice("joint", FIT_METHODS, help="How the template is fitted to each beat")
    components: int = number(
        3, 1, 8, help='Shapes fitted by "pca" and "joint"; too many also remove the other heart'
    )
    beats: int = number(100, 5, 300, log=True, help="Number of beats in the template")
    before_s: float = number(0.25, 0.05, 0.4, unit="s", help="Start of a beat, before its R-peak")
    after_s: float = number(0.6, 0.05, 0.9, unit="s", help="Latest end of a beat, after its R-peak")

    @property
    @override
    def needs(self) -> tuple[tuple[Role, ...], ...]:
        return ((Role.ABDOMINAL,),)

    @property
    @override
    def margin_s(self) -> float:
        return 2.0 if self.heart == "maternal" else 1.0

    @override
    def apply(self, signals: Signals) -> Signals:
        residuals = [
            lead.with_samples(lead.read() - estimate)
            for lead, estimate in self._estimate_abdominal_ecg(signals)
        ]
        return signals.with_channels(self._interpolate_damage(lead, signals) for lead in residuals)

    @override
    def explain(self, signals: Signals) -> tuple[Picture, ...]:
        curves = tuple(
            Curve(lead.times_s(), estimate, lead.label)
            for lead, estimate in self._estimate_abdominal_ecg(signals)
        )
        title = f"Subtracted {self.heart} ECG"
        return (Picture(title, "Time (s)", "Lead", curves, on_time_axis=True, stacked=True),)

    def estimate_ecg(
        self, leads: Iterable[Channel], beats: Beats
    ) -> Iterator[tuple[Channel, Floats]]:
        """Yield each lead with its estimated ECG; leads on one time grid are fitted jointly."""
        model = BeatModel(
            self.fit,
            self.components,
            self.beats,
            self.before_s,
            self.after_s,
            _QRS_HALF_WIDTH_S[self.heart],
        )
        leads_by_grid = defaultdict(list)
        for lead in leads:
            leads_by_grid[lead.fs_hz, lead.start_s, lead.n_samples].append(lead)
        for (fs_hz, start_s, _), group in leads_by_grid.items():
            samples = [lead.read() for lead in group]
            positions = (np.unique(beats.times_s) - start_s) * fs_hz
            yield from zip(group, model.estimate_ecg(samples, fs_hz, positions), strict=True)

    def _estimate_abdominal_ecg(self, signals: Signals) -> Iterator[tuple[Channel, Floats]]:
        beats = signals.beats_of(Heart(self.heart))
        return self.estimate_ecg(signals.with_role(Role.ABDOMINAL), beats)

    def _interpolate_damage(self, residual: Channel, signals: Signals) -> Channel:
        """Interpolate `residual` at each clipped or missing QRS, which subtraction inverts."""
        recorded_lead = next((c for c in signals.inputs if c.label == residual.label), residual)
        damage_s = get_damage_intervals(
            recorded_lead, ExclusionReason.CLIPPING, ExclusionReason.GAP
        )
        beats_s = signals.beats_of(Heart(self.heart)).times_s
        half_width_s = _QRS_HALF_WIDTH_S[self.heart]
        first, last = np.searchsorted(beats_s, damage_s + np.array([-half_width_s, half_width_s])).T
        if not len(damage_s := damage_s[last > first]):
            return residual
        samples = interpolate_missing(mask_intervals(residual, damage_s + _DAMAGE_MARGINS_S))
        return residual.with_samples(samples + 0 * residual.read())
