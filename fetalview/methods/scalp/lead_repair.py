"""Correction of misplaced, false and missed beats from a damaged ECG lead."""

from dataclasses import dataclass

import numpy as np

from fetalview.core import Beats, Channel, Floats, Stretch
from fetalview.core.exclusions import ExclusionReason
from fetalview.core.intervals import find_runs, flag_contained_times
from fetalview.dsp.beat_windows import extract_windows
from fetalview.dsp.missing import interpolate_missing
from fetalview.dsp.peaks import compute_nearest_distance
from fetalview.measures.eeg.signal_loss import mask_channel_intervals
from fetalview.measures.signal_damage import list_damage_exclusions
from fetalview.methods.scalp.qrs_band import MIN_BEAT_COUNT, QrsBand
from fetalview.methods.scalp.train_detection import track_beats
from fetalview.methods.scalp.wavelet_basis import QRS_HALF_WIDTH_S
from fetalview.methods.signals import Signals


@dataclass(frozen=True)
class RepairConfig:
    """Tuned on the three mixtures as `benchmarks/scalp.py` damages them."""

    # Maximum interpolated gap; a longer one could contain a complete cardiac cycle.
    max_interpolated_s: float = 0.1
    # An undamaged beat with at least this confidence is never changed by EEG evidence.
    certain_confidence: float = 0.99
    # The EEG confirms a beat within this fraction of the QRS amplitude, or within its noise.
    max_deficit: float = 0.2
    # Timing error of a QRS in the EEG, per unit of noise relative to its amplitude.
    timing_error_s: float = 0.01


_CONFIG = RepairConfig()


def read_repaired_samples(lead: Channel) -> Floats:
    """Return `lead` with short gaps and fill values interpolated, and NaN in long ones.

    Clipped samples are retained, since they still locate the QRS.
    """
    exclusions = list_damage_exclusions(lead)
    gaps = [item.interval for item in exclusions if item.reason is not ExclusionReason.CLIPPING]
    # Interval endpoints are inclusive, and a gap's stop time is that of a valid sample.
    shift_s = 0.5 / lead.fs_hz
    masked_lead = mask_channel_intervals(lead, ((a - shift_s, b - shift_s) for a, b in gaps))
    return interpolate_missing(masked_lead.read(), _CONFIG.max_interpolated_s * lead.fs_hz)


def find_lead_damage(signals: Signals, beats: Beats) -> list[Stretch]:
    """Return the clipped, fill-value, flat and missing intervals of the source lead of `beats`."""
    intervals = []
    for lead in signals.inputs:
        if beats.source.endswith(f" on {lead.label}"):
            missing_s = lead.start_s + find_runs(~np.isfinite(lead.read())) / lead.fs_hz
            intervals += [item.interval for item in list_damage_exclusions(lead)]
            intervals += [(start_s, stop_s) for start_s, stop_s in missing_s.tolist()]
    return intervals


def needs_correction(beats: Beats, damage: list[Stretch], eeg: Channel) -> bool:
    """Return whether a lead has `damage`, or `beats` that are uncertain or may have a gap."""
    if len(beats) < MIN_BEAT_COUNT or beats.confidence is None:
        return False
    rr_s = np.diff([eeg.start_s, *beats.times_s, eeg.stop_s])
    is_uncertain = beats.confidence[1:-1].min() < _CONFIG.certain_confidence
    return bool(damage or is_uncertain or rr_s.max() > 1.5 * np.median(rr_s))


def correct_beats(
    band: QrsBand, beats: Beats, damage: list[Stretch], subtracted_s: Floats, min_snr: float = 4.0
) -> Beats:
    """Return a lead's `beats`, corrected and completed from the EEG in `band`.

    High-confidence and EEG-confirmed beats are the anchors for rhythm tracking in the EEG. A
    tracked beat is added inside `damage`, and elsewhere only if its run of added beats has the
    evidence set by `min_snr`, so that true pauses are preserved. Other beats are retained unless
    replaced by a tracked beat or absent from the EEG. `subtracted_s` are the beat times of a heart
    already removed from `band`.
    """
    if not band.is_usable or beats.confidence is None:
        return beats
    lead_s, peaks = beats.times_s, band.to_indices(beats.times_s)
    match = band.match_template(band.compute_template(peaks))
    deficit, noise = 1 - match.output[peaks], match.noise[peaks]
    damage = [(start_s - QRS_HALF_WIDTH_S, stop_s + QRS_HALF_WIDTH_S) for start_s, stop_s in damage]
    is_certain = beats.confidence >= _CONFIG.certain_confidence
    is_certain &= ~flag_contained_times(damage, lead_s)
    is_anchor = is_certain | ~band.valid_mask[peaks]
    is_anchor |= deficit < np.maximum(_CONFIG.max_deficit, noise)
    if np.median(noise) > 0.5 or is_anchor.sum() < MIN_BEAT_COUNT:
        return beats
    tracked = track_beats(band, match, peaks[is_anchor], min_snr, subtracted_s)
    eeg_s, eeg_peaks = tracked.times_s, band.to_indices(tracked.times_s)
    # An uncertain beat takes the EEG's timing if that differs by more than its error.
    timing_error_s = _CONFIG.timing_error_s * noise
    is_anchor &= is_certain | (compute_nearest_distance(lead_s, eeg_s) < timing_error_s)
    min_distance_s = 0.4 * np.median(np.diff(lead_s))
    is_added = compute_nearest_distance(eeg_s, lead_s[is_anchor]) > min_distance_s
    # Log-likelihood ratio of a beat, if the shape is the QRS's.
    evidence = (match.output[eeg_peaks] - 0.5) / match.noise[eeg_peaks] ** 2
    evidence *= band.correlate_template(match.template, eeg_peaks) > 0.7
    is_damaged = flag_contained_times(damage, eeg_s)
    for start, stop in find_runs(is_added):
        if evidence[start:stop].sum() < min_snr**2 / 2:
            is_added[start:stop] = is_damaged[start:stop]
    # A spike on a beat also degrades the match, but its amplitude is not low.
    amplitudes = np.ptp(extract_windows(band.filtered, peaks, band.half_width), axis=1)
    is_absent = deficit > np.maximum(0.5, min_snr * noise)
    is_absent &= amplitudes < 0.7 * np.ptp(match.template)
    is_replaced = compute_nearest_distance(lead_s, eeg_s[is_added]) < min_distance_s
    is_retained = is_anchor | ~(is_absent | is_replaced)
    confidence = np.append(beats.confidence[is_retained], np.asarray(tracked.confidence)[is_added])
    times_s = np.append(lead_s[is_retained], eeg_s[is_added])
    return Beats(times_s, beats.heart, confidence, beats.source)
