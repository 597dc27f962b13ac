"""A third-party step that uses the released step interface."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fetalview.core import Beats, Heart, Role, Span
from fetalview.methods.kernel import kernel
from fetalview.methods.parameters import choice, flag, lead, number
from fetalview.methods.picture import Curve, Image, Picture
from fetalview.methods.signals import Signals
from fetalview.methods.step import Step


@kernel
def _clip_value(value, limit):
    return min(max(value, -limit), limit)


@kernel
def _clip_samples(samples, limit):
    clipped = np.empty_like(samples)
    for index in range(len(samples)):
        clipped[index] = _clip_value(samples[index], limit)
    return clipped


@dataclass(frozen=True)
class Metronome(Step):
    """Clip one lead, and output beats at a constant rate."""

    name: ClassVar[str] = "metronome"
    title: ClassVar[str] = "Metronome"

    limit_uv: float = number(500.0, 1, 5000, unit="µV", log=True, help="Maximum absolute amplitude")
    rate_bpm: int = number(120, 30, 300, help="Beats per minute")
    heart: str = choice("fetal", ["fetal", "maternal"], help="The heart of the output beats")
    warn: bool = flag(False, help="Warn that the beats are synthetic")
    source: str = lead(Role.ABDOMINAL, help="The lead to clip")

    @property
    def needs(self) -> tuple[tuple[Role, ...], ...]:
        return ((Role.ABDOMINAL,),)

    @property
    def margin_s(self) -> float:
        return 1.0

    def apply(self, signals: Signals) -> Signals:
        channel = signals.channel(self.source or signals.with_role(Role.ABDOMINAL)[0].label)
        times_s = np.arange(channel.start_s + 0.25, channel.stop_s, 60 / self.rate_bpm)
        signals = (
            signals.with_channels(
                [channel.with_samples(_clip_samples(channel.read(), self.limit_uv))]
            )
            .with_beats(Beats(times_s, Heart(self.heart), confidence=0.5))
            .with_spans([Span(1.0, 2.0, "clipped", channel.label, "a note")])
            .with_figures({"limit": self.limit_uv})
        )
        return signals.with_warning("The beats are synthetic.") if self.warn else signals

    def explain(self, signals: Signals) -> tuple[Picture, ...]:
        channel = signals.channels[0]
        curve = Curve(
            channel.times_s(), channel.read(), channel.label, "dashed", ("source", channel.label)
        )
        image = Image(np.eye(2), x_range=(0, 1), y_range=(0, 2))
        return (Picture("Lead", "s", "µV", (curve,), image, on_time_axis=True, stacked=True),)
