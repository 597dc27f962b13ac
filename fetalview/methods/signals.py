"""The data passed from step to step."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from fetalview.core import Beats, Channel, FetalviewError, Heart, Role, Span
from fetalview.core.derivation import Derivation
from fetalview.runtime.jobs import JobExecutor, run_sequentially


@dataclass(frozen=True)
class Removal:
    """Record of one heart's ECG removal from one channel; `evidence` justifies its classification
    as cardiac.
    """

    channel: str
    heart: Heart
    evidence: str
    n_beats: int
    # The average QRS, peak to peak, in the channel's unit; None if the method does not measure it.
    qrs_size: float | None = None


@dataclass(frozen=True, eq=False)
class Signals:
    """One block of a recording, as processed by the preceding steps.

    It holds no name and no reference mark. Times are in seconds from the start of the recording, so
    a block's channels begin at their `start_s`, not at zero.
    """

    # The latest version of each channel. A step replaces a channel by returning one with the same
    # label.
    channels: tuple[Channel, ...]
    # The channels as recorded, for a step that needs the band that earlier ones removed.
    inputs: tuple[Channel, ...] = ()
    beats: Mapping[Heart, Beats] = field(default_factory=dict)
    spans: tuple[Span, ...] = ()
    # Messages for the user, displayed on the step that added them.
    warnings: tuple[str, ...] = ()
    # Metrics by name, such as a lead's quality; averaged over the blocks of a recording.
    figures: Mapping[str, float] = field(default_factory=dict)
    # Hearts whose beats the user supplied. No step can replace those.
    given: frozenset[Heart] = frozenset()
    # The user's heart-or-brain and valid-electrode decisions: spans, see `core.decisions`.
    decisions: tuple[Span, ...] = ()
    removals: tuple[Removal, ...] = ()
    # The user's EEG montage; empty for the default one.
    montage: tuple[Derivation, ...] = ()
    # Executor for the subtasks of a step that receives all blocks at once.
    compute: JobExecutor = run_sequentially
    # Intermediate results of `eeg-patterns`, for `Result.eeg_cache`.
    eeg_cache: dict[Any, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        channels: Iterable[Channel],
        given: Iterable[Beats] = (),
        decisions: Iterable[Span] = (),
    ) -> Signals:
        channels = tuple(channels)
        beats = {series.heart or Heart.FETAL: series for series in given}
        return cls(channels, channels, beats, given=frozenset(beats), decisions=tuple(decisions))

    def with_role(self, *roles: Role) -> tuple[Channel, ...]:
        return tuple(channel for channel in self.channels if channel.role in roles)

    def channel(self, label: str) -> Channel:
        for channel in self.channels:
            if channel.label == label:
                return channel
        available_labels = ", ".join(channel.label for channel in self.channels)
        raise FetalviewError(f"there is no channel {label!r}; use one of {available_labels}")

    def beats_of(self, heart: Heart) -> Beats:
        if heart not in self.beats:
            raise FetalviewError(f"needs {heart} beats; put a step that detects them before it")
        return self.beats[heart]

    def with_channels(self, channels: Iterable[Channel]) -> Signals:
        """Replace channels by label; those with a new label are added."""
        channels = _require_instances("with_channels", channels, Channel, "[lead.with_samples(x)]")
        by_label = {channel.label: channel for channel in (*self.channels, *channels)}
        return replace(self, channels=tuple(by_label.values()))

    def without(self, channels: Iterable[Channel]) -> Signals:
        labels = {channel.label for channel in channels}
        return replace(self, channels=tuple(c for c in self.channels if c.label not in labels))

    def with_beats(self, beats: Beats) -> Signals:
        """Replace the beats of `beats.heart`, fetal by default, unless the user supplied them."""
        if not isinstance(beats, Beats):
            raise FetalviewError(
                f"with_beats received {type(beats).__name__}; pass Beats(times_s, Heart.FETAL)"
            )
        heart = beats.heart or Heart.FETAL
        return self if heart in self.given else replace(self, beats={**self.beats, heart: beats})

    def with_spans(self, spans: Iterable[Span]) -> Signals:
        spans = _require_instances("with_spans", spans, Span, "[Span(onset_s, duration_s, label)]")
        return replace(self, spans=(*self.spans, *spans))

    def with_warning(self, warning: str) -> Signals:
        return replace(self, warnings=(*self.warnings, warning))

    def with_removals(self, removals: Iterable[Removal]) -> Signals:
        return replace(self, removals=(*self.removals, *removals))

    def with_figures(self, figures: Mapping[str, float]) -> Signals:
        return replace(self, figures={**self.figures, **figures})

    @property
    def outputs(self) -> tuple[Channel, ...]:
        """The channels that a step has modified or created."""
        return tuple(channel for channel in self.channels if channel not in self.inputs)


def _require_instances[T](
    method_name: str, items: Iterable[T], expected_type: type[T], example: str
) -> tuple[T, ...]:
    values = tuple(items) if isinstance(items, Iterable) else (None,)
    if not all(isinstance(value, expected_type) for value in values):
        raise FetalviewError(
            f"{method_name} takes a list of {expected_type.__name__}, as in {example}"
        )
    return values
