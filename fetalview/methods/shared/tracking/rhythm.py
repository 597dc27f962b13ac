"""Posterior probability that each candidate peak is a beat, given all peaks and a rhythm model.

The model is a semi-Markov chain. The signal is either present or lost; while it is present, each RR
interval depends on the previous one, first by a generic prior and then by the observed transitions,
which makes bigeminy or a variable block as predictable as sinus rhythm. The forward-backward
algorithm sums over every sequence of candidates, so a peak's probability accounts for all
alternative sequences.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from fetalview.core import Floats
from fetalview.methods.kernel import kernel

# Quantisation step of the log RR interval.
_LOG_RR_STEP = 0.004
_TICK_S = 0.0002
_SQRT_TAU = math.sqrt(math.tau)
# Signal onset rate per second, relative to the signal-loss probability per beat.
_ONSET_PER_LOSS = 1.5
# At the edges of a block, a beat sequence is likely to be in progress.
_EDGE_PROBABILITY = 0.3
# Single intervals may exceed the limits of the mean rate by this fraction.
_RR_MARGIN = 0.1
# A predecessor is skipped below the first fraction of the best one's weight, and pruned below the
# second fraction of the total weight leading to a beat.
_BEAM_THRESHOLD, _PRUNE_THRESHOLD = 1e-9, 1e-3
# A change within this fraction is sinus rhythm, and is smoothed slightly. The prior for such
# changes has the weight of this many observations.
_MAX_SINUS_CHANGE, _SINUS_SIGMA, _PRIOR_CHANGES = 0.08, 0.008, 30
# A transition observed from one interval generalises to intervals within about this fraction.
_INTERVAL_SIGMA = 0.06
# The target of a larger change is smoothed by a mixture of two Gaussians: (weight, sigma).
_JUMP_MIXTURE = ((0.75, 0.02), (0.25, 0.07))
# Pseudo-counts after any interval: regular successors, irregular ones, and returns to an interval
# that is common in this heart.
_PRIOR_REGULAR, _PRIOR_IRREGULAR, _PRIOR_RETURN = 2.0, 0.7, 0.7


@dataclass(frozen=True)
class Rhythm:
    """RR prior: all but `irregular_fraction` of the intervals change by about `variation`."""

    min_bpm: float
    max_bpm: float
    variation: float
    irregular_fraction: float
    # Probability of signal loss after a beat.
    loss_probability: float = 0.002
    # Observed pairs of successive RR intervals, in seconds.
    observed_rr_pairs: tuple[tuple[float, float], ...] = ()

    @property
    def min_rr_s(self) -> float:
        return (1 - _RR_MARGIN) * 60 / self.max_bpm

    @property
    def max_rr_s(self) -> float:
        return (1 + _RR_MARGIN) * 60 / self.min_bpm

    def adapt_to_beats(self, times_s: Floats) -> Rhythm:
        """Return a copy that expects the RR transitions of `times_s`, including any arrhythmia."""
        intervals_s = np.diff(times_s)
        is_in_range = (intervals_s >= self.min_rr_s) & (intervals_s <= self.max_rr_s)
        pairs = np.column_stack((intervals_s[:-1], intervals_s[1:]))[
            is_in_range[:-1] & is_in_range[1:]
        ]
        return replace(self, observed_rr_pairs=tuple(map(tuple, pairs.tolist())))

    def compute_posteriors(
        self, times_s: Floats, log_weights: Floats, duration_s: float
    ) -> tuple[Floats, float]:
        """Return each candidate's probability, and the log-likelihood ratio for a heart.

        A candidate's weight is its beat-to-noise likelihood ratio, integrated over the time that it
        represents, in seconds.
        """
        if not len(times_s):
            return np.empty(0), 0.0
        predecessor_starts = np.searchsorted(times_s, times_s - self.max_rr_s)
        predecessor_stops = np.searchsorted(times_s, times_s - self.min_rr_s)
        shape = (2, len(times_s), (predecessor_stops - predecessor_starts).max() + 1)
        onset_probabilities = np.where(
            times_s < self.max_rr_s, _EDGE_PROBABILITY, _ONSET_PER_LOSS * self.loss_probability
        )
        end_probabilities = np.where(
            duration_s - times_s < self.max_rr_s, _EDGE_PROBABILITY, self.loss_probability
        )
        probabilities = np.zeros(len(times_s))
        evidence = _forward_backward(
            log_weights,
            times_s,
            predecessor_starts,
            predecessor_stops,
            _build_step_table(self.min_rr_s, self.max_rr_s),
            *_build_transitions(self),
            np.log(onset_probabilities),
            end_probabilities,
            np.zeros(shape),
            np.zeros(shape, np.uint32),
            np.zeros(len(times_s), np.intp),
            np.zeros((5, len(times_s) + 1)),
            probabilities,
        )
        return np.clip(probabilities, 0.0, 1.0), float(evidence)


@lru_cache(maxsize=8)
def _build_step_table(min_rr_s: float, max_rr_s: float) -> NDArray[np.uint16]:
    """Return the log-RR step of each interval, indexed by its integer number of ticks."""
    intervals_s = np.clip((np.arange(max_rr_s / _TICK_S + 2) + 0.5) * _TICK_S, min_rr_s, max_rr_s)
    return np.rint(np.log(intervals_s / min_rr_s) / _LOG_RR_STEP).astype(np.uint16)


@lru_cache(maxsize=8)
def _build_transitions(rhythm: Rhythm) -> tuple[NDArray[np.float32], NDArray[np.intp], float]:
    """Return the log-RR density, indexed as `densities[starts[step] + previous_step]`.

    Where only the change matters, the rows overlap and so stay in the L1 cache. The last value is
    the uniform density of a run's first interval.
    """
    from scipy.ndimage import gaussian_filter1d

    step_count = round(np.log(rhythm.max_rr_s / rhythm.min_rr_s) / _LOG_RR_STEP) + 2
    log_rr = np.arange(step_count) * _LOG_RR_STEP
    changes = np.concatenate((-log_rr[:0:-1], log_rr))

    def mix_laplace(*components: tuple[float, float, float]) -> Floats:
        """Return the density of `changes` for (weight, centre, scale) components."""
        return np.sum([w * np.exp(-np.abs(changes - c) / s) / (2 * s) for w, c, s in components], 0)

    def smooth_counts(values: Floats, sigma: float, bins: Floats = log_rr) -> Floats:
        """Return the sum of unit-area Gaussians at `values`, on `bins`."""
        indices = np.rint((values - bins[0]) / _LOG_RR_STEP).astype(np.intp)
        density = np.bincount(indices, minlength=len(bins)) / _LOG_RR_STEP
        return np.asarray(gaussian_filter1d(density, sigma / _LOG_RR_STEP, mode="constant"))

    def build_toeplitz(density: Floats) -> NDArray[np.float32]:
        return sliding_window_view(density.astype(np.float32), len(log_rr))[:, ::-1]

    scale = rhythm.variation
    regular_density = mix_laplace((0.85, 0, scale), (0.15, 0, 3.5 * scale))
    # A dropped beat doubles one interval.
    irregular_density = mix_laplace((0.8, 0, 0.4), *((0.1, np.log(r), 2 * scale) for r in (2, 0.5)))
    if not rhythm.observed_rr_pairs:
        fraction = rhythm.irregular_fraction
        density = (1 - fraction) * regular_density + fraction * irregular_density
        return density[::-1].astype(np.float32), np.arange(step_count)[::-1].copy(), 1 / log_rr[-1]

    sources, targets = np.log(np.array(rhythm.observed_rr_pairs) / rhythm.min_rr_s).T
    is_sinus = np.abs(targets - sources) < _MAX_SINUS_CHANGE
    observed_density = smooth_counts((targets - sources)[is_sinus], _SINUS_SIGMA, changes)
    regular_density = observed_density + _PRIOR_CHANGES * regular_density
    regular_density /= is_sinus.sum() + _PRIOR_CHANGES
    regular_counts = smooth_counts(sources[is_sinus], _INTERVAL_SIGMA) * _INTERVAL_SIGMA * _SQRT_TAU
    regular_counts = (regular_counts + _PRIOR_REGULAR).astype(np.float32)
    return_density = np.sum([w * smooth_counts(targets, s) for w, s in _JUMP_MIXTURE], axis=0)
    sources, targets = sources[~is_sinus, np.newaxis], targets[~is_sinus, np.newaxis]
    # A jump is weighted by its repetitions: a single one may be a self-reinforcing false beat.
    distances = np.hypot(sources - sources.T, targets - targets.T)
    repeat_counts = _evaluate_gaussian(distances, _INTERVAL_SIGMA).sum(axis=1, keepdims=True)
    jumps = _evaluate_gaussian(log_rr - sources, _INTERVAL_SIGMA) * (1 - 1 / repeat_counts)
    kernels = [w / s * _evaluate_gaussian(log_rr - targets, s) for w, s in _JUMP_MIXTURE]
    counts = np.sum(kernels, axis=0).T @ (jumps / _SQRT_TAU)
    counts += build_toeplitz(regular_density) * regular_counts
    counts += build_toeplitz(_PRIOR_IRREGULAR * irregular_density)
    counts += (_PRIOR_RETURN / len(is_sinus) * return_density[:, np.newaxis]).astype(np.float32)
    counts /= regular_counts + jumps.sum(axis=0) + _PRIOR_IRREGULAR + _PRIOR_RETURN
    row_starts = np.arange(len(log_rr)) * len(log_rr)
    return np.asarray(counts, np.float32).ravel(), row_starts, 1 / log_rr[-1]


def _evaluate_gaussian(offsets: Floats, width: float) -> NDArray[np.float32]:
    return np.exp(-0.5 * np.minimum((offsets / width).astype(np.float32) ** 2, 60))


@kernel
def _forward_backward(
    log_weights: Floats,
    times_s: Floats,
    predecessor_starts: NDArray[np.intp],
    predecessor_stops: NDArray[np.intp],
    step_table: NDArray[np.uint16],
    transitions: NDArray[np.float32],
    starts: NDArray[np.intp],
    initial_density: float,
    log_onset: Floats,
    end_probabilities: Floats,
    states: Floats,
    labels: NDArray[np.uint32],
    counts: NDArray[np.intp],
    rows: Floats,
    probabilities: Floats,
) -> float:
    """Run the forward-backward algorithm: fill `probabilities` and return the log evidence.

    State (j, k) is a beat at candidate j after one at `predecessors[j, k]`, for k < `counts[j]`.
    The predecessor is in `predecessor_starts[j]` to `predecessor_stops[j]`; unlikely ones are
    pruned. State (j, 0) starts a run. `forward[j]` sums to one, with its scale in `log_scale[j]`.
    `posterior[j, k]` is the state's probability, which the backward pass propagates to its
    predecessors. The caller allocates the arrays, which halves the compile time.
    """
    n = len(log_weights)
    forward, posterior, predecessors, steps = states[0], states[1], labels[0], labels[1]
    log_scale, log_loss, log_end, loss_posterior = rows[0], rows[1], rows[2], rows[3]
    linear_scale = rows[4]
    # linear_scale[i] is exp(log_scale[i] - log_base), and log_loss[m] sums the sequences whose
    # beats all lie among the first m candidates.
    log_base = 0.0
    for j in range(n):
        log_start = log_loss[predecessor_starts[j]] + log_onset[j]
        if abs(log_start - log_base) > 100:
            log_base = log_start
            for i in range(predecessor_starts[j], j):
                linear_scale[i] = np.exp(log_scale[i] - log_base)
        total = forward[j, 0] = np.exp(log_start - log_base)
        max_weight = total
        for i in range(predecessor_starts[j], predecessor_stops[j]):
            max_weight = max(max_weight, linear_scale[i])
        count = 1
        for i in range(predecessor_starts[j], predecessor_stops[j]):
            if linear_scale[i] > _BEAM_THRESHOLD * max_weight:
                interval_s = times_s[j] - times_s[i]
                step = step_table[int(interval_s / _TICK_S)]
                start, inflow = np.uintp(starts[step]), forward[i, 0] * initial_density
                for m in range(1, counts[i]):
                    inflow += forward[i, m] * transitions[start + steps[i, m]]
                forward[j, count] = inflow / interval_s * linear_scale[i]
                predecessors[j, count], steps[j, count] = i, step
                total += forward[j, count]
                count += 1
        forward[j, 0], counts[j] = forward[j, 0] / total, 1
        for k in range(1, count):
            if forward[j, k] > _PRUNE_THRESHOLD * total:
                m = counts[j]
                forward[j, m] = forward[j, k] / total
                predecessors[j, m], steps[j, m] = predecessors[j, k], steps[j, k]
                counts[j] += 1
        log_scale[j] = log_base + np.log(total) + log_weights[j]
        linear_scale[j] = np.exp(log_scale[j] - log_base)
        log_end[j] = log_scale[j] + np.log(end_probabilities[j])
        log_loss[j + 1] = np.logaddexp(log_loss[j], log_end[j])

    loss_posterior[n] = 1.0
    for j in range(n - 1, -1, -1):
        end_posterior = loss_posterior[j + 1] * np.exp(log_end[j] - log_loss[j + 1])
        loss_posterior[j] += loss_posterior[j + 1] - end_posterior
        for k in range(counts[j]):
            posterior[j, k] += end_posterior * forward[j, k]
            probabilities[j] += posterior[j, k]
        loss_posterior[predecessor_starts[j]] += posterior[j, 0]
        for k in range(1, counts[j]):
            if posterior[j, k] > 1e-5:
                i, start = predecessors[j, k], np.uintp(starts[steps[j, k]])
                inflow = forward[i, 0] * initial_density
                for m in range(1, counts[i]):
                    inflow += forward[i, m] * transitions[start + steps[i, m]]
                posterior_ratio = posterior[j, k] / inflow
                posterior[i, 0] += posterior_ratio * forward[i, 0] * initial_density
                for m in range(1, counts[i]):
                    posterior[i, m] += (
                        posterior_ratio * forward[i, m] * transitions[start + steps[i, m]]
                    )
    return log_loss[n]
