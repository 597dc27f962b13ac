"""Diagnostic plots of a beat search."""

from collections.abc import Sequence

import numpy as np

from fetalview.core import Beats, Channel
from fetalview.dsp.beat_windows import BeatWindows
from fetalview.methods.picture import Curve, Picture
from fetalview.methods.shared.tracking.grid import Grid
from fetalview.methods.shared.tracking.track import Track


def plot_response(searches: Sequence[tuple[Grid, Track]], beats: Beats) -> Picture:
    """Plot the matched filter output and the expected beat height.

    Later searches overlay earlier ones.
    """
    curves: tuple[Curve, ...] = ()
    title = "Matched filter"
    if searches:
        start_s, fs_hz = min(grid.start_s for grid, _ in searches), searches[0][0].fs_hz
        stop_s = max(grid.interval[1] for grid, _ in searches)
        times_s = start_s + np.arange(round((stop_s - start_s) * fs_hz)) / fs_hz
        output, expected_heights = np.full((2, len(times_s)), np.nan)
        for grid, track in searches:
            offset = round((grid.start_s - start_s) * grid.fs_hz)
            sample_indices = offset + np.flatnonzero(grid.signal_mask)
            if len(beats.between(*grid.interval)) or np.isnan(output[sample_indices]).all():
                output[sample_indices] = track.response.output[grid.signal_mask]
                expected_heights[sample_indices] = track.response.expected_heights[grid.signal_mask]
        curves = (
            Curve(times_s, output, "Filter output"),
            Curve(times_s, expected_heights, "Expected beat height", "dashed"),
            Curve(beats.times_s, np.interp(beats.times_s, times_s, output), "Beats", "points"),
        )
        evidence = max(track.evidence for _, track in searches)
        title += f": {max(evidence, 0):.0f} nats of evidence for a heart"
    return Picture(title, "Time (s)", "Output / noise", curves, on_time_axis=True)


def plot_mean_beat(
    title: str, leads: Sequence[Channel], beats: Beats, before_s: float, after_s: float
) -> Picture:
    curves = []
    for lead in leads:
        pre_samples, post_samples = round(before_s * lead.fs_hz), round(after_s * lead.fs_hz)
        rows = BeatWindows(
            (beats.times_s - lead.start_s) * lead.fs_hz, pre_samples, post_samples
        ).extract_rows(lead.read())
        if len(rows := rows[np.isfinite(rows).all(axis=1)]):
            times_ms = 1000 * np.arange(-pre_samples, post_samples + 1) / lead.fs_hz
            curves.append(Curve(times_ms, np.median(rows, axis=0), lead.label))
    return Picture(f"{title} ({len(beats)} beats)", "Time from R (ms)", "Amplitude", tuple(curves))
