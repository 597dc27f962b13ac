"""Conditions absent from the recordings: altered records and simulations."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.signal import resample_poly

from benchmarks.accuracy.trials import Case, Trials, compute_f1
from benchmarks.records import list_cinc2013, print_table
from fetalview.core import Beats, Channel, Heart, Recording
from fetalview.core.intervals import flag_contained_times
from fetalview.simulate import noise
from fetalview.simulate.abdominal import simulate_abdominal

type Leads = list[Channel]
# Every fourth record, and the three hardest.
_RECORD_STRIDE, _HARDEST_RECORDS = 4, ("a02", "a07", "a18")
_SEEDS = (1, 2, 3)
# Noise amplitude in µV, band in Hz, and (start, stop) in seconds.
_BURSTS = (
    (30, (5, 80), (12, 27)),
    (80, (5, 80), (30, 38)),
    (120, (1, 500), (20, 32)),
    (250, (1, 500), (0, 10)),
    (300, (5, 80), (0, 40)),
    (2000, (1, 500), (0, 30)),
)
# A beat within this distance of a burst partly overlaps it.
_HALF_QRS_S = 0.05
_SIMULATIONS: dict[str, dict[str, float]] = {
    "Fetus at 50 bpm": {"fetal_bpm": 50},
    "Fetus at 290 bpm": {"fetal_bpm": 290},
    "Mother at 130, fetus at 140 bpm": {"maternal_bpm": 130},
    "Mother at 150, fetus at 110 bpm": {"maternal_bpm": 150, "fetal_bpm": 110},
    "Fetus at twice the mother's rate": {"maternal_bpm": 70},
    "Deep decelerations": {"contractions": True, "deceleration_bpm": 70, "duration_s": 240},
    "A fetus that turns": {"movement": True, "duration_s": 240},
    "Week 22": {"weeks": 22},
    "Noise of 10 µV": {"noise_uv": 10},
    "Noise of 25 µV": {"noise_uv": 25},
    "Twelve leads": {"abdominal_leads": 12},
    "No fetus, mother at 140 bpm": {"fetuses": 0, "maternal_bpm": 140},
    "No fetus, no noise": {"fetuses": 0, "noise_uv": 0},
}


def _resample_leads(fs_hz: int, leads: Leads) -> Leads:
    return [
        c.with_samples(
            resample_poly(_interpolate_nans(c), fs_hz, round(c.fs_hz)), fs_hz=float(fs_hz)
        )
        for c in leads
    ]


def _interpolate_nans(lead: Channel) -> np.ndarray:
    samples, times_s = lead.read(), lead.times_s()
    return np.interp(times_s, times_s[np.isfinite(samples)], samples[np.isfinite(samples)])


def _scale_leads(gains: tuple[float, ...], leads: Leads) -> Leads:
    return [c.with_samples(gain * c.read()) for gain, c in zip(gains, leads, strict=True)]


def _add_mains(amplitude_uv: float, leads: Leads) -> Leads:
    mains = amplitude_uv * np.sin(2 * np.pi * 60.03 * leads[0].times_s())
    return [c.with_samples(c.read() + mains) for c in leads]


def _replace_last_lead(noise_uv: float, leads: Leads) -> Leads:
    samples = noise_uv * np.random.default_rng(0).standard_normal(leads[-1].n_samples)
    return [*leads[:-1], leads[-1].with_samples(samples)]


_ALTERATIONS: dict[str, Callable[[Leads], Leads]] = {
    "As recorded": list,
    "250 Hz": partial(_resample_leads, 250),
    "2048 Hz": partial(_resample_leads, 2048),
    "Reversed order, two inverted": lambda leads: _scale_leads((1, -1, 1, -1), leads)[::-1],
    "Gains of 0.1, 10, 1 and 100": partial(_scale_leads, (0.1, 10, 1, 100)),
    "All 1000 times smaller": partial(_scale_leads, (1e-3,) * 4),
    "50 µV of 60 Hz mains": partial(_add_mains, 50.0),
    "500 µV of 60 Hz mains": partial(_add_mains, 500.0),
    "Last lead flat": partial(_replace_last_lead, 0.0),
    "Last lead pure noise": partial(_replace_last_lead, 100.0),
}


def report_altered_records(trials: Trials) -> None:
    paths = [
        p
        for n, p in enumerate(list_cinc2013())
        if n % _RECORD_STRIDE == 0 or p.stem in _HARDEST_RECORDS
    ]
    cases = [Case.from_path(path) for path in paths]
    rows = []
    for name, transform in _ALTERATIONS.items():
        scores = {}
        for case in cases:
            recording = Recording(tuple(transform(list(case.recording.channels))))
            scores[case.name] = compute_f1(trials.run(replace(case, recording=recording))[0])
        worst_record = min(scores, key=scores.__getitem__)
        rows.append(
            (name, np.mean([*scores.values()]), f"{scores[worst_record]:.2f} ({worst_record})")
        )
    print_table(f"{len(cases)} records of set-a, altered", ("Change", "Mean F1", "Lowest"), rows)


def report_noise_bursts(trials: Trials) -> None:
    cases, rows, rng = (
        [Case.from_path(path) for path in list_cinc2013()],
        [],
        np.random.default_rng(0),
    )
    for amplitude_uv, band_hz, (start_s, stop_s) in _BURSTS:
        counts, burst_intervals = (
            np.zeros(5, dtype=int),
            [(start_s - _HALF_QRS_S, stop_s + _HALF_QRS_S)],
        )
        for case in cases:
            leads = []
            for c in case.recording.channels:
                burst_noise = amplitude_uv * noise.generate_coloured_noise(
                    rng, c.n_samples, c.fs_hz, noise.build_bandpass_gain(*band_hz)
                )
                burst_noise *= flag_contained_times([(start_s, stop_s)], c.times_s())
                leads.append(c.with_samples(c.read() + burst_noise))
            score = trials.run(replace(case, recording=Recording(tuple(leads))))[0]
            event_times_s = (score.detected_s, score.false_s, score.missed_s)
            true_mask, false_mask, missed_mask = (
                flag_contained_times(burst_intervals, times_s) for times_s in event_times_s
            )
            counts += [
                np.sum(mask)
                for mask in (true_mask, false_mask, ~true_mask, ~false_mask, ~missed_mask)
            ]
        name = "{} µV of {}-{} Hz at {}-{} s".format(amplitude_uv, *band_hz, start_s, stop_s)
        rows.append((name, *counts.tolist()))
    header = ("Noise", "Inside: true", "False", "Outside: true", "False", "Missed")
    print_table(f"{len(cases)} records of set-a, with a burst of noise in every lead", header, rows)


def report_simulations(trials: Trials) -> None:
    rows = []
    for name, settings in _SIMULATIONS.items():
        scores = []
        for seed in _SEEDS:
            recording = simulate_abdominal(seed=seed, chest_leads=0, **settings)
            truth = next((b for b in recording.beats if b.heart is Heart.FETAL), Beats())
            scores.append(trials.run(Case.from_recording(name, recording, truth))[0])
        mean_f1 = np.mean([compute_f1(score) for score in scores]) if len(truth) else ""
        rows.append((name, mean_f1, sum(s.fp for s in scores), sum(s.fn for s in scores)))
    twin_scores = []
    for seed in _SEEDS:
        recording = simulate_abdominal(seed=seed, chest_leads=0, fetuses=2, duration_s=240)
        truths = [beats for beats in recording.beats if beats.heart is not Heart.MATERNAL]
        twin_scores += trials.score_twins(recording, truths)
    rows.append(("Twins, auto-twins", np.mean(twin_scores), "", ""))
    title = f"Simulations, {len(_SEEDS)} seeds each, no chest lead"
    print_table(title, ("Case", "Mean F1", "False", "Missed"), rows)
