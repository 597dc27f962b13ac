import shutil
from collections import Counter

import pyedflib

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.edits import beat_edits, span_edits
from fetalview.annotations.edits.editor import Editor
from fetalview.core import Heart, Span


def count_annotation_texts(path):
    with pyedflib.EdfReader(str(path)) as reader:
        return Counter(map(str, reader.readAnnotations()[2]))


def test_convert_preserves_all_marks(cli, data, tmp_path):
    for file in data.glob("nifecgdb/ecgca300.*"):
        shutil.copyfile(file, tmp_path / file.name)
    annotated = AnnotatedRecording.open(tmp_path / "ecgca300.edf")
    beat_edits.add_beat(Editor(annotated), Heart.FETAL, 1.5)
    span_edits.add_span(Editor(annotated), Span(2.0, 1.0, "Artefact", "Abdomen_1"))
    annotated.store.close()
    assert cli("convert", tmp_path / "ecgca300.edf", tmp_path / "out.edf")[0] == 0
    assert count_annotation_texts(tmp_path / "out.edf") == {
        "QRS": 223,
        "QRS [by ecgca300.edf.qrs]": 211,
        "Fetal QRS": 389,
        "Fetal QRS [by Rater 1]": 1,
        "Artefact [by Rater 1]@@Abdomen_1": 1,
    }


def test_embedded_and_sidecar_beats_are_deduplicated(cli, data, tmp_path):
    status, _, stderr = cli("convert", data / "adfecgdb/r01.edf", tmp_path / "out.edf")
    assert (status, stderr) == (0, "")
    assert count_annotation_texts(tmp_path / "out.edf") == {"QRS": 644}


def test_csv_has_standard_header_and_data_loss_warns_on_stderr(cli, tmp_path):
    (source := tmp_path / "x.txt").write_text(
        "# Ward 3\nt\tAbd [mV]\n0.000\t1\n0.004\t-\n0.008\t2\n0.012\t3\n"
    )
    status, _, stderr = cli("convert", source, tmp_path / "out.csv", "--to", 0.012)
    assert status == 0
    assert (tmp_path / "out.csv").read_text() == "time_s,Abd [uV]\n0.000,1000\n0.004,\n0.008,2000\n"
    assert "cannot store the header text" in stderr
    assert cli("convert", source, tmp_path / "out.wav")[0] == 2
    assert cli("convert", source, tmp_path / "absent/out.edf")[0] == 1
