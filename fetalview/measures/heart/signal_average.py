"""The signal-averaged ECG of one beat type, over all leads.

Beats are aligned to a fraction of a sample and weighted, in each lead, by the inverse of their
noise power. Samples under a maternal QRS get no weight. A change of fetal position changes the QRS
in every lead, so only the beats of the most frequent position are averaged.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fetalview.core import Channel, Floats
from fetalview.core.exclusions import Exclusion, select_excluded_intervals
from fetalview.dsp.beat_windows import BeatWindows
from fetalview.dsp.filtering import apply_band_pass
from fetalview.dsp.peaks import Indices, compute_nearest_distance, compute_vertex_offsets
from fetalview.dsp.sliding import compute_column_medians, compute_quantile
from fetalview.measures.eeg.signal_loss import mask_channel_intervals
from fetalview.measures.heart.r_wave import locate_r_wave

MIN_BEAT_COUNT = 10
BEATS_PER_GROUP = 30
# A higher corner removes part of the T wave and distorts the ST segment.
MAX_HIGHPASS_HZ = 1.0
AVERAGE_FS_HZ = 1000.0
# Half-width around R that contains the residual of a cancelled maternal QRS.
_MATERNAL_QRS_HALF_WIDTH_S = 0.05
_PASSBAND_HZ = (0.5, 150.0)
_FILTER_MARGIN_S = 2.0
_MIN_WORKING_FS_HZ = 500.0
_MAX_GROUP_GAP_S = 10.0
_QRS_HALF_WIDTH_S = 0.035
# Maximum alignment shifts: per beat (a rater's click error) and per group (a detector may lock onto
# the S wave for a block).
_MAX_BEAT_SHIFT_S, _MAX_GROUP_SHIFT_S = 0.012, 0.03
# Noise-corrected correlation of the multi-lead QRS below which the fetal position has changed.
_MIN_POSITION_CORRELATION = 0.85
_NOISE_SAMPLE_COUNT = 24


@dataclass(frozen=True, eq=False)
class CardiacCycles:
    """Beats of one type, each with the RR interval before and after it; NaN where invalid."""

    times_s: Floats
    previous_rr_s: Floats
    next_rr_s: Floats

    def __len__(self) -> int:
        return len(self.times_s)

    def take(self, selector: slice | Indices | NDArray[np.bool_]) -> CardiacCycles:
        return CardiacCycles(
            self.times_s[selector], self.previous_rr_s[selector], self.next_rr_s[selector]
        )

    def crop(self, start_s: float, stop_s: float) -> CardiacCycles:
        return self.take(slice(*np.searchsorted(self.times_s, (start_s, stop_s))))


@dataclass(frozen=True, eq=False)
class SignalAverage:
    """`values[lead, time]` at `times_s` from the R wave, in each lead's recorded polarity."""

    labels: tuple[str, ...]
    unit: str
    times_s: Floats
    values: Floats
    standard_error: Floats
    # `[sample, lead, time]`: samples of the noise left in `values`, with its covariance over leads
    # and time. Each is an average of the beats' residuals with random signs.
    noise_samples: Floats
    beat_count: int
    # Number of beats excluded because they were recorded in another fetal position.
    other_position_count: int
    # Medians over the averaged beats.
    previous_rr_s: float
    next_rr_s: float
    # The time of the R wave relative to the given beat times.
    r_offset_s: float


def is_wide_band(channel: Channel) -> bool:
    return (channel.highpass_hz or 0.0) <= MAX_HIGHPASS_HZ and channel.fs_hz >= 200


def split_runs(times_s: Floats) -> list[Indices]:
    """Split the indices of `times_s` at each gap over `_MAX_GROUP_GAP_S`."""
    gap_indices = np.flatnonzero(np.diff(times_s) > _MAX_GROUP_GAP_S) + 1
    return np.split(np.arange(len(times_s)), gap_indices) if len(times_s) else []


def split_groups(times_s: Floats) -> list[Indices]:
    """Split each of `split_runs` into groups of about `BEATS_PER_GROUP` indices."""
    return [
        group
        for run in split_runs(times_s)
        for group in np.array_split(run, max(len(run) // BEATS_PER_GROUP, 1))
    ]


def compute_signal_average(
    leads: Sequence[Channel],
    cycles: CardiacCycles,
    maternal_s: Floats | None = None,
    exclusions: Iterable[Exclusion] = (),
    max_group_count: int = 40,
) -> SignalAverage | None:
    """Average `cycles` in `leads`, which share one time grid; None with under ten usable beats.

    At most `max_group_count` groups of beats, evenly spread, are read. Flat leads are omitted.
    """
    from scipy.interpolate import CubicSpline

    maternal_s = np.empty(0) if maternal_s is None else maternal_s
    cycles = cycles.take(np.isfinite(cycles.previous_rr_s + cycles.next_rr_s))
    clear_mask = compute_nearest_distance(cycles.times_s, maternal_s) > _MATERNAL_QRS_HALF_WIDTH_S
    # If too few remain, beats under a maternal QRS are retained for their P and T waves.
    if clear_mask.sum() >= MIN_BEAT_COUNT:
        cycles = cycles.take(clear_mask)
    if len(cycles) < MIN_BEAT_COUNT or not leads:
        return None
    groups = split_groups(cycles.times_s)
    groups = groups[:: -(-len(groups) // max_group_count)]
    cycles = cycles.take(np.concatenate(groups))
    groups = np.split(np.arange(len(cycles)), np.cumsum([len(group) for group in groups])[:-1])

    fs_hz = get_working_fs_hz(leads[0])
    # The window holds a long PR interval, and reaches the P wave of the next beat.
    pre_samples = round(min(0.3, 0.7 * np.median(cycles.previous_rr_s)) * fs_hz)
    post_samples = round(min(0.5, 0.88 * np.median(cycles.next_rr_s)) * fs_hz)
    margin = round((2 * _MAX_BEAT_SHIFT_S + 2 * _MAX_GROUP_SHIFT_S) * fs_hz)
    window = pre_samples + margin, post_samples + margin
    exclusions = tuple(exclusions)
    rows = np.array([read_beat_rows(c, cycles.times_s, groups, *window, exclusions) for c in leads])
    valid_mask = flag_valid_rows(rows)
    lead_mask = valid_mask.sum(axis=1) >= MIN_BEAT_COUNT
    if not lead_mask.any():
        return None
    rows, valid_mask = rows[lead_mask], valid_mask[lead_mask]
    rows[~valid_mask] = 0
    centres, position_mask = _align_beats(rows, valid_mask, groups, pre_samples + margin, fs_hz)
    beat_mask = position_mask & valid_mask.any(axis=0)
    usable_mask = valid_mask[:, beat_mask].sum(axis=1) >= MIN_BEAT_COUNT
    if not usable_mask.any():
        return None
    rows = _shift_rows(
        rows[usable_mask][:, beat_mask], centres[beat_mask], pre_samples, post_samples
    )
    cycles, times_s = cycles.take(beat_mask), np.arange(-pre_samples, post_samples + 1) / fs_hz
    beats_s = cycles.times_s + (centres[beat_mask] - pre_samples - margin) / fs_hz
    curves = average_rows(
        rows, valid_mask[usable_mask][:, beat_mask], beats_s[:, None] + times_s, maternal_s
    )
    r_offset_s = _find_r_offset_s(times_s, curves[0], curves[1], fs_hz)
    times_s = times_s - r_offset_s
    output_times_s = (
        np.arange(np.ceil(times_s[0] * AVERAGE_FS_HZ), np.floor(times_s[-1] * AVERAGE_FS_HZ) + 1)
        / AVERAGE_FS_HZ
    )
    values, standard_error, noise_samples = (
        CubicSpline(times_s, curve, axis=-1)(output_times_s) for curve in curves
    )
    labels = np.array([lead.label for lead in leads], object)[lead_mask][usable_mask]
    return SignalAverage(
        tuple(labels),
        leads[0].unit,
        output_times_s,
        values,
        np.abs(standard_error),
        noise_samples,
        len(cycles),
        int((~position_mask & valid_mask.any(axis=0)).sum()),
        float(np.median(cycles.previous_rr_s)),
        float(np.median(cycles.next_rr_s)),
        r_offset_s,
    )


def _find_r_offset_s(times_s: Floats, values: Floats, errors: Floats, fs_hz: float) -> float:
    """Return the time of the R wave in the first principal component of the leads."""
    mask = np.abs(times_s) <= 0.05
    waves = values[:, mask] / (np.median(errors, axis=1, keepdims=True) + 1e-30)
    waves -= np.median(waves, axis=1, keepdims=True)
    component = np.linalg.svd(waves, full_matrices=False)[2][0]
    return float(times_s[mask][0] + locate_r_wave(component)[0] / fs_hz)


def get_working_fs_hz(lead: Channel) -> float:
    """Return the sampling rate of the rows that `read_beat_rows` returns."""
    return lead.fs_hz / max(int(lead.fs_hz / _MIN_WORKING_FS_HZ), 1)


def flag_valid_rows(rows: Floats) -> NDArray[np.bool_]:
    """Return a mask of the rows that are complete (NaN compares false) and not flat."""
    return np.ptp(rows, axis=-1) > 1e-4 * np.abs(rows).max(axis=-1) + 1e-9


def read_beat_rows(
    lead: Channel,
    beats_s: Floats,
    groups: list[Indices],
    before: int,
    after: int,
    exclusions: tuple[Exclusion, ...],
) -> Floats:
    """Return one filtered window per beat, read group by group; NaN at excluded samples."""
    fs_hz = get_working_fs_hz(lead)
    step = round(lead.fs_hz / fs_hz)
    rows: NDArray[Any] = np.full((len(beats_s), before + after + 1), np.nan, np.float32)
    low_hz = _PASSBAND_HZ[0] if (lead.highpass_hz or 0.0) < _PASSBAND_HZ[0] else None
    high_hz = _PASSBAND_HZ[1] if (lead.lowpass_hz or np.inf) > _PASSBAND_HZ[1] else None
    lead = mask_channel_intervals(lead, select_excluded_intervals(exclusions, (lead.label,)))
    for group in groups:
        start_s, stop_s = beats_s[group[[0, -1]]] + (-_FILTER_MARGIN_S, _FILTER_MARGIN_S)
        segment = lead.between(start_s, stop_s)
        if not segment.n_samples:
            continue
        samples = apply_band_pass(segment.read(), lead.fs_hz, low_hz, high_hz)[::step]
        windows = BeatWindows((beats_s[group] - segment.start_s) * fs_hz, before, after)
        rows[group] = windows.extract_rows(samples.astype(np.float32))
    return rows


def _shift_rows(rows: Floats, centres: Floats, before: int, after: int) -> Floats:
    """Return `rows[lead, beat]` interpolated around each beat's fractional index in `centres`."""
    windows = BeatWindows(np.arange(len(centres)) * rows.shape[2] + centres, before, after)
    return np.array([windows.extract_rows(lead.ravel(), 0.0) for lead in rows])


def _align_beats(
    rows: Floats, valid_mask: NDArray[np.bool_], groups: list[Indices], centre: int, fs_hz: float
) -> tuple[Floats, NDArray[np.bool_]]:
    """Return each beat's R index in its row, and a mask of the most frequent fetal position."""
    from scipy.ndimage import gaussian_filter1d

    half_width, beat_shift, group_shift = (
        round(duration_s * fs_hz)
        for duration_s in (_QRS_HALF_WIDTH_S, _MAX_BEAT_SHIFT_S, _MAX_GROUP_SHIFT_S)
    )
    # The smoothed slope whitens the noise, which is strongest at low frequencies.
    slopes = gaussian_filter1d(rows, 0.003 * fs_hz, order=1)
    powers = np.mean(slopes**2, axis=2)
    typical_powers = np.array(
        [[np.median(p[mask])] for p, mask in zip(powers, valid_mask, strict=True)]
    )
    slopes *= (np.sqrt(typical_powers) / np.maximum(powers, typical_powers))[..., None]
    centres = np.full(rows.shape[1], float(centre))

    def extract_qrs(indices: Indices, extra_width: int = 0) -> Floats:
        width = half_width + extra_width
        return _shift_rows(slopes[:, indices], centres[indices], width, width)

    sums: list[Floats] = []
    noise_energies: list[float] = []
    positions = np.zeros(len(centres), int)
    for group in groups:
        for _ in range(2):
            template = extract_qrs(group).sum(axis=1)
            centres[group] += _find_lags(extract_qrs(group, beat_shift), template)[0]
        complexes = extract_qrs(group)
        total, noise_energy = complexes.sum(axis=1), float(complexes.var(axis=1).sum() * len(group))
        wide_total = extract_qrs(group, group_shift).sum(axis=1, keepdims=True)
        matches = [_find_lags(wide_total, position_sum) for position_sum in sums]
        energy = _estimate_energy(total, noise_energy)
        correlations = [
            product[0] / np.sqrt(energy * _estimate_energy(sums[index], noise_energies[index]))
            for index, (_, product) in enumerate(matches)
        ]
        if max(correlations, default=0.0) < _MIN_POSITION_CORRELATION:
            positions[group] = len(sums)
            sums.append(total)
            noise_energies.append(noise_energy)
            continue
        positions[group] = index = int(np.argmax(correlations))
        centres[group] += matches[index][0]
        sums[index] = sums[index] + extract_qrs(group).sum(axis=1)
        noise_energies[index] += noise_energy
    position_mask = positions == np.bincount(positions, valid_mask.any(axis=0)).argmax()
    return centres - np.median(centres[position_mask]) + centre, position_mask


def _estimate_energy(total: Floats, noise_energy: float) -> float:
    """Return the energy of `total` without its noise, of which at most half is subtracted."""
    energy = float(np.sum(total**2))
    return max(energy - noise_energy, energy / 2, 1e-30)


def _find_lags(complexes: Floats, template: Floats) -> tuple[Floats, Floats]:
    """Return the lag at which each of `complexes[:, beat]` matches `template`, and the product."""
    windows = np.lib.stride_tricks.sliding_window_view(complexes, template.shape[1], axis=2)
    products = np.einsum("lbkt,lt->bk", windows, template).astype(float)
    lags = products[:, 1:-1].argmax(axis=1) + 1
    peaks = np.arange(len(products)) * products.shape[1] + lags
    offsets = compute_vertex_offsets(products.ravel(), peaks)
    return lags + offsets - products.shape[1] // 2, products.ravel()[peaks]


def average_rows(
    rows: Floats, valid_mask: NDArray[np.bool_], sample_times_s: Floats, maternal_s: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return the weighted mean of `rows[lead, beat]`, its standard error and noise samples.

    `sample_times_s[beat, time]` is the time of each sample in the recording.
    """
    distances_s = compute_nearest_distance(sample_times_s, maternal_s)
    # The floor keeps the mean defined where every beat has a maternal QRS at the same lag.
    sample_weights = np.clip(2 * distances_s / _MATERNAL_QRS_HALF_WIDTH_S - 1.5, 0.01, 1)
    signs = np.random.default_rng(0).choice((-1.0, 1.0), (_NOISE_SAMPLE_COUNT, rows.shape[1]))
    means, errors, noise_samples = [], [], []
    for beats, mask in zip(rows, valid_mask, strict=True):
        beats = beats - beats.mean(axis=1, keepdims=True)
        deviations = beats - compute_column_medians(beats[mask])
        powers = np.average(deviations**2, axis=1, weights=sample_weights)
        # The floor prevents a few beats that resemble the median by chance from dominating.
        powers = np.maximum(powers, compute_quantile(powers[mask], 0.25)) + 1e-30
        weights = (mask / powers)[:, None] * sample_weights
        weights /= weights.sum(axis=0)
        means.append(np.sum(weights * beats, axis=0))
        residuals = weights * (beats - means[-1]) / np.sqrt(1 - weights.clip(max=0.9))
        errors.append(np.linalg.norm(residuals, axis=0))
        noise_samples.append(signs @ residuals)
    return np.array(means), np.array(errors), np.stack(noise_samples, axis=1)
