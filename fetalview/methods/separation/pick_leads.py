"""Selection of the one or two leads that a published method uses."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, override

import numpy as np

from fetalview.core import Channel, FetalviewError, Role
from fetalview.dsp.filtering import apply_band_pass
from fetalview.methods.parameters import lead
from fetalview.methods.picture import Curve, Picture
from fetalview.methods.shared.clarity import compute_clarity, find_maternal_times_s, select_clearest
from fetalview.methods.shared.leads import decimate_and_filter, require_leads, resample_to_grid
from fetalview.methods.signals import Signals
from fetalview.methods.step import Step

_QRS_BAND_HZ = (5.0, 45.0)
_LAGS_S = (-0.008, 0.0, 0.008)
_SCORING_WINDOW_S = 30.0


@dataclass(frozen=True)
class PickLeads(Step):
    """Keep one abdominal lead and, if there is one, one chest lead.

    By default the step selects the abdominal lead with the strongest periodicity at a fetal rate
    between the maternal beats, and the chest lead that best predicts it. The selection is repeated
    for each block of a long recording: a lead's output is missing where another was selected, and
    the metric `picked LABEL` is its fraction of the blocks.
    """

    name: ClassVar[str] = "pick-leads"
    title: ClassVar[str] = "Select leads"

    abdominal: str = lead(Role.ABDOMINAL, help="Abdominal lead; by default the clearest")
    chest: str = lead(Role.THORACIC, help="Maternal reference lead; by default the best predictor")

    @property
    @override
    def needs(self) -> tuple[tuple[Role, ...], ...]:
        return ((Role.ABDOMINAL,),)

    @override
    def apply(self, signals: Signals) -> Signals:
        candidates = signals.with_role(Role.ABDOMINAL, Role.THORACIC)
        selected_leads = self._select_leads(signals)
        return (
            signals.without(candidates)
            # A copy counts as an output.
            .with_channels([replace(selected_leads[0]), *selected_leads[1:]])
            .with_figures({f"picked {c.label}": float(c in selected_leads) for c in candidates})
        )

    @override
    def explain(self, signals: Signals) -> tuple[Picture, ...]:
        selected_leads, maternal_s = self._select_leads(signals), find_maternal_times_s(signals)

        def build_curve(channel: Channel) -> Curve:
            is_abdominal = channel.role is Role.ABDOMINAL
            score_text = (
                f", clarity {compute_clarity(channel, maternal_s):.2f}" if is_abdominal else ""
            )
            return Curve(
                channel.times_s(),
                apply_band_pass(channel.read(), channel.fs_hz, *_QRS_BAND_HZ),
                channel.label + score_text + " (selected)" * (channel in selected_leads),
                sets=("abdominal" if is_abdominal else "chest", channel.label),
            )

        curves = tuple(map(build_curve, signals.with_role(Role.ABDOMINAL, Role.THORACIC)))
        title = "Leads (click to select)"
        return (Picture(title, "Time (s)", "", curves, on_time_axis=True, stacked=True),)

    def _select_leads(self, signals: Signals) -> tuple[Channel, ...]:
        leads = _filter_by_label(
            require_leads(signals, Role.ABDOMINAL), self.abdominal, Role.ABDOMINAL
        )
        abdominal = select_clearest(leads, signals)
        chest_leads = _filter_by_label(signals.with_role(Role.THORACIC), self.chest, Role.THORACIC)
        return (
            (abdominal, select_reference(chest_leads, abdominal)) if chest_leads else (abdominal,)
        )


def select_reference(chest_leads: Sequence[Channel], abdominal: Channel) -> Channel:
    """Return the chest lead from which a short fixed filter best predicts `abdominal`."""
    if len(chest_leads) == 1 or not abdominal.n_samples:
        return chest_leads[0]
    fs_hz = abdominal.fs_hz
    finite_indices = np.flatnonzero(np.isfinite(abdominal.read()))
    start = int(finite_indices[0]) if len(finite_indices) else 0
    scoring_slice = slice(start, start + round(_SCORING_WINDOW_S * fs_hz))
    target, fs_hz = decimate_and_filter(abdominal.read()[scoring_slice], fs_hz, *_QRS_BAND_HZ)

    def compute_residual_norm(chest: Channel) -> float:
        samples = decimate_and_filter(
            resample_to_grid(chest, abdominal)[scoring_slice], abdominal.fs_hz, *_QRS_BAND_HZ
        )[0]
        design = np.stack([np.roll(samples, round(lag_s * fs_hz)) for lag_s in _LAGS_S], axis=1)
        return float(np.linalg.norm(target - design @ np.linalg.lstsq(design, target)[0]))

    return min(chest_leads, key=compute_residual_norm)


def _filter_by_label(leads: tuple[Channel, ...], label: str, role: Role) -> tuple[Channel, ...]:
    matches = tuple(channel for channel in leads if label in ("", channel.label))
    if label and not matches:
        available_labels = ", ".join(channel.label for channel in leads)
        remedy = (
            f"use one of {available_labels}"
            if leads
            else f"give it that role (--role {label}={role})"
        )
        raise FetalviewError(f"there is no {role} lead {label!r}; {remedy}")
    return matches
