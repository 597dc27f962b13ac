"""Computerised CTG measures against the umbilical artery pH, on CTU-UHB (`ctg_outcomes`).

Nothing is fitted to the outcome. A labour without a value is omitted from that measure's AUC.
"""

import re

import numpy as np
from sklearn.metrics import roc_auc_score

import fetalview
from benchmarks.records import find_dataset, print_table
from fetalview.analysis.model import AnalysisOptions, Annotations, analyse_recording

MAX_ACIDAEMIC_PH = 7.05
WINDOWS_MIN = (30, 60)
# By key: the display name, the sign that the risk is expected to have, and the AUC published for
# the last 30 min of 7,568 labours.
MEASURES = {
    "deceleration_capacity_bpm": ("Deceleration capacity, higher", 1, "0.665"),
    "stv_ms": ("STV, higher", 1, "0.606"),
    "ltv_ms": ("LTV, higher", 1, ""),
    "high_variation_s": ("Time in high variation, lower", -1, ""),
    "low_variation_s": ("Time in low variation, higher", 1, ""),
}


def format_auc(scores: np.ndarray, is_acidaemic: np.ndarray) -> str:
    """Format the AUC with its stratified 95 % bootstrap interval and the number of labours."""
    valid_mask, rng = np.isfinite(scores), np.random.default_rng(0)
    cases, controls = scores[valid_mask & is_acidaemic], scores[valid_mask & ~is_acidaemic]
    resampled_aucs = [
        np.sign(rng.choice(cases, (len(cases), 1)) - rng.choice(controls, len(controls))).mean() / 2
        + 0.5
        for _ in range(2000)
    ]
    lower, upper = np.percentile(resampled_aucs, (2.5, 97.5))
    auc = roc_auc_score(is_acidaemic[valid_mask], scores[valid_mask])
    return f"{auc:.2f} ({lower:.2f}–{upper:.2f}), {len(cases)} of {valid_mask.sum()}"


def run_benchmark() -> None:
    ph_values, table = [], []
    for path in sorted(find_dataset("ctg_outcomes").glob("*.hea")):
        recording = fetalview.read(path)
        options = AnalysisOptions(include_eeg=False)
        (heart,) = analyse_recording(recording, Annotations(), None, options).hearts
        stop_s = heart.scope.reading.last_signal_s
        windows = [heart.crop((max(stop_s - 60 * m, 0), stop_s)).metrics for m in WINDOWS_MIN]
        table.append([[metrics[key].value for metrics in windows] for key in MEASURES])
        ph_values.append(float(re.findall(r"(?m)^#\s*pH\s+([\d.]+)", path.read_text())[0]))
    values, is_acidaemic = np.array(table, dtype=float), np.array(ph_values) <= MAX_ACIDAEMIC_PH
    print_table(
        f"AUC for pH ≤ {MAX_ACIDAEMIC_PH} (95 % interval), cases of labours; {len(table)} analysed",
        ("Measure", *(f"Last {minutes} min" for minutes in WINDOWS_MIN), "Published, last 30 min"),
        [
            (name, *(format_auc(sign * row, is_acidaemic) for row in values[:, index].T), published)
            for index, (name, sign, published) in enumerate(MEASURES.values())
        ],
    )
