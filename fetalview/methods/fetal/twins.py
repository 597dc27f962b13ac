"""Screening for a second fetus, and consistent labelling of twins across blocks."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fetalview.core import NO_FETAL_SIGNAL, Beats, Heart, Span
from fetalview.methods.fetal.rejection import find_rhythm_rejection
from fetalview.methods.shared.tracking.grid import Grid
from fetalview.methods.shared.tracking.phases import Phases
from fetalview.methods.shared.tracking.search import FETAL_PROFILE
from fetalview.methods.shared.tracking.seeds import iter_envelope_tracks
from fetalview.methods.shared.tracking.templates import subtract_mean_beat
from fetalview.methods.shared.tracking.track import Tracker
from fetalview.methods.signals import Signals

TRACE_LABELS = {Heart.FETAL: "Fetal ECG", Heart.FETAL2: "Fetal ECG 2"}
# The second twin's signal loss has a separate label, so it does not break the first's rate curve.
SIGNAL_LOSS_LABELS = {Heart.FETAL: NO_FETAL_SIGNAL, Heart.FETAL2: "no second fetal signal"}

_SIBLING = {Heart.FETAL: Heart.FETAL2, Heart.FETAL2: Heart.FETAL}
_MATCH_TOLERANCE_S = 0.03
# Duration, at the centre of a block, that is screened for a second fetus.
_SCREENED_S = 30.0


def has_second_rhythm(grid: Grid, signals: Signals, min_evidence: float) -> bool:
    """Return whether an envelope of `grid` has a rhythm besides the fetal and maternal beats.

    This costs a small fraction of a full search, which it triggers.
    """
    maternal_s = signals.beats.get(Heart.MATERNAL, Beats()).times_s
    centre_s = sum(grid.interval) / 2
    grid = grid.crop_interval(centre_s - _SCREENED_S / 2, centre_s + _SCREENED_S / 2)
    fetal_s = signals.beats[Heart.FETAL].between(*grid.interval).times_s
    if len(fetal_s) < 3 or not grid.signal_duration_s:
        return False
    grid, phases = grid.reduce_leads(8), Phases(grid, maternal_s, fetal_s)
    samples = subtract_mean_beat(grid, grid.to_positions(fetal_s), round(0.05 * grid.fs_hz))
    tracker = Tracker(phases, FETAL_PROFILE.rhythm, FETAL_PROFILE.amplitude_cv)
    track = next(
        iter_envelope_tracks(
            replace(grid, samples=samples), tracker, FETAL_PROFILE.centres_hz, None, False
        )
    )
    return not find_rhythm_rejection(track, grid.start_s, (maternal_s, fetal_s), min_evidence)


def align_twin_labels(signals: Signals, previous_beats: Mapping[Heart, Beats]) -> Signals:
    """Swap twins if that better matches `previous_beats`, from the overlapping previous block."""
    if signals.given & set(_SIBLING) or Heart.FETAL2 not in {*signals.beats, *previous_beats}:
        return signals
    current_beats, previous_beats = (
        {heart: Beats((), heart) for heart in _SIBLING} | dict(beats)
        for beats in (signals.beats, previous_beats)
    )
    direct_matches = sum(
        _count_matching_beats(current_beats[heart], previous_beats[heart]) for heart in _SIBLING
    )
    swapped_matches = sum(
        _count_matching_beats(current_beats[heart], previous_beats[sibling])
        for heart, sibling in _SIBLING.items()
    )
    if swapped_matches <= 2 * direct_matches + 2:
        return signals
    if Heart.FETAL2 not in signals.beats:
        trace = signals.channel(TRACE_LABELS[Heart.FETAL])
        span = Span(trace.start_s, trace.stop_s - trace.start_s, SIGNAL_LOSS_LABELS[Heart.FETAL2])
        signals = signals.with_spans([span])
    label_map = {
        labels[heart]: labels[sibling]
        for labels in (TRACE_LABELS, SIGNAL_LOSS_LABELS)
        for heart, sibling in _SIBLING.items()
    }
    return replace(
        signals,
        beats={
            **current_beats,
            **{
                heart: replace(current_beats[sibling], heart=heart)
                for heart, sibling in _SIBLING.items()
            },
        },
        channels=tuple(
            replace(c, label=label_map[c.label]) if c.label in label_map else c
            for c in signals.channels
        ),
        spans=tuple(replace(s, label=label_map.get(s.label, s.label)) for s in signals.spans),
    )


def _count_matching_beats(first: Beats, second: Beats) -> int:
    edges = (first.times_s - _MATCH_TOLERANCE_S, first.times_s + _MATCH_TOLERANCE_S)
    starts, stops = np.searchsorted(second.times_s, edges)
    return int(np.count_nonzero(stops > starts))
