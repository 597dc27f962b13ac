import numpy as np
import pytest

from fetalview.methods.shared.tracking.grid import Grid
from fetalview.methods.shared.tracking.matched_filter import MatchedFilter
from fetalview.methods.shared.tracking.phases import Phases

HALF_WIDTH = 6


def make_grid(samples):
    return Grid(samples, np.ones(samples.shape, bool), np.ones(len(samples)), 250.0, 0.0)


@pytest.mark.parametrize("n_leads", [1, 2, 3, 4])
def test_output_is_in_noise_units_and_peaks_at_the_template_snr(n_leads):
    rng = np.random.default_rng(n_leads)
    noise, template = rng.normal(size=(n_leads, 14_999)), rng.normal(size=(n_leads, 13))
    template *= 6 / np.linalg.norm(template)
    samples, beats = noise.copy(), np.arange(100, 14_900, 200)
    samples[:, beats[:, np.newaxis] + np.arange(-6, 7)] += template[:, np.newaxis]
    grid = make_grid(samples)
    matched_filter = MatchedFilter(grid, Phases(grid), HALF_WIDTH, noise, 0.01, False)
    response = matched_filter.compute_response(np.tile(template.ravel(), (30, 1)))
    assert response.output[beats + 100].std() == pytest.approx(1, rel=0.25)
    assert response.output[beats].mean() == pytest.approx(6, rel=0.15)
    assert response.expected_heights[beats].mean() == pytest.approx(6, rel=0.15)


@pytest.mark.parametrize("spike_index", [0, 494, 500, 503, 700, 1499])
def test_response_is_finite_for_large_spike_in_low_noise(spike_index):
    samples = 1e-4 * np.random.default_rng(0).normal(size=(4, 1500))
    samples[:, spike_index : spike_index + 3] += 1e4
    grid = make_grid(samples)
    phases = Phases(grid, np.array([spike_index / 250]))
    matched_filter = MatchedFilter(grid, phases, HALF_WIDTH, grid.samples, 0.01, False)
    response = matched_filter.compute_response(np.ones((3, 4 * (2 * HALF_WIDTH + 1))))
    assert np.isfinite([response.output, response.expected_heights]).all()
