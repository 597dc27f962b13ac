"""Masking of canceller differences by the detector: `python -m benchmarks.fairness`.

Each canceller replaces `cancel-template` in the chain `plain`, on all leads, and is scored as by
`fetalview score --swap`.
"""

import tempfile
from pathlib import Path

from benchmarks import records
from fetalview.chains.chain_files import load_chain
from fetalview.evaluation.batch import BatchSettings, ChainEntry, score_files
from fetalview.evaluation.cohort import summarise_rows
from fetalview.evaluation.metrics import METRICS, format_estimate
from fetalview.evaluation.scoring_case import ScoringProtocol
from fetalview.evaluation.variants import remove_step, replace_detector, swap_step
from fetalview.formats.simulation_files import save_simulation
from fetalview.methods.adaptive.kalman import KalmanFilter
from fetalview.methods.fetal.beats import FetalBeats
from fetalview.runtime.workers import WorkerPool
from fetalview.simulate.scenarios import SCENARIOS

CANCELLER_STEP = "cancel-template"
SEEDS = range(101, 111)


def main() -> None:
    plain_chain = load_chain("plain")
    chains = {
        "Nothing": remove_step(plain_chain, CANCELLER_STEP),
        "Template subtraction": plain_chain,
        "Kalman filter": swap_step(plain_chain, CANCELLER_STEP, [KalmanFilter()]),
        "Template subtraction, then ICA": load_chain("template-ica"),
    }

    def compute_column(
        paths: list[Path], metric: str, use_separating_detector: bool = False
    ) -> list[str]:
        entries = [
            ChainEntry(
                name, replace_detector(chain, [FetalBeats()]) if use_separating_detector else chain
            )
            for name, chain in chains.items()
        ]
        rows = score_files(
            paths, BatchSettings(ScoringProtocol(trim_s=records.EDGE_S)), WorkerPool(), entries
        )
        assert not [row.failure for row in rows if row.failure]
        return [
            format_estimate(METRICS[metric], summary.estimate_mean(metric))
            for summary in summarise_rows(rows)
        ]

    with tempfile.TemporaryDirectory() as directory:
        simulated_paths = [Path(directory, f"{seed}.edf") for seed in SEEDS]
        for seed, path in zip(SEEDS, simulated_paths, strict=True):
            save_simulation(SCENARIOS["rest"].simulate(seed=seed), path)
        columns = {
            "set-a, F1 % with `plain-beats`": compute_column(records.list_cinc2013(), "f1"),
            "set-a, F1 % with `fetal-beats`": compute_column(
                records.list_cinc2013(), "f1", use_separating_detector=True
            ),
            f"{len(simulated_paths)} simulations, QRS SNR dB": compute_column(
                simulated_paths, "qrs_snr_db"
            ),
        }
    rows = zip(chains, *columns.values(), strict=True)
    records.print_table("Means, with 95 % intervals", ["Before the detector", *columns], rows)


if __name__ == "__main__":
    main()
