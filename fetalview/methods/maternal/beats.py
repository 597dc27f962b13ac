"""Maternal beat detection step."""

from dataclasses import dataclass, replace
from typing import ClassVar, override

from fetalview.core import Channel, Heart, Role
from fetalview.core.exclusions import ExclusionReason
from fetalview.methods.parameters import lead, number
from fetalview.methods.picture import Picture
from fetalview.methods.shared.damage import list_damaged_intervals
from fetalview.methods.shared.tracking.diagnostic_plots import plot_mean_beat, plot_response
from fetalview.methods.shared.tracking.maternal_detection import (
    AdultHeart,
    concatenate_beats,
    detect_maternal_parts,
)
from fetalview.methods.shared.tracking.search import ADULT_PROFILE
from fetalview.methods.signals import Signals
from fetalview.methods.step import Step

_ROLES = (Role.THORACIC, Role.ABDOMINAL)


@dataclass(frozen=True)
class MaternalBeats(Step):
    """Find the maternal beats, in the chest and abdominal leads together.

    The largest regular complexes are tracked and then aligned by a matched filter over all leads,
    so that no beat is missed when a chest lead detaches. Equally large complexes of any other
    shape, such as ectopic and paced ones, are added. QRS width and amplitude classify the series as
    maternal or fetal: where the fetal QRS is larger, it is subtracted and the search repeated, and
    leads with only a fetal ECG give no maternal beats.
    """

    name: ClassVar[str] = "maternal-beats"
    title: ClassVar[str] = "Maternal beats"

    source: str = lead(*_ROLES, help="The lead to search; all leads if empty")
    slowest_bpm: float = number(35.0, 25, 90, unit="bpm", help="Minimum heart rate")
    fastest_bpm: float = number(200.0, 95, 240, unit="bpm", help="Maximum heart rate")

    @property
    @override
    def needs(self) -> tuple[tuple[Role, ...], ...]:
        return (_ROLES,)

    @property
    @override
    def margin_s(self) -> float:
        return 1.0

    @override
    def apply(self, signals: Signals) -> Signals:
        if Heart.MATERNAL in signals.given:
            return signals
        return signals.with_beats(concatenate_beats(self._detect_maternal(signals)))

    @override
    def explain(self, signals: Signals) -> tuple[Picture, ...]:
        parts = self._detect_maternal(signals)
        beats = concatenate_beats(parts)
        return (
            plot_response([(part.grid, part.track) for part in parts], beats),
            plot_mean_beat("Average maternal beat", self._select_leads(signals), beats, 0.25, 0.45),
        )

    def _select_leads(self, signals: Signals) -> tuple[Channel, ...]:
        return (signals.channel(self.source),) if self.source else signals.with_role(*_ROLES)

    def _detect_maternal(self, signals: Signals) -> list[AdultHeart]:
        rhythm = replace(ADULT_PROFILE.rhythm, min_bpm=self.slowest_bpm, max_bpm=self.fastest_bpm)
        leads = self._select_leads(signals)
        clipped_intervals = list_damaged_intervals(signals.inputs, leads, ExclusionReason.CLIPPING)
        return detect_maternal_parts(
            leads, replace(ADULT_PROFILE, rhythm=rhythm), clipped_intervals
        )
