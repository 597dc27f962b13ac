"""Seizure candidates in one channel, and the tests that attribute a candidate to an artefact."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from fetalview.core import Channel, Floats, Role, Stretch
from fetalview.core.intervals import find_runs
from fetalview.dsp.missing import zero_missing
from fetalview.dsp.sliding import compute_median, compute_quantile, compute_row_quantiles
from fetalview.measures.eeg.bursts import FilteredEeg
from fetalview.measures.eeg.discharges import QRS_SHARPNESS, compute_sharpness
from fetalview.measures.eeg.locked_average import subtract_locked_average
from fetalview.measures.eeg.seizure_model import (
    FS_HZ,
    SMOOTHING_S,
    SeizureModel,
    extract_wave_features,
    resample_for_waves,
    smooth_over_time,
)

SCORE_HZ = 2
_MIN_WAVE_COUNT = 4
_RESPIRATION_LABEL = re.compile(r"(?i)resp|effort|breath|thor|chest|abd|flow|nasal|ventil")


@dataclass(frozen=True)
class SeizureDetectionConfig:
    """Set on the Helsinki clips, the made discharges and `benchmarks/neonatal_night.py`."""

    # A candidate reaches these log-odds, a probability of 0.8: seizures are rarer on a ward than in
    # the training set. It extends as far as they stay above `extension_logit`.
    onset_logit: float = 1.4
    extension_logit: float = -1.5
    # An edge lies where the unsmoothed log-odds cross this fraction of the adjacent peak.
    edge_fraction: float = 0.35
    # Where the channel's largest waves are smaller than this, the minimum amplitude is lowered in
    # proportion, down to `min_amplitude_fraction`: seizures in depressed EEG are small.
    normal_voltage_uv: float = 50.0
    min_amplitude_fraction: float = 0.25
    template_wave_count: int = 13
    # The artefact tests apply to segments of about this duration, in which a discharge 1 % off the
    # heart rate drifts through a full cardiac cycle.
    segment_s: float = 50.0
    # Minimum fraction of a segment's periodic variance that an artefact source must predict.
    min_cardiac_fraction: float = 0.35
    min_lead_fraction: float = 0.7
    min_phase_locking: float = 0.7


CONFIG = SeizureDetectionConfig()


@dataclass(frozen=True, eq=False)
class SeizureCandidate:
    """One segment of a run of similar waves in one channel. Times are in the recording."""

    interval: Stretch
    # The highest-scoring branch's signal over `interval`, at `seizure_model.FS_HZ`.
    signal: NDArray[np.float32]
    peaks_s: Floats
    similarity: float
    # The mean of the unsmoothed log-odds.
    logit: float
    # Peak to peak, of the median wave.
    amplitude_uv: float
    is_low_voltage: bool
    # True if the waves are as narrow as QRS complexes.
    is_sharp: bool


@dataclass(frozen=True, eq=False)
class PolygraphicLead:
    """A block of an ECG or respiration lead, filtered once for all candidates."""

    channel: Channel

    @cached_property
    def signal(self) -> Floats:
        """The samples at `seizure_model.FS_HZ`."""
        return resample_for_waves(FilteredEeg.from_samples(self.channel.read(), self.channel.fs_hz))


def detect_candidates(
    eeg: FilteredEeg, start_s: float, times_s: Floats, min_amplitude_uv: float, model: SeizureModel
) -> tuple[Floats, list[SeizureCandidate]]:
    """Return the smoothed log-odds at `times_s`, and the candidates. `eeg` begins at `start_s`."""
    grid_s = (np.arange(max(int(len(eeg.samples) / eeg.fs_hz * SCORE_HZ), 1)) + 0.5) / SCORE_HZ
    features = extract_wave_features(eeg, grid_s)
    raw_logits = features.compute_logits(model).reshape(-1, len(grid_s))
    smoothed_logits = smooth_over_time(raw_logits, SCORE_HZ)
    logits = smoothed_logits.max(axis=0)
    local_logits = raw_logits[smoothed_logits.argmax(axis=0), np.arange(len(grid_s))]
    candidates = []
    for run_start, run_stop in find_runs(logits > CONFIG.extension_logit):
        if logits[run_start:run_stop].max() <= CONFIG.onset_logit:
            continue
        for start, stop in _split_run(*_locate_edges(local_logits, logits, run_start, run_stop)):
            branch, polarity = divmod(int(raw_logits[:, start:stop].sum(axis=1).argmax()), 2)
            all_peaks_s = features.peaks_s[branch][polarity]
            peaks_s = all_peaks_s[slice(*(all_peaks_s * SCORE_HZ).searchsorted((start, stop)))]
            runs = _split_by_amplitude(eeg, peaks_s, min_amplitude_uv)
            for wave_times_s, amplitude_uv, is_low_voltage in runs:
                half_cycle_s = float(compute_median(np.diff(wave_times_s))) / 2
                from_s = max(float(wave_times_s[0]) - half_cycle_s, 0.0)
                to_s = min(float(wave_times_s[-1]) + half_cycle_s, len(eeg.samples) / eeg.fs_hz)
                window = slice(int(from_s * SCORE_HZ), int(to_s * SCORE_HZ))
                signal = features.signals[branch, round(from_s * FS_HZ) : round(to_s * FS_HZ)]
                candidates.append(
                    SeizureCandidate(
                        (start_s + from_s, start_s + to_s),
                        signal.astype(np.float32),
                        start_s + wave_times_s,
                        float(features.similarity[branch, polarity, window].mean()),
                        float(local_logits[window].mean()),
                        amplitude_uv,
                        is_low_voltage,
                        compute_sharpness(eeg, wave_times_s) >= QRS_SHARPNESS,
                    )
                )
    return np.interp(times_s - start_s, grid_s, logits), candidates


def _split_by_amplitude(
    eeg: FilteredEeg, peaks_s: Floats, min_amplitude_uv: float
) -> Iterator[tuple[Floats, float, bool]]:
    """Yield runs of `peaks_s`, each with its template's amplitude in µV and whether that is low.

    The template is the median of neighbouring waves, which suppresses unrelated activity.
    """
    from scipy.ndimage import median_filter

    if len(peaks_s) < _MIN_WAVE_COUNT:
        return
    half_width = round(min(max(compute_median(np.diff(peaks_s)) / 2, 0.25), 1.3) * eeg.fs_hz)
    indices = np.rint(peaks_s * eeg.fs_hz).astype(np.intp)[:, None]
    waves = zero_missing(
        eeg.samples.take(indices + np.arange(-half_width, half_width + 1), mode="clip")
    )
    waves -= waves.mean(axis=1, keepdims=True)
    group_size = min(CONFIG.template_wave_count, len(waves))
    templates = compute_row_quantiles(sliding_window_view(waves, group_size, axis=0)[::3])[..., 0]
    centres = np.arange(len(templates)) * 3 + group_size // 2
    amplitudes_uv = median_filter(np.ptp(templates, axis=1), 5, mode="nearest")
    context_s = np.arange(
        max(peaks_s[0] - 60, 0), min(peaks_s[-1] + 60, len(eeg.samples) / eeg.fs_hz)
    )
    largest_uv = compute_quantile(zero_missing(eeg.compute_peak_to_peak(context_s)), 0.95)
    scale = np.clip(largest_uv / CONFIG.normal_voltage_uv, CONFIG.min_amplitude_fraction, 1)
    wave_amplitudes_uv = np.interp(np.arange(len(waves)), centres, amplitudes_uv)
    is_low = wave_amplitudes_uv < scale * min_amplitude_uv
    for is_low_voltage in (False, True):
        for start, stop in find_runs(is_low == is_low_voltage, _MIN_WAVE_COUNT):
            yield (
                peaks_s[start:stop],
                compute_median(wave_amplitudes_uv[start:stop]),
                is_low_voltage,
            )


def is_beat_locked(candidate: SeizureCandidate, beat_series_s: Iterable[Floats]) -> bool:
    """Return whether `candidate` follows a heart's beats, as ECG and pulse artefacts do."""
    signal, explained_fraction = _clip_outliers(candidate.signal), 0.0
    times_s = candidate.interval[0] + np.arange(len(signal)) / FS_HZ
    for all_beats_s in beat_series_s:
        beats_s = all_beats_s[slice(*all_beats_s.searchsorted((times_s[0] - 2, times_s[-1] + 2)))]
        if len(beats_s) < 5:
            continue
        # The residue of a subtraction can vary in sign, and then has no beat-locked average.
        phases = np.interp(candidate.peaks_s, beats_s, np.arange(len(beats_s)), np.nan, np.nan)
        if abs(np.nansum(np.exp(2j * np.pi * phases))) > CONFIG.min_phase_locking * len(phases):
            return True
        offsets_s = times_s - beats_s[np.maximum(beats_s.searchsorted(times_s + 0.15) - 1, 0)]
        lags = np.rint(np.clip(offsets_s + 0.15, 0, 2) * FS_HZ).astype(np.intp)
        counts = np.bincount(lags)
        locked_energy = np.sum(np.bincount(lags, signal) ** 2 / np.maximum(counts, 1))
        chance_fraction = np.count_nonzero(counts) / len(signal)
        explained_fraction += float(locked_energy / (signal @ signal + 1e-30) - chance_fraction)
    return explained_fraction > CONFIG.min_cardiac_fraction * candidate.similarity


def select_polygraphic_leads(
    channels: Iterable[Channel], beat_series_s: Sequence[Floats]
) -> list[Channel]:
    """Return the respiration leads, and the ECG leads without their beat-locked average."""
    leads = []
    for channel in channels:
        if channel.role in (Role.FETAL_ECG, Role.THORACIC):
            for beats_s in beat_series_s:
                channel = subtract_locked_average(channel, beats_s)
            leads.append(channel)
        elif channel.role is Role.OTHER and _RESPIRATION_LABEL.search(channel.label):
            leads.append(channel)
    return leads


def find_carrying_leads(
    candidate: SeizureCandidate, leads: Iterable[PolygraphicLead]
) -> tuple[str, ...]:
    """Return the labels of the `leads` that are coherent with `candidate`."""
    min_fraction = CONFIG.min_lead_fraction * candidate.similarity
    return tuple(
        lead.channel.label
        for lead in leads
        if _compute_coherent_fraction(candidate, lead) > min_fraction
    )


def _compute_coherent_fraction(candidate: SeizureCandidate, lead: PolygraphicLead) -> float:
    """Return the fraction of the variance that is coherent with `lead`, corrected for chance."""
    segment, length = lead.channel.between(*candidate.interval), 3 * FS_HZ
    if segment.n_samples < 8 * segment.fs_hz:
        return 0.0
    start, stop = (
        round((t - lead.channel.start_s) * FS_HZ) for t in (segment.start_s, segment.stop_s)
    )
    lead_signal = lead.signal[start:stop]
    sample_count = min(len(lead_signal), len(candidate.signal))
    eeg_spectra, lead_spectra = (
        np.fft.rfft(
            sliding_window_view(x[:sample_count], length)[:: length // 2] * np.hanning(length)
        )
        for x in (_clip_outliers(candidate.signal), lead_signal)
    )
    # Unit power per frame, so that one movement in both signals does not dominate.
    for spectra in (eeg_spectra, lead_spectra):
        spectra /= np.linalg.norm(spectra, axis=1, keepdims=True) + 1e-30
    cross_power = np.abs(np.sum(eeg_spectra * lead_spectra.conj(), axis=0)) ** 2
    coherent_power = cross_power / (np.sum(np.abs(lead_spectra) ** 2, axis=0) + 1e-30)
    chance_fraction = 1 / len(eeg_spectra)
    return float((coherent_power.sum() * chance_fraction - chance_fraction) / (1 - chance_fraction))


def _clip_outliers(signal: NDArray[np.float32]) -> Floats:
    limit = compute_quantile(np.abs(samples := signal.astype(float)), 0.98)
    return np.clip(samples, -limit, limit)


def _locate_edges(local_logits: Floats, logits: Floats, start: int, stop: int) -> tuple[int, int]:
    """Return (`start`, `stop`) with the margins added by smoothing removed."""
    width = round(SMOOTHING_S * SCORE_HZ)

    def count_margin(direction: int) -> int:
        excess_logits, peak_logit = (
            local_logits[start:stop][::direction][:width] - CONFIG.extension_logit,
            logits[start:stop][::direction][:width].max() - CONFIG.extension_logit,
        )
        return int(np.cumsum([0, *(excess_logits - CONFIG.edge_fraction * peak_logit)]).argmin())

    return start + count_margin(1), stop - count_margin(-1)


def _split_run(start: int, stop: int) -> Iterator[tuple[int, int]]:
    if stop > start:
        segment_count = max(round((stop - start) / SCORE_HZ / CONFIG.segment_s), 1)
        yield from pairwise(np.linspace(start, stop, segment_count + 1).astype(int).tolist())
