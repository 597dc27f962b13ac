"""Paging, start-up and memory against mne-qt-browser, under Xvfb at 1920×1080.

python -m benchmarks.paging [first] [paging] [start] [day] [--minutes 120]

The recording is simulated: 2 h × 8 abdominal leads × 1 kHz, repeated to 24 h for `day`.
"""

import argparse
import compileall
import json
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import fetalview
from benchmarks.long_recordings import write_abdominal, write_repeated
from benchmarks.records import print_table
from tests.screen import start_xvfb

PARTS = ("first", "paging", "start", "day")


def run_viewer(
    viewer: str, task: str, path: Path, display_env: dict[str, str], **settings: str
) -> dict:
    """Run `task` in `viewer`, with a temporary home unless `settings` sets FETALVIEW_HOME."""
    with tempfile.TemporaryDirectory() as home:
        home_variables = dict.fromkeys(
            ("FETALVIEW_HOME", "_MNE_FAKE_HOME_DIR", "XDG_CONFIG_HOME"), home
        )
        environment = (
            {"NUMBA_CACHE_DIR": str(path.parent / "kernels")}
            | display_env
            | home_variables
            | settings
        )
        command = [sys.executable, "-m", f"benchmarks.viewers.{viewer}", task, str(path)]
        launch_time_s = time.time()
        process = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True)
    metrics = json.loads(process.stdout.splitlines()[-1])
    timestamp_keys = {"start_s": "painted", "beats_s": "beats_shown"}
    return metrics | {
        name: metrics.get(key, np.nan) - launch_time_s for name, key in timestamp_keys.items()
    }


def measure_startup_s(viewer: str, path: Path, display_env: dict[str, str]) -> float:
    return float(
        np.median([run_viewer(viewer, "start", path, display_env)["start_s"] for _ in range(5)])
    )


def print_paging(fetalview_metrics: dict, peer_metrics: dict) -> None:
    step_labels = {
        "zoom": "Zoom in or out, 0.9 s to the whole recording",
        "tenth": "A tenth of a 10 s page",
    }
    mode_labels = {
        "read": "a key every 0.2 s",
        "held": "keys with no pause",
        "busy": "while `auto` runs",
    }
    rows = []
    for name, times_ms in fetalview_metrics.items():
        if isinstance(times_ms, list):
            mode, _, page_s = name.partition(" ")
            median_ms, peer_ms = np.median(times_ms), np.median(peer_metrics.get(name, [np.nan]))
            ratio = (
                [f"{peer_ms:.0f}", f"{peer_ms / median_ms:.1f}×"]
                if name in peer_metrics
                else ["", ""]
            )
            metrics = [
                f"{ms:.1f}" for ms in (median_ms, np.percentile(times_ms, 95), max(times_ms))
            ]
            rows.append(
                [step_labels.get(name) or f"{page_s} s page, {mode_labels[mode]}", *metrics, *ratio]
            )
    header = ["Step", "Median ms", "95 % ms", "Slowest ms", "Peer's median ms", "Ratio"]
    print_table(f"Key to pixels, with {fetalview_metrics['beats']:,} beats marked", header, rows)


def print_first_run(path: Path, display_env: dict[str, str]) -> None:
    kernel_directory, rows = str(path.parent / "kernels"), []
    for name in ("A fresh install", "The next start"):
        metrics = run_viewer("ours", "beats", path, display_env, NUMBA_CACHE_DIR=kernel_directory)
        times = (f"{metrics[key]:.1f}" for key in ("start_s", "beats_s"))
        rows.append([name, *times, f"{metrics['stall_ms']:.0f}"])
    header = ["Start", "First page after s", "Its beats after s", "Longest stall ms"]
    print_table("The first run", header, rows)


def print_day(path: Path, display_env: dict[str, str]) -> None:
    home = str(path.parent / "home")
    first_run = run_viewer("ours", "memory", path, display_env, FETALVIEW_HOME=home)
    second_run = run_viewer("ours", "beats", path, display_env, FETALVIEW_HOME=home)
    assert second_run["is_whole"], "the result was not cached"
    header = ["Pyramids built after s", "`auto` finished after s", "Largest process, private MB"]
    metrics = [f"{first_run[key]:.0f}" for key in ("built_s", "done_s", "peak_mb")]
    header += ["Reopened: first page after s", "All beats after s"]
    print_table(
        "24 h", header, [[*metrics, f"{second_run['start_s']:.1f}", f"{second_run['beats_s']:.1f}"]]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=PARTS, help="default: all")
    parser.add_argument("--minutes", type=int, default=120, help="recording length, at least 20")
    arguments = parser.parse_args()
    parts, minutes = arguments.parts or PARTS, arguments.minutes
    if minutes < 20:
        parser.error(f"--minutes={minutes} must be at least 20, for two 600 s pages")
    # Raising SystemExit stops the viewer and Xvfb, and removes the recordings.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    # Byte-compile, as pip does at installation and has done for the peer.
    compileall.compile_dir(Path(fetalview.__file__).parent, quiet=1)
    with tempfile.TemporaryDirectory() as directory, start_xvfb() as display_env:
        base_path = write_abdominal(Path(directory, "base.edf"), n_leads=8, duration_s=60 * minutes)
        if "first" in parts:
            print_first_run(base_path, display_env)
        if "paging" in parts:
            print_paging(
                *(
                    run_viewer(viewer, "paging", base_path, display_env)
                    for viewer in ("ours", "peer")
                )
            )
        if "start" in parts or "day" in parts:
            day_path = write_repeated(base_path, Path(directory, "day.edf"), 1440 // minutes)
        if "start" in parts:
            rows = []
            for name, path in {f"{minutes} min": base_path, "24 h": day_path}.items():
                fetalview_s, peer_s = (
                    measure_startup_s(viewer, path, display_env) for viewer in ("ours", "peer")
                )
                rows.append(
                    [name, f"{fetalview_s:.2f}", f"{peer_s:.2f}", f"{fetalview_s / peer_s:.2f}"]
                )
            header = ["Length", "fetalview s", "Peer s", "Ratio"]
            print_table("Process start to first page", header, rows)
        if "day" in parts:
            print_day(day_path, display_env)


if __name__ == "__main__":
    main()
