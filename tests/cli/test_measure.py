import csv
import json
import shutil

import numpy as np
import pytest
from pypdf import PdfReader

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.edits import beat_edits, consensus, span_edits
from fetalview.annotations.edits.editor import Editor
from fetalview.annotations.edits.reviewed_intervals import set_reviewed
from fetalview.core import Beats, Channel, Heart, Recording, Role, Span
from fetalview.formats.writing import write_recording

FETAL = Heart.FETAL


@pytest.fixture
def measure(cli):
    def run_measure(*arguments):
        status, stdout, stderr = cli("measure", *arguments, "--json", "--jobs", 1)
        assert status == 0, stderr
        return json.loads(stdout)["rows"][0]["heart"]

    return run_measure


@pytest.fixture
def ctg_path(tmp_path):
    """Return a 20 min CTG at 140 bpm with 60 s decelerations to 122 bpm at 300 and 600 s."""
    bpm = np.full(4800, 140.0)
    bpm[1200:1440] = bpm[2400:2640] = 122
    path = tmp_path / "ward" / "=bed 1.edf"
    path.parent.mkdir()
    rate_channel = Channel.from_samples("FHR", 4, bpm, unit="bpm", role=Role.HEART_RATE)
    write_recording(Recording((rate_channel,)), path)
    return path


def test_directory_csv_values_match_json_output(cli, measure, ctg_path, monkeypatch):
    monkeypatch.chdir(ctg_path.parent)
    (ctg_path.parent / "broken.edf").write_text("not a recording")
    for _ in range(2):
        status, stdout, stderr = cli("measure", ".", "--out", "all.csv", "--jobs", 1)
        assert (status, len(stderr.splitlines())) == (1, 1)
        assert "broken.edf" in stderr
        assert "Recorded FHR" in stdout
    with open("all.csv", encoding="utf-8") as file:
        (row,) = csv.DictReader(file)
    assert all(name.isascii() and name.isidentifier() for name in row)
    assert (row["file"], row["decelerations"], row["sdnn_ms"]) == ("'=bed 1.edf", "2", "")
    heart_metrics = measure(ctg_path)
    assert (
        float(row["baseline_bpm"]) == heart_metrics["baseline_bpm"] == pytest.approx(140, abs=0.3)
    )
    assert [(e["label"], e["onset_s"], e["duration_s"]) for e in heart_metrics["events"]] == [
        ("deceleration", 300, 60),
        ("deceleration", 600, 60),
    ]


def test_table_overwrites_no_other_file_and_invalid_source_is_reported(cli, ctg_path):
    other_path = ctg_path.with_name("beats.csv")
    other_path.write_text("time_s\n1.0\n")
    status, _, stderr = cli("measure", ctg_path, "--out", other_path)
    assert (status, other_path.read_text()) == (1, "time_s\n1.0\n")
    assert "never replaced" in stderr
    status, _, stderr = cli("measure", ctg_path, "--rate-from", "rater:Zoe")
    assert status == 2
    assert "use one of channel:FHR" in stderr


def test_event_counts_use_rater_corrections(measure, ctg_path):
    annotated = AnnotatedRecording.open(ctg_path)
    ann_editor = Editor(annotated, "Ann")
    span_edits.reject_suggestions(ann_editor, [Span(300, 60, "Deceleration")], "CTG analysis")
    span_edits.add_span(ann_editor, Span(900, 40, "Acceleration"))
    span_edits.add_span(ann_editor, Span(0, 120, "Possibly maternal"))
    annotated.store.close()
    heart_metrics = measure(ctg_path)
    assert [(e["label"], e["onset_s"]) for e in heart_metrics["events"]] == [
        ("deceleration", 600),
        ("acceleration", 900),
    ]
    assert (heart_metrics["events_corrected_by"], heart_metrics["possibly_maternal_s"]) == (
        "Ann",
        pytest.approx(120),
    )


def test_premature_beats_are_excluded_and_consensus_is_reported_as_source(
    cli, measure, data, tmp_path
):
    path = shutil.copyfile(data / "stress" / "premature_beats.edf", tmp_path / "rec.edf")
    times_s = np.loadtxt(data / "stress" / "premature_beats.fetal.csv", skiprows=1)
    heart_metrics = measure(path)
    assert (heart_metrics["source"], heart_metrics["premature_beats"]) == (
        "Beats detected by auto",
        23,
    )
    assert (heart_metrics["rmssd_ms"], heart_metrics["sdnn_ms"]) == pytest.approx((6, 6.5), abs=0.6)

    annotated = AnnotatedRecording.open(path)
    premature_indices = np.flatnonzero(np.diff(times_s) < 0.35) + 1
    for editor, shift_s in ((Editor(annotated, "Ann"), 0), (Editor(annotated, "Bob"), 0.004)):
        beat_edits.seed_beats(editor, Beats(times_s + shift_s), FETAL)
        ids = editor.layer.get_table(FETAL).ids[np.r_[premature_indices, 2]]
        beat_edits.set_beat_type(editor, FETAL, ids, "premature")
        set_reviewed(editor, FETAL, (0, annotated.recording.duration_s))
    consensus.start_consensus(annotated, ["Ann", "Bob"])
    annotated.store.close()
    heart_metrics = measure(path)
    assert (heart_metrics["source"], heart_metrics["premature_beats"]) == (
        "Beats reviewed by Consensus",
        24,
    )
    assert heart_metrics["left_out_pct"] == pytest.approx(100 * 48 / 210)

    assert cli("report", path, "--full", "--out", tmp_path / "r.pdf")[0] == 0
    text = " ".join(" ".join(p.extract_text() for p in PdfReader(tmp_path / "r.pdf").pages).split())
    for expected_text in (
        "Beats reviewed by Consensus",
        "Premature beats 24",
        "48 of 210 RR intervals",
        "F1 100.0 %, mean difference 4.0 ms",
        "Reference: fetal beats reviewed by Consensus",
    ):
        assert expected_text in text


def test_table_has_outcome_unless_anonymised_and_no_unused_column_group(cli, data, tmp_path):
    for name, flags in (("named", []), ("anonymised", ["--anonymise"])):
        cli(
            "measure",
            data / "ctg" / "1001.hea",
            "--out",
            tmp_path / f"{name}.csv",
            "--jobs",
            1,
            *flags,
        )
        with open(tmp_path / f"{name}.csv", encoding="utf-8") as file:
            (row,) = csv.DictReader(file)
        assert "montage" not in row
        # From the record's header.
        expected = [None] * 3 if flags else ["37.0", "7.14", "6 / 8"]
        assert [row.get(key) for key in ("gestation_weeks", "ph", "apgar")] == expected
