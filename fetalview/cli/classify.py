"""`fetalview classify`: cross-validated classification of labelled EEG epochs."""

from dataclasses import asdict
from typing import Annotated

import typer

from fetalview.analysis.eeg_epochs import DEFAULT_SHIFT_COUNT, HEAD_FEATURES, Classification
from fetalview.cli.analysis_options import BatchAnalysisOptions
from fetalview.cli.epochs import EventOptions
from fetalview.cli.option_groups import JsonOption
from fetalview.cli.run_options import BatchFiles, FilesArgument
from fetalview.cli.terminal import print_columns, print_json, print_line, show_progress_bar
from fetalview.core import FetalviewError
from fetalview.runtime.workers import JobFailure

FORMAT_VERSION = 1
_NOTICE = (
    "Validated on simulated recordings only: no labelled real recording was available. The "
    "model is not saved."
)


def run_command(
    files: FilesArgument,
    *,
    events: EventOptions,
    shifts: Annotated[
        int,
        typer.Option(
            metavar="N",
            min=19,
            max=10_000,
            help="Number of circular label shifts in the permutation test.",
        ),
    ] = DEFAULT_SHIFT_COUNT,
    as_json: JsonOption = False,
    options: BatchAnalysisOptions,
) -> int:
    """Test whether EEG features predict a label's epochs, cross-validated by recording."""
    batch_files = BatchFiles.collect("classify", files)
    dataset = events.read_epochs(batch_files, options)
    classification = None
    try:
        with show_progress_bar("Shifting the labels") as progress:
            classification = dataset.classify_epochs(shifts, progress)
    except FetalviewError as error:
        batch_files.failures.append(JobFailure(f"{events.label}: {error}"))
    if as_json:
        document = {
            "version": FORMAT_VERSION,
            "label": events.label,
            "recordings": dataset.rows,
            **(
                {**asdict(classification), "finds_a_link": classification.is_significant}
                if classification
                else {}
            ),
            "notice": _NOTICE,
            "errors": batch_files.errors,
        }
        print_json(document)
    elif classification:
        _print_classification(events.label, classification)
    return batch_files.report_failures(classification is not None)


def _print_classification(label: str, classification: Classification) -> None:
    print_line(
        f"{label}: {classification.n_labelled} of {classification.n_epochs} epochs, "
        f"{classification.n_recordings} recordings"
    )
    print_line(
        f"AUC {classification.auc:.2f} in held-out recordings; {classification.shifted_low:.2f} "
        f"to {classification.shifted_high:.2f} with circularly shifted labels (p = "
        f"{classification.p_value:.3f})"
    )
    if classification.is_significant:
        print_line("The EEG differs in these epochs. Features, by importance:")
        rows = (
            [HEAD_FEATURES[weight.feature], f"{weight.auc_lost:z.3f}", f"{weight.auc_alone:.2f}"]
            for weight in classification.features
        )
        print_columns([["Feature", "AUC drop if removed", "AUC alone"], *rows])
    else:
        print_line("No significant association: circularly shifted labels reach a similar AUC.")
    print_line(_NOTICE)
