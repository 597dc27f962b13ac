"""Maternal ECG cancellation with an echo state network."""

from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar, override

import numpy as np
from numpy.typing import NDArray

from fetalview.core import Floats
from fetalview.methods.adaptive import recursions
from fetalview.methods.adaptive.canceller import Canceller, build_estimate_plot
from fetalview.methods.kernel import kernel
from fetalview.methods.parameters import number
from fetalview.methods.picture import Picture
from fetalview.methods.signals import Signals

type _Singles = NDArray[np.float32]
_NETWORK_RATE_HZ = 250
_CONNECTION_DENSITY = 0.2
_WARM_UP_S = 4.0
_SIMD_WIDTH = 32


@dataclass(frozen=True)
class EchoState(Canceller):
    """Subtract from each abdominal lead what an echo state network predicts from the reference.

    After Behar, Johnson, Clifford and Oster, "A comparison of single channel fetal ECG extraction
    methods", Ann Biomed Eng 42(6), 2014, doi:10.1007/s10439-014-0993-9, with the settings of the
    fecgsyn toolbox (Andreotti et al., Physiol Meas 37, 2016). The reference, scaled to peaks of 1,
    drives a fixed reservoir of leaky tanh units. Recursive least squares learns the readout that
    predicts the lead from the units and the reference.

    The lead is decimated by the integer factor that gives the rate nearest 250 Hz; the estimate is
    upsampled to the lead's rate and subtracted there. The reservoir is seeded. The look-ahead, the
    readout's memory and regularisation, and the 4 s warm-up are not from the paper.
    """

    name: ClassVar[str] = "echo-state"
    title: ClassVar[str] = "Echo state network"

    units: int = number(90, 5, 150, help="Number of reservoir units")
    leak: float = number(0.4, 0.05, 1.0, help="Leak rate of the units, per sample")
    spectral_radius: float = number(0.4, 0.0, 0.99, help="Larger values lengthen the memory")
    input_scale: float = number(
        1.0, 0.05, 10, log=True, help="Input gain; larger values are more nonlinear"
    )
    ahead_s: float = number(
        0.008, 0.0, 0.04, unit="s", help="Look-ahead of the reference relative to the lead"
    )
    memory_s: float = number(
        30.0, 1, 300, unit="s", log=True, help="Time constant of the RLS readout"
    )
    regularisation: float = number(1e-5, 1e-8, 1, log=True, help="Initial RLS regularisation")
    seed: int = number(0, 0, 99, help="Random seed of the reservoir")

    @property
    @override
    def margin_s(self) -> float:
        return 1.0

    @override
    def apply(self, signals: Signals) -> Signals:
        for lead, desired, reference in self.build_input_pairs(signals):
            estimate = self.predict_maternal(desired, reference, lead.fs_hz)
            if np.isnan(estimate[np.isfinite(desired)]).any():
                signals = signals.with_warning(
                    "the readout diverged, and those intervals are masked; raise memory_s"
                )
            signals = signals.with_channels([lead.with_samples(desired - estimate)])
        return signals

    def predict_maternal(self, desired: Floats, reference: Floats, fs_hz: float) -> Floats:
        """Return the predicted component of `desired`; NaN where the readout diverged."""
        from scipy.signal import resample_poly

        decimation = max(round(fs_hz / _NETWORK_RATE_HZ), 1)
        finite_mask = np.isfinite(desired)
        if not finite_mask.any() or not reference.any():
            return np.zeros(len(desired))
        fs_hz /= decimation
        target = resample_poly(np.where(finite_mask, desired, 0.0), 1, decimation)
        target[~finite_mask[::decimation]] = np.nan
        lookahead = round(self.ahead_s * fs_hz)
        inputs = np.pad(resample_poly(reference, 1, decimation), (0, lookahead))
        input_weights, recurrent_weights = _build_reservoir(self.units, self.seed)
        states = _compute_states(
            inputs.astype(np.float32),
            self.input_scale * input_weights,
            self.spectral_radius * recurrent_weights,
            np.float32(self.leak),
        )
        regressors = np.vstack([states[lookahead:, : self.units].T, inputs[lookahead:]])
        errors = recursions.run_rls(
            target,
            regressors.ravel(),
            np.arange(len(regressors), dtype=np.uint64) * np.uint64(len(target)),
            min(round(_WARM_UP_S * fs_hz), len(target)),
            recursions.DIVERGENCE_RATIO * float(np.abs(desired[finite_mask]).max()),
            float(np.exp(-1 / (self.memory_s * fs_hz))),
            self.regularisation,
        )
        prediction = np.where(np.isinf(errors), np.nan, np.nan_to_num(target - errors))
        return resample_poly(prediction, decimation, 1)[: len(desired)]

    @override
    def explain(self, signals: Signals) -> tuple[Picture, ...]:
        lead, desired, reference = self.build_input_pairs(signals)[0]
        estimate = self.predict_maternal(desired, reference, lead.fs_hz)
        return (build_estimate_plot(lead, desired, estimate),)


@lru_cache(maxsize=4)
def _build_reservoir(units: int, seed: int) -> tuple[_Singles, _Singles]:
    """Return the input weights, and sparse recurrent weights with unit spectral radius.

    For speed, both are single precision and padded with disconnected units to `_SIMD_WIDTH`.
    """
    rng, padding = np.random.default_rng(seed), (0, -units % _SIMD_WIDTH)
    weights = rng.uniform(-1, 1, (units, units))
    weights *= (rng.random((units, units)) < _CONNECTION_DENSITY) | np.eye(units, dtype=bool)
    weights /= np.abs(np.linalg.eigvals(weights)).max()
    input_weights = np.pad(rng.uniform(-1, 1, units), padding)
    return input_weights.astype(np.float32), np.pad(weights, padding).astype(np.float32)


@kernel
def _compute_states(
    inputs: _Singles, input_weights: _Singles, state_weights: _Singles, leak: np.float32
) -> _Singles:
    """Return a row per sample of x ← (1 − leak) x + leak tanh(W_state x + W_input u)."""
    unit_count, one, two = len(input_weights), np.float32(1), np.float32(2)
    states = np.zeros((len(inputs) + 1, unit_count), np.float32)
    activations = np.zeros(unit_count, np.float32)
    for i in range(len(inputs)):
        x = states[i]
        for j in range(unit_count):
            total = input_weights[j] * inputs[i]
            for k in range(unit_count):
                total += state_weights[j, k] * x[k]
            activations[j] = total
        for j in range(unit_count):
            # tanh, computed with the faster exp.
            states[i + 1, j] = x[j] + leak * (
                one - two / (np.exp(two * activations[j]) + one) - x[j]
            )
    return states[1:]
