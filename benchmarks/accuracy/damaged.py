"""Real records with real noise added, with clipped leads, and with zero-filled dropouts."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy.signal import resample_poly

from benchmarks.accuracy.real import SUMMARY_HEADER, list_silesia_cases, summarise_cases
from benchmarks.accuracy.trials import Case, Trials
from benchmarks.records import EDGE_S, find_dataset, list_cinc2013, list_nifecgdb, print_table
from fetalview.core import Beats, Channel, Floats, Recording, Role
from fetalview.core.intervals import intersect_intervals
from fetalview.formats.reading import read_recording

type Damage = Callable[[Channel, np.random.Generator], Floats]

# The defaults were developed with the seeds below `VALIDATION_SEED`.
DEVELOPMENT_SEED, VALIDATION_SEED = 0, 2
_DROPOUT_S, _DROPOUT_FRACTION = 0.02, 0.02


@cache
def _read_noise(label: str, fs_hz: int) -> Floats:
    channel = read_recording(find_dataset("noise") / "nstdb.edf").channel(label)
    return resample_poly(channel.read(), fs_hz, round(channel.fs_hz), padtype="line")


def add_noise(
    labels: tuple[str, ...], std_uv: float, lead: Channel, rng: np.random.Generator
) -> Floats:
    """Return `lead` plus a random segment of one of the noise channels `labels`."""
    noise = _read_noise(str(rng.choice(labels)), round(lead.fs_hz))
    segment = noise[rng.integers(len(noise) - lead.n_samples) :][: lead.n_samples]
    return lead.read() + std_uv * (segment - segment.mean()) / segment.std()


def clip_lead(percent: float, lead: Channel, _: np.random.Generator) -> Floats:
    return lead.read().clip(*np.nanpercentile(lead.read(), (percent, 100 - percent)))


def fill_with_zeros(offset_uv: float, lead: Channel, rng: np.random.Generator) -> Floats:
    samples, length = lead.read() + offset_uv, round(_DROPOUT_S * lead.fs_hz)
    count = round(_DROPOUT_FRACTION * len(samples) / length)
    samples[rng.integers(len(samples) - length, size=(count, 1)) + np.arange(length)] = 0.0
    return samples


NOISES: dict[str, Damage] = {
    "Electrode motion, 20 µV": partial(add_noise, ("EM1",), 20),
    "Electrode motion, 40 µV": partial(add_noise, ("EM1",), 40),
    "Muscle, 10 µV": partial(add_noise, ("MA1", "MA2"), 10),
    "Muscle, 20 µV": partial(add_noise, ("MA1", "MA2"), 20),
}
FAULTS: dict[str, Damage] = {
    "Clipped at percentiles 1 and 99": partial(clip_lead, 1),
    "Clipped at percentiles 5 and 95": partial(clip_lead, 5),
    "2 % zeros, 1 mV offset": partial(fill_with_zeros, 1000),
    "2 % zeros, no offset": partial(fill_with_zeros, 0),
    # Equal seeds give every lead the same dropouts, as a lost packet does.
    "2 % zeros in all leads at once": lambda lead, _: fill_with_zeros(
        1000, lead, np.random.default_rng(0)
    ),
}


def iter_damaged_cases(cases: list[Case], damage: Damage, seed: int) -> Iterator[Case]:
    rng = np.random.default_rng(seed)
    for case in cases:
        leads = tuple(lead.with_samples(damage(lead, rng)) for lead in case.recording.channels)
        yield replace(case, recording=Recording(leads))


def report_real_noise(trials: Trials) -> None:
    set_a_cases = [Case.from_path(path) for path in list_cinc2013()]
    _report_damage(trials, "Set-a with real noise added", set_a_cases, NOISES)
    other_cases = [*list_silesia_cases(), *map(Case.from_path, list_nifecgdb())]
    minutes = [_crop_minute(case, start_s=60.0) for case in other_cases]
    _report_damage(trials, "Silesia and NIFECGDB with real noise added", minutes, NOISES)


def report_faults(trials: Trials) -> None:
    cases = [Case.from_path(path) for path in list_cinc2013()]
    _report_damage(trials, "Set-a with clipping and dropouts", cases, FAULTS)


def _crop_minute(case: Case, start_s: float) -> Case:
    leads = case.recording.with_role(Role.ABDOMINAL)
    leads = tuple(replace(c.between(start_s, start_s + 60), start_s=0.0) for c in leads)
    shifted_intervals = [(a - start_s, b - start_s) for a, b in case.valid_intervals]
    valid_intervals = intersect_intervals(shifted_intervals, [(EDGE_S, 60 - EDGE_S)])
    truth = Beats(case.truth.between(start_s, start_s + 60).times_s - start_s)
    return Case(case.name, Recording(leads), truth, valid_intervals)


def _report_damage(
    trials: Trials, title: str, cases: list[Case], damages: dict[str, Damage]
) -> None:
    rows = [
        summarise_cases(trials, name, iter_damaged_cases(cases, damage, VALIDATION_SEED))[0]
        for name, damage in damages.items()
    ]
    print_table(title, SUMMARY_HEADER, rows)
