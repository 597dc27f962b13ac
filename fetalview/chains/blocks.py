"""Processing of one block of a recording by a chain, in this process or a worker."""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from itertools import pairwise
from typing import Any, override

import numpy as np

from fetalview.chains.chain import Link
from fetalview.chains.output_checks import check_user_output
from fetalview.core import Cancelled, Channel, FetalviewError, Progress, Stretch
from fetalview.core.channel import Float32Source
from fetalview.core.derivation import Derivation
from fetalview.core.errors import print_traceback
from fetalview.methods.signals import Signals
from fetalview.methods.user_code import format_error_location
from fetalview.setup_time import get_setup_s

# Cached stages are shared by chains of any name, so the name is substituted last.
CHAIN_NAME_PLACEHOLDER = "this chain"


class StepError(FetalviewError):
    """Failure of one step of a chain."""

    def __init__(self, step_id: str, reason: str) -> None:
        super().__init__(step_id, reason)
        self.step_id = step_id
        self.reason = reason

    @classmethod
    def from_error(cls, error: FetalviewError) -> StepError:
        """Wrap `error`. `step_id` is empty if it was not raised by a step."""
        return error if isinstance(error, StepError) else cls("", str(error))

    @override
    def __str__(self) -> str:
        return f"step {self.step_id}: {self.reason}" if self.step_id else self.reason


@dataclass(frozen=True)
class Stage:
    """The state of one block after a step."""

    signals: Signals
    compute_s: float = 0.0
    n_bytes: int = 0
    # Whether the step passed on every field of its input except `beats`.
    changes_only_beats: bool = False


@dataclass(frozen=True)
class Block:
    """The steps' output for `interval`. Its beats and spans extend into the margins."""

    interval: Stretch
    # Holds only modified or created channels, cropped to `interval`.
    signals: Signals
    # (step id, warning) pairs.
    warnings: tuple[tuple[str, str], ...] = ()
    compute_s: float = 0.0

    @classmethod
    def from_stages(
        cls, interval: Stretch, links: Sequence[Link], stages: Sequence[Stage]
    ) -> Block:
        """Build a block from `stages`: the input, then the state after each link."""
        final_signals = stages[-1].signals
        chunks = (channel.between(*interval) for channel in final_signals.outputs)
        channels = tuple(
            replace(chunk, source=Float32Source.from_channel(chunk)) for chunk in chunks
        )
        warnings = tuple(
            (link.id, text)
            for link, (input_stage, output_stage) in zip(links, pairwise(stages), strict=True)
            for text in output_stage.signals.warnings[len(input_stage.signals.warnings) :]
        )
        compute_s = sum(stage.compute_s for stage in stages)
        return cls(
            interval, replace(final_signals, channels=channels, inputs=()), warnings, compute_s
        )


@dataclass(frozen=True)
class BlockJob:
    """A block to run in a worker process. Pickling reads and serializes its samples."""

    interval: Stretch
    links: tuple[Link, ...]
    signals: Signals
    montage: tuple[Derivation, ...]

    @property
    def title(self) -> str:
        return "{:.0f}-{:.0f} s".format(*self.interval)

    def __call__(self, progress: Progress) -> Block | StepError:
        stages = [Stage(self.signals)]
        try:
            for index, link in enumerate(self.links):
                progress(index / len(self.links))
                # Release the previous stage's samples: one copy per step of many channels would
                # exhaust memory.
                signals, stages[-1] = stages[-1].signals, _drop_samples(stages[-1])
                stages.append(apply_step(link, signals, self.montage))
        except StepError as error:
            return error
        return Block.from_stages(self.interval, self.links, stages)

    @override
    def __reduce__(self) -> tuple[Any, ...]:
        channels = tuple(channel.with_samples(channel.read()) for channel in self.signals.channels)
        signals = replace(self.signals, channels=channels, inputs=channels)
        return BlockJob, (self.interval, self.links, signals, self.montage)


def apply_step(link: Link, input_signals: Signals, montage: tuple[Derivation, ...]) -> Stage:
    """Apply the step of `link` to `input_signals`; any failure raises `StepError`."""
    start_time = time.perf_counter() - get_setup_s()
    input_signals = (
        replace(input_signals, montage=montage) if link.step.reads_montage else input_signals
    )
    output_signals = call_guarded(link, partial(link.step.apply, input_signals))
    _check_output(link, output_signals)
    if not type(link.step).__module__.startswith("fetalview."):
        output_signals = call_guarded(
            link, partial(check_user_output, input_signals, output_signals)
        )
    output_signals = (
        _mark_ecg_removed(input_signals, output_signals)
        if link.step.removes_ecg
        else output_signals
    )
    allocated_bytes = sum(
        8 * c.n_samples for c in output_signals.channels if c not in input_signals.channels
    )
    # A stage that creates no channel still references its input, so its size is never zero.
    retained_bytes = sum(2 * c.n_samples for c in output_signals.outputs)
    return Stage(
        output_signals,
        time.perf_counter() - get_setup_s() - start_time,
        max(allocated_bytes, retained_bytes, 10_000),
        all(
            getattr(output_signals, item.name) is getattr(input_signals, item.name)
            for item in fields(Signals)
            if item.name != "beats"
        ),
    )


def _drop_samples(stage: Stage) -> Stage:
    return replace(stage, signals=replace(stage.signals, channels=(), inputs=()))


def _mark_ecg_removed(input_signals: Signals, output_signals: Signals) -> Signals:
    input_channels = {channel.label: channel for channel in input_signals.channels}
    return output_signals.with_channels(
        replace(channel, ecg_removed_by=CHAIN_NAME_PLACEHOLDER)
        for channel in output_signals.channels
        if (input_channel := input_channels.get(channel.label, channel)) is not channel
        and _has_different_samples(input_channel, channel)
    )


def _has_different_samples(first: Channel, second: Channel) -> bool:
    """Return whether `first` and `second` differ, checking the leading 5000 samples as a fast
    path.
    """
    return not all(
        np.array_equal(first.read(0, stop), second.read(0, stop), equal_nan=True)
        for stop in (5000, None)
    )


def _check_output(link: Link, output_signals: object) -> None:
    """Validate a step's return value, so that errors are reported at their cause."""
    if not isinstance(output_signals, Signals):
        type_name = type(output_signals).__name__
        raise StepError(link.id, f"apply returned {type_name}; return signals.with_channels(...)")
    for channel in output_signals.outputs:
        if not isinstance(channel, Channel) or channel.read(0, 1).ndim != 1:
            raise StepError(
                link.id, "apply returned a channel whose samples are not a one-dimensional array"
            )


def call_guarded[T](link: Link, function: Callable[[], T]) -> T:
    """Call `function`, converting any failure of a built-in or user step to `StepError`."""
    try:
        return function()
    except Cancelled:
        raise
    except (Exception, SystemExit) as error:
        package = type(link.step).__module__.partition(".")[0]
        location = "" if package == "fetalview" else format_error_location(error, package)
        if isinstance(error, FetalviewError):
            raise StepError(link.id, f"{error} ({location})" if location else str(error)) from error
        logging.getLogger(__name__).info("step %s failed", link.id, exc_info=True)
        print_traceback(error)
        cause = f"{type(error).__name__}: {error}"
        reason = f"{location}: {cause}" if location else f"failed unexpectedly ({cause})"
        if "'Signals'" in str(error):
            reason += "; a step takes Signals, not an array: use signals.channel(label).read()"
        else:
            reason += "; `fetalview --debug` prints the traceback"
        raise StepError(link.id, " ".join(reason.split())) from error
