"""Input files of the interface benchmark. No parameter was tuned on the simulations' seed."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from math import ceil
from pathlib import Path

import numpy as np

from benchmarks.long_recordings import RepeatedSource
from benchmarks.records import find_dataset
from fetalview.core import Heart, Recording
from fetalview.formats.reading import read_recording
from fetalview.formats.writing import write_recording
from fetalview.simulate.abdominal import simulate_abdominal
from fetalview.simulate.scalp import simulate_scalp

DURATIONS_S = {"1min": 60, "100min": 6000, "24h": 86_400}
SHORT_FILE_COUNT = 200
_SOURCE_DURATION_S = 6000
_SEED = 270_110


def _simulate_ecg() -> Recording:
    return simulate_abdominal(duration_s=_SOURCE_DURATION_S, fs_hz=500, seed=_SEED)


def _simulate_eeg() -> Recording:
    settings = {"duration_s": _SOURCE_DURATION_S, "fs_hz": 256, "eeg_channels": 19}
    return simulate_scalp(**settings, seed=_SEED).recording


def _read_ctg() -> Recording:
    return read_recording(find_dataset("ctg") / "1044.hea")


SOURCES: dict[str, Callable[[], Recording]] = {
    "ecg": cache(_simulate_ecg),
    "eeg": cache(_simulate_eeg),
    "ctg": _read_ctg,
}


def write_excerpt(source: Recording, path: Path, start_s: float, duration_s: float) -> None:
    """Write an interval of the periodically repeated `source`, and its reference fetal beats."""
    stop_s = start_s + duration_s
    repeat_count = ceil(stop_s / source.duration_s)
    channels = tuple(
        replace(channel, source=RepeatedSource(channel.source, repeat_count))
        for channel in source.channels
    )
    write_recording(Recording(channels), path, start_s=start_s, stop_s=stop_s)
    for beats in source.beats:
        if beats.heart is Heart.FETAL:
            offsets_s = source.duration_s * np.arange(repeat_count) - start_s
            times_s = np.add.outer(offsets_s, beats.times_s).ravel()
            times_s = times_s[(times_s >= 0) & (times_s < duration_s)]
            np.savetxt(
                path.with_suffix(".fetal.csv"), times_s, "%.4f", header="time_s", comments=""
            )


def write_input(directory: Path, signal_type: str, size: str) -> Path:
    """Write one recording, or for the size "files" a directory of one-minute recordings."""
    source = SOURCES[signal_type]()
    if size != "files":
        write_excerpt(source, path := directory / f"{signal_type}.edf", 0, DURATIONS_S[size])
        return path
    (path := directory / signal_type).mkdir()
    for index in range(SHORT_FILE_COUNT):
        write_excerpt(source, path / f"{index:03}.edf", 29 * index, 60)
    return path
