"""The R wave of a QRS complex whose polarity is unknown."""

import numpy as np

from fetalview.core import Floats
from fetalview.core.intervals import find_runs

# Minimum R amplitude as a fraction of the largest deflection: above most Q waves, and below most R
# waves before a deep S.
_MIN_R_FRACTION = 0.55


def locate_r_wave(qrs: Floats) -> tuple[float, int]:
    """Return the fractional index of the R wave in `qrs`, whose baseline is 0, and its sign.

    R is the first large deflection. Its index is the centroid of its upper half, which a notch
    does not move from one peak to the other.
    """
    magnitudes = np.abs(qrs)
    if not magnitudes.any():
        return (len(qrs) - 1) / 2, 1
    first_index = int(np.argmax(magnitudes >= _MIN_R_FRACTION * magnitudes.max()))
    sign = 1 if qrs[first_index] > 0 else -1
    start, stop = next(run for run in find_runs(sign * qrs > 0) if run[1] > first_index)
    lobe = magnitudes[start:stop]
    weights = np.maximum(lobe - lobe.max() / 2, 0)
    return float(np.average(np.arange(start, stop), weights=weights)), sign
