"""The adaptive noise canceller."""

from dataclasses import dataclass
from typing import ClassVar, override

import numpy as np

from fetalview.core import Floats
from fetalview.methods.adaptive import recursions
from fetalview.methods.adaptive.canceller import Canceller, build_estimate_plot
from fetalview.methods.parameters import choice, number
from fetalview.methods.picture import Curve, Picture
from fetalview.methods.signals import Signals

_DIVERGENCE_MASK_S = 0.5
_LEARNING_CURVE_S = 1.0


@dataclass(frozen=True)
class AdaptiveFilter(Canceller):
    """Subtract from each abdominal lead what an adaptive filter predicts from the reference.

    The reference x is scaled to peaks of +1, and the filter input is linear × x + square × x². With
    `separate` terms, x and x² have separate taps: a true quadratic filter. The step size is per
    second and relative to the reference power, so one value suits every sampling rate and gain. The
    papers give no lengths or step sizes, and start from zero weights (`warm_up_s` = 0). Where the
    filter diverges, its output is masked, it is reset, and a warning is issued.

    After Bairy, "Application of Mathematics to monitor the ECG signal", and Swarnalatha,
    "Development of Novel Techniques for Fetal ECG Extraction in Early Pregnancy", PhD thesis, BITS
    Pilani, 2010, chapters 3 and 4.
    """

    name: ClassVar[str] = "adaptive-filter"
    title: ClassVar[str] = "Adaptive filter"

    algorithm: str = choice(
        "rls",
        ("lms", "nlms", "rls", "apa", "fdaf"),
        help="Least mean squares, normalised LMS, recursive least squares, affine projection, "
        "or block LMS in the frequency domain",
    )
    taps: int = number(20, 1, 32, help="Number of taps, centred on the current sample")
    spacing_s: float = number(
        0.004,
        0.001,
        0.02,
        unit="s",
        log=True,
        help="Tap spacing; fdaf uses every sample within the taps",
    )
    step_size: float = number(
        20.0,
        0.05,
        1000,
        unit="1/s",
        log=True,
        help="Larger values adapt faster and remove more fetal ECG; not used by rls",
    )
    memory_s: float = number(10.0, 0.1, 300, unit="s", log=True, help="Time constant of rls")
    projections: int = number(3, 1, 8, help="Projection order of apa")
    regularisation: float = number(
        5.0, 0.001, 100, log=True, help="Relative to the mean reference power; not used by lms"
    )
    linear: float = number(1.0, 0.0, 2.0, help="Weight of the reference x")
    square: float = number(0.0, -2.0, 2.0, help="Weight of the squared reference x²")
    terms: str = choice("summed", ("summed", "separate"), help="Whether x and x² share their taps")
    warm_up_s: float = number(
        4.0, 0.0, 20, unit="s", help="Duration of pre-training before the filter restarts the block"
    )

    @property
    @override
    def margin_s(self) -> float:
        return 1.0

    @override
    def apply(self, signals: Signals) -> Signals:
        for lead, desired, reference in self.build_input_pairs(signals):
            errors = self.compute_residual(desired, reference, lead.fs_hz)
            if np.isinf(errors).any():
                signals = signals.with_warning(
                    self._format_warning("diverged, and those intervals are masked")
                )
            elif np.nansum(errors**2) > 2 * np.nansum(desired**2):
                signals = signals.with_warning(self._format_warning("increases the signal power"))
            signals = signals.with_channels(
                [lead.with_samples(_mask_divergence(errors, lead.fs_hz))]
            )
        return signals

    def compute_residual(self, desired: Floats, reference: Floats, fs_hz: float) -> Floats:
        """Return the residual of `desired` after subtracting the filtered `reference`.

        It is NaN where `desired` is missing and infinite where the filter diverged.
        """
        inputs = np.stack([self.linear * reference, self.square * reference**2])
        inputs = inputs.sum(axis=0, keepdims=True) if self.terms == "summed" else inputs
        finite_mask = np.isfinite(desired)
        if not finite_mask.any() or not (power := float(np.mean(inputs[:, finite_mask] ** 2))):
            return desired.copy()
        spacing = max(round(self.spacing_s * fs_hz), 1)
        span = (self.taps - 1) * spacing
        inputs = np.pad(inputs / np.sqrt(power), ((0, 0), (span - span // 2, span // 2)))
        warm_up_count = min(round(self.warm_up_s * fs_hz), len(desired))
        error_limit = recursions.DIVERGENCE_RATIO * float(np.abs(desired[finite_mask]).max())
        step, regularisation = self.step_size / fs_hz, self.regularisation
        if self.algorithm == "fdaf":
            # Block duration, and the number of bins holding the power, do not depend on `fs_hz`.
            return recursions.run_frequency_domain_lms(
                desired,
                inputs,
                span + 1,
                warm_up_count,
                error_limit,
                step * spacing,
                regularisation * spacing,
            )
        offsets = np.add.outer(
            np.arange(len(inputs)) * inputs.shape[1], range(0, span + 1, spacing)
        )
        common_args = (
            desired,
            inputs.reshape(-1),
            offsets.reshape(-1).astype(np.uint64),
            warm_up_count,
            error_limit,
        )
        if self.algorithm == "rls":
            return recursions.run_rls(
                *common_args, float(np.exp(-1 / (self.memory_s * fs_hz))), regularisation
            )
        if self.algorithm == "apa":
            return recursions.run_affine_projection(
                *common_args, step, regularisation * offsets.size, self.projections
            )
        if self.algorithm == "nlms":
            return recursions.run_lms(*common_args, step, regularisation * offsets.size, True)
        return recursions.run_lms(*common_args, step / offsets.size, 0.0, False)

    @override
    def explain(self, signals: Signals) -> tuple[Picture, ...]:
        from scipy.ndimage import uniform_filter1d

        lead, desired, reference = self.build_input_pairs(signals)[0]
        errors = _mask_divergence(self.compute_residual(desired, reference, lead.fs_hz), lead.fs_hz)
        times_s, width = lead.times_s(), max(round(_LEARNING_CURVE_S * lead.fs_hz), 1)

        def build_power_curve(samples: Floats, name: str) -> Curve:
            power = uniform_filter1d(np.nan_to_num(samples) ** 2, width)
            return Curve(times_s, 10 * np.log10(np.where(power > 1e-9, power, np.nan)), name)

        power_curves = (build_power_curve(desired, "Lead"), build_power_curve(errors, "Error"))
        return (
            Picture("Learning curve", "Time (s)", "Power (dB)", power_curves),
            build_estimate_plot(lead, desired, desired - errors),
        )

    def _format_warning(self, problem: str) -> str:
        remedy = "lower taps or raise memory_s" if self.algorithm == "rls" else "lower step_size"
        return f"the {self.algorithm.upper()} filter {problem}; {remedy}"


def _mask_divergence(errors: Floats, fs_hz: float) -> Floats:
    """Return `errors` with NaN within `_DIVERGENCE_MASK_S` of each infinite value.

    In these intervals the filter was diverging or had not yet reconverged.
    """
    from scipy.ndimage import maximum_filter1d

    if not (diverged_mask := np.isinf(errors)).any():
        return errors
    return np.where(
        maximum_filter1d(diverged_mask, 2 * round(_DIVERGENCE_MASK_S * fs_hz) + 1), np.nan, errors
    )
