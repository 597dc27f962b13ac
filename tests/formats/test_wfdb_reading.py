from datetime import datetime

import numpy as np
import pytest

from fetalview.core import FetalviewError, Heart
from fetalview.formats.marks.mark_files import read_marks
from fetalview.formats.marks.sidecars import read_sidecar_beats
from fetalview.formats.reading import find_recordings, read_recording


def write_record(directory, name, header, samples=None):
    (directory / f"{name}.hea").write_text(header, encoding="utf-8")
    if samples is not None:
        (directory / f"{name}.dat").write_bytes(np.asarray(samples, "<i2").tobytes())
    return directory / f"{name}.hea"


def test_every_record_matches_wfdb_library(wfdb, data):
    headers = sorted(data.rglob("*.hea"))
    assert len(headers) > 60
    for header in headers:
        recording = read_recording(header)
        expected_record = wfdb.read_record(header, layout="expanded")
        signals, metadata = expected_record.signals, expected_record.metadata
        for index, channel in enumerate(recording.channels):
            logical = metadata.channels[index].logical
            expected = signals.values[index] * (1e3 if logical.units == "mV" else 1)
            expected = np.where((expected == 0) & (logical.units == "bpm"), np.nan, expected)
            assert channel.label == logical.name
            assert channel.fs_hz == pytest.approx(metadata.fs * signals.samples_per_frame[index])
            assert np.allclose(channel.read(), expected, 1e-9, 1e-6, equal_nan=True), header
            assert np.allclose(
                channel.read(101, 307), expected[101:307], 1e-9, 1e-6, equal_nan=True
            )
        assert recording.start == metadata.base_datetime
        assert len(recording.channels) == metadata.n_signals


def test_annotation_files_of_any_extension_match_wfdb_library(wfdb, data):
    checked_count = 0
    for directory in ("formats/wfdb", "adfecgdb", "nifecgdb", "cinc2013"):
        for path in find_recordings([data / directory])[:8]:
            recording = read_recording(path)
            for beats in read_sidecar_beats(recording):
                if not beats.source.endswith(".csv"):
                    annotation = wfdb.read_annotations(path.with_name(beats.source))
                    samples = annotation.sample[[symbol in "NAV" for symbol in annotation.symbol]]
                    assert beats.times_s == pytest.approx(samples / annotation.fs), beats.source
                    checked_count += 1
    assert checked_count >= 25


def test_header_comments_are_preserved_and_fhr_signal_loss_is_nan(data):
    recording = read_recording(data / "ctg/1001.dat")
    assert "pH           7.14" in recording.header["comments"].splitlines()
    assert np.nanmin(recording.channel("FHR").read()) > 40
    assert np.isnan(recording.channel("FHR").read()).any()


@pytest.mark.parametrize("stored_hz", [None, 1000])
def test_annotation_times_are_correct_with_missing_or_different_rate(wfdb, tmp_path, stored_hz):
    # With two samples per frame, annotations without a stored rate are indexed by frame.
    recording = read_recording(
        write_record(tmp_path, "r", "r 1 125 500\nr.dat 16x2 1/uV\n", [0] * 1000)
    )
    samples = np.array([0.4, 1.2, 3.6]) * (stored_hz or 125)
    wfdb.wrann(
        "r", "fqrs", samples.round().astype(int), ["N"] * 3, fs=stored_hz, write_dir=str(tmp_path)
    )
    (beats,) = read_sidecar_beats(recording)
    assert beats.heart is Heart.FETAL
    assert beats.times_s == pytest.approx([0.4, 1.2, 3.6])


def test_beat_types_and_events_are_distinguished(data):
    rows = read_marks(data / "formats/wfdb/100.atr").rows
    assert [(row.label, row.note) for row in rows if not row.is_beat] == [("Rhythm change", "(N")]
    labels = [row.label for row in rows]
    assert (labels.count("premature atrial"), labels.count("premature ventricular")) == (33, 1)


def test_a_micro_sign_in_the_unit_is_not_read_as_volts(tmp_path):
    path = write_record(
        tmp_path, "r", "r 1 100 2 1:02:03.5 4/5/2006\nr.dat 16 10/µV 16 0 0 0 0 a b\n", [10, 20]
    )
    recording = read_recording(path)
    assert recording.channel("a b").read() == pytest.approx([1, 2])
    assert recording.start == datetime(2006, 5, 4, 1, 2, 3, 500_000)


def test_variable_layout_segments_preserve_offsets_and_gaps(tmp_path):
    write_record(tmp_path, "layout", "layout 2 2 0\n~ 0 1/uV 16 0 0 0 0 A\n~ 0 1/uV 16 0 0 0 0 B\n")
    write_record(
        tmp_path,
        "s1",
        "s1 2 2 2\ns1.dat 16 1/uV 16 0 0 0 0 B\ns1.dat 16 1/uV 16 0 0 0 0 A\n",
        [1, 2, 3, 4],
    )
    write_record(tmp_path, "s2", "s2 1 2 2\ns2.dat 16 1/mV 16 0 0 0 0 B\n", [5, 6])
    master_header = write_record(tmp_path, "whole", "whole/4 2 2 6\nlayout 0\ns1 2\n~ 2\ns2 2\n")
    recording, nan = read_recording(master_header), np.nan
    assert recording.gaps == ((1, 2),)
    np.testing.assert_allclose(recording.channel("A").read(), [2, 4, nan, nan, nan, nan])
    np.testing.assert_allclose(recording.channel("B").read(), [1, 3, nan, nan, 5000, 6000])
    assert find_recordings([tmp_path]) == [master_header]


@pytest.mark.parametrize(
    ("header", "expected_message"),
    [
        ("r 1 100 9000000000\nr.dat 16\n", "declares 9,000,000,000 samples"),
        ("r 900000 100\nr.dat 16\n", "exceed the limit"),
        ("r 2 100\nr.dat 16\n", "declares 2 signals"),
        ("r 1 100\nr.dat 17\n", "no sample format 17"),
        ("r 1 100\nother.xyz 16\n", "other.xyz is missing"),
        ("r 1 100\n../r.dat 16\n", "outside its directory"),
        ("r/1 1 100\nr 2\n", "itself multi-segment"),
    ],
)
def test_invalid_header_is_rejected_with_cause(tmp_path, header, expected_message):
    with pytest.raises(FetalviewError, match=expected_message):
        read_recording(write_record(tmp_path, "r", header, [1, 2]))


SIGNAL_LINES = "{0}s.dat 16 10/uV 16 0 0 0 0 Abd_1\n{0}s.dat 16 10/uV 16 0 0 0 0 Abd_2\n"


@pytest.mark.parametrize("directory", ["export/", "data/2021/", "C:\\data\\"])
def test_directory_prefix_in_file_names_is_ignored(tmp_path, directory):
    (tmp_path / "s.dat").write_bytes(np.arange(20, dtype="<i2").tobytes())
    (tmp_path / "100.hea").write_text(f"{directory}100 2 500 10\n" + SIGNAL_LINES.format(directory))
    recording = read_recording(tmp_path / "100.hea")
    assert (recording.channel("Abd_2").read()[1], recording.warnings) == (pytest.approx(0.3), ())


@pytest.mark.parametrize(("order", "gap"), [("s hole s", (1, 2)), ("hole s s", (0, 1))])
def test_a_segment_of_null_signals_is_a_gap(tmp_path, order, gap):
    (tmp_path / "s.dat").write_bytes(bytes(40))
    (tmp_path / "s.hea").write_text("s 2 10 10\n" + SIGNAL_LINES.format(""))
    (tmp_path / "hole.hea").write_text("hole 2 10 10\n" + "* 0 0 0 0 0 0\n" * 2)
    (tmp_path / "x.hea").write_text("x/3 2 10 30\n" + "".join(f"{n} 10\n" for n in order.split()))
    recording = read_recording(tmp_path / "x.hea")
    assert recording.gaps == (gap,)
    assert np.isnan(recording.channel("Abd_2").read()).sum() == 10


@pytest.mark.parametrize("prefix", ["", "# "], ids=["0.1.0", "0.2.0"])
def test_the_heart_note_of_each_version_is_recognised(wfdb, tmp_path, prefix):
    note = f"{prefix}fetalview/1 num: 1 fetal, 2 maternal, 3 second fetus"
    fields = {"num": np.array([0, 1, 2]), "aux_note": [note, "", ""], "write_dir": tmp_path}
    wfdb.wrann("r", "atr", np.array([0, 250, 500]), list('"NN'), fs=250, **fields)
    rows = read_marks(tmp_path / "r.atr").rows
    assert [(row.onset_s, row.heart) for row in rows] == [(1, Heart.FETAL), (2, Heart.MATERNAL)]
