import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from padasip import filters

from fetalview.methods.adaptive import recursions

TAP_COUNT = 6
OFFSETS = np.arange(TAP_COUNT, dtype=np.uint64)


@pytest.fixture
def linear_system():
    rng = np.random.default_rng(0)
    reference = rng.normal(size=600 + TAP_COUNT - 1)
    rows = sliding_window_view(reference, TAP_COUNT)
    return rows @ rng.normal(size=TAP_COUNT) + rng.normal(0, 0.1, 600), reference, rows


@pytest.mark.parametrize(
    ("recursion", "settings", "padasip_filter", "padasip_settings"),
    [
        (recursions.run_lms, (0.02, 0.0, False), filters.FilterLMS, {"mu": 0.02}),
        (recursions.run_lms, (0.3, 0.01, True), filters.FilterNLMS, {"mu": 0.3, "eps": 0.01}),
        (recursions.run_rls, (0.98, 0.1), filters.FilterRLS, {"mu": 0.98, "eps": 0.1}),
        (
            recursions.run_affine_projection,
            (0.3, 0.01, 4),
            filters.FilterAP,
            {"mu": 0.3, "ifc": 0.01, "order": 4},
        ),
    ],
    ids=["lms", "nlms", "rls", "apa"],
)
def test_error_signal_matches_padasip(
    linear_system, recursion, settings, padasip_filter, padasip_settings
):
    desired, reference, rows = linear_system
    expected = padasip_filter(TAP_COUNT, w="zeros", **padasip_settings).run(desired, rows)[1]
    assert recursion(desired, reference, OFFSETS, 0, np.inf, *settings) == pytest.approx(
        expected, abs=1e-8
    )


def test_warm_up_equals_processing_initial_samples_twice(linear_system):
    desired, reference, rows = linear_system
    repeated_indices = np.r_[0:100, 0:600]
    expected = filters.FilterLMS(TAP_COUNT, mu=0.02, w="zeros").run(
        desired[repeated_indices], rows[repeated_indices]
    )[1]
    errors = recursions.run_lms(desired, reference, OFFSETS, 100, np.inf, 0.02, 0.0, False)
    assert errors == pytest.approx(expected[100:])


def test_unnormalised_frequency_domain_filter_equals_block_lms(linear_system):
    desired, reference, rows = linear_system
    weights, expected = np.zeros(TAP_COUNT), []
    for block in np.arange(600).reshape(-1, TAP_COUNT):
        expected.extend(errors := desired[block] - rows[block] @ weights)
        weights += 0.004 * errors @ rows[block]
    power_floor = 1e9
    step_size = 0.004 * TAP_COUNT * power_floor
    errors = recursions.run_frequency_domain_lms(
        desired, reference[None], TAP_COUNT, 0, np.inf, step_size, power_floor
    )
    assert errors == pytest.approx(expected, abs=1e-6)


def test_the_frequency_domain_filter_converges_on_a_coloured_reference():
    rng = np.random.default_rng(1)
    reference = np.convolve(rng.normal(size=4000), [1, 0.9], "same")
    desired = sliding_window_view(reference, 16) @ rng.normal(size=16)
    errors = recursions.run_frequency_domain_lms(desired, reference[None], 16, 0, np.inf, 0.2, 1e-3)
    assert errors[-500:].std() < 0.01 * desired.std()


def test_rls_is_stable_after_long_zero_reference(linear_system):
    desired, reference, _ = linear_system
    zero_padding = np.zeros(50_000)
    errors = recursions.run_rls(
        np.r_[zero_padding, desired], np.r_[zero_padding, reference], OFFSETS, 0, np.inf, 0.97, 1.0
    )
    assert errors[-300:].std() < 0.15
