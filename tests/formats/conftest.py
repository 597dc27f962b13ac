from dataclasses import replace

import numpy as np
import pytest

from fetalview.core import Channel, Recording
from fetalview.formats.marks.sidecars import read_all_marks
from fetalview.formats.reading import read_recording
from fetalview.formats.writing import write_recording


@pytest.fixture
def wfdb():
    """The reference library, imported on demand because it loads pandas."""
    import wfdb

    return wfdb


@pytest.fixture
def make_recording():
    """Return a factory of seeded noise recordings with one channel per sampling rate."""

    def build_recording(duration_s=10.0, rates_hz=(1000.0,), **fields):
        rng = np.random.default_rng(0)
        channels = (
            Channel.from_samples(
                f"Abdomen_{n}", fs_hz, rng.normal(0, 20, round(duration_s * fs_hz))
            )
            for n, fs_hz in enumerate(rates_hz, 1)
        )
        return Recording(tuple(channels), **fields)

    return build_recording


@pytest.fixture
def round_trip(tmp_path):
    """Return a function that writes and rereads a recording: (copy with all marks, losses)."""

    def write_and_read(recording, name, **options):
        losses = write_recording(recording, tmp_path / name, **options)
        reloaded = read_recording(tmp_path / name)
        beats, spans, warnings = read_all_marks(reloaded)
        assert not warnings
        return replace(reloaded, beats=beats, spans=spans), losses

    return write_and_read


@pytest.fixture
def edf_bytes():
    """Return a builder of EDF+ bytes that follows the specification, independent of
    `write_recording`.
    """

    def build_edf(
        records, onsets=None, record_s="1", unit=b"uV", physical_max="32767", kind="EDF+C", marks=()
    ):
        records = np.asarray(records, dtype="<i2")
        onsets = onsets or [round(i * float(record_s), 6) for i in range(len(records))]
        header_fields = [
            "0",
            "X X X X",
            "Startdate 02-MAR-2021 X X X",
            "02.03.21",
            "10.20.30",
            "768",
            kind,
        ]
        header_fields += [len(records), record_s, 2]
        signal_fields = [("Abdomen", "EDF Annotations"), ("", ""), (unit.decode("latin-1"), "")]
        signal_fields += [
            (f"-{physical_max}", -1),
            (physical_max, 1),
            (-32767, -32768),
            (32767, 32767),
            ("", ""),
        ]
        signal_fields += [(records.shape[1], 40), ("", "")]
        fixed_width_fields = list(
            zip(header_fields, (8, 80, 80, 8, 8, 8, 44, 8, 8, 4), strict=True)
        )
        for pair, width in zip(signal_fields, (16, 80, 8, 8, 8, 8, 8, 80, 8, 32), strict=True):
            fixed_width_fields += [(value, width) for value in pair]
        data = "".join(str(value).ljust(width) for value, width in fixed_width_fields).encode(
            "latin-1"
        )
        chunks = [data]
        for index, (record, onset) in enumerate(zip(records, onsets, strict=True)):
            annotation_lists = f"+{onset}\x14\x14\0" + (marks[index] if index < len(marks) else "")
            chunks += [record.tobytes(), annotation_lists.encode().ljust(80, b"\0")]
        return b"".join(chunks)

    return build_edf
