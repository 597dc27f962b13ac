"""Lookup of the reference beats for scoring a chain, with their provenance."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.heart_inference import HeartInference, infer_heart
from fetalview.annotations.marks.layer import CONSENSUS, RaterLayer
from fetalview.core import Beats, FetalviewError, Heart, Recording, Reference
from fetalview.core.intervals import subtract_intervals, sum_durations_s
from fetalview.formats.marks.mark_files import read_marks
from fetalview.formats.marks.sidecars import read_sidecar_beats, read_sidecar_marks
from fetalview.formats.shared.mark_rows import split_mark_rows

# Sources that are not files.
NO_REFERENCE = "none"
EMBEDDED_SOURCE = "file"
CONSENSUS_SOURCE = "consensus"
RATER_SOURCE_PREFIX = "rater:"
# Includes the first and last beat despite rounding of their times.
_ROUNDING_S = 1e-6


@dataclass(frozen=True)
class RaterMarks:
    """A thread-safe snapshot of the marks of an `AnnotatedRecording`."""

    layers: Mapping[str, RaterLayer] = field(default_factory=dict)
    reviewed_references: Mapping[Heart, Reference | None] = field(default_factory=dict)
    # The heart that the user assigned to the reference marks.
    heart: Heart | None = None

    @classmethod
    def from_annotated(cls, annotated: AnnotatedRecording) -> RaterMarks:
        """Take each heart's reference from the consensus, or else the rater who reviewed most."""
        layers = {rater: annotated.get_layer(rater) for rater in annotated.raters}
        reviewed_references = {}
        for heart in Heart if layers else ():
            reviewed_s = {
                name: sum_durations_s(layer.get_reviewed_intervals(heart))
                for name, layer in layers.items()
            }
            rater = (
                CONSENSUS
                if reviewed_s.get(CONSENSUS)
                else max(reviewed_s, key=reviewed_s.__getitem__)
            )
            reviewed_references[heart] = layers[rater].build_reference(
                heart, annotated.recording.gaps
            )
        return cls(layers, reviewed_references, annotated.reference_heart)

    def get_layer(self, source: str) -> RaterLayer:
        rater = (
            CONSENSUS if source == CONSENSUS_SOURCE else source.removeprefix(RATER_SOURCE_PREFIX)
        )
        if rater not in self.layers:
            remedy = f"use one of {', '.join(self.layers)}" if self.layers else "it has no raters"
            raise FetalviewError(f"there are no annotations by {rater!r}; {remedy}")
        return self.layers[rater]


def find_reference(
    recording: Recording,
    source: str | None = None,
    heart: Heart | None = None,
    marks: RaterMarks | None = None,
    unit: str | None = None,
) -> Reference | None:
    """Return the first of: `source`, reviewed beats, a sidecar file, the embedded marks.

    `source` is a beat file, a directory of them, a sidecar extension, or one of the keywords above.
    `heart` requests that heart's beats, and overrides the inferred heart if no other marks exist.
    Marks without a heart are compared with the maternal beats.
    """
    marks = marks or RaterMarks()
    heart = heart or marks.heart
    if source == NO_REFERENCE:
        return None
    if source is not None and is_rater_source(source):
        return _get_rater_reference(marks.get_layer(source), heart, recording)
    if source is not None:
        return _select_reference(
            _read_source_series(recording, source, unit), heart, recording, source_name=source
        )
    if reviewed_reference := marks.reviewed_references.get(heart or Heart.FETAL):
        return reviewed_reference
    reference = _select_reference(_iter_all_series(recording), heart, recording)
    if heart is None and (reference is None or reference.heart is Heart.MATERNAL):
        return marks.reviewed_references.get(Heart.MATERNAL) or reference
    return reference


def find_twin_reference(
    recording: Recording, source: str | None, marks: RaterMarks, unit: str | None
) -> Reference | None:
    """Return the second fetus's reference, from the same source as the first's."""
    if source is not None and is_rater_source(source):
        return marks.get_layer(source).build_reference(Heart.FETAL2, recording.gaps)
    if source is None and (reviewed_reference := marks.reviewed_references.get(Heart.FETAL2)):
        return reviewed_reference
    series = (
        _iter_all_series(recording, False)
        if source is None
        else _read_source_series(recording, source, unit)
    )
    twin_beats = next((beats for beats in series if beats.heart is Heart.FETAL2), None)
    return (
        None
        if twin_beats is None
        else _build_reference(twin_beats, HeartInference(Heart.FETAL2, ""), recording)
    )


def list_reference_sources(recording: Recording, marks: RaterMarks) -> dict[str, str]:
    """Return the display name of each available reference source, keyed by source."""
    sources = {
        CONSENSUS_SOURCE if rater == CONSENSUS else RATER_SOURCE_PREFIX + rater: rater
        for rater, layer in marks.layers.items()
        if any(layer.get_reviewed_intervals(heart) for heart in Heart)
    }
    if recording.path is not None:
        sidecar_paths = (
            recording.path.with_name(beats.source)
            for beats in _read_sidecar_series(recording, False)
        )
        sources |= {str(path.absolute()): path.name for path in sidecar_paths}
    if any(map(len, recording.beats)):
        sources[EMBEDDED_SOURCE] = _describe_embedded_marks(recording).capitalize()
    return sources


def is_rater_source(source: str) -> bool:
    return source == CONSENSUS_SOURCE or source.startswith(RATER_SOURCE_PREFIX)


def is_keyword_source(source: str) -> bool:
    """Return whether `source` is a keyword rather than a file."""
    return source in (NO_REFERENCE, EMBEDDED_SOURCE) or is_rater_source(source)


def _get_rater_reference(layer: RaterLayer, heart: Heart | None, recording: Recording) -> Reference:
    for candidate_heart in (heart,) if heart else (Heart.FETAL, Heart.MATERNAL):
        if reference := layer.build_reference(candidate_heart, recording.gaps):
            return reference
    raise FetalviewError(
        f"{layer.rater} has reviewed no {heart or Heart.FETAL} beats; mark an interval as reviewed "
        "in the window, or choose another reference"
    )


def _select_reference(
    series: Iterable[Beats], heart: Heart | None, recording: Recording, source_name: str = ""
) -> Reference | None:
    """Use the first series of `heart` (fetal by default), or else the first series."""
    fallbacks = []
    for beats in series:
        inference = (
            HeartInference(beats.heart, "") if beats.heart else infer_heart(beats, recording)
        )
        if inference.heart is (heart or Heart.FETAL):
            return _build_reference(beats, inference, recording)
        if source_name or inference.heart is not Heart.FETAL2:
            fallbacks.append((beats, inference))
    if not fallbacks:
        if source_name:
            raise FetalviewError(f"the reference {source_name} holds no beats; choose another")
        return None
    beats, inference = fallbacks[0]
    if heart is not None:
        inference = HeartInference(
            heart, f"taken as {heart} as asked, though they seem {inference.heart}"
        )
    return _build_reference(beats, inference, recording)


def _build_reference(beats: Beats, inference: HeartInference, recording: Recording) -> Reference:
    """Return a reference over the extent of `beats`, or the full recording if there are none."""
    times_s = beats.times_s
    bounds_s = (times_s[0], times_s[-1]) if len(beats) else (0.0, recording.duration_s)
    interval = (float(bounds_s[0]) - _ROUNDING_S, float(bounds_s[1]) + _ROUNDING_S)
    description = f"{beats.source} ({inference.reason})" if inference.reason else beats.source
    return Reference(
        replace(beats, heart=inference.heart),
        inference.heart,
        subtract_intervals([interval], recording.gaps),
        description,
    )


def _iter_all_series(recording: Recording, strict: bool = True) -> Iterator[Beats]:
    yield from _read_sidecar_series(recording, strict)
    yield from _get_embedded_series(recording)


def _read_sidecar_series(recording: Recording, strict: bool = True) -> Iterable[Beats]:
    """Return the sidecar beat series of `recording`, skipping unreadable files unless `strict`."""

    return read_sidecar_beats(recording) if strict else read_sidecar_marks(recording).beats


def _get_embedded_series(recording: Recording) -> list[Beats]:
    display_name = _describe_embedded_marks(recording)
    return [replace(beats, source=display_name) for beats in recording.beats if len(beats)]


def _describe_embedded_marks(recording: Recording) -> str:
    return "the simulator's beats" if recording.simulated else "the file's annotations"


def _read_source_series(recording: Recording, source: str, unit: str | None) -> Iterable[Beats]:

    if source == EMBEDDED_SOURCE:
        return _get_embedded_series(recording)
    path, recording_path = Path(source), recording.path
    candidates = [path]
    if recording_path is not None and path.is_dir():
        return _read_sidecar_series(replace(recording, path=path / recording_path.name))
    if recording_path is not None and path.name == source:
        extension = source.lstrip(".")
        candidates += [
            recording_path.with_name(f"{name}.{extension}")
            for name in (recording_path.stem, recording_path.name)
        ]
    for candidate in candidates:
        if candidate.is_file():
            rows = read_marks(candidate, recording, unit).rows
            series, spans = split_mark_rows(rows, candidate.name)
            return series if series or spans else [Beats(source=candidate.name)]
    raise FetalviewError(
        f"there is no beat file {source}; give a path, a directory or an extension, or one of "
        f"{EMBEDDED_SOURCE}, {CONSENSUS_SOURCE}, {RATER_SOURCE_PREFIX}NAME"
    )


def collect_file_beats(recording: Recording, heart: Heart | None) -> list[Beats]:
    """Return the embedded and sidecar beat series, each with its declared or inferred heart."""
    series = [beats for beats in recording.beats if beats.heart]
    # A corrupt beat file is reported during scoring, and ignored here.
    with suppress(FetalviewError):
        marks = RaterMarks(heart=heart)
        references = (
            find_reference(recording, marks=marks),
            find_twin_reference(recording, None, marks, None),
        )
        series += [reference.beats for reference in references if reference]
    return series
