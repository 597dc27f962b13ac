"""The reference beats, the clean signal and the intervals to score."""

from collections.abc import Callable
from dataclasses import dataclass

from fetalview.chains.cache_keys import (
    compute_beats_key,
    compute_signals_key,
)
from fetalview.core import Recording, Reference, Stretch
from fetalview.core.intervals import intersect_intervals, subtract_intervals
from fetalview.measures.scoring import TOLERANCE_S
from fetalview.runtime.cache import compute_key


@dataclass(frozen=True, eq=False)
class GroundTruth:
    reference: Reference | None = None
    # The reference beats of a second fetus.
    twin: Reference | None = None
    # The ideal output of each channel, under that channel's label.
    truth: Recording | None = None
    # None for the full recording.
    scope: Stretch | None = None
    exclude: tuple[Stretch, ...] = ()
    tolerance_s: float = TOLERANCE_S
    # Intervals that the file marks as invalid on every lead.
    masked: tuple[Stretch, ...] = ()

    def get_scored_intervals(self, interval: Stretch) -> tuple[Stretch, ...]:
        """Return the parts of `interval` that are in scope and not excluded."""
        return subtract_intervals(
            intersect_intervals([interval], [self.scope or interval]), (*self.exclude, *self.masked)
        )

    @property
    def description(self) -> str:
        parts = []
        if self.reference:
            heart_text, text = f"{self.reference.heart} beats", self.reference.description
            parts.append(text if self.reference.rater else f"{heart_text}, {text}")
        if self.truth:
            parts.append(self.truth_text)
        return "; ".join(parts) or "none"

    @property
    def truth_text(self) -> str:
        path = self.truth.path if self.truth else None
        return f"clean signal from {path.name if path else 'the simulator'}"

    def format_scope(self, format_range: Callable[[Stretch], str] | None = None) -> str:
        """Describe the scope and exclusions, by default with `format_time_range`."""
        format_range = format_range or format_time_range
        text = format_range(self.scope) if self.scope else "whole recording"
        excluded_text = ", ".join(map(format_range, self.exclude))
        return f"{text} excluding {excluded_text}" if excluded_text else text


def format_time_range(interval: Stretch) -> str:
    return f"{interval[0]:.1f}–{interval[1]:.1f} s"


def compute_ground_truth_key(ground_truth: GroundTruth) -> str:
    return compute_key(
        _describe_reference(ground_truth.reference),
        _describe_reference(ground_truth.twin),
        ground_truth.truth and compute_signals_key(ground_truth.truth),
        ground_truth.scope,
        (*ground_truth.exclude, *ground_truth.masked),
        ground_truth.tolerance_s,
    )


def _describe_reference(reference: Reference | None) -> object:
    if reference is None:
        return None
    return compute_beats_key(reference.beats), reference.heart, reference.valid, reference.seeded
