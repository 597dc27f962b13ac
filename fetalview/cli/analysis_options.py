"""Options of the commands that analyse the heart or the EEG."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import typer

from fetalview.batch.case_analysis import CaseJob
from fetalview.cli.read_options import ReadingOptions
from fetalview.cli.run_options import (
    BatchFiles,
    BatchOptions,
    ChainOption,
    RateFromOption,
    RunOptions,
)
from fetalview.cli.score_options import build_protocol
from fetalview.core import Recording
from fetalview.evaluation.scoring_case import ScoringProtocol
from fetalview.measures.eeg.derivations import MONTAGE_TITLES
from fetalview.session.montage import Montage, resolve_montage


@dataclass(frozen=True)
class MontageOptions:
    montage: Annotated[
        str | None,
        typer.Option(
            metavar="NAME_OR_FILE",
            help=(
                f"The EEG montage: {', '.join(MONTAGE_TITLES)}, or a saved montage file. Default: "
                "the recording's default montage."
            ),
        ),
    ] = None

    def apply_to_protocol(self, protocol: ScoringProtocol) -> ScoringProtocol:
        return replace(protocol, montage=resolve_montage(self.montage))

    def resolve_montage(self, recording: Recording) -> Montage:
        """Return the montage for `recording`, including a saved montage's scales and filters."""
        if self.montage and self.montage not in MONTAGE_TITLES:
            return Montage.load(Path(self.montage))
        default_montage = Montage.from_recording(recording)
        return (
            default_montage.with_eeg(self.montage, recording) if self.montage else default_montage
        )


@dataclass(frozen=True, kw_only=True)
class BatchAnalysisOptions:
    rate_from: RateFromOption = None
    chain: ChainOption = None
    montage_options: MontageOptions
    running: RunOptions
    batch: BatchOptions
    reading: ReadingOptions

    def execute_jobs(
        self, job_type: type[CaseJob], files: BatchFiles, **fields: Any
    ) -> list[tuple[int, CaseJob, Any]]:
        """Run a job per recording; return (1-based number, job, result) for each success."""
        entry = self.running.to_selection().build_single_entry(self.chain)
        protocol = self.montage_options.apply_to_protocol(
            build_protocol(self.reading, self.running)
        )
        fields |= {"rate_from": self.rate_from or "", "resume": not self.batch.fresh}
        jobs = [job_type(str(p), p.absolute(), entry, protocol, **fields) for p in files.paths]
        return self.batch.execute_jobs(jobs, "Measuring", files.failures)
