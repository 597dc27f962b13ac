"""Synthetic recordings with known beats, and shortcuts to analyse them."""

from dataclasses import replace

import numpy as np

from fetalview.analysis.model import AnalysisOptions, Annotations, analyse_recording
from fetalview.annotations.edits import beat_edits
from fetalview.annotations.edits.reviewed_intervals import set_reviewed
from fetalview.annotations.marks.beat_findings import compute_beat_findings
from fetalview.core import NO_FETAL_SIGNAL, Beats, Channel, Heart, Recording, Role, Span
from fetalview.evaluation.external_results import build_beats_result

FETAL = Heart.FETAL


def make_beat_times(seed, duration_s, premature_count=0, dropped_count=0):
    rng = np.random.default_rng(seed)
    times_s = np.cumsum(rng.normal(0.43, 0.004, int(duration_s / 0.43) - 3))
    indices = rng.permutation(np.arange(10, len(times_s) - 10, 12))
    times_s[indices[:premature_count]] -= 0.14
    return np.delete(times_s, indices[premature_count : premature_count + dropped_count])


def make_recording(duration_s, **fields):
    samples = np.random.default_rng(0).normal(0, 10, 100 * duration_s)
    return Recording(
        (Channel.from_samples("Abdomen", 100, samples, role=Role.ABDOMINAL),), **fields
    )


def make_ctg(seed):
    """Return 20 min at 140 bpm with three decelerations and one acceleration."""
    rng = np.random.default_rng(seed)
    bpm = 140 + rng.normal(0, 1.5, 4800)
    for start, change_bpm in zip((600, 1700, 2800, 3900), (-30, 25, -40, -30), strict=True):
        length = rng.integers(240, 400)
        bpm[start : start + length] += change_bpm * np.hanning(length) ** 0.7
    return Recording((Channel.from_samples("FHR", 4, bpm, unit="bpm", role=Role.HEART_RATE),))


def make_result(recording, times_s, loss_intervals=(), spans=()):
    """Return a chain result with the beats `times_s` that lie outside `loss_intervals`."""
    for start_s, stop_s in loss_intervals:
        times_s = times_s[(times_s < start_s) | (times_s > stop_s)]
    loss_spans = (Span(a, b - a, NO_FETAL_SIGNAL) for a, b in loss_intervals)
    result = build_beats_result(recording, [Beats(times_s, FETAL)])
    return replace(result, spans=(*loss_spans, *spans))


def analyse(annotated, result=None, **options):
    annotations = Annotations(tuple(map(annotated.get_layer, annotated.raters)))
    return analyse_recording(annotated.recording, annotations, result, AnalysisOptions(**options))


def get_values(analysis):
    """Return the value of every declared metric, of the heart, the head and each channel."""
    eeg = analysis.eeg
    parts = {"heart": analysis.heart, **({"head": eeg.head, **eeg.channels} if eeg else {})}
    return {
        (name, key): item.value
        for name, part in parts.items()
        if part
        for key, item in part.metrics.items()
    }


def review_beats(editor, result, interval, accept_types=True):
    """Take the chain's beats, accept their suggested types, and mark `interval` as reviewed."""
    beat_edits.seed_beats(editor, result.beats[FETAL], FETAL, "auto")
    if accept_types:
        findings = compute_beat_findings(editor.layer, FETAL)
        beat_edits.accept_rhythm(editor, FETAL, findings.suggested_beats)
    set_reviewed(editor, FETAL, interval)
