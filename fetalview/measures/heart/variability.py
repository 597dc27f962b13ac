"""Heart rate variability. Each function returns None if its input is too short."""

from dataclasses import dataclass

import numpy as np

from fetalview.core import Floats
from fetalview.core.intervals import find_runs, flag_overlaps
from fetalview.core.marks import AFTER_PAUSE, NORMAL
from fetalview.measures.ctg.trace import TRACE_HZ
from fetalview.measures.heart.beat_types import SuggestedRhythm
from fetalview.measures.heart.rate import RrIntervals

# No fetal standard defines the bands. LF is the adult band; HF extends to the Nyquist frequency at
# 120 bpm and includes fetal breathing.
LF_HZ = (0.04, 0.15)
HF_HZ = (0.15, 1.0)
MIN_LF_DURATION_S = 120.0
MIN_HF_DURATION_S = 50.0
MIN_INTERVAL_COUNT = 10
_SEGMENT_S = 128.0
# Maximum consecutive excluded intervals to interpolate for the uniformly sampled spectrum.
_MAX_INTERPOLATED_COUNT = 4


@dataclass(frozen=True)
class BeatVariability:
    mean_ms: float
    sdnn_ms: float
    rmssd_ms: float
    # Standard deviation of the Poincaré plot across and along the line of identity.
    sd1_ms: float
    sd2_ms: float


@dataclass(frozen=True, eq=False)
class RrSpectrum:
    frequencies_hz: Floats
    density_ms2_per_hz: Floats
    resolves_lf: bool

    def compute_power_ms2(self, band_hz: tuple[float, float]) -> float:
        band_mask = (self.frequencies_hz >= band_hz[0]) & (self.frequencies_hz < band_hz[1])
        return float(self.density_ms2_per_hz[band_mask].sum() * self.frequencies_hz[1])


def select_nn_intervals(intervals: RrIntervals, rhythm: SuggestedRhythm) -> RrIntervals:
    """Mask pauses, irregular rhythm, and both intervals at a premature or uncertain beat."""
    normal_mask = rhythm.types == NORMAL
    nn_mask = normal_mask[1:] & (normal_mask | (rhythm.types == AFTER_PAUSE))[:-1]
    starts_s = intervals.times_s - np.nan_to_num(intervals.rr_s)
    nn_mask &= ~flag_overlaps(starts_s + 1e-6, intervals.times_s - 1e-6, rhythm.irregular_intervals)
    return RrIntervals(intervals.times_s, np.where(nn_mask, intervals.rr_s, np.nan))


def compute_beat_variability(intervals: RrIntervals) -> BeatVariability | None:
    """Compute time-domain HRV after the Task Force, Circulation 93(5), 1996.

    Differences are taken only between consecutive valid intervals.
    """
    first_s, next_s = intervals.pairs_s
    if len(first_s) < MIN_INTERVAL_COUNT - 1:
        return None
    differences_s = next_s - first_s
    return BeatVariability(
        mean_ms=1000 * float(np.mean(intervals.valid_s)),
        sdnn_ms=1000 * float(np.std(intervals.valid_s, ddof=1)),
        rmssd_ms=1000 * float(np.sqrt(np.mean(differences_s**2))),
        sd1_ms=1000 * float(np.std(differences_s, ddof=1) / np.sqrt(2)),
        sd2_ms=1000 * float(np.std(next_s + first_s, ddof=1) / np.sqrt(2)),
    )


def compute_rr_spectrum(nn_intervals: RrIntervals, intervals: RrIntervals) -> RrSpectrum | None:
    """Return the RR spectrum from runs long enough for LF or, if there are none, for HF only.

    A few consecutive non-normal `intervals` are interpolated linearly; signal loss never is.
    """
    rr_s, valid_mask = nn_intervals.rr_s.copy(), np.isfinite(nn_intervals.rr_s)
    if valid_mask.any():
        interpolated_s = np.interp(
            nn_intervals.times_s, nn_intervals.times_s[valid_mask], nn_intervals.valid_s
        )
        for start, stop in find_runs(~valid_mask):
            if (
                stop - start <= _MAX_INTERPOLATED_COUNT
                and np.isfinite(intervals.rr_s[start:stop]).all()
            ):
                rr_s[start:stop] = interpolated_s[start:stop]
    filled_intervals = RrIntervals(nn_intervals.times_s, rr_s)
    return _compute_welch_spectrum(filled_intervals, MIN_LF_DURATION_S) or _compute_welch_spectrum(
        filled_intervals, MIN_HF_DURATION_S
    )


def _compute_welch_spectrum(intervals: RrIntervals, min_duration_s: float) -> RrSpectrum | None:
    """Return the length-weighted Welch estimate over valid runs of at least `min_duration_s`."""
    from scipy.interpolate import make_interp_spline
    from scipy.signal import welch

    spectra, lengths = [], []
    segment_length = round(_SEGMENT_S * TRACE_HZ)
    for start, stop in find_runs(np.isfinite(intervals.rr_s)):
        times_s, rr_s = intervals.times_s[start:stop], intervals.rr_s[start:stop]
        if rr_s.sum() < min_duration_s:
            continue
        # A cubic spline would lose a fifth of the power near the top of the HF band.
        spline = make_interp_spline(times_s, 1000 * rr_s, k=5)
        resampled_ms = spline(np.arange(times_s[0], times_s[-1], 1 / TRACE_HZ))
        window_length = min(segment_length, len(resampled_ms))
        spectra.append(
            welch(
                resampled_ms,
                TRACE_HZ,
                nperseg=window_length,
                nfft=2 * segment_length,
                detrend="linear",
            )[1]
        )
        lengths.append(len(resampled_ms))
    if not spectra:
        return None
    frequencies_hz = np.fft.rfftfreq(2 * segment_length, 1 / TRACE_HZ).astype(np.float64)
    density = np.average(spectra, axis=0, weights=lengths)
    return RrSpectrum(frequencies_hz, density, min_duration_s >= MIN_LF_DURATION_S)
