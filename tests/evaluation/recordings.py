"""Short simulated recordings on disk with known true beats."""

from dataclasses import replace

import numpy as np

from fetalview.core import Beats, Heart
from fetalview.formats.writing import write_recording
from fetalview.simulate.abdominal import simulate_abdominal


def write_times(path, times_s):
    path.write_text("time_s\n" + "".join(f"{time_s:.4f}\n" for time_s in times_s))


def read_times(path):
    return np.array([float(line.split(",")[0]) for line in path.read_text().splitlines()[1:]])


def write_simulated_recording(
    path, embedded_heart=None, with_sidecar=True, duration_s=20, **settings
):
    """Write a simulated recording and return its true beat times by heart.

    `embedded_heart` selects the beats stored in the file as unlabelled QRS marks.
    """
    recording = simulate_abdominal(duration_s=duration_s, **settings)
    truth = {beats.heart: beats.times_s for beats in recording.beats}
    embedded_beats = (Beats(truth[embedded_heart]),) if embedded_heart else ()
    path.parent.mkdir(parents=True, exist_ok=True)
    write_recording(replace(recording, beats=embedded_beats, spans=()), path)
    if with_sidecar:
        write_times(path.with_suffix(".fetal.csv"), truth.get(Heart.FETAL, ()))
    return truth
