"""`fetalview [FILE_OR_FOLDER]`: open the window."""

from pathlib import Path
from typing import Annotated

import typer

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.cli.read_options import ReadingOptions
from fetalview.cli.terminal import print_error
from fetalview.core import FetalviewError, UsageError
from fetalview.formats import saved_options
from fetalview.formats.reading import find_recordings
from fetalview.ui.app.display import has_interactive_display, require_display


def run_command(
    reading: ReadingOptions,
    file: Annotated[
        Path | None, typer.Argument(help="A recording, or a directory of them.")
    ] = None,
    demo: Annotated[bool, typer.Option("--demo", help="Open a simulated labour.")] = False,
    chain: Annotated[
        str | None,
        typer.Option(
            metavar="NAME_OR_FILE", help="A built-in chain, a chain file or a Python file."
        ),
    ] = None,
    steps: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE.py", help="Run this Python file, and add its steps to the step list."
        ),
    ] = None,
) -> int:
    """Open a recording, or the worklist of a directory, in the window."""
    if file and demo:
        raise UsageError("--demo opens a simulated recording; give it or a file, not both")
    if chain and not (file or demo):
        raise UsageError("--chain needs a recording; name a file too")
    options, initial_chain = reading.to_read_options(), None
    if chain or steps:
        # Importing the steps would delay the first page.
        from fetalview.chains.chain_files import load_chain
        from fetalview.methods.user_steps import load_steps

        for path in steps or ():
            load_steps(path)
        initial_chain = load_chain(chain, strict=False) if chain else None
    annotated, open_failure, directory_request = None, None, None
    supplied_options = None if reading == ReadingOptions() else options
    if file and file.is_dir():
        directory_request = (file, supplied_options)
        if not has_interactive_display():  # Non-interactive: fail here if there are no recordings.
            find_recordings([file])
    elif file:
        try:
            annotated = AnnotatedRecording.open(
                file, supplied_options or saved_options.load_saved_options(file)
            )
        except FetalviewError as error:
            print_error(error)
            open_failure = (file, error)
    if open_failure and not has_interactive_display():
        return 1
    require_display()
    if demo:
        from fetalview.simulate.scenarios import SCENARIOS

        annotated = AnnotatedRecording(SCENARIOS["labour"].simulate().recording)
    from fetalview.ui.app.launch import open_window

    window = open_window(
        annotated,
        initial_chain,
        block=True,
        open_error=open_failure,
        is_standalone=True,
        study_directory=directory_request,
    )
    return 1 if open_failure and not window.has_shown_recording else 0
