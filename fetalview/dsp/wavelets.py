"""The discrete and continuous wavelet transforms, and lines of modulus maxima."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import NDArray

from fetalview.core import Floats
from fetalview.dsp.filtering import apply_per_run
from fetalview.dsp.peaks import compute_nearest_offsets, find_peaks


def compute_cwt(samples: Floats, fs_hz: float, wavelet: str, frequencies_hz: Floats) -> Floats:
    """Return one row of coefficients per frequency, scaled so that equal waves give equal peaks."""
    from scipy.signal import oaconvolve

    rows = []
    for frequency_hz in frequencies_hz:
        taps = sample_wavelet(wavelet, fs_hz / frequency_hz)
        rows.append(oaconvolve(np.pad(samples, len(taps) // 2, "edge"), taps[::-1], "valid"))
    return np.stack(rows)


def sample_wavelet(wavelet: str, period: float) -> Floats:
    """Return the wavelet at `period` samples per cycle, with its largest lobe on the centre tap.

    PyWavelets' `cwt` accepts no discrete wavelet. Each tap is the integral over its sample, so that
    an irregular Daubechies wavelet keeps a zero mean at small scales.
    """
    cycles, integral = _integrate_wavelet(wavelet)
    half_width = int(np.ceil(np.abs(cycles).max() * period))
    return np.diff(
        np.interp((np.arange(-half_width, half_width + 2) - 0.5) / period, cycles, integral)
    )


def trace_maxima_lines(modulus: Floats, max_shifts: Floats) -> NDArray[np.intp]:
    """Return the column of each maxima line as `[line, row]`, from the first (coarsest) row.

    A line continues at the nearest maximum of the next row, if that is within the row's
    `max_shifts` in columns; otherwise it ends, and is -1 from there. Where lines merge, the
    strongest continues.
    """

    starts = find_peaks(modulus[0])
    lines = np.full((len(starts), len(modulus)), -1, np.intp)
    lines[:, 0] = starts
    for row in range(1, len(modulus)):
        maxima = find_peaks(modulus[row])
        if not len(maxima):
            break
        active_lines = np.flatnonzero(lines[:, row - 1] >= 0)
        active_lines = active_lines[
            np.argsort(-modulus[row - 1, lines[active_lines, row - 1]], kind="stable")
        ]
        previous_columns = lines[active_lines, row - 1]
        offsets = compute_nearest_offsets(previous_columns, maxima).astype(np.intp)
        nearest_maxima, is_in_range = previous_columns - offsets, np.abs(offsets) <= max_shifts[row]
        columns, strongest_indices = np.unique(nearest_maxima[is_in_range], return_index=True)
        lines[active_lines[is_in_range][strongest_indices], row] = columns
    return lines


def compute_dwt(run: Floats, wavelet: str, level_count: int) -> tuple[Floats, list[Floats]]:
    """Return the approximation and the details, finest first. A short `run` gets fewer levels."""
    import pywt

    level_count = min(level_count, pywt.dwt_max_level(len(run), wavelet))
    # PyWavelets rejects read-only arrays, hence the copy.
    approximation, *details = pywt.wavedec(np.array(run), wavelet, "symmetric", level_count)
    return approximation, details[::-1]


def edit_details(
    samples: Floats, wavelet: str, level_count: int, edit_detail: Callable[[int, Floats], Floats]
) -> Floats:
    """Rebuild each finite run with `edit_detail(level, detail)` as details; level 1 is finest."""
    import pywt

    def reconstruct_run(run: Floats) -> Floats:
        approximation, details = compute_dwt(run, wavelet, level_count)
        new_details = [edit_detail(level, detail) for level, detail in enumerate(details, start=1)]
        return pywt.waverec([approximation, *new_details[::-1]], wavelet, "symmetric")[: len(run)]

    return apply_per_run(samples, reconstruct_run)


@cache
def _integrate_wavelet(wavelet: str) -> tuple[Floats, Floats]:
    import pywt

    _, psi, x = pywt.Wavelet(wavelet).wavefun(level=10)
    peak = np.abs(psi).argmax()
    integral = np.cumsum(psi - psi.mean()) * np.sign(psi[peak]) / np.abs(psi).sum()
    return (x - x[peak]) * pywt.central_frequency(wavelet), integral
