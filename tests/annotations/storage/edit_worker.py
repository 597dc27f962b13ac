"""Process that applies random edits until a test kills it; run it with `python -m`.

Reads a seed and a recording path per line and forks for each, which avoids 100 interpreter starts.
The child prints its process id, then the state digest after each completed edit.
"""

import hashlib
import os
import random
import sys
from pathlib import Path

import filelock  # noqa: F401  Once here, and not in each child.

from fetalview.annotations.annotated_recording import AnnotatedRecording
from tests.annotations.factories import apply_random_edit, make_flat_recording, snapshot_content


def compute_digest(annotated):
    settings, tables = snapshot_content(annotated)
    text = repr((sorted(settings.items()), sorted(tables.items())))
    return hashlib.sha256(text.encode()).hexdigest()


def edit_until_killed(path, seed):
    annotated, rng = AnnotatedRecording(make_flat_recording(path)), random.Random(seed)
    original_record = annotated.store._append_to_journal

    def log_and_record(changes, next_document):
        os.write(
            1, f"begun {compute_digest(type('Next', (), {'document': next_document}))}\n".encode()
        )
        original_record(changes, next_document)

    annotated.store._append_to_journal = log_and_record
    os.write(1, f"{os.getpid()}\n".encode())
    while True:
        random_value = rng.random()
        if random_value < 0.15:
            annotated.store.save()
        elif random_value < 0.25:
            annotated.history.undo()
        else:
            apply_random_edit(annotated, rng)
        os.write(1, f"finished {compute_digest(annotated)}\n".encode())


if __name__ == "__main__":
    for line in sys.stdin:
        seed, _, name = line.rstrip("\n").partition(" ")
        if (child_pid := os.fork()) == 0:
            edit_until_killed(Path(name), int(seed))
        os.write(1, f"ended {os.waitpid(child_pid, 0)[1]}\n".encode())
