"""Accuracy on the real recordings in the data directory."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from benchmarks.accuracy.trials import Case, Trials, compute_f1, compute_false_rate_s
from benchmarks.records import (
    DATA_DIRECTORY,
    find_dataset,
    list_adfecgdb,
    list_cinc2013,
    list_nifecgdb,
    print_table,
)
from fetalview.chains.runner import run_chain
from fetalview.core import Beats, Channel, Heart, Recording, Role
from fetalview.core.intervals import subtract_intervals, sum_durations_s
from fetalview.formats.marks.mark_files import read_marks
from fetalview.formats.reading import read_recording
from fetalview.formats.shared.mark_rows import split_mark_rows
from fetalview.measures.scoring import BeatScore

# A run has a false rate if it shows one for longer than a few isolated errors take.
_MAX_FALSE_RATE_S = 3.0
SUMMARY_HEADER = (
    "Set",
    "Runs",
    "Mean F1",
    "PPV",
    "False",
    "Missed",
    "No beats",
    "Lowest F1",
    "False rate %",
    "Runs with a false rate",
)


def report_records(trials: Trials) -> None:
    rows, disagreements = [], []
    datasets = {"Challenge 2013 set-a": list_cinc2013(), "ADFECGDB": list_adfecgdb()}
    if (DATA_DIRECTORY / "nifecgdb").is_dir():
        datasets["NIFECGDB, model-labelled"] = list_nifecgdb()
    for name, paths in datasets.items():
        row, scores = summarise_cases(trials, name, map(Case.from_path, paths))
        rows.append(row)
        disagreements += [
            (record, compute_f1(score), _format_times(score.false_s), _format_times(score.missed_s))
            for record, score in scores.items()
            if score.fp + score.fn
        ]
    print_table("All leads", SUMMARY_HEADER, rows)
    print_table("Every disagreement", ("Record", "F1", "False at s", "Missed at s"), disagreements)


def report_single_leads(trials: Trials) -> None:
    rows = []
    datasets = {
        "Set-a, training half": list_cinc2013()[::2],
        "Set-a, other half": list_cinc2013()[1::2],
        "ADFECGDB": list_adfecgdb(),
    }
    for name, paths in datasets.items():
        cases = (
            replace(case, name=f"{case.name} {lead.label}", recording=Recording((lead,)))
            for case in map(Case.from_path, paths)
            for lead in case.recording.with_role(Role.ABDOMINAL)
        )
        rows.append(summarise_cases(trials, name, cases)[0])
    print_table("One lead at a time, none left out", SUMMARY_HEADER, rows)


def list_silesia_cases() -> list[Case]:
    """Return the Silesia records, scored outside the gaps of over 2 s in their reference."""
    cases = []
    for case in map(Case.from_path, sorted(find_dataset("silesia").glob("*.edf"))):
        gaps = [(a, b) for a, b in pairwise(case.truth.times_s.tolist()) if b - a > 2]
        cases.append(replace(case, valid_intervals=subtract_intervals(case.valid_intervals, gaps)))
    return cases


def report_silesia(trials: Trials) -> None:
    rows = [summarise_cases(trials, case.name, [case])[0] for case in list_silesia_cases()]
    print_table("Silesia", SUMMARY_HEADER, rows)


def report_stress_records(trials: Trials) -> None:
    rows = []
    for path in sorted(find_dataset("stress").glob("*.edf")):
        if path.stem == "no_fetus":
            continue
        case = Case.from_path(path)
        if (twin_path := path.with_suffix(".fetal2.csv")).exists():
            scores = trials.score_twins(
                case.recording,
                [case.truth, *split_mark_rows(read_marks(twin_path).rows, twin_path.name)[0]],
            )
            rows.append((f"{case.name}, auto-twins", " and ".join(f"{s:.2f}" for s in scores)))
            rows[-1] += ("", "", "", "")
            continue
        score, result = trials.run(case)
        signal_loss_text = ", ".join(
            f"{start:.1f}-{stop:.1f}" for start, stop in result.signal_loss
        )
        twin_beat_count = trials.count_twin_beats(case.recording)
        rows.append(
            (case.name, compute_f1(score), score.fp, score.fn, signal_loss_text, twin_beat_count)
        )
    header = ("Record", "F1", "False", "Missed", "No fetal signal, s", "Second fetus's beats")
    print_table("Stress records", header, rows)


def report_no_fetus(trials: Trials) -> None:
    chest_lead_sets = [
        read_recording(p).with_role(Role.THORACIC) for p in find_dataset("nifecgdb").glob("*.edf")
    ]
    adult_recordings = [
        read_recording(find_dataset("formats") / "wfdb" / f"{n}.hea") for n in ("100", "s0010_re")
    ]
    noise = np.random.default_rng(0).standard_normal((8, 4, 60_000))
    groups = {
        "stress/no_fetus": [read_recording(find_dataset("stress") / "no_fetus.edf").channels],
        "NIFECGDB chest leads": chest_lead_sets,
        "The same, one at a time": [(lead,) for leads in chest_lead_sets for lead in leads],
        "Adult ECGs 100 and s0010_re": [adult.channels for adult in adult_recordings],
        "White noise": [_make_leads(10 * rows) for rows in noise[:4]],
        "Impulsive noise": [_make_leads(rows**5) for rows in noise[4:]],
        "Flat lines": [_make_leads(np.zeros((4, 60_000)))],
    }
    rows = []
    for name, group in groups.items():
        beat_count, minutes = 0, 0.0
        for leads in group:
            recording = Recording(tuple(replace(lead, role=Role.ABDOMINAL) for lead in leads))
            beat_count += len(
                trials.run(Case.from_recording(name, recording, Beats()))[1].beats[Heart.FETAL]
            )
            minutes += recording.duration_s / 60
        rows.append((name, len(group), round(minutes), beat_count))
    print_table("No fetus", ("Input", "Runs", "Minutes", "Fetal beats reported"), rows)


def report_unlabelled(trials: Trials) -> None:
    paths = [p for p in sorted(find_dataset("nifecgdb").glob("*.edf")) if p not in list_nifecgdb()]
    rows = []
    for path in (
        *paths,
        *find_dataset("nifeadb").glob("*.hea"),
        *find_dataset("ninfea").glob("*.hea"),
    ):
        recording = read_recording(path)
        result = run_chain(trials.auto_chain, recording)
        times_s = result.beats[Heart.FETAL].times_s
        median_bpm = 60 / np.median(np.diff(times_s)) if len(times_s) > 1 else ""
        signal_loss_percent = 100 * sum_durations_s(result.signal_loss) / recording.duration_s
        rows.append(
            (path.stem, len(times_s), median_bpm, signal_loss_percent, max(result.figures.values()))
        )
    header = ("Record", "Beats", "Median bpm", "No fetal signal %", "Best lead's quality")
    print_table("Records without a reference", header, rows)


def summarise_cases(
    trials: Trials, name: str, cases: Iterable[Case]
) -> tuple[tuple[object, ...], dict[str, BeatScore]]:
    scores, durations_s = {}, []
    for case in cases:
        scores[case.name], result = trials.run(case)
        durations_s.append(compute_false_rate_s(case, result))
    false_s, displayed_s = np.transpose(durations_s)
    tp, fp, fn = np.sum([(s.tp, s.fp, s.fn) for s in scores.values()], axis=0).tolist()
    worst_record = min(scores, key=lambda record: compute_f1(scores[record]))
    row = (
        name,
        len(scores),
        float(np.mean([compute_f1(score) for score in scores.values()])),
        100 * tp / max(tp + fp, 1),
        fp,
        fn,
        sum(score.tp + score.fp == 0 for score in scores.values()),
        f"{compute_f1(scores[worst_record]):.2f} ({worst_record})",
        100 * false_s.sum() / max(displayed_s.sum(), 1),
        int(np.sum(false_s > _MAX_FALSE_RATE_S)),
    )
    return row, scores


def _format_times(times_s: np.ndarray) -> str:
    return " ".join(f"{time_s:.2f}" for time_s in times_s)


def _make_leads(rows: np.ndarray) -> tuple[Channel, ...]:
    return tuple(Channel.from_samples(f"ch{n}", 1000, row) for n, row in enumerate(rows, start=1))
