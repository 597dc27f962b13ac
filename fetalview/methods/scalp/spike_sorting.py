"""Clustering of one channel's sharp complexes by shape, so each cluster can be tracked alone.

An ECG and a discharge may be equally sharp and concurrent. Neither appears rhythmic until the
other's complexes are subtracted.
"""

from dataclasses import dataclass

import numpy as np

from fetalview.core import Floats
from fetalview.dsp.beat_windows import BeatWindows, extract_windows
from fetalview.dsp.peaks import (
    Indices,
    compute_nearest_distance,
    compute_vertex_offsets,
    find_peaks,
)
from fetalview.methods.scalp.qrs_band import MIN_BEAT_COUNT, QrsBand


@dataclass(frozen=True)
class ClusteringConfig:
    """Tuned on random discharges (seeds below 1000) added to the mixtures and the simulator."""

    # Two hearts, a discharge, and one failed attempt.
    max_attempts: int = 4
    # Minimum amplitude, relative to the EEG level, of a complex that seeds a cluster.
    min_seed_snr: float = 4.0
    # Complexes of one cluster differ by less than this fraction of their energy.
    max_shape_error: float = 0.2
    amplitude_range: tuple[float, float] = (0.6, 1.5)
    min_distance_s: float = 0.1


_CONFIG = ClusteringConfig()


@dataclass(frozen=True, eq=False)
class ShapeCluster:
    """A template, and the sample indices at which it was detected."""

    template: Floats
    peaks: Indices

    @property
    def energy(self) -> float:
        return float(self.template @ self.template)


def isolate_clusters(band: QrsBand, clusters: list[ShapeCluster]) -> list[QrsBand]:
    """Return, for each of `clusters`, `band` minus the other clusters."""
    if len(clusters) < 2:
        return [band] * len(clusters)
    components = _decompose_signal(band, [cluster.template for cluster in clusters])
    # Of two overlapping complexes only one is assigned, so each is refitted without the others.
    for index, cluster in 2 * list(enumerate(clusters)):
        isolated_band = band.with_filtered(band.filtered - sum(components) + components[index])
        (components[index],) = _decompose_signal(isolated_band, [cluster.template])
    residual = band.filtered - sum(components)
    return [band.with_filtered(residual + component) for component in components]


def find_clusters(band: QrsBand) -> list[ShapeCluster]:
    """Return the clusters of `band` in which at least a quarter of the intervals are regular."""
    magnitude, noise = np.abs(band.filtered), band.estimate_noise(band.filtered)
    unassigned_peaks = find_peaks(magnitude, min_height=2 * noise, distance=0.06 * band.fs_hz)
    noise_floor = np.percentile(noise[:: band.half_width], 20)
    snr = magnitude / np.minimum(noise, 3 * noise_floor)
    unassigned_peaks = unassigned_peaks[snr[unassigned_peaks] > _CONFIG.min_seed_snr]
    clusters: list[ShapeCluster] = []
    for _ in range(_CONFIG.max_attempts):
        seeds = _select_seeds(band, unassigned_peaks, magnitude / noise)
        if len(seeds) < MIN_BEAT_COUNT:
            break
        cluster = _grow_cluster(band, seeds)
        distances = compute_nearest_distance(unassigned_peaks, np.union1d(cluster.peaks, seeds))
        unassigned_peaks = unassigned_peaks[distances > band.half_width]
        if _count_regular_intervals(cluster.peaks) >= max(MIN_BEAT_COUNT, len(cluster.peaks) / 4):
            clusters = _merge_cluster(band, clusters, cluster)
    return clusters


def _select_seeds(band: QrsBand, peaks: Indices, snr: Floats) -> Indices:
    """Return the group of peaks of similar shape and amplitude with the highest total SNR."""
    peaks = peaks[np.random.default_rng(0).permutation(len(peaks))[:300]]
    if len(peaks) < MIN_BEAT_COUNT:
        return peaks
    rows = extract_windows(band.filtered, peaks, band.half_width)
    products = rows @ rows.T
    norms = np.sqrt(np.diag(products))
    distances = np.add.outer(norms**2, norms**2) - 2 * products
    is_similar = distances < _CONFIG.max_shape_error * np.outer(norms, norms)
    scores = is_similar @ np.minimum(snr[peaks], 3 * _CONFIG.min_seed_snr)
    scores *= is_similar.sum(axis=1) >= MIN_BEAT_COUNT
    return np.sort(peaks[is_similar[np.argmax(scores)]])


def _grow_cluster(band: QrsBand, seeds: Indices) -> ShapeCluster:
    """Return the cluster of all complexes that closely match `seeds`."""
    template = band.compute_template(seeds)
    min_distance = _CONFIG.min_distance_s * band.fs_hz
    peaks = find_peaks(band.fit_amplitudes(template), *_CONFIG.amplitude_range, min_distance)
    peaks = peaks[band.correlate_template(template, peaks) ** 2 > 1 - _CONFIG.max_shape_error]
    if len(peaks) < MIN_BEAT_COUNT:
        return ShapeCluster(template, seeds)
    return ShapeCluster(band.compute_template(peaks), peaks)


def _merge_cluster(
    band: QrsBand, clusters: list[ShapeCluster], new_cluster: ShapeCluster
) -> list[ShapeCluster]:
    """Add `new_cluster`, or merge it into a cluster whose shape, peaks or rhythm it shares."""
    for index, cluster in enumerate(clusters):
        is_distinct = compute_nearest_distance(new_cluster.peaks, cluster.peaks) > band.half_width
        overlap = np.correlate(cluster.template, new_cluster.template, "same").max()
        min_norm, max_norm = sorted(map(np.linalg.norm, (cluster.template, new_cluster.template)))
        is_same_shape = overlap > 0.93 * min_norm * max_norm and max_norm < 1.35 * min_norm
        peaks = np.union1d(cluster.peaks, new_cluster.peaks[is_distinct])
        # Complexes that continue a cluster's rhythm have changed size or overlap another complex.
        gain = _count_regular_intervals(peaks) - _count_regular_intervals(cluster.peaks)
        is_continuation = overlap > 0.85 * min_norm * max_norm and gain > is_distinct.sum() / 2
        if is_same_shape or is_continuation or is_distinct.mean() < 0.5:
            return [
                *clusters[:index],
                ShapeCluster(cluster.template, peaks),
                *clusters[index + 1 :],
            ]
    return [*clusters, new_cluster]


def _decompose_signal(band: QrsBand, templates: list[Floats]) -> list[Floats]:
    """Return one component of `band` per template; each peak goes to the best-fitting one."""
    gains = np.array([band.fit_amplitudes(template) for template in templates])
    # The unit penalty shrinks a complex's amplitude towards that of its cluster.
    amplitudes = np.clip((gains + 1) / 2, *_CONFIG.amplitude_range)
    energies = np.array([[template @ template] for template in templates])
    explained_energy = energies * (2 * amplitudes * gains - amplitudes**2 - (amplitudes - 1) ** 2)
    min_distance = _CONFIG.min_distance_s * band.fs_hz
    peaks = find_peaks(explained_energy.max(axis=0), min_height=0, distance=min_distance)
    assignments = explained_energy[:, peaks].argmax(axis=0)
    components = []
    for index, template in enumerate(templates):
        assigned_peaks = peaks[assignments == index]
        positions = assigned_peaks + compute_vertex_offsets(gains[index], assigned_peaks)
        windows = BeatWindows(positions, band.half_width, band.half_width)
        rows = np.outer(amplitudes[index, assigned_peaks], template)
        components.append(windows.overlap_add(rows, len(band.filtered)))
    return components


def _count_regular_intervals(peaks: Indices) -> int:
    intervals = np.diff(peaks)
    return int(np.sum(np.abs(np.diff(intervals)) < 0.15 * intervals[1:]))
