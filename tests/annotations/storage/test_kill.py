import os
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.edits import beat_edits
from fetalview.annotations.edits.editor import Editor
from fetalview.annotations.storage import lock
from fetalview.core import Heart
from tests.annotations.factories import make_flat_recording
from tests.annotations.storage.edit_worker import compute_digest


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and SIGKILL")
def test_completed_edits_survive_100_random_sigkills(tmp_path):
    """An edit in progress at the kill may or may not be stored; nothing else may differ."""
    rng, recovered_count = random.Random(0), 0
    with subprocess.Popen(
        [sys.executable, "-m", "tests.annotations.storage.edit_worker"],
        cwd=Path(__file__).parents[3],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        bufsize=1,
    ) as fork_server:
        for iteration in range(100):
            # Five consecutive processes per file, so that recovery is itself interrupted.
            recording = make_flat_recording(tmp_path / f"rec{iteration // 5}.edf")
            allowed_digests = [compute_digest(AnnotatedRecording(recording))]
            fork_server.stdin.write(f"{iteration} {recording.path}\n")
            child_pid = int(fork_server.stdout.readline())
            lines = [fork_server.stdout.readline() for _ in range(rng.randrange(45))]
            time.sleep(rng.random() * 0.003)
            os.kill(child_pid, signal.SIGKILL)
            while not (line := fork_server.stdout.readline()).startswith("ended"):
                lines.append(line)
            assert line.split() == ["ended", str(int(signal.SIGKILL))]
            for phase, state in map(str.split, lines):
                allowed_digests = [state] if phase == "finished" else [*allowed_digests, state]
            annotated = AnnotatedRecording(recording)
            assert compute_digest(annotated) in allowed_digests, f"moment {iteration}"
            assert annotated.store.status.problems == ()
            recovered_count += annotated.store.status.recovered_count
    assert recovered_count > 100


def _add_beats_until_killed(recording, rater, first_s, pipe):
    annotated = AnnotatedRecording(recording)
    for time_s in range(first_s, first_s + 1000):
        beat_edits.add_beat(Editor(annotated, rater), Heart.FETAL, time_s)
        os.write(pipe, f"{rater} {time_s}\n".encode())
        if time_s % 7 == 0:
            annotated.store.save()
        time.sleep(0.002)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and SIGKILL")
@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
@pytest.mark.parametrize("has_locks", [True, False])
def test_completed_edits_of_two_concurrent_writers_survive_sigkill(
    tmp_path, monkeypatch, has_locks
):
    if not has_locks:
        monkeypatch.setattr(lock, "_try_lock_descriptor", lambda descriptor: None)
    recording, completed_edits = make_flat_recording(tmp_path / "rec.edf", 9000), set()
    for iteration in range(6 if has_locks else 1):
        (read_fd, write_fd), child_pids = os.pipe(), []
        for rater in ("Ann", "Bo"):
            if (child_pid := os.fork()) == 0:
                try:
                    _add_beats_until_killed(recording, rater, 1000 * iteration, write_fd)
                finally:
                    os._exit(1)
            child_pids.append(child_pid)
        os.close(write_fd)
        with open(read_fd) as lines:
            while any(
                f"{rater} {1000 * iteration + 15 + iteration}\n" not in completed_edits
                for rater in ("Ann", "Bo")
            ):
                completed_edits.add(next(lines))
            for child_pid in child_pids:
                os.kill(child_pid, signal.SIGKILL)
                os.waitpid(child_pid, 0)
            completed_edits.update(lines)
        annotated = AnnotatedRecording(recording)
        stored_edits = {
            f"{rater} {mark.time_s:.0f}\n"
            for rater in annotated.raters
            for mark in annotated.get_layer(rater).get_table(Heart.FETAL)
        }
        assert (completed_edits - stored_edits, annotated.store.status.problems) == (set(), ())
        assert not annotated.store.status.is_relocated
