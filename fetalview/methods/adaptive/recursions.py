"""Adaptive filter recursions. Each returns the prediction error of `desired`.

The filter input at sample i is `reference[i + offsets]`. Each filter adapts on the first
`warm_up_count` samples, then restarts from sample 0 with those weights. Samples where `desired` is
NaN are skipped. An error above `error_limit` is divergence: it is returned as infinity and the
weights are reset.
"""

import numpy as np
from numpy.typing import NDArray

from fetalview.core import Floats
from fetalview.methods.kernel import kernel

type Offsets = NDArray[np.uint64]
# An error above this multiple of the lead's maximum amplitude indicates divergence.
DIVERGENCE_RATIO = 4.0


@kernel
def run_lms(
    desired: Floats,
    reference: Floats,
    offsets: Offsets,
    warm_up_count: int,
    error_limit: float,
    step: float,
    regularisation: float,
    is_normalised: bool,
) -> Floats:
    """Return the errors of an LMS filter with the update w += `step` e u.

    If `is_normalised`, the update is divided by `regularisation` + |u|².
    """
    tap_count = len(offsets)
    weights, u, errors = np.zeros(tap_count), np.empty(tap_count), np.full(len(desired), np.nan)
    for iteration in range(-warm_up_count, len(desired)):
        i = np.uint64(iteration + warm_up_count if iteration < 0 else iteration)
        error, energy = desired[i], regularisation
        if np.isnan(error):
            continue
        for j in range(tap_count):
            u[j] = reference[i + offsets[j]]
            error -= weights[j] * u[j]
            energy += u[j] * u[j]
        if not abs(error) <= error_limit:
            errors[i] = np.inf
            weights[:] = 0.0
            continue
        errors[i] = error
        gain = step * error / energy if is_normalised else step * error
        for j in range(tap_count):
            weights[j] += gain * u[j]
    return errors


@kernel
def run_rls(
    desired: Floats,
    reference: Floats,
    offsets: Offsets,
    warm_up_count: int,
    error_limit: float,
    forgetting: float,
    regularisation: float,
) -> Floats:
    """Return the errors of a recursive least squares filter.

    The inverse correlation matrix is initialised to I / `regularisation`.
    """
    tap_count = len(offsets)
    # Pad rows to full SIMD iterations. The padding multiplies zero inputs and has no effect.
    simd_width = 16 if tap_count > 64 else 4
    padded_size = -(-tap_count // simd_width) * simd_width
    weights, u = np.zeros(padded_size), np.zeros(padded_size)
    gain, last_update = np.zeros(padded_size), np.zeros(padded_size)
    initial_inverse = np.diag(np.where(np.arange(padded_size) < tap_count, 1 / regularisation, 0.0))
    inverse, inflation, errors = initial_inverse.copy(), 1.0, np.full(len(desired), np.nan)
    for iteration in range(-warm_up_count, len(desired)):
        i = np.uint64(iteration + warm_up_count if iteration < 0 else iteration)
        error, trace = desired[i], 0.0
        if np.isnan(error):
            continue
        for j in range(tap_count):
            u[j] = reference[i + offsets[j]]
            error -= weights[j] * u[j]
            trace += inverse[j, j]
        # One pass applies the previous sample's matrix update and multiplies by u. Using the same
        # vector on both sides of the update keeps the matrix exactly symmetric, and therefore
        # stable.
        for j in range(padded_size):
            total, row_update = 0.0, last_update[j]
            for k in range(padded_size):
                inverse[j, k] = entry = (inverse[j, k] - row_update * last_update[k]) * inflation
                total += entry * u[k]
            gain[j] = total
        # With a zero reference, forgetting would inflate the matrix without bound.
        denominator = forgetting if trace * regularisation < 1e6 else 1.0
        inflation = 1 / denominator
        for j in range(padded_size):
            denominator += gain[j] * u[j]
        if not (abs(error) <= error_limit and denominator > 0):
            errors[i] = np.inf
            weights[:], last_update[:], inverse[:] = 0.0, 0.0, initial_inverse
            continue
        errors[i] = error
        update_scale = 1 / np.sqrt(denominator)
        for j in range(padded_size):
            weights[j] += gain[j] * (error / denominator)
            last_update[j] = gain[j] * update_scale
    return errors


@kernel
def run_affine_projection(
    desired: Floats,
    reference: Floats,
    offsets: Offsets,
    warm_up_count: int,
    error_limit: float,
    step: float,
    regularisation: float,
    order: int,
) -> Floats:
    """Return the errors of an affine projection filter over the last `order` inputs.

    The update is w += `step` U (U'U + `regularisation` I)⁻¹ e.
    """
    tap_count = len(offsets)
    weights, errors = np.zeros(tap_count), np.full(len(desired), np.nan)
    # The newest input overwrites the oldest, so only one row of U'U changes per sample.
    inputs, targets, gram = np.zeros((order, tap_count)), np.zeros(order), np.zeros((order, order))
    system, solution = np.empty((order, order)), np.empty(order)
    newest_row = 0
    for iteration in range(-warm_up_count, len(desired)):
        i = np.uint64(iteration + warm_up_count if iteration < 0 else iteration)
        if np.isnan(desired[i]):
            continue
        newest_row = newest_row + 1 if newest_row + 1 < order else 0
        targets[newest_row] = desired[i]
        for j in range(tap_count):
            inputs[newest_row, j] = reference[i + offsets[j]]
        for row in range(order):
            product, error = 0.0, targets[row]
            for j in range(tap_count):
                product += inputs[row, j] * inputs[newest_row, j]
                error -= inputs[row, j] * weights[j]
            gram[row, newest_row] = gram[newest_row, row] = product
            solution[row] = error
        if not abs(solution[newest_row]) <= error_limit:
            errors[i] = np.inf
            weights[:] = 0.0
            continue
        errors[i] = solution[newest_row]
        for row in range(order):
            for column in range(row, order):
                system[row, column] = gram[row, column]
            system[row, row] += regularisation
        for pivot in range(order):
            system[pivot, pivot] = 1 / system[pivot, pivot]
            for row in range(pivot + 1, order):
                factor = system[pivot, row] * system[pivot, pivot]
                solution[row] -= factor * solution[pivot]
                for column in range(row, order):
                    system[row, column] -= factor * system[pivot, column]
        for row in range(order - 1, -1, -1):
            total = solution[row]
            for column in range(row + 1, order):
                total -= system[row, column] * solution[column]
            solution[row] = total * system[row, row]
            gain = step * solution[row]
            for j in range(tap_count):
                weights[j] += gain * inputs[row, j]
    return errors


def run_frequency_domain_lms(
    desired: Floats,
    references: Floats,
    length: int,
    warm_up_count: int,
    error_limit: float,
    step: float,
    regularisation: float,
) -> Floats:
    """Constrained overlap-save block LMS, with each bin's step divided by its mean power.

    Each row of `references` gets `length` adjacent taps, and leads `desired` by `length` - 1
    samples of padding. `regularisation` is added to the power per sample of each bin.
    """
    from numpy.lib.stride_tricks import sliding_window_view

    block_count = -(-len(desired) // length)
    pad_count = block_count * length - len(desired)
    targets = np.pad(desired, (0, pad_count), constant_values=np.nan).reshape(block_count, length)
    frames = sliding_window_view(np.pad(references, ((0, 0), (1, pad_count))), 2 * length, axis=1)
    spectra = np.fft.rfft(frames[:, ::length]).transpose(1, 0, 2)
    # Use the mean power of all blocks: an ECG is near zero between beats, so a running estimate
    # would give far too large a step at each QRS.
    power = (np.abs(spectra) ** 2).sum(axis=1)
    bin_steps = 2 * step / (power.mean(axis=0) + 2 * length * regularisation)
    gains = bin_steps * spectra.conj() / np.maximum(bin_steps * power, 1)[:, None]
    weights = np.zeros(spectra.shape[1:], complex)
    finite_mask, errors = np.isfinite(targets), np.empty_like(targets)
    padded_errors = np.zeros(2 * length)
    for block in (*range(min(warm_up_count // length, block_count)), *range(block_count)):
        estimate = np.fft.irfft((weights * spectra[block]).sum(axis=0))[length:]
        errors[block] = targets[block] - estimate
        padded_errors[length:] = np.where(finite_mask[block], errors[block], 0.0)
        if not np.abs(padded_errors).max() <= error_limit:
            errors[block], weights[:] = np.inf, 0.0
            continue
        gradient = np.fft.irfft(gains[block] * np.fft.rfft(padded_errors))[:, :length]
        weights += np.fft.rfft(gradient, 2 * length)
    return errors.reshape(-1)[: len(desired)]
