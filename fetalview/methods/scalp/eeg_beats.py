"""Beat detection in the EEG, for recordings where no ECG lead provides beats."""

from dataclasses import dataclass, replace
from typing import ClassVar, override

import numpy as np

from fetalview.core import NO_FETAL_SIGNAL, Beats, Channel, Heart, Role, Span
from fetalview.methods.parameters import lead, number
from fetalview.methods.scalp.lead_repair import correct_beats, find_lead_damage, needs_correction
from fetalview.methods.scalp.qrs_band import MAX_GAP_S, SEARCH_LOW_HZ, QrsBand, sort_by_spikiness
from fetalview.methods.scalp.spike_trains import classify_trains, find_spike_trains
from fetalview.methods.signals import Signals
from fetalview.methods.step import Step


@dataclass(frozen=True)
class EegBeats(Step):
    """Detect the patient's own beats in the EEG, or correct those from an ECG lead.

    Sharp complexes are clustered by shape, and each cluster is matched against its median. Peaks
    are selected by amplitude alone, and form a train only if they are rhythmic. A train is
    classified as cardiac only if it is continuous, has a plausible heart rate, is as narrow as a
    QRS, follows a P wave, has no large slow wave, and has a stable amplitude, shape and field. Any
    other train gives no beats and is marked "Rhythmic activity: heart or brain?" until a rater
    decides. A train that coincides with the maternal beats is maternal, and is excluded. Where a
    lead has provided beats, its missed, damaged and uncertain beats are resolved from the EEG, if
    the ECG is visible there.
    """

    name: ClassVar[str] = "eeg-beats"
    title: ClassVar[str] = "Beats from the EEG"

    channel: str = lead(Role.EEG, help="The channel to search; by default the spikiest ones")
    low_hz: float = number(SEARCH_LOW_HZ, 5, 30, unit="Hz", help="Lower edge of the QRS band")
    clearance: float = number(4.0, 1, 12, help="SNR at which a beat is detected with confidence")
    steadiness: float = number(
        0.6, 0.2, 1, help="Minimum fraction of RR intervals within 8 % of the preceding one"
    )

    @property
    @override
    def needs(self) -> tuple[tuple[Role, ...], ...]:
        return ((Role.EEG,),)

    @property
    @override
    def margin_s(self) -> float:
        return 4.0

    @override
    def apply(self, signals: Signals) -> Signals:
        if Heart.FETAL in signals.given:
            return signals
        channels = (signals.channel(self.channel),) if self.channel else signals.with_role(Role.EEG)
        beats, eeg = signals.beats.get(Heart.FETAL), channels[0]
        if beats and needs_correction(beats, damage := find_lead_damage(signals, beats), eeg):
            band = QrsBand(sort_by_spikiness(channels)[0], self.low_hz)
            beats = correct_beats(band, beats, damage, np.empty(0), self.clearance)
        signals = signals.with_beats(beats) if beats else self._search_channels(signals, channels)
        times_s = signals.beats[Heart.FETAL].times_s
        gaps = np.column_stack(([eeg.start_s, *(times_s + 0.1)], [*(times_s - 0.1), eeg.stop_s]))
        return signals.with_spans(
            Span(a, b - a, NO_FETAL_SIGNAL) for a, b in gaps.tolist() if b - a > MAX_GAP_S
        )

    def _search_channels(self, signals: Signals, channels: tuple[Channel, ...]) -> Signals:
        signals, results = signals.with_beats(Beats((), Heart.FETAL)), []
        # A focal discharge may dominate the three spikiest channels; then up to six are searched.
        for rank, channel in enumerate(sort_by_spikiness(channels)[:6]):
            band, beats = QrsBand(channel, self.low_hz), signals.beats.values()
            if trains := find_spike_trains(band, channels, beats, self.clearance, self.steadiness):
                results.append(classify_trains(trains, signals.decisions))
            if rank >= 2 and any(result.heart for result in results):
                break
        if not results:
            return signals
        best_result = max(results, key=lambda r: len(r.heart.beats) if r.heart else 0)
        if best_result.heart:
            # The removal step flags the other trains, which it detects better without this one.
            best_result = replace(best_result, review_spans=())
            signals = signals.with_warning(
                "No ECG lead confirms the beats, which were detected in the EEG; check that they "
                "are the patient's own ECG."
            )
        return best_result.apply_to(signals, Heart.FETAL, self.name)
