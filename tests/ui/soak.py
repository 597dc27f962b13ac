"""Soak test of one window under random actions, detecting exceptions, warnings and leaks."""

import gc
import multiprocessing
import os
import shutil
import sys
import tempfile
import threading
import time
import traceback
import warnings
from collections import Counter, deque
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, chdir, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from random import Random
from unittest.mock import patch

import numpy as np
from PySide6.QtCore import QEventLoop, QObject, Qt, QThread, QTimer, QtMsgType
from PySide6.QtCore import qInstallMessageHandler as install_message_handler
from PySide6.QtWidgets import QApplication, QScrollArea

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.core import Channel, Recording, Role
from fetalview.formats.writing import write_recording
from fetalview.simulate.abdominal import simulate_abdominal
from fetalview.simulate.scalp import simulate_scalp
from fetalview.ui.app.application import make_application
from fetalview.ui.app.recording_view import RecordingView
from fetalview.ui.app.window import MainWindow
from fetalview.ui.compare.cohort_view import CohortView
from fetalview.ui.services.jobs import DebounceTimer, Job
from fetalview.ui.settings import save_setting
from fetalview.ui.widgets import theme
from tests.ui.random_user import InputEvents, RandomUser, get_visible_dialogs

# These end the run, start another program or use the network.
EXCLUDED_ACTIONS = ("close.quit", "help.log", "open.physionet")
DEMO_ACTIONS = ("demo.labour", "demo.scalp", "demo.custom")
# Qt creates a few objects lazily: the tooltip, and drag and style animations.
_MAX_EXTRA_OBJECTS = 10
# Restarts whenever a chain finishes, since "Try all" on a long recording takes minutes.
_TIMEOUT_S = 120.0
# Prefix of the warnings that the offscreen platform plugin emits.
_PLATFORM_WARNING = "This plugin does not support"


def write_recordings(directory: Path) -> None:
    times_s = np.arange(4 * 1500) / 4
    contractions = np.sin(np.pi * times_s / 180) ** 8
    rate_bpm = 140 + 4 * np.sin(times_s / 3) - 35 * contractions
    rate_bpm[1000:1200] = 0
    ctg = (
        Channel.from_samples("FHR", 4, rate_bpm, unit="bpm", role=Role.HEART_RATE),
        Channel.from_samples("UC", 4, 10 + 60 * contractions, unit="mmHg", role=Role.UTERINE),
    )
    directory.mkdir()
    write_recording(simulate_abdominal(duration_s=40, fs_hz=500), directory / "abdominal.edf")
    write_recording(simulate_scalp(duration_s=70).recording, directory / "scalp.edf")
    write_recording(Recording(ctg), directory / "ctg.edf")


class Soak:
    """One window and its recorded faults, each with the preceding actions."""

    def __init__(
        self, directory: Path, excluded_actions: Collection[str] = EXCLUDED_ACTIONS
    ) -> None:
        self.faults: dict[str, str] = {}
        self.action_count = 0
        self._directory = directory
        self.action_log = deque[str](maxlen=8)
        self._baseline_objects: Counter[str] | None = None
        # Other tests in this process may have leaked threads and instances.
        self._baseline_threads = set(threading.enumerate())
        self._baseline_instances = _count_recording_instances()
        write_recordings(directory / "originals")
        make_application()
        self.window = MainWindow()
        for action in [entry for entry in self.window.action_table if entry.id in excluded_actions]:
            self.window.action_table.add_action(replace(action, enabled=lambda: False))
        self.window.show()

    def run_round(
        self, seed: str, recording: str, action_count: int, wait_fraction: float = 0.3
    ) -> int:
        """Run one round, check for leaks, and return the number of live QObjects.

        `wait_fraction` is the fraction of actions that wait until the window is idle.
        """
        with tempfile.TemporaryDirectory(dir=self._directory) as name, self._capture_faults():
            directory = shutil.copytree(self._directory / "originals", Path(name, "recordings"))
            with patch.dict(os.environ, FETALVIEW_HOME=name), chdir(directory):
                _dispatch_events(
                    self._generate_events(
                        Random(seed), directory / recording, action_count, wait_fraction
                    ),
                    self._record_fault,
                )
            return self._check_leaks()

    def _generate_events(
        self, rng: Random, path: Path, action_count: int, wait_fraction: float
    ) -> InputEvents:
        window = self.window
        user = RandomUser(window, path.parent, rng, self.action_log)
        yield partial(theme.set_theme, "light")
        yield partial(window.resize, 1366, 768)
        yield partial(window.open_source, path)
        try:
            yield from self._wait_until(self._is_ready)
            for _ in range(action_count):
                if not (QApplication.activeWindow() or QApplication.activePopupWidget()):
                    # There is no window manager to restore the focus.
                    yield (QApplication.activeModalWidget() or window).activateWindow
                yield from user.generate_action()
                self.action_count += 1
                if rng.random() < wait_fraction:
                    yield from self._wait_until(self._is_ready)
                yield partial(gc.collect, 0)
        except Exception:  # Still close the recording: its directory is deleted next.
            self._record_fault(traceback.format_exc())
        yield from self._close_recording(user)  # Usually during a computation.
        yield partial(window.open_source, path)  # Reload the stored state.
        yield from self._wait_until(self._is_ready)
        yield from self._close_recording(user)
        # The cohort dialog outlives its recording, so that its rows can open other recordings.
        for view in window.findChildren(CohortView):
            yield view.job.stop
            yield view.deleteLater
        for menu in window.menus.menus:
            yield partial(window.menus.populate_menu, menu)
        deadline_s = time.monotonic() + 0.6  # Longer than any pending timer.
        yield from self._wait_until(lambda: time.monotonic() > deadline_s)

    def _close_recording(self, user: RandomUser) -> InputEvents:
        window = self.window

        def is_closed() -> bool:
            return window.is_idle and not (
                window.context or window.worklist or get_visible_dialogs()
            )

        for sleep_event in self._wait_until(is_closed):
            yield sleep_event
            yield from user.dismiss_dialogs()
            yield partial(save_setting, "recent", [])  # Keeps the start page constant.
            yield partial(window.action_table.trigger, "close.recording")

    def _is_ready(self) -> bool:
        """Return whether the window is ready for input.

        A recording loaded behind a modal dialog is not displayed until the dialog closes.
        """
        context = self.window.context
        if context and context.actions.is_checked("play.toggle"):
            return True  # Page-dependent jobs stay busy during playback.
        return (
            context.frame.is_idle
            if context and QApplication.activeModalWidget()
            else self.window.is_idle
        )

    def _wait_until(self, condition: Callable[[], bool]) -> InputEvents:
        finished_count, last_progress_s = self._count_finished_candidates(), time.monotonic()
        while not condition():
            if finished_count != self._count_finished_candidates():
                finished_count, last_progress_s = (
                    self._count_finished_candidates(),
                    time.monotonic(),
                )
            if time.monotonic() - last_progress_s > _TIMEOUT_S:
                raise TimeoutError(
                    f"still busy after {_TIMEOUT_S:g} s: {self._describe_busy_jobs()}"
                )
            yield partial(time.sleep, 0.005)

    def _describe_busy_jobs(self) -> str:
        jobs = [job for job in self.window.findChildren(Job) if job.is_busy]
        delays = [delay for delay in self.window.findChildren(DebounceTimer) if delay.isActive()]
        owners = [f"{type(o).__name__} of {type(o.parent()).__name__}" for o in (*jobs, *delays)]
        return f"{owners}, with {self.window.context and self.window.context.tuning.chain}"

    def _count_finished_candidates(self) -> int:
        if not (context := self.window.context):
            return 0
        return sum(
            bool(context.results.get_full_run(c.chain).chain) for c in context.tuning.candidates
        )

    def _check_leaks(self) -> int:
        for thread in set(threading.enumerate()) - self._baseline_threads:
            self._record_fault(f"the thread {thread.name!r} is left after closing")
        if multiprocessing.active_children():
            self._record_fault("worker processes are left after closing")
        for name, count in (_count_recording_instances() - self._baseline_instances).items():
            self._record_fault(f"{count} of {name} still alive after closing")
        objects = _count_live_qobjects()
        self._baseline_objects = self._baseline_objects or objects
        if (extra_objects := objects - self._baseline_objects).total() > _MAX_EXTRA_OBJECTS:
            self._record_fault(
                f"more QObjects than after the first round: {extra_objects.most_common(8)}"
            )
        return objects.total()

    def _record_fault(self, text: str) -> None:
        self.faults.setdefault(text, "\n".join(self.action_log))

    @contextmanager
    def _capture_faults(self) -> Iterator[None]:
        def on_exception(error: BaseException | None) -> None:
            self._record_fault("".join(traceback.format_exception(error)))

        def on_warning(message: object, _: object, file: str, line: int, *args: object) -> None:
            self._record_fault(f"{file}:{line}: {message!r}")

        def on_qt_message(kind: QtMsgType, _: object, text: str) -> None:
            if (
                kind not in (QtMsgType.QtDebugMsg, QtMsgType.QtInfoMsg)
                and _PLATFORM_WARNING not in text
            ):
                self._record_fault(f"Qt: {text}")

        no_native_dialogs = Qt.ApplicationAttribute.AA_DontUseNativeDialogs
        with ExitStack() as stack:
            for owner, name, hook in (
                (sys, "excepthook", lambda _, error, __: on_exception(error)),
                (
                    sys,
                    "unraisablehook",
                    lambda format_report: on_exception(format_report.exc_value),
                ),
                (
                    threading,
                    "excepthook",
                    lambda format_report: on_exception(format_report.exc_value),
                ),
            ):
                stack.enter_context(patch.object(owner, name, hook))
            stack.enter_context(warnings.catch_warnings(action="default"))
            warnings.showwarning = on_warning  # type: ignore[assignment]
            stack.callback(install_message_handler, install_message_handler(on_qt_message))
            was_set = QApplication.testAttribute(no_native_dialogs)
            stack.callback(QApplication.setAttribute, no_native_dialogs, was_set)
            QApplication.setAttribute(no_native_dialogs)
            yield

    def close(self) -> None:
        """Close the window without prompting for marks that a failed round left unsaved."""
        if context := self.window.context:
            context.frame.close_guards.clear()
        self.window.close()

    def format_report(self) -> str:
        return "\n\n".join(
            f"{fault}\nAfter:\n{action_log}" for fault, action_log in self.faults.items()
        )


def _dispatch_events(events: InputEvents, record_fault: Callable[[str], None]) -> None:
    """Dispatch `events` from the event loop, including the nested loops of modal dialogs."""
    loop, levels = QEventLoop(), [0]

    def dispatch_next() -> None:
        level = QThread.currentThread().loopLevel()
        if loop.isRunning():
            QTimer.singleShot(1, loop, dispatch_next)
        if level <= levels[-1]:  # QTest is flushing the current input event.
            return
        levels.append(level)
        try:
            if event := next(events, None):
                event()
            elif dialog := QApplication.activeModalWidget():
                dialog.close()  # Otherwise its nested loop would never exit.
            else:
                loop.quit()
        except Exception:
            record_fault(traceback.format_exc())
        finally:
            levels.pop()

    QTimer.singleShot(0, loop, dispatch_next)
    loop.exec()


def _count_recording_instances() -> Counter[str]:
    for _ in range(3):  # Freeing a wrapper may release another reference cycle.
        gc.collect()
    return Counter(
        type(instance).__name__
        for instance in gc.get_objects()
        if type(instance) in (RecordingView, AnnotatedRecording)
    )


def _count_live_qobjects() -> Counter[str]:
    # Qt deletes the gestures of destroyed scroll areas only when another one receives an event.
    area = QScrollArea()
    area.grab()
    roots = [QApplication.instance(), *QApplication.topLevelWidgets()]
    objects = {id(o): o for root in roots if root for o in (root, *root.findChildren(QObject))}
    return Counter(type(instance).__name__ for instance in objects.values())
