import csv

import numpy as np
import pytest

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.edits import beat_edits, raters, reviewed_intervals, span_edits
from fetalview.annotations.edits.editor import Editor
from fetalview.core import Beats, Channel, Heart, Recording, Span
from fetalview.formats.writing import write_recording

# wfdb calls a deprecated pandas method as it is imported.
pytestmark = pytest.mark.filterwarnings("ignore:The inplace keyword")

FETAL_S, MATERNAL_S = 0.2 + np.arange(140) * 0.424, 0.5 + np.arange(80) * 0.74
SPANS = (Span(1, 0, "Stimulus"), Span(2, 3, "Mixed", None, "=1+1"), Span(9, 1.5, "a, b", "A"))


def make_recording(path, seed=0):
    path.parent.mkdir(exist_ok=True)
    samples = np.random.default_rng(seed).normal(size=15_000)
    write_recording(Recording((Channel.from_samples("A", 250, samples),)), path)
    return path


@pytest.fixture
def marked_path(tmp_path):
    annotated = AnnotatedRecording.open(make_recording(tmp_path / "胎児 é" / "rec 1.v2.edf"))
    raters.add_rater(annotated, "Ann")
    beat_edits.seed_beats(
        Editor(annotated, annotated.raters[-1]), Beats(FETAL_S, confidence=0.8), Heart.FETAL, "auto"
    )
    beat_edits.seed_beats(
        Editor(annotated, annotated.raters[-1]), Beats(MATERNAL_S), Heart.MATERNAL, "auto"
    )
    reviewed_intervals.set_reviewed(Editor(annotated, annotated.raters[-1]), Heart.FETAL, (0, 30))
    for span in SPANS:
        span_edits.add_span(Editor(annotated, annotated.raters[-1]), span)
    annotated.store.close()
    return annotated.recording.path


def _read_onsets_wfdb(path):
    import wfdb

    annotation = wfdb.read_annotations(path)
    return annotation.sample / annotation.fs


def _read_onsets_pyedflib(path):
    import pyedflib

    with pyedflib.EdfReader(str(path)) as reader:
        return reader.readAnnotations()[0]


def _read_onsets_mne(path):
    import mne

    return mne.read_annotations(path).onset


def _read_onsets_bids(path):
    with path.open(encoding="utf-8") as file:
        return np.array([float(row["onset"]) for row in csv.DictReader(file, delimiter="\t")])


@pytest.mark.parametrize(
    ("name", "read_onsets"),
    [
        ("x.atr", _read_onsets_wfdb),
        ("x.edf", _read_onsets_pyedflib),
        ("x.edf", _read_onsets_mne),
        ("x.tsv", _read_onsets_bids),
    ],
)
def test_third_party_readers_recover_beats_within_one_sample(
    cli, marked_path, tmp_path, name, read_onsets
):
    assert cli("marks", marked_path, "--out", tmp_path / name)[0] == 0
    onsets_s = read_onsets(tmp_path / name)
    assert all(np.abs(onsets_s - time_s).min() <= 1 / 250 for time_s in (*FETAL_S, *MATERNAL_S))


@pytest.mark.parametrize("name", ["x.csv", "x.tsv", "x.edf", "x.atr", "x.json"])
def test_rater_marks_export_import_round_trip(cli, marked_path, tmp_path, name):
    assert cli("marks", marked_path, "--out", tmp_path / name, "--rater", "Ann")[0] == 0
    status, stdout, _ = cli("marks", marked_path, "--import", tmp_path / name, "--rater", "Bo")
    assert (status, "140 annotations, 50% reviewed" in stdout) == (0, True)
    annotated = AnnotatedRecording.open(marked_path)
    layer = annotated.get_layer("Bo")
    assert layer.get_beats(Heart.MATERNAL).times_s == pytest.approx(MATERNAL_S)
    assert layer.spans == SPANS
    if name in ("x.csv", "x.tsv", "x.json"):
        assert layer.build_reference(Heart.FETAL).seeded == (("auto", 1.0),)
        provenances = [
            rater_layer.get_table(Heart.FETAL)[0].made
            for rater_layer in (layer, annotated.get_layer("Ann"))
        ]
        assert provenances[0] == provenances[1]


def test_note_with_leading_equals_sign_is_escaped(cli, marked_path, tmp_path):
    cli("marks", marked_path, "--out", tmp_path / "x.csv")
    with (tmp_path / "x.csv").open(encoding="utf-8-sig") as file:
        (cell,) = (cell for row in csv.reader(file) for cell in row if "1+1" in cell)
    assert not cell.startswith("=")


def test_marks_of_another_recording_are_imported_only_when_forced(cli, marked_path, tmp_path):
    other_path, sidecar_path = (
        make_recording(tmp_path / "other.edf", 1),
        marked_path.with_suffix(".fetalview.json"),
    )
    status, _, stderr = cli("marks", other_path, "--import", sidecar_path)
    assert (status, "another recording" in stderr) == (1, True)
    assert cli("marks", other_path, "--import", sidecar_path, "--force")[0] == 0
    assert AnnotatedRecording.open(other_path).get_layer("Ann").mark_count == 223


def test_invalid_arguments_print_one_line_and_modify_no_file(cli, marked_path):
    directory = marked_path.parent
    original_contents = {path: path.read_bytes() for path in directory.iterdir()}
    for arguments, expected_message in (
        (["--out", marked_path], marked_path.name),
        (["--out", marked_path.with_suffix(".fetalview.json")], "never replaced"),
        (["--out", directory / "x.csv", "--rater", "Cy"], "use one of Ann"),
        (["--import", directory / "none.json"], "no such file"),
    ):
        status, _, stderr = cli("marks", marked_path, *arguments)
        assert (status > 0, stderr.count("\n"), expected_message in stderr) == (True, 1, True)
    assert {path: path.read_bytes() for path in directory.iterdir()} == original_contents


def test_export_without_rater_writes_native_marks(cli, data, tmp_path):
    assert cli("marks", data / "adfecgdb" / "r01.edf", "--out", tmp_path / "x.tsv")[0] == 0
    assert len(_read_onsets_bids(tmp_path / "x.tsv")) == len(
        _read_onsets_wfdb(data / "adfecgdb" / "r01.edf.qrs")
    )
