"""Base class of steps that cancel the maternal ECG in each abdominal lead using a reference."""

from dataclasses import dataclass
from typing import ClassVar, override

import numpy as np

from fetalview.core import Channel, Floats, Role
from fetalview.core.units import format_unit
from fetalview.dsp.missing import subtract_median
from fetalview.methods.maternal.cancel import CancelTemplate
from fetalview.methods.parameters import choice
from fetalview.methods.picture import Curve, Picture
from fetalview.methods.separation.pick_leads import select_reference
from fetalview.methods.shared.leads import estimate_typical_peak, require_leads, resample_to_grid
from fetalview.methods.signals import Signals
from fetalview.methods.step import Step


@dataclass(frozen=True)
class Canceller(Step):
    """A step that predicts the maternal ECG in each abdominal lead from a reference."""

    removes_ecg: ClassVar[bool] = True

    reference: str = choice(
        "chest",
        ("chest", "template"),
        help="A chest lead, or the lead's mean maternal beat repeated at each beat",
    )

    @property
    @override
    def needs(self) -> tuple[tuple[Role, ...], ...]:
        chest_roles = ((Role.THORACIC,),) if self.reference == "chest" else ()
        return ((Role.ABDOMINAL,), *chest_roles)

    def build_input_pairs(self, signals: Signals) -> list[tuple[Channel, Floats, Floats]]:
        """Return each abdominal lead, its centred samples, and its reference with peaks near +1.

        The samples are NaN where the lead or the reference is missing; the reference is finite.
        """
        pairs = []
        for lead in require_leads(signals, Role.ABDOMINAL):
            samples, reference = lead.read(), self._compute_reference(signals, lead)
            desired = np.where(np.isfinite(samples + reference), subtract_median(samples), np.nan)
            peak = estimate_typical_peak(reference, lead.fs_hz) or np.inf
            pairs.append((lead, desired, subtract_median(reference) / peak))
        return pairs

    def _compute_reference(self, signals: Signals, lead: Channel) -> Floats:
        if self.reference == "chest":
            return resample_to_grid(
                select_reference(require_leads(signals, Role.THORACIC), lead), lead
            )
        single_lead = signals.without(signals.channels).with_channels([lead])
        return (
            lead.read() - CancelTemplate(fit="plain").apply(single_lead).channel(lead.label).read()
        )


def build_estimate_plot(lead: Channel, desired: Floats, estimate: Floats) -> Picture:
    """Return the diagnostic plot of `desired`, the samples of `lead`, and their maternal part."""
    times_s = lead.times_s()
    curves = (Curve(times_s, desired, "Lead"), Curve(times_s, estimate, "Estimate"))
    unit = format_unit(lead.unit)
    return Picture("Maternal estimate", "Time (s)", unit, curves, on_time_axis=True)
