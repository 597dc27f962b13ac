import os
from dataclasses import dataclass

import pytest

from fetalview.chains import runner
from fetalview.runtime.workers import WorkerPool, get_nested_pool
from tests.evaluation.recordings import write_simulated_recording

CHAIN_TOML = 'block_s = 10.0\n[[steps]]\nname = "fatal.py:fatal"\n'
STEP_TEMPLATE = """
import os
from dataclasses import dataclass
from fetalview.batch import outputs
from fetalview.methods.step import Step

@dataclass(frozen=True)
class Fatal(Step):
    name, title = "fatal", "Fatal"

    def apply(self, signals):
        assert os.getpid() != {parent}
        {act}
        return signals
"""


@dataclass(frozen=True)
class IdleWorkerCountJob:
    title: str = "spare"

    def __call__(self, progress):
        return (idle_pool := get_nested_pool()) and idle_pool.size


@pytest.mark.parametrize(
    ("core_count", "expected_idle_counts"), [(1, [None]), (4, [4]), (3, [None] * 2), (5, [2, 2])]
)
def test_batch_jobs_receive_only_idle_cores(core_count, expected_idle_counts):
    with WorkerPool(core_count) as workers:
        assert [
            outcome
            for _, outcome in workers.map([IdleWorkerCountJob()] * len(expected_idle_counts))
        ] == expected_idle_counts


@pytest.mark.parametrize(
    ("names", "crash_statement"),
    [("a", "os._exit(3)"), ("ab", "outputs._hash_outputs = lambda _: os._exit(3)")],
    ids=["in a block", "while writing"],
)
def test_worker_crash_prints_one_line_and_writes_no_file(
    cli, tmp_path, monkeypatch, names, crash_statement
):
    monkeypatch.setattr(runner, "MIN_PARALLEL_SAMPLE_COUNT", 0)
    paths = [tmp_path / f"{name}.edf" for name in names]
    for path in paths:
        write_simulated_recording(path)
    (tmp_path / "fatal.py").write_text(
        STEP_TEMPLATE.format(parent=os.getpid(), act=crash_statement)
    )
    (tmp_path / "chain.toml").write_text(CHAIN_TOML)
    chain_options = ("--chain", tmp_path / "chain.toml", "--steps", tmp_path / "fatal.py")
    status, _, stderr = cli("run", *paths, *chain_options, "--out", tmp_path / "out", "--jobs", 2)
    assert status == 1
    for path, line in zip(paths, stderr.splitlines(), strict=True):
        assert path.name in line
        assert "its worker process died (exit status 3)" in line
    assert not list(tmp_path.glob("out/*"))
