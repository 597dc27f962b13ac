"""One recording, with the options, marks and reference that chains are run and scored with."""

import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from fetalview.analysis.exclusions import (
    collect_rejected_file_spans,
    select_beat_leads,
    select_common_intervals,
)
from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.marks.case import Case
from fetalview.annotations.marks.heart_brain_decisions import collect_decisions
from fetalview.annotations.references import (
    EMBEDDED_SOURCE,
    NO_REFERENCE,
    RATER_SOURCE_PREFIX,
    RaterMarks,
    collect_file_beats,
    find_reference,
    find_twin_reference,
    is_rater_source,
)
from fetalview.chains.chain import Chain
from fetalview.chains.chain_files import load_default_chain
from fetalview.chains.masking import get_file_mask
from fetalview.chains.result import Result
from fetalview.chains.result_cache import run_with_cache
from fetalview.chains.runner import CACHE_BYTES, Inputs, Runner
from fetalview.core import (
    Beats,
    FetalviewError,
    Heart,
    Progress,
    Recording,
    Role,
    Span,
    Stretch,
    UsageError,
    no_progress,
)
from fetalview.core.derivation import Derivation
from fetalview.evaluation.evaluation import Evaluation, evaluate_result
from fetalview.evaluation.external_results import ExternalResult, read_external_result
from fetalview.evaluation.ground_truth import GroundTruth
from fetalview.formats.reading import read_recording
from fetalview.formats.shared.options import ReadOptions
from fetalview.measures.eeg.derivations import match_derivation, resolve_derivations
from fetalview.measures.scoring import TOLERANCE_S
from fetalview.runtime.workers import get_nested_pool

REFERENCE_SOURCE = "reference"
TRUTH_SUFFIX = ".truth.edf"


@dataclass(frozen=True)
class ScoringExclusion:
    """An interval excluded from all metrics, in `recording_name` or, if empty, everywhere."""

    interval: Stretch
    recording_name: str = ""


@dataclass(frozen=True)
class ScoringProtocol:
    """Options for reading a recording, the chain's inputs, and the scoring reference."""

    read_options: ReadOptions = field(default_factory=ReadOptions)
    channels: tuple[str, ...] = ()
    # Source of supplied beats, which replace the chain's detections.
    beats: str | None = None
    reference: str | None = None
    heart: Heart | None = None
    # Time unit of a beat file that does not specify one: "s", "ms" or "samples".
    mark_unit: str | None = None
    truth: Path | None = None
    exclude: tuple[ScoringExclusion, ...] = ()
    scope: Stretch | None = None
    tolerance_s: float = TOLERANCE_S
    # Seconds excluded from all metrics at each end of the recording.
    trim_s: float = 0.0
    # The name of a standard EEG montage, or custom derivations.
    montage: str | tuple[Derivation, ...] = ()


@dataclass(frozen=True, eq=False)
class ScoringCase:
    """Thread-safe snapshot for scoring, unaffected by later edits of the annotations."""

    # All channels: the reference is independent of the chain's channel selection.
    full_recording: Recording
    protocol: ScoringProtocol = field(default_factory=ScoringProtocol)
    marks: RaterMarks = field(default_factory=RaterMarks)
    details: Case = field(default_factory=Case)
    problems: tuple[str, ...] = ()
    cache_bytes: int = CACHE_BYTES
    # The raters' "heart or brain?" decisions.
    decisions: tuple[Span, ...] = ()

    @classmethod
    def from_annotated(
        cls,
        annotated: AnnotatedRecording,
        protocol: ScoringProtocol | None = None,
        rater: str | None = None,
    ) -> ScoringCase:
        """Snapshot `annotated`, giving precedence to the decisions of `rater`.

        `rater` defaults to the one who supplies the beats, else the last editor.
        """
        source = (protocol.beats if protocol else None) or ""
        source_rater = (
            source.removeprefix(RATER_SOURCE_PREFIX)
            if source.startswith(RATER_SOURCE_PREFIX)
            else None
        )
        rater = rater or source_rater or annotated.document.settings.get("rater")
        return cls(
            annotated.recording,
            protocol or ScoringProtocol(),
            RaterMarks.from_annotated(annotated),
            annotated.case,
            annotated.store.status.problems,
            decisions=collect_decisions(rater, map(annotated.get_layer, annotated.raters)),
        )

    @cached_property
    def recording(self) -> Recording:
        """The recording restricted to the chain's input channels."""
        return (
            self.full_recording.select(self.protocol.channels)
            if self.protocol.channels
            else self.full_recording
        )

    @property
    def weeks(self) -> float | None:
        """Gestational age in weeks, parsed from text such as "39+2" or "39.3"; None if absent."""
        match = re.match(r"\s*(\d+(?:\.\d+)?)[a-z ]*(?:\+\s*(\d))?", self.details.gestation)
        return float(match[1]) + int(match[2] or 0) / 7 if match else None

    @cached_property
    def supplied_beats(self) -> tuple[Beats, ...]:
        """Beats that replace the chain's detections."""
        source = self.protocol.beats
        if source is None:
            return ()
        if is_rater_source(source):
            layer = self.marks.get_layer(source)
            supplied_beats = tuple(beats for heart in Heart if len(beats := layer.get_beats(heart)))
        elif source == EMBEDDED_SOURCE:
            embedded_beats = collect_file_beats(
                self.full_recording, self.protocol.heart or self.marks.heart
            )
            supplied_beats = tuple(
                {beats.heart: beats for beats in embedded_beats if len(beats)}.values()
            )
        elif source == REFERENCE_SOURCE:
            supplied_beats = (
                (self.ground_truth.reference.beats,) if self.ground_truth.reference else ()
            )
        else:
            reference = find_reference(self.full_recording, source, unit=self.protocol.mark_unit)
            supplied_beats = (reference.beats,) if reference else ()
        if not supplied_beats:
            raise FetalviewError(f"--beats {source} has no beats; specify a beat file or a rater")
        return supplied_beats

    @cached_property
    def ground_truth(self) -> GroundTruth:
        protocol, full_recording = self.protocol, self.full_recording
        reference = find_reference(
            full_recording, protocol.reference, protocol.heart, self.marks, protocol.mark_unit
        )
        names = (
            "",
            full_recording.name,
            *((full_recording.path.name, full_recording.path.stem) if full_recording.path else ()),
        )
        is_fetal = reference is not None and reference.heart is Heart.FETAL
        end_s = full_recording.duration_s
        edges = (
            ((0.0, protocol.trim_s), (end_s - protocol.trim_s, end_s)) if protocol.trim_s else ()
        )
        # No chain receives these samples, so none is scored on them.
        exclusions = get_file_mask(full_recording, self._rejected_spans).exclusions
        masked_intervals = select_common_intervals(
            [item for item in exclusions if item.stop_s > item.start_s],
            select_beat_leads(full_recording),
        )
        return GroundTruth(
            reference,
            find_twin_reference(full_recording, protocol.reference, self.marks, protocol.mark_unit)
            if is_fetal
            else None,
            self._load_clean_signal(),
            protocol.scope,
            (*edges, *(item.interval for item in protocol.exclude if item.recording_name in names)),
            protocol.tolerance_s,
            masked_intervals,
        )

    @cached_property
    def montage(self) -> tuple[Derivation, ...]:
        """The requested derivations; empty for the default montage."""
        requested_montage, eeg = self.protocol.montage, self.recording.with_role(Role.EEG)
        if not requested_montage or not eeg:
            return ()
        if not isinstance(requested_montage, str) and not any(
            match_derivation(item, eeg) for item in requested_montage
        ):
            raise UsageError("the recording has none of the EEG channels of the montage")
        return resolve_derivations(eeg, requested_montage)

    @property
    def inputs(self) -> Inputs:
        return Inputs(
            self.recording, self.supplied_beats, self.decisions, self.montage, self._rejected_spans
        )

    @cached_property
    def _rejected_spans(self) -> tuple[Span, ...]:
        return collect_rejected_file_spans(self.marks.layers.values())

    @cached_property
    def runner(self) -> Runner:
        return self.inputs.create_runner(self.cache_bytes)

    def require_reference(self) -> None:
        """Raise unless a reference or clean signal exists, or the protocol requests none."""
        if not (
            self.ground_truth.reference
            or self.ground_truth.truth
            or self.protocol.reference == NO_REFERENCE
        ):
            raise FetalviewError(
                "no reference beats in the recording or a sidecar file; pass --reference, or "
                f"`--reference {NO_REFERENCE}` for reference-free metrics"
            )

    def select_default_chain(self) -> Chain:
        """Return the built-in chain for the channel roles. A tuned chain requires --chain."""
        chain = load_default_chain(self.recording)
        if chain is None:
            raise FetalviewError(
                "no channel has a role that a chain can process; assign one, as in "
                f"--role {self.recording.channels[0].label}=abdominal"
            )
        return chain

    def run(self, chain: Chain, progress: Progress = no_progress) -> Result:
        if isinstance(chain, ExternalResult):
            protocol = self.protocol
            return read_external_result(
                chain,
                self.full_recording,
                protocol.read_options,
                protocol.mark_unit,
                protocol.heart,
            )
        return self.runner.run(chain, progress=progress, workers=get_nested_pool())

    def load_or_run(
        self, chain: Chain, progress: Progress = no_progress, resume: bool = True
    ) -> Result:
        """As `run`, but with `resume` share the result with the window and other commands."""
        if not resume or isinstance(chain, ExternalResult):
            return self.run(chain, progress)
        return run_with_cache(self.inputs, chain, progress, get_nested_pool())

    def evaluate(self, result: Result) -> Evaluation:
        return evaluate_result(result, self.recording, self.ground_truth)

    def with_scope(self, scope: Stretch) -> ScoringCase:
        """Return a copy scored on `scope` only, sharing the ground truth and the runner."""
        scoped_case = replace(self, protocol=replace(self.protocol, scope=scope))
        vars(scoped_case).update(
            ground_truth=replace(self.ground_truth, scope=scope), runner=self.runner
        )
        return scoped_case

    def _load_clean_signal(self) -> Recording | None:
        if self.protocol.truth is not None:
            return read_recording(self.protocol.truth)
        if self.protocol.reference == NO_REFERENCE:
            return None
        if self.full_recording.path is None:
            from fetalview.simulate.simulation import get_ground_truth

            return get_ground_truth(self.full_recording)
        sidecar_path = self.full_recording.path.with_name(
            self.full_recording.path.stem + TRUTH_SUFFIX
        )
        return read_recording(sidecar_path) if sidecar_path.is_file() else None


def open_scoring_case(path: Path, protocol: ScoringProtocol | None = None) -> ScoringCase:
    """Open `path` read-only, with the roles and marks in its sidecar files."""
    protocol = protocol or ScoringProtocol()
    return ScoringCase.from_annotated(
        AnnotatedRecording.open(path, protocol.read_options), protocol
    )
