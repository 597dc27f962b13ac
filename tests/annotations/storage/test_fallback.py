"""Marks that fall back to the data directory, and locking on a drive without locks."""

import errno
import json
import shutil
import subprocess
import sys

import pytest

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.edits import exchange
from fetalview.annotations.storage import locations, lock
from fetalview.core import FetalviewError
from tests.annotations.factories import make_flat_recording
from tests.annotations.storage.test_store import (
    add_beats,
    get_beat_times,
    inject_write_errors,
    simulate_crash,
)


def create_recording(directory):
    directory.mkdir()
    (directory / "rec.edf").touch()
    return make_flat_recording(directory / "rec.edf")


def get_sidecar(recording):
    return recording.path.with_name("rec.fetalview.json")


@pytest.fixture
def original(tmp_path):
    return create_recording(tmp_path / "ward")


@pytest.fixture
def copy(tmp_path):
    return create_recording(tmp_path / "copy")


@pytest.fixture
def fallback(original, monkeypatch):
    """The fallback file of `original`, with a beat at 1 s. Its directory is writable again."""
    with monkeypatch.context() as patch:
        inject_write_errors(patch, original.path.parent, errno.EROFS)
        (annotated := add_beats(AnnotatedRecording(original), 1)).store.close()
    return annotated.store.status.path


def test_a_copy_does_not_share_the_fallback(original, copy, fallback):
    add_beats(AnnotatedRecording(copy), 2).store.close()
    assert (
        get_beat_times(AnnotatedRecording(original)),
        get_beat_times(AnnotatedRecording(copy)),
    ) == ([1], [2])
    assert (
        AnnotatedRecording(copy).store.status.path,
        AnnotatedRecording(copy).store.status.problems,
    ) == (
        get_sidecar(copy),
        (),
    )


def test_a_fallback_is_announced_at_each_opening(original, fallback):
    assert str(fallback) in AnnotatedRecording(original).store.status.problems[0]


def test_a_fallback_ends_at_the_next_save_for_every_open_window(original, fallback):
    first, second = (
        add_beats(AnnotatedRecording(original), 2),
        add_beats(AnnotatedRecording(original), 3),
    )
    first.store.save()
    add_beats(second, 4).store.close()
    first.store.close()
    for annotated in (first, second, AnnotatedRecording(original)):
        status = annotated.store.status
        assert (get_beat_times(annotated), status.problems) == ([1, 2, 3, 4], ())
        assert status.path == get_sidecar(original)
    assert list(fallback.parent.iterdir()) == []


def test_a_fallback_from_a_full_disk_replaces_the_torn_journal(original, monkeypatch):
    annotated = add_beats(AnnotatedRecording(original), 1, 2)
    with monkeypatch.context() as patch:
        inject_write_errors(patch, original.path.parent, errno.ENOSPC)
        add_beats(annotated, 3).store.close()
        assert AnnotatedRecording(original).store.status.is_relocated
    AnnotatedRecording(original).store.close()
    assert sorted(p.name for p in original.path.parent.iterdir()) == [
        "rec.edf",
        "rec.fetalview.json",
    ]
    assert (
        get_beat_times(AnnotatedRecording(original)),
        AnnotatedRecording(original).store.status.problems,
    ) == ([1, 2, 3], ())


def test_a_fallback_lasts_until_the_damaged_file_is_removed(original):
    get_sidecar(original).write_text("{")
    add_beats(AnnotatedRecording(original), 1).store.close()
    AnnotatedRecording(original).store.close()
    assert get_sidecar(original).read_text() == "{"
    get_sidecar(original).unlink()
    AnnotatedRecording(original).store.close()
    assert (
        get_beat_times(AnnotatedRecording(original)),
        AnnotatedRecording(original).store.status.is_relocated,
    ) == ([1], False)


def test_a_moved_recording_is_told_of_its_fallback_until_that_is_imported(original, copy, fallback):
    shutil.rmtree(original.path.parent)
    annotated = AnnotatedRecording(copy)
    assert (get_beat_times(annotated), str(fallback) in annotated.store.status.problems[0]) == (
        [],
        True,
    )
    exchange.apply_import(annotated, exchange.read_pending_import(fallback, copy))
    annotated.store.close()
    assert (
        get_beat_times(AnnotatedRecording(copy)),
        AnnotatedRecording(copy).store.status.problems,
    ) == ([1], ())


@pytest.mark.parametrize("is_writable", [True, False])
def test_a_version_1_fallback_opens_and_takes_no_edit_of_a_copy(
    original, copy, fallback, monkeypatch, is_writable
):
    locations.get_pointer_path(original).unlink()
    pointer = fallback.with_name(f"{locations.compute_recording_key(original)[:32]}.place")
    pointer.write_text(json.dumps({"version": 1, "path": str(fallback), "in_place_of": ""}))
    if not is_writable:
        inject_write_errors(monkeypatch, copy.path.parent, errno.EROFS)
    simulate_crash(add_beats(AnnotatedRecording(copy), 2))
    assert (
        get_beat_times(AnnotatedRecording(original)),
        get_beat_times(AnnotatedRecording(copy)),
    ) == ([1], [1, 2])
    assert get_sidecar(copy).exists() == is_writable
    add_beats(AnnotatedRecording(original), 3).store.close()
    assert (
        get_beat_times(AnnotatedRecording(original)),
        AnnotatedRecording(original).store.status.problems,
    ) == ([1, 3], ())


def test_a_location_that_cannot_be_recorded_is_reported_and_retried(
    original, tmp_path, user_home, monkeypatch
):
    annotated = add_beats(AnnotatedRecording(original), 1)
    with monkeypatch.context() as patch:
        inject_write_errors(patch, user_home, errno.ENOSPC)
        annotated.store.move(tmp_path / "stick")
        assert "cannot be recorded" in annotated.store.status.problems[0]
    add_beats(annotated, 2).store.close()
    assert (get_beat_times(AnnotatedRecording(original)), annotated.store.status.problems) == (
        [1, 2],
        (),
    )


HOLD_LOCK = """
import pathlib, sys
from fetalview.annotations.storage import lock
lock._try_lock_descriptor = lambda descriptor: None
with lock.hold_write_lock(pathlib.Path(sys.argv[1])):
    print(flush=True)
    input()
"""


def test_without_file_locks_a_live_writer_refuses_an_edit_and_a_killed_one_does_not(
    original, monkeypatch
):
    monkeypatch.setattr(lock, "_try_lock_descriptor", lambda descriptor: None)
    monkeypatch.setattr(lock, "LOCK_TIMEOUT_S", 0.2)
    original.path.parent.chmod(0o777)
    annotated, command = (
        AnnotatedRecording(original),
        [sys.executable, "-c", HOLD_LOCK, get_sidecar(original)],
    )
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        assert writer.stdout.readline()
        with pytest.raises(FetalviewError, match="another window"):
            add_beats(annotated, 1)
        writer.kill()
    add_beats(annotated, 2).store.close()
    assert (get_beat_times(AnnotatedRecording(original)), annotated.store.status.is_relocated) == (
        [2],
        False,
    )


def test_the_lock_directory_of_version_0_1_refuses_an_edit(original, monkeypatch):
    monkeypatch.setattr(lock, "_try_lock_descriptor", lambda descriptor: None)
    monkeypatch.setattr(lock, "LOCK_TIMEOUT_S", 0.05)
    original.path.with_name(".rec.fetalview.writing").mkdir()
    with pytest.raises(FetalviewError, match=r"delete .*\.rec\.fetalview\.writing"):
        add_beats(AnnotatedRecording(original), 1)
