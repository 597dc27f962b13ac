from itertools import product

import numpy as np
import pytest

from fetalview.methods.adaptive.sugeno import (
    Network,
    build_uniform_premise,
    fit_consequent,
    train_network,
)

RNG = np.random.default_rng(0)
INPUTS = RNG.uniform(-1, 1, (2, 601))
TARGET = np.sinc(2 * INPUTS[0]) * np.sinc(2 * INPUTS[1] - 0.4)
NETWORK = Network(
    build_uniform_premise(INPUTS, 3) + RNG.uniform(0, 0.1, (2, 3, 3)), RNG.normal(size=(3, 3, 3))
)


def test_the_output_is_the_weighted_mean_of_the_rules():
    x, y = INPUTS

    def compute_membership(value, width, slope, centre):
        return 1 / (1 + np.abs((value - centre) / width) ** (2 * slope))

    strengths, outputs = [], []
    for i, j in product(range(3), repeat=2):
        strengths.append(
            compute_membership(x, *NETWORK.premise[0, i])
            * compute_membership(y, *NETWORK.premise[1, j])
        )
        p, q, r = NETWORK.consequent[i, j]
        outputs.append(p * x + q * y + r)
    assert NETWORK.predict(INPUTS) == pytest.approx(np.average(outputs, 0, strengths))


def test_the_gradient_agrees_with_finite_differences():
    def compute_mse(premise):
        return np.mean((Network(premise, NETWORK.consequent).predict(INPUTS) - TARGET) ** 2)

    perturbations = 1e-6 * np.eye(18).reshape(18, 2, 3, 3)
    expected = [
        (compute_mse(NETWORK.premise + delta) - compute_mse(NETWORK.premise - delta)) / 2e-6
        for delta in perturbations
    ]
    assert NETWORK.compute_gradient(INPUTS, TARGET).ravel() == pytest.approx(expected, abs=1e-7)


def test_least_squares_recovers_true_consequents():
    consequent = fit_consequent(NETWORK.premise, INPUTS, NETWORK.predict(INPUTS), ridge=1e-14)
    assert consequent == pytest.approx(NETWORK.consequent, abs=1e-4)


def test_training_updates_all_premises_and_outperforms_linear_fit():
    network, errors = train_network(INPUTS, TARGET, 6, epoch_count=30, step=0.02, ridge=1e-8)
    assert (network.premise.size, network.consequent.size) == (36, 108)
    assert (network.premise != build_uniform_premise(INPUTS, 6)).all()
    assert np.sqrt(np.mean((network.predict(INPUTS) - TARGET) ** 2)) < 0.6 * errors[0]
