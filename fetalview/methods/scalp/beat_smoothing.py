"""Running means across beats, with one row per beat."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fetalview.core import Floats
from fetalview.dsp.peaks import Indices
from fetalview.methods.kernel import kernel

# Single precision. NumPy's stubs type its product with a Python number as double, hence Any.
type Floats32 = NDArray[Any]


def smooth_rows(values: Floats | Floats32, span: int) -> Floats32:
    """Return the triangular running mean along axis 0, about `span` rows wide at half height."""
    rows = np.ascontiguousarray(values, np.float32).reshape(len(values), -1)
    means, count, span = np.empty_like(rows), len(rows), span | 1
    indices = np.arange(1 - span, count + span - 1) % (2 * count)
    reflected_indices = np.minimum(indices, 2 * count - 1 - indices)
    _smooth_triangular(rows, reflected_indices, span, np.zeros((2, rows.shape[1])), means)
    return means.reshape(values.shape)


def compute_weighted_means(
    values: Floats32, weights: Floats32, span: int
) -> tuple[Floats32, Floats32, Floats]:
    """Return the weighted running means of `values`, the weight sums, and two powers per column.

    The powers sum each leave-one-out mean times the omitted beat, and times itself. Their ratio
    separates drift from EEG, which is uncorrelated between beats.
    """
    products = weights * values
    sums, weight_sums = smooth_rows(products, span), smooth_rows(weights, span)
    # Prevents rounding error from acting as a weight where all weights are zero.
    weight_sums += 1e-5 * weights + (1e-8 * weight_sums[:: span // 2 + 1].max(axis=0) + 1e-30)
    omitted_means = ((span | 1) * sums - products) / ((span | 1) * weight_sums - weights)
    powers = [np.einsum("ij,ij->j", omitted_means, x) for x in (products, weights * omitted_means)]
    return sums / weight_sums, weight_sums, np.array(powers, float)


@kernel
def _smooth_triangular(
    values: Floats32, indices: Indices, span: int, state: Floats, means: Floats32
) -> None:
    """Write to `means` the second difference of `values[indices]` at lag `span`, summed twice."""
    slope, total, scale = state[0], state[1], 1 / span**2
    for k in range(len(indices)):
        entering, mean = values[indices[k]], means[max(k + 2 - 2 * span, 0)]
        centre, leaving = values[indices[max(k - span, 0)]], values[indices[max(k - 2 * span, 0)]]
        # A row is not subtracted before it has been added.
        centre_weight, leaving_weight = 2.0 * (k >= span), 1.0 * (k >= 2 * span)
        for i in range(len(mean)):
            slope[i] += entering[i] - centre_weight * centre[i] + leaving_weight * leaving[i]
            total[i] += slope[i]
            mean[i] = total[i] * scale
