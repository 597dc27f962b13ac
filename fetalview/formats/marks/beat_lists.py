"""CSV beat and span lists, as written by `fetalview run`."""

from collections.abc import Iterable
from pathlib import Path

from fetalview.core import Beats, Span
from fetalview.formats.shared.csv_writer import write_table


def write_beats(path: Path, beats: Beats, confidence: bool = True) -> None:
    """Write `beats` to `path` as CSV, with a confidence column if `confidence` is true.

    A sidecar without that column is read as reference annotations for its recording.
    """
    times_s = [round(time_s, 6) for time_s in beats.times_s.tolist()]
    if not confidence:
        write_table(path, ["time_s"], zip(times_s))
        return
    confidences = (
        [1.0] * len(times_s) if beats.confidence is None else beats.confidence.round(3).tolist()
    )
    write_table(path, ["time_s", "confidence"], zip(times_s, confidences, strict=True))


def write_spans(path: Path, spans: Iterable[Span]) -> None:
    rows = ((round(s.onset_s, 6), round(s.duration_s, 6), s.channel, s.label) for s in spans)
    write_table(path, ["onset_s", "duration_s", "channel", "label"], rows)
