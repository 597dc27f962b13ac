"""Options that vary one step of a chain, or add another program's output."""

from dataclasses import dataclass, replace
from typing import Annotated

import typer

from fetalview.batch.chain_selection import ChainSelection
from fetalview.cli.run_options import RunOptions
from fetalview.core import UsageError
from fetalview.evaluation.variants import PLAIN_CHAIN

ResultsOption = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME=PATH",
        help=(
            "Another program's beats or signals: a file, or a directory of files named like the "
            "recordings. Repeatable."
        ),
    ),
]


@dataclass(frozen=True)
class VariantOptions:
    swap: Annotated[
        list[str] | None,
        typer.Option(
            metavar="STEP=OTHER",
            help=(
                "Replace STEP by OTHER, a step or a Python file; `score` compares the result with "
                f"the first chain. The chain is `{PLAIN_CHAIN}` unless one is named. Repeatable."
            ),
        ),
    ] = None
    without: Annotated[
        list[str] | None,
        typer.Option(metavar="STEP", help="Remove this step; `score` compares. Repeatable."),
    ] = None
    detector: Annotated[
        str | None,
        typer.Option(metavar="STEP", help="Detect the fetal beats with this step, in every chain."),
    ] = None

    def to_selection(self, run_options: RunOptions) -> ChainSelection:
        for text in self.swap or ():
            if not all(text.partition("=")):
                raise UsageError(f"--swap {text}: write STEP=OTHER, as in cancel-template=mine.py")
        return replace(
            run_options.to_selection(),
            swaps=[text.partition("=")[::2] for text in self.swap or ()],
            without=self.without or (),
            detector=self.detector,
        )


def parse_result(text: str) -> tuple[str, str]:
    """Return the name and the path in a `--result` argument."""
    name, _, path_text = text.partition("=")
    if not name.strip() or not path_text:
        raise UsageError(f"--result {text}: write NAME=PATH, as in mine=results/")
    return name.strip(), path_text
