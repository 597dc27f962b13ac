"""The options of every command that scores."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

import typer

from fetalview.batch.options import create_protocol
from fetalview.cli.read_options import ReadingOptions
from fetalview.cli.run_options import RunOptions
from fetalview.cli.terminal import print_warning
from fetalview.evaluation.batch import ScoreRow
from fetalview.evaluation.cohort import group_rows
from fetalview.evaluation.scoring_case import ScoringProtocol
from fetalview.measures.scoring import TOLERANCE_S

SkipOption = Annotated[
    list[str] | None,
    typer.Option(metavar="A,B", help="Skip the recordings with these names. Repeatable."),
]


@dataclass(frozen=True)
class ScoreOptions:
    reference: Annotated[
        str | None,
        typer.Option(
            metavar="SOURCE",
            help=(
                "A beat file, a directory of them, an extension such as `fqrs`, `rater:NAME`, "
                "`consensus`, `file` (embedded annotations) or `none`."
            ),
        ),
    ] = None
    reference_heart: Annotated[
        Literal["fetal", "maternal"] | None,
        typer.Option(help="The heart of the reference beats. Default: inferred from the signal."),
    ] = None
    mark_unit: Annotated[
        Literal["s", "ms", "samples"] | None,
        typer.Option(help="The time unit of a beat file that does not specify it."),
    ] = None
    truth: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="The clean signal. Default: NAME.truth.edf, if it exists."
        ),
    ] = None
    exclude: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FROM:TO",
            help=(
                "Interval to exclude, in seconds; NAME=FROM:TO for one recording only. Repeatable."
            ),
        ),
    ] = None
    between: Annotated[
        str | None, typer.Option(metavar="FROM:TO", help="Score only this interval, in seconds.")
    ] = None
    trim: Annotated[
        float, typer.Option(metavar="SECONDS", help="Seconds to exclude at each end.")
    ] = 0.0
    tolerance: Annotated[
        float,
        typer.Option(
            metavar="SECONDS", help="Maximum time difference between matching beats, in seconds."
        ),
    ] = TOLERANCE_S


def build_protocol(
    read_options: ReadingOptions, run_options: RunOptions, score_options: ScoreOptions | None = None
) -> ScoringProtocol:
    score_options = score_options or ScoreOptions()
    return create_protocol(
        read_options.to_read_options(),
        channels=run_options.channels,
        beats=run_options.beats,
        reference=score_options.reference,
        heart=score_options.reference_heart,
        mark_unit=score_options.mark_unit,
        truth=score_options.truth,
        exclude=[text.rpartition("=")[::2] for text in score_options.exclude or ()],
        between=score_options.between,
        trim_s=score_options.trim,
        tolerance_s=score_options.tolerance,
    )


def print_warnings(rows: Sequence[ScoreRow]) -> None:
    """Print each warning once per file, prefixed by the chain unless all chains raised it."""
    for file, group in group_rows(rows, lambda row: row.file).items():
        lines = (
            warning
            if all(warning in other_row.warnings for other_row in group)
            else f"{row.chain}: {warning}"
            for row in group
            for warning in row.warnings
        )
        for line in dict.fromkeys(lines):
            print_warning(f"{file}: {line}")
