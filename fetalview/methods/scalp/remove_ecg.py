"""The ECG removal of `scalp-auto`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, override

import numpy as np

from fetalview.core import Beats, Channel, Floats, Heart, Role
from fetalview.core.decisions import DECISION_IGNORED_WARNING
from fetalview.core.intervals import flag_contained_times, merge_intervals
from fetalview.dsp.missing import zero_missing
from fetalview.dsp.sliding import compute_quantile
from fetalview.measures.eeg.signal_loss import mask_flat_segments
from fetalview.measures.heart.rate import MAX_RR_S
from fetalview.methods.parameters import choice, number
from fetalview.methods.scalp.ecg_beats import LEAD_ROLES
from fetalview.methods.scalp.ecg_model import EcgModel, ModelSettings
from fetalview.methods.scalp.lead_repair import correct_beats, find_lead_damage, needs_correction
from fetalview.methods.scalp.qrs import remove_drift, remove_mains
from fetalview.methods.scalp.qrs_band import SEARCH_LOW_HZ, QrsBand, sort_by_spikiness
from fetalview.methods.scalp.removal import RemovalStep, build_removal, with_discharge_warning
from fetalview.methods.scalp.spike_trains import (
    classify_trains,
    find_spike_trains,
    has_heart_decision,
    is_phase_locked,
)
from fetalview.methods.scalp.train_detection import realign_beats
from fetalview.methods.signals import Signals


@dataclass(frozen=True)
class RemovalConfig:
    """Tuned on the three mixtures and the simulator."""

    # Maternal P and T waves are this many times further from R than fetal ones.
    maternal_time_scale: float = 1.4
    # The fit has converged when an iteration's update is below this fraction of the EEG energy.
    tolerance: float = 0.0005
    # A train below this fraction of the QRS amplitude cannot bias the template.
    min_preserved_fraction: float = 0.08
    # An RR that differs from the typical one by this factor has a missed or false beat.
    max_rr_ratio: float = 1.3


_CONFIG = RemovalConfig()


@dataclass(frozen=True)
class RemoveEcg(RemovalStep):
    """Subtract each heart's beats from the EEG, removing as little EEG as possible.

    Each beat is a robust mean plus its slow drift over the nearest beats, with an individual gain
    and sub-sample timing. Beats during low-amplitude EEG are weighted above those in a burst. Every
    component is shrunk by the fraction that EEG alone would explain, and a heart whose average beat
    is not significantly above chance is not subtracted. What neighbouring beats share beyond ECG
    drift is a discharge, and is excluded from the template.

    Without a chest lead, maternal beats are searched for in the residual of the fetal beats. They
    must pass the tests of `eeg-beats`, be smaller than the fetal QRS and have a maternal rate. A
    train that fails is not removed, and is marked "Rhythmic activity: heart or brain?".
    """

    name: ClassVar[str] = "remove-ecg"
    title: ClassVar[str] = "Remove the ECG"

    hearts: str = choice("both", ("both", "fetal", "maternal"), help="The ECGs to remove")
    beats: int = number(60, 8, 300, log=True, help="Beats in the running template")
    before_ms: float = number(250.0, 50, 400, unit="ms", help="Maximum template length before R")
    after_ms: float = number(380.0, 80, 600, unit="ms", help="Maximum template length after R")
    gain_above_hz: float = number(
        12.0, 1, 60, unit="Hz", log=True, help="Each beat's gain and timing are fitted above this"
    )
    realign_ms: float = number(30.0, 0, 80, unit="ms", help="Maximum shift of a beat onto its QRS")
    shapes: int = number(2, 0, 5, help="Principal components of beat-to-beat QRS variation")
    caution: float = number(1.0, 0, 4, help="Higher preserves more EEG and leaves more ECG")
    evidence: float = number(12.0, 0, 100, help="Minimum SNR of an average beat that is removed")
    rounds: int = number(5, 1, 6, help="Maximum number of fitting iterations")

    @property
    @override
    def margin_s(self) -> float:
        return max(15.0, 0.35 * self.beats)

    @override
    def apply(self, signals: Signals) -> Signals:
        channels = signals.with_role(Role.EEG)
        band = QrsBand(sort_by_spikiness(channels)[0])
        times_by_heart = {
            heart: self._align_triggers(signals, heart, band)
            for heart in Heart
            if self.hearts in ("both", heart) and signals.beats.get(heart)
        }
        maternal_beats = signals.beats.get(Heart.MATERNAL)
        if Heart.MATERNAL in times_by_heart.keys() - signals.given:
            beats = signals.beats[Heart.MATERNAL]
            if needs_correction(beats, damage := find_lead_damage(signals, beats), band.channel):
                fetal_s = times_by_heart.get(Heart.FETAL, np.empty(0))
                residual = self._subtract_ecg(band.channel, {Heart.FETAL: fetal_s})[0]
                beats = correct_beats(QrsBand(residual, SEARCH_LOW_HZ), beats, damage, fetal_s)
                times_by_heart[Heart.MATERNAL] = beats.times_s
        cleaned, first_amplitudes = self._subtract_ecg(band.channel, times_by_heart)
        qrs_amplitude = max(first_amplitudes.values(), default=0.0)
        needs_maternal = self.hearts == "both" and not (
            maternal_beats or Heart.MATERNAL in signals.given
        )
        trains = []
        if times_by_heart and (needs_maternal or _has_residual_spikes(cleaned, band.channel)):
            trains = find_spike_trains(
                QrsBand(cleaned, SEARCH_LOW_HZ),
                signals.with_channels([cleaned]).with_role(Role.EEG),
                signals.beats.values(),
                first_heart_amplitude=qrs_amplitude,
            )
        classification = classify_trains(trains if needs_maternal else [], signals.decisions)
        signals = classification.apply_to(signals, Heart.MATERNAL, self.name)
        if has_heart_decision(trains, classification.decisions):
            signals = signals.with_warning(DECISION_IGNORED_WARNING)
        if classification.heart:
            times_by_heart[Heart.MATERNAL] = classification.heart.beats.times_s
            signals = signals.with_beats(_select_regular_beats(signals.beats[Heart.MATERNAL]))
        discharges_s = [
            train.beats.times_s
            for train in trains
            if train.amplitude > _CONFIG.min_preserved_fraction * qrs_amplitude
            and not any(is_phase_locked(beats, train.beats) for beats in signals.beats.values())
        ]
        for channel in channels:
            output, amplitudes = cleaned, first_amplitudes
            if channel is not band.channel or discharges_s or classification.heart:
                output, amplitudes = self._subtract_ecg(channel, times_by_heart, discharges_s)
            signals = signals.with_channels([output]).with_removals(
                build_removal(channel, signals, *item) for item in amplitudes.items()
            )
        return with_discharge_warning(signals)

    def _align_triggers(self, signals: Signals, heart: Heart, eeg: QrsBand) -> Floats:
        """Return the beat times of `heart` aligned to their QRS in `eeg`.

        User-supplied beats are first aligned on that heart's ECG lead.
        """
        times_s = signals.beats[heart].times_s
        heart_leads = signals.with_role(LEAD_ROLES.get(heart, Role.FETAL_ECG))[:1]
        leads = [QrsBand(lead) for lead in heart_leads if heart in signals.given]
        for band in (*leads, eeg):
            times_s = realign_beats(band, times_s, self.realign_ms / 1000)
        return eeg.centre_on_qrs(np.sort(times_s), self.realign_ms / 1000)

    def _subtract_ecg(
        self,
        channel: Channel,
        times_by_heart: dict[Heart, Floats],
        discharges_s: Sequence[Floats] = (),
    ) -> tuple[Channel, dict[Heart, float]]:
        """Return `channel` without the hearts, and the QRS amplitude of each one subtracted.

        `discharges_s` are also fitted, so that no template absorbs them, but are not subtracted.
        """
        samples, fs_hz = channel.read(), channel.fs_hz
        if not times_by_heart:
            return channel.with_samples(samples), {}
        filtered = remove_drift(mask_flat_segments(samples, fs_hz), fs_hz)
        valid_mask = np.isfinite(filtered)
        scale = float(np.fmax.reduce(np.abs(filtered), initial=1e-300))
        filtered /= scale
        trains = (*times_by_heart.items(), *((Heart.MATERNAL, t) for t in discharges_s))
        active_models = models = [
            EcgModel((t - channel.start_s) * fs_hz, fs_hz, valid_mask, self._build_settings(heart))
            for heart, t in trains
        ]
        for iteration in range(self.rounds):
            # Mains is re-estimated after subtracting the beats, whose spectrum overlaps it.
            if iteration < 2:
                eeg = filtered - sum(model.signal for model in models) if iteration else filtered
                residual = zero_missing(remove_mains(eeg, fs_hz)).astype(np.float32)
            for model in active_models:
                residual = model.refit(residual)
            max_energy = _CONFIG.tolerance * (residual @ residual)
            if sum(model.update_energy for model in active_models) <= max_energy:
                break
            # A small ECG converges in one iteration.
            active_models = [
                m for m in models if not m.is_present or m.update_energy > 0.04 * max_energy
            ]
        hearts = {h: m for h, m in zip(times_by_heart, models, strict=False) if m.is_present}
        ecg = sum(model.signal + model.offset for model in hearts.values())
        amplitudes = {heart: scale * model.qrs_amplitude for heart, model in hearts.items()}
        return channel.with_samples(samples - np.multiply(ecg, scale, dtype=float)), amplitudes

    def _build_settings(self, heart: Heart) -> ModelSettings:
        time_scale = _CONFIG.maternal_time_scale if heart is Heart.MATERNAL else 1.0
        return ModelSettings(
            time_scale * self.before_ms / 1000,
            time_scale * self.after_ms / 1000,
            self.beats,
            self.gain_above_hz,
            self.shapes,
            self.caution,
            self.evidence,
        )


def _has_residual_spikes(cleaned: Channel, raw_channel: Channel) -> bool:
    """Return whether the steepest slopes in `cleaned` are comparable to those of the ECG."""
    slopes = (zero_missing(np.diff(c.read(), prepend=np.nan)) for c in (cleaned, raw_channel))
    cleaned_slope, raw_slope = (compute_quantile(np.abs(slope), 0.995) for slope in slopes)
    return bool(cleaned_slope > _CONFIG.min_preserved_fraction * raw_slope)


def _select_regular_beats(beats: Beats) -> Beats:
    """Return `beats` without those near irregular RR intervals, where EEG masked a low-SNR beat.

    Each resulting gap spans `MAX_RR_S`, so that no rate is plotted across it.
    """
    from scipy.ndimage import percentile_filter

    times_s = beats.times_s
    if len(rr_s := np.diff(times_s)) < 2:
        return beats
    typical_rr_s = percentile_filter(rr_s, 35, 201)  # Missed beats bias the median upwards.
    is_irregular = np.abs(np.log(rr_s / typical_rr_s)) > np.log(_CONFIG.max_rr_ratio)
    midpoints_s = (times_s[1:] - rr_s / 2)[is_irregular].tolist()
    uncertain_intervals = merge_intervals((t - MAX_RR_S / 2, t + MAX_RR_S / 2) for t in midpoints_s)
    return beats.take(~flag_contained_times(uncertain_intervals, times_s))
