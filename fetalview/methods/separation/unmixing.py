"""Base of the source-separation steps: whitening, and ranking and selection of components."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import override

import numpy as np

from fetalview.core import Channel, FetalviewError, Floats, Role
from fetalview.dsp.missing import subtract_median
from fetalview.methods.parameters import flag, number
from fetalview.methods.picture import Curve, Picture
from fetalview.methods.shared.clarity import compute_clarity, find_maternal_times_s
from fetalview.methods.shared.leads import require_leads, resample_to_grid
from fetalview.methods.signals import Signals
from fetalview.methods.step import Step

_LABEL = "Fetal component"
# Directions below this fraction of the largest variance are rounding noise: a duplicate or derived
# lead.
_MIN_RELATIVE_VARIANCE = 1e-9


@dataclass(frozen=True)
class Unmixing(Step):
    """A step that replaces the abdominal leads by one of their components."""

    component: int = number(
        1, 1, 16, help="Rank of the selected component; 1 is the most clearly fetal"
    )
    use_chest: bool = flag(True, help="Include the chest leads in the separation")

    @abstractmethod
    def separate_sources(self, whitened: Floats, grid: Channel, maternal_s: Floats) -> Floats:
        """Return a row per unit-variance component of two or more `whitened` leads on `grid`."""

    @property
    @override
    def needs(self) -> tuple[tuple[Role, ...], ...]:
        return ((Role.ABDOMINAL,),)

    @property
    @override
    def margin_s(self) -> float:
        return 3.0

    @override
    def apply(self, signals: Signals) -> Signals:
        ranked_components = self._rank_components(signals)
        selected_rank = min(self.component, len(ranked_components))
        if len(self._select_leads(signals)) == 1:
            signals = signals.with_warning("one lead cannot be unmixed, so it is unchanged")
        elif selected_rank < self.component:
            signals = signals.with_warning(
                f"component={self.component} exceeds the {selected_rank} components; using the last"
            )
        leads = signals.with_role(Role.ABDOMINAL)
        return signals.without(leads).with_channels([ranked_components[selected_rank - 1][1]])

    @override
    def explain(self, signals: Signals) -> tuple[Picture, ...]:
        curves = tuple(
            Curve(
                channel.times_s(),
                channel.read(),
                f"{rank}, clarity {score:.2f}" + " (selected)" * (rank == self.component),
                sets=("component", rank),
            )
            for rank, (score, channel) in enumerate(self._rank_components(signals)[:16], start=1)
        )
        title = "Components (click to select)"
        return (Picture(title, "Time (s)", "", curves, on_time_axis=True, stacked=True),)

    def _select_leads(self, signals: Signals) -> tuple[Channel, ...]:
        chest_leads = signals.with_role(Role.THORACIC) if self.use_chest else ()
        return (*require_leads(signals, Role.ABDOMINAL), *chest_leads)

    def _rank_components(self, signals: Signals) -> list[tuple[float, Channel]]:
        """Return (clarity, component) pairs by descending clarity.

        Each component is scaled as in the abdominal lead where it is largest.
        """
        leads = self._select_leads(signals)
        grid = leads[0]
        rows = np.stack([resample_to_grid(lead, grid) for lead in leads])
        abdominal_count = len(signals.with_role(Role.ABDOMINAL))
        finite_mask = np.isfinite(rows)
        # A mostly missing lead is excluded; the gaps of any other propagate to the result.
        usable_rows = finite_mask.sum(axis=1) >= finite_mask[:abdominal_count].sum(axis=1).max() / 2
        valid_mask = finite_mask[usable_rows].all(axis=0)
        rows = np.stack([subtract_median(row) for row in rows]) * valid_mask * usable_rows[:, None]
        whitened_rows = whiten_rows(rows)
        if not len(whitened_rows):
            return [(0.0, grid.with_samples(np.where(valid_mask, 0.0, np.nan), label=_LABEL))]
        maternal_s = find_maternal_times_s(signals)
        try:
            sources = (
                self.separate_sources(whitened_rows, grid, maternal_s)
                if len(whitened_rows) > 1
                else whitened_rows
            )
        except np.linalg.LinAlgError:
            raise FetalviewError("the leads cannot be unmixed; use a longer interval") from None
        mixing = rows[:abdominal_count] @ sources.T / grid.n_samples
        gains = mixing[np.abs(mixing).argmax(axis=0), np.arange(len(sources))]
        channels = (
            grid.with_samples(np.where(valid_mask, gain * source, np.nan), label=_LABEL)
            for gain, source in zip(gains, sources, strict=True)
        )
        scored_channels = [
            (compute_clarity(channel, maternal_s, ratio_exponent=1.0), channel)
            for channel in channels
        ]
        return sorted(scored_channels, key=lambda pair: -pair[0])


def whiten_rows(rows: Floats) -> Floats:
    """Return uncorrelated unit-variance rows that span the same space; none if all are flat."""
    if rows.shape[1] <= len(rows):
        return rows[:0]
    rows = rows - rows.mean(axis=1, keepdims=True)
    row_stds = rows.std(axis=1)
    rows = rows[row_stds > 0] / row_stds[row_stds > 0, None]
    variances, directions = np.linalg.eigh(rows @ rows.T / rows.shape[1])
    is_retained = variances > _MIN_RELATIVE_VARIANCE * variances.max(initial=0.0)
    return (directions[:, is_retained] / np.sqrt(variances[is_retained])).T @ rows
