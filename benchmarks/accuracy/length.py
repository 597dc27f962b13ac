"""Speed, and scaling of CPU time and error counts with recording duration."""

import time
from dataclasses import dataclass, replace

import numpy as np

from benchmarks.accuracy.trials import Case
from benchmarks.records import EDGE_S, list_adfecgdb, list_cinc2013, print_table
from fetalview.chains.chain_files import load_chain
from fetalview.chains.runner import run_chain
from fetalview.core import Beats, Floats, Heart, Recording
from fetalview.measures.scoring import score_beats

# 7 s shorter than the record, so that block boundaries fall at different offsets in each loop.
_LOOP_S = 293.0
_COMPARISON_CHAINS = ("template-pca", "ica")


@dataclass(frozen=True)
class _LoopedSource:
    samples: Floats
    sample_count: int

    def __len__(self) -> int:
        return self.sample_count

    def read(self, start: int, stop: int) -> Floats:
        return self.samples.take(np.arange(start, stop) % len(self.samples))


def report_speed_and_scaling(hours: float) -> None:
    recordings = [
        Recording(tuple(c.with_samples(c.read()) for c in Case.from_path(path).recording.channels))
        for path in list_cinc2013()
    ]
    rows = []
    for chain in map(load_chain, ("auto", *_COMPARISON_CHAINS)):
        run_chain(chain, recordings[0])
        start_cpu_s = time.process_time()
        for recording in recordings:
            run_chain(chain, recording)
        cpu_s = time.process_time() - start_cpu_s
        rows.append((chain.name, round(sum(r.duration_s for r in recordings) / cpu_s)))
    print_table("Speed on set-a: four leads at 1 kHz, one core", ("Chain", "× real time"), rows)

    rows = [
        _run_looped(loop_hours) for loop_hours in sorted({min(0.2, hours), min(2.0, hours), hours})
    ]
    header = ("Hours", "CPU s", "× real time", "Beats", "False", "Missed", "At joins")
    print_table("The first record of ADFECGDB in a loop", header, rows)


def _run_looped(hours: float) -> tuple[object, ...]:
    case, chain, duration_s = Case.from_path(list_adfecgdb()[0]), load_chain("auto"), 3600 * hours
    leads = tuple(
        replace(c, source=_LoopedSource(c.between(0, _LOOP_S).read(), round(duration_s * c.fs_hz)))
        for c in case.recording.channels
    )
    starts_s = np.arange(0, duration_s, _LOOP_S)
    truth = Beats(starts_s[:, np.newaxis] + case.truth.between(0, _LOOP_S).times_s)
    valid_intervals = [(s + EDGE_S, min(s + _LOOP_S, duration_s) - EDGE_S) for s in starts_s]
    start_cpu_s = time.process_time()
    detected = run_chain(chain, Recording(leads)).beats[Heart.FETAL]
    cpu_s = time.process_time() - start_cpu_s
    score = score_beats(detected, truth, valid_intervals)
    block_s = duration_s / max(round(duration_s / chain.block_s), 1)
    errors_s = np.concatenate((score.false_s, score.missed_s))
    boundary_error_count = int(np.sum((errors_s + 0.5) % block_s < 1.0))
    realtime_factor = round(duration_s / cpu_s)
    return (
        f"{hours:g}",
        cpu_s,
        realtime_factor,
        len(detected),
        score.fp,
        score.fn,
        boundary_error_count,
    )
