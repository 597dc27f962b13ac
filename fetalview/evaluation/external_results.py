"""Another program's output as a `Result`, scored and displayed like a chain's."""

import math
import os
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import override

from fetalview.chains.chain import Chain
from fetalview.chains.result import Result
from fetalview.chains.runner import run_chain
from fetalview.core import UNCALIBRATED, Beats, Channel, FetalviewError, Heart, Recording, Role
from fetalview.evaluation.result_files import read_result_files
from fetalview.formats.reading import list_source_files, resolve_main_file
from fetalview.formats.shared.options import ReadOptions
from fetalview.methods.detectors.plain_beats import PlainBeats
from fetalview.methods.maternal.beats import MaternalBeats

# Same as the chain `plain`, so that the detector reselects its lead equally often.
_BLOCK_S = 60.0


@dataclass(frozen=True)
class ExternalResult(Chain):
    """A `Chain` that represents another program's output in a file or directory.

    Its steps detect the beats if the output has only signals. `ScoringCase.run` reads it.
    """

    path: Path = Path()
    # Hash of the files' sizes and modification times, to detect a stale result.
    file_signature: int = 0
    # Paths of the cohort's recordings whose file stems are not unique.
    namesake_paths: tuple[Path, ...] = ()

    @classmethod
    def from_path(cls, name: str, path: Path) -> ExternalResult:
        """Build an instance for `path` that uses the plain detector."""
        links, path = (
            Chain.from_steps([PlainBeats()], name).links,
            resolve_main_file(path).absolute(),
        )
        return cls(name, links, f"Read from {path}", _BLOCK_S, path).reload_steps()

    def bind_cohort(self, paths: Sequence[Path]) -> ExternalResult:
        """Return a copy that records duplicate stems in `paths`, which must not share a result."""
        counts = Counter(path.stem.casefold() for path in paths)
        namesake_paths = (path.absolute() for path in paths if counts[path.stem.casefold()] > 1)
        return replace(self, namesake_paths=tuple(namesake_paths))

    @override
    def reload_steps(self) -> ExternalResult:
        """Return a copy that compares unequal to `self` if the files have changed."""
        file_signature = 0
        with suppress(OSError):
            files = self.path.iterdir() if self.path.is_dir() else list_source_files(self.path)
            file_signature = hash(
                frozenset((s.st_size, s.st_mtime_ns) for s in map(os.stat, files))
            )
        return replace(self, file_signature=file_signature)


def build_beats_result(recording: Recording, beats: Iterable[Beats], name: str = "beats") -> Result:
    """Wrap `beats` in a `Result` with unknown run time. Each series must specify its heart."""
    return Result(
        chain=Chain(name),
        interval=(0.0, recording.duration_s),
        channels=(),
        beats={series.heart or Heart.FETAL: series for series in beats},
        spans=(),
        step_warnings=(),
        figures={},
        gaps=recording.gaps,
        supplied_hearts=frozenset(),
        compute_s=math.nan,
    )


def read_external_result(
    external_result: ExternalResult,
    recording: Recording,
    options: ReadOptions,
    unit: str | None = None,
    heart: Heart | None = None,
) -> Result:
    """Read the output for `recording`. The result's chain has steps only if they were run.

    `unit` and `heart` apply to beat times whose files do not specify them.
    """
    detector = Chain(external_result.name, external_result.links, block_s=external_result.block_s)
    files = read_result_files(
        external_result.path, recording, options, unit, external_result.namesake_paths
    )
    beats: dict[Heart, Beats] = {}
    for series in files.beats:
        series = replace(series, heart=(series_heart := series.heart or heart or Heart.FETAL))
        first_series = beats.setdefault(series_heart, series)
        if (
            len(first_series) != len(series)
            or (abs(first_series.times_s - series.times_s) > 0.002).any()
        ):
            raise FetalviewError(
                f"{first_series.source} and {series.source} contain different {series_heart} "
                "beats; remove one"
            )
    result = build_beats_result(recording, beats.values(), detector.name)
    channels = _match_input_channels(files.channels, recording)
    warnings = [("", text) for text in files.warnings]
    result = replace(result, channels=channels, spans=tuple(files.spans))
    leads = [c for c in channels if c.role is Role.FETAL_ECG]
    leads = leads or [c for c in channels if c.role is Role.ABDOMINAL]
    if leads and not beats.keys() & {heart or Heart.FETAL}:
        detection = _detect_beats(detector, leads, recording, beats.get(Heart.MATERNAL))
        fetal_beats = (
            {Heart.FETAL: detection.beats[Heart.FETAL]} if Heart.FETAL in detection.beats else {}
        )
        traces = [
            c for c in detection.channels if c.label not in {channel.label for channel in channels}
        ]
        warnings += detection.step_warnings
        result = replace(
            result,
            chain=detector,
            beats=beats | fetal_beats,
            channels=(*channels, *traces),
            spans=(*result.spans, *detection.spans),
        )
    return replace(result, step_warnings=tuple(warnings))


def _detect_beats(
    detector: Chain, leads: Sequence[Channel], recording: Recording, maternal_beats: Beats | None
) -> Result:
    """Run `detector` on `leads`. Its lead selection needs maternal beats from `recording`."""
    if maternal_beats is None and len(leads) > 1 and Role.ABDOMINAL in recording.roles:
        maternal_beats = run_chain(Chain.from_steps([MaternalBeats()], ""), recording).beats[
            Heart.MATERNAL
        ]
    cleaned_recording = Recording(
        tuple(replace(c, role=Role.ABDOMINAL) for c in leads), gaps=recording.gaps
    )
    supplied_beats = [] if maternal_beats is None else [maternal_beats]
    return run_chain(detector, cleaned_recording, supplied_beats=supplied_beats)


def _match_input_channels(channels: Sequence[Channel], recording: Recording) -> tuple[Channel, ...]:
    """Copy the label, role and unit from each channel's input, where that is unambiguous.

    Channels match by label, or by position if their count equals that of the inputs.
    """
    inputs = recording.with_role(Role.EEG) or recording.with_role(Role.ABDOMINAL)
    by_label = {channel.label: channel for channel in recording.channels}
    sources = [by_label.get(channel.label) for channel in channels]
    if not any(sources) and len(channels) == len(inputs):
        sources = list(inputs)
    matched_channels = []
    for channel, source in zip(channels, sources, strict=True):
        if source:
            unit = source.unit if channel.unit == UNCALIBRATED else channel.unit
            matched_channels.append(
                replace(channel, label=source.label, role=source.role, unit=unit)
            )
        elif channel.role is not Role.FETAL_ECG and not any(sources):
            matched_channels.append(
                replace(channel, role=inputs[0].role if inputs else Role.ABDOMINAL)
            )
        else:
            matched_channels.append(channel)
    # A direct fetal lead copied from the input is ground truth, not program output.
    direct_labels = {c.label for c in recording.with_role(Role.FETAL_ECG) if inputs}
    return tuple({c.label: c for c in matched_channels if c.label not in direct_labels}.values())
