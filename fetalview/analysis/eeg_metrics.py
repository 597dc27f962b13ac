"""Declarations of the EEG metrics, each evaluated for every montage channel and for the head."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

from fetalview.analysis.metrics import MetricSpec, Requirement
from fetalview.analysis.seizures import SeizureTable
from fetalview.core import MICROVOLT, Channel
from fetalview.core.derivation import Derivation
from fetalview.measures.eeg.continuity import Attenuation, Continuity
from fetalview.measures.eeg.derived import DerivedEeg
from fetalview.measures.eeg.spectra import Spectrum
from fetalview.measures.fidelity import BANDS_HZ
from fetalview.measures.statistics import compute_optional_median

type EegMetric = MetricSpec[EegScope]


@dataclass(frozen=True, eq=False)
class ChannelSignal:
    """One montage channel, with NaN in its exclusions, and its full-length statistics."""

    channel: Channel
    spectrum: Spectrum | None = None
    aeeg_margins_uv: tuple[float, float] | None = None

    @cached_property
    def rms_uv(self) -> float:
        """The RMS voltage below the gamma band; 0 without a spectrum."""
        powers = self.spectrum.compute_band_powers() if self.spectrum else {}
        return float(sum(p for band, p in powers.items() if band != "gamma" and p > 0) ** 0.5)


@dataclass(frozen=True, eq=False)
class EegScope:
    """One montage channel, or the head if `derivation` is None."""

    eeg: DerivedEeg
    derivation: Derivation | None
    # The channel's signal, or those of all channels for the head.
    signals: tuple[ChannelSignal, ...]
    continuity: Continuity | None
    # (left, right) for each pair of mirror-image channels that the scope includes.
    mirror_pairs: tuple[tuple[ChannelSignal, ChannelSignal], ...] = ()
    # Minutes of each label that the rater has marked.
    marked_min: Mapping[str, float] = field(default_factory=dict)
    # For the head only.
    seizure_table: SeizureTable | None = None

    @property
    def duration_s(self) -> float:
        return max(s.channel.stop_s - s.channel.start_s for s in self.signals)

    @cached_property
    def assessed_s(self) -> float:
        """The duration over which the background is assessable."""
        return self.continuity.assessed_s if self.continuity else 0.0

    @property
    def interburst_intervals(self) -> list[Attenuation]:
        return self.continuity.interburst_intervals if self.continuity else []

    @cached_property
    def longest_interburst(self) -> Attenuation | None:
        return max(self.interburst_intervals, key=lambda item: item.duration_s, default=None)

    @cached_property
    def longest_attenuation(self) -> Attenuation | None:
        """The longest interburst interval, or a longer attenuation that lacks a bounding burst."""
        attenuations = self.continuity.attenuations if self.continuity else ()
        return max(attenuations, key=lambda item: item.duration_s, default=None)

    def compute_channel_median(
        self, get_value: Callable[[ChannelSignal], float | None]
    ) -> float | None:
        # `v == v` drops NaN, the power of a band above the Nyquist frequency.
        return compute_optional_median(v for v in map(get_value, self.signals) if v == v)


CALIBRATED = Requirement[EegScope](
    lambda s: any(signal.channel.unit == MICROVOLT for signal in s.signals), "the unit is unknown"
)
BACKGROUND = Requirement[EegScope](lambda s: s.assessed_s, "no valid signal")
_NO_INTERVAL = "no interburst interval"


def _compute_longest_interburst_s(scope: EegScope) -> float | None:
    """Return the longest interburst duration; 0 for continuous EEG, None without bursts."""
    if scope.longest_interburst:
        return scope.longest_interburst.duration_s
    return None if scope.longest_attenuation else 0.0


def _compute_asymmetry(scope: EegScope) -> float:
    left_uv, right_uv = (sum(pair[side].rms_uv for pair in scope.mirror_pairs) for side in (0, 1))
    return (left_uv - right_uv) / (left_uv + right_uv)


def _compute_aeeg_margin_uv(index: int, scope: EegScope) -> float | None:
    return scope.compute_channel_median(
        lambda signal: signal.aeeg_margins_uv[index] if signal.aeeg_margins_uv else None
    )


def _compute_band_power_uv2(band_hz: tuple[float, float], scope: EegScope) -> float | None:
    return scope.compute_channel_median(
        lambda signal: float(signal.spectrum.compute_power(*band_hz)) if signal.spectrum else None
    )


def _compute_edge_hz(scope: EegScope) -> float | None:
    return scope.compute_channel_median(
        lambda signal: float(signal.spectrum.compute_edge_hz()) if signal.spectrum else None
    )


def _hide_metric(scope: EegScope) -> bool:
    return False


def _declare_seizure_metric(
    key: str,
    display_name: str,
    unit: str,
    definition: str,
    compute: Callable[[SeizureTable], float | None],
    **options: Any,
) -> EegMetric:
    return MetricSpec(
        key,
        display_name,
        unit,
        1 if unit else 0,
        definition,
        lambda s: s.seizure_table and compute(s.seizure_table),
        (
            CALIBRATED,
            Requirement(lambda s: s.eeg.rated_discharges is not None, "no detector has been run"),
            Requirement(
                lambda s: s.seizure_table and s.seizure_table.monitored_s, "no valid signal"
            ),
        ),
        **options,
    )


SEIZURE_METRICS = (
    _declare_seizure_metric(
        "seizure_count",
        "Seizures",
        "",
        "Suggested or annotated; a suggestion counts until it is rejected",
        lambda table: len(table.eeg.seizure_intervals),
        short_name="Seizures",
    ),
    _declare_seizure_metric(
        "seizure_burden_min_per_h",
        "Seizure burden",
        "min/h",
        "Minutes of seizure per hour of valid EEG",
        lambda table: min(table.total_min / (table.monitored_s / 3600), 60.0),
        short_name="Burden",
    ),
    _declare_seizure_metric(
        "worst_hour_seizure_min",
        "Maximum hourly seizure burden",
        "min",
        "Maximum seizure time in any 60 minutes",
        lambda table: table.worst_hour[1],
        is_hidden_if_zero=True,
    ),
    _declare_seizure_metric(
        "worst_hour_onset_s",
        "Onset of the worst hour",
        "s",
        "Time from the start of the recording",
        lambda table: table.worst_hour[0] if table.total_min else None,
        missing_reason="no seizure",
        is_shown=_hide_metric,
    ),
)
"""Metrics of the head only, which precede its `EEG_METRICS`."""

EEG_METRICS: tuple[EegMetric, ...] = (
    MetricSpec(
        "burst_share",
        "Time in bursts",
        "%",
        0,
        "Time in bursts, or in continuous EEG from 25 µV",
        lambda s: s.continuity and s.continuity.burst_fraction,
        (CALIBRATED, BACKGROUND),
        scale=100,
        short_name="Bursts",
    ),
    MetricSpec(
        "longest_interburst_s",
        "Longest interburst interval",
        "s",
        1,
        "The longest interburst interval",
        _compute_longest_interburst_s,
        (CALIBRATED, BACKGROUND),
        missing_reason=_NO_INTERVAL,
        short_name="Longest IBI",
    ),
    MetricSpec(
        "median_interburst_s",
        "Median interburst interval",
        "s",
        1,
        "The median interburst interval",
        lambda s: compute_optional_median(item.duration_s for item in s.interburst_intervals),
        (CALIBRATED, BACKGROUND),
        missing_reason=_NO_INTERVAL,
        short_name="Median IBI",
    ),
    MetricSpec(
        "interburst_uv",
        "Interburst voltage",
        "µV",
        1,
        "Peak to peak, in the median interval",
        lambda s: compute_optional_median(item.voltage_uv for item in s.interburst_intervals),
        (CALIBRATED, BACKGROUND),
        missing_reason=_NO_INTERVAL,
        short_name="IBI voltage",
    ),
    *(
        MetricSpec(
            f"aeeg_{margin}_uv",
            f"aEEG {margin} margin",
            "µV",
            1,
            f"The {percentile}th percentile of the aEEG",
            partial(_compute_aeeg_margin_uv, index),
            (CALIBRATED,),
            short_name=f"aEEG {margin}",
        )
        for index, (margin, percentile) in enumerate((("lower", 10), ("upper", 90)))
    ),
    MetricSpec(
        "asymmetry",
        "Asymmetry (+ is left)",
        "%",
        0,
        "(Left − right) / (left + right) of RMS voltage; 33 % is 2:1",
        _compute_asymmetry,
        (CALIBRATED, Requirement(lambda s: s.mirror_pairs, "no mirror-image channel")),
        scale=100,
        short_name="Asymmetry",
    ),
    *(
        MetricSpec(
            f"{band}_uv2",
            band.capitalize(),
            "µV²",
            1,
            f"Power from {band_hz[0]:g}{f' to {band_hz[1]:g}' * (band_hz[1] < 99)} Hz",
            partial(_compute_band_power_uv2, band_hz),
            (CALIBRATED,),
        )
        for band, band_hz in BANDS_HZ.items()
    ),
    MetricSpec(
        "spectral_edge_hz",
        "Spectral edge",
        "Hz",
        1,
        "Frequency below which 95 % of the 0.5-30 Hz power lies",
        _compute_edge_hz,
        (CALIBRATED,),
        short_name="SEF95",
    ),
    MetricSpec(
        "longest_interburst_onset_s",
        "Onset of the longest interburst interval",
        "s",
        1,
        "Time from the start of the recording",
        lambda s: s.longest_interburst and s.longest_interburst.interval[0],
        (CALIBRATED, BACKGROUND),
        missing_reason=_NO_INTERVAL,
        is_shown=_hide_metric,
    ),
    MetricSpec(
        "longest_quiet_s",
        "Longest attenuation",
        "s",
        1,
        "The longest low-voltage interval, with or without a burst at each end",
        lambda s: s.longest_attenuation and s.longest_attenuation.duration_s,
        (CALIBRATED, BACKGROUND),
        missing_reason="no attenuation",
        is_shown=_hide_metric,
    ),
    MetricSpec(
        "judged_s",
        "Assessed",
        "s",
        0,
        "Time in which the background is assessed",
        lambda s: s.assessed_s,
        is_shown=_hide_metric,
    ),
    MetricSpec(
        "excluded_pct",
        "Excluded",
        "%",
        1,
        "Time excluded from the background: invalid data and discharges",
        lambda s: 100 * max(1 - s.assessed_s / s.duration_s, 0) if s.duration_s else None,
        (CALIBRATED,),
    ),
)
