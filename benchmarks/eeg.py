"""Benchmark of pattern, burst and discharge detection, and of EEG-event association.

python -m benchmarks.eeg [patterns] [bursts] [helsinki] [night] [discharges] [made] [link]
"""

import re
import sys
from collections import Counter
from dataclasses import replace

import numpy as np

from benchmarks.neonatal_night import read_neonatal_recording
from benchmarks.records import find_dataset, print_table
from benchmarks.seizure_training import (
    FS_HZ,
    read_delhi_seizures,
    read_term_sleep,
    report_training,
    score_clips,
)
from fetalview.analysis.eeg import (
    MEASURED_EVENTS,
    build_derived_eeg,
    find_event_intervals,
    is_st_event,
)
from fetalview.analysis.eeg_summary import summarise_eeg
from fetalview.analysis.heart_sources import list_heart_sources
from fetalview.chains.chain import Chain
from fetalview.chains.chain_files import load_chain
from fetalview.chains.runner import run_chain
from fetalview.core import Channel, Recording, Role
from fetalview.core.intervals import (
    flag_contained_times,
    flag_overlaps,
    intersect_intervals,
    subtract_intervals,
    sum_durations_s,
)
from fetalview.formats.reading import read_recording
from fetalview.measures.eeg.classifier import classify_epochs
from fetalview.measures.eeg.derivations import MONTAGE_TITLES, build_standard_montage
from fetalview.measures.eeg.discharges import RHYTHMIC_DISCHARGE
from fetalview.measures.eeg.epochs import EVENT_EPOCH_S, compute_head_epochs
from fetalview.measures.eeg.event_average import LabelledEpochs
from fetalview.measures.eeg.patterns import BURST
from fetalview.methods.scalp.eeg_patterns import EegPatterns
from fetalview.simulate.discharge import SpikeWave
from fetalview.simulate.eeg import PATTERN_GENERATORS
from fetalview.simulate.scalp import simulate_scalp
from tests.analysis.neonatal_night import generate_night, read_helsinki_labels

AUTO_CHAIN, DETECTOR_CHAIN = load_chain("scalp-auto"), Chain("no removal").add(EegPatterns())
# Model-labelled from a plot of the longitudinal montage, and not blind to the detector.
LABELLED_BURSTS_S = (
    *((19, 23), (61, 64), (80, 82), (86, 96), (103, 108)),
    *((123, 128), (139, 149), (166, 170), (196, 199)),
)
# Activity in only a few channels, ambiguous between burst and interburst.
AMBIGUOUS_INTERVALS_S = ((6, 9), (39, 44), (132, 136), (160, 180))
# The thresholds were tuned on seeds below 20.
SEEDS = range(100, 106)


def get_labelled_intervals(result, label):
    return [span.stretch for span in result.spans if span.label == label]


def select_eeg_channels(recording):
    return replace(recording, channels=recording.with_role(Role.EEG))


def make_eeg_recording(samples, fs_hz):
    return Recording((Channel.from_samples("EEG", fs_hz, samples, role=Role.EEG),))


def report_patterns():
    correct_s, labelled_s = np.zeros((2, len(PATTERN_GENERATORS)))
    for seed in SEEDS:
        recording = simulate_scalp(seed=seed).recording
        result, times_s = run_chain(AUTO_CHAIN, recording), np.arange(recording.duration_s) + 0.5
        for index, label in enumerate(PATTERN_GENERATORS):
            true_mask, detected_mask = (
                flag_contained_times(get_labelled_intervals(source, label), times_s)
                for source in (recording, result)
            )
            correct_s[index] += (true_mask & detected_mask).sum()
            labelled_s[index] += true_mask.sum()
    rows = [
        [label, 100 * a / b]
        for label, a, b in zip(PATTERN_GENERATORS, correct_s, labelled_s, strict=True)
    ]
    rows.append(["All", 100 * correct_s.sum() / labelled_s.sum()])
    print_table("Simulated seconds with the right suggestion", ["Pattern", "%"], rows)


def report_bursts():
    recording, rows = read_neonatal_recording(), []
    cleaned_result = run_chain(AUTO_CHAIN, recording)
    cleaned_recording = replace(recording, channels=cleaned_result.channels)
    for name, title in MONTAGE_TITLES.items():
        montage = build_standard_montage(name, recording.channels)
        result = run_chain(DETECTOR_CHAIN, cleaned_recording, montage=montage)
        detected = get_labelled_intervals(result, BURST)
        hit_count = flag_overlaps(*np.transpose(LABELLED_BURSTS_S), detected).sum()
        false_count = (
            ~flag_overlaps(*np.transpose(detected), (*LABELLED_BURSTS_S, *AMBIGUOUS_INTERVALS_S))
        ).sum()
        longest_interval = summarise_eeg(
            build_derived_eeg(recording, cleaned_result, (), montage)
        ).head.longest_interburst
        suggested_labels = ", ".join(sorted({span.label for span in result.spans} - {BURST}))
        rows.append(
            [
                title,
                f"{hit_count} of 9",
                int(false_count),
                longest_interval.duration_s,
                suggested_labels,
            ]
        )
    header = ["Montage", "Model-labelled bursts", "Others", "Longest interval, s", "Suggested"]
    print_table("neonatal_bursts.edf", header, rows)


def report_helsinki():
    report_training()
    cases, directory = [], find_dataset("helsinki")
    for name, expert_counts in read_helsinki_labels(directory).items():
        result = run_chain(AUTO_CHAIN, read_recording(directory / f"{name}.edf"))
        has_suggestion = any("discharge" in span.label for span in result.spans)
        seizures = get_labelled_intervals(result, RHYTHMIC_DISCHARGE)
        cases.append((expert_counts, seizures, has_suggestion))
    header = ["Seizures detected", "Their seconds, %", "Seizure-free clips with an alarm"]
    print_table("Helsinki, `scalp-auto` end to end", header, [score_clips(cases)])


def report_night(duration_s=6 * 3600):
    night = generate_night(read_neonatal_recording(), duration_s)
    result = run_chain(AUTO_CHAIN, night.recording)
    summary = summarise_eeg(build_derived_eeg(night.recording, result, ()))
    findings = [
        *(
            (s.stretch, s.label)
            for s in result.spans
            if re.search("discharge|electrode|Artefact", s.label)
        ),
        *((e.interval, f"{e.lower_side} side lower") for e in summary.asymmetric_episodes),
    ]
    rows = []
    for event, interval in {**night.truth, "elsewhere": None}.items():
        scope = (
            [interval] if interval else subtract_intervals([(0, duration_s)], night.truth.values())
        )
        seconds = Counter()
        for finding_interval, label in findings:
            seconds[label] += sum_durations_s(intersect_intervals([finding_interval], scope))
        suggestions = ", ".join(f"{label} {total_s:.0f} s" for label, total_s in (+seconds).items())
        rows.append([event, round(sum_durations_s(scope)), suggestions])
    print_table("The made night", ["Event", "Duration, s", "Suggested"], rows)
    print(*summary.seizure_table.seizures, *summary.notes, sep="\n")


def score_discharges(cases, chain):
    """Return the count of discharges over 50 % covered, mean coverage in %, and false alarms."""
    coverage, false_count = [], 0
    for recording, true_interval in cases:
        detected = get_labelled_intervals(run_chain(chain, recording), RHYTHMIC_DISCHARGE)
        coverage.append(
            sum_durations_s(intersect_intervals(detected, [true_interval]))
            / (true_interval[1] - true_interval[0])
        )
        false_count += sum(not flag_overlaps(*interval, [true_interval]) for interval in detected)
    hit_count = int(np.sum(np.greater(coverage, 0.5)))
    return [f"{hit_count} of {len(coverage)}", 100 * float(np.mean(coverage)), false_count]


def report_discharges():
    cases = []
    for path in sorted(find_dataset("seizures").glob("*.added.edf")):
        discharge = read_recording(path).channels[0]
        times_s = discharge.times_s()[np.abs(discharge.read() - np.median(discharge.read())) > 1]
        mixture = read_recording(path.with_name(path.name.replace(".added", "")))
        cases.append((mixture, (times_s[0], times_s[-1])))
    rows = [
        ["As they are", *score_discharges(cases, AUTO_CHAIN)],
        [
            "Without their ECG leads",
            *score_discharges([(select_eeg_channels(r), s) for r, s in cases], AUTO_CHAIN),
        ],
    ]
    print_table("The made recordings of `seizures`", ["", "Found", "Covered, %", "Others"], rows)

    mixtures = sorted(find_dataset("scalp").glob("*uV.edf"))
    real_recordings = [read_neonatal_recording(), *map(read_recording, mixtures)]
    clean_recordings = [read_recording(path.with_suffix(".truth.edf")) for path in mixtures]
    simulated_recordings = [simulate_scalp(seed=seed, fs_hz=250).recording for seed in SEEDS]
    settings = {"fs_hz": 250, "t_qrs_rise": 0.2, "deceleration_bpm": 35}
    stress_recordings = [simulate_scalp(seed=seed, **settings).recording for seed in SEEDS]
    groups = {
        "Newborn and its mixtures, ECG removed": (real_recordings, AUTO_CHAIN),
        "The same, without their ECG leads": (
            list(map(select_eeg_channels, real_recordings)),
            AUTO_CHAIN,
        ),
        "The same, ECG left in": (real_recordings, DETECTOR_CHAIN),
        "Their EEG alone, and term sleep": (
            [*clean_recordings, make_eeg_recording(read_term_sleep(), FS_HZ)],
            AUTO_CHAIN,
        ),
        "Simulated, ECG removed": (simulated_recordings, AUTO_CHAIN),
        "Simulated, ECG left in": (simulated_recordings, DETECTOR_CHAIN),
        "Simulated with T/QRS rises and decelerations, ECG removed": (
            stress_recordings,
            AUTO_CHAIN,
        ),
    }
    rows = []
    for name, (recordings, chain) in groups.items():
        false_alarm_count = sum(
            len(get_labelled_intervals(run_chain(chain, r), RHYTHMIC_DISCHARGE)) for r in recordings
        )
        hours = sum(recording.duration_s for recording in recordings) / 3600
        rows.append([name, hours, false_alarm_count, false_alarm_count / hours])
    print_table("Seizure-free EEG", ["", "Hours", "False alarms", "Per hour"], rows)


def report_added_discharges():
    """Score the detector alone, on discharges added to ECG-free EEG."""
    rng, fs_hz = np.random.default_rng(100), FS_HZ
    sleep_eeg, times_s = read_term_sleep(), np.arange(90 * fs_hz) / fs_hz

    def add_to_sleep_eeg(discharge):
        start_index = rng.integers(len(sleep_eeg) - len(discharge))
        return make_eeg_recording(
            sleep_eeg[start_index : start_index + len(discharge)] + discharge, fs_hz
        )

    rows = []
    for low_uv, high_uv in ((100, 200), (50, 100), (25, 50)):
        cases = []
        for _ in range(40):
            length_s, rate_hz = rng.uniform(10, 40), 0.5 * 12 ** rng.uniform()
            shape = (
                rng.uniform(10, 70),
                -rng.uniform(low_uv, high_uv),
                rng.uniform(0, 0.6),
            )
            discharge = SpikeWave(30, length_s, rate_hz, *shape).render(rng, times_s)
            cases.append((add_to_sleep_eeg(discharge), (30, 30 + length_s)))
        rows.append(
            [f"Spike and wave, {low_uv}-{high_uv} µV", *score_discharges(cases, DETECTOR_CHAIN)]
        )
    cases = []
    for seizure in read_delhi_seizures():
        discharge = np.zeros(len(times_s))
        discharge[30 * fs_hz : 60 * fs_hz] = seizure
        cases.append((add_to_sleep_eeg(discharge), (30, 60)))
    rows.append(
        ["Real seizures of 5 s, repeated for 30 s", *score_discharges(cases, DETECTOR_CHAIN)]
    )
    print_table("Added to term sleep", ["", "Found", "Covered, %", "Others"], rows)


def report_event_classification():
    """Run end to end: simulate, remove the ECG, measure the events, classify."""
    rows = []
    for slowing, first_seed in ((0.5, 100), (0.0, 100), (0.0, 200), (0.0, 300)):
        epochs_by_label = {label: [] for label in MEASURED_EVENTS}
        for seed in range(first_seed, first_seed + 8):
            settings = {"t_qrs_rise": 0.2, "eeg_slowing": slowing, "deceleration_bpm": 35}
            recording = simulate_scalp(seed=seed, duration_s=1500, fs_hz=250, **settings).recording
            result = run_chain(AUTO_CHAIN, recording)
            eeg, source = (
                build_derived_eeg(recording, result, ()),
                list_heart_sources(recording, result, ())[0],
            )
            for label, labelled_epochs in epochs_by_label.items():
                epochs = compute_head_epochs(
                    eeg, EVENT_EPOCH_S, interpolate_t_waves=is_st_event(label)
                )
                events, _ = find_event_intervals(label, eeg, recording, result, source)
                labelled_epochs.append(LabelledEpochs(epochs, events))
        for label, recordings in epochs_by_label.items():
            classification = classify_epochs(recordings)
            rows.append(
                [
                    f"{first_seed}-{first_seed + 7}",
                    label,
                    "yes" if slowing and label == MEASURED_EVENTS[0] else "no",
                    classification.auc,
                    f"{classification.shifted_low:.2f}-{classification.shifted_high:.2f}",
                    classification.features[0].feature if classification.is_significant else "none",
                ]
            )
    header = ["Seeds", "Label", "Planted", "AUC", "Shifted", "Link found"]
    print_table("Eight simulated labours of 25 min", header, rows)


PARTS = {
    "patterns": report_patterns,
    "bursts": report_bursts,
    "helsinki": report_helsinki,
    "night": report_night,
    "discharges": report_discharges,
    "made": report_added_discharges,
    "link": report_event_classification,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        raise SystemExit(f"{min(unknown)}: no such part; use {', '.join(PARTS)}")
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
