import os
import time
from dataclasses import dataclass

import pytest

from fetalview.core import Cancelled
from fetalview.runtime.workers import JobFailure, WorkerPool


@dataclass(frozen=True)
class FakeJob:
    title: str

    def __call__(self, progress):
        if self.title == "die":
            os._exit(1)
        if self.title == "hang":
            time.sleep(600)
        return 1 / 0 if self.title == "raise" else os.getpid()


def test_job_exception_or_crash_does_not_affect_other_jobs():
    with WorkerPool(2) as workers:
        outcomes = dict(workers.map([FakeJob(title) for title in ("a", "die", "raise", "b")]))
    assert [isinstance(outcomes[index], JobFailure) for index in range(4)] == [
        False,
        True,
        True,
        False,
    ]
    assert os.getpid() not in outcomes.values()
    assert outcomes[1].message.startswith("die: ")
    assert "ZeroDivisionError" in outcomes[2].message


def test_cancel_terminates_running_workers():
    import multiprocessing

    def raise_cancelled(fraction):
        raise Cancelled

    with pytest.raises(Cancelled), WorkerPool(2) as workers:
        list(workers.map([FakeJob("hang")] * 3, raise_cancelled))
    assert not multiprocessing.active_children()
