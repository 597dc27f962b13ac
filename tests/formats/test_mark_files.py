import csv
from datetime import datetime, timedelta

import mne
import pyedflib
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from fetalview.core import Beats, FetalviewError, Heart
from fetalview.formats.marks.beat_lists import write_beats
from fetalview.formats.marks.mark_files import read_marks
from fetalview.formats.marks.mark_writing import list_mark_losses, write_marks
from fetalview.formats.marks.sidecars import read_sidecar_beats
from fetalview.formats.reading import find_recordings
from fetalview.formats.shared.mark_rows import MarkRow
from fetalview.formats.shared.options import MissingOptionError

PARAMETRIZE_FORMATS = pytest.mark.parametrize("name", ["m.csv", "m.tsv", "m.edf", "m.atr2"])
START = datetime(2021, 3, 2, 10, 20, 30, 394_000)
ROWS = [
    MarkRow(0.5, label="normal", is_beat=True, heart=Heart.FETAL),
    MarkRow(0.75, label="premature", is_beat=True, heart=Heart.MATERNAL, rater="Ann"),
    MarkRow(1.0, label="doubtful", is_beat=True, heart=Heart.FETAL2),
    MarkRow(1.125, label="after a pause", is_beat=True, heart=Heart.FETAL),
    MarkRow(1.25, 0.0, "Stimulus", note="=1+1"),
    MarkRow(2.0, 3.5, "Tracé alternant"),
    MarkRow(3.0, 0.25, 'Artefact, "sharp"', "Abdomen_1", "<b>胎児</b>", rater="Ann"),
]
TIMES_S = [0.356, 0.812, 1.272, 1.724]


@pytest.fixture
def recording(make_recording):
    return make_recording(60, (250.0,), start=START)


@PARAMETRIZE_FORMATS
def test_beats_events_and_spans_round_trip(make_recording, tmp_path, name):
    recording = make_recording(start=START)
    assert write_marks(ROWS, tmp_path / name, recording) == ()
    assert read_marks(tmp_path / name, recording) == (ROWS, ())


@PARAMETRIZE_FORMATS
def test_empty_mark_list_round_trip(recording, tmp_path, name):
    write_marks([], tmp_path / name, recording)
    assert read_marks(tmp_path / name, recording).rows == []


@PARAMETRIZE_FORMATS
def test_long_note_round_trips_or_truncation_is_reported(recording, tmp_path, name):
    rows = [MarkRow(1.0, 2.0, "Note", note=("5 µV 胎児 " * 40)[:299] + ".")]
    losses = list_mark_losses(rows, tmp_path / name, recording)
    write_marks(rows, tmp_path / name, recording)
    (reloaded_row,) = read_marks(tmp_path / name, recording).rows
    assert (reloaded_row == rows[0]) == (not losses) == (name != "m.atr2")
    assert reloaded_row[:3] == rows[0][:3]
    assert rows[0].note.startswith(reloaded_row.note)


@PARAMETRIZE_FORMATS
def test_large_onset_at_high_sampling_rate_round_trip(make_recording, tmp_path, name):
    recording, rows = make_recording(0.01, (20_000.0,)), [MarkRow(3.5 * 86400 + 0.25, 0.0, "Late")]
    write_marks(rows, tmp_path / name, recording)
    assert read_marks(tmp_path / name).rows == rows


def test_third_party_readers_load_exports(wfdb, make_recording, tmp_path):
    for name in ("m.edf", "m.atr", "m.tsv", "m.csv"):
        write_marks(ROWS, tmp_path / name, make_recording(start=START))
    onsets = [row.onset_s for row in ROWS]
    with pyedflib.EdfReader(str(tmp_path / "m.edf")) as reader:
        assert reader.readAnnotations()[0] == pytest.approx(onsets)
    assert mne.read_annotations(tmp_path / "m.edf").onset == pytest.approx(onsets)
    marks = wfdb.read_annotations(tmp_path / "m", annotator="atr")
    assert list(zip(marks.sample, marks.symbol, strict=True))[:3] == [
        (500, "N"),
        (750, "S"),
        (1000, "Q"),
    ]
    with (tmp_path / "m.tsv").open(encoding="utf-8") as file:
        events = list(csv.DictReader(file, delimiter="\t"))
    assert [float(event["onset"]) for event in events] == onsets
    assert (events[0]["trial_type"], events[0]["channel"]) == ("Fetal QRS", "n/a")
    assert ",'=1+1," in (tmp_path / "m.csv").read_text(encoding="utf-8")


TEXT_STRATEGY = st.text(
    st.characters(codec="utf-8", exclude_characters="\0\ufffd") | st.sampled_from("=,\"'\n\r; ")
)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    label=TEXT_STRATEGY,
    note=TEXT_STRATEGY,
    onset_s=st.floats(0, 1e6),
    confidence=st.none() | st.floats(0, 1),
)
def test_native_csv_preserves_arbitrary_text(recording, tmp_path, label, note, onset_s, confidence):
    rows = [MarkRow(onset_s, 1.5, label, "a,b", note, False, None, note, label, "2021", confidence)]
    assert write_marks(rows, tmp_path / "m.csv", recording) == ()
    assert read_marks(tmp_path / "m.csv").rows == rows


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=120)
@given(
    label=TEXT_STRATEGY.filter(str.strip),
    note=TEXT_STRATEGY,
    name=st.sampled_from(["m.tsv", "m.edf", "m.atr"]),
)
@example(label="ms", note="", name="m.tsv")
def test_other_formats_preserve_text_or_report_loss(recording, tmp_path, label, note, name):
    rows = [MarkRow(1.0, 2.0, label, None, note)]
    losses = write_marks(rows, tmp_path / name, recording)
    assert losses or read_marks(tmp_path / name).rows == rows


def test_annotations_with_different_start_are_aligned_by_clock_time(
    make_recording, recording, tmp_path
):
    write_marks(ROWS, tmp_path / "m.edf", make_recording(start=START + timedelta(seconds=10)))
    rows, (note,) = read_marks(tmp_path / "m.edf", recording)
    assert rows[0].onset_s == 10.5
    assert "+10 s" in note


@pytest.mark.parametrize(
    "content",
    [
        "0.356\n0.812\n1.272\n1.724\n",
        "0,356\r\n0,812\r\n1,272\r\n1,724\r\n",
        "89\n203\n318\n431\n".encode("utf-16"),
        "89 203 318 431\n",
        "time_ms\n356\n812\n1 272\n1 724\n",
        "Beats of r01\n\nsample\n89\n203\n\n318\n431\n",
        'Time (ms)\n356\n812\n"1,272"\n"1,724"\n',
        "Nr;Zeit [s];RR\n1;0,356;\n2;0,812;0,456\n3;1,272;0,46\n4;1,724;0,452\n",
        ",fqrs\n0,0.356\n1,0.812\n2,1.272\n3,1.724\n",
        "0.356 s\n0.812 s\n1.272 s\n1.724 s\n",
        "0:00.356  89  N  0 0 0\n0:00.812  203  N  0 0 0\n"
        "0:01.272  318  V  0 0 0\n0:01.724  431  N  0 0 0\n",
        "time\n10:20:30.750\n10:20:31.206\n10:20:31.666\n10:20:32.118\n",
    ],
)
def test_common_beat_list_layouts_are_parsed(recording, tmp_path, content):
    (path := tmp_path / "beats.txt").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    assert [row.onset_s for row in read_marks(path, recording).rows] == pytest.approx(TIMES_S)


@pytest.mark.parametrize(
    "content",
    [
        "Start (s);End (s);Label\n1,5;4;Burst\n10;10,5;Quiet sleep\n",
        "ONSET_MS,DURATION_MS,DESCRIPTION\n1500,2500,Burst\n10000,500,Quiet sleep\n",
        "1.5\t2.5\tBurst\n10\t0.5\tQuiet sleep\n",
    ],
)
def test_common_span_list_layouts_are_parsed(recording, tmp_path, content):
    (tmp_path / "spans.csv").write_text(content)
    rows = read_marks(tmp_path / "spans.csv", recording).rows
    assert rows == [MarkRow(1.5, 2.5, "Burst"), MarkRow(10, 0.5, "Quiet sleep")]


def test_ambiguous_time_unit_raises_missing_option(recording, tmp_path):
    (path := tmp_path / "beats.txt").write_text("400\n800\n1200\n1600\n")
    with pytest.raises(MissingOptionError, match="--mark-unit"):
        read_marks(path, recording)
    assert read_marks(path, recording, "samples").rows[0].onset_s == 1.6
    assert read_marks(path, recording, "ms").rows[0].onset_s == 0.4


@pytest.mark.parametrize(
    ("content", "expected_message"),
    [
        ("time_s\nabout 0.356\n0.812\n1.272\n", "line 2 is not a number"),
        ("onset_s,end_s,label\n5,4,Burst\n", "line 2 ends before"),
        ("height,weight\n170,60\n180,70\n", "no column of annotation times"),
        ("onset_s,duration_s,label,kind_v2\n", "newer fetalview"),
    ],
)
def test_invalid_list_is_rejected_with_cause(recording, tmp_path, content, expected_message):
    (tmp_path / "m.csv").write_text(content)
    with pytest.raises(FetalviewError, match=expected_message):
        read_marks(tmp_path / "m.csv", recording)


def test_sidecar_beat_list_is_reference_unless_written_by_method(
    make_recording, round_trip, tmp_path
):
    recording, _ = round_trip(make_recording(), "x.edf")
    write_beats(tmp_path / "x.fetal.csv", Beats(TIMES_S, confidence=0.9))
    write_beats(tmp_path / "x.maternal.csv", Beats(TIMES_S), confidence=False)
    write_beats(tmp_path / "x.fetal2.csv", Beats(), confidence=False)
    sidecar_beats = [(beats.heart, list(beats.times_s)) for beats in read_sidecar_beats(recording)]
    assert sidecar_beats == [(Heart.MATERNAL, TIMES_S), (Heart.FETAL2, [])]
    assert find_recordings([tmp_path]) == [recording.path]
