"""Long simulated recordings, written as files."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fetalview.core import Floats, Recording, SampleSource
from fetalview.formats.reading import read_recording
from fetalview.formats.writing import write_recording
from fetalview.simulate.abdominal import simulate_abdominal


@dataclass(frozen=True)
class RepeatedSource:
    source: SampleSource
    repeat_count: int

    def __len__(self) -> int:
        return self.repeat_count * len(self.source)

    def read(self, start: int, stop: int) -> Floats:
        length, chunks = len(self.source), []
        while start < stop:
            offset = start % length
            chunks.append(self.source.read(offset, min(offset + stop - start, length)))
            start += len(chunks[-1])
        return np.concatenate(chunks)


def write_abdominal(path: Path, n_leads: int, duration_s: float = 7200) -> Path:
    """Write a simulated recording at 1 kHz to `path`."""
    settings = {
        "duration_s": duration_s,
        "fs_hz": 1000,
        "abdominal_leads": n_leads,
        "chest_leads": 0,
    }
    recording = simulate_abdominal(**settings, fetal_bpm=142, contractions=False)
    # Omit marks: the peer viewer creates a graphics item for each, which is not under comparison.
    write_recording(Recording(recording.channels), path)
    return path


def write_repeated(source: Path, path: Path, repeat_count: int) -> Path:
    channels = read_recording(source).channels
    write_recording(
        Recording(
            tuple(replace(c, source=RepeatedSource(c.source, repeat_count)) for c in channels)
        ),
        path,
    )
    return path
