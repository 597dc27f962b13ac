"""Uterine activity from the electrohysterogram (EHG) in abdominal leads.

The activity gives the timing of contractions. Its amplitude is not a pressure.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from weakref import WeakKeyDictionary

import numpy as np

from fetalview.core import Channel, Floats
from fetalview.core.intervals import find_runs
from fetalview.dsp.filtering import apply_band_pass
from fetalview.dsp.missing import compute_nanmean, interpolate_missing, mask_flat_runs, zero_missing
from fetalview.dsp.sliding import compute_running_mean, split_blocks
from fetalview.measures.ctg.contractions import Contraction
from fetalview.measures.ctg.trace import TRACE_HZ, RateTrace, resample_to_trace
from fetalview.measures.fidelity import compute_welch_psd

EHG_UNIT = "EHG"
"""The unit of the activity trace: 10 at rest, and 30 more for each doubling of the amplitude."""
MIN_EHG_DURATION_S = 240.0

_REST_LEVEL, _LEVEL_PER_DOUBLING = 10.0, 30.0
_WORKING_HZ = 20.0
_CHUNK_S = 600.0
_MAX_FLAT_S = 5.0
_MAX_INTERPOLATED_S = 2.0
# Power density in the lower EHG band over that at 2-4 Hz. It is under 1 in the high-pass filtered
# Silesia records, and over 15 in ADFECGDB, NIFECGDB and TPEHGT.
_MIN_DENSITY_RATIO = 2.0
_SPECTRUM_SEGMENT_S = 20.0

# Maternal breathing lies below this band and the maternal heart rate above it.
_BAND_HZ = (0.4, 1.0)
_REST_WINDOW_S = 600.0
_REST_PERCENTILE = 10
_SMOOTHING_S = 11.0
_MIN_DURATION_S = 30.0
# Maximum burst duration. A longer rise without separate peaks is a noise or contact change.
_MAX_DURATION_S = 300.0
_MIN_SPACING_S = 60.0
_MIN_PEAK_RATIO = 1.4


@dataclass(frozen=True)
class EhgParameters:
    """Parameters that `benchmarks/ctg_contractions.py` refits in each leave-one-out fold."""

    # The running median rejects movement artefacts shorter than half of this.
    median_window_s: float = 41.0
    # Amplitude over the resting amplitude at a contraction's peak, and at its edges.
    peak_ratio: float = 2.0
    edge_ratio: float = 1.5


_envelopes: WeakKeyDictionary[Channel, RateTrace | None] = WeakKeyDictionary()


def read_ehg_envelope(lead: Channel) -> RateTrace | None:
    """Return the amplitude of `lead` in the EHG band; None if the band was filtered out.

    The result is cached for the lifetime of `lead`, since computing it reads all samples.
    """
    if lead not in _envelopes:
        _envelopes[lead] = _compute_envelope(lead)
    return _envelopes[lead]


def compute_uterine_activity(
    envelopes: Sequence[RateTrace], parameters: EhgParameters | None = None
) -> RateTrace:
    """Average the leads' log amplitudes relative to rest. `envelopes` share one time grid."""
    from scipy.ndimage import median_filter, percentile_filter

    parameters = parameters or EhgParameters()
    rows = np.full((len(envelopes), len(envelopes[0].values)), np.nan)
    for row, envelope in zip(rows, envelopes, strict=True):
        if (valid_mask := envelope.values > 0).sum() < MIN_EHG_DURATION_S * TRACE_HZ:
            continue
        level = median_filter(
            np.log2(envelope.values[valid_mask]), round(parameters.median_window_s * TRACE_HZ) | 1
        )
        level = compute_running_mean(level, round(_SMOOTHING_S * TRACE_HZ) | 1)
        rest_length = min(round(_REST_WINDOW_S * TRACE_HZ), len(level))
        row[valid_mask] = level - percentile_filter(level, _REST_PERCENTILE, rest_length)
    return RateTrace(_REST_LEVEL + _LEVEL_PER_DOUBLING * compute_nanmean(rows, axis=0))


def find_ehg_contractions(
    activity: RateTrace, parameters: EhgParameters | None = None
) -> tuple[Contraction, ...]:
    """Return the bursts in `activity`, a result of `compute_uterine_activity`."""
    from scipy.signal import find_peaks

    parameters = parameters or EhgParameters()
    level = (activity.values - _REST_LEVEL) / _LEVEL_PER_DOUBLING
    times_s, contractions = activity.times_s, []
    for run_start, run_stop in find_runs(level > np.log2(parameters.edge_ratio)):
        peaks, _ = find_peaks(
            np.pad(level[run_start:run_stop], 1),
            height=np.log2(parameters.peak_ratio),
            distance=_MIN_SPACING_S * TRACE_HZ,
            prominence=np.log2(_MIN_PEAK_RATIO),
        )
        peaks += run_start - 1
        troughs = (a + level[a:b].argmin() for a, b in pairwise(peaks))
        for start, stop in pairwise((run_start, *troughs, run_stop)) if len(peaks) else ():
            if _MIN_DURATION_S <= (stop - start) / TRACE_HZ <= _MAX_DURATION_S:
                # The centroid is stable where the running median has flattened the peak.
                peak_s = np.average(times_s[start:stop], weights=level[start:stop] ** 4)
                contractions.append(
                    Contraction(float(times_s[start]), float(peak_s), float(times_s[stop - 1]))
                )
    return tuple(contractions)


def _compute_envelope(lead: Channel) -> RateTrace | None:
    if (lead.highpass_hz or 0) >= _BAND_HZ[1] or lead.fs_hz < 8:
        return None
    factor = max(int(lead.fs_hz / _WORKING_HZ), 1)
    fs_hz, chunk_length = lead.fs_hz / factor, factor * round(_CHUNK_S * _WORKING_HZ)
    samples = np.concatenate(
        [
            compute_nanmean(split_blocks(lead.read(start, start + chunk_length), factor), axis=1)
            for start in range(0, lead.n_samples + 1, chunk_length)
        ]
    )
    samples = mask_flat_runs(samples, _MAX_FLAT_S * fs_hz)
    if np.isfinite(samples).sum() < MIN_EHG_DURATION_S * fs_hz:
        return RateTrace(np.empty(0))
    samples = interpolate_missing(samples, _MAX_INTERPOLATED_S * fs_hz)
    if not _has_ehg_band(samples, fs_hz):
        return None
    amplitude = np.abs(apply_band_pass(samples, fs_hz, *_BAND_HZ, order=4, use_kernel=False))
    # Averaging over the longest period removes the ripple of the rectified wave.
    envelope = compute_running_mean(zero_missing(amplitude), round(fs_hz / _BAND_HZ[0]) | 1)
    envelope[np.isnan(amplitude)] = np.nan
    channel = Channel.from_samples(lead.label, fs_hz, envelope, start_s=lead.start_s)
    return resample_to_trace(channel, lead.stop_s)


def _has_ehg_band(samples: Floats, fs_hz: float) -> bool:
    frequencies_hz, density = compute_welch_psd(
        [samples[np.isfinite(samples)]], fs_hz, _SPECTRUM_SEGMENT_S
    )
    ehg_density, reference_density = (
        np.median(density[(frequencies_hz >= low_hz) & (frequencies_hz < high_hz)])
        for low_hz, high_hz in ((0.3, 0.7), (2.0, 4.0))
    )
    return bool(ehg_density > _MIN_DENSITY_RATIO * reference_density)
