"""Wall time of each task through the command line, Python and the window, under Xvfb.

python -m benchmarks.interfaces [ecg] [eeg] [ctg] [1min] [100min] [24h] [files]

Each interface starts with compiled kernels and no cached result, and does the tasks in the order of
the table, so a later task may reuse the result of `run`, as it does for a user.
"""

import compileall
import json
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import psutil

import fetalview
from benchmarks.interfaces.inputs import DURATIONS_S, SOURCES, write_input
from benchmarks.interfaces.python_calls import SWEEP_SETTING, SWEEP_VALUES
from benchmarks.records import print_table
from tests.screen import start_xvfb

SIZES = (*DURATIONS_S, "files")
TASKS = (
    "open", "run", "reopen", "measure", "report", "features", "score", "sweep", "marks", "convert"
)  # fmt: skip
CHAIN_NAMES = {"ecg": "auto", "eeg": "scalp-auto", "ctg": ""}
_UNSUPPORTED_TASKS = {
    "ecg": {"features"},
    "eeg": {"sweep"},
    "ctg": {"run", "features", "score", "sweep"},
    # A score costs one `run`, and a sweep one per value.
    "24h": {"score", "sweep"},
    "files": {"open", "reopen", "report", "score", "sweep", "convert"},
}


@dataclass
class InterfaceRun:
    """The processes of one interface on one input, which share a home and an output directory."""

    directory: Path
    environment: dict[str, str]
    durations_s: dict[str, float] = field(default_factory=dict)
    peak_mb: float = 0.0

    def run_module(self, module: str, *arguments: object) -> str:
        """Run `python -m module` and return its output; sample private memory at 20 Hz."""
        command = [sys.executable, "-m", module, *map(str, arguments)]
        environment = self.environment | {"FETALVIEW_HOME": str(self.directory / "home")}
        with tempfile.TemporaryFile("w+") as output:
            process = psutil.Popen(command, env=environment, stdout=output, stderr=output)
            while process.poll() is None:
                with suppress(psutil.Error):
                    for member in (process, *process.children(recursive=True)):
                        memory = member.memory_info()
                        self.peak_mb = max(self.peak_mb, (memory.rss - memory.shared) / 1e6)
                time.sleep(0.05)
            output.seek(0)
            if process.returncode:
                raise SystemExit(f"{' '.join(command)} failed:\n{output.read()}")
            return output.read()

    def run_timing_module(self, name: str, path: Path, *arguments: str) -> dict[str, float]:
        output = self.run_module(f"benchmarks.interfaces.{name}", path, self.directory, *arguments)
        if not (lines := [line for line in output.splitlines() if line.startswith("{")]):
            raise SystemExit(f"{name} printed no result:\n{output}")
        return json.loads(lines[-1])


def time_commands(run: InterfaceRun, path: Path, signal_type: str, tasks: list[str]) -> None:
    sweep_range = f"{SWEEP_SETTING}={','.join(map(str, SWEEP_VALUES))}"
    commands = {
        "open": ["info"],
        "run": ["run", "--out", run.directory / "results"],
        "measure": ["measure", "--out", run.directory / "table.csv"],
        "report": ["report", "--out", run.directory / "report.pdf"],
        "features": ["features", "--out", run.directory / "features.csv"],
        "score": ["score"],
        "sweep": ["sweep", "--vary", sweep_range],
        "marks": ["marks"],
        "convert": ["convert", run.directory / "copy.edf"],
    }
    for task in filter(commands.__contains__, tasks):
        name, *options = commands[task]
        start_s = time.perf_counter()
        run.run_module("fetalview", name, path, *options)
        run.durations_s[task] = time.perf_counter() - start_s


def time_python(run: InterfaceRun, path: Path, signal_type: str, tasks: list[str]) -> None:
    # `Chain.run` takes one recording.
    tasks = [task for task in tasks if task != "run" or path.is_file()]
    run.durations_s = run.run_timing_module("python_calls", path, CHAIN_NAMES[signal_type], *tasks)


def time_window(run: InterfaceRun, path: Path, signal_type: str, tasks: list[str]) -> None:
    if path.is_dir():
        return
    launch_s = time.time()
    metrics = run.run_timing_module("window_actions", path, *tasks)
    relaunch_s = time.time()
    run.durations_s = metrics | {
        "open": metrics["painted"] - launch_s,
        "run" if "run" in tasks else "measure": metrics["analysed"] - launch_s,
        "reopen": run.run_timing_module("window_actions", path)["analysed"] - relaunch_s,
    }


INTERFACES = {"command": time_commands, "Python": time_python, "window": time_window}


def time_input(signal_type: str, size: str, environment: dict[str, str]) -> list[InterfaceRun]:
    skipped_tasks = _UNSUPPORTED_TASKS[signal_type] | _UNSUPPORTED_TASKS.get(size, set())
    tasks = [task for task in TASKS if task not in skipped_tasks]
    runs = []
    with tempfile.TemporaryDirectory() as input_directory:
        path = write_input(Path(input_directory), signal_type, size)
        for time_interface in INTERFACES.values():
            with tempfile.TemporaryDirectory() as directory:
                runs.append(run := InterfaceRun(Path(directory), environment))
                time_interface(run, path, signal_type, tasks)
    return runs


def format_rows(signal_type: str, size: str, runs: list[InterfaceRun]) -> list[list[str]]:
    return [
        [
            f"{signal_type} {size}",
            name,
            *(f"{run.durations_s[task]:.1f}" if task in run.durations_s else "" for task in TASKS),
            f"{run.peak_mb:.0f}",
        ]
        for name, run in zip(INTERFACES, runs, strict=True)
        if run.durations_s
    ]


def main(arguments: list[str]) -> None:
    if unknown_arguments := set(arguments) - {*SOURCES, *SIZES}:
        raise SystemExit(f"unknown argument {min(unknown_arguments)!r}; see the module docstring")
    signal_types = [name for name in SOURCES if name in arguments] or list(SOURCES)
    sizes = [size for size in SIZES if size in arguments] or SIZES
    compileall.compile_dir(Path(fetalview.__file__).parent, quiet=1)
    print_table("Seconds per task", ["Input", "Interface", *TASKS, "Largest process MB"], [])
    with start_xvfb() as environment:
        for signal_type in signal_types:
            with tempfile.TemporaryDirectory() as directory:  # Compiles the kernels.
                path = write_input(Path(directory), signal_type, "1min")
                InterfaceRun(Path(directory), environment).run_module("fetalview", "measure", path)
            for size in sizes:
                runs = time_input(signal_type, size, environment)
                for row in format_rows(signal_type, size, runs):
                    print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
