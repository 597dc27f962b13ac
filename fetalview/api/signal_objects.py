"""The recording and the result that scripts receive, with their conversions and exports."""

import os
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fetalview.api.containers import BeatsByHeart, BeatsTuple, SpanTuple, resample_channels
from fetalview.chains.result import Result
from fetalview.core import Beats, Channel, Heart, Recording, no_progress
from fetalview.core.marks import PandasFrame
from fetalview.formats.export.anonymisation import strip_result_identifiers

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from mne.io import RawArray

# Aliases are evaluated lazily, so `inspect.signature` works without these imports.
type MatplotlibFigure = Figure
type MneRaw = RawArray
type PathArgument = str | os.PathLike[str]
_PACKAGE_DIRECTORY = str(Path(__file__).parents[1]) + os.sep


def issue_warning(message: str) -> None:
    """Warn at the line of the user's script."""
    warnings.warn(message, skip_file_prefixes=(_PACKAGE_DIRECTORY,))


@dataclass(frozen=True, eq=False, repr=False)
class ScriptRecording(Recording):
    """The return type of `fetalview.read`."""

    beats: BeatsTuple = BeatsTuple()  # noqa: RUF009
    spans: SpanTuple = SpanTuple()  # noqa: RUF009

    @classmethod
    def from_recording(cls, recording: Recording) -> ScriptRecording:
        values = {field.name: getattr(recording, field.name) for field in fields(Recording)}
        values |= {"beats": BeatsTuple(recording.beats), "spans": SpanTuple(recording.spans)}
        return cls(**values)

    def load_annotations(self) -> ScriptRecording:
        """Return a copy whose beats and spans include those of sidecar files, such as NAME.fqrs."""
        from fetalview.formats.marks.sidecars import read_all_marks

        beats, spans, sidecar_warnings = read_all_marks(self)
        all_warnings = (*self.warnings, *sidecar_warnings)
        return replace(self, beats=BeatsTuple(beats), spans=SpanTuple(spans), warnings=all_warnings)

    def to_data_frame(self) -> PandasFrame:
        """Return a column per channel, indexed by `time_s`, at the rate of `to_mne`; µV stay µV."""
        from pandas import DataFrame, Index

        times_s, samples = resample_channels(self)
        return DataFrame(samples.T, Index(times_s, name="time_s"), [c.label for c in self.channels])

    def to_mne(self) -> MneRaw:
        """Return the samples in volts as an MNE `Raw`, with the marks as annotations.

        A `Raw` has one rate, so slower channels are interpolated linearly to the highest.
        """
        from fetalview.api.mne_export import build_raw

        return build_raw(self)

    def plot(self, start_s: float = 0.0, duration_s: float = 10.0) -> MatplotlibFigure:
        """Return a Matplotlib figure of the channels, beats and spans in an interval."""
        from fetalview.api.plotting import plot_recording

        return plot_recording(self, start_s, duration_s)

    def save(
        self, path: PathArgument, *, overwrite: bool = False, anonymise: bool = False
    ) -> list[Path]:
        """Write the channels, beats and spans as .edf, .bdf, .hea or .csv; return the paths.

        Whatever the format cannot store is issued as a warning.
        """
        return _save_files(self, Path(path), self.path, overwrite, anonymise)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ScriptResult(Result):
    """The return type of `Chain.run`."""

    beats: BeatsByHeart
    spans: SpanTuple
    # The output channels (the inputs if there is none) and the marks, without patient identifiers.
    _output: ScriptRecording
    _source_path: Path | None

    @classmethod
    def from_result(cls, result: Result, recording: Recording) -> ScriptResult:
        values: dict[str, Any] = {f.name: getattr(result, f.name) for f in fields(Result)}
        values |= {"beats": BeatsByHeart(result.beats), "spans": SpanTuple(result.spans)}
        output = strip_result_identifiers(recording, result.channels, result.spans)
        output = ScriptRecording.from_recording(replace(output, beats=tuple(result.beats.values())))
        return cls(**values, _output=output, _source_path=recording.path)

    def channel(self, label: str) -> Channel:
        """Return the output channel `label`."""
        return Recording(self.channels, f"the result of {self.chain.name}").channel(label)

    def to_data_frame(self) -> PandasFrame:
        """Return a column per output channel, indexed by `time_s`."""
        return self._output.to_data_frame()

    def to_mne(self) -> MneRaw:
        """Return the output channels as an MNE `Raw`, with beats and spans as annotations."""
        return self._output.to_mne()

    def plot(self, start_s: float = 0.0, duration_s: float = 10.0) -> MatplotlibFigure:
        """Return a Matplotlib figure of the output channels, beats and spans in an interval."""
        return self._output.plot(start_s, duration_s)

    def save(self, path: PathArgument, *, overwrite: bool = False) -> list[Path]:
        """Write the signals to `path`, with the beat and span tables of `fetalview run` beside it.

        Beats stay out of the signal file, where they would later be read as its reference.
        """
        path, output = Path(path), self._output
        tables: dict[Path, Beats | SpanTuple | None] = {
            path.with_suffix(f".{heart}.csv"): self.beats.get(heart) for heart in Heart
        }
        tables[path.with_suffix(".spans.csv")] = output.spans
        signals = replace(output, beats=BeatsTuple(), spans=SpanTuple())
        return _save_files(signals, path, self._source_path, overwrite, False, tables.items())


def _save_files(
    recording: Recording,
    path: Path,
    source_path: Path | None,
    overwrite: bool,
    anonymise: bool,
    tables: Iterable[tuple[Path, Beats | SpanTuple | None]] = (),
) -> list[Path]:
    """Write `recording` and `tables` atomically. A table that is None is obsolete."""
    from fetalview.formats.marks.beat_lists import write_beats, write_spans
    from fetalview.formats.overwrite import OverwritePolicy
    from fetalview.formats.writing import plan_export

    plan = plan_export(recording, path, anonymise=anonymise)
    contents = {file: table for file, table in tables if table is not None}
    files = [*plan.files, *contents]
    obsolete: Sequence[Path] = [*plan.obsolete, *(file for file, table in tables if table is None)]
    policy = OverwritePolicy("save", overwrite, [source_path] if source_path else [])
    with policy.stage_files(files, obsolete) as directory:
        plan.write_files(directory, no_progress)
        for file, table in contents.items():
            if isinstance(table, Beats):
                write_beats(directory / file.name, table)
            else:
                write_spans(directory / file.name, table)
    for loss in plan.losses:
        issue_warning(f"{path}: {loss}")
    return files
