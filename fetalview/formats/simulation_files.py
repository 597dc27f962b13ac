"""Export of a simulated recording, with ground-truth sidecars for scoring."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fetalview.core import Beats, FetalviewError, Heart, Recording, no_progress
from fetalview.formats.export.anonymisation import (
    Anonymiser,
    build_identifier_pattern,
    redact_identifiers,
    strip_identifiers,
)
from fetalview.formats.marks.beat_lists import write_beats, write_spans
from fetalview.formats.marks.mark_files import read_marks
from fetalview.formats.overwrite import OverwritePolicy, compute_digest
from fetalview.formats.reading import EDF_SUFFIXES, read_recording
from fetalview.formats.writing import plan_export
from fetalview.simulate.simulation import Simulation


def save_simulation(
    simulation: Simulation, path: Path, source: Recording | None = None, overwrite: bool = False
) -> tuple[list[Path], tuple[str, ...]]:
    """Write `simulation` and return (paths written, export losses).

    Only the files of an earlier simulation are overwritten. `source` is the recording that the
    simulation was derived from, if any.
    """

    recording, truth_recording = simulation.recording, simulation.truth
    truth_path, spans_path = path.with_suffix(".truth.edf"), path.with_suffix(".spans.csv")
    if source:
        recording = _strip_source_identifiers(recording, source)
        truth_recording = _strip_source_identifiers(truth_recording, source)
    plans = plan_export(recording, path), plan_export(truth_recording, truth_path)
    beat_paths = {heart: path.with_suffix(f".{heart}.csv") for heart in Heart}
    signal_paths = [file for plan in plans for file in plan.files]
    # An empty fetal list is a valid reference: it means that there is no fetus.
    beats_by_heart = {Heart.FETAL: Beats(), **{beats.heart: beats for beats in recording.beats}}
    written_paths = [
        *signal_paths,
        *(file for heart, file in beat_paths.items() if heart in beats_by_heart),
        spans_path,
    ]
    candidates = (*beat_paths.values(), *plans[0].obsolete)
    obsolete_paths = [file for file in candidates if file not in written_paths]
    policy = OverwritePolicy("simulate", overwrite, [source.path] if source and source.path else [])
    if not policy.is_registered(path):
        policy = replace(policy, manifest=_infer_manifest(path, truth_path, beat_paths, spans_path))
    with policy.stage_files(written_paths, obsolete_paths) as directory:
        for plan in plans:
            plan.write_files(directory, no_progress)
        for heart, file in beat_paths.items():
            if heart in beats_by_heart:
                write_beats(directory / file.name, beats_by_heart[heart], confidence=False)
        write_spans(directory / spans_path.name, recording.spans)
    return written_paths, tuple(dict.fromkeys(loss for plan in plans for loss in plan.losses))


def _infer_manifest(
    path: Path, truth_path: Path, beat_paths: dict[Heart, Path], spans_path: Path
) -> dict[str, str]:
    """Return the SHA-256 digests by file name if `path` is an unmodified simulation, else {}.

    This covers simulations that were copied or written by an earlier release. Both EDF headers must
    be flagged as simulated, and the CSV lists must equal the EDF marks.
    """
    if path.suffix.lower() not in EDF_SUFFIXES:
        return {}
    with suppress(FetalviewError, OSError, ValueError):
        recording = read_recording(path)
        beat_times = {beats.heart: beats.times_s for beats in recording.beats}
        beat_paths = {heart: file for heart, file in beat_paths.items() if file.exists()}
        are_lists_unmodified = all(
            _are_times_equal(
                list(map(float, file.read_bytes().split()[1:])), beat_times.get(heart, ())
            )
            for heart, file in beat_paths.items()
        )
        rows = read_marks(spans_path, recording).rows
        if (
            recording.simulated
            and read_recording(truth_path).simulated
            and are_lists_unmodified
            and sorted(row.label for row in rows) == sorted(s.label for s in recording.spans)
            and _are_times_equal(
                [(r.onset_s, r.onset_s + r.duration_s) for r in rows],
                [s.stretch for s in recording.spans],
            )
        ):
            return {
                f.name: compute_digest(f)
                for f in (path, truth_path, spans_path, *beat_paths.values())
            }
    return {}


def _are_times_equal(first_s: ArrayLike, second_s: ArrayLike) -> bool:
    first_sorted_s, second_sorted_s = np.sort(first_s, axis=None), np.sort(second_s, axis=None)
    return len(first_sorted_s) == len(second_sorted_s) and np.allclose(
        first_sorted_s, second_sorted_s, rtol=0, atol=1e-5
    )


def _strip_source_identifiers(derived: Recording, source: Recording) -> Recording:
    """Return `derived` with the identifiers of `source` removed from its channels and spans."""
    channels = strip_identifiers(
        replace(derived, header=source.header, simulated=source.simulated)
    ).channels
    anonymiser, identifiers = Anonymiser(source), build_identifier_pattern(source)
    redacted_spans = tuple(
        replace(
            span,
            label=anonymiser.map_label(span.label),
            channel=span.channel and redact_identifiers(span.channel, identifiers),
            note="",
        )
        for span in derived.spans
    )
    return replace(derived, channels=channels, spans=redacted_spans)
