import os
from pathlib import Path

os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
from hypothesis import settings

ROOT = Path(__file__).resolve().parents[1]
# The compiled-kernel cache is shared between tests; other user directories are per test.
os.environ.setdefault("NUMBA_CACHE_DIR", str(ROOT / ".numba_cache"))

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """Return the directory of real recordings. Copy a recording before writing sidecar files."""
    directory = Path(os.environ.get("FETALVIEW_DATA", ROOT.parent / "shared" / "data"))
    if not directory.is_dir():
        reason = f"no recordings in {directory}; set FETALVIEW_DATA"
        if os.environ.get("FETALVIEW_REQUIRE_DATA") == "1":
            pytest.fail(reason)
        pytest.skip(reason)
    return directory


@pytest.fixture(autouse=True)
def user_home(tmp_path_factory, monkeypatch):
    """Isolate each test from the real user's settings, data and cache."""
    home = tmp_path_factory.mktemp("home")
    monkeypatch.setenv("FETALVIEW_HOME", str(home))
    return home


@pytest.fixture
def cli(capsys):
    """Return a function that runs the CLI in-process and returns (exit status, stdout, stderr)."""
    from fetalview.cli.main import main

    def run_cli(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run_cli
