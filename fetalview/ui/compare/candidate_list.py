"""Pinning and running of the candidate chains that are compared with the current one."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from PySide6.QtCore import QObject, Signal

from fetalview.chains.blocks import StepError
from fetalview.chains.chain import Chain
from fetalview.chains.chain_files import list_built_in_chains, load_chain
from fetalview.chains.result import Result
from fetalview.core import FetalviewError
from fetalview.evaluation.external_results import ExternalResult
from fetalview.evaluation.scoring_case import ScoringCase
from fetalview.evaluation.variant_names import build_variant_name
from fetalview.session.lanes import Placement
from fetalview.session.run_results import Run
from fetalview.session.tuning import Candidate
from fetalview.ui.services.context import Context
from fetalview.ui.services.jobs import Job

_CACHE_BYTES = 80_000_000


class CandidateList(QObject):
    """Runs the tuning's candidates sequentially, once their results have been requested."""

    changed = Signal()

    def __init__(self, context: Context) -> None:
        super().__init__(context.frame)
        self._session, self._tuning = context.session, context.tuning
        self._job, self._baseline_name, self._is_requested = Job(self), "", False
        self._inputs = context.session.get_inputs()
        self._runner = self._inputs.create_runner(_CACHE_BYTES)
        self._workers = context.live_chain.workers
        self._active_run: Run | None = None
        context.results.changed.connect(self._run_next_candidate)

    @property
    def by_name(self) -> dict[str, Candidate]:
        return {candidate.name: candidate for candidate in self._tuning.candidates}

    @property
    def baseline(self) -> Candidate | None:
        """Baseline for metric changes: the selected candidate, or else the last one pinned."""
        by_name = self.by_name
        return by_name.get(self._baseline_name) or by_name.get(
            next(reversed(self._tuning.pinned_chains), "")
        )

    @property
    def pending_candidates(self) -> list[Candidate]:
        get_run = self._session.results.get_full_run
        return [
            candidate
            for candidate in self._tuning.candidates
            if get_run(candidate.chain).chain is None
        ]

    def request_runs(self) -> None:
        if not self._is_requested:
            self._is_requested = True
            self._run_next_candidate()

    def pin_chain(self, chain: Chain) -> str:
        self._baseline_name, self._is_requested = "", True
        other_chains = [candidate.chain for candidate in self._tuning.candidates]
        new_candidate = self._create_candidate(build_variant_name(chain, other_chains), chain)
        pinned_candidate = next(
            (candidate for candidate in self._tuning.candidates if candidate.chain == chain),
            new_candidate,
        )
        self._tuning.change_candidate(
            pinned_candidate, "Pin chain", pinned=True, placement=Placement.LANE
        )
        return pinned_candidate.name

    def rename(self, candidate: Candidate, name: str) -> None:
        if (name := name.strip()) and name != candidate.name:
            if name in self.by_name:
                raise FetalviewError(
                    f"a pinned chain is already named {name!r}; choose another name"
                )
            self._tuning.change_candidate(candidate, "Rename pinned chain", name=name)

    def remove(self, *removed_candidates: Candidate) -> None:
        remaining_candidates = tuple(
            candidate
            for candidate in self._tuning.candidates
            if candidate not in removed_candidates
        )
        self._tuning.set_candidates(
            remaining_candidates,
            "Unpin chain" * any(candidate.pinned for candidate in removed_candidates),
        )

    def set_baseline(self, name: str) -> None:
        self._baseline_name = name
        self.changed.emit()

    def add_built_in_chains(self) -> None:
        """Add every built-in chain whose required roles the recording has."""
        self._is_requested = True
        for chain in map(load_chain, list_built_in_chains()):
            is_listed = any(candidate.chain == chain for candidate in self._tuning.candidates)
            if not is_listed and not chain.find_missing_roles(self._session.recording.roles):
                self._tuning.change_candidate(self._create_candidate(chain.name, chain))

    def add_result(self, name: str, path: Path) -> str:
        """Add an external program's output; not persisted, since the file may later be removed."""
        self._is_requested = True
        candidate = self._create_candidate(name, ExternalResult.from_path(name, path))
        self._tuning.change_candidate(candidate, "Add result", placement=Placement.LANE)
        return candidate.name

    def _create_candidate(self, name: str, chain: Chain) -> Candidate:
        return self._tuning.create_candidate(name, chain, pinned=False)

    def _run_next_candidate(self) -> None:
        if self._inputs != self._session.get_inputs():
            self._inputs = self._session.get_inputs()
            self._runner = self._inputs.create_runner(_CACHE_BYTES)
        pending_candidates = [
            c
            for c in self.pending_candidates
            if self._is_requested or c.placement is not Placement.HIDDEN
        ]
        empty_run = Run(self._inputs, pending_candidates[0].chain) if pending_candidates else None
        if empty_run != self._active_run:
            self._active_run = empty_run
            self._job.cancel()
            if empty_run:
                self._start_run(empty_run, pending_candidates[0].chain)
        self.changed.emit()

    def _start_run(self, empty_run: Run, chain: Chain) -> None:
        run_chain: Callable[..., Result] = partial(self._runner.run, workers=self._workers)
        if isinstance(chain, ExternalResult):
            run_chain = ScoringCase(self._inputs.recording, self._session.scoring.protocol).run
        store_run = self._session.results.store_run
        self._job.start(
            lambda progress: run_chain(chain, progress=progress),
            lambda result: store_run(replace(empty_run, result=result), False),
            lambda error: store_run(replace(empty_run, failure=StepError.from_error(error)), False),
        )
