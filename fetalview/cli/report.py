"""`fetalview report`: write a PDF report of one recording."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

import typer

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.batch.case_analysis import needs_default_chain
from fetalview.chains.chain_files import load_default_chain
from fetalview.cli.analysis_options import MontageOptions
from fetalview.cli.option_groups import Anonymise, Overwrite
from fetalview.cli.read_options import ReadingOptions
from fetalview.cli.run_options import RateFromOption, RunOptions, create_policy
from fetalview.cli.score_options import ScoreOptions, build_protocol
from fetalview.cli.terminal import print_line, print_warning, show_progress_bar
from fetalview.core import FetalviewError, UsageError
from fetalview.evaluation.scoring_case import ScoringCase


def run_command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A recording.", readable=False)],
    out: Annotated[Path, typer.Option(metavar="X.pdf", help="The report to write.")],
    *,
    chain: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME_OR_TOML",
            help=(
                "Repeat it to compare chains; the first is drawn. Default: selected by "
                "channel roles."
            ),
        ),
    ] = None,
    rate_from: RateFromOption = None,
    at: Annotated[
        list[float] | None,
        typer.Option(metavar="SECONDS", help="Start time of a printed page of traces. Repeatable."),
    ] = None,
    every_page: Annotated[
        bool, typer.Option("--every-page", help="Print the traces of the whole recording.")
    ] = False,
    paper: Annotated[
        Literal["1", "3"] | None,
        typer.Option(help="CTG paper speed in cm/min. Default: selected by duration."),
    ] = None,
    conclusion: Annotated[
        str | None,
        typer.Option(metavar="TEXT", help="Your conclusion. It is stored with the case."),
    ] = None,
    full: Annotated[
        bool,
        typer.Option("--full", help="For a short ECG, add the CTG, traces, annotations and chain."),
    ] = False,
    jobs: Annotated[int | None, typer.Option(min=1, hidden=True)] = None,
    montage: MontageOptions,
    running: RunOptions,
    scoring: ScoreOptions,
    reading: ReadingOptions,
    overwrite: Overwrite = False,
    anonymise: Anonymise = False,
) -> None:
    """Write a PDF report of the case, traces, EEG or CTG, annotations, measurements and chain."""
    # `jobs` is accepted for consistency with other commands; one recording is one job.
    entries = running.to_selection().build_entries(chain or [])
    protocol = montage.apply_to_protocol(build_protocol(reading, running, scoring))
    if at and every_page:
        raise UsageError("--at and --every-page are mutually exclusive; give one of them")
    try:
        from fetalview.ui.report.document import (
            check_destination,
            start_offscreen_application,
            write_report,
        )
        from fetalview.ui.report.request import ReportRequest, Section, select_default_sections
        from fetalview.ui.traces.export import PageSetup
    except ImportError as error:
        raise FetalviewError(
            f"{out}: Qt, which draws the report, cannot start ({error}); install that library"
        ) from error

    policy = create_policy("report", overwrite, [file], running.beats)
    check_destination(out)
    policy.check_paths([out])
    annotated = AnnotatedRecording.open(file, protocol.read_options)
    scoring_case = ScoringCase.from_annotated(annotated, protocol)
    for problem in scoring_case.problems:
        print_warning(problem)
    if conclusion is not None and conclusion != annotated.case.conclusion:
        try:
            annotated.set_case(replace(annotated.case, conclusion=conclusion))
        finally:
            annotated.store.close()
    # A CTG recording has no default chain and needs none.
    needs_chain = load_default_chain(scoring_case.recording) and needs_default_chain(scoring_case)
    if not (chain or running.settings or needs_chain):
        entries = []
    start_offscreen_application()
    try:
        chains = {e.name or c.name: c for e in entries for c in [e.resolve(scoring_case)]}
        recording = scoring_case.recording
        page_setup = replace(
            PageSetup.from_recording(recording), montage=montage.resolve_montage(recording)
        )
        # These options concern sections that a referral omits.
        is_full = any((full, chain, running.settings, at, every_page, paper, protocol.reference))
        request = ReportRequest(
            scoring_case,
            annotated.case,
            chains,
            anonymise=anonymise,
            rate_source_key=rate_from or "",
            page_starts_s=tuple(at or ()),
            cm_per_min=int(paper) if paper else None,
            sections=frozenset(Section) if is_full else select_default_sections(recording),
            page_setup=page_setup,
            every_page=every_page,
        )
        with show_progress_bar("Writing the report") as progress:
            write_report(request, out, progress, overwrite)
    except FetalviewError as error:
        if str(error).startswith((str(file), str(out))):
            raise
        error_type = UsageError if isinstance(error, UsageError) else FetalviewError
        raise error_type(f"{file}: {error}") from None
    print_line(str(out))
