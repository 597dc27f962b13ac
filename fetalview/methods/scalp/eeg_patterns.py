"""Bursts, patterns and rhythmic discharges, as suggestions for a rater."""

from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, override

from fetalview.core import Heart, Role, Span
from fetalview.core.decisions import VALID_ELECTRODE
from fetalview.core.derivation import Derivation, locate_electrodes
from fetalview.core.exclusions import ARTEFACT, BAD_CHANNEL, build_exclusions
from fetalview.core.marks import join_channels
from fetalview.measures.eeg.activity import MontageActivity
from fetalview.measures.eeg.bad_electrodes import detect_bad_electrodes
from fetalview.measures.eeg.continuity import measure_continuity
from fetalview.measures.eeg.derived import DerivedEeg
from fetalview.measures.eeg.limits import EegLimits
from fetalview.measures.eeg.patterns import (
    LOW_VOLTAGE_PATTERNS,
    build_burst_spans,
    suggest_patterns,
)
from fetalview.measures.eeg.seizures import DISCHARGE_LABELS, RhythmicEvent
from fetalview.methods.parameters import flag, lead, number
from fetalview.methods.picture import Curve, Picture
from fetalview.methods.signals import Signals
from fetalview.methods.step import Step


@dataclass(frozen=True)
class EegPatterns(Step):
    """Suggest bursts, background patterns and rhythmic discharges, over the full montage.

    Voltages are peak to peak over 2 s, in 0.5-30 Hz, of the median channel. A burst is a rise of a
    nonlinear energy operator (0.5-10 Hz, smoothed over 1.5 s) above the interburst level on both
    sides, in a third of the channels at once. The interburst limits are the ACNS's for newborns
    (Tsuchida et al. 2013, doi:10.1097/WNP.0b013e3182872b24); the others lie between the ranges in
    Abtahi (2011). A discharge is a run of similar waves in any channel of the default montage,
    scored by a model trained on expert-labelled newborns. A rhythm shared with the ECG or
    respiration lead is suggested as an artefact, and
    loose, flat and bridged electrodes are flagged and excluded.

    The background is not classified during flagged residue, signal loss or a discharge. Where the
    header, an earlier step or the spectrum shows that the slow waves are filtered out, no
    low-voltage pattern is suggested, since filtered normal EEG appears depressed. The background
    patterns have not been validated against experts' labels.
    """

    name: ClassVar[str] = "eeg-patterns"
    title: ClassVar[str] = "Suggest bursts and patterns"
    reads_montage: ClassVar[bool] = True

    channel: str = lead(Role.EEG, help="Analyse only this channel; by default the whole montage")
    burst_contrast: float = number(
        2.5, 1.2, 10, log=True, help="Minimum ratio of burst to interburst amplitude"
    )
    burst_uv: float = number(25.0, 2, 300, unit="µV", log=True, help="Minimum burst voltage")
    isoelectric_uv: float = number(
        5.0, 1, 20, unit="µV", log=True, help="Upper voltage limit of isoelectric EEG"
    )
    depression_uv: float = number(
        12.0, 2, 40, unit="µV", log=True, help="Upper limit of voltage depression"
    )
    irregular_uv: float = number(
        28.0, 5, 100, unit="µV", log=True, help="Upper limit of low-voltage irregular EEG"
    )
    slow_uv: float = number(
        50.0,
        10,
        300,
        unit="µV",
        log=True,
        help="Minimum voltage of high-voltage slow EEG and of bursts in tracé alternant",
    )
    slow_share: float = number(
        0.83, 0.1, 1, help="Minimum fraction of the power under 4 Hz in high-voltage slow EEG"
    )
    suppression_uv: float = number(
        5.0, 1, 30, unit="µV", log=True, help="Maximum interburst voltage in burst-suppression"
    )
    alternant_quiet_s: float = number(
        10.0, 2, 30, unit="s", help="Maximum interburst interval in tracé alternant"
    )
    shortest_s: float = number(
        12.0, 1, 120, unit="s", log=True, help="Minimum duration of a pattern"
    )
    mark_bursts: bool = flag(True, help="Suggest each burst as an event")
    discontinuous_uv: float = number(
        25.0,
        5,
        100,
        unit="µV",
        log=True,
        help="Interburst voltage that separates discontinuous EEG from tracé alternant",
    )
    discharge_uv: float = number(
        20.0,
        2,
        300,
        unit="µV",
        log=True,
        help="Minimum voltage of a rhythmic discharge; down to a quarter in depressed EEG",
    )
    discharge_s: float = number(
        10.0, 6, 120, unit="s", log=True, help="Minimum duration of a rhythmic discharge"
    )

    @property
    @override
    def needs(self) -> tuple[tuple[Role, ...], ...]:
        return ((Role.EEG,),)

    @property
    @override
    def margin_s(self) -> float:
        return 10.0

    @property
    def limits(self) -> EegLimits:
        return EegLimits(
            **{
                limit_field.name: getattr(self, limit_field.name)
                for limit_field in fields(EegLimits)
            }
        )

    @override
    def apply(self, signals: Signals) -> Signals:
        signals, eeg, activity = self._detect_events(signals)
        derivations = eeg.derivations
        if activity is None:
            return signals.with_warning(
                f"{derivations[0].label} is uncalibrated, so no bursts or patterns are suggested."
            )
        continuity = measure_continuity(activity.combine_channels(), self.limits)
        spans = suggest_patterns(continuity, self.limits)
        if activity.passband_warning:
            spans = [span for span in spans if span.label not in LOW_VOLTAGE_PATTERNS]
            signals = signals.with_warning(
                f"{activity.passband_warning}, so no low-voltage pattern is suggested."
            )
        if len(activity.channels) > 1:
            note_suffix = f"; median of {len(activity.channels)} channels"
            spans = [replace(span, note=span.note + note_suffix) for span in spans]
        if self.mark_bursts:
            spans += build_burst_spans(continuity)
        if (burst_fraction := continuity.burst_fraction) is not None:
            signals = signals.with_figures({"burst_share": burst_fraction})
        is_single_channel = len(derivations) == 1 and not derivations[0].minus
        default_channel = derivations[0].label if is_single_channel else None
        return signals.with_spans(replace(span, channel=default_channel) for span in spans)

    @override
    def explain(self, signals: Signals) -> tuple[Picture, ...]:
        if (activity := self._detect_events(signals)[2]) is None:
            return ()
        global_activity = activity.combine_channels()
        times_s, active_mask = (
            global_activity.times_s,
            measure_continuity(global_activity, self.limits).active_mask,
        )
        curves = (
            Curve(times_s, global_activity.voltage_uv, "Peak to peak"),
            Curve(
                times_s[active_mask],
                global_activity.voltage_uv[active_mask],
                "Burst or continuous",
                "points",
            ),
            Curve(times_s, 0 * times_s + self.discontinuous_uv, "Discontinuous", "dashed"),
        )
        return (Picture("Voltage", "Time (s)", "µV", curves, on_time_axis=True),)

    def _detect_events(
        self, signals: Signals
    ) -> tuple[Signals, DerivedEeg, MontageActivity | None]:
        """Return `signals` with the bad electrodes and rhythms, and the artefact-free EEG."""
        cache: dict[Any, Any] = {}
        # The ECG removal makes bridged electrodes differ, so the recorded samples are compared.
        signals = signals.with_spans(detect_bad_electrodes(signals.inputs))
        for label, note in self._derive_eeg(signals, cache).scale_errors.items():
            source = signals.channel(label)
            span = Span(source.start_s, source.stop_s - source.start_s, ARTEFACT, label, note)
            signals = signals.with_spans([span]).with_warning(f"{label} is excluded: {note}.")
        eeg = self._derive_eeg(signals, cache)
        if (activity := eeg.compute_activity(compute=signals.compute)) is None:
            return signals, eeg, None
        spans = [_build_span(eeg, activity, rhythm) for rhythm in activity.seizures.rhythms]
        if any(span.label == ARTEFACT for span in spans):
            # As in the analysis, the background and the discharges are measured with the artefacts
            # excluded. Only the blocks that contain one are computed again.
            eeg = replace(
                self._derive_eeg(signals.with_spans(spans), cache),
                rated_discharges=[span for span in spans if span.label in DISCHARGE_LABELS],
            )
            del activity
            activity = eeg.compute_activity(compute=signals.compute)
            assert activity
            for index, span in enumerate(spans):
                if span.label in DISCHARGE_LABELS:
                    rhythm = RhythmicEvent(span.stretch, span.label)
                    note = str(eeg.describe_rhythm(activity, rhythm, span.channels))
                    spans[index] = replace(span, note=note)
        signals = signals.with_spans(spans)
        return replace(signals, eeg_cache={} if self.channel else cache), eeg, activity

    def _derive_eeg(self, signals: Signals, cache: dict[Any, Any]) -> DerivedEeg:
        sources, montage = signals.with_role(Role.EEG), signals.montage
        if self.channel:
            sources = (replace(signals.channel(self.channel), role=Role.EEG),)
            montage = (Derivation(self.channel),)
        labels = {source.label for source in sources}
        rejected_faults = [
            replace(span, label=BAD_CHANNEL)
            for span in signals.decisions
            if span.label == VALID_ELECTRODE
        ]
        return DerivedEeg(
            sources,
            montage,
            self.limits,
            signals.spans,
            beat_series_s=[signals.beats[h].times_s for h in Heart if h in signals.beats],
            exclusions=build_exclusions(signals.spans, rejected_faults),
            recorded_sources=[channel for channel in signals.inputs if channel.label in labels],
            other_channels=signals.inputs,
            cache=cache,
        )


def _build_span(eeg: DerivedEeg, activity: MontageActivity, rhythm: RhythmicEvent) -> Span:
    """Return `rhythm` as a span on its electrodes, with its measurements as the note."""
    discharge, (start_s, stop_s) = eeg.describe_rhythm(activity, rhythm), rhythm.interval
    channels = eeg.derive_channels(eeg.seizure_derivations)
    derivations = [
        item for item, channel in channels.items() if channel.label in discharge.channels
    ]
    electrodes = join_channels(locate_electrodes(derivations, eeg.seizure_derivations))
    return Span(start_s, stop_s - start_s, rhythm.label, electrodes, str(discharge))
