"""Training of the seizure model, and its validation with each Helsinki newborn held out.

python -m benchmarks.seizure_training

Copy the printed coefficients into `SeizureModel`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.io import loadmat
from scipy.optimize import minimize
from scipy.signal import resample_poly
from scipy.special import expit

from benchmarks.records import find_dataset, print_table
from fetalview.chains.chain_files import load_chain
from fetalview.chains.runner import run_chain
from fetalview.core import Floats, Role, Stretch
from fetalview.core.intervals import flag_contained_times
from fetalview.formats.reading import read_recording
from fetalview.measures.eeg.activity import SeizureActivity
from fetalview.measures.eeg.bursts import FilteredEeg
from fetalview.measures.eeg.derived import DerivedEeg
from fetalview.measures.eeg.seizure_detection import SCORE_HZ
from fetalview.measures.eeg.seizure_model import (
    SeizureModel,
    extract_wave_features,
    smooth_over_time,
)
from fetalview.simulate.discharge import SpikeWave
from fetalview.simulate.scalp import simulate_scalp
from tests.analysis.neonatal_night import read_helsinki_labels

FS_HZ, CLIP_S = 128, 30
# Relative to one newborn's clip.
_MADE_SEIZURE_WEIGHT, _BACKGROUND_WEIGHT = 0.1, 2.0
_RIDGE_PENALTY = 1e-4


@dataclass(frozen=True, eq=False)
class Clip:
    """One newborn's EEG, with the ECG removed, and the number of experts who mark each second."""

    name: str
    eeg: DerivedEeg
    expert_counts: np.ndarray

    @property
    def is_positive(self) -> bool:
        return np.sum(self.expert_counts == 3) >= 10

    @property
    def is_negative(self) -> bool:
        return not self.expert_counts.any()

    def detect_seizures(self, model: SeizureModel) -> SeizureActivity:
        return replace(self.eeg, seizure_model=model).compute_activity().seizures


@dataclass(frozen=True, eq=False)
class Example:
    name: str
    # Shape (second, channel × polarity, branch, coefficient). Experts label no channel, so the
    # highest log-odds of a second are fitted (multiple-instance learning).
    features: Floats
    is_seizure: bool
    weight: float


def read_helsinki_clips() -> Iterator[Clip]:
    """Yield the clips on which the three experts agree."""
    chain = load_chain("scalp-auto")
    chain = replace(chain, links=chain.links[:-2])
    for name, expert_counts in read_helsinki_labels(find_dataset("helsinki")).items():
        clip = Clip(name, DerivedEeg(()), expert_counts)
        if clip.is_positive or clip.is_negative:
            recording = read_recording(find_dataset("helsinki") / f"{name}.edf")
            result = run_chain(chain, recording)
            channels = {c.label: c for c in (*recording.channels, *result.channels)}
            beat_series_s = [beats.times_s for beats in result.beats.values()]
            eeg = DerivedEeg(
                [channel for channel in channels.values() if channel.role is Role.EEG],
                beat_series_s=beat_series_s,
                recorded_sources=recording.with_role(Role.EEG),
                other_channels=recording.channels,
            )
            yield replace(clip, eeg=eeg)


def read_term_sleep() -> Floats:
    """Return 4 min of term-infant sleep EEG at `FS_HZ`."""
    minutes = loadmat(find_dataset("eeg") / "term_infant_sleep_4x60s.mat")["eeg"][0]
    return resample_poly(np.concatenate([minute[0] for minute in minutes]), FS_HZ // 32, 1)


def read_delhi_seizures() -> Iterator[Floats]:
    """Yield each real seizure of 5 s, repeated for `CLIP_S`, at `FS_HZ`."""
    for path in sorted((find_dataset("seizures") / "real").glob("*.edf")):
        seizure = resample_poly(read_recording(path).channels[0].read(), FS_HZ, 200, padtype="mean")
        yield np.resize(seizure - seizure.mean(), CLIP_S * FS_HZ)


def build_example(name, signals, fs_hz, is_seizure, weight, seconds=slice(None)) -> Example:
    rows = []
    for samples in signals:
        times_s = (np.arange(int(len(samples) / fs_hz) * SCORE_HZ) + 0.5) / SCORE_HZ
        features = extract_wave_features(FilteredEeg.from_samples(samples, fs_hz), times_s)
        columns = np.broadcast_arrays(features.similarity, features.log_amplitude, 1.0)
        rows.append(smooth_over_time(np.array(columns), SCORE_HZ)[..., ::SCORE_HZ].T[seconds])
    return Example(name, np.concatenate(rows, axis=1), is_seizure, weight)


def iter_clip_examples(clips) -> Iterator[Example]:
    for clip in clips:
        channels = list(clip.eeg.derive_channels().values())
        seconds = np.flatnonzero(clip.expert_counts == 3 * clip.is_positive)
        signals = [channel.read() for channel in channels]
        yield build_example(clip.name, signals, channels[0].fs_hz, clip.is_positive, 1.0, seconds)


def iter_made_examples() -> Iterator[Example]:
    """Yield made and Delhi seizures on term sleep, and seizure-free backgrounds."""
    rng, sleep_eeg = np.random.default_rng(0), read_term_sleep()
    times_s = np.arange(CLIP_S * FS_HZ) / FS_HZ
    seizures = list(read_delhi_seizures())
    for _ in range(25):
        shape = rng.uniform(10, 90), -rng.uniform(50, 200), rng.uniform(0, 0.6)
        seizures.append(
            SpikeWave(0, CLIP_S, 0.5 * 12 ** rng.uniform(), *shape).render(rng, times_s)
        )
        rates_hz = 0.7 * 8 ** rng.uniform() * (1.15 - 0.3 * times_s / CLIP_S)
        seizures.append(rng.uniform(40, 100) * np.sin(2 * np.pi * np.cumsum(rates_hz) / FS_HZ))
    for seizure in seizures:
        background = sleep_eeg[rng.integers(len(sleep_eeg) - len(seizure)) :][: len(seizure)]
        yield build_example("made", [background + seizure], FS_HZ, True, _MADE_SEIZURE_WEIGHT)
    simulated = (simulate_scalp(seed=seed, fs_hz=FS_HZ).truth.channels[0] for seed in range(3))
    for samples in (sleep_eeg, *(channel.read() for channel in simulated)):
        yield build_example("background", [samples], FS_HZ, False, _BACKGROUND_WEIGHT)


def fit_model(examples: list[Example]) -> SeizureModel:
    """Minimise the weighted cross-entropy of the highest log-odds in each second."""
    groups = []
    for row_count in {example.features.shape[1] for example in examples}:
        members = [example for example in examples if example.features.shape[1] == row_count]
        lengths = [len(example.features) for example in members]
        groups.append(
            (
                np.concatenate([example.features for example in members]),
                np.repeat([example.is_seizure for example in members], lengths),
                np.repeat([e.weight / len(e.features) for e in members], lengths),
            )
        )

    def compute_loss(parameters):
        weights = parameters.reshape(2, 3)
        gradient = 2 * _RIDGE_PENALTY * weights * (1, 1, 0)
        loss = np.sum(gradient * weights) / 2
        for features, labels, sample_weights in groups:
            logits = np.einsum("srbc,bc->srb", features, weights).reshape(len(labels), -1)
            (rows, branches), best = np.divmod(logits.argmax(axis=1), 2), logits.max(axis=1)
            loss += sample_weights @ (np.logaddexp(0, best) - labels * best)
            errors = sample_weights * (expit(best) - labels)
            best_features = features[np.arange(len(labels)), rows, branches]
            np.add.at(gradient, branches, errors[:, None] * best_features)
        return loss, gradient.ravel()

    # Initially each branch reaches log-odds of 0 at a similarity of 0.4.
    solution = minimize(compute_loss, [20.0, 0, -8] * 2, jac=True, method="L-BFGS-B").x
    return SeizureModel(*map(tuple, solution.reshape(2, 3).round(2).tolist()))


def score_clips(cases: list[tuple[np.ndarray, list[Stretch], bool]]) -> list[str]:
    """Score (expert counts, suggested seizures, whether any discharge is suggested) per clip."""
    covered_s, marked_s, false_alarms = [], [], []
    for expert_counts, seizures, has_suggestion in cases:
        if len(seconds := np.flatnonzero(expert_counts == 3)) >= 10:
            covered_s.append(flag_contained_times(seizures, seconds + 0.5).sum())
            marked_s.append(len(seconds))
        elif not expert_counts.any():
            false_alarms.append(has_suggestion)
    return [
        f"{np.sum(np.greater_equal(covered_s, 5))} of {len(covered_s)}",
        f"{100 * sum(covered_s) / sum(marked_s):.0f}",
        f"{sum(false_alarms)} of {len(false_alarms)}",
    ]


def report_training() -> None:
    clips = list(read_helsinki_clips())
    examples = [*iter_clip_examples(clips), *iter_made_examples()]
    held_out_models = [fit_model([e for e in examples if e.name != clip.name]) for clip in clips]
    rows = []
    for title, models in (
        ("Each newborn held out", held_out_models),
        ("The shipped model", [SeizureModel()] * len(clips)),
    ):
        cases = []
        for clip, model in zip(clips, models, strict=True):
            activity = clip.detect_seizures(model)
            has_suggestion = any("discharge" in item.label for item in activity.rhythms)
            seizures = activity.discharge_intervals
            cases.append((clip.expert_counts, seizures, has_suggestion))
        rows.append([title, *score_clips(cases)])
    header = ["", "Seizures detected", "Their seconds, %", "Seizure-free clips with an alarm"]
    print_table("Helsinki newborns", header, rows)
    print(f"\nFitted on all: {fit_model(examples)}")


if __name__ == "__main__":
    report_training()
