"""Baseline detector for comparing other steps: one lead, no denoising."""

from dataclasses import dataclass, replace
from typing import ClassVar, override

from fetalview.core import Heart, Role
from fetalview.methods.fetal.beats import FetalBeats
from fetalview.methods.parameters import lead, number
from fetalview.methods.picture import Picture
from fetalview.methods.shared.clarity import select_clearest
from fetalview.methods.shared.leads import require_leads
from fetalview.methods.signals import Signals
from fetalview.methods.step import Step


@dataclass(frozen=True)
class PlainBeats(Step):
    """Detect the fetal beats in the envelope of one lead, with no other processing.

    It combines no leads, learns no template and does not mask maternal beats, so its score measures
    the preceding steps. Peaks of the QRS envelope are scored by amplitude and rhythm. Of several
    leads it uses the one with the strongest periodicity at a fetal rate. It does not test whether a
    fetal signal is present.
    """

    name: ClassVar[str] = "plain-beats"
    title: ClassVar[str] = "Plain detector"

    source: str = lead(Role.ABDOMINAL, help="Detection lead; by default the clearest")
    slowest_bpm: float = number(45.0, 30, 120, unit="bpm", help="Lowest heart rate")
    fastest_bpm: float = number(300.0, 130, 340, unit="bpm", help="Highest heart rate")

    @property
    @override
    def needs(self) -> tuple[tuple[Role, ...], ...]:
        return ((Role.ABDOMINAL,),)

    @property
    @override
    def margin_s(self) -> float:
        return self._tracker.margin_s

    @override
    def apply(self, signals: Signals) -> Signals:
        if Heart.FETAL in signals.beats and Heart.FETAL not in signals.given:
            signals = signals.with_warning("this detector replaces an earlier step's fetal beats")
        detection = self._tracker.apply(self._select_single_lead(signals))
        restored_signals = replace(detection, channels=signals.channels, figures=signals.figures)
        return restored_signals.with_channels(detection.channels)

    @override
    def explain(self, signals: Signals) -> tuple[Picture, ...]:
        return self._tracker.explain(self._select_single_lead(signals))

    @property
    def _tracker(self) -> FetalBeats:
        return FetalBeats(
            slowest_bpm=self.slowest_bpm,
            fastest_bpm=self.fastest_bpm,
            evidence=0.0,
            min_confidence=0.3,
            rounds=0,
            ica=False,
        )

    def _select_single_lead(self, signals: Signals) -> Signals:
        leads = require_leads(signals, Role.ABDOMINAL)
        selected_lead = (
            signals.channel(self.source) if self.source else select_clearest(leads, signals)
        )
        return signals.without(channel for channel in leads if channel is not selected_lead)
