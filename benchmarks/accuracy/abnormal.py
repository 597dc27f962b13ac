"""Abnormal cases: fetal arrhythmias, non-pregnant adults, and records prone to misdetection."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.accuracy.trials import Case, Trials, compute_f1, compute_false_rate_s
from benchmarks.records import EDGE_S, find_dataset, print_table
from fetalview.chains.result import Result
from fetalview.chains.runner import run_chain
from fetalview.core import Beats, Heart, Recording
from fetalview.core.intervals import sum_durations_s
from fetalview.formats.reading import read_recording
from fetalview.measures.heart.rate import compute_rr_intervals
from fetalview.measures.scoring import score_beats
from fetalview.simulate.abdominal import simulate_abdominal

_HEADER = ("F1", "False", "Missed", "No fetal signal, s", "False rate, s")
# (seed, noise in µV) pairs used to simulate each rhythm. No default was tuned on them.
_SEEDS = ((201, 2.0), (202, 5.0), (203, 8.0))
_PAUSE_SEEDS = range(700, 720)
_ECTOPIC_MORPHOLOGY = {"ectopic_width": 1.6, "ectopic_turn_deg": 120}
RHYTHMS: dict[str, dict[str, float]] = {
    "Bigeminy": {"ectopic_every": 2},
    "Bigeminy, ectopic beats half the size": {"ectopic_every": 2, "ectopic_size": 0.5},
    "Bigeminy, ectopic beats of another shape": {"ectopic_every": 2, **_ECTOPIC_MORPHOLOGY},
    "Trigeminy": {"ectopic_every": 3},
    "Trigeminy, ectopic beats of another shape": {"ectopic_every": 3, **_ECTOPIC_MORPHOLOGY},
    "One beat in 25 of another shape": {"ectopic_every": 25, **_ECTOPIC_MORPHOLOGY},
    "A fifth of beats premature": {"premature_share": 0.2},
    "A fifth of beats dropped": {"dropped_share": 0.2},
    "Sudden runs at 240 bpm": {"run_bpm": 240},
    "Sudden runs at 300 bpm": {"run_bpm": 300},
    "Flutter at 450 bpm, changing block": {"flutter_bpm": 450},
    "Complete block, 45 bpm": {"escape_bpm": 45},
    "Complete block, 70 bpm, wide complexes": {"escape_bpm": 70, "ectopic_width": 1.5},
}
# Wider than the fetal tolerance: the database's adult beat annotations are less precise.
_ADULT_TOLERANCE_S = 0.15


def report_rhythms(trials: Trials) -> None:
    cases = [Case.from_path(path) for path in sorted(find_dataset("rhythms").glob("*.edf"))]
    bigeminy_case = Case.from_path(find_dataset("ninfea") / "9.hea")
    cases.append(
        replace(
            bigeminy_case,
            name="NInFEA 9",
            valid_intervals=((0.0, bigeminy_case.recording.duration_s),),
        )
    )
    rows = [(case.name, *_compute_metrics(trials, case)) for case in cases]
    print_table("Recorded and scripted rhythms", ("Record", *_HEADER), rows)


def report_simulated_rhythms(trials: Trials) -> None:
    rows = []
    for name, settings in RHYTHMS.items():
        runs = []
        for seed, noise_uv in _SEEDS:
            recording = simulate_abdominal(seed=seed, noise_uv=noise_uv, chest_leads=0, **settings)
            truth = next(beats for beats in recording.beats if beats.heart is Heart.FETAL)
            runs.append(_compute_metrics(trials, Case.from_recording(name, recording, truth)))
        scores, false_counts, missed_counts, signal_loss_s, false_durations_s = zip(
            *runs, strict=True
        )
        rows.append(
            (
                name,
                min(scores),
                sum(false_counts),
                sum(missed_counts),
                max(signal_loss_s),
                max(false_durations_s),
            )
        )
    title = f"Simulated rhythms: the worst of {len(_SEEDS)} minutes each, and the errors of all"
    print_table(title, ("Rhythm", *_HEADER), rows)


def report_pauses(trials: Trials) -> None:
    rows = []
    for noise_uv in (2, 5, 8, 12, 16):
        counts = np.zeros(4, dtype=int)
        for seed in _PAUSE_SEEDS:
            recording = simulate_abdominal(
                seed=seed, noise_uv=noise_uv, chest_leads=0, dropped_share=0.2
            )
            truth = next(beats for beats in recording.beats if beats.heart is Heart.FETAL)
            detected = run_chain(trials.auto_chain, recording).beats[Heart.FETAL]
            score = score_beats(detected, truth)
            intervals_s = np.diff(truth.times_s)
            n_pauses = np.sum(intervals_s > 1.5 * np.median(intervals_s))
            counts += (n_pauses, score.fp, len(truth), score.fn)
        rows.append((noise_uv, *counts.tolist()))
    header = ("Noise µV", "Pauses", "False beats", "True beats", "Missed")
    print_table(f"A fifth of beats dropped, {len(_PAUSE_SEEDS)} minutes each", header, rows)


def report_adults(trials: Trials) -> None:
    recordings = {
        path: read_recording(path) for path in sorted(find_dataset("adults").glob("*.edf"))
    }
    two_lead_runs = [(path.stem, path, recording) for path, recording in recordings.items()]
    single_lead_runs = [
        (f"{name} {lead.label}", path, Recording((lead,)))
        for name, path, recording in two_lead_runs
        for lead in recording.channels
    ]
    rows = [
        ("Both", *_compute_adult_metrics(trials, two_lead_runs)),
        ("One", *_compute_adult_metrics(trials, single_lead_runs)),
    ]
    header = ("Leads", "Runs", "With fetal beats", "Mean F1 of the adult's beats", "Lowest")
    print_table("Adults of the MIT-BIH Arrhythmia Database", header, rows)


def _compute_adult_metrics(
    trials: Trials, runs: list[tuple[str, Path, Recording]]
) -> tuple[int, str, float, str]:
    scores, fetal_counts = {}, {}
    for name, path, recording in runs:
        truth = Beats(np.loadtxt(path.with_suffix(".maternal.csv"), skiprows=1))
        beats = trials.run(Case.from_recording(name, recording, Beats()))[1].beats
        valid = ((EDGE_S, recording.duration_s - EDGE_S),)
        scores[name] = compute_f1(
            score_beats(beats[Heart.MATERNAL], truth, valid, _ADULT_TOLERANCE_S)
        )
        fetal_counts[name] = len(beats[Heart.FETAL])
    worst_record = min(scores, key=scores.__getitem__)
    false_positive_text = ", ".join(
        f"{name} ({count})" for name, count in fetal_counts.items() if count
    )
    mean_f1 = float(np.mean([*scores.values()]))
    return (
        len(runs),
        false_positive_text or "none",
        mean_f1,
        f"{scores[worst_record]:.2f} ({worst_record})",
    )


def report_hard_records(trials: Trials) -> None:
    paths = sorted(
        p for p in find_dataset("hard").iterdir() if p.suffix in (".hea", ".mat", ".edf")
    )
    recordings = {path.stem: read_recording(path) for path in paths}
    recordings["b44, leads 2 and 4"] = Recording(recordings["b44"].channels[1::2])
    rows = []
    for name, recording in sorted(recordings.items()):
        result = run_chain(trials.auto_chain, recording)
        counts = (len(result.beats[heart]) for heart in (Heart.MATERNAL, Heart.FETAL))
        signal_loss_s = float(sum_durations_s(result.signal_loss))
        rows.append(
            (
                name,
                *counts,
                _format_rates(result),
                signal_loss_s,
                trials.count_twin_beats(recording),
            )
        )
    header = ("Record", "Mother's beats", "Fetal beats", "Lowest, median and highest bpm")
    print_table("Records that mislead", (*header, "No fetal signal, s", "Twin's beats"), rows)


def _compute_metrics(trials: Trials, case: Case) -> tuple[float, int, int, float, float]:
    score, result = trials.run(case)
    return (
        compute_f1(score),
        score.fp,
        score.fn,
        float(sum_durations_s(result.signal_loss)),
        compute_false_rate_s(case, result)[0],
    )


def _format_rates(result: Result) -> str:
    bpm = 60 / compute_rr_intervals(result.beats[Heart.FETAL], result.signal_loss).valid_s
    return ", ".join(f"{rate:.0f}" for rate in np.quantile(bpm, (0, 0.5, 1))) if len(bpm) else ""
