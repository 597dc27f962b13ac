"""PR, QRS and QT against cardiologists' labels (LUDB), and against the scalp lead (ADFECGDB).

No fetal recording with expert-labelled intervals is public. Each test fetus is therefore lead II of
an adult sinus record, cut from its first to its last labelled P onset, repeated, played 1.7 times
as fast and added at 12-25 µV peak to peak to abdominal leads without a fetus.
"""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.records import find_dataset, list_adfecgdb, print_table
from fetalview.analysis.fetal_ecg import ABDOMINAL_LEADS, DIRECT_LEADS
from fetalview.analysis.model import AnalysisOptions, Annotations, analyse_recording
from fetalview.chains.chain_files import load_chain
from fetalview.chains.runner import run_chain
from fetalview.core import Recording, Role
from fetalview.formats.reading import read_recording
from fetalview.measures.heart.ecg_intervals import EcgInterval

_NAMES = ("PR", "QRS", "QT")
_LUDB_FS_HZ = 500.0
_SPEED_FACTOR = 1.7
_AMPLITUDE_RANGE_UV = (12.0, 25.0)


def read_labelled_intervals(path: Path, lead: str) -> tuple[np.ndarray, dict[str, float]]:
    """Return the P onsets in samples, and the median intervals in ms at the fetal speed."""
    import wfdb

    labels = wfdb.read_annotations(path.with_suffix(f".{lead}"))
    symbols, samples = "".join(labels.symbol), labels.sample
    milliseconds = samples * 1000 / _LUDB_FS_HZ / _SPEED_FACTOR

    def find_pattern(pattern: str) -> np.ndarray:
        return np.array([i for i in range(len(symbols)) if symbols.startswith(pattern, i)], int)

    def compute_median_ms(pattern: str, offset: int) -> float:
        starts = find_pattern(pattern)
        return float(np.median(milliseconds[starts + offset] - milliseconds[starts]))

    if len(p_onsets := samples[find_pattern("(p)")]) < 3:
        return p_onsets, {}
    return p_onsets, {
        "PR": compute_median_ms("(p)(N)", 3),
        "QRS": compute_median_ms("(N)", 2),
        "QT": compute_median_ms("(N)(t)", 5),
    }


def build_fetus(path: Path, lead: str, seed: int) -> tuple[Recording, dict[str, float]] | None:
    """Return the mixture and its expected intervals; None if `path` is not a sinus record."""
    from scipy.interpolate import CubicSpline

    p_onsets, expected_ms = read_labelled_intervals(path, lead)
    if not expected_ms or "sinus" not in path.read_text().lower():
        return None
    cycles = read_recording(path).channel(lead).read(p_onsets[0], p_onsets[-1] + 1)
    cycles = cycles - np.linspace(cycles[0], cycles[-1], len(cycles))
    cycles[-1] = cycles[0]
    spline = CubicSpline(np.arange(len(cycles)), cycles / np.ptp(cycles), bc_type="periodic")
    rng = np.random.default_rng([seed, int(path.stem)])
    background = read_recording(find_dataset("stress") / "no_fetus.edf")
    leads = [
        channel.with_samples(
            channel.read()
            + spline(channel.times_s() * _LUDB_FS_HZ * _SPEED_FACTOR)
            * rng.uniform(*_AMPLITUDE_RANGE_UV)
            * rng.choice((-1, 1))
        )
        for channel in background.with_role(Role.ABDOMINAL)
    ]
    return Recording(tuple(leads)), expected_ms


def measure_intervals(recording: Recording, *lead_sets: str) -> list[list[EcgInterval]]:
    """Run the default chain, and return PR, QRS and QT for each of `lead_sets`."""
    result = run_chain(load_chain("auto"), recording)
    heart = analyse_recording(
        recording, Annotations(), result, AnalysisOptions(include_eeg=False)
    ).heart
    ecgs = [heart and heart.scope.ecg.get_average(lead_set) for lead_set in lead_sets]
    return [[ecg.intervals[name] if ecg else EcgInterval(None) for name in _NAMES] for ecg in ecgs]


def score_ludb(lead: str, seed: int) -> None:
    """Score the records in numerical order; the even positions are those used for tuning."""
    paths = sorted(find_dataset("ludb").glob("*.hea"), key=lambda path: int(path.stem))
    errors_ms, uncertainties_ms = [], []
    for recording, expected_ms in filter(None, (build_fetus(p, lead, seed) for p in paths)):
        (intervals,) = measure_intervals(recording, ABDOMINAL_LEADS)
        values_ms = np.array([item.value_ms for item in intervals], float)
        errors_ms.append(values_ms - list(expected_ms.values()))
        uncertainties_ms.append([item.uncertainty_ms for item in intervals])
    rows = []
    for start, half in enumerate(("tuning", "held out")):
        for index, name in enumerate(_NAMES):
            errors, limits = (np.array(v)[start::2, index] for v in (errors_ms, uncertainties_ms))
            mask = np.isfinite(errors)
            magnitudes = np.abs(errors[mask])
            rows.append(
                (
                    half,
                    name,
                    f"{mask.sum()} of {len(mask)}",
                    np.median(magnitudes),
                    np.median(errors[mask]),
                    100 * np.mean(magnitudes <= limits[mask]),
                )
            )
    header = ("Records", "Interval", "Measured", "Median absolute error, ms", "Median error, ms")
    print_table(f"Fetuses made from LUDB lead {lead}", (*header, "Within uncertainty, %"), rows)


def compare_with_scalp() -> None:
    rows = []
    for path in list_adfecgdb():
        pairs = zip(
            *measure_intervals(read_recording(path), ABDOMINAL_LEADS, DIRECT_LEADS), strict=True
        )
        cells = (
            " / ".join("none" if i.value_ms is None else f"{i.value_ms:.0f}" for i in pair)
            for pair in pairs
        )
        rows.append((path.stem, *cells))
    print_table("ADFECGDB: abdominal / scalp, ms", ("Record", *_NAMES), rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lead", choices=("ii", "v5"), default="ii")
    parser.add_argument("--seed", type=int, default=0, help="of the leads' amplitudes and signs")
    arguments = parser.parse_args()
    score_ludb(arguments.lead, arguments.seed)
    compare_with_scalp()
