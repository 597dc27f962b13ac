import numpy as np
import pytest

from fetalview.core import Channel
from fetalview.methods.shared.tracking.grid import Grid


@pytest.mark.parametrize("fs_hz", [250, 256, 360, 999.412, 1000, 2048])
def test_grid_resampling_preserves_timing_at_any_rate(fs_hz):
    times_s = 7.0013 + np.arange(round(4 * fs_hz)) / fs_hz
    lead = Channel.from_samples("a", fs_hz, 100 + np.sin(60 * np.pi * times_s), start_s=times_s[0])
    grid = Grid.from_channels([lead], 250, 8, 100)
    expected = np.sin(60 * np.pi * grid.times_s)
    assert np.corrcoef(grid.samples[0, 50:-50], expected[50:-50])[0, 1] > 0.9995
