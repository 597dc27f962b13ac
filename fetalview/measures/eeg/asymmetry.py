"""Voltage asymmetry between mirror-image channels, over time."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from fetalview.core import Floats, Stretch
from fetalview.core.intervals import find_runs
from fetalview.measures.eeg.derivations import get_label_side, parse_scalp_sites
from fetalview.measures.eeg.electrodes import Side, mirror_site

_WINDOW_S = 60
# The ACNS calls a persistent ratio of 2:1 abnormal. An episode reaches it for `_WINDOW_S`, and
# extends as far as the ratio stays above 1.5:1.
_ONSET_ASYMMETRY, _EXTENSION_ASYMMETRY = 1 / 3, 1 / 5


@dataclass(frozen=True)
class AsymmetricEpisode:
    interval: Stretch
    lower_side: Side
    # Median voltage of the lower side, as a fraction of the other side's.
    voltage_ratio: float


def find_mirror_pairs(labels: Iterable[str]) -> list[tuple[str, str]]:
    """Return (left, right) for each pair of mirror-image channel labels."""
    labels = list(labels)
    left_labels, right_labels = (
        {frozenset(parse_scalp_sites(x)): x for x in labels if get_label_side(x) is side}
        for side in (Side.LEFT, Side.RIGHT)
    )
    return [
        (left, right)
        for sites, left in left_labels.items()
        if (right := right_labels.get(frozenset(map(mirror_site, sites))))
    ]


def compute_asymmetry_trend(voltages_uv: Mapping[str, Floats], grid_hz: int) -> Floats:
    """Return (left − right) / (left + right) over a moving minute; NaN without a valid pair.

    The voltages are geometric means, so that one large transient or electrode does not dominate.
    """
    from scipy.ndimage import uniform_filter1d

    log_ratio_sum, pair_count = np.zeros((2, len(next(iter(voltages_uv.values())))))
    for left, right in find_mirror_pairs(voltages_uv):
        log_ratios = np.log((voltages_uv[left] + 0.01) / (voltages_uv[right] + 0.01))
        log_ratio_sum += np.nan_to_num(log_ratios)
        pair_count += np.isfinite(log_ratios)
    mean_sum, mean_count = uniform_filter1d([log_ratio_sum, pair_count], _WINDOW_S * grid_hz + 1)
    return np.tanh(mean_sum / np.where(pair_count > 0, mean_count, np.nan) / 2)


def find_asymmetric_episodes(
    asymmetry: Floats, start_s: float, grid_hz: int
) -> list[AsymmetricEpisode]:
    """Return the episodes in which one side has at most half the voltage of the other."""
    valid_indices = np.flatnonzero(np.isfinite(asymmetry))
    min_count = min(_WINDOW_S * grid_hz, len(valid_indices) / 2)
    episodes = []
    for lower_side, sign in ((Side.RIGHT, 1), (Side.LEFT, -1)):
        values = sign * asymmetry[valid_indices]
        for start, stop in find_runs(values >= _EXTENSION_ASYMMETRY):
            if np.sum(values[start:stop] >= _ONSET_ASYMMETRY) >= min_count:
                from_s, to_s = start_s + (valid_indices[[start, stop - 1]] + (0, 1)) / grid_hz
                median = float(np.median(values[start:stop]))
                ratio = (1 - median) / (1 + median)
                episodes.append(AsymmetricEpisode((float(from_s), float(to_s)), lower_side, ratio))
    return sorted(episodes, key=lambda episode: episode.interval)
