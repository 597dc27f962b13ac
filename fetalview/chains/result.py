"""The output of a chain for a recording, or for an interval of it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, override

from fetalview.chains.chain import Chain
from fetalview.core import LOST_LABELS, Beats, Channel, Heart, Span, Stretch
from fetalview.core.derivation import Derivation
from fetalview.core.intervals import merge_intervals
from fetalview.methods.signals import Removal


@dataclass(frozen=True, eq=False)
class Result:
    chain: Chain
    # The computed interval: the full recording unless this is a preview.
    interval: Stretch
    # Channels that the chain modified or created. A cleaned one keeps its label, rate and length.
    channels: tuple[Channel, ...]
    beats: Mapping[Heart, Beats]
    spans: tuple[Span, ...]
    # (step id, warning) pairs.
    step_warnings: tuple[tuple[str, str], ...]
    figures: Mapping[str, float]
    gaps: tuple[Stretch, ...]
    # Hearts whose beats were supplied rather than detected. They must not be scored.
    supplied_hearts: frozenset[Heart]
    # Time spent in the steps; cached steps count with their original duration.
    compute_s: float
    # Which heart's ECG was removed from which channel, and on what evidence.
    removals: tuple[Removal, ...] = ()
    # The user's heart-or-brain decisions that were supplied to the chain.
    decisions: tuple[Span, ...] = ()
    # The EEG montage supplied to the chain; empty for the default.
    montage: tuple[Derivation, ...] = ()
    # Intermediate results of `eeg-patterns`, which the analysis reuses; see `DerivedEeg.cache`.
    eeg_cache: dict[Any, Any] = field(default_factory=dict)

    @override
    def __repr__(self) -> str:
        counts = [f"{len(beats)} {heart} beats" for heart, beats in self.beats.items()]
        counts += f"{len(self.channels)} channels", f"{len(self.spans)} spans"
        duration_s = self.interval[1] - self.interval[0]
        return f"<Result of {self.chain.name}: {duration_s:g} s, {', '.join(counts)}>"

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(text for _, text in self.step_warnings))

    @cached_property
    def signal_loss(self) -> tuple[Stretch, ...]:
        """The merged gaps and fetal signal-loss intervals, which no fetal RR interval may cross."""
        spans = (s.stretch for s in self.spans if s.label in LOST_LABELS and s.channel is None)
        return merge_intervals((*self.gaps, *spans))


def group_removals(removals: Iterable[Removal]) -> dict[tuple[Heart, str], list[str]]:
    """Return the channel labels of `removals`, keyed by (heart, evidence)."""
    groups: dict[tuple[Heart, str], list[str]] = {}
    for removal in removals:
        groups.setdefault((Heart(removal.heart), removal.evidence), []).append(removal.channel)
    return groups


def format_removals(removals: Iterable[Removal], is_newborn: bool = False) -> list[str]:
    """Return one sentence per heart and evidence. A newborn's heart is stored as `Heart.FETAL`."""
    return [
        f"{'Neonatal' if is_newborn and heart is Heart.FETAL else heart.caption} ECG removed from "
        f"{', '.join(labels)}: {evidence}."
        for (heart, evidence), labels in group_removals(removals).items()
    ]
