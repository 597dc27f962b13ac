"""Options of the commands that run a chain, and of those that run batches."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from fetalview.batch.chain_selection import ChainSelection
from fetalview.batch.options import collect_recordings
from fetalview.cli.terminal import print_error, show_progress_bar
from fetalview.core import FetalviewError, UsageError
from fetalview.core.memory import retain_freed_memory, suppress_full_gc
from fetalview.formats.overwrite import OverwritePolicy
from fetalview.formats.shared.csv_writer import write_rows
from fetalview.runtime.jobs import WorkerJob
from fetalview.runtime.workers import JobFailure, WorkerPool

FilesArgument = Annotated[
    list[Path],
    typer.Argument(metavar="FILE", help="Recordings, or directories of them.", readable=False),
]
ChainOption = Annotated[
    str | None,
    typer.Option(
        metavar="NAME_OR_FILE",
        help=(
            "A built-in chain, a chain file or a Python file. Default: selected by channel roles."
        ),
    ),
]

RateFromOption = Annotated[
    str | None,
    typer.Option(
        metavar="SOURCE",
        help=(
            "Source of the heart rate: `reviewed`, `chain`, `rater:NAME`, `consensus`, "
            "`channel:LABEL` or `file`. Default: the first of these that exists."
        ),
    ),
]


@dataclass(frozen=True)
class RunOptions:
    channels: Annotated[
        str | None, typer.Option(metavar="A,B", help="Run the chain on these channels only.")
    ] = None
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="STEP.PARAM=VALUE", help="Change a parameter. Repeatable."),
    ] = None
    beats: Annotated[
        str | None,
        typer.Option(
            metavar="SOURCE",
            help=(
                "Use these beats instead of detecting them: `reference`, `rater:NAME`, `consensus` "
                "or a beat file. They are never scored."
            ),
        ),
    ] = None
    step_files: Annotated[
        list[Path] | None,
        typer.Option(
            "--steps", metavar="FILE.py", help="Let a chain file run this Python file. Repeatable."
        ),
    ] = None

    def to_selection(self) -> ChainSelection:
        for text in self.settings or ():
            if "." not in text.partition("=")[0] or "=" not in text:
                raise UsageError(f"--set {text}: write STEP.PARAM=VALUE")
        settings = tuple(text.partition("=")[::2] for text in self.settings or ())
        return ChainSelection(settings, self.step_files or ())


@dataclass(frozen=True)
class BatchOptions:
    jobs: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="Number of worker processes. Default: one per core."),
    ] = None
    scheduler: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS",
            help="Run on this Dask scheduler, whose workers must see the files at the same paths.",
        ),
    ] = None
    fresh: Annotated[bool, typer.Option("--fresh", help="Recompute, ignoring cached results.")] = (
        False
    )

    def create_pool(self) -> WorkerPool:
        retain_freed_memory()
        suppress_full_gc()
        return WorkerPool(self.jobs or 0, self.scheduler)

    def execute_jobs[J: WorkerJob[Any]](
        self, jobs: Sequence[J], title: str, failures: list[JobFailure]
    ) -> list[tuple[int, J, Any]]:
        """Run `jobs` with a progress bar; see `WorkerPool.collect_results`."""
        with self.create_pool() as pool, show_progress_bar(title) as progress:
            return pool.collect_results(jobs, failures, progress)


@dataclass(frozen=True)
class BatchFiles:
    """The recordings that a command reads, its failures so far, and its overwrite policy."""

    paths: list[Path]
    failures: list[JobFailure]
    policy: OverwritePolicy

    @classmethod
    def collect(
        cls,
        command: str,
        arguments: Sequence[Path],
        outputs: Sequence[Path | None] = (),
        overwrite: bool = False,
        inputs: Sequence[str | Path | None] = (),
        csv_only: bool = True,
    ) -> BatchFiles:
        """Expand `arguments`, and raise unless all `outputs` may be written.

        `inputs` are the values of other options that may name a file, which is then protected.
        """
        paths, failures = collect_recordings(arguments)
        # A table from a previous run may be in an input directory.
        tables = {p.resolve() for p in outputs if p} - {path.resolve() for path in arguments}
        paths = [p for p in paths if not (p.resolve() in tables and _is_metric_table(p))]
        policy = create_policy(command, overwrite, paths, *inputs)
        for path in filter(None, outputs):
            if csv_only and (path.suffix.lower() != ".csv" or path.is_dir()):
                raise UsageError(f"{path}: the table is a CSV file; end the name in .csv")
            if not path.absolute().parent.is_dir():
                raise FetalviewError(
                    f"{path}: the parent directory does not exist; create it, or choose another "
                    "path"
                )
            policy.check_paths([path])
        return cls(paths, failures, policy)

    @property
    def errors(self) -> list[str]:
        return [failure.message for failure in self.failures]

    def write_table(
        self, path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]
    ) -> None:
        with self.policy.stage_file(path) as temporary_path:
            write_rows(temporary_path, header, rows)

    def report_failures(self, has_success: bool) -> int:
        """Print each distinct failure; return the exit status, 2 if all files had usage errors."""
        for message in dict.fromkeys(self.errors):
            print_error(message)
        if self.failures and not has_success and all(f.is_usage_error for f in self.failures):
            return 2
        return 1 if self.failures else 0


def create_policy(
    command: str, overwrite: bool, recordings: Iterable[Path], *options: str | Path | None
) -> OverwritePolicy:
    """Return the policy that protects `recordings` and each of `options` that names a file."""
    inputs = (Path(value) for value in options if value and os.path.isfile(value))
    return OverwritePolicy(command, overwrite, [*recordings, *inputs])


def _is_metric_table(path: Path) -> bool:
    with path.open("rb") as file:
        leading_bytes = file.read(20).removeprefix(b"\xef\xbb\xbf")
    return leading_bytes.startswith((b"file,", b"feature,", b"chain,"))
