"""The rhythm events of one heart by label, each with the example that a report prints."""

from dataclasses import dataclass

from fetalview.analysis.heart_scope import HeartScope
from fetalview.measures.heart.rhythm_events import (
    EPISODE_LABELS,
    RHYTHM_LABELS,
    SINGLE,
    RhythmEvent,
)


@dataclass(frozen=True)
class RhythmFinding:
    """Summary of one rhythm label.

    `example` is the longest event or, for single premature beats, the one with median coupling.
    """

    label: str
    count: int
    duration_s: float
    example: RhythmEvent

    @property
    def is_typical(self) -> bool:
        return self.label == SINGLE

    @property
    def is_episode(self) -> bool:
        return self.label in EPISODE_LABELS


def list_rhythm_findings(scope: HeartScope) -> list[RhythmFinding]:
    """Return one finding per label in `scope`, the most important first."""
    findings = []
    for label in RHYTHM_LABELS:
        events = [event for event in scope.rhythm_events if event.label == label]
        events.sort(key=lambda event: event.duration_s)
        if events:
            duration_s = scope.sum_overlap_s(tuple(event.interval for event in events))
            example = events[len(events) // 2 if label == SINGLE else -1]
            findings.append(RhythmFinding(label, len(events), duration_s, example))
    return findings
