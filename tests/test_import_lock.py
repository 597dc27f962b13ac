"""First imports happen once per process, so each test starts a new interpreter."""

import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
# Two modules that import each other, as SciPy's do. Each gives the other thread time to start.
CYCLIC_MODULE = """
import __main__, threading
try:
    __main__.barrier.wait(0.3)
except threading.BrokenBarrierError:
    __main__.serialised.append(__name__)
import {other}
"""
IMPORT_ON_TWO_THREADS = """
import threading
from concurrent.futures import ThreadPoolExecutor
import fetalview

barrier, serialised = threading.Barrier(2), []
caller = {"__name__": "%s"}
with ThreadPoolExecutor(2) as pool:
    list(pool.map(lambda name: exec(f"import {name}", caller), ["first", "second"]))
print(len(serialised))
"""
IMPORT_SCIPY_ON_THREADS = """
import sys
from concurrent.futures import ThreadPoolExecutor
import fetalview, numpy

sys.setswitchinterval(0.0002)
names = ["scipy.linalg.cython_lapack", "scipy.linalg", "scipy.ndimage", "scipy.special"]
with ThreadPoolExecutor(4) as pool:
    list(pool.map(lambda name: exec(f"import {name}", {"__name__": "fetalview.job"}), names))
print(all(name in sys.modules for name in names))
"""


def run_python(source, directory):
    source = f"import sys; sys.path.insert(0, {str(ROOT)!r})\n{source}"
    process = subprocess.run(
        [sys.executable, "-c", source], cwd=directory, capture_output=True, text=True, timeout=120
    )
    assert process.returncode == 0, process.stderr
    return process.stdout.strip()


@pytest.mark.parametrize(("caller", "serialised_count"), [("fetalview.job", "2"), ("host", "0")])
def test_only_imports_caused_by_fetalview_are_serialised(tmp_path, caller, serialised_count):
    (tmp_path / "first.py").write_text(CYCLIC_MODULE.format(other="second"))
    (tmp_path / "second.py").write_text(CYCLIC_MODULE.format(other="first"))
    assert run_python(IMPORT_ON_TWO_THREADS % caller, tmp_path) == serialised_count


def test_scipy_can_be_entered_at_several_modules_at_once(tmp_path):
    assert run_python(IMPORT_SCIPY_ON_THREADS, tmp_path) == "True"
