"""Opening, paging and exporting files, against other readers: `python -m benchmarks.files`.

`benchmarks.intake` covers instrument formats and size limits.
"""

import statistics
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import edfio
import numpy as np
import pyedflib

from benchmarks.records import print_table
from fetalview.core import Beats, Channel, Floats, Heart, Recording
from fetalview.formats.reading import read_recording
from fetalview.formats.writing import write_recording

DURATION_H, CHANNEL_COUNT, FS_HZ, BEAT_COUNT = 24, 8, 1000, 200_000
PAGE_SAMPLES = 10 * FS_HZ


class NoiseSource:
    """Sample source of arbitrary length with constant memory use."""

    def __init__(self, length: int) -> None:
        self._length = length
        self._repeated_samples = np.tile(np.random.default_rng(0).normal(0, 30, 100_003), 22)

    def __len__(self) -> int:
        return self._length

    def read(self, start: int, stop: int) -> Floats:
        return self._repeated_samples[start % 100_003 :][: stop - start]


def make_recording(duration_s: float, beat_count: int = 0) -> Recording:
    noise = NoiseSource(round(duration_s * FS_HZ))
    channels = tuple(Channel(f"Abdomen_{n + 1}", FS_HZ, noise) for n in range(CHANNEL_COUNT))
    times_s = np.linspace(0, duration_s, beat_count, endpoint=False).round(3)
    return Recording(channels, beats=(Beats(times_s, Heart.FETAL),))


def measure_cpu_ms(function: Callable[[], object], repeat_count: int = 5) -> float:
    times_ms = []
    for _ in range(repeat_count):
        start = time.process_time()
        function()
        times_ms.append(1000 * (time.process_time() - start))
    return statistics.median(times_ms)


def report_long_file(directory: Path) -> None:
    path = directory / "day.edf"
    export_ms = measure_cpu_ms(
        lambda: write_recording(make_recording(DURATION_H * 3600, BEAT_COUNT), path), 1
    )
    start_indices = (
        np.random.default_rng(0)
        .integers(DURATION_H * 3600 * FS_HZ - PAGE_SAMPLES, size=500)
        .tolist()
    )
    channel = read_recording(path).channels[3]
    with pyedflib.EdfReader(str(path), pyedflib.DO_NOT_READ_ANNOTATIONS) as peer_reader:
        peer_page_ms = measure_cpu_ms(
            lambda: [
                peer_reader.readSignal(3, start_index, PAGE_SAMPLES)
                for start_index in start_indices
            ]
        ) / len(start_indices)
    comparisons = (
        (
            "Open",
            "edfio, lazy",
            measure_cpu_ms(lambda: read_recording(path)),
            measure_cpu_ms(lambda: edfio.read_edf(path)),
        ),
        (
            f"Open and read {BEAT_COUNT:,} marks",
            "edfio",
            measure_cpu_ms(lambda: len(read_recording(path).beats), 3),
            measure_cpu_ms(lambda: edfio.read_edf(path).annotations, 1),
        ),
        (
            "A 10 s page of one channel",
            "pyedflib",
            measure_cpu_ms(
                lambda: [
                    channel.read(start_index, start_index + PAGE_SAMPLES)[0]
                    for start_index in start_indices
                ]
            )
            / len(start_indices),
            peer_page_ms,
        ),
    )
    print_table(
        f"EDF+, {DURATION_H} h of {CHANNEL_COUNT} channels at {FS_HZ} Hz (CPU time, warm cache)",
        ("Task", "fetalview, ms", "Peer", "Peer, ms", "Ratio"),
        ((task, f"{a:.3g}", name, f"{b:.3g}", a / b) for task, name, a, b in comparisons),
    )
    rows = []
    for minutes in (6, 60):
        recording = Recording(read_recording(path).channels)
        tracemalloc.start()
        write_recording(recording, directory / "part.edf", stop_s=60 * minutes)
        rows.append((f"{minutes} min", tracemalloc.get_traced_memory()[1] / 2**20))
        tracemalloc.stop()
    print_table(
        f"Export (all {DURATION_H} h, with the check: {export_ms / 1000:.0f} s)",
        ("Length", "Peak, MiB"),
        rows,
    )


def report_csv_reading(directory: Path) -> None:
    rows = []
    for duration_s in (20, 200):
        write_recording(make_recording(duration_s), path := directory / "table.csv")
        fetalview_ms = measure_cpu_ms(lambda path=path: read_recording(path), 3)
        peer_ms = measure_cpu_ms(lambda path=path: np.loadtxt(path, delimiter=",", skiprows=1), 3)
        rows.append(
            (
                f"{duration_s * FS_HZ:,}",
                f"{fetalview_ms:.0f}",
                f"{peer_ms:.0f}",
                fetalview_ms / peer_ms,
            )
        )
    print_table("CSV of 9 columns", ("Rows", "fetalview, ms", "numpy.loadtxt, ms", "Ratio"), rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary_directory:
        report_csv_reading(Path(temporary_directory))
        report_long_file(Path(temporary_directory))
