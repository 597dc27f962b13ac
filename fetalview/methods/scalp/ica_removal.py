"""ECG removal by independent components, for EEG of several channels."""

from dataclasses import dataclass
from typing import ClassVar, override

import numpy as np

from fetalview.core import Channel, Floats, Heart, Role
from fetalview.dsp.filtering import apply_band_pass
from fetalview.measures.eeg.locked_average import compute_locked_average
from fetalview.measures.eeg.signal_loss import mask_flat_segments
from fetalview.methods.parameters import flag, number
from fetalview.methods.picture import Curve, Picture
from fetalview.methods.scalp.removal import RemovalStep, build_removal, with_discharge_warning
from fetalview.methods.separation.ica import Ica
from fetalview.methods.separation.unmixing import whiten_rows
from fetalview.methods.shared.leads import resample_to_grid
from fetalview.methods.signals import Signals

# The cardiac field has three dimensions.
_MIN_CHANNEL_COUNT = 4


@dataclass(frozen=True, eq=False)
class _Components:
    """Unit-variance sources by descending beat locking, and their gain in each EEG channel."""

    sources: Floats
    mixing: Floats
    locked_fractions: Floats
    # The heart to which each source is most strongly locked.
    hearts: list[Heart | None]
    removed_count: int


@dataclass(frozen=True)
class IcaRemoval(RemovalStep):
    """Unmix the EEG channels by FastICA and subtract the components locked to the beats.

    Locking is the fraction of a component's power around the QRS that the average beat explains.
    Preserving the EEG needs more channels than the cardiac field has dimensions; with few, any EEG
    in a removed component is lost. Channels of the same sampling rate are unmixed together.
    """

    name: ClassVar[str] = "ica-removal"
    title: ClassVar[str] = "ICA removal"

    share: float = number(0.3, 0.01, 0.99, help="Minimum locked fraction of a removed component")
    most: int = number(4, 1, 12, help="Maximum number of removed components")
    fit_above_hz: float = number(
        1.0, 0.1, 20, unit="Hz", log=True, help="Slower waves are neither fitted nor changed"
    )
    use_ecg_leads: bool = flag(True, help="Unmix the ECG leads along with the EEG")

    @property
    @override
    def margin_s(self) -> float:
        return 15.0

    @override
    def apply(self, signals: Signals) -> Signals:
        cleaned_channels: list[Channel] = []
        for group in _group_by_rate(signals):
            decomposition = self._unmix_channels(group, signals)
            if len(decomposition.sources) < 2:
                signals = signals.with_warning(
                    "ICA needs two or more channels with signal, and changed nothing here; use "
                    "scalp-auto."
                )
            removed_count = decomposition.removed_count
            if removed_count and len(group) < _MIN_CHANNEL_COUNT:
                signals = signals.with_warning(
                    "With so few EEG channels, ICA removes EEG with the ECG and can erase a "
                    "rhythmic discharge; use scalp-auto."
                )
            ecg = decomposition.mixing[:, :removed_count] @ decomposition.sources[:removed_count]
            for heart in (h for h in Heart if h in decomposition.hearts[:removed_count]):
                signals = signals.with_removals(build_removal(c, signals, heart) for c in group)
            cleaned_channels += (c.with_samples(c.read() - ecg[i]) for i, c in enumerate(group))
        return with_discharge_warning(signals.with_channels(cleaned_channels))

    @override
    def explain(self, signals: Signals) -> tuple[Picture, ...]:
        group = _group_by_rate(signals)[0]
        decomposition = self._unmix_channels(group, signals)
        curves = []
        for rank, source in enumerate(decomposition.sources[:12]):
            suffix = " (removed)" * (rank < decomposition.removed_count)
            name = f"{decomposition.locked_fractions[rank]:.0%} locked{suffix}"
            curves.append(Curve(group[0].times_s(), source, name))
        plot = Picture("Components", "Time (s)", "", tuple(curves), on_time_axis=True, stacked=True)
        return (plot, *super().explain(signals))

    def _unmix_channels(self, group: list[Channel], signals: Signals) -> _Components:
        grid = group[0]
        leads = signals.with_role(Role.FETAL_ECG, Role.THORACIC) if self.use_ecg_leads else ()
        masked = (
            mask_flat_segments(resample_to_grid(c, grid), grid.fs_hz) for c in (*group, *leads)
        )
        rows = np.stack([apply_band_pass(x, grid.fs_hz, self.fit_above_hz, None) for x in masked])
        finite_mask = np.isfinite(rows)
        # A mostly missing channel is excluded; samples missing in another one stay unchanged.
        usable_rows = finite_mask.sum(axis=1) > finite_mask.sum(axis=1).max() / 2
        valid_mask = finite_mask[usable_rows].all(axis=0)
        rows = np.nan_to_num(rows) * valid_mask * usable_rows[:, None]
        sources = whiten_rows(rows)
        if len(sources) > 1:
            sources = Ica().separate_sources(sources, grid, np.empty(0))
        sources = sources * valid_mask
        lockings = [_compute_locked_fraction(grid.with_samples(row), signals) for row in sources]
        fractions = np.array([fraction for fraction, _ in lockings])
        order = np.argsort(-fractions)
        mixing = rows[: len(group)] @ sources[order].T / max(grid.n_samples, 1)
        count = min(int(np.sum(fractions >= self.share)), self.most, max(len(sources) - 1, 0))
        hearts = [lockings[i][1] for i in order]
        return _Components(sources[order], mixing, fractions[order], hearts, count)


def _group_by_rate(signals: Signals) -> list[list[Channel]]:
    groups: dict[tuple[float, int], list[Channel]] = {}
    for channel in signals.with_role(Role.EEG):
        groups.setdefault((channel.fs_hz, channel.n_samples), []).append(channel)
    return list(groups.values())


def _compute_locked_fraction(component: Channel, signals: Signals) -> tuple[float, Heart | None]:
    locked_fractions: list[tuple[float, Heart | None]] = [(0.0, None)]
    for heart, beats in signals.beats.items():
        average = compute_locked_average(component, beats.times_s, 0.08, 0.08)
        if average and average.is_significant:
            # The half-width of the interval is about two standard errors.
            scatter = np.mean((average.ci_half_width / 2) ** 2) * average.window_count
            locked_fractions.append((average.rms**2 / (average.rms**2 + scatter), heart))
    return max(locked_fractions, key=lambda pair: pair[0])
