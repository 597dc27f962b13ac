"""Cardiac phases of subtracted hearts, whose residuals must not be detected as another heart."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fetalview.core import Floats
from fetalview.dsp.peaks import compute_nearest_offsets
from fetalview.methods.shared.tracking.grid import Grid

_PHASE_BIN_S = 0.02
# The P wave starts this long before the R-peak, and the T wave has ended this long after it.
_PRE_R_S, _POST_R_S = 0.3, 0.5
# Half-width of a QRS, including its ringing.
_QRS_HALF_WIDTH_S = 0.05
# Each phase's artefact rate is shrunk towards the overall rate with this much pseudo-observation.
_PRIOR_EXPOSURE_S = 0.5
_MIN_ARTEFACTS_PER_S = 1e-3
_ITERATION_COUNT = 5
# A maternal interval above this multiple of the median may contain a missed beat.
_MISSED_BEAT_RATIO = 1.6


@dataclass(frozen=True, eq=False)
class Artefacts:
    """Per-second artefact `rates` and likelihood `weights` of the peaks; expected `count`."""

    rates: Floats | float
    weights: Floats
    count: float

    @property
    def evidence(self) -> float:
        """The log-likelihood ratio against plain noise."""
        return float(np.log1p(self.rates * self.weights).sum() - self.count)


class Phases:
    """Bins the samples of a grid into phases, by their offset from the maternal beats.

    Phase 0 is far from any beat. The QRS at `sibling_s`, an already detected twin, has separate
    phases.
    """

    def __init__(
        self, grid: Grid, maternal_s: Floats | None = None, sibling_s: Floats | None = None
    ) -> None:
        self.fs_hz = grid.fs_hz
        self.signal_mask = grid.signal_mask
        self._maternal_s = np.empty(0) if maternal_s is None else maternal_s - grid.start_s
        self.qrs_mask = np.zeros(grid.n_samples, dtype=bool)
        self._phases = np.zeros(grid.n_samples, dtype=np.intp)
        for beats_s, before_s, after_s in (
            (maternal_s, _PRE_R_S, _POST_R_S),
            (sibling_s, _QRS_HALF_WIDTH_S, _QRS_HALF_WIDTH_S),
        ):
            if beats_s is not None:
                offsets_s = compute_nearest_offsets(grid.times_s, beats_s, before_s / after_s)
                in_cycle_mask = (offsets_s > -before_s) & (offsets_s < after_s) & ~self.qrs_mask
                first_bin = self._phases.max() + 1
                self._phases[in_cycle_mask] = (
                    first_bin + (offsets_s[in_cycle_mask] + before_s) / _PHASE_BIN_S
                )
                self.qrs_mask |= np.abs(offsets_s) <= _QRS_HALF_WIDTH_S
        self._counts = np.bincount(self._phases, self.signal_mask)

    def is_in_qrs(self, times_s: Floats) -> NDArray[np.bool_]:
        """Flag the `times_s`, relative to the grid start, that lie in a subtracted QRS."""
        return self.qrs_mask[(times_s * self.fs_hz).astype(np.intp)]

    def is_in_maternal_gap(self, times_s: Floats) -> NDArray[np.bool_]:
        """Flag the `times_s` in intervals that probably hold an unsubtracted maternal beat."""
        if len(self._maternal_s) < 2:
            return np.zeros(len(times_s), dtype=bool)
        duration_s = len(self.signal_mask) / self.fs_hz
        intervals_s = np.diff(self._maternal_s, prepend=0.0, append=duration_s)
        enclosing_rr_s = intervals_s[np.searchsorted(self._maternal_s, times_s)]
        return enclosing_rr_s > _MISSED_BEAT_RATIO * np.median(intervals_s)

    def compute_excess_power(self, power: Floats) -> Floats:
        """Return, per sample, the ratio of its phase's power to the median phase's; at least 1."""
        means = np.bincount(self._phases, power * self.signal_mask) / np.maximum(self._counts, 1)
        order = np.argsort(means)
        cumulative_counts = np.cumsum(self._counts[order])
        median_power = (
            means[order[np.argmax(cumulative_counts >= cumulative_counts[-1] / 2)]] + 1e-12
        )
        means[1:] = (means[:-1] + 2 * means[1:] + np.append(means[2:], means[0])) / 4
        return np.maximum(means / median_power, 1.0)[self._phases]

    def fit_artefacts(
        self, positions: Floats, weights: Floats, non_beat_probabilities: Floats | float
    ) -> Artefacts:
        """Model the peaks as random artefacts whose rate may depend on the phase.

        `weights` are the peaks' likelihood ratios in seconds, and `non_beat_probabilities` the
        probabilities that they belong to no heart. The rate at each peak is estimated from the
        other peaks.
        """
        phases = self._phases[positions.astype(np.intp)]
        exposures_s = self._counts / self.fs_hz
        rates, total_count = np.full(len(phases), 0.5), 0.0
        for _ in range(_ITERATION_COUNT):
            artefact_probabilities = (
                non_beat_probabilities * rates * weights / (1 + rates * weights)
            )
            counts = np.bincount(phases, artefact_probabilities, len(exposures_s))
            total_count = counts.sum()
            prior = _PRIOR_EXPOSURE_S * total_count / exposures_s.sum()
            rates = (counts[phases] - artefact_probabilities + prior) / (
                exposures_s[phases] + _PRIOR_EXPOSURE_S
            )
            rates = np.maximum(rates, _MIN_ARTEFACTS_PER_S)
        return Artefacts(rates, weights, float(total_count))
