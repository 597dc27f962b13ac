"""User-facing exceptions."""

import os
import traceback

# Set by `--debug`. Worker processes inherit it.
DEBUG_VARIABLE = "FETALVIEW_DEBUG"


class FetalviewError(Exception):
    """An error with a one-line message that names the file, the cause and the remedy."""


class UsageError(FetalviewError):
    """An invalid argument: an unknown chain, role or parameter, or a value out of range."""


class Cancelled(Exception):
    """Raised by a progress callback to cancel the computation."""


def print_traceback(error: BaseException) -> None:
    """Print the traceback on standard error, under `--debug` only."""
    if os.environ.get(DEBUG_VARIABLE):
        traceback.print_exception(error)
