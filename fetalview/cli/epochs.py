"""Options of the commands that segment EEG into epochs."""

from dataclasses import dataclass
from typing import Annotated

import typer

from fetalview.analysis.eeg import T_QRS_RISE
from fetalview.analysis.eeg_epochs import EVENT_EPOCH_S, MAX_EPOCH_S, MIN_EPOCH_S, EpochCohort
from fetalview.batch.eeg_jobs import EventsJob
from fetalview.cli.analysis_options import BatchAnalysisOptions
from fetalview.cli.run_options import BatchFiles
from fetalview.cli.terminal import print_warning

EpochOption = Annotated[
    float,
    typer.Option(metavar="SECONDS", min=MIN_EPOCH_S, max=MAX_EPOCH_S, help="Length of an epoch."),
]


@dataclass(frozen=True, eq=False)
class LabelledRecordings(EpochCohort):
    # Per recording: the file, the event count and the events' source.
    rows: list[dict[str, object]]


@dataclass(frozen=True)
class EventOptions:
    label: Annotated[
        str,
        typer.Option(
            "--label", metavar="LABEL", help="`T/QRS rise`, `Deceleration`, or an annotation label."
        ),
    ] = T_QRS_RISE
    epoch: EpochOption = EVENT_EPOCH_S

    def read_epochs(self, files: BatchFiles, options: BatchAnalysisOptions) -> LabelledRecordings:
        dataset = LabelledRecordings([], [])
        results = options.execute_jobs(EventsJob, files, epoch_s=self.epoch, label=self.label)
        for _, job, (epochs, origin) in results:
            if not origin:
                print_warning(f"{job.title}: no event is labelled {self.label!r}")
            dataset.recordings.append(epochs)
            dataset.rows.append({"file": job.title, "events": len(epochs.events), "from": origin})
        return dataset
