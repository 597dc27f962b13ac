import pytest

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.edits import beat_edits, reviewed_intervals
from fetalview.annotations.edits.editor import Editor
from fetalview.annotations.references import RaterMarks, find_reference
from fetalview.core import Beats, FetalviewError, Heart
from fetalview.formats.marks.mark_writing import write_marks
from fetalview.formats.reading import read_recording
from fetalview.formats.shared.mark_rows import build_mark_rows
from tests.evaluation.recordings import write_simulated_recording, write_times


def test_reference_sources_follow_priority_order(tmp_path):
    path = tmp_path / "rec.edf"
    fetal_s = write_simulated_recording(path, embedded_heart=Heart.FETAL, with_sidecar=False)[
        Heart.FETAL
    ]
    annotated = AnnotatedRecording.open(path)

    def count_reference_beats(source=None):
        return len(
            find_reference(
                annotated.recording, source, marks=RaterMarks.from_annotated(annotated)
            ).beats
        )

    assert count_reference_beats() == len(fetal_s)
    write_marks(
        build_mark_rows([Beats(fetal_s[:30])], ()), tmp_path / "rec.qrs", annotated.recording
    )
    assert count_reference_beats() == 30
    (tmp_path / "rec.fetal.csv").write_text("time_s,confidence\n1.0,1.0\n")
    assert count_reference_beats() == 30
    write_times(tmp_path / "rec.fetal.csv", fetal_s[:20])
    assert count_reference_beats() == 20
    beat_edits.seed_beats(Editor(annotated), Beats(fetal_s[:10]), Heart.FETAL)
    assert count_reference_beats() == 20
    reviewed_intervals.set_reviewed(Editor(annotated), Heart.FETAL, (0, 15))
    assert count_reference_beats() == 10
    write_times(tmp_path / "other.csv", fetal_s[:5])
    explicit_sources = (str(tmp_path / "other.csv"), str(tmp_path), "qrs", "file", "rater:Rater 1")
    assert [count_reference_beats(source) for source in explicit_sources] == [
        5,
        20,
        30,
        len(fetal_s),
        10,
    ]
    annotated.store.close()


@pytest.mark.parametrize("heart", [Heart.FETAL, Heart.MATERNAL])
@pytest.mark.parametrize("rates", [{}, {"fetal_bpm": 65, "maternal_bpm": 110}])
def test_unlabelled_qrs_marks_are_assigned_by_coincidence_not_rate(tmp_path, heart, rates):
    times_s = write_simulated_recording(
        tmp_path / "rec.edf", embedded_heart=heart, with_sidecar=False, **rates
    )[heart]
    reference = find_reference(read_recording(tmp_path / "rec.edf"))
    assert reference.heart is heart
    assert f"taken as {heart}" in reference.description
    assert reference.valid[0] == pytest.approx((times_s[0], times_s[-1]), abs=0.002)


def test_requested_heart_selects_its_marks_or_overrides_classification(tmp_path):
    truth = write_simulated_recording(tmp_path / "rec.edf", embedded_heart=Heart.MATERNAL)
    recording = read_recording(tmp_path / "rec.edf")
    assert find_reference(recording).beats.source == "rec.fetal.csv"
    assert len(find_reference(recording, heart=Heart.MATERNAL).beats) == len(truth[Heart.MATERNAL])
    forced_reference = find_reference(recording, "file", Heart.FETAL)
    assert forced_reference.heart is Heart.FETAL
    assert "seem maternal" in forced_reference.description


@pytest.mark.parametrize("source", ["missing.csv", "rater:Nobody", "consensus", "file"])
def test_missing_source_raises_without_fallback(tmp_path, source):
    write_simulated_recording(tmp_path / "rec.edf")
    with pytest.raises(FetalviewError):
        find_reference(read_recording(tmp_path / "rec.edf"), source)


@pytest.mark.parametrize(
    ("name", "heart"),
    [
        ("adfecgdb/r01.edf", Heart.FETAL),
        ("nifecgdb/ecgca868.edf", Heart.MATERNAL),
        ("nifecgdb/ecgca998.edf", Heart.MATERNAL),
    ],
)
def test_database_marks_are_assigned_to_documented_heart(data, name, heart):
    assert find_reference(read_recording(data / name)).heart is heart
