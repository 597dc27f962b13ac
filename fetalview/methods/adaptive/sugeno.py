"""A first-order Sugeno fuzzy network with two inputs, trained by Jang's hybrid rule."""

from dataclasses import dataclass

import numpy as np

from fetalview.core import Floats

# Jang's step-size rule: increase after four consecutive error decreases, decrease after two
# oscillations.
_STEP_INCREASE, _STEP_DECREASE = 1.1, 0.9
_MIN_WIDTH, _MIN_SLOPE = 1e-3, 0.5


@dataclass(frozen=True, eq=False)
class Network:
    """Parameters of a first-order Sugeno network with one rule per pair of membership functions.

    `premise[input, function]` is a bell function's (width, slope, centre). `consequent[i, j]` is a
    rule's (p, q, r) in p x + q y + r. Inputs have shape (2, samples).
    """

    premise: Floats
    consequent: Floats

    def compute_memberships(self, inputs: Floats) -> Floats:
        return _evaluate_bells(self.premise, inputs)

    def predict(self, inputs: Floats) -> Floats:
        x_weights, y_weights = _normalise_memberships(self.compute_memberships(inputs))
        p, q, r = (self.consequent.transpose(2, 0, 1) @ y_weights * x_weights).sum(axis=1)
        return p * inputs[0] + q * inputs[1] + r

    def compute_gradient(self, inputs: Floats, target: Floats) -> Floats:
        """Return the gradient of the mean squared error in `premise`, with `consequent` fixed."""
        degrees = self.compute_memberships(inputs)
        x_weights, y_weights = _normalise_memberships(degrees)
        rule_outputs = self.consequent @ _append_intercept(inputs)
        partial_outputs = np.stack(
            [
                (rule_outputs * y_weights).sum(axis=1),
                (rule_outputs * x_weights[:, None]).sum(axis=0),
            ]
        )
        output = (partial_outputs[0] * x_weights).sum(axis=0)
        # Derivative of the error with respect to log |z|^2b, where z = (x - centre) / width.
        log_gradient = (
            -2
            * (output - target)
            * (partial_outputs - output)
            * np.stack([x_weights, y_weights])
            * (1 - degrees)
        )
        width, slope, centre = self.premise.transpose(2, 0, 1)[..., None]
        distance = inputs[:, None] - centre
        distance = np.where(distance == 0, 1e-12, distance)
        derivatives = (
            -2 * slope / width,
            2 * np.log(np.abs(distance / width)),
            -2 * slope / distance,
        )
        return np.stack([(log_gradient * term).mean(axis=2) for term in derivatives], axis=2)


def train_network(
    inputs: Floats, target: Floats, function_count: int, epoch_count: int, step: float, ridge: float
) -> tuple[Network, Floats]:
    """Return the network of the epoch with the minimum error, and each epoch's RMS error."""
    premise = build_uniform_premise(inputs, function_count)
    networks, errors = [], []
    for _ in range(epoch_count):
        networks.append(Network(premise, fit_consequent(premise, inputs, target, ridge)))
        errors.append(np.sqrt(np.mean((networks[-1].predict(inputs) - target) ** 2)))
        error_trend = tuple(np.sign(np.diff(errors[-5:])))
        step *= {(-1, -1, -1, -1): _STEP_INCREASE, (1, -1, 1, -1): _STEP_DECREASE}.get(
            error_trend, 1.0
        )
        gradient = networks[-1].compute_gradient(inputs, target)
        premise = premise - step * gradient / max(float(np.linalg.norm(gradient)), 1e-30)
        premise[..., :2] = np.maximum(premise[..., :2], (_MIN_WIDTH, _MIN_SLOPE))
    return networks[int(np.argmin(errors))], np.array(errors)


def build_uniform_premise(inputs: Floats, function_count: int) -> Floats:
    """Return bell functions evenly spaced over each input's range, neighbours crossing at 0.5."""
    centres = np.linspace(inputs.min(axis=1), inputs.max(axis=1), function_count, axis=1)
    widths = np.maximum(
        np.ptp(inputs, axis=1, keepdims=True) / (2 * function_count - 2), _MIN_WIDTH
    )
    return np.stack(np.broadcast_arrays(widths, 2.0, centres), axis=2)


def fit_consequent(premise: Floats, inputs: Floats, target: Floats, ridge: float) -> Floats:
    """Fit the rules by least squares, shrunk by `ridge` towards the best single plane.

    An ECG occupies few cells of the grid. Without the penalty the other rules are unconstrained,
    and the first atypical beat that activates them produces a spike.
    """
    from scipy.linalg import cho_factor, cho_solve

    x_weights, y_weights = _normalise_memberships(_evaluate_bells(premise, inputs))
    terms = _append_intercept(inputs)
    plane = np.linalg.lstsq(terms.T, target, rcond=1e-6)[0]
    design = ((x_weights[:, None] * y_weights)[:, :, None] * terms).reshape(-1, len(target))
    normal_matrix = design @ design.T + ridge * len(target) * np.eye(len(design))
    deviation = cho_solve(cho_factor(normal_matrix), design @ (target - plane @ terms))
    return plane + deviation.reshape(len(x_weights), len(y_weights), 3)


def _evaluate_bells(premise: Floats, inputs: Floats) -> Floats:
    width, slope, centre = premise.transpose(2, 0, 1)[..., None]
    squared_distance = np.clip(((inputs[:, None] - centre) / width) ** 2, 1e-30, 1e30)
    return 1 / (1 + np.exp(np.minimum(slope * np.log(squared_distance), 300.0)))


def _normalise_memberships(degrees: Floats) -> Floats:
    """Normalise `degrees` per input; a rule's strength is the product of its two results."""
    return degrees / degrees.sum(axis=1, keepdims=True)


def _append_intercept(inputs: Floats) -> Floats:
    return np.vstack([inputs, np.ones(inputs.shape[1])])
