"""Preview runs for the visible page, and partial results drawn during a full run."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fetalview.chains.blocks import StepError
from fetalview.chains.chain import Chain
from fetalview.chains.joining import FinishedBlocks
from fetalview.chains.result import Result
from fetalview.chains.result_cache import load_cached_result
from fetalview.chains.runner import CACHE_BYTES, Inputs, Runner
from fetalview.core import Progress, Recording, Role, Stretch
from fetalview.core.intervals import intersect_intervals
from fetalview.session.run_results import Run
from fetalview.session.viewport import Viewport

# A longer page has no preview, which would take as long as the full run.
MAX_PREVIEW_S = 300.0
# A partial result is rejoined and redrawn, at a cost that grows with the page length.
_PARTIAL_INTERVAL_S, _PARTIAL_S_PER_PAGE_S = 2.0, 1e-4
_LONG_RECORDING_SAMPLE_COUNT = 200_000_000


def is_very_long(recording: Recording) -> bool:
    """Return whether the pyramids of `recording` fit in memory only with reduced caches."""
    return sum(channel.n_samples for channel in recording.channels) > _LONG_RECORDING_SAMPLE_COUNT


def create_preview_runner(inputs: Inputs) -> Runner:
    return inputs.create_runner(CACHE_BYTES // 4 if is_very_long(inputs.recording) else CACHE_BYTES)


class VisibleRunner:
    """Runs previews without the off-screen EEG channels, which are returned as NaN."""

    def __init__(
        self, inputs: Inputs, excluded_labels: frozenset[str], full_runner: Runner
    ) -> None:
        self.inputs, self.excluded_labels, self._full_runner = inputs, excluded_labels, full_runner
        labels = (c.label for c in inputs.recording.channels if c.label not in excluded_labels)
        visible_inputs = replace(inputs, recording=inputs.recording.select(labels))
        self._runner = visible_inputs.create_runner(CACHE_BYTES // 4)

    def run(self, chain: Chain, **options: Any) -> Result:
        try:
            result = self._runner.run(chain, **options)
        except StepError:  # A step may need an excluded channel.
            return self._full_runner.run(chain, **options)
        if not any(channel.role is Role.EEG for channel in result.channels):
            return result
        channels = self.inputs.recording.channels
        excluded_channels = (
            c.between(*result.interval) for c in channels if c.label in self.excluded_labels
        )
        nan_channels = (
            channel.with_samples(np.full(channel.n_samples, np.nan))
            for channel in excluded_channels
        )
        return replace(result, channels=(*result.channels, *nan_channels))


class PartialRuns:
    """Reports partial results: immediately once they cover the page, else periodically."""

    def __init__(
        self, empty_run: Run, viewport: Viewport, on_partial_run: Callable[[Run], object]
    ) -> None:
        self._empty_run, self._viewport, self._on_partial_run = empty_run, viewport, on_partial_run
        self._undisplayed_intervals: tuple[Stretch, ...] = ((0.0, viewport.duration_s),)
        self._last_update_s = time.monotonic()

    def get_page(self) -> Stretch:
        return self._viewport.interval

    def on_block_finished(self, blocks: FinishedBlocks) -> None:
        page, page_s = [self.get_page()], self._viewport.page_s
        pending_intervals = blocks.pending_intervals
        wait_s = _PARTIAL_INTERVAL_S + _PARTIAL_S_PER_PAGE_S * page_s
        is_due = time.monotonic() - self._last_update_s > wait_s
        if intersect_intervals(page, pending_intervals):
            needs_update = is_due and page_s > MAX_PREVIEW_S  # Shorter pages use a preview instead.
        else:
            needs_update = is_due or bool(intersect_intervals(page, self._undisplayed_intervals))
        if needs_update:
            partial_result = blocks.build_result()
            self._undisplayed_intervals, self._last_update_s = pending_intervals, time.monotonic()
            self._on_partial_run(
                replace(
                    self._empty_run,
                    result=partial_result,
                    displayed_result=partial_result,
                    is_preview=True,
                    is_partial=True,
                )
            )


def compute_run(
    empty_run: Run, run_chain: Callable[..., Result], step: str | None, progress: Progress
) -> Run:
    """Return `empty_run` with the result, and the output up to `step` or a failed step."""
    chain = empty_run.chain
    assert chain
    assert empty_run.inputs
    run = partial(run_chain, chain, progress=progress)
    failure, last_index = None, None if step is None else chain.index(step)
    # A cached result is complete and needs no preview, unless an earlier step is displayed.
    result = None if empty_run.is_preview and step else load_cached_result(empty_run.inputs, chain)
    if result:
        empty_run = replace(empty_run, is_preview=False, is_partial=False)
    try:
        result = result or run()
    except StepError as error:
        failure = error
        last_valid_index = chain.index(error.step_id) - 1
        last_index = last_valid_index if last_index is None else min(last_index, last_valid_index)
    if last_index is None:
        return replace(empty_run, result=result, displayed_result=result)
    try:
        step = chain.links[last_index].id if last_index >= 0 else None
        return replace(
            empty_run,
            result=result,
            displayed_result=run(last_index=last_index),
            displayed_step=step,
            failure=failure,
        )
    except StepError as error:  # A missing role may have masked this error.
        return replace(empty_run, failure=error)
