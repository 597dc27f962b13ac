"""Cost of 100,000 marks against 100, and how many of a chain's errors the review flags cover.

python -m benchmarks.marks [size] [flags]
"""

import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from benchmarks.records import DATA_DIRECTORY, EDGE_S, list_cinc2013, print_table
from fetalview.analysis.beat_leads import select_heart_leads
from fetalview.analysis.event_listing import list_beats, sort_events
from fetalview.analysis.events import merge_events
from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.edits import beat_edits, span_edits
from fetalview.annotations.edits.editor import Editor
from fetalview.annotations.marks.beat_findings import compute_beat_findings
from fetalview.annotations.marks.review_flags import ReviewFlag, ReviewFlagFinder
from fetalview.chains.chain_files import load_chain
from fetalview.chains.result import Result
from fetalview.chains.runner import run_chain
from fetalview.core import Beats, Channel, Heart, Recording, Span
from fetalview.formats.marks.sidecars import read_sidecar_beats
from fetalview.formats.reading import read_recording
from fetalview.measures.heart.beat_check import BeatVerifier
from fetalview.measures.scoring import score_beats

FETAL, MATERNAL = Heart.FETAL, Heart.MATERNAL
# Too small to make an RR interval irregular, but enough to fall outside the QRS complex.
BEAT_SHIFT_S = 0.035
RR_S = 0.43
# Adjacent to the flag, and on the same 10 s page.
DISTANCE_LIMITS_S = (1.0, 5.0)


def measure_median_ms(function: Callable[[], object], repeat_count: int) -> float:
    """Return the median CPU time of `function` on this thread, the one that blocks the GUI."""
    durations_s = []
    for _ in range(repeat_count):
        start_s = time.thread_time()
        function()
        durations_s.append(time.thread_time() - start_s)
    return 1000 * float(np.median(durations_s))


def measure_costs_ms(mark_count: int, directory: Path) -> dict[str, float]:
    """Time each task on 12 h of four leads with `mark_count` marks.

    90 % of the marks are beats, at the same density on the timed pages.
    """
    from fetalview.ui.app.application import make_application
    from fetalview.ui.app.window import MainWindow

    os.environ["FETALVIEW_HOME"] = str(directory / f"home-{mark_count}")
    noise = np.random.default_rng(0).normal(size=43_200 * 100)
    channels = tuple(Channel.from_samples(name, 100, noise) for name in "ABCD")
    recording = Recording(channels, "long", directory / f"{mark_count}.edf", str(mark_count))
    annotated = AnnotatedRecording(recording)
    beat_edits.seed_beats(
        Editor(annotated), Beats(RR_S * np.arange(mark_count * 9 // 10), None, 0.9), FETAL, "auto"
    )
    span_edits.accept_spans(
        Editor(annotated), [Span(4 * n, 2, "Mixed") for n in range(mark_count // 10)], "scalp-auto"
    )
    annotated.store.close()
    application = make_application()

    def wait_until_idle(window: MainWindow) -> float:
        """Process events until `window` is idle, and return the CPU seconds spent on polling."""
        polling_s = 0.0
        while True:
            start_s = time.thread_time()
            time.sleep(0.005)
            is_idle = window.is_idle
            polling_s += time.thread_time() - start_s
            if is_idle:
                return polling_s
            application.processEvents()

    def open_window() -> MainWindow:
        window = MainWindow()
        window.resize(1366, 768)
        window.show()
        window.open_source(recording)
        return window

    def measure_opening_ms() -> float:
        start_s = time.thread_time()
        polling_s = wait_until_idle(window := open_window())
        window.close()
        return 1000 * (time.thread_time() - start_s - polling_s)

    costs = {"Read the mark file": measure_median_ms(lambda: AnnotatedRecording(recording), 5)}
    costs["Open the window"] = float(np.median([measure_opening_ms() for _ in range(5)]))
    wait_until_idle(window := open_window())
    context, trigger_action = window.context, window.context.actions.trigger
    context.frame.workspaces.switch_to("Annotate")

    def paint_next_page() -> None:
        context.viewport.move_to((context.viewport.start_s + 10) % 30)
        context.traces.refresh()  # Prefetched pages would hide the cost of the marks.
        context.traces.repaint()

    def nudge_beat() -> None:
        trigger_action("marks.nudge.right")
        context.frame.repaint()

    application.processEvents()
    costs["Paint a new page"] = measure_median_ms(paint_next_page, 60)
    trigger_action("marks.mark.next")
    costs["Move a beat and repaint"] = measure_median_ms(nudge_beat, 30)
    detections = {
        "auto": span_edits.build_span_table(
            [Span(n / 3, 1, "Mixed", note=f"{n} µV") for n in range(mark_count)], ""
        )
    }
    costs["Rebuild the event list, with as many suggestions, each described"] = measure_median_ms(
        lambda: merge_events(detections, (), [context.session.editor.layer]), 5
    )
    costs["Sort the list"] = measure_median_ms(
        lambda: sort_events(list_beats([context.session.editor.layer], Heart.FETAL), "Label"), 5
    )
    costs["Save the mark file"] = measure_median_ms(context.session.annotated.store.save, 1)
    window.close()
    return costs


def report_scaling() -> None:
    os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
    with tempfile.TemporaryDirectory() as directory:
        small_costs_ms, large_costs_ms = (
            measure_costs_ms(mark_count, Path(directory)) for mark_count in (100, 100_000)
        )
    rows = [
        (
            task,
            small_costs_ms[task],
            large_costs_ms[task],
            large_costs_ms[task] / small_costs_ms[task],
        )
        for task in small_costs_ms
    ]
    print_table("Milliseconds", ("Task", "100 annotations", "100,000 annotations", "Ratio"), rows)


def compute_review_flags(recording: Recording, result: Result, beats: Beats) -> list[ReviewFlag]:
    """Return the ranked review flags that the window lists for a layer holding `beats`."""
    editor = Editor(AnnotatedRecording(Recording(recording.channels)))
    maternal_s = result.beats[MATERNAL].times_s
    beat_edits.seed_beats(editor, beats, FETAL, result.chain.name)
    check = BeatVerifier(select_heart_leads(FETAL, recording, result))
    findings = compute_beat_findings(editor.layer, FETAL, (), check, maternal_s)
    return ReviewFlagFinder(
        editor.layer, FETAL, recording.duration_s, (), {}, maternal_s, findings
    ).rank_flags()


def compute_flag_distances_s(flags: list[ReviewFlag], times_s: Iterable[float]) -> list[float]:
    flagged_s = np.array([time_s for flag in flags for time_s in flag.times_s])
    return [np.abs(flagged_s - time_s).min(initial=np.inf) for time_s in times_s]


def report_review_flags() -> None:
    rows, rng, shifted_distances_s = [], np.random.default_rng(0), []
    for name in ("auto", "template-pca"):
        flag_count = beat_count = 0
        error_distances_s = []
        for path in list_cinc2013():
            recording = read_recording(path)
            result = run_chain(load_chain(name), recording)
            flags = compute_review_flags(recording, result, detected := result.beats[FETAL])
            valid_intervals = [(EDGE_S, recording.duration_s - EDGE_S)]
            score = score_beats(detected, read_sidecar_beats(recording)[0], valid_intervals)
            error_distances_s += compute_flag_distances_s(flags, (*score.missed_s, *score.false_s))
            flag_count, beat_count = flag_count + len(flags), beat_count + len(detected)
            if name == "auto":
                times_s, shifted_slice = detected.times_s.copy(), slice(10, -10, 20)
                times_s[shifted_slice] += (
                    rng.choice([-1, 1], len(times_s[shifted_slice])) * BEAT_SHIFT_S
                )
                flags = compute_review_flags(recording, result, Beats(times_s))
                shifted_distances_s += compute_flag_distances_s(flags, times_s[shifted_slice])
        counts_within_limit = (
            sum(distance_s <= limit_s for distance_s in error_distances_s)
            for limit_s in DISTANCE_LIMITS_S
        )
        rows.append((name, beat_count, flag_count, len(error_distances_s), *counts_within_limit))
    limit_headers = (f"Errors within {limit_s:g} s of one" for limit_s in DISTANCE_LIMITS_S)
    header = ("Chain", "Beats", "Review flags", "Errors", *limit_headers)
    print_table("Challenge 2013 set-a, sound records", header, rows)
    flagged_count = sum(distance_s == 0 for distance_s in shifted_distances_s)
    print(
        f"Of {len(shifted_distances_s)} beats moved by {BEAT_SHIFT_S} s, {flagged_count} are "
        "flagged"
    )
    recording = read_recording(DATA_DIRECTORY / "nifeadb" / "ARR_07.hea")
    result = run_chain(load_chain("auto"), recording)
    flags = compute_review_flags(recording, result, result.beats[FETAL])
    print(f"ARR_07: {len(result.beats[FETAL])} beats, {len(flags)} review flags")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("size", "flags"):
        {"size": report_scaling, "flags": report_review_flags}[part]()
