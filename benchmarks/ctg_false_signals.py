"""Training and cross-validation of the false-signal classifier. `--write` stores the model.

`ctg_false_signals` holds WFDB records (FHR, MHR, UC) and `labels.csv` (record, onset_s,
duration_s, label), whose labels are `fetal` or `not_fetal`. Scores are by sample, over the labelled
samples that have a rate. The labours of `ctg_experts` add true decelerations without an MHR.
"""

import argparse
import csv
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter1d
from sklearn.ensemble import HistGradientBoostingClassifier

import fetalview
from benchmarks.records import find_dataset, print_table
from fetalview.core import Floats, Stretch
from fetalview.core.intervals import flag_contained_times
from fetalview.dsp.missing import interpolate_missing
from fetalview.measures.ctg.baseline import NORMAL_BASELINE_BPM, find_baseline
from fetalview.measures.ctg.contractions import read_uterine_trace
from fetalview.measures.ctg.episodes import BRADYCARDIA, find_episodes
from fetalview.measures.ctg.events import DECELERATION, PROLONGED_S
from fetalview.measures.ctg.false_signal_features import Cells, compute_cell_features
from fetalview.measures.ctg.false_signals import MODEL_PATH, TreeEnsemble, find_false_signals
from fetalview.measures.ctg.trace import TRACE_HZ, RateTrace
from fetalview.measures.heart.rate import read_rate_trace

UNRELIABLE = "unreliable signal"
FOLD_COUNT = 5
# The network of Boudet et al. 2022, on its own test set.
PUBLISHED_SCORES = ("93", "96")


@dataclass(frozen=True, eq=False)
class Record:
    """Samples at 4 Hz. `targets` is 1 for a false signal, 0 for fetal, and NaN if unlabelled."""

    bpm: Floats
    maternal_bpm: Floats
    uterine: Floats
    targets: Floats
    labels: dict[str, list[Stretch]]

    @property
    def traces(self) -> tuple[RateTrace, RateTrace, RateTrace]:
        return RateTrace(self.bpm), RateTrace(self.maternal_bpm), RateTrace(self.uterine)

    def select_samples(self, indices: slice) -> Record:
        arrays = (self.bpm, self.maternal_bpm, self.uterine, self.targets)
        return Record(*(values[indices] for values in arrays), {})

    def remove_maternal_rate(self) -> Record:
        return replace(self, maternal_bpm=np.full(len(self.bpm), np.nan))


def read_labels(path: Path) -> dict[str, dict[str, list[Stretch]]]:
    """Return the intervals in the CSV file `path`, by record and lower-case label."""
    labels: dict[str, dict[str, list[Stretch]]] = defaultdict(lambda: defaultdict(list))
    with path.open() as file:
        for row in csv.DictReader(file):
            onset_s = float(row["onset_s"])
            interval = (onset_s, onset_s + float(row["duration_s"]))
            labels[row["record"]][row["label"].casefold()].append(interval)
    return labels


def read_records(dataset: str, label_file: str) -> list[Record]:
    labels_by_record, records = read_labels(find_dataset(dataset) / label_file), []
    for path in sorted(find_dataset(dataset).glob("*.hea")):
        recording, labels = fetalview.read(path), labels_by_record[path.stem]
        rates = {c.label: read_rate_trace(c, recording.duration_s) for c in recording.channels}
        rate, missing = rates["FHR"], np.full(len(rates["FHR"].values), np.nan)
        targets = missing.copy()
        if dataset == "ctg_experts":
            # These experts did not label false signals, so other low rates stay unlabelled.
            targets[rate.values >= NORMAL_BASELINE_BPM[0]] = 0
        for label, target in (
            ("fetal", 0),
            (DECELERATION, 0),
            ("not_fetal", 1),
            (UNRELIABLE, np.nan),
        ):
            targets[flag_contained_times(labels[label], rate.times_s)] = target
        uterine, _ = read_uterine_trace(recording.channel("UC"), recording.duration_s)
        maternal_bpm = rates["MHR"].values if "MHR" in rates else missing
        records.append(Record(rate.values, maternal_bpm, uterine.values, targets, labels))
    return records


def perturb_record(record: Record, rng: np.random.Generator) -> Record:
    """Scale both rates, add dropouts to the maternal one, and reverse time in half of the calls."""
    factor, maternal_bpm = rng.uniform(0.88, 1.15), record.maternal_bpm.copy()
    for start in rng.integers(len(maternal_bpm), size=len(maternal_bpm) // 2400 + 1):
        maternal_bpm[start : start + round(rng.exponential(250) * TRACE_HZ)] = np.nan
    scaled = replace(record, bpm=factor * record.bpm, maternal_bpm=factor * maternal_bpm)
    return scaled.select_samples(slice(None, None, rng.choice((-1, 1))))


def add_level_shift(
    record: Record, rng: np.random.Generator, at_maternal_level: bool = False
) -> Record:
    """Return 40 min of `record` with a simulated fetal bradycardia or tachycardia.

    The labelled data have few of either, so a model would learn that any such rate is false.
    """
    start = rng.integers(max(len(record.bpm) - 9600, 1))
    record = record.select_samples(slice(start, start + 9600))
    if not (fetal_mask := (record.targets == 0) & np.isfinite(record.bpm)).any():
        return replace(record, targets=np.full(len(record.bpm), np.nan))
    bpm, times_s = record.bpm, np.arange(len(record.bpm)) / TRACE_HZ
    median_bpm = np.median(bpm[fetal_mask])
    if rng.random() < 0.4:  # Reduced variability, without dropouts.
        smooth_bpm = gaussian_filter1d(interpolate_missing(bpm), rng.uniform(1, 8))
        bpm = median_bpm + rng.uniform(0.05, 0.6) * (smooth_bpm - median_bpm)
        bpm += rng.normal(0, rng.exponential(0.5), len(bpm))
    elapsed_s = times_s - rng.uniform(-600, 0.8 * times_s[-1])
    ramp_s = np.exp(rng.uniform(np.log(2), np.log(60)))
    weight = (np.minimum(elapsed_s, rng.uniform(90, 2400) - elapsed_s) / ramp_s).clip(0, 1)
    level_bpm = rng.uniform(55, 110) if rng.random() < 0.8 else rng.uniform(170, 250)
    if at_maternal_level and np.isfinite(record.maternal_bpm).any():
        level_bpm = np.nanmedian(record.maternal_bpm) + rng.normal(0, 5)
    return replace(
        record,
        bpm=bpm * (1 + weight * (level_bpm / median_bpm - 1)),
        targets=np.where(record.targets == 0, 0, np.nan),
    )


def add_source_switch(record: Record, rng: np.random.Generator) -> Record:
    """Replace parts of the fetal rate by the maternal rate, or by half or twice either rate."""
    bpm, targets = record.bpm.copy(), record.targets.copy()
    for start in rng.integers(len(bpm), size=len(bpm) // 3600 + 1):
        mask = np.zeros(len(bpm), dtype=bool)
        mask[start : start + round((5 + rng.exponential(150)) * TRACE_HZ)] = True
        sources = (record.maternal_bpm, 2 * record.maternal_bpm, record.bpm / 2)
        source_bpm = sources[rng.choice(3, p=(0.7, 0.1, 0.2))]
        mask &= np.isfinite(source_bpm + record.maternal_bpm) & (record.targets == 0)
        bpm[mask], targets[mask] = source_bpm[mask] + rng.normal(0, rng.random(), mask.sum()), 1
    return replace(record, bpm=bpm, targets=targets)


def iter_variants(
    record: Record, rng: np.random.Generator
) -> Iterator[tuple[Record, float, float]]:
    """Yield (variant, weight, fraction of its cells to sample) for training."""
    if record.labels["fetal"] or record.labels["not_fetal"]:
        yield record, 1.0, 0.5
        yield record.remove_maternal_rate(), 0.2, 0.15
        yield from ((perturb_record(record, rng), 0.35, 0.2) for _ in range(3))
        yield add_level_shift(record, rng), 0.1, 0.1
        yield from ((add_level_shift(record, rng, True), 0.15, 0.15) for _ in range(2))
        yield add_source_switch(record, rng), 0.1, 0.1
    else:
        is_normal = record.bpm >= NORMAL_BASELINE_BPM[0]
        yield replace(record, targets=np.where(is_normal, record.targets, np.nan)), 0.2, 0.1
        yield replace(record, targets=np.where(is_normal, np.nan, record.targets)), 1.0, 0.7
        yield from ((add_level_shift(record, rng), 0.08, 0.08) for _ in range(10))


def build_training_rows(record: Record, seed: int) -> np.ndarray:
    """Return one row per sampled cell: its target, its weight, and then its features."""
    rng, blocks = np.random.default_rng(seed), []
    for variant, weight, fraction in iter_variants(record, rng):
        if np.isfinite(variant.bpm + variant.targets).any():
            cells = Cells.from_trace(variant.traces[0])
            targets = cells.average_samples(variant.targets).round()
            features = compute_cell_features(cells, *variant.traces)
            rows = np.column_stack([targets, cells.sample_counts * weight / fraction, features])
            blocks.append(rows[np.isfinite(targets) & (rng.random(len(rows)) < fraction)])
    return np.concatenate(blocks, dtype=np.float32) if blocks else np.empty(0)


def train_model(blocks: Sequence[np.ndarray]) -> TreeEnsemble:
    rows = np.concatenate([block for block in blocks if len(block)])
    targets, weights, features = rows[:, 0], rows[:, 1], rows[:, 2:]
    classifier = HistGradientBoostingClassifier(
        learning_rate=0.08,
        max_iter=220,
        max_leaf_nodes=28,
        max_depth=7,
        min_samples_leaf=40,
        l2_regularization=10,
        max_features=0.2,
        max_bins=63,
        early_stopping=False,
        random_state=0,
    ).fit(features, targets, sample_weight=weights / weights.mean())
    # scikit-learn has no public access to these trees; the assertion below checks the conversion.
    trees = [predictor.nodes for (predictor,) in classifier._predictors]
    nodes, sizes = np.concatenate(trees), [len(tree) for tree in trees]
    roots, is_leaf = np.cumsum([0, *sizes[:-1]]), nodes["is_leaf"].astype(bool)
    children = np.column_stack([nodes["right"], nodes["left"]]) + roots.repeat(sizes)[:, None]
    children[is_leaf] = np.flatnonzero(is_leaf)[:, None]
    values = is_leaf * (nodes["value"] + classifier._baseline_prediction.item() / len(trees))
    model = TreeEnsemble(
        roots.astype(np.int32),
        nodes["feature_idx"].astype(np.int16),
        nodes["num_threshold"].copy(),
        nodes["missing_go_to_left"].astype(bool),
        children.astype(np.int32),
        values.astype(np.float32),
    )
    expected = classifier.decision_function(features[::50])
    np.testing.assert_allclose(model.predict_log_odds(features[::50]), expected, atol=1e-3)
    return model


def count_samples(record: Record, detections: Sequence[Stretch]) -> np.ndarray:
    """Return (true positives, false samples) and (true positives, detected samples) as rows."""
    is_scored = np.isfinite(record.bpm + record.targets)
    is_detected = flag_contained_times(detections, record.traces[0].times_s)[is_scored]
    is_false = record.targets[is_scored] == 1
    match_count = (is_detected & is_false).sum()
    return np.array([[match_count, is_false.sum()], [match_count, is_detected.sum()]])


def format_percentages(counts: np.ndarray) -> list[str]:
    """Format `counts[record, score] = (matches, total)` with 95 % bootstrap intervals by record."""
    indices = np.random.default_rng(0).integers(len(counts), size=(2000, len(counts)))
    resampled, totals = counts[indices].sum(axis=1), counts.sum(axis=0)
    limits = np.percentile(100 * resampled[..., 0] / resampled[..., 1].clip(1), (2.5, 97.5), axis=0)
    return [
        f"{100 * match_count / total_count:.1f} ({lower:.0f}–{upper:.0f})"
        for (match_count, total_count), (lower, upper) in zip(totals, limits.T, strict=True)
    ]


def print_retained_events(labours: Sequence[Record], models: Sequence[TreeEnsemble]) -> None:
    """Print how much of the true events remains, with each labour's held-out model."""
    fractions: dict[str, list[float]] = defaultdict(list)
    for labour, model in zip(labours, models, strict=True):
        rate = labour.traces[0].mask_intervals(labour.labels[UNRELIABLE])
        retained = rate.mask_intervals(find_false_signals(*labour.traces, model))
        decelerations = labour.labels[DECELERATION]
        episodes = find_episodes(rate, find_baseline(rate, labour.traces[2]))
        for name, intervals in (
            ("Experts' decelerations", decelerations),
            ("Of those, 3 min or more", [s for s in decelerations if s[1] - s[0] >= PROLONGED_S]),
            ("Bradycardias", [item.interval for item in episodes if item.label == BRADYCARDIA]),
        ):
            fractions[name] += (
                retained.crop(*interval).valid_s / valid_s
                for interval in intervals
                if (valid_s := rate.crop(*interval).valid_s) >= 2 / 3 * (interval[1] - interval[0])
            )
    print_table(
        f"True events after the exclusion, on {len(labours)} labours held out",
        ("Events", "Count", "Over 80 % retained", "Over half retained", "Mean retained, %"),
        (
            (name, len(v), sum(f > 0.8 for f in v), sum(f > 0.5 for f in v), 100 * np.mean(v))
            for name, v in fractions.items()
        ),
    )


def run_benchmark(write_model: bool = False) -> None:
    records = read_records("ctg_false_signals", "labels.csv")
    labours = read_records("ctg_experts", "events.csv")
    blocks = [build_training_rows(record, seed) for seed, record in enumerate(records + labours)]
    if write_model:
        MODEL_PATH.parent.mkdir(exist_ok=True)
        np.savez_compressed(MODEL_PATH, **asdict(train_model(blocks)))
    fold_models = [
        train_model([block for index, block in enumerate(blocks) if index % FOLD_COUNT != fold])
        for fold in range(FOLD_COUNT)
    ]
    models = [fold_models[index % FOLD_COUNT] for index in range(len(blocks))]
    rows = [("Published network, on its own test set", *PUBLISHED_SCORES)]
    for name, variants in (
        ("fetalview, records held out", records),
        ("The same, without the MHR channel", [r.remove_maternal_rate() for r in records]),
    ):
        counts = [
            count_samples(record, find_false_signals(*record.traces, model))
            for record, model in zip(variants, models, strict=False)
        ]
        rows.append((name, *format_percentages(np.array(counts))))
    header = ("Method", "Sensitivity (95 % interval)", "PPV (95 % interval)")
    print_table(f"False signals in {len(records)} Doppler records, %", header, rows)
    print_retained_events(labours, models[len(records) :])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="train on all records and store")
    run_benchmark(parser.parse_args().write)


if __name__ == "__main__":
    main()
