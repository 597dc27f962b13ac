"""Instrument files at typical size and at ten times that, and files over the size limits.

`python -m benchmarks.intake`, on Linux: it runs with the address space limited to 2 GB.
"""

import resource
import struct
import tempfile
import time
import timeit
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import bioread
import mne
import numpy as np
import pandas as pd
from scipy.io import loadmat, savemat

from benchmarks.records import print_table
from fetalview.core import Channel, FetalviewError, Recording
from fetalview.formats.marks.mark_files import read_marks
from fetalview.formats.reading import read_recording
from fetalview.formats.shared.mark_rows import split_mark_rows
from fetalview.formats.writing import write_recording

MAX_ADDRESS_SPACE_BYTES = 2 * 10**9
FS_HZ, LEAD_COUNT, TYPICAL_DURATION_S, TYPICAL_BEAT_COUNT = 500, 4, 300, 20_000
type Case = tuple[str, Callable[[], object], str, Callable[[], object]]


def write_text(path: Path, header: str, line_format: str, *columns: np.ndarray) -> Path:
    with path.open("w") as file:
        file.write(header)
        for chunk in np.array_split(np.column_stack(columns), len(columns[0]) // 10_000 + 1):
            file.write(line_format * len(chunk) % tuple(chunk.ravel().tolist()))
    return path


def write_brainvision(path: Path, samples: np.ndarray, channel_count: int = LEAD_COUNT) -> Path:
    header = "Brain Vision Data Exchange Header File Version 1.0\n[Common Infos]\nDataFile=x.eeg\n"
    header += f"DataFormat=BINARY\nDataOrientation=MULTIPLEXED\nNumberOfChannels={channel_count}\n"
    header += "SamplingInterval=2000\n[Binary Infos]\nBinaryFormat=INT_16\n[Channel Infos]\n"
    path.write_text(header + "".join(f"Ch{n}=Abd{n},,0.1,uV\n" for n in range(1, LEAD_COUNT + 1)))
    samples.T.tofile(path.with_name("x.eeg"))
    return path


def write_acq(path: Path, samples: np.ndarray, sample_count: int) -> Path:
    data = struct.pack("<hiihhhd", 0, 38, 1896, LEAD_COUNT, 0, 0, 1000 / FS_HZ).ljust(1896, b"\0")
    for n in range(LEAD_COUNT):
        data += struct.pack(
            "<ih40s22x20siddh140xh", 252, n, b"Abd", b"mV", sample_count, 1e-4, 0, n, 1
        )
    data += struct.pack("<2h", 4, 0) + struct.pack("<2h", 2, 2) * LEAD_COUNT
    path.write_bytes(data + samples.T.tobytes() + bytes(8))
    return path


def write_set(path: Path, samples: np.ndarray, sample_count: int) -> Path:
    fields = {"nbchan": LEAD_COUNT, "pnts": sample_count, "trials": 1, "srate": FS_HZ, "xmin": 0}
    fields |= {"data": samples.astype("f4"), "chanlocs": [], "event": []}
    savemat(path, fields, appendmat=False)
    return path


def read_all_samples(path: Path) -> None:
    for channel in read_recording(path).channels:
        for start in range(0, channel.n_samples, 60 * FS_HZ):
            channel.read(start, start + 60 * FS_HZ)


def generate_cases(directory: Path, scale: int) -> Iterator[Case]:
    """Yield each format's name, its full read by fetalview, and a peer's name and reader."""
    sample_count = scale * TYPICAL_DURATION_S * FS_HZ
    samples = np.random.default_rng(0).integers(-999, 999, (LEAD_COUNT, sample_count), dtype="<i2")
    sample_indices, text_path = np.arange(sample_count), directory / "x.txt"

    def make_pandas_reader(path: Path, **options: object) -> tuple[str, Callable[[], object]]:
        return "pandas", partial(pd.read_csv, path, **options)

    def make_mne_reader(path: Path) -> tuple[str, Callable[[], object]]:
        return "MNE", partial(mne.io.read_raw, path, preload=True, verbose="error")

    header = "Interval=\t0.002 s\nChannelTitle=" + "\tAbd" * LEAD_COUNT + "\n"
    write_text(
        text_path,
        header,
        "%.3f" + "\t%.4f" * LEAD_COUNT + "\n",
        sample_indices / FS_HZ,
        *(samples / 1e4),
    )
    yield (
        "LabChart text",
        partial(read_all_samples, text_path),
        *make_pandas_reader(text_path, sep="\t", skiprows=2, header=None),
    )
    line_format = "%d" + ", %.1f" * LEAD_COUNT + ", 10:%02d:%06.3f\n"
    arrival_times_s = sample_indices // 50 * 50 / FS_HZ
    write_text(
        text_path,
        "%Sample Rate = 500 Hz\n",
        line_format,
        sample_indices % 256,
        *samples,
        *divmod(arrival_times_s, 60),
    )
    yield (
        "OpenBCI text",
        partial(read_all_samples, text_path),
        *make_pandas_reader(text_path, skiprows=1, header=None),
    )
    fast_channels = [Channel.from_samples(f"Abd{n}", FS_HZ, v / 10) for n, v in enumerate(samples)]
    slow_channel = Channel.from_samples("TOCO", 10, np.arange(sample_count * 10 // FS_HZ) % 90.0)
    (path := directory / "x.csv").unlink(missing_ok=True)
    write_recording(Recording((*fast_channels, slow_channel)), path)
    yield "CSV with a 10 Hz column", partial(read_all_samples, path), *make_pandas_reader(path)
    savemat(mat_path := directory / "x.mat", {"data": samples.T / 1e4, "isi": 2, "isi_units": "ms"})
    yield "MAT", partial(read_all_samples, mat_path), "SciPy", partial(loadmat, mat_path)
    path = write_brainvision(directory / "x.vhdr", samples)
    yield "BrainVision", partial(read_all_samples, path), *make_mne_reader(path)
    path = write_set(directory / "x.set", samples, sample_count)
    yield "EEGLAB", partial(read_all_samples, path), *make_mne_reader(path)
    raw = mne.io.RawArray(
        samples * 1e-6, mne.create_info(LEAD_COUNT, FS_HZ, "eeg"), verbose="error"
    )
    raw.save(path := directory / "x_raw.fif", overwrite=True, verbose="error")
    yield "FIF", partial(read_all_samples, path), *make_mne_reader(path)
    path = write_acq(directory / "x.acq", samples, sample_count)
    yield "AcqKnowledge", partial(read_all_samples, path), "bioread", partial(bioread.read, path)
    write_text(
        text_path, "time_s,label\n", "%.3f,N\n", 0.43 * np.arange(scale * TYPICAL_BEAT_COUNT)
    )
    yield "A list of beats", partial(read_marks, text_path), *make_pandas_reader(text_path)
    yield (
        "The same, converted to a beat series",
        lambda: split_mark_rows(read_marks(text_path).rows, ""),
        *make_pandas_reader(text_path),
    )


def measure_cpu_s(function: Callable[[], object]) -> float:
    """Return the shortest CPU time of three calls."""
    return min(timeit.repeat(function, "gc.enable()", time.process_time, repeat=3, number=1))


def measure_peak_mib(function: Callable[[], object]) -> float:
    tracemalloc.start()
    function()
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak_bytes / 2**20


def report_scaling(directory: Path) -> None:
    baseline_costs = {}
    for name, read_fetalview, _, read_peer in generate_cases(directory, 1):
        read_fetalview(), read_peer()  # Warm-up: excludes import time.
        baseline_costs[name] = (
            measure_cpu_s(read_fetalview),
            f"{measure_peak_mib(read_fetalview):.0f}",
        )
    rows = []
    for name, read_fetalview, peer_name, read_peer in generate_cases(directory, 10):
        fetalview_s = measure_cpu_s(read_fetalview)
        ratio = f"{fetalview_s / measure_cpu_s(read_peer):.1f} × {peer_name}"
        rows.append(
            (
                name,
                *baseline_costs[name],
                fetalview_s,
                f"{measure_peak_mib(read_fetalview):.0f}",
                ratio,
            )
        )
    print_table(
        f"All of {TYPICAL_DURATION_S // 60} min of {LEAD_COUNT} leads at {FS_HZ} Hz, or "
        f"{TYPICAL_BEAT_COUNT:,} beats",
        ("File", "CPU, s", "Peak, MiB", "Ten times: CPU, s", "Peak, MiB", "Time beside a peer"),
        rows,
    )


def generate_oversized_cases(directory: Path) -> Iterator[tuple[str, Callable[[], object]]]:
    mark_count, short_samples = 6_000_000, np.zeros((LEAD_COUNT, 100), "<i2")
    (path := directory / "m.csv").write_bytes(b"time_s\n" + b"1234.567\n" * mark_count)
    yield "6 million marks, CSV", partial(read_marks, path)
    (path := directory / "m.atr").write_bytes(
        struct.pack("<H", 1 << 10 | 200) * mark_count + bytes(2)
    )
    yield "6 million marks, WFDB", partial(read_marks, path)
    main_header = (
        "0",
        "X X X X",
        "Startdate X X X X",
        "01.01.85",
        "00.00.00",
        512,
        "EDF+C",
        600,
        0,
        1,
    )
    signal_header = ("EDF Annotations", "", "", -1, 1, -32768, 32767, "", 40_004, "")
    widths = (8, 80, 80, 8, 8, 8, 44, 8, 8, 4, 16, 80, 8, 8, 8, 8, 8, 80, 8, 32)
    header = "".join(
        str(v).ljust(width) for v, width in zip(main_header + signal_header, widths, strict=True)
    )
    record = (b"+0\x14\x14\0" + b"+1\x14QRS\x14\0" * 10_000).ljust(80_008, b"\0")
    (path := directory / "m.edf").write_bytes(header.encode() + record * 600)
    yield "6 million marks, EDF+", partial(read_marks, path)
    times = np.r_[np.arange(100) / FS_HZ, 1.5e6]
    path = write_text(directory / "gap.csv", "time_s,Abd\n", "%.3f,1\n", times)
    yield "750 million samples of gap, CSV", partial(read_all_samples, path)
    path = write_brainvision(directory / "x.vhdr", short_samples, 10**9)
    yield "10⁹ channels, BrainVision", partial(read_all_samples, path)
    yield (
        "4 × 10⁹ values, AcqKnowledge",
        partial(read_all_samples, write_acq(directory / "x.acq", short_samples, 10**9)),
    )
    path = write_set(directory / "x.set", short_samples, 10**9)
    yield "4 × 10⁹ values, EEGLAB", partial(read_all_samples, path)


def report_rejections(directory: Path) -> None:
    rows = []
    for name, read in generate_oversized_cases(directory):
        start, outcome = time.process_time(), "was read"
        try:
            read()
        except FetalviewError as error:
            outcome = str(error).partition(": ")[2].partition(";")[0]
        rows.append((name, time.process_time() - start, outcome))
    print_table("Past the limits", ("File", "CPU, s", "Outcome"), rows)


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_AS, (MAX_ADDRESS_SPACE_BYTES, MAX_ADDRESS_SPACE_BYTES))
    with tempfile.TemporaryDirectory() as temporary_directory:
        report_rejections(Path(temporary_directory))
        report_scaling(Path(temporary_directory))
