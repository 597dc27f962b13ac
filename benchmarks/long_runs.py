"""End-to-end time of `fetalview run` on long recordings, against version 0.1.0.

python -m benchmarks.long_runs [auto] [scalp] [first]

The release is extracted from this repository's history, which requires git and a full clone. Each
program runs once before it is timed, so its kernels are compiled. The recordings are simulated.
"""

import compileall
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import psutil

from benchmarks.long_recordings import write_abdominal
from benchmarks.records import print_table
from fetalview.core import Heart, Recording, Role
from fetalview.formats.reading import read_recording
from fetalview.formats.writing import write_recording
from fetalview.runtime.workers import get_core_count
from fetalview.simulate.abdominal import simulate_abdominal
from fetalview.simulate.scalp import simulate_scalp

BASELINE_COMMIT = "7882828"
ROOT = Path(__file__).resolve().parents[1]
# Runs are interleaved and the median is reported, since a shared machine's speed drifts.
_REPEAT_COUNT = 3
HEADER = ["Program", "Wall s", "CPU s", "× real time", "× 0.1.0", "Largest process MB"]


@dataclass(frozen=True)
class Timing:
    wall_s: float
    cpu_s: float
    peak_mb: float
    beats_s: np.ndarray


def extract_release(directory: Path) -> Path:
    """Extract the source of `BASELINE_COMMIT` into `directory` and return its path."""
    if not (target := directory / "release").exists():
        command = ["git", "-C", ROOT, "archive", BASELINE_COMMIT, "fetalview", "resources"]
        archive = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as tar_file:
            tar_file.extractall(target, filter="data")
    return target


def time_run(source: Path, path: Path, *options: str) -> Timing:
    """Time `fetalview run`; memory is the peak per-process RSS, libraries included, at 10 Hz."""
    home = path.parent / f"home-{source.name}"
    environment = os.environ | {"PYTHONPATH": str(source), "FETALVIEW_HOME": str(home)}
    environment["NUMBA_CACHE_DIR"] = str(home / "kernels")
    with tempfile.TemporaryDirectory(dir=path.parent) as output_directory:
        command = [
            sys.executable,
            "-m",
            "fetalview",
            "run",
            path,
            "--out",
            output_directory,
            *options,
        ]
        start_times, start_s, peak_bytes = os.times(), time.perf_counter(), 0
        process = psutil.Popen(command, env=environment, cwd=source, stdout=subprocess.DEVNULL)
        while process.poll() is None:
            with suppress(psutil.Error):
                process_tree = (process, *process.children(recursive=True))
                peak_bytes = max(peak_bytes, *(member.memory_info().rss for member in process_tree))
            time.sleep(0.1)
        wall_s, end_times = time.perf_counter() - start_s, os.times()
        if process.returncode:
            raise SystemExit(f"{source}: the run of {path.name} failed")
        beats = np.loadtxt(
            Path(output_directory, f"{path.stem}.fetal.csv"), delimiter=",", skiprows=1
        )
    return Timing(wall_s, sum(end_times[2:4]) - sum(start_times[2:4]), peak_bytes / 1e6, beats)


def warm_up(source: Path, path: Path) -> None:
    compileall.compile_dir(source / "fetalview", quiet=1)
    write_recording(
        read_recording(path), short_path := path.with_stem(f"short-{path.stem}"), stop_s=60
    )
    time_run(source, short_path)


def format_row(
    name: str, timing: Timing, duration_s: float, release_s: float = np.nan
) -> list[str]:
    ratio = "" if np.isnan(release_s) else f"{release_s / timing.wall_s:.1f}"
    times = (f"{timing.wall_s:.1f}", f"{timing.cpu_s:.1f}", f"{duration_s / timing.wall_s:.0f}")
    return [name, *times, ratio, f"{timing.peak_mb:.0f}"]


def compare_with_release(path: Path) -> list[list[str]]:
    release_source = extract_release(path.parent)
    for source in (release_source, ROOT):
        warm_up(source, path)
    programs = {
        "0.1.0": (release_source, path),
        "`--jobs 1`": (ROOT, path, "--jobs", "1"),
        f"{get_core_count()} cores": (ROOT, path),
    }
    repeats = [
        {name: time_run(*arguments) for name, arguments in programs.items()}
        for _ in range(_REPEAT_COUNT)
    ]
    timings = {
        name: sorted((repeat[name] for repeat in repeats), key=lambda timing: timing.wall_s)[
            _REPEAT_COUNT // 2
        ]
        for name in programs
    }
    _, serial_timing, parallel_timing = timings.values()
    if not np.array_equal(serial_timing.beats_s, parallel_timing.beats_s):
        raise SystemExit("the beats depend on the number of workers")
    duration_s, release_s = read_recording(path).duration_s, timings["0.1.0"].wall_s
    return [format_row(name, timing, duration_s, release_s) for name, timing in timings.items()]


def time_auto_chain(directory: Path) -> None:
    path = write_abdominal(directory / "two-hours.edf", n_leads=4)
    print_table("`auto`: 2 h × 4 leads × 1 kHz", HEADER, compare_with_release(path))


def time_scalp_chain(directory: Path) -> None:
    """Time `scalp-auto` against MNE, which receives samples and beats and does no file I/O."""
    import mne

    recording = simulate_scalp(duration_s=3600, eeg_channels=19).recording
    write_recording(Recording(recording.channels), path := directory / "scalp.edf")
    rows = compare_with_release(path)
    eeg = recording.with_role(Role.EEG)
    info = mne.create_info([channel.label for channel in eeg], eeg[0].fs_hz, "eeg")
    raw = mne.io.RawArray(
        1e-6 * np.array([channel.read() for channel in eeg]), info, verbose="error"
    )
    (fetal_beats,) = (
        beats.between(1, 3599) for beats in recording.beats if beats.heart is Heart.FETAL
    )
    start_s, cpu_s = time.perf_counter(), time.process_time()
    mne.preprocessing.apply_pca_obs(
        raw, raw.ch_names, qrs_times=fetal_beats.times_s, verbose="error"
    )
    timing = Timing(
        time.perf_counter() - start_s, time.process_time() - cpu_s, 0, fetal_beats.times_s
    )
    rows.append([*format_row("MNE's `apply_pca_obs` alone", timing, 3600)[:-1], ""])
    print_table("`scalp-auto`: 1 h × 19 channels × 500 Hz", HEADER, rows)


def time_first_run(directory: Path) -> None:
    """Time the first `run` of an installation, which compiles the kernels, and the next one."""
    compileall.compile_dir(ROOT / "fetalview", quiet=1)
    recordings = {
        "auto": simulate_abdominal(duration_s=60),
        "scalp-auto": simulate_scalp(duration_s=60).recording,
    }
    rows = []
    for name, recording in recordings.items():
        (directory / name).mkdir()
        write_recording(Recording(recording.channels), path := directory / name / "minute.edf")
        first_s, later_s = (time_run(ROOT, path).wall_s for _ in range(2))
        rows.append([f"`{name}`", *(f"{v:.1f}" for v in (first_s, later_s, first_s / later_s))])
    print_table("The first run, on 1 min", ["Chain", "First s", "Later s", "Ratio"], rows)


PARTS = {"auto": time_auto_chain, "scalp": time_scalp_chain, "first": time_first_run}

if __name__ == "__main__":
    if unknown_parts := set(sys.argv[1:]) - set(PARTS):
        raise SystemExit(f"{min(unknown_parts)}: no such part; use {', '.join(PARTS)}")
    with tempfile.TemporaryDirectory() as temporary_directory:
        for part in sys.argv[1:] or PARTS:
            PARTS[part](Path(temporary_directory))
