import pytest

from fetalview.formats.simulation_files import save_simulation
from fetalview.simulate.abdominal import build_abdominal_simulation
from fetalview.simulate.settings import AbdominalSettings


@pytest.fixture
def cohort(tmp_path):
    """A directory with the simulated recordings a, b and c, of 20 s each."""
    directory = tmp_path / "cohort"
    directory.mkdir()
    for seed, name in enumerate("abc"):
        settings = AbdominalSettings(duration_s=20, fs_hz=250, seed=seed)
        save_simulation(build_abdominal_simulation(settings), directory / f"{name}.edf")
    return directory


@pytest.fixture
def pyplot():
    import matplotlib

    matplotlib.use("agg")
    from matplotlib import pyplot

    yield pyplot
    pyplot.close("all")
