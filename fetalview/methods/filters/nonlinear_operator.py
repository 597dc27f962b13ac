"""The operator Ψ of Swarnalatha's thesis."""

from dataclasses import dataclass
from typing import ClassVar, override

import numpy as np

from fetalview.core import Channel, Floats, Role
from fetalview.dsp.missing import subtract_median
from fetalview.methods.parameters import number
from fetalview.methods.picture import Curve, Picture
from fetalview.methods.shared.leads import estimate_typical_peak, require_leads
from fetalview.methods.signals import Signals
from fetalview.methods.step import Step

# Maternal R amplitude in the DaISy lead on which the thesis tuned its constant.
_THESIS_PEAK = -50.0


@dataclass(frozen=True)
class NonlinearOperator(Step):
    """Transform each abdominal lead DS into Ψ = DS (square × DS + K − 1).

    The thesis has two forms: DS (0.02 DS − 1), which is K = 0, and DS (K − 1), which is square = 0
    and only a gain. The constant 0.02 assumes DaISy's amplitudes, so DS is first centred and scaled
    to maternal peaks of −50, as in DaISy, and Ψ is scaled back.

    After Swarnalatha, "Development of Novel Techniques for Fetal ECG Extraction in Early
    Pregnancy", PhD thesis, BITS Pilani, 2010, chapter 3.
    """

    name: ClassVar[str] = "nonlinear-operator"
    title: ClassVar[str] = "Nonlinear operator Ψ"

    square: float = number(0.02, 0.0, 0.1, help="The weight of DS²")
    k: float = number(0.0, 0.0, 6.0, help="DS is weighted by K − 1")

    @property
    @override
    def needs(self) -> tuple[tuple[Role, ...], ...]:
        return ((Role.ABDOMINAL,),)

    @override
    def apply(self, signals: Signals) -> Signals:
        return signals.with_channels(
            map(self._transform_lead, require_leads(signals, Role.ABDOMINAL))
        )

    @override
    def explain(self, signals: Signals) -> tuple[Picture, ...]:
        ds = np.linspace(1.2, -1.2, 200) * _THESIS_PEAK
        curve = Curve(ds, self._compute_psi(ds))
        return (Picture("The operator", "DS (maternal peak at −50)", "Ψ", (curve,)),)

    def _compute_psi(self, ds: Floats) -> Floats:
        return ds * (self.square * ds + self.k - 1)

    def _transform_lead(self, lead: Channel) -> Channel:
        samples = lead.read()
        scale = _THESIS_PEAK / (estimate_typical_peak(samples, lead.fs_hz) or _THESIS_PEAK)
        psi = self._compute_psi(scale * subtract_median(samples)) / scale
        return lead.with_samples(np.where(np.isfinite(samples), psi, np.nan))
