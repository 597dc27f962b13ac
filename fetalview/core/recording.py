"""A recording: channels on one time axis, with the file's metadata."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, time
from pathlib import Path
from typing import override

from fetalview.core.channel import Channel
from fetalview.core.errors import FetalviewError
from fetalview.core.intervals import Stretch
from fetalview.core.marks import Beats, Span
from fetalview.core.roles import Role


@dataclass(frozen=True, eq=False)
class Recording:
    """An immutable recording.

    Times are seconds from the first sample; channel labels are unique.
    """

    channels: tuple[Channel, ...]
    name: str = "recording"
    path: Path | None = None
    # Identifies the samples, not the file: unchanged by a move or rename.
    fingerprint: str = ""
    start: datetime | None = None
    gaps: tuple[Stretch, ...] = ()
    # Marks embedded in the file.
    beats: tuple[Beats, ...] = ()
    spans: tuple[Span, ...] = ()
    # The header's free-text fields, such as "patient", "recording" and "comments".
    header: Mapping[str, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    simulated: bool = False
    # Time of day of the first sample, if the file has no date and `start` is None.
    undated_start: time | None = None

    @override
    def __repr__(self) -> str:
        roles = ", ".join(dict.fromkeys(channel.role for channel in self.channels))
        channels_text = f"{len(self.channels)} channels ({roles})"
        return f"<Recording {self.name}: {self.duration_s:g} s, {channels_text}>"

    @property
    def start_time(self) -> time | None:
        """The time of day of the first sample, whether or not its date is known."""
        return self.start.time() if self.start else self.undated_start

    @property
    def duration_s(self) -> float:
        return max((channel.stop_s for channel in self.channels), default=0.0)

    @property
    def roles(self) -> frozenset[Role]:
        return frozenset(channel.role for channel in self.channels)

    def channel(self, label: str) -> Channel:
        for channel in self.channels:
            if channel.label == label:
                return channel
        available_labels = ", ".join(channel.label for channel in self.channels)
        raise FetalviewError(
            f"{self.name}: there is no channel {label!r}; use one of {available_labels}"
        )

    def with_role(self, *roles: Role) -> tuple[Channel, ...]:
        return tuple(channel for channel in self.channels if channel.role in roles)

    def select(self, labels: Iterable[str]) -> Recording:
        """Return a copy with only the channels in `labels`, in that order."""
        return replace(self, channels=tuple(map(self.channel, dict.fromkeys(labels))))

    def assign(self, roles: Mapping[str, Role]) -> Recording:
        """Return a copy with channel roles overridden by `roles`, keyed by label."""
        reassigned_channels = {
            label: replace(self.channel(label), role=role) for label, role in roles.items()
        }
        return replace(
            self, channels=tuple(reassigned_channels.get(c.label, c) for c in self.channels)
        )
