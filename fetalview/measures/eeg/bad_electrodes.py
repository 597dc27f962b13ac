"""Detection of loose, flat and bridged electrodes, by comparison with the rest of the head."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from fetalview.core import MICROVOLT, Channel, Floats, Role, Span, Stretch
from fetalview.core.exclusions import BRIDGED_ELECTRODES, FLAT_ELECTRODE, LOOSE_ELECTRODE
from fetalview.core.intervals import find_runs, merge_intervals
from fetalview.core.marks import join_channels
from fetalview.dsp.missing import compute_nanmedian
from fetalview.measures.eeg.bursts import FilteredEeg
from fetalview.measures.eeg.derivations import (
    get_label_side,
    parse_scalp_sites,
    select_common_reference,
    subtract_mean,
)
from fetalview.measures.eeg.seizure_detection import SCORE_HZ
from fetalview.measures.eeg.seizure_model import (
    SeizureModel,
    extract_wave_features,
    smooth_over_time,
)

_EPOCH_S, _EPOCH_POINTS, _BLOCK_EPOCHS = 2.0, 40, 150
_MIN_ELECTRODE_COUNT = 4
_SEIZURE_TEST_S = 60.0
_NOTES = {
    LOOSE_ELECTRODE: "High-voltage irregular activity confined to one electrode",
    FLAT_ELECTRODE: "No signal on this electrode",
    BRIDGED_ELECTRODES: "Both electrodes record the same signal",
}


@dataclass(frozen=True)
class ElectrodeConfig:
    """Thresholds tuned on the simulated night and the Helsinki clips.

    Voltages are RMS below 10 Hz.
    """

    # A loose electrode exceeds this multiple of the head's upper quartile, and this voltage.
    loose_ratio: float = 3.5
    loose_uv: float = 25.0
    # Electrode pops are intermittent, so their power is averaged over this many epochs.
    loose_epoch_count: int = 5
    # Minimum median log-odds of a seizure; above 0, because electrode pops are also self-similar.
    seizure_logit: float = 3.0
    # A flat electrode is under this fraction of the head's median, and under this voltage.
    flat_ratio: float = 0.05
    flat_uv: float = 1.0
    # Bridged electrodes differ by under this fraction of their third-smallest difference.
    bridged_ratio: float = 0.12
    min_duration_s: float = 20.0
    merge_gap_s: float = 14.0


CONFIG = ElectrodeConfig()


def detect_bad_electrodes(channels: Sequence[Channel]) -> list[Span]:
    """Return one span per faulty interval; needs four 10-20 electrodes with one reference."""
    electrodes = select_common_reference(
        [
            c
            for c in channels
            if (c.role, c.unit) == (Role.EEG, MICROVOLT) and parse_scalp_sites(c.label)
        ]
    )
    if len(electrodes) < _MIN_ELECTRODE_COUNT:
        return []
    start_s, stop_s = max(c.start_s for c in electrodes), min(c.stop_s for c in electrodes)
    if (epoch_count := int((stop_s - start_s) / _EPOCH_S)) * _EPOCH_S < CONFIG.min_duration_s:
        return []
    blocks = []
    for first_epoch in range(0, epoch_count, _BLOCK_EPOCHS):
        count = min(_BLOCK_EPOCHS, epoch_count - first_epoch)
        epochs = [_read_epochs(c, start_s + first_epoch * _EPOCH_S, count) for c in electrodes]
        blocks.append(_classify_epochs(np.array(epochs)))
    loose_mask, flat_mask, voltage_mask, partners = map(np.hstack, zip(*blocks, strict=True))

    def find_intervals(mask: NDArray[np.bool_]) -> Iterator[Stretch]:
        runs_s = (start_s + _EPOCH_S * find_runs(mask, 3)).tolist()
        for from_s, to_s in merge_intervals(map(tuple, runs_s), CONFIG.merge_gap_s):
            if to_s - from_s >= CONFIG.min_duration_s:
                yield max(from_s - _EPOCH_S, start_s), min(to_s + _EPOCH_S, stop_s)

    findings = list[tuple[Stretch, str, tuple[str, ...]]]()
    for index, electrode in enumerate(electrodes):
        deviation = subtract_mean(electrode, electrodes)
        findings += (
            (part, LOOSE_ELECTRODE, (electrode.label,))
            for interval in find_intervals(loose_mask[index])
            for part in _subtract_seizures(deviation, interval)
        )
        # A midline electrode that is flat throughout is the recording's reference.
        if get_label_side(electrode.label) or voltage_mask[index].mean() > 0.1:
            findings += (
                (interval, FLAT_ELECTRODE, (electrode.label,))
                for interval in find_intervals(flat_mask[index])
            )
        for partner_index in np.unique(partners[index][partners[index] > index]):
            labels = (electrode.label, electrodes[partner_index].label)
            findings += (
                (interval, BRIDGED_ELECTRODES, labels)
                for interval in find_intervals(partners[index] == partner_index)
            )
    return [
        Span(from_s, to_s - from_s, label, join_channels(labels), _NOTES[label])
        for (from_s, to_s), label, labels in sorted(findings)
    ]


def _read_epochs(channel: Channel, start_s: float, epoch_count: int) -> Floats:
    """Return one detrended row per epoch, averaged over 50 ms bins, which suppresses mains."""
    samples = channel.between(start_s, start_s + epoch_count * _EPOCH_S).read()
    edges = np.linspace(0, len(samples), epoch_count * _EPOCH_POINTS + 1).astype(np.intp)
    means = np.add.reduceat(samples, edges[:-1]) / np.maximum(np.diff(edges), 1)
    rows = means.reshape(epoch_count, _EPOCH_POINTS)
    ramp = np.linspace(-1, 1, _EPOCH_POINTS)
    trends = rows.mean(axis=1, keepdims=True) + np.outer(rows @ ramp / (ramp @ ramp), ramp)
    return np.asarray(rows - trends)


def _classify_epochs(epochs: Floats) -> tuple[np.ndarray, ...]:
    """Return masks of loose, flat and above `flat_uv`, and the bridged partner's index or -1.

    `epochs` has the shape (electrode, epoch, point), and each result (electrode, epoch).
    """
    from scipy.ndimage import uniform_filter1d

    rms_uv = np.sqrt(np.mean(epochs**2, axis=2))
    flat_mask = rms_uv < np.minimum(CONFIG.flat_ratio * compute_nanmedian(rms_uv), CONFIG.flat_uv)
    active_mask = np.isfinite(rms_uv) & ~flat_mask

    # The deviation from the median is free of the reference, which can itself be loose.
    median = compute_nanmedian(epochs.reshape(len(epochs), -1)).reshape(epochs.shape[1:])
    power_uv2 = np.nan_to_num(np.mean((epochs - median) ** 2, axis=2))
    deviation_uv = np.sqrt(np.abs(uniform_filter1d(power_uv2, CONFIG.loose_epoch_count, axis=1)))
    quartile_uv = np.percentile(deviation_uv, 75, axis=0, method="lower")
    loose_mask = deviation_uv > np.maximum(CONFIG.loose_ratio * quartile_uv, CONFIG.loose_uv)

    epoch_matrices = np.nan_to_num(epochs).transpose(1, 0, 2)
    products = epoch_matrices @ epoch_matrices.transpose(0, 2, 1)
    energies = np.einsum("eii->ei", products)
    distances = energies[:, :, None] + energies[:, None] - 2 * products
    is_pair = active_mask.T[:, :, None] & active_mask.T[:, None] & ~np.eye(len(epochs), dtype=bool)
    distances = np.where(is_pair, distances, np.inf)
    nearest_distances, _, third_distances = np.sort(distances, axis=2)[..., :3].T
    is_bridged = (nearest_distances < CONFIG.bridged_ratio**2 * third_distances) & np.isfinite(
        third_distances
    )
    partners = np.where(is_bridged, distances.argmin(axis=2).T, -1)
    return loose_mask, flat_mask, rms_uv >= CONFIG.flat_uv, partners


def _subtract_seizures(channel: Channel, interval: Stretch) -> tuple[Stretch, ...]:
    """Return the parts of `interval` whose median seizure log-odds are below `seizure_logit`."""
    part_count = max(round((interval[1] - interval[0]) / _SEIZURE_TEST_S), 1)
    parts = []
    for from_s, to_s in pairwise(np.linspace(*interval, part_count + 1).tolist()):
        eeg = FilteredEeg.from_samples(channel.between(from_s, to_s).read(), channel.fs_hz)
        features = extract_wave_features(eeg, np.arange(0, to_s - from_s, 1 / SCORE_HZ))
        logits = smooth_over_time(features.compute_logits(SeizureModel()), SCORE_HZ)
        if np.median(logits.max(axis=(0, 1))) < CONFIG.seizure_logit:
            parts.append((from_s, to_s))
    return merge_intervals(parts)
