"""Train the model of `fetalview.methods.fetal.beat_confidence`, and overwrite its file.

The training cases are simulated rhythms, and every other record of set-a, with noise added and one
lead at a time. No other record is used. Run `python -m benchmarks.accuracy.train_confidence`.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from sklearn.neural_network import MLPClassifier

from benchmarks.accuracy import abnormal, damaged
from benchmarks.accuracy.trials import Case, load_detection_chain
from benchmarks.records import list_cinc2013
from fetalview.core import Channel, Floats, Heart, Recording
from fetalview.core.intervals import flag_contained_times
from fetalview.dsp.peaks import compute_nearest_offsets
from fetalview.methods.fetal import beat_confidence
from fetalview.methods.fetal.beats import FetalBeats
from fetalview.methods.shared.tracking.phases import Phases
from fetalview.methods.shared.tracking.track import Track
from fetalview.methods.signals import Signals
from fetalview.simulate.abdominal import simulate_abdominal

type Example = tuple[Track, NDArray[np.intp], Phases, NDArray[np.bool_], NDArray[np.bool_]]

_SIMULATION_SEEDS = range(10_000, 10_260)
MASKED_SEEDS = range(20_000, 20_120)
_NETWORK_COUNT, _HIDDEN_COUNT, _TOLERANCE_S = 4, 12, 0.05


def iter_training_cases() -> Iterator[Case]:
    cases = [Case.from_path(path) for path in list_cinc2013()[::2]]
    for damage in list(damaged.NOISES.values())[1:]:
        yield from damaged.iter_damaged_cases(cases, damage, damaged.DEVELOPMENT_SEED)
    for case in cases:
        yield from (replace(case, recording=Recording((c,))) for c in case.recording.channels)
    yield from map(_simulate_case, _SIMULATION_SEEDS)
    yield from map(simulate_masked_case, MASKED_SEEDS)


def _simulate_case(seed: int) -> Case:
    rng = np.random.default_rng(seed)
    rhythms = [
        *abnormal.RHYTHMS.values(),
        *[{}] * 8,
        *[{"dropped_share": rng.uniform(0.03, 0.25)}] * 7,
    ]
    recording = simulate_abdominal(
        seed=seed,
        duration_s=45,
        chest_leads=0,
        abdominal_leads=int(rng.choice([1, 2, 4, 4])),
        fetal_bpm=rng.uniform(120, 160),
        noise_uv=rng.uniform(2, 16),
        **rhythms[seed % len(rhythms)],
    )
    start_s = rng.uniform(0, 35)
    burst = [(start_s, start_s + rng.uniform(2, 14))]
    leads = list(recording.channels)
    match rng.integers(4):
        case 0:
            leads[0] = _add_spike_train(leads[0], burst, rng)
        case 1:
            std_uv, mask = rng.uniform(10, 60), flag_contained_times(burst, leads[0].times_s())
            leads = [
                c.with_samples(
                    np.where(mask, damaged.add_noise(("MA1", "MA2"), std_uv, c, rng), c.read())
                )
                for c in leads
            ]
    truth = next(beats for beats in recording.beats if beats.heart is Heart.FETAL)
    return Case.from_recording(str(seed), Recording(tuple(leads)), truth)


def simulate_masked_case(seed: int) -> Case:
    """Simulate sinus rhythm with a long train of spikes, or with a burst of white noise."""
    rng = np.random.default_rng(seed)
    recording = simulate_abdominal(
        seed=seed, duration_s=45, chest_leads=0, abdominal_leads=2, noise_uv=rng.uniform(4, 12)
    )
    start_s = rng.uniform(3, 25)
    burst, leads = [(start_s, start_s + rng.uniform(6, 18))], list(recording.channels)
    if seed % 3:
        leads[0] = _add_spike_train(leads[0], burst, rng)
    else:
        std_uv = rng.uniform(25, 120) * flag_contained_times(burst, leads[0].times_s())
        leads = [c.with_samples(c.read() + rng.normal(0, std_uv)) for c in leads]
    truth = next(beats for beats in recording.beats if beats.heart is Heart.FETAL)
    return Case.from_recording(str(seed), Recording(tuple(leads)), truth)


def _add_spike_train(
    lead: Channel, burst: list[tuple[float, float]], rng: np.random.Generator
) -> Channel:
    """Add the spikes of a motor unit that fires at 4-9 Hz during `burst`."""
    times_s = np.cumsum(rng.normal(1, rng.uniform(0.06, 0.2), 500)) / rng.uniform(4, 9)
    impulses = np.zeros(lead.n_samples + 1)
    impulses[[lead.index_at(t) for t in times_s[flag_contained_times(burst, times_s)]]] = 1
    offsets = np.arange(-20, 21) / lead.fs_hz / rng.uniform(0.004, 0.008)
    spike = np.cos(1.7 * offsets + rng.uniform(0, 2 * np.pi)) * np.exp(-(offsets**2) / 2)
    return lead.with_samples(
        lead.read() + rng.uniform(20, 60) * np.convolve(impulses[:-1], spike, "same")
    )


def iter_examples(case: Case) -> Iterator[Example]:
    """Yield each accepted track with its candidates, phases, labels and mask of scored peaks."""
    signals = Signals.of(case.recording.channels)
    for link in load_detection_chain("auto").links[:-1]:
        signals = link.step.apply(signals)
    detection = FetalBeats().detect_beats(signals)[2]
    for grid, track in () if detection.reason else detection.searches:
        peak_indices = track.select_beats(beat_confidence.MIN_CANDIDATE_PROBABILITY)
        if track.evidence > FetalBeats().evidence and len(peak_indices) >= 3:
            times_s = grid.start_s + track.times_s[peak_indices]
            is_beat = np.abs(compute_nearest_offsets(times_s, case.truth.times_s)) < _TOLERANCE_S
            phases = Phases(grid, signals.beats[Heart.MATERNAL].times_s)
            yield (
                track,
                peak_indices,
                phases,
                is_beat,
                flag_contained_times(case.valid_intervals, times_s),
            )


def fit_model(examples: Iterable[Example]) -> dict[str, Floats]:
    """Return one perceptron whose log odds are the mean of several independently trained ones."""
    rows = [
        np.column_stack((beat_confidence.compute_peak_features(*inputs), is_beat))[is_scored]
        for *inputs, is_beat, is_scored in examples
    ]
    features, labels = np.hsplit(np.vstack(rows), [-1])
    mean, std = features.mean(axis=0), features.std(axis=0)
    networks = [
        MLPClassifier(
            _HIDDEN_COUNT,
            "tanh",
            alpha=0.03,
            batch_size=512,
            learning_rate_init=0.005,
            random_state=seed,
        ).fit((features - mean) / std, labels[:, 0])
        for seed in range(_NETWORK_COUNT)
    ]
    return {
        "mean": mean,
        "std": std,
        "hidden_weights": np.hstack([network.coefs_[0] for network in networks]),
        "hidden_biases": np.hstack([network.intercepts_[0] for network in networks]),
        "output_weights": np.hstack([n.coefs_[1][:, 0] for n in networks]) / _NETWORK_COUNT,
        "output_bias": np.mean([network.intercepts_[1] for network in networks], axis=0),
    }


if __name__ == "__main__":
    examples = (example for case in iter_training_cases() for example in iter_examples(case))
    np.savez(beat_confidence.MODEL_PATH, **fit_model(examples))
