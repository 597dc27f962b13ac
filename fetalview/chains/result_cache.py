"""Full chain results in the disk cache, shared by the window and the commands."""

from collections.abc import Buffer, Iterator
from dataclasses import fields, replace
from itertools import accumulate
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

from fetalview.chains.cache_keys import (
    compute_beats_key,
    compute_chain_key,
    compute_fast_signals_key,
    is_cacheable,
)
from fetalview.chains.chain import Chain
from fetalview.chains.joining import StoredSource
from fetalview.chains.result import Result
from fetalview.chains.runner import Inputs
from fetalview.core import FetalviewError, Progress, Recording, no_progress
from fetalview.core.progress import scale_progress, split_progress
from fetalview.formats.shared.random_access import RandomAccessFile
from fetalview.runtime.cache import DiskCache, compute_key

if TYPE_CHECKING:
    from fetalview.runtime.workers import WorkerPool

# The value is the result without samples, and each channel's length. The raw data is float32.
_CACHE = DiskCache[tuple[Result, list[int]]]("results", max_entry_count=500)
_CHUNK_SAMPLES = 1 << 18
_signal_keys: WeakKeyDictionary[Recording, str] = WeakKeyDictionary()


def run_with_cache(
    inputs: Inputs,
    chain: Chain,
    progress: Progress = no_progress,
    workers: WorkerPool | None = None,
) -> Result:
    """Return the cached full result of `chain` on `inputs`, or compute and cache it."""
    if (result := load_cached_result(inputs, chain)) is None:
        run_progress = scale_progress(progress, 0.0, 0.95)
        result = inputs.create_runner(0).run(chain, progress=run_progress, workers=workers)
        save_cached_result(inputs, result, scale_progress(progress, 0.95, 1.0))
    return result


def compute_result_key(inputs: Inputs, chain: Chain) -> str | None:
    """Return the cache key; None for a recording without a file or a chain with a user step."""
    if inputs.recording.path is None or not is_cacheable(chain):
        return None
    other_inputs = [
        repr(getattr(inputs, field.name))
        for field in fields(inputs)
        if field.name not in ("recording", "supplied_beats", "rejected_spans")
    ]
    other_inputs.append(repr(inputs.file_mask.exclusions))
    if inputs.recording not in _signal_keys:
        _signal_keys[inputs.recording] = compute_fast_signals_key(inputs.recording)
    beat_keys = [compute_beats_key(beats) for beats in inputs.supplied_beats]
    return compute_key(
        _signal_keys[inputs.recording], beat_keys, other_inputs, compute_chain_key(chain)
    )


def load_cached_result(inputs: Inputs, chain: Chain) -> Result | None:
    """Return the cached full result for `inputs` and `chain`, or None."""
    if not (key := compute_result_key(inputs, chain)) or not (entry := _CACHE.load(key)):
        return None
    try:
        file = RandomAccessFile(_CACHE.get_path(key))
    except OSError, FetalviewError:
        return None
    result, lengths = entry
    offsets = accumulate(lengths, initial=0)
    channels = tuple(
        replace(channel, source=StoredSource(file, 4 * next(offsets), length))
        for channel, length in zip(result.channels, lengths, strict=True)
    )
    return replace(result, chain=chain, channels=channels)


def save_cached_result(inputs: Inputs, result: Result, progress: Progress = no_progress) -> None:
    """Cache a full `result`, unless it is already cached."""
    if not (key := compute_result_key(inputs, result.chain)) or _CACHE.load(key):
        return
    lengths = [channel.n_samples for channel in result.channels]
    empty_channels = tuple(channel.with_samples(()) for channel in result.channels)
    entry = replace(result, chain=Chain(""), channels=empty_channels), lengths
    _CACHE.save(key, entry, _iter_sample_chunks(result, progress), 4 * sum(lengths))


def _iter_sample_chunks(result: Result, progress: Progress) -> Iterator[Buffer]:
    for index, channel in enumerate(result.channels):
        channel_progress = split_progress(progress, index, len(result.channels))
        for start in range(0, channel.n_samples, _CHUNK_SAMPLES):
            channel_progress(start / channel.n_samples)
            yield channel.read(start, start + _CHUNK_SAMPLES).astype(np.float32).data
