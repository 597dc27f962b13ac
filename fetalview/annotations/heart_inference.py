"""Inference of the heart for marks that are labelled only as QRS."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from fetalview.core import Beats, Heart, Recording, Role, Stretch
from fetalview.measures.scoring import match_times

_EXCERPT_S = 60.0
_MIN_BEAT_COUNT = 4
# Wider than the scoring tolerance: an annotator may use another point of an adult QRS.
_MATCH_TOLERANCE_S = 0.07
# One fetal mark in five matches a maternal beat by chance. This fraction of the rest must match:
# more than is possible for a fetal rate of exactly twice the maternal rate.
_MIN_EXCESS_MATCH_FRACTION = 0.45


@dataclass(frozen=True)
class HeartInference:
    heart: Heart
    reason: str


_inference_cache: WeakKeyDictionary[Recording, dict[bytes, HeartInference]] = WeakKeyDictionary()


def infer_heart(marks: Beats, recording: Recording) -> HeartInference:
    """Infer the heart of `marks` by matching newly detected maternal beats; no chain is used."""
    cache, key = _inference_cache.setdefault(recording, {}), marks.times_s.tobytes()
    if key not in cache:
        cache[key] = _infer_heart_uncached(marks, recording)
    return cache[key]


def _infer_heart_uncached(marks: Beats, recording: Recording) -> HeartInference:
    from fetalview.methods.shared.tracking.maternal_detection import find_maternal_beats

    leads = recording.with_role(Role.ABDOMINAL, Role.THORACIC)
    marks = marks.between(0.0, recording.duration_s)
    checked_count = matched_count = chance_count = 0.0
    for interval in _select_excerpts(marks, recording.duration_s) if leads else ():
        chunks = [chunk for lead in leads if (chunk := lead.between(*interval)).n_samples]
        maternal_s = find_maternal_beats(chunks).times_s if chunks else np.empty(0)
        if len(maternal_s) >= _MIN_BEAT_COUNT:
            excerpt_beats_s = marks.between(*interval).times_s
            checked_count += len(excerpt_beats_s)
            matched_count += len(match_times(excerpt_beats_s, maternal_s, _MATCH_TOLERANCE_S)[0])
            chance_count += (
                len(excerpt_beats_s)
                * 2
                * _MATCH_TOLERANCE_S
                / float(np.median(np.diff(maternal_s)))
            )
    if checked_count < _MIN_BEAT_COUNT:
        return HeartInference(
            Heart.FETAL, "taken as fetal: no maternal beats to check them against"
        )
    if matched_count - chance_count >= _MIN_EXCESS_MATCH_FRACTION * (checked_count - chance_count):
        fraction = matched_count / checked_count
        return HeartInference(
            Heart.MATERNAL, f"taken as maternal: {fraction:.0%} coincide with maternal beats"
        )
    return HeartInference(Heart.FETAL, "taken as fetal: they do not coincide with maternal beats")


def _select_excerpts(marks: Beats, duration_s: float) -> list[Stretch]:
    """Return up to three one-minute intervals with marks: the first, middle and last."""
    count = max(round(duration_s / _EXCERPT_S), 1)
    length_s = duration_s / count
    marked_indices = np.unique(marks.times_s // length_s).tolist()
    selected_indices = (
        sorted({marked_indices[0], marked_indices[len(marked_indices) // 2], marked_indices[-1]})
        if marked_indices
        else []
    )
    return [(index * length_s, (index + 1) * length_s) for index in selected_indices]
