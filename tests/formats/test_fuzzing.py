"""Corrupted copies of valid files must load or raise a one-line `FetalviewError`."""

import os
import random
from datetime import datetime

import pytest
from scipy.io import savemat

from fetalview.core import Beats, FetalviewError, Heart, Span
from fetalview.formats.marks.mark_files import read_marks
from fetalview.formats.marks.mark_writing import write_marks
from fetalview.formats.reading import read_recording
from fetalview.formats.shared.mark_rows import build_mark_rows
from fetalview.formats.writing import write_recording
from tests.formats.corruption import corrupt_bytes

ITERATION_COUNT = int(os.environ.get("FETALVIEW_FUZZ_ROUNDS", 150))
CLOCK_TIME_CSV = "Date;Time;FHR\n" + "".join(f"25.03.2024;10:00:{s:02};140,5\n" for s in range(20))
PEAK_FLAG_CSV = "time,peak\n" + "".join(f"{i / 100},{int(i % 9 == 0)}\n" for i in range(30))
PHYSIONET_INFO = "Sampling frequency: 360 Hz\n1\tAbd 1\t200\t1024\tmV\n2\tUC\t1e2\t0\tnd\n"
SPAN_LIST_CSV = "Start;End;Label\n10:20:31,5;10:20:32;Burst\n2021-03-02 10:20:33;10:20:34;Note\n"


@pytest.mark.parametrize(
    "name",
    [
        "x.edf",
        "x.bdf",
        "x.hea",
        "x.csv",
        "clock.csv",
        "gaps.edf",
        "m.edf",
        "m.atr",
        "m.csv",
        "m.tsv",
        "m.txt",
        "m.xls.txt",
        "m.flags.csv",
        "x.info",
    ],
)
def test_corrupt_file_raises_only_fetalview_error(make_recording, edf_bytes, tmp_path, name):
    marks = {"beats": (Beats([0.1, 0.6], Heart.FETAL),), "spans": (Span(0.2, 1, "é", "Abdomen_1"),)}
    recording = make_recording(2.05, (20.0, 4.0), start=datetime(2021, 3, 2, 10, 20, 30), **marks)
    path, rng = tmp_path / name, random.Random(name)
    texts = {"clock.csv": CLOCK_TIME_CSV, "m.txt": "2\n12\n22\n33\n", "m.xls.txt": SPAN_LIST_CSV}
    texts |= {"m.flags.csv": PEAK_FLAG_CSV, "x.info": PHYSIONET_INFO}
    if name == "x.info":
        savemat(tmp_path / "x.mat", {"val": [range(20), range(20)]})
    if name in texts:
        path.write_text(texts[name])
    elif name == "gaps.edf":
        path.write_bytes(
            edf_bytes([[1, 2]] * 3, [0, 1, 9], kind="EDF+D", marks=["+1\x152\x14a\x14\0"])
        )
    elif name.startswith("m."):
        write_marks(build_mark_rows(**marks), path, recording)
    else:
        write_recording(recording, path)
    valid_bytes, error_messages = path.read_bytes(), []
    for _ in range(ITERATION_COUNT):
        path.write_bytes(corrupt_bytes(valid_bytes, rng))
        try:
            if name.startswith("m."):
                read_marks(path, recording)
            else:
                for channel in read_recording(path).channels:
                    assert len(channel.read(0, 1000)) == min(channel.n_samples, 1000)
        except FetalviewError as error:
            error_messages.append(str(error))
    assert 0 < len(error_messages) < ITERATION_COUNT
    assert all(str(tmp_path) in line and ";" in line for line in error_messages)
