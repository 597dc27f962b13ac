"""Zero-phase filters on arrays, shared by the steps, the measures and the display.

Each run of finite samples is filtered separately.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from fetalview.core import Floats
from fetalview.core.intervals import find_runs
from fetalview.core.kernel import kernel

# Corners above this fraction of `fs_hz` are omitted, so one setting suits every rate.
_MAX_CORNER_FRACTION = 0.48
_IDENTITY_SECTION = (1.0, 0.0, 0.0, 1.0, 0.0, 0.0)
# Pan and Tompkins' derivative was designed for 200 Hz. It keeps about that spacing at higher rates.
_SLOPE_SPACING_S = 0.004


def apply_per_run(samples: Floats, function: Callable[[Floats], Floats]) -> Floats:
    """Apply the length-preserving `function` to each run of finite samples."""
    finite_mask = np.isfinite(samples)
    if len(samples) and finite_mask.all():
        return function(samples)
    result = np.full(len(samples), np.nan)
    for start, stop in find_runs(finite_mask):
        result[start:stop] = function(samples[start:stop])
    return result


def apply_band_pass(
    samples: Floats,
    fs_hz: float,
    low_hz: float | None,
    high_hz: float | None,
    order: int = 2,
    use_kernel: bool = True,
) -> Floats:
    """Apply a zero-phase Butterworth filter. A corner of None or 0 is disabled."""
    sections = design_band_pass(fs_hz, low_hz, high_hz, order)
    return filter_zero_phase(
        samples, sections, round(fs_hz / (low_hz or high_hz or fs_hz)), use_kernel
    )


def apply_notch(samples: Floats, fs_hz: float, line_hz: float, width_hz: float = 1.0) -> Floats:
    from scipy.signal import iirnotch

    if line_hz >= _MAX_CORNER_FRACTION * fs_hz:
        return samples
    sections = np.concatenate(iirnotch(line_hz, line_hz / width_hz, fs_hz))[np.newaxis]
    return filter_zero_phase(samples, sections, round(fs_hz / width_hz), use_kernel=False)


@lru_cache(maxsize=256)
def design_band_pass(
    fs_hz: float, low_hz: float | None, high_hz: float | None, order: int
) -> Floats:
    max_corner_hz = _MAX_CORNER_FRACTION * fs_hz
    sections = []
    if low_hz:
        sections += _design_butterworth(
            order, min(low_hz, max_corner_hz) / fs_hz, is_high_pass=True
        )
    if high_hz and high_hz < max_corner_hz:
        sections += _design_butterworth(order, high_hz / fs_hz, is_high_pass=False)
    return np.reshape(sections, (-1, 6))


def _design_butterworth(order: int, cycles_per_sample: float, is_high_pass: bool) -> list[Floats]:
    """Return second-order sections as `scipy.signal.butter` does, avoiding its 0.5 s import."""
    k = np.tan(np.pi * cycles_per_sample)
    gain, sign = (1.0, -1) if is_high_pass else (k, 1)
    rows = [[gain, sign * gain, 0, k + 1, k - 1, 0]] * (order % 2)
    for damping in 2 * k * np.sin(np.pi * np.arange(1, order, 2)[::-1] / (2 * order)):
        poles = [k**2 + damping + 1, 2 * (k**2 - 1), k**2 - damping + 1]
        rows.append([gain**2, 2 * sign * gain**2, gain**2, *poles])
    return [np.divide(row, row[3]) for row in rows]


def filter_zero_phase(
    samples: Floats, sections: Floats, padding: int, use_kernel: bool = True
) -> Floats:
    """Filter forwards and backwards, with each run mirrored by `padding` samples at its ends.

    The kernel matches SciPy in a third of the time. The display passes `use_kernel=False`, since
    drawing must never block on compilation.
    """
    if not len(sections):
        return samples

    def filter_with_kernel(run: Floats) -> Floats:
        pad = min(padding, len(run) - 1)
        padded_samples = np.concatenate(
            (run[pad:0:-1], run, run[::-1][1 : pad + 1]), dtype=np.float64
        )
        pairs = np.vstack([sections, *[_IDENTITY_SECTION] * (len(sections) % 2)])
        _filter_in_place(padded_samples, pairs, 0, 1)
        _filter_in_place(padded_samples, pairs, len(padded_samples) - 1, -1)
        return padded_samples[pad : pad + len(run)]

    def filter_with_scipy(run: Floats) -> Floats:
        from scipy.signal import sosfiltfilt

        return sosfiltfilt(sections, run, padtype="even", padlen=min(padding, len(run) - 1))

    return apply_per_run(samples, filter_with_kernel if use_kernel else filter_with_scipy)


def apply_fir(samples: Floats, taps: Floats) -> Floats:
    """Convolve each finite run, mirrored at its ends, with an odd number of `taps`."""
    from scipy.signal import oaconvolve

    return apply_per_run(
        samples, lambda run: oaconvolve(np.pad(run, len(taps) // 2, "reflect"), taps, "valid")
    )


def compute_five_point_slope(samples: Floats, fs_hz: float) -> Floats:
    """Return (2 x[+1] + x[+2] - 2 x[-1] - x[-2]) / 8T, in units per second and without delay."""
    spacing = max(round(_SLOPE_SPACING_S * fs_hz), 1)

    def differentiate_run(run: Floats) -> Floats:
        padded_run = np.pad(run, 2 * spacing, mode="edge")
        lag_2, lag_1, _, lead_1, lead_2 = (padded_run[k * spacing :][: len(run)] for k in range(5))
        return (2 * (lead_1 - lag_1) + lead_2 - lag_2) * fs_hz / (8 * spacing)

    return apply_per_run(samples, differentiate_run)


def compute_qrs_energy(samples: Floats, fs_hz: float, window_s: float) -> Floats:
    """Return the squared slope, averaged over a centred `window_s`; NaN where `samples` is NaN."""
    from scipy.ndimage import uniform_filter1d

    width = 2 * round(window_s * fs_hz / 2) + 1
    squared_slope = compute_five_point_slope(samples, fs_hz) ** 2
    return apply_per_run(squared_slope, lambda run: np.maximum(uniform_filter1d(run, width), 0.0))


@kernel
def _filter_in_place(samples: Floats, sections: Floats, start: int, stride: int) -> None:
    """Apply two sections per pass, starting from the steady state of the first sample."""
    for pair in range(0, len(sections), 2):
        b0, b1, b2 = sections[pair, 0], sections[pair, 1], sections[pair, 2]
        d0, d1, d2 = sections[pair + 1, 0], sections[pair + 1, 1], sections[pair + 1, 2]
        a1, a2 = sections[pair, 4], sections[pair, 5]
        c1, c2 = sections[pair + 1, 4], sections[pair + 1, 5]
        x = samples[start]
        y = x * ((b0 + b2 + b1) / (1 + a1 + a2))
        z = y * ((d0 + d2 + d1) / (1 + c1 + c2))
        x1, x2, y1, y2, z1, z2 = x, x, y, y, z, z
        for offset in range(len(samples)):
            i = np.uintp(start + stride * offset)
            x = samples[i]
            y = b0 * x + b1 * x1 + b2 * x2 - a2 * y2 - a1 * y1
            samples[i] = z = d0 * y + d1 * y1 + d2 * y2 - c2 * z2 - c1 * z1
            x1, x2, y1, y2, z1, z2 = x, x1, y, y1, z, z1
