"""Lines and tables on standard output; errors, warnings and progress bars on standard error."""

import codecs
import io
import json
import sys
from collections.abc import Container, Iterable, Iterator, Sequence
from contextlib import contextmanager

from fetalview.core import Progress, no_progress


def prepare_streams() -> None:
    """Configure stdout and stderr for any text, which Windows pipes and ASCII locales reject.

    Output to a pipe or file is UTF-8, like all written files.
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            native_encoding = codecs.lookup(stream.encoding).name
            encoding = (
                native_encoding if stream.isatty() and native_encoding != "ascii" else "utf-8"
            )
            stream.reconfigure(encoding=encoding, errors="backslashreplace")


def print_json(document: object) -> None:
    print(json.dumps(document, indent=2))


def print_error(error: object) -> None:
    print("fetalview:", " ".join(str(error).splitlines()), file=sys.stderr)


def print_warning(warning: object) -> None:
    print_error(f"warning: {warning}")


@contextmanager
def show_progress_bar(title: str) -> Iterator[Progress]:
    """Yield a progress callback that draws a bar if stderr is a terminal, else does nothing."""
    if not sys.stderr.isatty():
        yield no_progress
        return
    from rich import console, markup, progress

    with progress.Progress(
        console=console.Console(stderr=True), transient=True, redirect_stdout=False
    ) as bar:
        task = bar.add_task(markup.escape(title), total=1.0)
        yield lambda fraction: bar.update(task, completed=fraction)


def print_columns(rows: Iterable[Sequence[str]], left_aligned: Container[int] = (0,)) -> None:
    for line in format_columns(rows, left_aligned):
        print_line(line)


def format_columns(rows: Iterable[Sequence[str]], left_aligned: Container[int]) -> Iterator[str]:
    """Yield `rows` right-aligned, except the column indices in `left_aligned`, never wrapped."""
    from rich.cells import cell_len

    table = [[sanitise_text(text) for text in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*table, strict=True)]
    for row in table:
        paddings = (" " * (width - cell_len(text)) for text, width in zip(row, widths, strict=True))
        cells = (
            text + padding if index in left_aligned else padding + text
            for index, (text, padding) in enumerate(zip(row, paddings, strict=True))
        )
        yield "  ".join(cells).rstrip()


def print_line(text: str = "") -> None:
    """Print `text`, replacing characters that the terminal's encoding cannot represent."""
    encoding = sys.stdout.encoding or "utf-8"
    print(sanitise_text(text).encode(encoding, "replace").decode(encoding))


def sanitise_text(text: str) -> str:
    """Replace non-printable characters with spaces, to prevent terminal escape injection."""
    return "".join(character if character.isprintable() else " " for character in text)
