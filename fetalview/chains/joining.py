"""Concatenation of the outputs of overlapping blocks, in constant memory."""

import math
import tempfile
import threading
import weakref
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, override

import numpy as np

from fetalview.chains.blocks import CHAIN_NAME_PLACEHOLDER, Block
from fetalview.chains.result import Result
from fetalview.core import (
    Beats,
    Channel,
    FetalviewError,
    Floats,
    Heart,
    SampleSource,
    Span,
    Stretch,
)
from fetalview.core.channel import Float32Source
from fetalview.core.intervals import merge_intervals, subtract_intervals
from fetalview.formats.shared.assembly import ChunkedSource
from fetalview.formats.shared.random_access import RandomAccessFile
from fetalview.methods.fetal.twins import align_twin_labels
from fetalview.methods.signals import Removal, Signals

# Maximum offset between two blocks' times for one beat. Any RR interval is over twice this.
_BOUNDARY_TOLERANCE_S = 0.05
_MAX_IN_MEMORY_BYTES = 10_000_000


class FinishedBlocks:
    """The blocks of one run, added in any order. `empty_result` is the initial result."""

    def __init__(self, empty_result: Result) -> None:
        self._empty_result = empty_result
        self._blocks: list[Block] = []
        self._spool = _Spool()

    def __len__(self) -> int:
        return len(self._blocks)

    def add(self, block: Block) -> None:
        channels = tuple(
            replace(c, source=self._spool.store_channel(c)) for c in block.signals.channels
        )
        self._blocks.append(replace(block, signals=replace(block.signals, channels=channels)))

    @property
    def pending_intervals(self) -> tuple[Stretch, ...]:
        return subtract_intervals(
            [self._empty_result.interval], (block.interval for block in self._blocks)
        )

    def build_result(self) -> Result:
        """Return the partial result, in which each pending interval is a gap."""
        empty_result = self._empty_result
        blocks = sorted(self._blocks, key=lambda block: block.interval)
        joiner = BlockJoiner(empty_result.interval)
        for block in blocks:
            joiner.add(block.signals, block.interval)
        return replace(
            empty_result,
            channels=tuple(
                replace(c, ecg_removed_by=empty_result.chain.name)
                if c.ecg_removed_by == CHAIN_NAME_PLACEHOLDER
                else c
                for c in joiner.build_channels()
            ),
            beats=joiner.build_beats(),
            spans=tuple(sorted(joiner.spans, key=lambda span: span.onset_s)),
            step_warnings=tuple(dict.fromkeys(w for block in blocks for w in block.warnings)),
            figures=joiner.average_metrics(),
            gaps=merge_intervals((*empty_result.gaps, *self.pending_intervals))
            if self.pending_intervals
            else empty_result.gaps,
            compute_s=sum(block.compute_s for block in blocks),
            removals=joiner.get_removals(),
            eeg_cache=blocks[0].signals.eeg_cache if len(blocks) == 1 else {},
        )


class _Spool:
    """Single-precision sample buffer that spills to a temporary file when large."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_MAX_IN_MEMORY_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._lock = threading.Lock()

    def store_channel(self, channel: Channel) -> StoredSource:
        source = (
            channel.source
            if isinstance(channel.source, Float32Source)
            else Float32Source.from_channel(channel)
        )
        try:
            with self._lock:
                self._file.seek(0, 2)
                offset = self._file.tell()
                self._file.write(source.samples.data)
        except OSError as error:
            raise FetalviewError(
                f"the output does not fit in {tempfile.gettempdir()} ({error.strerror}); "
                "free some space there, or set TMPDIR to a larger disk"
            ) from error
        return StoredSource(self, offset, len(source))

    def read(self, offset: int, byte_count: int) -> bytes:
        with self._lock:
            self._file.seek(offset)
            return self._file.read(byte_count)


@dataclass(frozen=True, slots=True)
class StoredSource:
    """`length` float32 samples, stored from byte `offset` of `file`."""

    file: _Spool | RandomAccessFile
    offset: int
    length: int

    def __len__(self) -> int:
        return self.length

    def read(self, start: int, stop: int) -> Floats:
        content = self.file.read(self.offset + 4 * start, 4 * (stop - start))
        return np.frombuffer(content, np.float32).astype(np.float64)

    @override
    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the samples: `file` is temporary, or may be evicted from the cache."""
        content = self.file.read(self.offset, 4 * self.length)
        return Float32Source, (np.frombuffer(content, np.float32),)


@dataclass
class _ChannelAssembly:
    """A channel being assembled, with the start index of each chunk."""

    channel: Channel
    chunks: list[tuple[int, SampleSource]] = field(default_factory=list)
    length: int = 0


class BlockJoiner:
    """Joins the blocks of `interval` in time order, discarding their margins."""

    def __init__(self, interval: Stretch) -> None:
        self._interval = interval
        self._channels: dict[str, _ChannelAssembly] = {}
        self._beats: dict[Heart, list[Beats]] = defaultdict(list)
        self._metrics: dict[str, list[float]] = defaultdict(list)
        self._last_beats: Mapping[Heart, Beats] = {}
        self._removals: dict[tuple[str, Heart, str], Removal] = {}
        self.spans: list[Span] = []
        # Indices in `spans` that the previous block added or extended.
        self._recent_span_indices: list[int] = []

    def add(self, signals: Signals, block_interval: Stretch) -> None:
        signals = align_twin_labels(signals, self._last_beats)
        self._last_beats = signals.beats
        for channel in signals.outputs:
            self._add_channel(channel.between(*block_interval), block_interval)
        output_labels = {channel.label for channel in signals.outputs}
        for label, assembly in self._channels.items():
            if label not in output_labels:
                stop_position = (
                    block_interval[1] - assembly.channel.start_s
                ) * assembly.channel.fs_hz
                assembly.length = max(assembly.length, math.ceil(stop_position - 1e-6))
        for heart, beats in signals.beats.items():
            self._add_beats(self._beats[heart], beats, block_interval)
        self._add_spans(signals.spans, block_interval)
        for removal in signals.removals:
            self._add_removal(removal, len(self._beats[removal.heart][-1]))
        for name, value in signals.figures.items():
            self._metrics[name].append(value)

    def build_channels(self) -> tuple[Channel, ...]:
        return tuple(
            replace(assembly.channel, source=ChunkedSource(assembly.chunks, assembly.length))
            for assembly in self._channels.values()
        )

    def build_beats(self) -> dict[Heart, Beats]:
        return {
            heart: Beats(
                np.concatenate([chunk.times_s for chunk in beat_chunks]),
                heart,
                np.concatenate(
                    [np.ones(len(p)) if p.confidence is None else p.confidence for p in beat_chunks]
                ),
                beat_chunks[0].source,
            ).between(*self._interval)
            for heart, beat_chunks in self._beats.items()
        }

    def average_metrics(self) -> dict[str, float]:
        return {name: float(np.mean(values)) for name, values in self._metrics.items()}

    def get_removals(self) -> tuple[Removal, ...]:
        return tuple(self._removals.values())

    def _add_removal(self, removal: Removal, n_beats: int) -> None:
        """Sum the beat counts across blocks and average the QRS size."""
        key, size = (removal.channel, removal.heart, removal.evidence), removal.qrs_size
        if previous_removal := self._removals.get(key):
            n_beats += previous_removal.n_beats
            if size is not None and previous_removal.qrs_size is not None:
                size += (
                    (previous_removal.qrs_size - size) * previous_removal.n_beats / max(n_beats, 1)
                )
        self._removals[key] = replace(removal, n_beats=n_beats, qrs_size=size)

    def _add_channel(self, chunk: Channel, block_interval: Stretch) -> None:
        """Append `chunk`; a channel is NaN in the blocks that do not output it."""
        if chunk.label not in self._channels:
            start_s = chunk.start_s
            if block_interval[0] > self._interval[0]:
                start_s -= int((start_s - self._interval[0]) * chunk.fs_hz + 1e-6) / chunk.fs_hz
            self._channels[chunk.label] = _ChannelAssembly(replace(chunk, start_s=start_s))
        assembly = self._channels[chunk.label]
        if chunk.ecg_removed_by and chunk.ecg_removed_by != assembly.channel.ecg_removed_by:
            assembly.channel = replace(assembly.channel, ecg_removed_by=chunk.ecg_removed_by)
        start_index = round((chunk.start_s - assembly.channel.start_s) * assembly.channel.fs_hz)
        start_index = max(start_index, assembly.length)
        assembly.chunks.append((start_index, chunk.source))
        assembly.length = start_index + chunk.n_samples

    @staticmethod
    def _add_beats(beat_chunks: list[Beats], beats: Beats, block_interval: Stretch) -> None:
        start_s = block_interval[0] - _BOUNDARY_TOLERANCE_S
        if beat_chunks and len(beat_chunks[-1]):
            start_s = max(start_s, beat_chunks[-1].times_s[-1] + 2 * _BOUNDARY_TOLERANCE_S)
        beat_chunks.append(beats.between(start_s, block_interval[1]))

    def _add_spans(self, spans: tuple[Span, ...], block_interval: Stretch) -> None:
        open_span_indices = {
            (span.label, span.channel): index
            for index in sorted(self._recent_span_indices)
            if (span := self.spans[index]).duration_s
            and abs(span.stop_s - block_interval[0]) < 1e-6
        }
        self._recent_span_indices = []
        for full_span in spans:
            if (clipped_span := full_span.between(*block_interval)) is None:
                continue
            key = (clipped_span.label, clipped_span.channel)
            if (
                clipped_span.duration_s
                and clipped_span.onset_s - block_interval[0] < 1e-6
                and key in open_span_indices
            ):
                index = open_span_indices.pop(key)
                previous_span = self.spans[index]
                self.spans[index] = replace(
                    previous_span, duration_s=clipped_span.stop_s - previous_span.onset_s
                )
            else:
                index = len(self.spans)
                self.spans.append(clipped_span)
            self._recent_span_indices.append(index)
