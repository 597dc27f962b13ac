"""Running a chain on a file and writing its outputs."""

import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from fetalview.annotations.neonatal import is_neonatal
from fetalview.annotations.storage.lock import try_acquire_lock
from fetalview.batch.destinations import (
    RECORD_FORMAT,
    Destination,
    claim_destination,
    compute_checksum,
    plan_destinations,
)
from fetalview.chains.cache_keys import compute_chain_key, compute_signals_key
from fetalview.chains.chain import Chain
from fetalview.chains.chain_files import chain_to_table
from fetalview.chains.result import Result
from fetalview.chains.result_cache import compute_result_key, save_cached_result
from fetalview.core import Beats, FetalviewError, Heart, Progress, Recording
from fetalview.core.decisions import DECISION_LABELS
from fetalview.core.progress import scale_progress
from fetalview.core.version import VERSION
from fetalview.evaluation.batch import ChainEntry
from fetalview.evaluation.evaluation import evaluate_result
from fetalview.evaluation.ground_truth import GroundTruth
from fetalview.evaluation.scoring_case import ScoringCase, ScoringProtocol, open_scoring_case
from fetalview.formats.export.anonymisation import (
    build_identifier_pattern,
    redact_identifiers,
    strip_result_identifiers,
)
from fetalview.formats.marks.beat_lists import write_beats, write_spans
from fetalview.formats.overwrite import compute_digest, watch_source
from fetalview.formats.shared.staging import remove_abandoned_staging
from fetalview.methods.signals import Removal
from fetalview.runtime.cache import compute_key
from fetalview.runtime.workers import start_on_idle_core

FORMAT_VERSION = 1


@dataclass(frozen=True)
class RunReport:
    """Report of `run` for one recording. `is_resumed` if its files were up to date."""

    chain: str
    summary: Mapping[str, float | None]
    warnings: tuple[str, ...]
    is_resumed: bool
    removals: tuple[Removal, ...] = ()
    # The output base name, which may differ from the planned one after a concurrent run.
    name: str = ""
    is_newborn: bool = False


@dataclass(frozen=True)
class RunJob:
    """Runs a chain on one recording and writes its files."""

    title: str
    path: Path
    destination: Destination
    entry: ChainEntry
    protocol: ScoringProtocol
    # All input files of the command; none may be overwritten.
    inputs: tuple[Path, ...] = ()
    resume: bool = True
    overwrite: bool = False

    def __call__(self, progress: Progress) -> RunReport:
        check_source = watch_source(self.path)
        case = replace(open_scoring_case(self.path, self.protocol), cache_bytes=0)
        chain = self.entry.resolve(case)
        destination = self.destination
        self.discard()
        destination.create_policy(self.inputs, self.overwrite).check_paths(destination.paths)
        record = self.destination.read_record() if self.resume else {}
        get_key = start_on_idle_core(lambda: self._compute_key(case, chain))
        is_resumed = "key" in record and record["key"] == get_key() and self._is_complete(record)
        if not is_resumed:
            result = case.run(chain, scale_progress(progress, 0.0, 0.85))
            _create_directory(destination.directory)
            wait_for_cache = start_on_idle_core(partial(_cache_result, case, result, check_source))
            with claim_destination(self.destination, self.path) as destination:
                job = replace(self, destination=destination)
                write_progress = scale_progress(progress, 0.85, 1.0)
                record = job._write_outputs(case, result, get_key(), check_source, write_progress)
            wait_for_cache()
        removals = tuple(Removal(**entry) for entry in record["ecg_removed"])
        return RunReport(
            chain.name,
            record["summary"],
            tuple(record["warnings"]),
            is_resumed,
            removals,
            destination.name,
            is_neonatal(case.recording),
        )

    def discard(self) -> None:
        """Remove the staged files of a killed process."""
        remove_abandoned_staging(self.destination.directory)
        # Releasing a lock deletes its file.
        with suppress(OSError):
            if lock := try_acquire_lock(self.destination.record_path):
                lock.release()

    def _compute_key(self, case: ScoringCase, chain: Chain) -> str:
        recording = case.recording
        return compute_key(
            compute_signals_key(recording, case.supplied_beats),
            case.decisions,
            case.inputs.file_mask.exclusions,
            compute_chain_key(chain),
            (recording.start, dict(recording.header), recording.warnings, case.problems),
            (self.path.resolve(), recording.fingerprint, self.protocol.beats, case.montage),
        )

    def _is_complete(self, record: Mapping[str, Any]) -> bool:
        has_fields = {"summary", "warnings", "ecg_removed"} <= set(record)
        has_fields &= record.get("checksum") == compute_checksum(dict(record))
        return has_fields and record.get("files") == _hash_outputs(self.destination)

    def _write_outputs(
        self,
        case: ScoringCase,
        result: Result,
        cache_key: str,
        check_source: Callable[[], None],
        progress: Progress,
    ) -> dict[str, Any]:
        """Stage all output files, and move them to the destination only when all are complete."""
        destination, recording = self.destination, case.recording
        get_summary = start_on_idle_core(
            lambda: dict(evaluate_result(result, recording, GroundTruth()).values)
        )
        hearts = [heart for heart in Heart if heart is not Heart.FETAL2 or heart in result.beats]
        # The record is moved last, since it holds the other files' digests.
        files = [destination.record_path, destination.signals_path, destination.spans_path]
        files += map(destination.get_beats_path, hearts)
        obsolete_paths = [path for path in destination.paths if path not in files]
        policy = destination.create_policy(self.inputs, self.overwrite)
        redact = partial(redact_identifiers, identifiers=build_identifier_pattern(recording))
        output = strip_result_identifiers(recording, result.channels, result.spans)
        with policy.stage_files(files, obsolete_paths) as directory:
            staged = replace(destination, directory=directory)
            for heart in hearts:
                write_beats(staged.get_beats_path(heart), result.beats.get(heart, Beats()))
            write_spans(staged.spans_path, output.spans)
            losses = _write_signals(output, destination.signals_path, directory, progress)
            record = self._build_record(case, result, losses, get_summary(), redact)
            record |= {"key": cache_key, "files": _hash_outputs(staged)}
            record["checksum"] = compute_checksum(record)
            staged.record_path.write_bytes((json.dumps(record, indent=2) + "\n").encode())
            check_source()
        return record

    def _build_record(
        self,
        case: ScoringCase,
        result: Result,
        losses: Sequence[str],
        summary: object,
        redact: Callable[[str], str],
    ) -> dict[str, Any]:
        recording = case.recording
        warnings = (*recording.warnings, *case.problems, *result.warnings, *losses)
        return {
            "format": RECORD_FORMAT,
            "format_version": FORMAT_VERSION,
            "version": VERSION,
            "input": {
                "path": str(self.path.resolve()),
                "fingerprint": recording.fingerprint,
                "duration_s": recording.duration_s,
                "channels": [
                    {"label": redact(c.label), "fs_hz": c.fs_hz, "role": c.role}
                    for c in recording.channels
                ],
                "given_beats": dict.fromkeys(sorted(result.supplied_hearts), self.protocol.beats),
                "heart_or_brain": [
                    asdict(replace(span, note="", channel=span.channel and redact(span.channel)))
                    for span in result.decisions
                    if span.label in DECISION_LABELS
                ],
            },
            "chain": chain_to_table(result.chain),
            "warnings": list(map(redact, warnings)),
            "summary": summary,
            "ecg_removed": [
                asdict(removal) | {"channel": redact(removal.channel)}
                for removal in result.removals
            ],
        }


def build_run_jobs(
    paths: Sequence[Path],
    output_directory: Path,
    entry: ChainEntry,
    protocol: ScoringProtocol,
    resume: bool = True,
    overwrite: bool = False,
) -> list[RunJob]:
    """Return one job per recording, each with a unique name in `output_directory`."""
    inputs = tuple(path.absolute() for path in (*paths, *map(Path, filter(None, [protocol.beats]))))
    return [
        RunJob(str(path), path.absolute(), destination, entry, protocol, inputs, resume, overwrite)
        for path, destination in zip(
            paths, plan_destinations(paths, output_directory.absolute()), strict=True
        )
    ]


def _cache_result(case: ScoringCase, result: Result, check_source: Callable[[], None]) -> None:
    """Store `result` for `measure`, `report` and the window."""
    # The key is memoised, so it describes the file that `check_source` then finds unchanged.
    if compute_result_key(case.inputs, result.chain):
        check_source()
        save_cached_result(case.inputs, result)


def _write_signals(
    output: Recording, path: Path, directory: Path, progress: Progress
) -> tuple[str, ...]:
    """Write the signals to `directory` and return the export losses.

    Beats are omitted, since they would later be read as the file's reference.
    """
    from fetalview.formats.writing import plan_export

    export = plan_export(
        replace(output, spans=()), path, progress=scale_progress(progress, 0.0, 0.2)
    )
    export.write_files(directory, scale_progress(progress, 0.2, 1.0))
    return tuple(loss for loss in export.losses if loss not in export.interoperability_losses)


def _create_directory(directory: Path) -> None:
    try:
        directory.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FetalviewError(
            f"the directory {directory} cannot be created ({error.strerror}); choose another "
            "with --out"
        ) from None


def _hash_outputs(destination: Destination) -> dict[str, str]:
    paths = (path for path in destination.paths if path != destination.record_path)
    return {path.name: compute_digest(path) for path in paths if path.is_file()}
