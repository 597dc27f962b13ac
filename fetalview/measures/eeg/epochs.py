"""Per-epoch EEG features."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fetalview.core import (
    Channel,
    Floats,
    Progress,
    Stretch,
    UsageError,
    no_progress,
)
from fetalview.core.derivation import Derivation
from fetalview.core.intervals import merge_intervals
from fetalview.core.progress import scale_progress, split_progress
from fetalview.dsp.missing import compute_nanmean, compute_nanmedian
from fetalview.measures.eeg.activity import GRID_HZ
from fetalview.measures.eeg.aeeg import compute_aeeg_envelope, compute_running_margins
from fetalview.measures.eeg.bursts import FilteredEeg
from fetalview.measures.eeg.continuity import Continuity, measure_continuity
from fetalview.measures.eeg.derived import DerivedEeg
from fetalview.measures.eeg.locked_average import interpolate_over_t_waves, subtract_locked_average
from fetalview.measures.eeg.signal_loss import mask_flat_segments
from fetalview.measures.eeg.spectra import Spectrum, compute_running_spectrum
from fetalview.measures.eeg.trends import iter_epoch_blocks
from fetalview.measures.fidelity import BANDS_HZ

MIN_EPOCH_S, MAX_EPOCH_S = 4.0, 3600.0
EVENT_EPOCH_S = 10.0
_WINDOW_S = 4.0
_MAX_EXCLUDED_FRACTION = 0.2
POWER_FEATURES = tuple(f"{band}_power" for band in BANDS_HZ)
EPOCH_FEATURES = (
    *POWER_FEATURES,
    "spectral_edge_hz",
    "peak_to_peak",
    "aeeg_lower",
    "aeeg_upper",
    "burst_share",
)
# Gamma is excluded: at the scalp it is mostly mains, EMG and residual QRS.
_BANDS = tuple(band for band in BANDS_HZ if band != "gamma")
# Residual ECG is about a tenth of these floors, and varies with the heart rate.
_FLOORS = dict.fromkeys(POWER_FEATURES, 1.0) | {
    "peak_to_peak": 10.0,
    "aeeg_lower": 4.0,
    "aeeg_upper": 4.0,
}
_MIN_EDGE_POWER_UV2 = 10.0
HEAD_FEATURES = {
    **{f"{band}_share": f"{band.capitalize()}, relative power" for band in _BANDS},
    "spectral_edge_hz": "SEF95, Hz",
    "peak_to_peak": "Peak to peak, µV",
    "aeeg_lower": "aEEG lower margin, µV",
    "aeeg_upper": "aEEG upper margin, µV",
    "burst_share": "Burst fraction",
}
"""Display names, by key, of the features that are tested against events."""
IS_LOGARITHMIC = np.array([name != "burst_share" for name in HEAD_FEATURES])


@dataclass(frozen=True, eq=False)
class ChannelEpochs:
    """Epochs of one channel. `values` holds EPOCH_FEATURES and `lost_share`; NaN if unknown."""

    derivation: Derivation
    channel: Channel
    onsets_s: Floats
    length_s: float
    values: dict[str, Floats]

    def compute_coverage(self, intervals: Sequence[Stretch]) -> Floats:
        return compute_coverage(intervals, self.onsets_s, self.length_s)


@dataclass(frozen=True, eq=False)
class HeadEpochs:
    """Channel median of HEAD_FEATURES, one row per epoch, as logarithms where IS_LOGARITHMIC.

    A channel is excluded from an epoch with over 20 % signal loss or artefact.
    """

    start_s: float
    length_s: float
    values: Floats

    @property
    def onsets_s(self) -> Floats:
        return self.start_s + self.length_s * np.arange(len(self.values))

    def compute_coverage(self, events: list[Stretch]) -> Floats:
        """Return covered fraction of each epoch, extending every event to at least one epoch."""
        extended_events = [
            (start_s, max(stop_s, start_s + self.length_s)) for start_s, stop_s in events
        ]
        return compute_coverage(extended_events, self.onsets_s, self.length_s)


def compute_channel_epochs(
    eeg: DerivedEeg, epoch_s: float, progress: Progress = no_progress
) -> list[ChannelEpochs]:
    """Return the complete epochs of each montage channel. Powers are in the unit squared."""
    if not MIN_EPOCH_S <= epoch_s <= MAX_EPOCH_S:
        raise UsageError(
            f"epoch length {epoch_s:g} s must be from {MIN_EPOCH_S:g} to {MAX_EPOCH_S:g} s"
        )
    activity = eeg.compute_activity(scale_progress(progress, 0.0, 0.6))
    channels = {
        derivation: channel
        for derivation, channel in eeg.derive_channels().items()
        if channel.n_samples
    }
    results = []
    for index, (derivation, channel) in enumerate(channels.items()):
        channel_progress = split_progress(scale_progress(progress, 0.6, 1.0), index, len(channels))
        length_s = min(epoch_s, channel.stop_s - channel.start_s)
        block_onsets_s, block_features = [], []
        for block, starts_s in iter_epoch_blocks(channel, epoch_s, channel_progress):
            block_onsets_s.append(starts_s)
            block_features.append(
                _compute_block_features(block, starts_s - block.start_s, length_s)
            )
        onsets_s = np.concatenate(block_onsets_s)
        values = {
            name: np.concatenate([features[name] for features in block_features])
            for name in block_features[0]
        }
        values["burst_share"] = np.full(len(onsets_s), np.nan)
        if activity and (channel_activity := activity.channels.get(channel.label)):
            values["burst_share"] = _compute_burst_fractions(
                measure_continuity(channel_activity, eeg.limits), onsets_s, length_s
            )
        results.append(ChannelEpochs(derivation, channel, onsets_s, length_s, values))
    return results


def compute_head_epochs(
    eeg: DerivedEeg,
    epoch_s: float,
    progress: Progress = no_progress,
    *,
    interpolate_t_waves: bool = False,
) -> HeadEpochs:
    """Return the channel-median epoch features. `eeg` must have an EEG channel.

    Set `interpolate_t_waves` for events in which the first heart's T wave changes. Residual ECG
    varies with the rate and the T wave, so all beat-locked activity is subtracted first. Epochs
    flagged for residue are retained: flags coincide with low-voltage EEG, so excluding them would
    create a spurious association.
    """
    sources = eeg.masked_sources
    for beats_s in eeg.beat_series_s[:interpolate_t_waves]:
        sources = [interpolate_over_t_waves(channel, beats_s) for channel in sources]
    for beats_s in eeg.beat_series_s:
        sources = [subtract_locked_average(channel, beats_s) for channel in sources]
    eeg = replace(eeg, sources=sources, exclusions=eeg.sample_exclusions, cache={})
    per_channel_epochs = compute_channel_epochs(eeg, epoch_s, progress)
    rows = np.full(
        (
            len(per_channel_epochs),
            max(len(e.onsets_s) for e in per_channel_epochs),
            len(HEAD_FEATURES),
        ),
        np.nan,
    )
    for channel_rows, epochs in zip(rows, per_channel_epochs, strict=True):
        values = epochs.values | {
            name: np.maximum(epochs.values[name], floor) for name, floor in _FLOORS.items()
        }
        total_power = np.nansum([values[f"{band}_power"] for band in _BANDS], axis=0)
        values |= {
            f"{band}_share": values[f"{band}_power"] / (total_power + 1e-30) for band in _BANDS
        }
        has_edge = total_power >= _MIN_EDGE_POWER_UV2
        values["spectral_edge_hz"] = np.where(has_edge, values["spectral_edge_hz"], np.nan)
        table = np.column_stack([values[name] for name in HEAD_FEATURES])
        table[:, IS_LOGARITHMIC] = np.log(table[:, IS_LOGARITHMIC])
        excluded_fraction = epochs.compute_coverage(eeg.get_excluded_intervals(epochs.derivation))
        table[np.maximum(values["lost_share"], excluded_fraction) > _MAX_EXCLUDED_FRACTION] = np.nan
        channel_rows[: len(table)] = table
    return HeadEpochs(
        float(per_channel_epochs[0].onsets_s[0]),
        per_channel_epochs[0].length_s,
        compute_nanmedian(rows),
    )


def compute_coverage(intervals: Sequence[Stretch], onsets_s: Floats, length_s: float) -> Floats:
    """Return the fraction of each epoch that `intervals` cover."""
    edges_s = np.reshape(merge_intervals(intervals), (-1, 2))
    if not len(edges_s):
        return np.zeros(len(onsets_s))
    totals_s = np.repeat(np.append(0, np.cumsum(np.diff(edges_s))), 2)[1:-1]
    covered_at_onset_s, covered_at_stop_s = (
        np.interp(t, edges_s.ravel(), totals_s) for t in (onsets_s, onsets_s + length_s)
    )
    return (covered_at_stop_s - covered_at_onset_s) / length_s


def _compute_block_features(
    block: Channel, offsets_s: Floats, length_s: float
) -> dict[str, Floats]:
    samples, fs_hz = mask_flat_segments(block.read(), block.fs_hz), block.fs_hz
    # Welch windows with 50 % overlap.
    window_centres_s = np.arange(
        _WINDOW_S / 2, max(length_s - _WINDOW_S / 2, 2) + 1e-6, _WINDOW_S / 2
    )
    windows = compute_running_spectrum(
        samples, fs_hz, (offsets_s[:, None] + window_centres_s).ravel(), _WINDOW_S
    )
    density = windows.density.reshape(len(offsets_s), len(window_centres_s), -1)
    spectrum = Spectrum(windows.frequencies_hz, compute_nanmean(density, axis=1))
    centres_s = offsets_s + np.arange(1, max(length_s - 0.5, 2))[:, None]
    lower_margin, upper_margin = compute_running_margins(
        *compute_aeeg_envelope(samples, fs_hz), offsets_s + length_s / 2, length_s
    )
    cumulative_loss = np.append(0, np.cumsum(np.isnan(samples)))
    starts, stops = np.rint([offsets_s * fs_hz, (offsets_s + length_s) * fs_hz]).astype(np.intp)
    stops = np.minimum(stops, len(samples))
    return {
        "lost_share": (cumulative_loss[stops] - cumulative_loss[starts])
        / np.maximum(stops - starts, 1),
        **dict(zip(POWER_FEATURES, spectrum.compute_band_powers().values(), strict=True)),
        "spectral_edge_hz": spectrum.compute_edge_hz(),
        "peak_to_peak": compute_nanmedian(
            FilteredEeg.from_samples(samples, fs_hz).compute_peak_to_peak(centres_s)
        ),
        "aeeg_lower": lower_margin,
        "aeeg_upper": upper_margin,
    }


def _compute_burst_fractions(continuity: Continuity, onsets_s: Floats, length_s: float) -> Floats:
    activity = continuity.activity
    active_values = np.append(
        np.where(np.isnan(activity.voltage_uv), np.nan, continuity.active_mask), np.nan
    )
    grid_indices = np.rint((onsets_s[:, None] - activity.start_s) * GRID_HZ).astype(np.intp)
    grid_indices = grid_indices + np.arange(max(int(length_s * GRID_HZ), 1))
    return compute_nanmean(np.take(active_values, grid_indices, mode="clip"), axis=1)
