"""Contractions from the electrohysterogram, scored on the TPEHGT records in `ehg`.

An annotated interval is detected if contractions cover over a quarter of it. The tocodynamometer
channel is withheld.
"""

from collections.abc import Sequence
from itertools import batched, product
from pathlib import Path

import numpy as np
import wfdb

import fetalview
from benchmarks.ctg_false_signals import format_percentages
from benchmarks.records import find_dataset, print_table
from fetalview.core import Stretch
from fetalview.core.intervals import intersect_intervals, sum_durations_s
from fetalview.measures.ctg import ehg
from fetalview.measures.ctg.contractions import Contraction

PARAMETER_GRID = [
    ehg.EhgParameters(*values)
    for values in product((31.0, 41.0, 51.0), (1.8, 2.0, 2.2), (1.4, 1.5, 1.6))
]
# The notes that open a contraction and a control interval.
ONSET_NOTES = ("BC", "BD")


def read_intervals(path: Path, fs_hz: float) -> list[list[Stretch]]:
    """Return the contractions and the control intervals of the record `path`."""
    annotations = wfdb.read_annotations(str(path.with_suffix("")), annotator="atr")
    notes = zip(annotations.sample / fs_hz, annotations.aux_note, strict=True)
    pairs = list(batched(notes, 2, strict=True))
    return [
        [(start_s, stop_s) for (start_s, note), (stop_s, _) in pairs if onset_note in note]
        for onset_note in ONSET_NOTES
    ]


def count_detected(intervals: Sequence[Stretch], detections: Sequence[Contraction]) -> list[int]:
    """Return the number of detected `intervals`, and their total number."""
    detected_intervals = [item.interval for item in detections]
    detected_count = sum(
        sum_durations_s(intersect_intervals([interval], detected_intervals))
        > (interval[1] - interval[0]) / 4
        for interval in intervals
    )
    return [detected_count, len(intervals)]


def run_benchmark() -> None:
    table = []
    for path in sorted(find_dataset("ehg").glob("*.hea")):
        recording = fetalview.read(path)
        leads = [recording.channel(f"EHG{number}") for number in (1, 2, 3)]
        envelopes = [item for lead in leads if (item := ehg.read_ehg_envelope(lead)) is not None]
        groups, row = read_intervals(path, leads[0].fs_hz), []
        for parameters in (ehg.EhgParameters(), *PARAMETER_GRID):
            activity = ehg.compute_uterine_activity(envelopes, parameters)
            detections = ehg.find_ehg_contractions(activity, parameters)
            row.append([count_detected(intervals, detections) for intervals in groups])
        table.append(row)
    default_counts, grid_counts = np.array(table)[:, 0], np.array(table)[:, 1:]
    other_counts = grid_counts.sum(axis=0) - grid_counts
    fractions = other_counts[..., 0] / other_counts[..., 1]
    best_indices = (fractions[..., 0] - fractions[..., 1]).argmax(axis=1)
    contraction_count, control_count = default_counts[..., 1].sum(axis=0)
    print_table(
        f"Intervals detected in the EHG of {len(table)} records, % (95 % interval)",
        ("Method", f"{contraction_count} contractions", f"{control_count} control intervals"),
        [
            ("fetalview", *format_percentages(default_counts)),
            (
                "each record left out",
                *format_percentages(grid_counts[np.arange(len(table)), best_indices]),
            ),
        ],
    )
