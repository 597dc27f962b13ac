"""Fetal beat detection step."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, override

from fetalview.core import Beats, Channel, Heart, Role, Span
from fetalview.core.exclusions import ExclusionReason
from fetalview.core.intervals import sum_durations_s
from fetalview.dsp.filtering import apply_band_pass
from fetalview.measures.ctg.trace import RateTrace
from fetalview.measures.heart.coincidence import compute_beat_coincidence, find_rate_coincidence
from fetalview.measures.heart.rate import build_trace_from_rr, compute_rr_intervals
from fetalview.methods.fetal.detection import Detection, FetalDetector
from fetalview.methods.fetal.lead_combination import (
    MeanBeats,
    combine_leads,
    compute_lead_qualities,
    orient_trace,
)
from fetalview.methods.fetal.twins import SIGNAL_LOSS_LABELS, TRACE_LABELS, has_second_rhythm
from fetalview.methods.maternal.cancel import CancelTemplate
from fetalview.methods.parameters import choice, flag, number
from fetalview.methods.picture import Picture
from fetalview.methods.shared.damage import list_damaged_intervals
from fetalview.methods.shared.tracking.diagnostic_plots import plot_mean_beat, plot_response
from fetalview.methods.shared.tracking.grid import Grid
from fetalview.methods.shared.tracking.search import FETAL_PROFILE
from fetalview.methods.signals import Signals
from fetalview.methods.step import Step


@dataclass(frozen=True)
class FetalBeats(Step):
    """Find the fetal beats that the signal supports, after maternal ECG cancellation.

    Initial estimates come from the envelopes of the leads and of their independent components, and
    from QRS wavelets. A template is learnt from the beats and whitened by the local noise, and
    the peaks of its matched filter are scored by amplitude and rhythm. No interval is
    searched with a template made from its own beats. The RR interval pattern is also learnt, and
    beats of other morphologies are added. A beat train is accepted only if it explains the peaks
    better than artefacts do, is not phase-locked to the maternal beats, and has a fetal QRS. A
    small trained model gives each beat's probability; intervals that could hide one become spans.

    With `rounds` and `evidence` at 0 it is a plain envelope tracker that ignores maternal beats.
    """

    name: ClassVar[str] = "fetal-beats"
    title: ClassVar[str] = "Fetal beats"

    heart: str = choice("fetal", ("fetal", "fetal2"), help="The first fetus, or its twin")
    slowest_bpm: float = number(45.0, 30, 120, unit="bpm", help="Minimum heart rate")
    fastest_bpm: float = number(300.0, 130, 340, unit="bpm", help="Maximum heart rate")
    evidence: float = number(
        20.0, 0, 400, unit="nats", help="Evidence required to report beats; 0 disables the test"
    )
    min_confidence: float = number(0.67, 0.05, 0.99, help="Minimum probability of a reported beat")
    variation: float = number(
        0.015, 0.003, 0.3, log=True, help="Expected change between RR intervals"
    )
    rounds: int = number(3, 0, 8, help="Template iterations at low SNR; 0 uses the envelope alone")
    ica: bool = flag(True, help="Also search the independent components at low SNR")
    twin: bool = flag(True, help="Also report a second fetus, where its beats are clear")
    trace_low_hz: float = number(
        0.0, 0, 20, unit="Hz", help="High-pass cutoff of the trace; does not affect beats"
    )

    @property
    @override
    def needs(self) -> tuple[tuple[Role, ...], ...]:
        return ((Role.ABDOMINAL,),)

    @property
    @override
    def margin_s(self) -> float:
        # A twin's rhythm is tracked within the margin of the first fetus's step.
        return 3.0 if self.heart == "fetal" else 0.0

    @override
    def apply(self, signals: Signals) -> Signals:
        heart = Heart(self.heart)
        leads, grid, detection = self.detect_beats(signals)
        if heart is Heart.FETAL2:
            # The first fetus's step may already have reported this twin.
            spans = tuple(s for s in signals.spans if s.label != SIGNAL_LOSS_LABELS[heart])
            signals = replace(signals, spans=spans)
        mean_beats = MeanBeats.from_beats(grid, detection.beats.times_s)
        trace, r_times_s = orient_trace(
            combine_leads(leads, grid, mean_beats), detection.beats.times_s
        )
        beats = detection.beats
        if heart not in signals.given:
            beats = replace(beats, times_s=r_times_s)
        signals = signals.with_beats(replace(beats, heart=heart)).with_spans(
            Span(start, stop - start, SIGNAL_LOSS_LABELS[heart])
            for start, stop in detection.loss_intervals
        )
        if heart is Heart.FETAL2 and detection.reason:
            return signals.with_warning(f"no second fetus found: {detection.reason}")
        signals = signals.with_channels([self._filter_trace(trace)])
        if heart is Heart.FETAL2:
            return signals
        loss_fraction = (
            sum_durations_s(detection.loss_intervals) * grid.fs_hz / max(grid.n_samples, 1)
        )
        qualities = compute_lead_qualities(grid, mean_beats) * max(1 - loss_fraction, 0.0)
        signals = signals.with_figures(
            {f"quality {c.label}": float(q) for c, q in zip(leads, qualities, strict=True)}
        )
        if detection.reason:
            return signals.with_warning(f"no fetal signal found: {detection.reason}")
        for warning in iter_coincidence_warnings(
            detection.beats, signals.beats.get(Heart.MATERNAL)
        ):
            signals = signals.with_warning(warning)
        is_searched = self.twin and self.evidence and not signals.given & set(TRACE_LABELS)
        if is_searched and has_second_rhythm(grid, signals, self.evidence):
            return self._add_twin(signals)
        return signals

    @override
    def explain(self, signals: Signals) -> tuple[Picture, ...]:
        leads, _, detection = self.detect_beats(signals)
        return (
            plot_response(detection.searches, detection.beats),
            plot_mean_beat("Average fetal beat", leads, detection.beats, 0.1, 0.1),
        )

    def detect_beats(self, signals: Signals) -> tuple[tuple[Channel, ...], Grid, Detection]:
        heart = Heart(self.heart)
        leads = signals.with_role(Role.ABDOMINAL)
        grid = Grid.from_channels(leads, FETAL_PROFILE.fs_hz, *FETAL_PROFILE.band_hz)
        if heart in signals.given:
            return leads, grid, Detection(signals.beats[heart], ())
        rhythm = replace(
            FETAL_PROFILE.rhythm,
            min_bpm=self.slowest_bpm,
            max_bpm=self.fastest_bpm,
            variation=self.variation,
        )
        raw_leads = [c for c in signals.inputs if c.role in (Role.ABDOMINAL, Role.THORACIC)]
        detector = FetalDetector(
            leads,
            raw_leads if Heart.MATERNAL in signals.beats else (),
            signals.beats.get(Heart.MATERNAL, Beats()).times_s,
            signals.beats_of(Heart.FETAL).times_s if heart is Heart.FETAL2 else None,
            replace(FETAL_PROFILE, rhythm=rhythm, use_ica=self.ica, iteration_count=self.rounds),
            self.evidence,
            self.min_confidence,
            list_damaged_intervals(
                signals.inputs, leads, ExclusionReason.CLIPPING, ExclusionReason.GAP
            ),
        )
        return leads, grid, detector.detect_beats(grid)

    def _add_twin(self, signals: Signals) -> Signals:
        """Return `signals` with the second fetus, if any, so that blocks are joined per fetus."""
        residual = CancelTemplate(heart="fetal", fit="plain", beats=40).apply(signals)
        twin_signals = replace(self, heart="fetal2").apply(residual)
        if not len(twin_signals.beats[Heart.FETAL2]):
            return signals
        return twin_signals.with_channels(signals.channels).with_warning(
            "there is a second fetus; the chain auto-twins also detects it at low SNR"
        )

    def _filter_trace(self, trace: Channel) -> Channel:
        return trace.with_samples(
            apply_band_pass(trace.read(), trace.fs_hz, self.trace_low_hz, None),
            label=TRACE_LABELS[Heart(self.heart)],
            role=Role.FETAL_ECG,
            highpass_hz=max(self.trace_low_hz, trace.highpass_hz or 0.0) or None,
        )


def iter_coincidence_warnings(fetal: Beats, maternal: Beats | None) -> Iterator[str]:
    if maternal is None or min(len(fetal), len(maternal)) < 2:
        return
    coincidence = compute_beat_coincidence(fetal.times_s, maternal.times_s)
    if coincidence is not None and coincidence.is_significant:
        yield (
            "maternal coincidence: in some segments fetal and maternal beats coincide more often "
            "than by chance; check the beats against the traces"
        )
    start_s, stop_s = fetal.times_s[0], fetal.times_s[-1]

    def compute_rate_trace(beats: Beats) -> RateTrace:
        shifted_beats = Beats(beats.between(start_s, stop_s).times_s - start_s)
        return build_trace_from_rr(compute_rr_intervals(shifted_beats, ()), stop_s - start_s)

    if find_rate_coincidence(compute_rate_trace(fetal), compute_rate_trace(maternal)):
        yield (
            "maternal coincidence: in some segments the fetal rate equals the maternal rate; "
            "check the beats against the traces"
        )
