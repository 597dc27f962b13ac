"""Beat detection in a clean ECG lead of one heart."""

from dataclasses import dataclass, fields
from typing import ClassVar, override

import numpy as np

from fetalview.core import SIGNAL_LOST, Beats, Channel, FetalviewError, Heart, Role, Span
from fetalview.core.intervals import find_runs
from fetalview.measures.eeg.signal_loss import mask_flat_segments
from fetalview.methods.parameters import choice, flag, lead, number
from fetalview.methods.picture import Curve, Picture
from fetalview.methods.scalp.lead_repair import read_repaired_samples
from fetalview.methods.scalp.qrs import Complexes, QrsConfig, find_qrs
from fetalview.methods.signals import Signals
from fetalview.methods.step import Step

LEAD_ROLES = {Heart.FETAL: Role.FETAL_ECG, Heart.MATERNAL: Role.THORACIC}


@dataclass(frozen=True)
class EcgBeats(Step):
    """Find Q, R and S in a clean ECG lead: fetal in a direct lead, maternal in a chest lead.

    After Abtahi (2011): band-pass, derivative, square, moving integration, and a threshold at a
    fraction of the maximum, with a refractory period, a T-wave check and a search-back. R is the
    extremum of the complex, Q and S the adjacent opposite extrema.

    Departures: the maximum is a running one (the median of five 2 s maxima), so that one artefact
    cannot mask every beat. T waves are identified by their slope an octave above the QRS band,
    before the refractory period is applied. R may be negative, and is located with sub-sample
    precision. Intervals whose peaks are neither similar nor above the background give no beats. The
    defaults support 300 bpm; the thesis uses 150 ms integration and a 200 ms refractory period,
    which the chains use for maternal beats. A complex below the threshold is a beat if it has the
    shape of the others.
    """

    name: ClassVar[str] = "ecg-beats"
    title: ClassVar[str] = "Beats from an ECG lead"

    heart: str = choice("fetal", ("fetal", "maternal"), help="The heart that the lead records")
    channel: str = lead(*LEAD_ROLES.values(), help="The lead; by default that heart's clearest")
    low_hz: float = number(5.0, 1, 20, unit="Hz", log=True, help="Lower edge of the QRS band")
    high_hz: float = number(30.0, 21, 100, unit="Hz", log=True, help="Upper edge of the QRS band")
    integration_ms: float = number(80.0, 20, 300, unit="ms", help="About the widest QRS")
    threshold: float = number(
        0.2, 0.02, 0.9, help="Threshold, as a fraction of the running maximum"
    )
    refractory_ms: float = number(160.0, 100, 600, unit="ms", help="Minimum RR interval")
    t_wave_ms: float = number(
        360.0, 0, 600, unit="ms", help="A peak this soon after a beat, half as steep, is a T wave"
    )
    search_back: float = number(1.66, 1.2, 4, help="Gap that starts a search-back, in RR intervals")
    mark_waves: bool = flag(False, help="Annotate the Q and S points on the lead")
    optional: bool = flag(False, help="Continue if the recording has no ECG lead")

    @property
    @override
    def needs(self) -> tuple[tuple[Role, ...], ...]:
        return () if self.optional else (tuple(LEAD_ROLES.values()),)

    @property
    @override
    def margin_s(self) -> float:
        return 5.0

    @override
    def apply(self, signals: Signals) -> Signals:
        heart = Heart(self.heart)
        if heart in signals.given or not (detection := self._detect_in_best_lead(signals)):
            return signals
        channel, complexes = detection
        source = f"{self.name} on {channel.label}"
        beats = Beats(channel.start_s + complexes.r_s, heart, complexes.confidence, source)
        signals = signals.with_beats(beats)
        if heart is Heart.FETAL and not signals.with_role(Role.EEG):
            signals = signals.with_spans(find_signal_loss_spans(channel, None))
        if self.mark_waves:
            signals = signals.with_spans(
                Span(channel.start_s + time_s, 0.0, label, channel.label)
                for label, times_s in (("Q", complexes.q_s), ("S", complexes.s_s))
                for time_s in times_s.tolist()
            )
        return signals

    @override
    def explain(self, signals: Signals) -> tuple[Picture, ...]:
        if not (detection := self._detect_in_best_lead(signals)):
            return ()
        channel, qrs = detection
        times_s, samples = channel.times_s(), channel.read()
        points = (
            Curve(wave_times_s, np.interp(wave_times_s, times_s, samples), name, "points")
            for name, offsets_s in (("R", qrs.r_s), ("Q", qrs.q_s), ("S", qrs.s_s))
            if len(wave_times_s := channel.start_s + offsets_s)
        )
        trace = (Curve(times_s, samples, channel.label), *points)
        energy = (
            Curve(times_s, qrs.energy, "Integrated slope"),
            Curve(times_s, qrs.threshold, "Threshold", "dashed"),
        )
        return (
            Picture("Q, R and S", "Time (s)", channel.label, trace, on_time_axis=True),
            Picture("Threshold", "Time (s)", "Squared slope", energy, on_time_axis=True),
        )

    def _detect_in_best_lead(self, signals: Signals) -> tuple[Channel, Complexes] | None:
        leads = signals.with_role(LEAD_ROLES[Heart(self.heart)])
        if self.channel:
            leads = (signals.channel(self.channel),)
        if not leads:
            return None
        config = QrsConfig(**{field.name: getattr(self, field.name) for field in fields(QrsConfig)})
        for channel in leads:
            if channel.fs_hz < 2.5 * self.low_hz:
                raise FetalviewError(
                    f"{channel.label} is sampled too slowly for an ECG ({channel.fs_hz:g} Hz); "
                    "give it another role"
                )
        detections = [(c, find_qrs(read_repaired_samples(c), c.fs_hz, config)) for c in leads]
        # Prefer the first lead unless another is clearly better, so that R times stay consistent.
        scores = np.array([np.sum(2 * qrs.confidence - 1) for _, qrs in detections])
        return detections[np.argmax(scores >= scores.max() - 0.05 * abs(scores.max()))]


def find_signal_loss_spans(channel: Channel, label: str | None) -> list[Span]:
    """Return a span on channel `label` for each interval in which `channel` is missing or flat."""
    loss_mask = np.isnan(mask_flat_segments(channel.read(), channel.fs_hz))
    return [
        Span(channel.start_s + start_s, stop_s - start_s, SIGNAL_LOST, label)
        for start_s, stop_s in (find_runs(loss_mask, 0.1 * channel.fs_hz) / channel.fs_hz).tolist()
    ]
