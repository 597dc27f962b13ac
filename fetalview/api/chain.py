"""`fetalview.Chain`."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, override

import numpy as np
from numpy.typing import ArrayLike

from fetalview.api.reading import open_annotated
from fetalview.api.signal_objects import PathArgument, ScriptResult
from fetalview.batch.chain_selection import ChainSource
from fetalview.batch.options import parse_heart_name
from fetalview.chains import chain as chains
from fetalview.chains.chain_files import chain_to_toml, list_built_in_chains, load_chain
from fetalview.chains.output_checks import MAX_RR_S
from fetalview.chains.result_cache import save_cached_result
from fetalview.core import Beats, Floats, Recording, UsageError
from fetalview.evaluation.scoring_case import ScoringCase, ScoringProtocol
from fetalview.methods.registry import get_step_types, is_built_in
from fetalview.methods.user_steps import StepSource, load_steps, resolve_steps
from fetalview.runtime.blas import limit_blas_threads
from fetalview.runtime.workers import WorkerPool

type ChainArgument = Chain | StepSource


class Chain:
    """A processing chain, with `settings` keyed by "STEP.PARAM" applied.

    `name` is a built-in chain, a chain file, a Python file of steps, or a list of steps, step
    names, functions and chains. `steps` are the Python files that a chain file may run.

    A function receives and returns `fetalview.methods.signals.Signals`; its keyword arguments
    become parameters. A detector returns `signals.with_beats(fetalview.core.Beats(times_s))`.

        def clip(signals, limit_uv=500.0):
            leads = signals.with_role("abdominal")
            clipped = (c.with_samples(c.read().clip(-limit_uv, limit_uv)) for c in leads)
            return signals.with_channels(clipped)

        chain = fetalview.Chain([clip, "auto"], {"clip.limit_uv": 200})
    """

    def __init__(
        self,
        name: StepSource | Sequence[StepSource | Chain] = "auto",
        settings: Mapping[str, object] | None = None,
        *,
        steps: PathArgument | Iterable[PathArgument] = (),
    ) -> None:
        for path in [steps] if isinstance(steps, str | os.PathLike) else steps:
            load_steps(path)
        self._chain = (
            load_chain(name) if isinstance(name, str | os.PathLike) else _build_chain(name)
        )
        for target, value in (settings or {}).items():
            self._chain = self._chain.set(target, value)

    @override
    def __repr__(self) -> str:
        return f"<Chain {self.name}: {', '.join(link.id for link in self._chain.active_links)}>"

    @property
    def name(self) -> str:
        return self._chain.name

    @property
    def settings(self) -> dict[str, object]:
        """Every parameter's value, by "STEP.PARAM"."""
        return {
            f"{link.id}.{name}": value
            for link in self._chain.links
            for name, value in link.step.values().items()
        }

    def to_toml(self) -> str:
        """Return the text of a chain file with every parameter."""
        return chain_to_toml(self._chain)

    def run(
        self,
        source: Any,
        *,
        beats: Mapping[str, ArrayLike] | None = None,
        montage: PathArgument | None = None,
        jobs: int = 1,
        **read_options: Any,
    ) -> ScriptResult:
        """Run the chain on `source`, which is anything that `read` accepts.

        `beats` maps hearts to times in seconds that replace the chain's detections. A long
        recording is split across `jobs` processes; 0 means one per core. The raters'
        heart-or-brain decisions apply, as in the window. `montage` is as in `measure`.
        """
        from fetalview.session.montage import resolve_montage

        pool, protocol = create_pool(jobs), ScoringProtocol(montage=resolve_montage(montage))
        case = ScoringCase.from_annotated(open_annotated(source, read_options), protocol)
        supplied_beats = [
            Beats(
                parse_beat_times(times_s, case.recording, "beats takes times in seconds"),
                parse_heart_name(heart),
            )
            for heart, times_s in (beats or {}).items()
        ]
        with limit_blas_threads(), pool as workers:
            inputs = replace(case.inputs, supplied_beats=tuple(supplied_beats))
            runner = inputs.create_runner(0)
            result = runner.run(self._chain, workers=workers if workers.size > 1 else None)
        save_cached_result(inputs, result)
        return ScriptResult.from_result(result, case.recording)


def create_pool(jobs: int, scheduler: str | None = None) -> WorkerPool:
    if jobs < 0:
        raise UsageError(f"jobs is {jobs}; pass a number of processes, or 0 for one per core")
    return WorkerPool(jobs, scheduler)


def unwrap_chain(chain: ChainArgument) -> chains.Chain:
    return (chain if isinstance(chain, Chain) else Chain(chain))._chain


def to_chain_source(chain: ChainArgument) -> ChainSource:
    """Leave a name or a path unloaded, since a chain file may first need `steps`."""
    return chain if isinstance(chain, str | os.PathLike) else unwrap_chain(chain)


def parse_beat_times(times_s: Any, recording: Recording, type_error_text: str) -> Floats:
    try:
        times = np.asarray(getattr(times_s, "times_s", times_s), dtype=float)
    except TypeError, ValueError:
        raise UsageError(type_error_text) from None
    if np.squeeze(times).ndim > 1:
        raise UsageError(f"the beat times have the shape {times.shape}; pass one row of numbers")
    if not np.isfinite(times).all():
        raise UsageError("a beat time is not a number; pass one row of numbers, without NaN")
    # Times beyond the end are valid for an excerpt of a longer recording, but are rarely integers.
    if (
        times.size
        and np.median(times) > recording.duration_s
        and (
            times.min() > recording.duration_s
            or not (times % 1).any()
            or np.median(np.diff(np.sort(times, axis=None))) > MAX_RR_S
        )
    ):
        raise UsageError(
            f"the beat times run to {times.max():g}, and the recording lasts "
            f"{recording.duration_s:g} s; divide sample numbers by the sampling rate"
        )
    return times


def _build_chain(items: Any) -> chains.Chain:
    """Concatenate steps and chains. A name that denotes both is the step."""
    chain, names = chains.Chain("chain"), []
    chain_names = set(list_built_in_chains()) - get_step_types().keys()
    for item in items if isinstance(items, Iterable) else [items]:
        is_path = isinstance(item, str | os.PathLike) and os.fspath(item).endswith(".toml")
        if is_path or isinstance(item, Chain) or (isinstance(item, str) and item in chain_names):
            part = unwrap_chain(item)
            names.append(part.name)
            chain = replace(chain, block_s=part.block_s)
            for link in part.links:
                if link.id in (other.id for other in chain.links):
                    link = replace(link, id=chain.add(link.step).links[-1].id)
                chain = replace(chain, links=(*chain.links, link))
        else:
            for step in resolve_steps(item):
                names += [] if is_built_in(step.name) else [step.name]
                chain = chain.add(step)
    return replace(chain, name="+".join(names) or "chain")
