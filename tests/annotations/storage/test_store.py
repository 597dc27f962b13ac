import errno
import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.edits import beat_edits, raters
from fetalview.annotations.edits.editor import Editor
from fetalview.annotations.storage import journal as journals
from fetalview.annotations.storage import lock
from fetalview.annotations.storage.status import StoreState
from fetalview.core import Beats, FetalviewError, Heart, Role
from tests.annotations.factories import make_flat_recording

FETAL = Heart.FETAL


@pytest.fixture
def recording(tmp_path):
    (tmp_path / "ward").mkdir()
    (tmp_path / "ward" / "rec.edf").touch()
    return make_flat_recording(tmp_path / "ward" / "rec.edf")


@pytest.fixture
def mark_file(recording):
    """Return the path of a saved mark file with one beat, at 1 s."""
    add_beats(AnnotatedRecording(recording), 1).store.close()
    return recording.path.with_name("rec.fetalview.json")


def add_beats(annotated, *times_s):
    for time_s in times_s:
        beat_edits.add_beat(Editor(annotated), FETAL, time_s)
    return annotated


def get_beat_times(annotated):
    return Editor(annotated).layer.get_beats(FETAL).times_s.tolist()


def simulate_crash(annotated):
    """Release the files without saving, as a killed process would."""
    annotated.store.release_journal_lock()


def inject_write_errors(monkeypatch, directory, error_code):
    """Make writes under `directory` raise `error_code`.

    Permissions do not restrict a test run as root, and a real disk cannot be filled.
    """
    error = OSError(error_code, os.strerror(error_code))
    real_open, real_write, real_append = os.open, Path.write_bytes, journals.append_changes

    def open_file(path, flags, *args, **kwargs):
        if (
            error_code != errno.ENOSPC
            and flags & os.O_CREAT
            and Path(path).is_relative_to(directory)
        ):
            raise error
        return real_open(path, flags, *args, **kwargs)

    def write_partial_file(path, data):
        if not path.is_relative_to(directory):
            return real_write(path, data)
        real_write(path, data[: len(data) // 2])
        raise error

    def append_partial_entry(path, changes):
        if not path.is_relative_to(directory):
            return real_append(path, changes)
        real_write(path, path.read_bytes() + b"0123abcd [{")
        raise error

    monkeypatch.setattr(os, "open", open_file)
    monkeypatch.setattr(Path, "write_bytes", write_partial_file)
    monkeypatch.setattr(journals, "append_changes", append_partial_entry)


def test_failed_save_leaves_previous_file_intact(recording, mark_file, monkeypatch):
    original_bytes, annotated = mark_file.read_bytes(), add_beats(AnnotatedRecording(recording), 2)
    inject_write_errors(monkeypatch, mark_file.parent, errno.ENOSPC)
    annotated.store.close()
    assert mark_file.read_bytes() == original_bytes
    assert not list(mark_file.parent.glob(".partial*"))
    assert get_beat_times(AnnotatedRecording(recording)) == [1, 2]


@pytest.mark.parametrize("error_code", [errno.ENOSPC, errno.EROFS, errno.EACCES])
def test_unwritable_directory_is_reported_and_edits_use_fallback_path(
    recording, mark_file, monkeypatch, user_home, error_code
):
    annotated, statuses = AnnotatedRecording(recording), []
    annotated.store.status_changed.connect(lambda: statuses.append(annotated.store.status))
    inject_write_errors(monkeypatch, mark_file.parent, error_code)
    add_beats(annotated, 2)
    assert os.strerror(error_code).lower() in statuses[-1].problems[0]
    assert (statuses[-1].state, statuses[-1].is_relocated) == (StoreState.SAVED, True)
    assert statuses[-1].path.is_relative_to(user_home)
    simulate_crash(add_beats(annotated, 3))
    assert get_beat_times(AnnotatedRecording(recording)) == [1, 2, 3]


def test_edits_stay_in_memory_until_writable_path_is_set(
    recording, mark_file, monkeypatch, tmp_path
):
    annotated = add_beats(AnnotatedRecording(recording), 2)
    with monkeypatch.context() as patch:
        inject_write_errors(patch, tmp_path.parent, errno.ENOSPC)
        add_beats(annotated, 3, 4)
        assert annotated.store.status.state is StoreState.UNSAVED
        assert "choose another location" in annotated.store.status.problems[0]
    annotated.store.move(tmp_path / "stick")
    assert annotated.store.status.state is StoreState.SAVED
    simulate_crash(add_beats(annotated, 5))
    assert AnnotatedRecording(recording).store.status.path == tmp_path / "stick.fetalview.json"
    assert get_beat_times(AnnotatedRecording(recording)) == [1, 2, 3, 4, 5]


def test_saving_resumes_at_original_path_when_space_is_freed(
    recording, mark_file, monkeypatch, tmp_path
):
    annotated = add_beats(AnnotatedRecording(recording), 2)
    with monkeypatch.context() as patch:
        inject_write_errors(patch, tmp_path.parent, errno.ENOSPC)
        add_beats(annotated, 3)
    simulate_crash(add_beats(annotated, 4))
    assert (annotated.store.status.path, annotated.store.status.problems) == (mark_file, ())
    assert get_beat_times(AnnotatedRecording(recording)) == [1, 2, 3, 4]


def get_mark_counts(annotated):
    return {name: annotated.get_layer(name).mark_count for name in annotated.raters}


def test_two_windows_edit_one_recording_concurrently(recording, mark_file):
    first, second = AnnotatedRecording(recording), AnnotatedRecording(recording)
    for time_s in range(2, 8):
        beat_edits.add_beat(Editor(first, "Ann"), FETAL, time_s)
        beat_edits.add_beat(Editor(second, "Bo"), FETAL, time_s)
        if time_s in (3, 5):
            (first if time_s == 3 else second).store.save()
    second.set_role("A", Role.EEG)
    assert AnnotatedRecording(recording).store.status.recovered_count == 0
    first.store.close()
    second.store.close()
    assert (
        get_mark_counts(first)
        == get_mark_counts(AnnotatedRecording(recording))
        == {"Rater 1": 1, "Ann": 6, "Bo": 6}
    )
    assert first.recording.channel("A").role is Role.EEG
    assert sorted(path.name for path in mark_file.parent.iterdir()) == ["rec.edf", mark_file.name]


def test_undo_does_not_revert_edits_of_other_window(recording):
    first, second = AnnotatedRecording(recording), AnnotatedRecording(recording)
    beat_edits.add_beat(Editor(first, "Ann"), FETAL, 1)
    raters.add_rater(second, "Cy")
    beat_edits.add_beat(Editor(second, "Bo"), FETAL, 2)
    first.history.undo()
    assert get_mark_counts(AnnotatedRecording(recording)) == {"Cy": 0, "Bo": 1}
    first.history.redo()
    assert get_mark_counts(AnnotatedRecording(recording)) == {"Cy": 0, "Bo": 1, "Ann": 1}


def test_concurrent_undo_does_not_duplicate_beat(recording, mark_file):
    first, second = AnnotatedRecording(recording), AnnotatedRecording(recording)
    (beat,) = Editor(first).layer.get_table(FETAL)
    beat_edits.move_beats(Editor(first), FETAL, beat.id, 1.5)
    beat_edits.delete_beats(Editor(second), FETAL, [beat.id])
    for annotated in (first, second):
        annotated.history.undo()
        annotated.store.close()
    assert (
        len(get_beat_times(AnnotatedRecording(recording))),
        AnnotatedRecording(recording).store.status.problems,
    ) == (1, ())


def test_lock_timeout_rejects_edit_without_data_loss(recording, mark_file, monkeypatch):
    monkeypatch.setattr(lock, "LOCK_TIMEOUT_S", 0.02)
    annotated = add_beats(AnnotatedRecording(recording), 2)
    with lock.hold_write_lock(mark_file):
        with pytest.raises(FetalviewError, match="another window"):
            add_beats(annotated, 3)
        annotated.store.close()
    assert get_beat_times(annotated) == get_beat_times(AnnotatedRecording(recording)) == [1, 2]


def test_undeletable_journal_is_not_appended_to(recording, mark_file, monkeypatch):
    def raise_file_in_use(path, missing_ok=False):
        raise PermissionError(errno.EACCES, "in use")

    annotated = add_beats(AnnotatedRecording(recording), 2)
    monkeypatch.setattr(Path, "unlink", raise_file_in_use)
    annotated.store.save()
    simulate_crash(add_beats(annotated, 3))
    assert (get_beat_times(AnnotatedRecording(recording)), annotated.store.status.path) == (
        [1, 2, 3],
        mark_file,
    )


def test_journal_owned_by_other_user_is_compacted(recording, mark_file, monkeypatch):
    first, second = add_beats(AnnotatedRecording(recording), 2), AnnotatedRecording(recording)
    foreign_content, real_append = (
        mark_file.with_suffix(".journal").read_bytes(),
        journals.append_changes,
    )

    def is_writable(path, mode=None):
        return not path.read_bytes().startswith(foreign_content)

    def append_if_writable(path, changes):
        assert is_writable(path)
        real_append(path, changes)

    monkeypatch.setattr(os, "access", is_writable)
    monkeypatch.setattr(journals, "append_changes", append_if_writable)
    simulate_crash(add_beats(second, 3))
    simulate_crash(add_beats(first, 4))
    assert (get_beat_times(AnnotatedRecording(recording)), second.store.status.path) == (
        [1, 2, 3, 4],
        mark_file,
    )


def test_two_windows_on_read_only_directory_use_same_fallback_path(recording, monkeypatch):
    inject_write_errors(monkeypatch, recording.path.parent, errno.EROFS)
    first, second = AnnotatedRecording(recording), AnnotatedRecording(recording)
    add_beats(first, 1)
    add_beats(second, 2).store.close()
    add_beats(first, 3).store.close()
    assert get_beat_times(AnnotatedRecording(recording)) == [1, 2, 3]


@pytest.mark.parametrize("is_saved", [False, True])
def test_externally_replaced_mark_file_and_local_edits_are_both_retained(
    recording, mark_file, tmp_path, is_saved
):
    copy_directory = shutil.copytree(mark_file.parent, tmp_path / "copy")
    add_beats(AnnotatedRecording(make_flat_recording(copy_directory / "rec.edf")), 9).store.close()
    annotated = add_beats(AnnotatedRecording(recording), 2)
    if is_saved:
        annotated.store.save()
    mark_file.write_text(foreign_content := (copy_directory / mark_file.name).read_text())
    annotated.store.refresh()
    annotated.store.close()
    assert mark_file.read_text() == foreign_content
    assert "changed by another program" in annotated.store.status.problems[0]
    assert get_beat_times(AnnotatedRecording(recording)) == [1, 2]


@pytest.mark.parametrize("suffix", [".json", ".journal"])
def test_file_deleted_while_open_is_recreated(recording, mark_file, suffix):
    annotated = add_beats(AnnotatedRecording(recording), 2)
    mark_file.with_suffix(suffix).unlink()
    simulate_crash(add_beats(annotated, 3))
    assert (get_beat_times(AnnotatedRecording(recording)), annotated.store.status.path) == (
        [1, 2, 3],
        mark_file,
    )


@pytest.mark.parametrize(
    ("corrupt_text", "expected_message"),
    [
        (lambda text: text[:150], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: "[" * 100_000, "damaged"),
        (lambda text: text.replace('"time_s":[1.0]', '"time_s":[NaN]'), "damaged"),
        (lambda text: text.replace('"version":1', '"version":2'), "newer"),
        (lambda text: text.replace('"first"', '"second"'), "another recording"),
    ],
)
def test_rejected_file_is_neither_applied_nor_overwritten(
    recording, mark_file, corrupt_text, expected_message
):
    mark_file.write_text(corrupted_text := corrupt_text(mark_file.read_text()))
    annotated = AnnotatedRecording(recording)
    assert (annotated.store.status.state, get_beat_times(annotated)) == (StoreState.REFUSED, [])
    assert expected_message in annotated.store.status.problems[0]
    add_beats(annotated, 2).store.close()
    with pytest.raises(FetalviewError, match="already holds"):
        AnnotatedRecording(recording).store.move(mark_file)
    assert mark_file.read_text() == corrupted_text

    annotated = AnnotatedRecording(recording)
    assert get_beat_times(annotated) == [2]
    assert expected_message in annotated.store.status.problems[0]
    assert annotated.store.move_to_sidecar().read_text() == corrupted_text
    annotated.store.close()
    assert (
        AnnotatedRecording(recording).store.status.path,
        get_beat_times(AnnotatedRecording(recording)),
    ) == (mark_file, [2])


def _iterate_entries(value):
    for key in range(len(value)) if isinstance(value, list) else value:
        yield value, key
        if isinstance(value[key], dict | list):
            yield from _iterate_entries(value[key])


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=150)
@given(st.integers(0, 999), st.sampled_from([None, -1, 1e400, 10**30, "x", [], [[]], {}, {"a": 1}]))
def test_invalid_value_in_mark_file_is_rejected_or_loads_valid_state(
    recording, mark_file, entry_index, invalid_value
):
    valid_text = mark_file.read_text()
    document = json.loads(valid_text)
    entries = list(_iterate_entries(document))
    parent, key = entries[entry_index % len(entries)]
    parent[key] = invalid_value
    mark_file.write_text(json.dumps(document))
    annotated = AnnotatedRecording(recording)
    mark_file.write_text(valid_text)
    assert (
        annotated.store.status.state is StoreState.REFUSED
        or np.isfinite(get_beat_times(annotated)).all()
    )
    assert all(isinstance(annotated.get_rater_id(name), str) for name in annotated.raters)


def test_marks_load_after_recording_and_mark_file_are_moved(mark_file, tmp_path):
    shutil.move(mark_file, tmp_path / "胎児 1.v2.fetalview.json")
    assert get_beat_times(AnnotatedRecording(make_flat_recording(tmp_path / "胎児 1.v2.edf"))) == [
        1
    ]


def test_mark_file_moved_without_its_journal_recovers_the_edits(recording, mark_file, tmp_path):
    simulate_crash(add_beats(AnnotatedRecording(recording), 2, 3))
    shutil.copy(mark_file, tmp_path / "copy.fetalview.json")
    assert get_beat_times(AnnotatedRecording(make_flat_recording(tmp_path / "copy.edf"))) == [1]
    shutil.move(mark_file, tmp_path / "moved.fetalview.json")
    moved = AnnotatedRecording(make_flat_recording(tmp_path / "moved.edf"))
    assert (get_beat_times(moved), moved.store.status.recovered_count) == ([1, 2, 3], 2)
    simulate_crash(add_beats(moved, 4))
    shutil.rmtree(mark_file.parent)
    assert get_beat_times(AnnotatedRecording(moved.recording)) == [1, 2, 3, 4]


def test_recordings_with_same_stem_have_separate_marks(recording, mark_file):
    same_stem_recording = make_flat_recording(
        recording.path.with_suffix(".csv"), fingerprint="second"
    )
    add_beats(AnnotatedRecording(same_stem_recording), 2).store.close()
    assert (
        get_beat_times(AnnotatedRecording(recording)),
        get_beat_times(AnnotatedRecording(same_stem_recording)),
    ) == ([1], [2])
    assert AnnotatedRecording(same_stem_recording).store.status.problems == ()


def test_truncated_journal_recovers_complete_entries(recording, mark_file):
    simulate_crash(add_beats(AnnotatedRecording(recording), 2, 3, 4))
    journal_path = mark_file.with_suffix(".journal")
    journal_bytes = journal_path.read_bytes()
    for length in range(0, len(journal_bytes), 37):
        journal_path.write_bytes(journal_bytes[:length])
        annotated = AnnotatedRecording(recording)
        assert (
            get_beat_times(annotated) == [1, 2, 3, 4][: max(journal_bytes[:length].count(b"\n"), 1)]
        )
        assert annotated.store.status.problems == ()
    simulate_crash(add_beats(annotated, 5))
    assert get_beat_times(AnnotatedRecording(recording)) == [1, 2, 3, 5]


def test_corrupt_journal_is_reported_and_backed_up(recording, mark_file):
    simulate_crash(add_beats(AnnotatedRecording(recording), 2, 3, 4))
    journal_path = mark_file.with_suffix(".journal")
    journal_path.write_bytes(
        corrupted_bytes := journal_path.read_bytes().replace(b"[3.0]", b"[8.0]")
    )
    annotated = AnnotatedRecording(recording)
    assert get_beat_times(annotated) == [1, 2]
    assert "damaged after edit 1" in annotated.store.status.problems[0]
    add_beats(annotated, 5).store.close()
    assert [path.read_bytes() for path in mark_file.parent.glob("*.set-aside")] == [corrupted_bytes]


def test_stale_journal_is_not_replayed(recording, mark_file):
    annotated, journal_path = (
        add_beats(AnnotatedRecording(recording), 2),
        mark_file.with_suffix(".journal"),
    )
    stale_bytes = journal_path.read_bytes()
    annotated.store.close()
    journal_path.write_bytes(stale_bytes)
    assert (
        get_beat_times(AnnotatedRecording(recording)),
        AnnotatedRecording(recording).store.status.problems,
    ) == ([1, 2], ())


def test_recovered_edits_are_saved_on_close(recording, mark_file):
    simulate_crash(add_beats(AnnotatedRecording(recording), *range(2, 22)))
    annotated = AnnotatedRecording(recording)
    assert annotated.store.status.recovered_count == 20
    annotated.store.close()
    assert sorted(path.name for path in mark_file.parent.iterdir()) == ["rec.edf", mark_file.name]
    assert len(get_beat_times(AnnotatedRecording(recording))) == 21


def test_edit_among_100000_marks_writes_only_journal_entry(tmp_path):
    annotated = AnnotatedRecording(make_flat_recording(tmp_path / "long.edf", 50_000))
    beat_edits.seed_beats(Editor(annotated), Beats(np.arange(100_000) / 2), FETAL, "auto")
    annotated.store.save()
    saved_mtime_ns = annotated.store.status.path.stat().st_mtime_ns
    add_beats(annotated, 0.25)
    assert annotated.store.status.path.stat().st_mtime_ns == saved_mtime_ns
    assert annotated.store.status.path.with_suffix(".journal").stat().st_size < 1000
    annotated.store.close()
    reloaded_table = Editor(AnnotatedRecording(annotated.recording)).layer.get_table(FETAL)
    assert np.array_equal(reloaded_table.rows, Editor(annotated).layer.get_table(FETAL).rows)


def test_recording_without_a_file_stays_editable_after_its_marks_are_saved(recording):
    annotated = add_beats(AnnotatedRecording(replace(recording, path=None)), 1)
    annotated.store.move(recording.path.with_name("rec.fetalview.json"))
    add_beats(annotated, 2, 3).store.close()
    assert get_beat_times(AnnotatedRecording(recording)) == [1, 2, 3]
