import csv
import json
import shutil

import numpy as np
import pytest

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.edits import beat_edits, consensus, reviewed_intervals, span_edits
from fetalview.annotations.edits.editor import Editor
from fetalview.core import Heart, Span
from tests.annotations.factories import mark_beats
from tests.cli.test_marks import make_recording

NAMES = ["=r1", "r2", "胎児 3.v2"]
TIMES_S = np.arange(1, 120) / 2


@pytest.fixture
def unmarked_directory(tmp_path):
    for seed, name in enumerate(NAMES):
        make_recording(tmp_path / "unmarked" / f"{name}.edf", seed)
    return tmp_path / "unmarked"


@pytest.fixture
def study_directory(unmarked_directory, tmp_path):
    """Ann has reviewed two recordings; Bo the first minus one beat, and half of the second."""
    study_directory = shutil.copytree(unmarked_directory, tmp_path / "study")
    first_annotated, second_annotated = (
        AnnotatedRecording.open(study_directory / f"{name}.edf") for name in NAMES[:2]
    )
    for annotated in (first_annotated, second_annotated):
        mark_beats(annotated, "Ann", TIMES_S, [5], "auto", "raters")
    mark_beats(first_annotated, "Bo", TIMES_S[1:] + 0.004, [4], "auto", "raters")
    mark_beats(second_annotated, "Bo", np.delete(TIMES_S, 100), chain="auto")
    reviewed_intervals.set_reviewed(Editor(second_annotated, "Bo"), Heart.FETAL, (30.2, 60), False)
    span_edits.add_span(Editor(second_annotated, "Bo"), Span(2, 3, "a, b", None, "=1+1\nµ"))
    consensus.start_consensus(first_annotated, ["Ann", "Bo"])
    disagreements = consensus.compare_members(first_annotated).disagreements
    consensus.resolve_disagreements(first_annotated, disagreements, 0, disagreements, "Ann")
    for annotated in (first_annotated, second_annotated):
        annotated.store.close()
    return study_directory


def list_marks(cli, study_directory, *options):
    document = json.loads(cli("marks", study_directory, "--json", *options)[1])
    return {row["recording"]: row for row in document["recordings"]}, document


def test_directory_listing_shows_progress_and_agreement_read_only(cli, study_directory):
    (study_directory / "broken.edf").write_text("not a recording")
    original_contents = {path: path.read_bytes() for path in study_directory.iterdir()}
    rows, document = list_marks(cli, study_directory)
    bo_status = rows["r2"]["raters"]["Bo"]
    assert (bo_status["reviewed"]["fetal"], bo_status["doubtful"]) == (pytest.approx(30.2 / 60), 1)
    assert rows["=r1"]["raters"]["Ann"]["blind_to"] == ["raters"]
    assert [rows[name]["consensus"] for name in NAMES[:2]] == [
        {"complete": True, "open": 0, "outdated": False},
        None,
    ]
    assert [rows[name]["agreement"][0]["f1"] for name in NAMES[:2]] == [236 / 237, 1]
    (pooled_agreement,) = document["agreement"]
    assert (pooled_agreement["raters"], pooled_agreement["f1"]) == (["Ann", "Bo"], 356 / 357)
    assert (pooled_agreement["both_began_from"], pooled_agreement["both_blind"]) == ({"auto": 2}, 1)
    assert "not an EDF" in rows["broken"]["error"]

    status, stdout, stderr = cli("marks", study_directory)
    assert (status, stderr.count("\n"), "both started from auto in 2 of 2" in stdout) == (
        1,
        1,
        True,
    )
    assert list_marks(cli, study_directory)[1] == document
    assert {path: path.read_bytes() for path in study_directory.iterdir()} == original_contents
    assert list_marks(cli, study_directory / "r2.edf")[0] == {"r2": rows["r2"]}


def test_listing_includes_journal_only_and_relocated_edits(cli, study_directory, tmp_path):
    def count_marks():
        return list_marks(cli, study_directory)[0]["r2"]["raters"]["Ann"]["marks"]["fetal"]

    annotated, counts = AnnotatedRecording.open(study_directory / "r2.edf"), [count_marks()]
    for time_s in (0.1, 0.2, 0.3):
        if time_s == 0.2:
            annotated.store.move(tmp_path / "stick")
        beat_edits.add_beat(Editor(annotated, "Ann"), Heart.FETAL, time_s)
        counts.append(count_marks())
    annotated.store.close()
    assert counts == [119, 120, 121, 122]


def test_single_rater_listing_omits_other_raters(cli, study_directory):
    stdout = cli("marks", study_directory, "--json", "--rater", "Bo")[1]
    assert ("Bo" in stdout, "Ann" in stdout, "f1" in stdout, "complete" in stdout) == (
        True,
        False,
        False,
        False,
    )


@pytest.mark.parametrize("name", ["all.csv", "exported"])
def test_study_round_trip_and_import_is_idempotent(
    cli, study_directory, unmarked_directory, tmp_path, name
):
    assert cli("marks", study_directory, "--out", tmp_path / name) == (0, "", "")
    for expected_message in ("added Ann", "nothing new"):
        status, stdout, stderr = cli("marks", unmarked_directory, "--import", tmp_path / name)
        assert (status, stderr, f"r2: {expected_message}" in stdout) == (0, "", True)
    (source_rows, source_document), (imported_rows, imported_document) = (
        list_marks(cli, study_directory),
        list_marks(cli, unmarked_directory),
    )
    assert imported_document["agreement"] == source_document["agreement"]
    for recording in NAMES:
        assert source_rows[recording]["raters"].keys() == imported_rows[recording]["raters"].keys()
    assert (
        AnnotatedRecording.open(unmarked_directory / "r2.edf").get_layer("Bo").spans[0].note
        == "=1+1\nµ"
    )
    assert imported_rows["=r1"]["consensus"]["complete"]


def test_table_escapes_recording_names_and_imports_spreadsheet_csv(
    cli, study_directory, unmarked_directory, tmp_path
):
    cli("marks", study_directory, "--out", table_path := tmp_path / "all.csv", "--rater", "Ann")
    with table_path.open(encoding="utf-8", newline="") as file:
        rows = list(csv.reader(file))
    assert {row[0] for row in rows} == {"recording", "'=r1", "r2"}
    with table_path.open("w", encoding="utf-8-sig", newline="") as file:
        decimal_comma_rows = (
            [cell.replace(".", ",") for cell in row[:3]] + row[3:] for row in rows
        )
        csv.writer(file, delimiter=";").writerows([*decimal_comma_rows, ["r9", *rows[1][1:]]])
    status, _, stderr = cli("marks", unmarked_directory, "--import", table_path)
    assert (status, stderr.count("\n"), "'r9'" in stderr) == (1, 1, True)
    assert cli("marks", study_directory / "r2.edf", "--import", table_path, "--rater", "Cy")[0] == 0
    for path, rater in ((unmarked_directory / "r2.edf", "Ann"), (study_directory / "r2.edf", "Cy")):
        assert AnnotatedRecording.open(path).get_layer(rater).get_beats(
            Heart.FETAL
        ).times_s.tolist() == list(TIMES_S)


def test_merge_tolerates_renamed_recording_and_corrupt_mark_file(
    cli, study_directory, unmarked_directory
):
    (unmarked_directory / "r2.edf").rename(unmarked_directory / "second.edf")
    (study_directory / "=r1.fetalview.json").write_text("{")
    status, _, stderr = cli("marks", unmarked_directory, "--import", study_directory)
    assert (status, stderr.count("\n"), "damaged" in stderr) == (1, 1, True)
    assert list(list_marks(cli, unmarked_directory)[0]["second"]["raters"]) == ["Ann", "Bo"]


def test_beat_list_directory_is_imported_as_one_rater(cli, unmarked_directory, tmp_path):
    (beat_list_directory := tmp_path / "lists").mkdir()
    for name in ("r2.csv", "=r1.fetal.csv"):
        (beat_list_directory / name).write_text("time_s\n1.5\n2.5\n")
    assert (
        cli(
            "marks",
            unmarked_directory,
            "--import",
            beat_list_directory,
            "--rater",
            "Cy",
            "--heart",
            "fetal",
        )[0]
        == 0
    )
    assert [list(row["raters"]) for row in list_marks(cli, unmarked_directory)[0].values()] == [
        ["Cy"],
        ["Cy"],
        [],
    ]


def test_export_does_not_overwrite_existing_files(cli, study_directory, tmp_path):
    (table_path := tmp_path / "notes.csv").write_text("a,b\n1,2\n")
    original_contents = {
        path: path.read_bytes() for path in (table_path, *study_directory.iterdir())
    }
    for output_path in (study_directory, table_path, tmp_path / "x.edf"):
        status, _, stderr = cli("marks", study_directory, "--out", output_path)
        assert (status > 0, stderr.count("\n")) == (True, 1)
    assert {
        path: path.read_bytes() for path in (table_path, *study_directory.iterdir())
    } == original_contents
