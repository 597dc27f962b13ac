"""One disagreement that the consensus must resolve."""

import hashlib
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property

from fetalview.annotations.marks.table import Mark
from fetalview.core import Stretch


@dataclass(frozen=True)
class Tolerances:
    """Maximum time differences at which beats and span edges match and are averaged."""

    beat_s: float = 0.01
    edge_s: float = 0.5


class DisagreementKind(StrEnum):
    PRESENCE = "presence"
    TYPE = "type"
    TIME = "time"
    LABEL = "label"
    EDGE = "edge"


@dataclass(frozen=True, eq=False)
class Disagreement:
    """A disagreement in `interval`. `versions` holds each rater's marks, except common ones."""

    track: str
    kind: DisagreementKind
    interval: Stretch
    versions: tuple[tuple[Mark, ...], ...]

    @property
    def midpoint_s(self) -> float:
        return sum(self.interval) / 2

    @cached_property
    def key(self) -> int:
        """The id of the resolving decision mark: a hash of `kind` and `versions`."""
        mark_values = [
            [(m.time_s, m.duration_s, m.tag.label, m.tag.channel) for m in version]
            for version in self.versions
        ]
        digest = hashlib.blake2b(ascii((str(self.kind), mark_values)).encode(), digest_size=6)
        return int.from_bytes(digest.digest())

    @cached_property
    def pattern(self) -> object:
        """Grouping key: equal for disagreements with the same labels from the same raters."""
        label_sets = [{mark.tag.label for mark in version} for version in self.versions]
        return self.track, self.kind, None if self.kind is DisagreementKind.TIME else label_sets
