"""Imports, compilation and chain results, prepared before the window needs them."""

import importlib
import pkgutil
from contextlib import suppress
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.chains.chain import Chain
from fetalview.chains.chain_files import load_chain
from fetalview.chains.result import Result
from fetalview.chains.result_cache import run_with_cache
from fetalview.chains.runner import run_chain
from fetalview.core import Progress, no_progress
from fetalview.core.paths import get_user_directory
from fetalview.core.version import VERSION
from fetalview.formats.saved_options import load_saved_options
from fetalview.formats.shared.options import NO_OPTIONS, ReadOptions
from fetalview.runtime.workers import JobFailure, WorkerPool
from fetalview.session.session import Session


def import_models(progress: Progress) -> None:
    """Import the model packages. They do not use Qt, so any thread may import them."""
    for name in ("annotations", "analysis", "session", "batch", "evaluation", "methods"):
        package = importlib.import_module(f"fetalview.{name}")
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            progress(0.0)
            importlib.import_module(module.name)


def precompile_kernels(progress: Progress) -> None:
    """Compile the default chains' kernels in a separate process, once per installation.

    A failure only delays compilation until first use.
    """
    marker_path = get_user_directory("cache") / "numba" / "warmed-up"
    installation = f"{VERSION} {Path(__file__).stat().st_mtime_ns}"
    with suppress(OSError):
        if marker_path.exists() and marker_path.read_bytes() == installation.encode():
            return
        marker_path.parent.mkdir(parents=True, exist_ok=True)
        with WorkerPool(1, is_background=True) as workers:
            outcomes = dict(workers.map([_WarmUpJob()], progress))
        if not isinstance(outcomes[0], JobFailure):
            marker_path.write_bytes(installation.encode())


@dataclass(frozen=True)
class _WarmUpJob:
    title: str = "warm-up"

    def __call__(self, progress: Progress) -> None:
        from fetalview.simulate.abdominal import simulate_abdominal
        from fetalview.simulate.scalp import simulate_scalp

        run_chain(load_chain("auto"), simulate_abdominal(duration_s=15), progress=progress)
        scalp = simulate_scalp(duration_s=30).recording
        run_chain(load_chain("scalp-auto"), scalp, progress=progress)


def precompute_result(
    path: str | PathLike[str],
    chain: Chain | None = None,
    options: ReadOptions = NO_OPTIONS,
    progress: Progress = no_progress,
) -> Result | None:
    """Compute and cache the result that the window would compute on opening `path`.

    `chain` defaults to the recording's tuned chain, or else its default chain; with neither, return
    None. Nothing is written next to the recording.
    """
    session = Session(AnnotatedRecording.open(path, options), chain)
    session.tuning.load()
    if (chain := session.tuning.chain) is None:
        return None
    return run_with_cache(session.get_inputs(), chain, progress)


@dataclass(frozen=True)
class PrecomputeJob:
    """`precompute_result` as a worker job. `options` defaults to those saved for the file."""

    path: Path
    chain: Chain | None = None
    options: ReadOptions | None = None

    @property
    def title(self) -> str:
        return str(self.path)

    def __call__(self, progress: Progress) -> None:
        precompute_result(
            self.path, self.chain, self.options or load_saved_options(self.path), progress
        )
