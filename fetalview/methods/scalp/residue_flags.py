"""Flagging of residual ECG after a removal step."""

from dataclasses import dataclass
from typing import ClassVar, override

import numpy as np
from numpy.typing import NDArray

from fetalview.core import Beats, Channel, Floats, Role, Span, Stretch
from fetalview.core.decisions import HEART_OR_BRAIN, IS_BRAIN
from fetalview.core.intervals import flag_overlaps, merge_intervals, sum_durations_s
from fetalview.dsp.beat_windows import extract_windows
from fetalview.dsp.peaks import compute_nearest_distance, find_peaks
from fetalview.dsp.sliding import split_blocks
from fetalview.measures.eeg.residue import (
    RESIDUAL_ECG,
    find_discharge_intervals,
    find_residue_intervals,
)
from fetalview.measures.eeg.scale_check import describe_scale_error
from fetalview.measures.eeg.signal_loss import mask_flat_segments
from fetalview.measures.eeg.spectra import MAINS, compute_channel_spectrum, find_spectral_lines
from fetalview.methods.parameters import number
from fetalview.methods.scalp.ecg_beats import find_signal_loss_spans
from fetalview.methods.scalp.qrs_band import QrsBand
from fetalview.methods.scalp.removal import get_primary_beats
from fetalview.methods.signals import Signals
from fetalview.methods.step import Step


@dataclass(frozen=True)
class ResidueConfig:
    """Not tuned, but checked on the mixtures, the newborn EEG and the Helsinki clips."""

    # Range of a residual complex's amplitude, as a fraction of the recorded QRS.
    amplitude_range: tuple[float, float] = (0.4, 2.0)
    min_correlation: float = 0.85
    # A complex with three off-beat spikes within this time belongs to a discharge.
    stray_window_s: float = 6.0


_CONFIG = ResidueConfig()


@dataclass(frozen=True)
class ResidueFlags(Step):
    """Flag the intervals of cleaned EEG with residual ECG or signal loss.

    Three kinds of residue are flagged: a running R-locked average significantly above chance;
    spikes at the beats that cancel in an average; and single complexes shaped like the recorded
    QRS, as left by a missed beat. Nothing is flagged during rhythmic activity that may be a
    discharge. A narrow spectral line is also reported. The signal is unchanged.
    """

    name: ClassVar[str] = "residue-flags"
    title: ClassVar[str] = "Flag residual ECG"

    clearance: float = number(5.0, 2, 15, help="Minimum residue, as a multiple of chance level")
    least_uv: float = number(
        3.0, 0.1, 100, unit="µV", log=True, help="Minimum peak-to-peak residue"
    )

    @property
    @override
    def needs(self) -> tuple[tuple[Role, ...], ...]:
        return ((Role.EEG,),)

    @property
    @override
    def margin_s(self) -> float:
        return 1.0

    @override
    def apply(self, signals: Signals) -> Signals:
        channels = signals.with_role(Role.EEG)
        flagged_s = 0.0
        for channel in channels:
            is_eeg = not describe_scale_error(channel)
            flags = self._find_residue_spans(channel, signals) if is_eeg else []
            flagged_s += sum_durations_s(flag.stretch for flag in flags)
            signals = signals.with_spans((*flags, *find_signal_loss_spans(channel, channel.label)))
        if duration_s := sum(channel.stop_s - channel.start_s for channel in channels):
            signals = signals.with_figures({"residual_ecg_share": flagged_s / duration_s})
        excerpt = channels[0].between(channels[0].start_s, channels[0].start_s + 120)
        rr_s = [np.median(np.diff(b.times_s)) for b in signals.beats.values() if len(b) > 1]
        if spectrum := compute_channel_spectrum(excerpt):
            for line in find_spectral_lines(spectrum, 1 / np.maximum(rr_s, 0.1))[:1]:
                suffix = "; it is not EEG" if line.cause == MAINS else ""
                warning = f"{excerpt.label} has a narrow spectral line at {line}{suffix}."
                signals = signals.with_warning(warning)
        return signals

    def _find_residue_spans(self, cleaned: Channel, signals: Signals) -> list[Span]:
        channel = _decimate_channel(cleaned)
        hearts_s = [beats.times_s - cleaned.start_s for beats in signals.beats.values()]
        samples, fs_hz = channel.read(), channel.fs_hz
        residues = find_residue_intervals(samples, fs_hz, hearts_s, self.clearance, self.least_uv)
        raw = next((c for c in signals.inputs if c.label == cleaned.label), cleaned)
        raw = _decimate_channel(raw) if raw.n_samples == cleaned.n_samples else channel
        if raw is not channel and (beats := get_primary_beats(signals)):
            residues += self._find_residual_complexes(channel, raw, beats)
        if residues:
            # Beat-locked activity in these intervals may be a discharge.
            intervals = find_discharge_intervals(samples, raw.read(), fs_hz, hearts_s) + [
                (span.onset_s - channel.start_s, span.stop_s - channel.start_s)
                for span in (*signals.spans, *signals.decisions)
                if span.label in (HEART_OR_BRAIN, IS_BRAIN)
            ]
            residues = [r for r in residues if not flag_overlaps(*r[0], intervals)]
        flags = []
        for start_s, stop_s in merge_intervals((interval for interval, _ in residues), 1.0):
            amplitude = max(uv for (onset_s, _), uv in residues if start_s <= onset_s <= stop_s)
            note = f"ECG-locked activity up to {amplitude:.0f} µV peak to peak"
            onset_s = channel.start_s + start_s
            flags.append(Span(onset_s, stop_s - start_s, RESIDUAL_ECG, channel.label, note))
        return flags

    def _find_residual_complexes(
        self, channel: Channel, raw: Channel, beats: Beats
    ) -> list[tuple[Stretch, float]]:
        band, (min_gain, max_gain) = QrsBand(channel, keep_mains=True), _CONFIG.amplitude_range
        if not band.is_usable:
            return []
        template = QrsBand(raw, keep_mains=True).compute_template(band.to_indices(beats.times_s))
        if (gains := band.fit_amplitudes(template)).max() < min_gain:
            return []
        peaks = find_peaks(gains, np.maximum(min_gain, self.clearance * band.estimate_noise(gains)))
        is_discharge = _flag_among_strays(band.to_times_s(peaks), beats.times_s)
        is_similar = band.correlate_template(template, peaks) > _CONFIG.min_correlation
        peaks = peaks[is_similar & (gains[peaks] < max_gain) & ~is_discharge]
        amplitudes = np.ptp(extract_windows(band.filtered, peaks, band.half_width), axis=1)
        return [
            ((max(time_s - 0.25, 0.0), time_s + 0.25), amplitude)
            for time_s, amplitude in np.column_stack((peaks / band.fs_hz, amplitudes)).tolist()
            if amplitude >= self.least_uv
        ]


def _flag_among_strays(spikes_s: Floats, beats_s: Floats) -> NDArray[np.bool_]:
    """Return a mask of the `spikes_s` with at least three off-beat spikes within `stray_window_s`.

    An off-beat spike coincides with neither a detected nor a missed beat.
    """
    median_rr_s = np.median(np.diff(beats_s)) if len(beats_s) > 1 else 0.0
    distances_s = compute_nearest_distance(spikes_s, beats_s)
    offbeat_spikes_s = spikes_s[(distances_s > 0.05) & (distances_s < 0.6 * median_rr_s)]
    edges_s = spikes_s - _CONFIG.stray_window_s, spikes_s + _CONFIG.stray_window_s
    start, stop = np.searchsorted(offbeat_spikes_s, edges_s)
    return np.asarray(stop - start >= 3)


def _decimate_channel(channel: Channel) -> Channel:
    """Return `channel` at 250 Hz or somewhat above, for speed, with NaN where it is flat."""
    factor = max(int(channel.fs_hz // 250), 1)
    blocks = split_blocks(mask_flat_segments(channel.read(), channel.fs_hz), factor)
    return channel.with_samples(blocks @ np.full(factor, 1 / factor), fs_hz=channel.fs_hz / factor)
