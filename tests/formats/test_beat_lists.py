"""Tests of mark lists written by third-party programs, and of round trips."""

import struct
from collections import Counter
from dataclasses import replace
from datetime import datetime, time

import edfio
import mne
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.edits import beat_edits
from fetalview.annotations.edits.editor import Editor
from fetalview.annotations.edits.exchange import iter_layer_rows
from fetalview.core import Beats, FetalviewError, Heart, Span
from fetalview.formats.marks.mark_files import read_marks
from fetalview.formats.marks.mark_writing import write_marks
from fetalview.formats.marks.sidecars import read_all_marks
from fetalview.formats.reading import read_recording
from fetalview.formats.shared import limits
from fetalview.formats.shared.mark_rows import BEAT_SYMBOLS, MarkRow, split_mark_rows
from fetalview.formats.writing import write_recording

SAMPLE_INDICES = np.cumsum(np.random.default_rng(5).integers(100, 115, 22))
TIMES_S = SAMPLE_INDICES / 250
PEAK_FLAGS = np.isin(np.arange(2500), SAMPLE_INDICES).astype(int)


@pytest.fixture
def recording(make_recording):
    return make_recording(10, (250.0,), start=datetime(2021, 3, 2, 10))


@pytest.fixture
def load_marks(recording, tmp_path):
    def write_and_read(content, name="m.csv", unit=None):
        (tmp_path / name).write_text(content, encoding="utf-8", newline="")
        return read_marks(tmp_path / name, recording, unit).rows

    return write_and_read


def format_csv(index=False, **columns):
    return pd.DataFrame(columns).to_csv(index=index)


BEAT_LISTS = {
    "flags": format_csv(ECG_R_Peaks=PEAK_FLAGS),
    "flags without a name": "\n".join(f"{flag:.18e}" for flag in PEAK_FLAGS),
    "true and false": format_csv(True, beat=PEAK_FLAGS > 0),
    "flags with seconds": format_csv(time=np.arange(2500) / 250, peak=PEAK_FLAGS),
    "flags with milliseconds": format_csv(time=np.arange(2500) * 4, peak=PEAK_FLAGS),
    "NeuroKit": format_csv(
        ECG_Raw=np.sin(range(2500)), ECG_R_Peaks=PEAK_FLAGS, ECG_T_Peaks=PEAK_FLAGS[::-1]
    ),
    "beats with a flag": format_csv(time_s=TIMES_S, ectopic=PEAK_FLAGS[95:117]),
    "pandas": pd.Series(TIMES_S).to_csv(),
    "units in the cells": format_csv(
        t=[f"{4 * sample} ms" for sample in SAMPLE_INDICES], label="N"
    ),
    "with intervals": format_csv(R=TIMES_S, RR=np.diff(TIMES_S, prepend=0)),
    "PhysioZoo": "---\nFs: 500\nChannels:\n - type: peak\n   name: data\n   unit: index\n---\n"
    + "\n".join(map(str, 2 * SAMPLE_INDICES)),
}


@pytest.mark.parametrize("kind", BEAT_LISTS)
def test_every_list_format_yields_same_beats(load_marks, kind):
    rows = load_marks(BEAT_LISTS[kind])
    assert [row.onset_s for row in rows] == pytest.approx(TIMES_S)
    assert all(row.is_beat for row in rows)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("m.mat", {"fqrs": SAMPLE_INDICES + 1}),
        ("m.mat", {"x": 2.0 * SAMPLE_INDICES + 1, "fs": 500}),
        ("m.mat", {"ecg": np.ones(99), "r_peaks": TIMES_S}),
        ("m.mat", {"peaks": PEAK_FLAGS > 0}),
        ("m.npz", {"beats_ms": 4 * SAMPLE_INDICES}),
    ],
)
def test_beats_are_read_from_arrays_with_one_based_matlab_indices(
    recording, tmp_path, name, content
):
    (savemat if name == "m.mat" else lambda p, c: np.savez(p, **c))(tmp_path / name, content)
    assert [r.onset_s for r in read_marks(tmp_path / name, recording).rows] == pytest.approx(
        TIMES_S
    )


@pytest.mark.parametrize("unit", [None, "ms"])
@pytest.mark.parametrize(
    ("content", "expected_message"),
    [
        ("\n".join(map(str, 4 * np.diff(SAMPLE_INDICES))), "RR intervals"),
        ("\n".join(map(str, np.diff(TIMES_S))), "RR intervals"),
        ("RR (ms)\n428\n430\n434\n", "RR intervals"),
        (format_csv(True, IBI=np.diff(TIMES_S)), "RR intervals"),
        (format_csv(peak=PEAK_FLAGS[:2000]), "no channel is that long"),
        (format_csv(time_s=np.arange(2500) / 250, x=np.sin(range(2500))), "a row for each sample"),
        (format_csv(peak=[*PEAK_FLAGS[:-1], "x"]), "line 2501 is not 0 or 1"),
        (format_csv(x=np.sin(range(2500))), "holds a signal"),
        ("time_s,label\nca. 0.300,N\n0.728,N\n1.158,N\n", "line 2 is not a number"),
        ("sample,label\n7S,V\n182,N\n290,N\n", "line 2 is not a number"),
        ("time_s,label\n?,N\n0.728,N\n1.158,N\nx,N\n1.9,N\n", "line 5 is not a number"),
        ("time_s\nunclear\n0.728\n1.158\n", "line 2 is not a number"),
        ("O.300\n0.728\n1.158\n", "line 1 is not a number"),
        ("0.3OO,N\n0.728,N\n1.158,N\n", "line 1 is not a number"),
    ],
)
def test_non_time_list_is_rejected_with_cause(load_marks, content, expected_message, unit):
    with pytest.raises(FetalviewError, match=expected_message):
        load_marks(content, unit=unit)


def test_bids_events_preserve_values_and_are_not_beats(load_marks):
    events = "onset\tduration\ttrial_type\tvalue\n1\t0\tL\t3\n1.5\t0\tN\tn/a\n2\t0\tMaternal\t4\n"
    assert load_marks(events + "2.5\t0\tn/a\t12\n", "x_events.tsv") == [
        MarkRow(1, 0, "L", note="value 3"),
        MarkRow(1.5, 0, "N"),
        MarkRow(2, 0, "Maternal", note="value 4"),
        MarkRow(2.5, 0, "12"),
    ]


@pytest.mark.parametrize(
    ("step_s", "labels", "expected_beat_count"),
    [
        (1, "L R S L", 0),
        (3, "Maternal Fetal Maternal", 0),
        (0.4, "Maternal Fetal Fetal", 3),
        (1, "N L R kick", 3),
    ],
)
def test_beat_symbols_and_heart_labels_are_beats_only_in_beat_lists(
    load_marks, step_s, labels, expected_beat_count
):
    rows = load_marks(
        format_csv(time_s=step_s * np.arange(len(labels.split())), label=labels.split())
    )
    assert sum(row.is_beat for row in rows) == expected_beat_count


@pytest.mark.parametrize("origin", [None, "2021-03-02 10:00:01.000000"])
@pytest.mark.parametrize("name", ["m.csv", "m.txt"])
def test_mne_annotation_onsets_match_mne(recording, tmp_path, name, origin):
    mne.Annotations([2, 4], [1, 0], ["BAD_move", "kick"], origin).save(tmp_path / name)
    offset_s = bool(origin)
    assert read_marks(tmp_path / name, recording).rows == [
        MarkRow(2 + offset_s, 1, "BAD_move"),
        MarkRow(4 + offset_s, 0, "kick"),
    ]


def test_beats_on_two_channels_are_split_only_if_concurrent(wfdb, recording, tmp_path):
    def count_beats_by_source(samples, channel_indices):
        wfdb.wrann(
            "m",
            "qrs",
            samples,
            ["N"] * len(samples),
            chan=channel_indices,
            fs=250,
            write_dir=tmp_path,
        )
        beats, _ = split_mark_rows(read_marks(tmp_path / "m.qrs").rows, "m.qrs")
        return {series.source: len(series) for series in beats}

    interleaved_indices = np.repeat(SAMPLE_INDICES, 2) + np.tile([0, 1], 22)
    assert count_beats_by_source(interleaved_indices, np.tile([0, 1], 22)) == {
        "m.qrs, chan 0": 22,
        "m.qrs, chan 1": 22,
    }
    assert count_beats_by_source(
        SAMPLE_INDICES, np.isin(np.arange(22), [3, 9, 10, 11]).astype(int)
    ) == {"m.qrs": 22}


def test_custom_wfdb_annotation_types_supply_labels(wfdb, tmp_path):
    custom_labels = [(42, "k", "Fetal kick")]
    wfdb.wrann(
        "m", "evt", np.array([250]), ["k"], fs=250, custom_labels=custom_labels, write_dir=tmp_path
    )
    assert read_marks(tmp_path / "m.evt").rows == [MarkRow(1.0, 0, "Fetal kick")]


@pytest.mark.parametrize("intermediate_name", ["y.hea", "y.edf", "y.csv"])
def test_beat_types_and_sources_round_trip(wfdb, cli, recording, tmp_path, intermediate_name):
    symbols = list(BEAT_SYMBOLS)
    write_recording(recording, tmp_path / "x.hea")
    wfdb.wrann("x", "atr", SAMPLE_INDICES[:19], symbols, write_dir=tmp_path)
    wfdb.wrann("x", "qrs", SAMPLE_INDICES + 2, ["N"] * 22, write_dir=tmp_path)
    assert cli("convert", tmp_path / "x.hea", tmp_path / intermediate_name)[0] == 0
    assert cli("convert", tmp_path / intermediate_name, tmp_path / "z.hea")[0] == 0
    assert wfdb.read_annotations(tmp_path / "z", annotator="atr").symbol == symbols
    assert list(wfdb.read_annotations(tmp_path / "z", annotator="qrs").sample) == list(
        SAMPLE_INDICES + 2
    )


def test_rater_import_preserves_beat_types(wfdb, cli, recording, tmp_path):
    write_recording(recording, path := tmp_path / "x.edf")
    wfdb.wrann("theirs", "fqrs", SAMPLE_INDICES[:4], list("NAV/"), fs=250, write_dir=tmp_path)
    assert cli("marks", path, "--import", tmp_path / "theirs.fqrs")[0] == 0
    assert cli("marks", path, "--out", tmp_path / "ours.atr")[0] == 0
    assert wfdb.read_annotations(tmp_path / "ours", annotator="atr").symbol == list("NAV/")


def test_seeding_from_file_beats_preserves_beat_types(recording):
    beat_types = ["normal", "premature ventricular", "doubtful", "paced"]
    editor = Editor(AnnotatedRecording(recording), "Ann")
    beat_edits.seed_beats(editor, Beats(TIMES_S[:4], types=beat_types), Heart.FETAL)
    assert [row.label for row in iter_layer_rows(editor.layer)] == beat_types


def test_merge_with_untyped_duplicate_preserves_beat_types(recording, tmp_path):
    write_recording(replace(recording, beats=(Beats(TIMES_S, Heart.FETAL),)), tmp_path / "x.edf")
    rows = [MarkRow(t, 0, "paced", is_beat=True) for t in TIMES_S.tolist()]
    write_marks(rows, tmp_path / "x.atr", recording)
    (beats,) = read_all_marks(read_recording(tmp_path / "x.edf")).beats
    assert (beats.heart, Counter(beats.types)) == (Heart.FETAL, {"paced": 22})


SPANS = (
    Span(0, 0, "Start"),
    Span(1, 0, "+ oxytocin"),
    Span(2, 1, "one\ntwo"),
    Span(3, 0, 'a; "b"'),
)


def test_third_party_readers_load_all_marks_or_loss_is_reported(wfdb, recording, tmp_path):
    rows = [MarkRow(s.onset_s, s.duration_s, s.label) for s in SPANS]
    (loss,) = write_marks(rows, tmp_path / "m.tsv", recording)
    assert "'+ oxytocin'" in loss
    cells = np.loadtxt(tmp_path / "m.tsv", str, delimiter="\t", skiprows=1, comments=None)
    assert cells[3, :4].tolist() == ["3", "0", 'a; "b"', "n/a"]
    write_marks(rows, tmp_path / "m.atr", recording)
    assert wfdb.read_annotations(tmp_path / "m", annotator="atr").aux_note[0] == "Start"
    assert read_marks(tmp_path / "m.atr").rows == rows
    (loss,) = write_recording(replace(recording, spans=SPANS), tmp_path / "x.edf")
    assert r"one\ntwo" in loss
    assert len(edfio.read_edf(tmp_path / "x.edf").annotations) == 4
    assert len(mne.read_annotations(tmp_path / "x.edf")) == 4
    assert "C tools will not open" in write_recording(recording, tmp_path / "my rec.hea")[0]


def test_transducer_and_notch_are_preserved_or_loss_is_reported(recording, round_trip):
    channel = replace(recording.channels[0], transducer="AgAgCl", notch_hz=50.0)
    reloaded, losses = round_trip(replace(recording, channels=(channel,)), "x.edf")
    assert (reloaded.channels[0].transducer, reloaded.channels[0].notch_hz, losses) == (
        "AgAgCl",
        50,
        (),
    )
    assert edfio.read_edf(reloaded.path).signals[0].prefiltering == "N:50Hz"
    for name in ("y.hea", "y.csv"):
        assert "transducers and notch" in " ".join(round_trip(reloaded, name)[1])


@pytest.mark.parametrize("name", ["x.edf", "x.hea"])
def test_undated_start_is_preserved_and_aligns_clock_time_marks(
    make_recording, round_trip, tmp_path, name
):
    reloaded, _ = round_trip(
        make_recording(undated_start=time(14, 29, 58, 500_000)), name, start_s=1.5
    )
    assert (reloaded.start, reloaded.undated_start) == (None, time(14, 30))
    (tmp_path / "m.csv").write_text("time,label\n14:30:05,Contraction\n")
    assert read_marks(tmp_path / "m.csv", reloaded).rows == [MarkRow(5.0, 0, "Contraction")]
    assert round_trip(reloaded, f"anonymous_{name}", anonymise=True)[0].start_time is None


@pytest.mark.parametrize("name", ["m.csv", "m.atr"])
def test_mark_limit_is_checked_before_rows_are_constructed(monkeypatch, tmp_path, name):
    monkeypatch.setattr(limits, "MAX_MARKS", 1000)
    monkeypatch.setattr(MarkRow, "__new__", lambda *_: pytest.fail("a mark was built"))
    text = b"onset_s,duration_s,channel,label,note,heart,rater,origin,created,confidence,kind_v1\n"
    text += b"1,0,,a,,,,,,,event\n" * 7000
    annotation_bytes = struct.pack("<H", 1 << 10 | 100) * 7000 + b"\0\0"
    (tmp_path / name).write_bytes(text if name == "m.csv" else annotation_bytes)
    with pytest.raises(FetalviewError, match=r"7,00\d .* exceed the limit"):
        read_marks(tmp_path / name)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16"])
def test_accents_at_the_end_of_a_list_are_decoded(tmp_path, encoding):
    (tmp_path / "m.csv").write_bytes("time_s,label\r\n1.5,modéré\r\n".encode(encoding))
    assert read_marks(tmp_path / "m.csv") == ([MarkRow(1.5, 0, "modéré")], ())


def test_repeated_beat_times_count_once_per_heart(load_marks):
    times_s, hearts = [*TIMES_S, TIMES_S[3], TIMES_S[3]], ["fetal"] * 23 + ["maternal"]
    rows = load_marks(format_csv(time_s=times_s, heart=hearts))
    assert Counter(row.heart for row in rows) == {Heart.FETAL: 22, Heart.MATERNAL: 1}


def test_sigviewer_events_have_names_and_channels(load_marks):
    rows = load_marks("position,duration,channel,type,name\n250,50,-1,1,kick\n750,0,0,2,loose\n")
    assert rows == [MarkRow(1, 0.2, "kick"), MarkRow(3, 0, "loose", "Abdomen_1")]


@pytest.mark.parametrize("name", ["m.csv", "m.txt"])
@pytest.mark.parametrize("date", [None, 1_600_000_000])
def test_annotations_of_cropped_fif_match_the_embedded_ones(tmp_path, name, date):
    raw = mne.io.RawArray(np.zeros((1, 6000)), mne.create_info(1, 100, "eeg"), verbose="error")
    raw.set_meas_date(date).set_annotations(mne.Annotations([20, 40], 2, "kick")).crop(12)
    raw.save(tmp_path / "x_raw.fif", verbose="error")
    raw.annotations.save(tmp_path / name)
    rows = read_marks(tmp_path / name, read_recording(tmp_path / "x_raw.fif")).rows
    assert [row.onset_s for row in rows] == [8, 28]


@pytest.mark.parametrize(
    "labels", [("007", "1.50"), ("TRUE", "false"), ("NA", "007"), ("nan", "-")]
)
def test_labels_that_resemble_values_stay_text(load_marks, labels):
    rows = load_marks(format_csv(onset_s=[1.5, 2.5], duration_s=0.5, label=labels))
    assert tuple(row.label for row in rows) == labels
