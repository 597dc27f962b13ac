from fetalview.core import no_progress
from fetalview.runtime.workers import JobFailure, WorkerPool
from fetalview.session.warm_up import precompile_kernels


def test_warm_up_retries_until_first_success(monkeypatch):
    outcomes = []

    def map_in_process(workers, jobs, progress):
        outcomes.append(jobs[0](progress) if outcomes else JobFailure("no memory"))
        return [(0, outcomes[-1])]

    monkeypatch.setattr(WorkerPool, "map", map_in_process)
    for _ in range(3):
        precompile_kernels(no_progress)
    assert outcomes == [JobFailure("no memory"), None]
