"""Run results, valid only while their inputs are the current ones."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from psygnal import Signal

from fetalview.chains.blocks import StepError
from fetalview.chains.chain import Chain
from fetalview.chains.result import Result
from fetalview.chains.runner import Inputs
from fetalview.core import Channel
from fetalview.session.blinding import Blinding
from fetalview.session.lanes import Placement
from fetalview.session.tuning import Candidate, Tuning


@dataclass(frozen=True)
class Run:
    """One run of a chain. `result` is None if a step failed."""

    inputs: Inputs | None = None
    chain: Chain | None = None
    result: Result | None = None
    # The output up to the selected step, or up to the step that failed.
    displayed_result: Result | None = None
    displayed_step: str | None = None
    failure: StepError | None = None
    is_preview: bool = False
    # A display-only preview: the finished blocks, or the visible channels.
    is_partial: bool = False


class Results:
    """The stored runs. Only `latest_run` can be stale: it is for drawing, never for metrics."""

    # Emitted when a run arrives or becomes stale, or blinding or the candidates change.
    changed = Signal()

    def __init__(self, inputs: Callable[[], Inputs], tuning: Tuning, blinding: Blinding) -> None:
        self._get_inputs, self._tuning, self._blinding = inputs, tuning, blinding
        self._latest_run = self._complete_run = Run()
        self._full_runs: dict[Chain | None, Run] = {}
        self._was_stale = False
        for signal in (blinding.changed, tuning.candidates_changed):
            # A lambda, since psygnal would cache the signal itself forever, and the recording with
            # it.
            signal.connect(lambda: self.changed.emit())

    def store_run(self, run: Run, is_latest: bool = True) -> None:
        """Store `run`. `is_latest` is false for a candidate's run."""
        if is_latest:
            self._latest_run = run
            self._complete_run = self._complete_run if run.is_partial else run
        if not run.is_preview and run.inputs == self._get_inputs():
            active_chains = {
                self._tuning.chain,
                *(candidate.chain for candidate in self._tuning.candidates),
            }
            self._full_runs = {
                c: r for c, r in (self._full_runs | {run.chain: run}).items() if c in active_chains
            }
        self._was_stale = self.is_stale
        self.changed.emit()

    def check_staleness(self) -> None:
        """Emit `changed` if staleness has changed. Call when an input may have changed."""
        was_stale, self._was_stale = self._was_stale, self.is_stale
        if was_stale != self._was_stale:
            self.changed.emit()

    @property
    def is_stale(self) -> bool:
        return self._latest_run.chain is not None and not self._is_fresh(self._latest_run)

    @property
    def latest_run(self) -> Run:
        """The newest run of the chain being tuned, which may be a preview, partial or stale."""
        return self._apply_blinding(self._latest_run)

    @property
    def has_detected_beats(self) -> bool:
        """Whether the newest complete run has beats. Not blinded, since it reveals no time."""
        result = self._complete_run.result
        return result is not None and any(map(len, result.beats.values()))

    @property
    def current_run(self) -> Run:
        """The newest run that is not partial, or an empty one while that is stale."""
        return (
            self._apply_blinding(self._complete_run)
            if self._is_fresh(self._complete_run)
            else Run()
        )

    @property
    def full_result(self) -> Result | None:
        """The current chain's result for the full recording."""
        return self.get_full_run(self._tuning.chain).result

    @property
    def candidates(self) -> list[tuple[Candidate, Result]]:
        """The pinned or displayed candidates that have a result."""
        tuning = self._tuning
        selected_candidates = (
            c for c in tuning.candidates if c.pinned or c.placement is not Placement.HIDDEN
        )
        return [
            (candidate, result)
            for candidate in selected_candidates
            if (result := self.get_full_run(candidate.chain).result)
        ]

    def get_full_run(self, chain: Chain | None) -> Run:
        """Return the full-recording run of `chain` for the current inputs, or an empty `Run`."""
        run = self._full_runs.get(chain)
        if run is None or not self._is_fresh(run, chain):
            return Run()
        return replace(run, result=self._blinding.filter_result(run.result), displayed_result=None)

    def derive_channel(self, derive: Callable[[Result], Channel | None]) -> Channel | None:
        """Apply `derive` to the full result. Like chain outputs, the channel is not blinded."""
        run = self._full_runs.get(self._tuning.chain)
        return derive(run.result) if run and run.result and self._is_fresh(run) else None

    def _apply_blinding(self, run: Run) -> Run:
        filter_result = self._blinding.filter_result
        return replace(
            run,
            result=filter_result(run.result),
            displayed_result=filter_result(run.displayed_result),
        )

    def _is_fresh(self, run: Run, chain: Chain | None = None) -> bool:
        return (run.inputs, run.chain) == (self._get_inputs(), chain or self._tuning.chain)
