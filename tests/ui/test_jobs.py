import threading

from PySide6.QtCore import QObject

from fetalview.ui.services.jobs import Job


def test_detached_request_blocks_neither_the_next_request_nor_stop(qtbot):
    job, release, results = Job(owner := QObject(), detach_cancelled=True), threading.Event(), []
    job.start(lambda _: release.wait(30), results.append)
    job.start(lambda _: "second", results.append)
    qtbot.waitUntil(lambda: results == ["second"])
    job.start(lambda _: results.append(release.wait(5)), results.append)
    job.stop()
    assert (job.is_busy, job.parent(), results) == (False, owner, ["second"])
    release.set()
