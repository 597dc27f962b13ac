"""Definitions and command-line names of all chain scoring metrics."""

from dataclasses import dataclass
from enum import StrEnum

from fetalview.core import Floats
from fetalview.measures.fidelity import BANDS_HZ
from fetalview.measures.statistics import Estimate

UNKNOWN_TEXT = "–"


class ReferenceKind(StrEnum):
    """The reference that a metric requires."""

    BEATS = "reference beats"
    TRUTH = "a known clean signal"
    NONE = "no reference"


@dataclass(frozen=True)
class Metric:
    """A metric's name, display format and optimisation direction."""

    name: str
    display_name: str
    unit: str
    definition: str
    reference_kind: ReferenceKind = ReferenceKind.NONE
    # 1 if higher is better, -1 if lower is better, 0 if neither.
    direction: int = 0
    digits: int = 1
    # The optimum is zero, and both signs are penalised equally.
    zero_is_best: bool = False

    def compute_merit[T: (float, Floats)](self, value: T) -> T:
        """Map `value` so that higher is better; unchanged for a metric without a direction."""
        return -abs(value) if self.zero_is_best else value * (self.direction or 1)

    @property
    def heading(self) -> str:
        return f"{self.display_name} {self.unit}".strip()

    def format_value(
        self, value: float | None, show_sign: bool = False, is_mean: bool = False
    ) -> str:
        """Format `value`. With `is_mean`, a non-integer count gets one decimal."""
        if value is None:
            return UNKNOWN_TEXT
        digits = max(self.digits, int(is_mean and value != round(value)))
        rounded_value = round(value, digits) + 0.0
        if self.unit == "%" and rounded_value == 100 and value < 100:
            # Reserve 100 % for an error-free result.
            rounded_value -= 10**-digits
        return f"{rounded_value:{'+' * show_sign}.{digits}f}"


def format_estimate(metric: Metric, estimate: Estimate, show_sign: bool = False) -> str:
    """Format the mean, followed by its confidence interval in parentheses if it has one."""
    mean_text, low_text, high_text = (
        metric.format_value(value, show_sign, is_mean=True)
        for value in (estimate.mean, estimate.low, estimate.high)
    )
    return mean_text if estimate.low is None else f"{mean_text} ({low_text} to {high_text})"


def _define_beat_metric(
    name: str, display_name: str, unit: str, direction: int, definition: str, digits: int = 2
) -> Metric:
    return Metric(name, display_name, unit, definition, ReferenceKind.BEATS, direction, digits)


def _define_signal_metric(
    name: str, display_name: str, unit: str, direction: int, definition: str, digits: int = 2
) -> Metric:
    return Metric(name, display_name, unit, definition, ReferenceKind.TRUTH, direction, digits)


TRUE_NEGATIVE = (
    "A true negative (TN) is an interval between neighbouring reference beats without a false "
    "detection."
)
_ALL_METRICS = (
    _define_beat_metric("f1", "F1", "%", 1, "2 TP / (2 TP + FP + FN)."),
    _define_beat_metric(
        "se", "Se", "%", 1, "Sensitivity, TP / (TP + FN): reference beats that are detected."
    ),
    _define_beat_metric(
        "ppv",
        "PPV",
        "%",
        1,
        "Positive predictive value, TP / (TP + FP): detections that are correct.",
    ),
    _define_beat_metric(
        "timing_ms", "Timing", "ms", -1, "Mean absolute timing error of matched beats.", digits=1
    ),
    _define_beat_metric("fn", "Missed", "", -1, "FN: reference beats with no detection.", digits=0),
    _define_beat_metric("fp", "False", "", -1, "FP: detections with no reference beat.", digits=0),
    _define_beat_metric(
        "tp", "Matched", "", 1, "TP: one-to-one pairs within the tolerance.", digits=0
    ),
    _define_beat_metric("accuracy", "Accuracy without TN", "%", 1, "TP / (TP + FP + FN)."),
    _define_beat_metric(
        "bias_ms", "Bias", "ms", 0, "Mean of detected minus reference time; positive is late.", 1
    ),
    _define_beat_metric(
        "rate_error_bpm",
        "Rate error",
        "bpm",
        -1,
        "Root mean square of detected minus reference rate, at each reference interval with a "
        "detected rate.",
    ),
    _define_beat_metric("tn", "TN", "", 1, TRUE_NEGATIVE, digits=0),
    _define_beat_metric("specificity", "Specificity", "%", 1, f"TN / (TN + FP). {TRUE_NEGATIVE}"),
    _define_beat_metric("npv", "NPV", "%", 1, f"TN / (TN + FN). {TRUE_NEGATIVE}"),
    _define_beat_metric(
        "acc", "ACC with TN", "%", 1, f"(TP + TN) / (TP + TN + FP + FN). {TRUE_NEGATIVE}"
    ),
    _define_beat_metric("twin_f1", "Twin F1", "%", 1, "F1 of the second fetus."),
    _define_signal_metric(
        "snr_db",
        "SNR",
        "dB",
        1,
        "10 log10(Σ truth² / Σ (output − truth)²), without the recording's first and last 2 s.",
    ),
    _define_signal_metric(
        "qrs_snr_db",
        "QRS SNR",
        "dB",
        1,
        "Explained over residual power of the fetal ECG at 10-60 Hz, regressed on the clean leads "
        "every 5 s. It is independent of gain, sign, and the selection or mixing of leads.",
    ),
    _define_signal_metric(
        "psnr_db", "PSNR", "dB", 1, "10 log10(largest truth² / mean squared error)."
    ),
    _define_signal_metric(
        "correlation", "Correlation", "", 1, "Pearson's r of output and truth.", 3
    ),
    _define_signal_metric("rmse_uv", "RMSE", "µV", -1, "Root mean square of output minus truth."),
    *(
        _define_signal_metric(
            f"{band}_error_uv",
            f"{band.capitalize()} error",
            "µV",
            -1,
            "Root mean square of output minus truth, "
            + (f"above {low_hz:g} Hz." if band == "gamma" else f"{low_hz:g}-{high_hz:g} Hz."),
        )
        for band, (low_hz, high_hz) in BANDS_HZ.items()
    ),
    Metric("fetal_bpm", "Fetal", "bpm", "60 / mean fetal RR interval, excluding signal loss."),
    Metric("maternal_bpm", "Maternal", "bpm", "60 / mean maternal RR interval."),
    Metric("fetal_beats", "Beats", "", "The number of fetal beats.", digits=0),
    Metric("lost", "Signal loss", "%", "Time in gaps or without a fetal signal.", direction=-1),
    Metric(
        "beat_energy_db",
        "Beat energy",
        "dB",
        "Energy of the average fetal QRS (±50 ms), placed at every beat, relative to the "
        "residual of the fetal ECG.",
        direction=1,
    ),
    Metric(
        "residue_db",
        "Residue",
        "dB",
        "Power of the cleaned leads averaged at the removed beats (fetal in EEG, maternal in "
        "abdominal leads), relative to averages at random times. 0 dB means no beat-locked "
        "residue; far below 0 dB, the chain also removes signal that is locked by chance.",
        direction=-1,
        zero_is_best=True,
    ),
    Metric(
        "qrs_excess_db",
        "QRS excess",
        "dB",
        "Power of the cleaned leads within 50 ms of the removed beats, relative to their power "
        "elsewhere. Above 0 dB, ECG remains; below 0 dB, other signal was removed with it.",
        direction=-1,
        zero_is_best=True,
    ),
    Metric(
        "io_correlation",
        "In-out r",
        "",
        "Pearson's r of each cleaned lead and its input.",
        digits=3,
    ),
    Metric(
        "output_peak_db",
        "Spectral peak",
        "dB",
        "Maximum of the output's power spectrum above 0.5 Hz, relative to 1 µV²/Hz.",
    ),
    Metric(
        "output_peak_hz", "Peak frequency", "Hz", "The frequency of the spectral peak.", digits=2
    ),
    Metric(
        "run_s",
        "Run time",
        "s",
        "Time spent in the chain's steps, without imports and compilation. A cached step counts "
        "with its original time.",
        direction=-1,
        digits=2,
    ),
)
METRICS = {metric.name: metric for metric in _ALL_METRICS}


def get_metric(name: str) -> Metric:
    """Return the entry of `METRICS`, or a generic definition for a step-reported metric."""
    return METRICS.get(name) or Metric(name, name, "", "A metric reported by a step.", digits=3)
