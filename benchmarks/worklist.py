"""Time to list a directory of 1,000 recordings, against pyedflib opening each file.

python -m benchmarks.worklist [COUNT]
"""

import os
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.records import print_table
from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.edits import beat_edits, consensus, reviewed_intervals
from fetalview.annotations.edits.editor import Editor
from fetalview.batch.worklist import Worklist
from fetalview.core import Beats, Channel, Heart, Recording
from fetalview.formats.writing import write_recording

DURATION_S, FS_HZ = 300, 50
RATERS = ("Ann", "Bo")


def make_recordings(directory: Path, recording_count: int) -> None:
    rng = np.random.default_rng(0)
    for index in range(recording_count):
        noise = rng.normal(size=(4, DURATION_S * FS_HZ))
        leads = (Channel.from_samples(f"Abdomen_{n}", FS_HZ, row) for n, row in enumerate(noise, 1))
        write_recording(Recording(tuple(leads)), directory / f"r{index:04}.edf")


def add_marks(directory: Path) -> None:
    """Add two raters with 700 beats each, differing in five, and start a consensus."""
    rng = np.random.default_rng(1)
    for path in directory.glob("*.edf"):
        annotated, times_s = AnnotatedRecording.open(path), np.arange(0.2, DURATION_S, 0.428)
        for name in RATERS:
            editor = Editor(annotated, name)
            beat_edits.seed_beats(editor, Beats(times_s), Heart.FETAL, "auto")
            reviewed_intervals.set_reviewed(editor, Heart.FETAL, (0, DURATION_S))
            times_s = np.delete(times_s, rng.choice(len(times_s), 5))
        consensus.start_consensus(annotated, RATERS)
        annotated.store.close()


def measure_cpu_s(function: Callable[[], object]) -> float:
    start_s = time.process_time()
    function()
    return time.process_time() - start_s


def time_worklist(directory: Path) -> tuple[float, float]:
    """Return the CPU seconds until the rows are displayed, and until all their metrics are."""
    from fetalview.ui.app.application import make_application
    from fetalview.ui.app.window import MainWindow

    application, window = make_application(), MainWindow()
    window.show()

    def wait_until(is_done: Callable[[], object]) -> None:
        while not is_done():
            application.processEvents()
            time.sleep(0.01)
        window.repaint()

    window.open_source(directory)
    listed_s = measure_cpu_s(lambda: wait_until(lambda: window.worklist))
    complete_s = listed_s + measure_cpu_s(lambda: wait_until(lambda: window.is_idle))
    window.close()
    return listed_s, complete_s


def main(recording_count: int) -> None:
    import pyedflib

    os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
    with tempfile.TemporaryDirectory() as temporary_directory:
        (directory := Path(temporary_directory, "study")).mkdir()
        (warm_up_directory := Path(temporary_directory, "one")).mkdir()
        os.environ["FETALVIEW_HOME"] = str(Path(temporary_directory, "home"))
        make_recordings(warm_up_directory, 1)
        time_worklist(warm_up_directory)  # Warm-up: import time is a fixed start-up cost.
        make_recordings(directory, recording_count)
        peer_s = measure_cpu_s(
            lambda: [pyedflib.EdfReader(str(p)).close() for p in directory.glob("*.edf")]
        )
        timings = {"Not annotated, first time": time_worklist(directory)}
        add_marks(directory)
        timings["Annotated, first time"] = time_worklist(directory)
        timings["Annotated, again"] = time_worklist(directory)
        worklist = Worklist(directory)
        rows = list(worklist.read_summaries(worklist.list_rows()))
        assert all(row.summary and row.summary.consensus for row in rows)
    print_table(
        f"{recording_count:,} recordings, processor seconds; pyedflib opens them in {peer_s:.2f}",
        ("Directory", "Rows shown", "All columns shown", "Ratio to pyedflib"),
        [
            (name, listed_s, complete_s, complete_s / peer_s)
            for name, (listed_s, complete_s) in timings.items()
        ],
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1000)
