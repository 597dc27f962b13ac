"""Every published chain on every data set: `python -m benchmarks.methods [--quick] [CHAIN...]`."""

import argparse
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from pathlib import Path

import numpy as np

from benchmarks import records
from fetalview.chains.chain import Chain
from fetalview.chains.chain_files import load_chain
from fetalview.chains.runner import Runner
from fetalview.core import Beats, Heart, Recording, Role, Stretch
from fetalview.core.intervals import intersect_intervals, subtract_intervals
from fetalview.evaluation.scoring_case import open_scoring_case
from fetalview.evaluation.variants import replace_detector
from fetalview.formats.marks.sidecars import read_sidecar_beats
from fetalview.formats.reading import read_recording
from fetalview.measures.scoring import BeatScore, score_beats
from fetalview.methods.detectors.pan_tompkins import PanTompkins
from fetalview.methods.fetal.beats import FetalBeats

CHAINS = (
    "pan-tompkins",
    "dwt-cwt",
    *(f"anc-{name}" for name in ("lms", "nlms", "rls", "apa", "fdaf")),
    "savgol-ica",
    *(f"multistage-{n}" for n in (1, 2, 3)),
    *(f"waf-{n}" for n in (1, 2, 3, 4)),
    *(f"anfis-{n}" for n in (1, 2, 3, "single")),
    "template",
    "template-pca",
    "ica",
    "pica",
    "template-ica",
    "kalman",
    "echo-state",
)
# The thesis's ACC on DaISy's columns 2 and 7, and on its one PhysioNet record, in per cent.
THESIS_ACC = {
    "multistage-1": (90, 68),
    "multistage-2": (89, 68),
    "multistage-3": (89, 80),
    "waf-1": (83, 72),
    "waf-2": (90, 75),
    "waf-3": (79, 70),
    "waf-4": (82, 73),
    "anfis-1": (100, 79),
    "anfis-2": (100, 90),
    "anfis-3": (100, 90),
}
_QUICK_DURATION_S = 40.0


@dataclass(frozen=True)
class Case:
    name: str
    recording: Recording
    reference: Beats
    valid_intervals: tuple[Stretch, ...]


type Scores = dict[str, dict[str, list[BeatScore]]]
"""Scores by chain, then by data set, one per case; empty if the chain lacks its inputs."""


def read_daisy(data_directory: Path = records.DATA_DIRECTORY) -> tuple[Recording, Beats]:
    recording = read_recording(data_directory / "daisy" / "foetal_ecg.dat")
    roles = {f"ch{n}": Role.ABDOMINAL if n <= 5 else Role.THORACIC for n in range(1, 9)}
    return recording.assign(roles), read_sidecar_beats(recording)[0]


def load_datasets(is_quick: bool) -> dict[str, list[Case]]:
    """Load the cases of each data set.

    DaISy is too short to trim 2 s per end and is scored in full.
    """
    records.find_dataset("daisy")
    recording, beats = read_daisy()
    pairs = {f"{n + 1}+7": recording.select([f"ch{n}", "ch6"]) for n in range(1, 6)}
    lead_subsets = {**pairs, "all": recording}
    return {
        "daisy": [
            Case(name, lead_subset, beats, ((0.0, 10.0),))
            for name, lead_subset in lead_subsets.items()
        ],
        "nifecgdb": sorted(
            (_load_case(p, is_quick) for p in records.list_nifecgdb()), key=lambda c: c.name
        ),
        "adfecgdb": [_load_case(path, is_quick) for path in records.list_adfecgdb()],
        "cinc2013": [
            _load_case(path, is_quick) for path in records.list_cinc2013()[:: 7 if is_quick else 1]
        ],
    }


def _load_case(path: Path, is_quick: bool) -> Case:
    scoring_case = open_scoring_case(path)
    reference = scoring_case.ground_truth.reference
    assert reference is not None, path
    assert reference.heart is Heart.FETAL, path
    leads = scoring_case.full_recording.with_role(Role.ABDOMINAL, Role.THORACIC)
    valid_intervals = intersect_intervals(
        reference.valid, [(records.EDGE_S, scoring_case.full_recording.duration_s - records.EDGE_S)]
    )
    if is_quick:
        valid_intervals = intersect_intervals(
            valid_intervals, [(valid_intervals[0][0], valid_intervals[0][0] + _QUICK_DURATION_S)]
        )
    valid_intervals = subtract_intervals(
        valid_intervals, records.EXCLUDED_INTERVALS.get(path.stem, ())
    )
    name = f"week {scoring_case.weeks:.1f}" if scoring_case.weeks else path.stem
    return Case(name, Recording(leads), reference.beats, valid_intervals)


def build_literal_variants() -> dict[str, Chain]:
    """Return chains with each departure from a paper reverted, and controls for the detector."""

    def with_settings(name: str, settings: dict[str, object]) -> Chain:
        return reduce(lambda chain, item: chain.set(*item), settings.items(), load_chain(name))

    def with_bypassed(name: str, *step_ids: str) -> Chain:
        return reduce(
            lambda chain, step: chain.bypass(chain.index(step)), step_ids, load_chain(name)
        )

    squared_settings = {"stage-1.linear": 0, "stage-2.linear": 0}
    approximation_settings = {"wavelet-denoise.approximation_only": True}
    redetected_chains = ("anc-nlms", "multistage-1", "anfis-1", "template", "ica")
    return {
        "anc-nlms, no band-pass": with_bypassed("anc-nlms", "band-pass"),
        "anc-nlms, no warm-up": with_settings("anc-nlms", {"adaptive-filter.warm_up_s": 0}),
        "savgol-ica, no band-pass": with_bypassed("savgol-ica", "band-pass"),
        "dwt-cwt, coefficient line": with_settings(
            "dwt-cwt", {"cwt-beats.reading": "coefficient-line"}
        ),
        "dwt-cwt, not denoised": with_bypassed("dwt-cwt", "wavelet-denoise"),
        "multistage-1, squared reference alone": with_settings("multistage-1", squared_settings),
        "multistage-3, squared reference alone": with_settings("multistage-3", squared_settings),
        "waf-1, approximation only": with_settings("waf-1", approximation_settings),
        "anfis-3, approximation only": with_settings("anfis-3", approximation_settings),
        "anfis-1, minimal ridge": with_settings("anfis-1", {"anfis.ridge": 1e-8}),
        "multistage-1, Pan-Tompkins detector": replace_detector(
            load_chain("multistage-1"), [PanTompkins()]
        ),
        **{
            f"{n}, auto's detector": replace_detector(load_chain(n), [FetalBeats()])
            for n in redetected_chains
        },
        "template, nothing cancelled": with_bypassed("template", "cancel-template"),
    }


def score_chains(
    chains: dict[str, Chain], datasets: dict[str, list[Case]], is_quick: bool
) -> Scores:
    scores: Scores = {name: {key: [] for key in datasets} for name in chains}
    for key, cases in datasets.items():
        for case in cases:
            runner = Runner(case.recording)
            interval = (
                (case.valid_intervals[0][0], case.valid_intervals[-1][1]) if is_quick else None
            )
            for name, chain in chains.items():
                if not chain.find_missing_roles(case.recording.roles):
                    detected = runner.run(chain, interval=interval).beats[Heart.FETAL]
                    scores[name][key].append(
                        score_beats(detected, case.reference, case.valid_intervals)
                    )
    return scores


def format_mean(scores: Iterable[BeatScore], metric: str = "f1", digits: int = 1) -> str:
    fractions = [getattr(score, metric) or 0.0 for score in scores]
    return f"{100 * np.mean(fractions):.{digits}f}" if fractions else "–"


def print_chains(scores: Scores, names: Sequence[str], datasets: dict[str, list[Case]]) -> None:
    def format_case_scores(name: str, key: str) -> list[str]:
        return [format_mean([score], digits=0) for score in scores[name][key]]

    records.print_table(
        "F1 (%) on DaISy, by columns; model-labelled reference",
        ["Chain", *(case.name for case in datasets["daisy"])],
        ([name, *format_case_scores(name, "daisy")] for name in names),
    )
    mean_headers = [f"{key}, mean of {len(cases)}" for key, cases in datasets.items()][1:]
    records.print_table(
        "F1 (%) on NIFECGDB (model-labelled reference), ADFECGDB and the 2013 Challenge",
        ["Chain", *(case.name for case in datasets["nifecgdb"]), *mean_headers],
        (
            [n, *format_case_scores(n, "nifecgdb"), *map(format_mean, list(scores[n].values())[1:])]
            for n in names
        ),
    )


def print_paper_comparison(scores: Scores) -> None:
    rows = []

    def add_row(
        name: str,
        description: str,
        published_value: float,
        metric: str,
        key: str,
        select_scores: Callable,
    ) -> None:
        if name in scores:
            rows.append(
                [
                    name,
                    description,
                    f"{published_value:g}",
                    format_mean(select_scores(scores[name][key]), metric),
                ]
            )

    add_row("pan-tompkins", "Se, ADFECGDB", 85.72, "se", "adfecgdb", list)
    add_row("pan-tompkins", "PPV, ADFECGDB", 90.65, "ppv", "adfecgdb", list)
    accuracy_label = "TP/(TP+FP+FN); ours on ADFECGDB"
    add_row("dwt-cwt, not denoised", accuracy_label, 60.3, "accuracy", "adfecgdb", list)
    add_row("dwt-cwt", accuracy_label, 78.7, "accuracy", "adfecgdb", list)
    acc_metric = "accuracy_with_negatives"
    for name, (daisy_acc, physionet_acc) in THESIS_ACC.items():
        add_row(
            name,
            "ACC, DaISy 2+7",
            daisy_acc,
            acc_metric,
            "daisy",
            lambda case_scores: case_scores[:1],
        )
        add_row(
            name, "ACC, PhysioNet; ours on NIFECGDB", physionet_acc, acc_metric, "nifecgdb", list
        )
    for n, published_value in enumerate((74, 88, 70, 70), start=1):
        add_row(
            "anfis-3",
            f"ACC, DaISy {n + 2}+7",
            published_value,
            acc_metric,
            "daisy",
            lambda case_scores, n=n: [case_scores[n]],
        )
    records.print_table(
        "Comparison with the papers (%)", ["Chain", "Metric", "Paper", "Ours"], rows
    )
    print("\nIn our ACC a true negative is a reference RR interval without a false detection.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("chains", nargs="*", help="built-in names or chain files; default: all")
    parser.add_argument("--quick", action="store_true", help="40 s of each of fewer records")
    arguments = parser.parse_args()
    names = arguments.chains or [*CHAINS, "auto"]
    literal_variants = {} if arguments.chains else build_literal_variants()
    datasets = load_datasets(arguments.quick)
    scores = score_chains(
        {name: load_chain(name) for name in names} | literal_variants, datasets, arguments.quick
    )
    print_chains(scores, names, datasets)
    print_paper_comparison(scores)
    if literal_variants:
        records.print_table(
            "Mean F1 (%) of literal readings and controls; the default's in brackets",
            ["Chain", *datasets],
            (
                [
                    name,
                    *(
                        _format_against_default(scores, name, name.partition(",")[0], key)
                        for key in datasets
                    ),
                ]
                for name, chain in literal_variants.items()
            ),
        )


def _format_against_default(scores: Scores, name: str, default: str, key: str) -> str:
    variant_text, default_text = (
        format_mean(scores[name][key], digits=0),
        format_mean(scores[default][key], digits=0),
    )
    return f"{variant_text} ({default_text})" if scores[name][key] else variant_text


if __name__ == "__main__":
    main()
