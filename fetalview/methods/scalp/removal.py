"""Base class of the steps that remove ECG from EEG."""

from dataclasses import dataclass
from typing import ClassVar, override

import numpy as np

from fetalview.core import Beats, Channel, Heart, Role
from fetalview.measures.eeg.locked_average import compute_locked_average
from fetalview.methods.picture import Curve, Picture
from fetalview.methods.scalp.heart_evidence import AverageComplex, find_rejection_reasons
from fetalview.methods.scalp.qrs_band import MIN_BEAT_COUNT, QrsBand, sort_by_spikiness
from fetalview.methods.scalp.spike_trains import DECIDED_SUFFIX
from fetalview.methods.signals import Removal, Signals
from fetalview.methods.step import Step

_ECG_ROLES = (Role.FETAL_ECG, Role.THORACIC, Role.ABDOMINAL)


@dataclass(frozen=True)
class RemovalStep(Step):
    removes_ecg: ClassVar[bool] = True

    @property
    @override
    def needs(self) -> tuple[tuple[Role, ...], ...]:
        return ((Role.EEG,),)

    @override
    def explain(self, signals: Signals) -> tuple[Picture, ...]:
        raw, result = signals.with_role(Role.EEG)[0], self.apply(signals)
        cleaned = result.channel(raw.label)
        ecg = Curve(raw.times_s(), raw.read() - cleaned.read(), raw.label)
        plots = [Picture("Subtracted ECG", "Time (s)", "µV", (ecg,), on_time_axis=True)]
        for heart, beats in result.beats.items():
            curves = tuple(
                Curve(1000 * average.lags_s, average.mean, name)
                for name, channel in (("Before", raw), ("After", cleaned))
                if (average := compute_locked_average(channel, beats.times_s, 0.2, 0.35))
            )
            title = "Maternal average beat" if heart is Heart.MATERNAL else "Average beat"
            plots += [Picture(title, "Time from R (ms)", "µV", curves)] if curves else []
        return tuple(plots)


def build_removal(
    channel: Channel, signals: Signals, heart: Heart, qrs_amplitude: float | None = None
) -> Removal:
    """Return the record that `heart` was removed from `channel`, with the evidence for it."""
    beats, labels = signals.beats[heart], (lead.label for lead in signals.with_role(*_ECG_ROLES))
    if heart in signals.given:
        evidence = "beats supplied by the user"
    elif label := next((x for x in labels if beats.source.endswith(f" on {x}")), None):
        evidence = f"time-locked to the QRS in lead {label}"
    elif beats.source.endswith(DECIDED_SUFFIX):
        evidence = "classified as ECG by a rater"
    elif beats.source.startswith(("eeg-beats", "remove-ecg")):
        evidence = "detected in the EEG alone (continuous and stable, with P wave and narrow QRS)"
    else:
        evidence = f"beats from {beats.source or 'an earlier step'}"
    return Removal(channel.label, heart, evidence, len(beats), qrs_amplitude)


def with_discharge_warning(signals: Signals) -> Signals:
    """Add a warning if beats that no ECG lead confirms coincide with non-cardiac complexes.

    Only supplied beats are checked: those detected in the EEG have passed the same tests, or a
    rater's review.
    """
    eeg = tuple(channel for channel in signals.inputs if channel.role is Role.EEG)
    for heart in sorted(signals.given) if eeg else ():
        beats = signals.beats[heart]
        if any(_find_average_complex(lead, beats) for lead in signals.with_role(*_ECG_ROLES)):
            continue
        average = _find_average_complex(sort_by_spikiness(eeg)[0], beats)
        if average and (reasons := find_rejection_reasons(average, eeg)):
            signals = signals.with_warning(
                f"The supplied {'maternal ' * (heart is Heart.MATERNAL)}beats may be a rhythmic "
                f"discharge ({reasons[0]}; no ECG lead confirms them), which this step removes."
            )
    return signals


def _find_average_complex(channel: Channel, beats: Beats) -> AverageComplex | None:
    """Return the average of `channel` at `beats` if it is significantly above the noise."""
    band = QrsBand(channel)
    peaks = np.unique(band.to_indices(beats.times_s))
    if not band.is_usable or len(peaks) < MIN_BEAT_COUNT:
        return None
    average = AverageComplex(band, peaks)
    return average if average.amplitude > 12 * np.median(average.wave_error) else None


def get_primary_beats(signals: Signals) -> Beats | None:
    """Return the fetal beats or, if there are none, those of the chest lead."""
    return signals.beats.get(Heart.FETAL) or signals.beats.get(Heart.MATERNAL) or None
