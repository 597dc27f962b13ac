"""Block-wise execution of chains on one recording, with each step's output cached."""

import pickle
import threading
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import closing
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import pairwise
from typing import TYPE_CHECKING, Protocol

import numpy as np

from fetalview.chains.blocks import Block, BlockJob, Stage, StepError, apply_step, call_guarded
from fetalview.chains.chain import Chain, Link
from fetalview.chains.joining import FinishedBlocks
from fetalview.chains.masking import FileMask, get_file_mask
from fetalview.chains.result import Result
from fetalview.core import (
    Beats,
    Floats,
    Heart,
    Progress,
    Recording,
    SampleSource,
    Span,
    Stretch,
    no_progress,
)
from fetalview.core.derivation import Derivation
from fetalview.core.progress import scale_progress, split_progress
from fetalview.methods.picture import Picture
from fetalview.methods.signals import Signals
from fetalview.runtime.jobs import run_sequentially

if TYPE_CHECKING:
    from fetalview.runtime.workers import WorkerPool

CACHE_BYTES = 160_000_000
# Minimum sample count for parallel runs; below it, process start-up dominates the run time.
MIN_PARALLEL_SAMPLE_COUNT = 3_000_000
# Margin granularity for intervals shorter than a full-run block, such as slider previews.
_PREVIEW_MARGIN_STEP_S = 2.5
# The block with its margins, the steps up to the cached one, and the montage if one reads it.
type _CacheKey = tuple[Stretch, tuple[Hashable, ...], tuple[Derivation, ...]]


@dataclass(frozen=True)
class Inputs:
    """A result's dependencies other than its chain. Channel roles are part of `recording`."""

    recording: Recording
    supplied_beats: tuple[Beats, ...] = ()
    decisions: tuple[Span, ...] = ()
    # The EEG derivations of the user's montage; empty for the default.
    montage: tuple[Derivation, ...] = ()
    # The file's exclusions that a rater rejected, whose samples the chain therefore receives.
    rejected_spans: tuple[Span, ...] = ()

    @property
    def file_mask(self) -> FileMask:
        return get_file_mask(self.recording, self.rejected_spans)

    def create_runner(self, cache_bytes: int) -> Runner:
        runner = Runner(
            self.recording, self.supplied_beats, cache_bytes, self.decisions, self.rejected_spans
        )
        return runner.with_montage(self.montage)


class RunObserver(Protocol):
    """Observer of a parallel run. Both methods are called on that run's thread."""

    def get_page(self) -> Stretch:
        """Return the interval whose blocks are computed first."""
        ...

    def on_block_finished(self, blocks: FinishedBlocks) -> None: ...


class Runner:
    """Thread-safe chain runner. A changed parameter reruns only its step and later ones."""

    def __init__(
        self,
        recording: Recording,
        supplied_beats: Iterable[Beats] = (),
        cache_bytes: int = CACHE_BYTES,
        decisions: Iterable[Span] = (),
        rejected_spans: tuple[Span, ...] = (),
    ) -> None:
        self.recording = recording
        self._get_mask = cache(partial(get_file_mask, recording, rejected_spans))
        self._supplied_beats = tuple(supplied_beats)
        self._decisions = tuple(decisions)
        self._cache_bytes = cache_bytes
        # Oldest first. An OrderedDict would hash every key to list its values.
        self._cache: dict[_CacheKey, Stage] = {}
        # The last multi-block result, excluding a final step that reads the montage.
        self._joined_results: dict[tuple[Chain, Stretch], Result] = {}
        self._montage: tuple[Derivation, ...] = ()
        self._lock = threading.Lock()

    def with_montage(self, montage: Iterable[Derivation]) -> Runner:
        """Return a runner for another EEG montage, sharing all montage-independent caches."""
        runner = copy(self)
        runner._montage = tuple(montage)
        return runner

    def run(
        self,
        chain: Chain,
        *,
        interval: Stretch | None = None,
        last_index: int | None = None,
        progress: Progress = no_progress,
        workers: WorkerPool | None = None,
        observer: RunObserver | None = None,
    ) -> Result:
        """Run `chain` on `interval` through link `last_index`; by default all of both.

        The blocks of a long interval run on `workers`. The result is identical without them.
        """
        links = self._get_active_links(chain, None if last_index is None else last_index + 1)
        interval = interval or (0.0, self.recording.duration_s)
        workers = workers if self._count_samples(interval) >= MIN_PARALLEL_SAMPLE_COUNT else None
        run = partial(self._run_blocks, chain, interval, workers, observer)
        if not (
            links
            and links[-1].step.reads_montage
            and len(_split_into_blocks(interval, chain.block_s)) > 1
        ):
            return run(links, progress)
        # Apply the last step after joining, so that patterns span blocks and a montage change
        # reuses the cleaning.
        key = (replace(chain, links=tuple(links[:-1])), interval)
        if (joined_result := self._joined_results.get(key)) is None:
            joined_result = run(links[:-1], scale_progress(progress, 0.0, 0.8))
            if self._cache_bytes and not any(link.step.reads_montage for link in links[:-1]):
                self._joined_results.clear()
                self._joined_results[key] = joined_result
        joined_result = replace(joined_result, chain=chain, montage=self._montage)
        result = self._apply_final_step(
            joined_result, links[-1], workers, scale_progress(progress, 0.8, 1.0)
        )
        progress(1.0)
        return result

    def explain(
        self,
        chain: Chain,
        index: int | None,
        page: Stretch,
        interval: Stretch | None = None,
        progress: Progress = no_progress,
    ) -> tuple[Picture, ...]:
        """Return diagnostic plots of link `index` for the block of `interval` containing `page`.

        If `index` is None, use the link that detected the fetal beats, if any.
        """
        block_intervals = _split_into_blocks(
            interval or (0.0, self.recording.duration_s), chain.block_s
        )
        later_intervals = (item for item in block_intervals if sum(page) / 2 < item[1])
        block_interval = next(later_intervals, block_intervals[-1])
        links = self._get_active_links(chain, index)
        stages = self._compute_stages(links, block_interval, chain, progress)
        if index is None:
            fetal_beats = [_build_beats_key(s.signals.beats.get(Heart.FETAL)) for s in stages]
            changed_indices = [
                i
                for i, (old_beats, new_beats) in enumerate(pairwise(fetal_beats))
                if old_beats != new_beats
            ]
            if not changed_indices:
                return ()
            link, stages = links[changed_indices[-1]], stages[: changed_indices[-1] + 1]
        else:
            link = chain.links[index]
        signals = replace(stages[-1].signals, montage=self._montage)
        return call_guarded(link, partial(link.step.explain, signals))

    def _apply_final_step(
        self, result: Result, link: Link, workers: WorkerPool | None, progress: Progress
    ) -> Result:
        """Return `result` with the spans, warnings and metrics of `link` on the joined blocks."""
        mask = self._get_mask()
        raw_signals = Signals.of(c.between(*result.interval) for c in mask.channels)
        joined_signals = raw_signals.with_channels(map(mask.mask_channel, result.channels))
        monotonic_progress = _MonotonicProgress(progress)
        joined_signals = replace(
            joined_signals,
            channels=tuple(
                replace(c, source=_CancellableSource(c.source, monotonic_progress))
                for c in joined_signals.channels
            ),
            beats=result.beats,
            spans=result.spans,
            figures=result.figures,
            decisions=result.decisions,
            compute=partial(
                workers.compute_in_order if workers else run_sequentially,
                progress=monotonic_progress,
            ),
        )
        stage = apply_step(link, joined_signals, result.montage)
        return replace(
            result,
            spans=tuple(sorted(stage.signals.spans, key=lambda span: span.onset_s)),
            step_warnings=(*result.step_warnings, *((link.id, w) for w in stage.signals.warnings)),
            figures=stage.signals.figures,
            eeg_cache=stage.signals.eeg_cache,
            compute_s=result.compute_s + stage.compute_s,
        )

    def _run_blocks(
        self,
        chain: Chain,
        interval: Stretch,
        workers: WorkerPool | None,
        observer: RunObserver | None,
        links: list[Link],
        progress: Progress,
    ) -> Result:
        empty_result = Result(
            chain=chain,
            interval=interval,
            channels=(),
            beats={},
            spans=(),
            step_warnings=(),
            figures={},
            gaps=self.recording.gaps,
            supplied_hearts=Signals.of((), self._supplied_beats).given,
            compute_s=0.0,
            decisions=self._decisions,
            montage=self._montage,
        )
        finished_blocks, restore_eeg = FinishedBlocks(empty_result), self._get_mask().restore_eeg
        block_intervals = _split_into_blocks(interval, chain.block_s)
        # Created lazily: a step may retain its output for the lifetime of a job's input.
        jobs = (
            BlockJob(
                block_interval,
                tuple(links),
                self._build_input(self._add_margins(block_interval, chain)),
                self._montage,
            )
            for block_interval in block_intervals
        )
        if workers and len(block_intervals) > 1 and _is_picklable(links):
            with closing(
                workers.compute([*jobs], progress, _build_priority_key(block_intervals, observer))
            ) as outcomes:
                for _, outcome in outcomes:
                    finished_blocks.add(restore_eeg(_unwrap_block(outcome)))
                    if observer and len(finished_blocks) < len(block_intervals):
                        observer.on_block_finished(finished_blocks)
        # A run too large for the cache would only evict stages that previews can reuse.
        elif (
            len(block_intervals) > 1
            and 8 * self._count_samples(interval) * len(links) >= 2 * self._cache_bytes
        ):
            for index, job in enumerate(jobs):
                outcome = job(split_progress(progress, index, len(block_intervals)))
                finished_blocks.add(restore_eeg(_unwrap_block(outcome)))
        else:
            for index, block_interval in enumerate(block_intervals):
                block_progress = split_progress(progress, index, len(block_intervals))
                stages = self._compute_stages(links, block_interval, chain, block_progress)
                finished_blocks.add(restore_eeg(Block.from_stages(block_interval, links, stages)))
        progress(1.0)
        return finished_blocks.build_result()

    def _count_samples(self, interval: Stretch) -> int:
        return sum(channel.between(*interval).n_samples for channel in self.recording.channels)

    def _get_active_links(self, chain: Chain, stop: int | None) -> list[Link]:
        links = [link for link in chain.links[:stop] if not link.bypassed]
        for link in links:
            if missing_roles := Chain(chain.name, (link,)).find_missing_roles(self.recording.roles):
                raise StepError(
                    link.id,
                    f"needs a channel with the role {' or '.join(missing_roles)}; choose "
                    "another chain, or assign that role (right-click a channel's label, or "
                    f"pass --role LABEL={missing_roles[0]})",
                )
        return links

    def _is_preview(self, block_interval: Stretch, chain: Chain) -> bool:
        """Return whether `block_interval` is shorter than any block of a full run."""
        max_duration_s = min(chain.block_s / 2, self.recording.duration_s)
        return block_interval[1] - block_interval[0] < max_duration_s

    def _add_margins(self, block_interval: Stretch, chain: Chain) -> Stretch:
        # Rounded up, so that a small slider change to a margin still hits the cache.
        step_s = _PREVIEW_MARGIN_STEP_S if self._is_preview(block_interval, chain) else 1.0
        margin_s = step_s * float(np.ceil(chain.margin_s / step_s))
        return max(block_interval[0] - margin_s, 0.0), min(
            block_interval[1] + margin_s, self.recording.duration_s
        )

    def _build_input(self, block: Stretch) -> Signals:
        channels = [channel.between(*block) for channel in self._get_mask().channels]
        supplied_beats = (beats.between(*block) for beats in self._supplied_beats)
        decisions = filter(None, (span.between(*block) for span in self._decisions))
        return Signals.of(channels, supplied_beats, decisions)

    def _compute_stages(
        self, links: list[Link], block_interval: Stretch, chain: Chain, progress: Progress
    ) -> list[Stage]:
        """Return the block's input and its state after each link, from the cache if present."""
        block = self._add_margins(block_interval, chain)
        stages, step_keys = [Stage(self._build_input(block))], list[Hashable]()
        for index, link in enumerate(links):
            progress(index / len(links))
            step_keys.append(link.step)
            reads_montage = any(item.step.reads_montage for item in links[: index + 1])
            key = (block, tuple(step_keys), self._montage if reads_montage else ())
            with self._lock:
                stage = self._cache.get(key)
            stage = stage or apply_step(link, stages[-1].signals, self._montage)
            self._cache_stage(key, stage)
            stages.append(stage)
            # Most moves of a detector's slider leave its beats unchanged. A preview then reuses
            # the later steps; a full run does not, so that it is exactly reproducible.
            if stage.changes_only_beats and self._is_preview(block_interval, chain):
                step_keys[-1] = tuple(map(_build_beats_key, stage.signals.beats.values()))
        return stages

    def _cache_stage(self, key: _CacheKey, stage: Stage) -> None:
        with self._lock:
            self._cache.pop(key, None)
            self._cache[key] = stage
            cached_bytes = sum(stage.n_bytes for stage in self._cache.values())
            while self._cache and cached_bytes >= self._cache_bytes:
                cached_bytes -= self._cache.pop(next(iter(self._cache))).n_bytes


def run_chain(
    chain: Chain,
    recording: Recording,
    *,
    supplied_beats: Iterable[Beats] = (),
    decisions: Iterable[Span] = (),
    montage: Iterable[Derivation] = (),
    progress: Progress = no_progress,
    workers: WorkerPool | None = None,
) -> Result:
    """Run `chain` once on the full recording. `supplied_beats` replace the detected beats."""
    runner = Runner(recording, supplied_beats, cache_bytes=0, decisions=decisions)
    return runner.with_montage(montage).run(chain, progress=progress, workers=workers)


@dataclass
class _MonotonicProgress:
    """Reports the maximum fraction received, and only on the thread that created it."""

    progress: Progress
    fraction: float = 0.0
    thread_id: int = field(default_factory=threading.get_ident)

    def __call__(self, fraction: float) -> None:
        if threading.get_ident() == self.thread_id:
            self.fraction = max(self.fraction, fraction)
            self.progress(self.fraction)


@dataclass(frozen=True)
class _CancellableSource:
    """Calls `progress` on each read, so that a step over a full recording can be cancelled."""

    source: SampleSource
    progress: Progress

    def __len__(self) -> int:
        return len(self.source)

    def read(self, start: int, stop: int) -> Floats:
        self.progress(0.0)
        return self.source.read(start, stop)


def _build_beats_key(beats: Beats | None) -> Hashable:
    """Return a key that is equal for beats whose times agree to 1 µs and confidences to 1e-4."""
    return (
        beats
        if beats is None
        else (
            beats.heart,
            beats.source,
            beats.times_s.round(6).tobytes(),
            None if beats.confidence is None else beats.confidence.round(4).tobytes(),
            None if beats.types is None else tuple(beats.types),
        )
    )


def _split_into_blocks(interval: Stretch, block_s: float) -> list[Stretch]:
    count = max(round((interval[1] - interval[0]) / block_s), 1)
    return list(pairwise(np.linspace(*interval, count + 1).tolist()))


def _build_priority_key(
    block_intervals: Sequence[Stretch], observer: RunObserver | None
) -> Callable[[int], float]:
    """Prioritize blocks by distance from the visible page, favouring later ones."""

    def compute_distance_s(index: int) -> float:
        start_s, stop_s = observer.get_page() if observer else (0.0, 0.0)
        return max(
            block_intervals[index][0] - stop_s, 4 * (start_s - block_intervals[index][1]), -1.0
        )

    return compute_distance_s


def _is_picklable(links: Sequence[Link]) -> bool:
    """Return whether `links` can be pickled; a notebook step may hold a lock or similar object."""
    try:
        pickle.dumps(links)
    except pickle.PicklingError, TypeError, AttributeError:
        return False
    return True


def _unwrap_block(outcome: Block | StepError) -> Block:
    if isinstance(outcome, StepError):
        raise outcome
    return outcome
