"""The entry point: dispatches to a command and reports each failure in one line."""

import importlib
import os
import sys
from collections.abc import Sequence

COMMANDS = (
    "info",
    "chains",
    "steps",
    "run",
    "measure",
    "features",
    "average",
    "classify",
    "score",
    "sweep",
    "convert",
    "marks",
    "fetch",
    "simulate",
    "report",
)
_HELP = """View, analyse and annotate fetal ECG, CTG, and fetal or neonatal EEG.

`fetalview FILE` opens a recording in the window, `fetalview --demo` a simulated one.
`fetalview --version` prints the version, and `fetalview --debug ...` the traceback of an
unexpected error.
"""


def main(arguments: Sequence[str] | None = None) -> int:
    """Return the exit status: 0 on success, 1 if a file failed, 2 for a usage error."""
    # The matrices are small: extra BLAS threads only compete with the GUI and the jobs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from fetalview.cli.terminal import prepare_streams, print_error
    from fetalview.core import FetalviewError, UsageError
    from fetalview.core.errors import DEBUG_VARIABLE, print_traceback
    from fetalview.core.paths import expand_wildcards

    prepare_streams()
    argv = list(sys.argv[1:] if arguments is None else arguments)
    if arguments is None and sys.platform == "win32":
        argv = [match for argument in argv for match in expand_wildcards(argument)]
    enables_debug = "--debug" in argv and DEBUG_VARIABLE not in os.environ
    if enables_debug:
        os.environ[DEBUG_VARIABLE] = "1"
    try:
        return _dispatch_command([argument for argument in argv if argument != "--debug"])
    except FetalviewError as error:
        print_error(error)
        return 2 if isinstance(error, UsageError) else 1
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        print_traceback(error)
        cause = f"{type(error).__name__}: {error}"
        print_error(f"failed unexpectedly ({cause}); `fetalview --debug` prints the traceback")
        return 1
    finally:
        if enables_debug:
            del os.environ[DEBUG_VARIABLE]


def _dispatch_command(arguments: list[str]) -> int:
    if arguments == ["--version"]:
        from fetalview.core.version import VERSION

        print(f"fetalview {VERSION}")
        return 0
    if arguments[:1] in (["--help"], ["-h"]):
        return _invoke_command(COMMANDS, ["--help"])
    if arguments and arguments[0] in COMMANDS:
        return _invoke_command(arguments[:1], arguments)
    if arguments and arguments[0].isalpha() and not os.path.exists(arguments[0]):
        _reject_misspelt_command(arguments[0])
    return _invoke_command(["view"], ["view", *arguments])


def _reject_misspelt_command(argument: str) -> None:
    from difflib import get_close_matches

    from fetalview.core import UsageError

    matches = get_close_matches(argument.lower(), [*COMMANDS, "help", "version"], n=1, cutoff=0.75)
    if matches and not os.path.exists(f"{argument}.hea"):
        suggestion = matches[0] if matches[0] in COMMANDS else f"--{matches[0]}"
        raise UsageError(
            f"{argument}: is neither a command nor a file; try `fetalview {suggestion}`"
        )


def _invoke_command(names: Sequence[str], arguments: list[str]) -> int:
    """Import only the command modules in `names`, register their `run_command`, and run."""
    import typer

    from fetalview.cli.option_groups import FlagCommand, FlagGroup, expand_groups
    from fetalview.core import UsageError

    app = typer.Typer(
        cls=FlagGroup,
        add_completion=False,
        rich_markup_mode="markdown",
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback(help=_HELP)(lambda: None)
    for name in names:
        app.command(name, cls=FlagCommand)(
            expand_groups(importlib.import_module(f"fetalview.cli.{name}").run_command)
        )
    try:
        status = typer.main.get_command(app).main(
            arguments, "fetalview", standalone_mode=False, obj=arguments
        )
    except typer.Abort:
        return 130
    except Exception as error:
        # Typer does not export the base class of its parsing errors.
        if not hasattr(error, "format_message"):
            raise
        command_text = f"fetalview {arguments[0]}" if arguments[0] in COMMANDS else "fetalview"
        raise UsageError(
            f"{error.format_message().rstrip('.')}; see `{command_text} --help`"
        ) from None
    return status or 0
