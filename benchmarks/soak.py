"""GUI soak test with random actions: checks for exceptions, warnings, leaks and memory growth.

python -m benchmarks.soak [--actions N] [--seed S]

Actions run in rounds, each on fresh copies of three simulated recordings and ending with the
recording closed. They load libraries and fill caches, so memory growth is measured afterwards, by
repeating one short round. The seed fixes the choices, but job completion times depend on the
machine, so two runs can diverge.
"""

import argparse
import ctypes
import faulthandler
import gc
import os
import sys
import tempfile
import threading
from pathlib import Path

import numpy as np

from benchmarks.records import print_table
from fetalview.ui.app.application import make_application
from tests.screen import start_xvfb
from tests.ui.soak import Soak

_RECORDINGS = ("abdominal.edf", "scalp.edf", "abdominal.edf", "scalp.edf", "ctg.edf")
_ACTIONS_PER_ROUND = 200
_REPEAT_COUNT, _WARM_UP_REPEATS, _ACTIONS_PER_REPEAT = 8, 3, 40
_MAX_GROWTH_MB = 1.0


def _measure_private_mb() -> float:
    import psutil

    ctypes.CDLL(None).malloc_trim(0)  # Freed memory not yet returned to the OS is no leak.
    # Not USS, which includes a library's pages once another process sharing them exits.
    memory = psutil.Process().memory_info()
    return (memory.rss - memory.shared) / 1e6


def run_soak(directory: Path, action_count: int, seed: int) -> bool:
    soak, rows = Soak(directory), []
    for index, completed_count in enumerate(range(0, action_count, _ACTIONS_PER_ROUND)):
        recording = _RECORDINGS[index % len(_RECORDINGS)]
        previous_fault_count = len(soak.faults)
        object_count = soak.run_round(
            f"{seed} {index}", recording, min(_ACTIONS_PER_ROUND, action_count - completed_count)
        )
        thread_count = threading.active_count() - 1
        rows.append(
            [
                soak.action_count,
                recording,
                len(soak.faults),
                thread_count,
                object_count,
                _measure_private_mb(),
            ]
        )
        print(*rows[-1], file=sys.stderr)
        # Print faults after each round too, so that an interrupted run still reports them.
        for fault, action_log in list(soak.faults.items())[previous_fault_count:]:
            print(fault, "After:", action_log, sep="\n", file=sys.stderr)
    header = ["Actions", "Began with", "Faults", "Threads left", "QObjects", "Private MB"]
    print_table(f"Random actions, seed {seed}: after closing the recording", header, rows)

    repeats = [
        (
            soak.run_round(f"{seed}", _RECORDINGS[0], _ACTIONS_PER_REPEAT, wait_fraction=1),
            _measure_private_mb(),
        )
        for _ in range(_REPEAT_COUNT)
    ]
    print_table(
        f"One round of {_ACTIONS_PER_REPEAT} actions, repeated",
        ["Repeat", "QObjects", "Private MB"],
        [(number, *metrics) for number, metrics in enumerate(repeats, 1)],
    )
    growth_mb = np.mean(np.diff([mb for _, mb in repeats[_WARM_UP_REPEATS - 1 :]]))
    print(f"\nGrowth once warm: {growth_mb:.2f} MB a round (limit {_MAX_GROWTH_MB:g}).")
    print(f"Faults: {len(soak.faults)}\n\n{soak.format_report()}".strip())
    soak.close()
    return not soak.faults and bool(growth_mb <= _MAX_GROWTH_MB)


def main() -> None:
    parser = argparse.ArgumentParser(description="Random actions through the window.")
    parser.add_argument("--actions", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    faulthandler.enable()
    gc.disable()  # As in the application: only the GUI thread collects.
    with tempfile.TemporaryDirectory() as directory, start_xvfb() as display_env:
        os.environ.update(display_env, FETALVIEW_HOME=directory)
        os.environ.setdefault("NUMBA_CACHE_DIR", str(Path(__file__).parents[1] / ".numba_cache"))
        has_passed = run_soak(Path(directory), arguments.actions, arguments.seed)
        make_application().shutdown()  # Before Xvfb exits.
    sys.exit(0 if has_passed else 1)


if __name__ == "__main__":
    main()
