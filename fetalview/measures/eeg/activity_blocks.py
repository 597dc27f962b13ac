"""The single pass over the EEG's samples: background measurements and seizure detection.

The unit of work and of caching is a block of ten minutes of one channel, so a new exclusion
recomputes only the blocks that it overlaps.
"""

from collections.abc import Callable, Mapping, MutableMapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import batched, groupby
from typing import Any, override

import numpy as np
from numpy.typing import NDArray

from fetalview.core import Channel, Floats, Progress, Stretch
from fetalview.core.intervals import flag_contained_times
from fetalview.dsp.filtering import apply_band_pass
from fetalview.measures.eeg.bursts import FilteredEeg, find_bursts
from fetalview.measures.eeg.limits import EegLimits
from fetalview.measures.eeg.seizure_detection import PolygraphicLead, detect_candidates
from fetalview.measures.eeg.seizure_model import SeizureModel
from fetalview.measures.eeg.seizures import SeizureDetection, classify_candidate, fill_short_gaps
from fetalview.measures.eeg.signal_loss import mask_flat_segments
from fetalview.measures.eeg.spectra import Spectrum, compute_running_spectrum
from fetalview.runtime.jobs import JobExecutor

GRID_HZ = 4
_BLOCK_S = 600
# Block padding: burst detection uses 20 s of context on each side.
_CONTEXT_S = 30.0
_MAX_JOB_SAMPLES = 3_200_000

type Cache = MutableMapping[Any, tuple[object, Any]]
"""Maps a slot to (key, value). The value is valid while the key is unchanged."""


@dataclass(frozen=True, eq=False)
class SeizureBlock:
    # Smoothed log-odds at `GRID_HZ`; NaN where the signal is missing.
    logits: NDArray[np.float16]
    # Peak-to-peak voltage above 12 Hz, once a second.
    fast_uv: NDArray[np.float32]
    detections: list[SeizureDetection]


@dataclass(frozen=True, eq=False)
class ActivityBlock:
    """One block of one channel, in small types: 24 h of a montage is held in memory."""

    # Index of the first element in the montage's time grid.
    start: int
    voltage_uv: NDArray[np.float32]
    in_burst: NDArray[np.bool_]
    # Once a second.
    slow_fraction: NDArray[np.float32]
    spectrum: Spectrum
    # None unless seizures are sought in the channel.
    seizures: SeizureBlock | None


@dataclass(frozen=True, eq=False)
class BlockSettings:
    """A rhythm that follows a heart in `beat_series_s`, or a polygraphic lead, is no discharge."""

    limits: EegLimits
    model: SeizureModel
    beat_series_s: Sequence[Floats]
    polygraphic_leads: Sequence[Channel]

    def crop(self, start_s: float, stop_s: float) -> BlockSettings:
        padded_interval = (start_s - 2, stop_s + 2)
        return replace(
            self,
            beat_series_s=[b[slice(*b.searchsorted(padded_interval))] for b in self.beat_series_s],
            polygraphic_leads=[lead.between(start_s, stop_s) for lead in self.polygraphic_leads],
        )


@dataclass(frozen=True, eq=False)
class _Task:
    # Includes the context on both sides of `times_s`.
    channel: Channel
    start: int
    times_s: Floats
    seeks_seizures: bool


@dataclass(frozen=True, eq=False)
class _Job:
    """Measures the same block of several channels. Pickling loads their samples."""

    tasks: Sequence[_Task]
    settings: BlockSettings

    @property
    def title(self) -> str:
        return f"EEG from {self.tasks[0].times_s[0]:.0f} s"

    def __call__(self, progress: Progress) -> list[ActivityBlock]:
        blocks, leads = [], list(map(PolygraphicLead, self.settings.polygraphic_leads))
        for index, task in enumerate(self.tasks):
            progress(index / len(self.tasks))
            blocks.append(_measure_block(task, self.settings, leads))
        return blocks

    @override
    def __reduce__(self) -> tuple[Any, ...]:
        tasks = [replace(t, channel=t.channel.with_samples(t.channel.read())) for t in self.tasks]
        leads = [lead.with_samples(lead.read()) for lead in self.settings.polygraphic_leads]
        return _Job, (tasks, replace(self.settings, polygraphic_leads=leads))


def measure_blocks(
    channels: Mapping[Channel, bool],
    times_s: Floats,
    settings: BlockSettings,
    compute: JobExecutor,
    cache: Cache,
    get_signal_key: Callable[[Channel, Stretch], object],
) -> dict[str, list[ActivityBlock]]:
    """Return the blocks of each channel by label, computing those that are not in `cache`.

    `channels` maps each to whether seizures are sought in it. `times_s` is the grid at `GRID_HZ`.
    `get_signal_key` changes whenever the samples of a channel in an interval do.
    """
    slots: dict[str, list[tuple[str, int]]] = {channel.label: [] for channel in channels}
    pending_tasks, keys, blocks = [], {}, {}
    for block_start in range(0, len(times_s), _BLOCK_S * GRID_HZ):
        block_times_s = times_s[block_start : block_start + _BLOCK_S * GRID_HZ]
        for channel, seeks_seizures in channels.items():
            start, stop = block_times_s.searchsorted((channel.start_s, channel.stop_s)).tolist()
            if start == stop:
                continue
            from_s, to_s = block_times_s[[start, stop - 1]].tolist()
            block = channel.between(from_s - _CONTEXT_S, to_s + _CONTEXT_S)
            slots[channel.label].append(slot := (channel.label, block_start + start))
            signal_key = get_signal_key(channel, (block.start_s, block.stop_s))
            keys[slot] = signal_key, from_s, to_s, seeks_seizures, settings.limits, settings.model
            cached_key, blocks[slot] = cache.get(slot, (None, None))
            if cached_key != keys[slot]:
                task = _Task(block, slot[1], block_times_s[start:stop], seeks_seizures)
                pending_tasks.append(task)
    jobs = _build_jobs(pending_tasks, settings)
    with closing(compute(jobs)) as job_results:
        for job, job_blocks in zip(jobs, job_results, strict=True):
            for task, activity_block in zip(job.tasks, job_blocks, strict=True):
                blocks[slot := (task.channel.label, task.start)] = activity_block
                cache[slot] = keys[slot], activity_block
    return {label: [blocks[slot] for slot in label_slots] for label, label_slots in slots.items()}


def _build_jobs(tasks: Sequence[_Task], settings: BlockSettings) -> list[_Job]:
    jobs: list[_Job] = []
    for _, group in groupby(tasks, key=lambda task: task.start):
        block_tasks = list(group)
        channel = max((task.channel for task in block_tasks), key=lambda c: c.n_samples)
        block_settings = settings.crop(channel.start_s, channel.stop_s)
        task_count = max(_MAX_JOB_SAMPLES // max(channel.n_samples, 1), 1)
        jobs += (_Job(x, block_settings) for x in batched(block_tasks, task_count, strict=False))
    return jobs


def _measure_block(
    task: _Task, settings: BlockSettings, leads: Sequence[PolygraphicLead]
) -> ActivityBlock:
    channel, limits = task.channel, settings.limits
    samples = mask_flat_segments(channel.read(), channel.fs_hz)
    eeg, offsets_s = (
        FilteredEeg.from_samples(samples, channel.fs_hz),
        task.times_s - channel.start_s,
    )
    spectrum = compute_running_spectrum(eeg.samples, eeg.fs_hz, offsets_s[::GRID_HZ], 2.0)
    slow_fraction = spectrum.compute_power(0.5, 4) / (spectrum.compute_power(0.5, 30) + 1e-30)
    seizures = None
    if task.seeks_seizures:
        filled_samples = fill_short_gaps(samples, channel.fs_hz)
        filled_eeg = (
            eeg
            if filled_samples is samples
            else FilteredEeg.from_samples(filled_samples, channel.fs_hz)
        )
        seizures = _detect_seizures(task, filled_eeg, settings, leads)
    return ActivityBlock(
        task.start,
        eeg.compute_peak_to_peak(offsets_s).astype(np.float32),
        flag_contained_times(find_bursts(eeg, limits.burst_contrast, limits.burst_uv), offsets_s),
        slow_fraction.astype(np.float32),
        replace(spectrum, density=np.nansum(spectrum.density, axis=0)),
        seizures,
    )


def _detect_seizures(
    task: _Task, eeg: FilteredEeg, settings: BlockSettings, leads: Sequence[PolygraphicLead]
) -> SeizureBlock:
    start_s, times_s = task.channel.start_s, task.times_s
    logits, candidates = detect_candidates(
        eeg, start_s, times_s, settings.limits.discharge_uv, settings.model
    )
    fast_eeg = FilteredEeg(apply_band_pass(eeg.samples, eeg.fs_hz, 12.0, None), eeg.fs_hz)
    fast_uv = fast_eeg.compute_peak_to_peak(times_s - start_s)
    return SeizureBlock(
        np.where(np.isnan(fast_uv), np.nan, logits).astype(np.float16),
        fast_uv[::GRID_HZ].astype(np.float32),
        [
            classify_candidate(candidate, settings.beat_series_s, leads)
            for candidate in candidates
            if candidate.interval[0] < times_s[-1] and candidate.interval[1] > times_s[0]
        ],
    )
