"""The top-level window: opens recordings and directories, and holds the recording view."""

import gc
import os
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, override

from PySide6.QtCore import QByteArray, QEvent, QSize, Qt, QTimer
from PySide6.QtGui import QCloseEvent, QDragEnterEvent, QDropEvent, QKeyEvent, QStatusTipEvent
from PySide6.QtWidgets import QMainWindow, QMenu

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.chains.chain import Chain
from fetalview.core import FetalviewError, Recording
from fetalview.formats import saved_options
from fetalview.formats.reading import RECORDING_PATTERNS
from fetalview.formats.shared.options import (
    AmbiguousTableError,
    MarksOnlyError,
    MissingOptionError,
    ReadOptions,
)
from fetalview.session.session import Session
from fetalview.ui.app import help
from fetalview.ui.app.application import GarbageCollectorGuard, limit_heap_growth
from fetalview.ui.app.edit_actions import add_edit_actions
from fetalview.ui.app.load_job import LoadJob
from fetalview.ui.app.recent_files import load_recent_paths, populate_recent_menu, save_recent_path
from fetalview.ui.app.recording_view import RecordingView
from fetalview.ui.app.start_page import StartPage
from fetalview.ui.services.actions import Action, ActionTable, Menus
from fetalview.ui.services.user_profile import UserSettings
from fetalview.ui.settings import load_setting, save_setting
from fetalview.ui.traces.context import TraceContext
from fetalview.ui.widgets import theme
from fetalview.ui.widgets.dialogs import ask_directory, ask_open_path, show_error

if TYPE_CHECKING:
    from fetalview.ui.worklist.page import WorklistPage

_RECORDING_FILE_FILTER = f"Recordings ({' '.join(RECORDING_PATTERNS)});;All files (*)"
_PREFERRED_SIZE = QSize(1920, 1080)


class MainWindow(QMainWindow):
    def __init__(self) -> None:
        super().__init__()
        self.view: RecordingView | None = None
        self.worklist: WorklistPage | None = None
        self.has_shown_recording = self._has_left_worklist = False
        self._gc_guard = GarbageCollectorGuard(self)
        self.user_settings = UserSettings(self)
        self.action_table = ActionTable(self)
        for action in self._build_actions():
            self.action_table.add_action(action)
        self.menus = Menus(self.menuBar(), self.get_action_tables)
        self._recent_menu = QMenu("Open recent", self)
        self.menus.menus["File"].aboutToShow.connect(self._add_recent_menu)
        self._load_job = LoadJob(self, lambda: self.view)
        self.setAcceptDrops(True)
        self.setContextMenuPolicy(Qt.ContextMenuPolicy.NoContextMenu)
        if not self.restoreGeometry(QByteArray.fromBase64(load_setting("geometry", "").encode())):
            self.resize(self.screen().availableSize().boundedTo(_PREFERRED_SIZE))
        self.setWindowTitle("fetalview")
        QTimer.singleShot(0, self, self._show_start_page_if_empty)

    def show_on_screen(self) -> None:
        """Show the window, maximised if its frame would push the status bar off screen."""
        if self.height() >= self.screen().availableSize().height():
            self.showMaximized()
        else:
            self.show()

    @property
    def context(self) -> TraceContext | None:
        """The `TraceContext` of the open recording, or None if none is open."""
        return self.view.context if self.view else None

    def get_action_tables(self) -> list[ActionTable]:
        return [self.action_table, *([self.context.actions] if self.context else [])]

    @property
    def is_idle(self) -> bool:
        return not self._load_job.is_loading and all(
            widget.is_idle for widget in (self.view, self.worklist) if widget
        )

    def _build_actions(self) -> list[Action]:
        return [
            Action(
                "open.file",
                "File",
                "Open…",
                self._ask_file,
                ("Ctrl+O",),
                icon="open",
                tip="EDF, BDF, WFDB, a table, MAT or NumPy",
            ),
            Action(
                "open.folder",
                "File",
                "Open a folder…",
                self._ask_directory,
                ("Ctrl+Shift+O",),
                tip="List a study's recordings, raters and agreement",
            ),
            Action(
                "open.physionet",
                "File",
                "Open from PhysioNet…",
                self._ask_physionet,
                tip="Download a public recording with its annotations",
            ),
            Action(
                "open.again",
                "File",
                "Reopen with other import options…",
                self._reopen_with_options,
                enabled=self._can_reopen,
            ),
            Action(
                "demo.labour",
                "File/Simulated",
                "Simulated labour",
                partial(self.open_demo, "labour"),
                tip="Abdominal leads, with known beats",
            ),
            Action(
                "demo.scalp",
                "File/Simulated",
                "Simulated scalp EEG",
                partial(self.open_demo, "scalp"),
                tip="Seven EEG patterns mixed with the fetal ECG",
            ),
            Action(
                "demo.custom",
                "File/Simulated",
                "Simulate a recording…",
                self._ask_simulation,
                tip="Twins, decelerations, movement, noise",
            ),
            Action(
                "close.recording",
                "File",
                "Close",
                self._close_current_page,
                ("Ctrl+W",),
                enabled=lambda: bool(self.view or self.worklist),
                tip="Close the recording, or the worklist if none is open",
                order=9,
            ),
            *(
                Action(
                    f"worklist.{name}",
                    "Go",
                    text,
                    callback,
                    keys,
                    enabled=self._is_in_worklist,
                    order=9,
                )
                for name, text, callback, keys in (
                    (
                        "next",
                        "Next recording",
                        partial(self._open_adjacent_recording, 1),
                        ("Ctrl+PgDown",),
                    ),
                    (
                        "previous",
                        "Previous recording",
                        partial(self._open_adjacent_recording, -1),
                        ("Ctrl+PgUp",),
                    ),
                    ("show", "Back to the worklist", self._close_current_page, ()),
                )
            ),
            Action("close.quit", "File", "Quit", self.close, ("Ctrl+Q",), order=9),
            Action(
                "theme.dark",
                "View",
                "Dark theme",
                self._toggle_theme,
                checked=lambda: theme.get_theme() is theme.DARK,
                order=9,
            ),
            Action("help.manual", "Help", "Manual", self._show_manual, ("F1",)),
            Action("help.keys", "Help", "Keys", self._show_shortcuts, ("?",)),
            Action("help.log", "Help", "Open the log", help.open_log),
            Action("about.program", "Help", "About fetalview", partial(help.show_about, self)),
        ]

    def open_source(
        self, source: Path | str | Recording, options: ReadOptions | None = None
    ) -> None:
        """Read `source` in the background and show it.

        On failure the open recording is unchanged.
        """
        if isinstance(source, Recording):
            self.show_recording(AnnotatedRecording(source))
            return
        path = Path(source)
        if os.path.isdir(path):
            self.open_directory(path, options)
            return
        self._load_job.load(
            lambda: AnnotatedRecording.open(
                path, options or saved_options.load_saved_options(path)
            ),
            self.show_recording,
            partial(self.handle_open_error, path),
        )

    def open_directory(
        self, directory: Path, options: ReadOptions | None = None, chain: Chain | None = None
    ) -> None:
        """Show the worklist of `directory`.

        `options` and `chain` apply to each of its recordings.
        """
        from fetalview.batch.worklist import Worklist, WorklistRow
        from fetalview.ui.worklist.page import WorklistPage

        def show_worklist(rows: list[WorklistRow]) -> None:
            if self._close_view():
                self._close_worklist()
                self.worklist = WorklistPage(self, worklist, rows, self.user_settings, chain)
                self.worklist.open_requested.connect(lambda path: self.open_source(path, options))
                self._has_left_worklist = False
                save_recent_path(directory)
                self._show_start_page_if_empty()

        worklist = Worklist(directory.absolute(), options)
        self._load_job.load(
            worklist.list_rows, show_worklist, partial(self.handle_open_error, directory)
        )

    def open_demo(self, scenario: str) -> None:
        from fetalview.simulate.scenarios import SCENARIOS

        self._load_job.load(lambda: SCENARIOS[scenario].simulate().recording, self.open_source)

    def handle_open_error(self, path: Path, error: FetalviewError) -> None:
        """Prompt for missing import options, or report why the file cannot be opened."""
        if isinstance(error, MissingOptionError | AmbiguousTableError):
            self._ask_import_options(path, error)
        elif isinstance(error, MarksOnlyError) and self.view is not None:
            self.view.marks_file_opened.emit(path)
        else:
            show_error(self, error, "Cannot open the file")

    def show_recording(self, annotated: AnnotatedRecording, chain: Chain | None = None) -> None:
        if not self._close_view():
            return
        recording, self.has_shown_recording = annotated.recording, True
        if recording.path is not None:
            annotated.store.refresh()  # It may just have been saved on closing.
        worklist_page = (
            self.worklist if self.worklist and self.worklist.find_row(recording.path) else None
        )
        if recording.path is not None and worklist_page is None:
            save_recent_path(recording.path)
        limit_heap_growth(recording)
        session = Session(annotated, chain or (worklist_page.chain if worklist_page else None))
        self.user_settings.apply_to_session(session)
        self.view = view = RecordingView(self, session)
        view.workspaces.actions_changed.connect(self.menus.hide_empty_menus)
        add_edit_actions(view.context, self.action_table["open.file"])
        if self.worklist and self.centralWidget() is self.worklist:
            self.takeCentralWidget()
            self.worklist.setParent(self)
        self.setCentralWidget(view)
        if worklist_page and recording.path:
            from fetalview.ui.worklist.navigation import WorklistNavigator, resume_review

            # Rightmost, so that its buttons do not move when an indicator appears.
            view.statusBar().addPermanentWidget(
                WorklistNavigator(worklist_page, recording.path, self.action_table)
            )
            resume_review(session)
            if not self._has_left_worklist:
                view.workspaces.switch_to("Annotate")
            self._has_left_worklist = True
        name = recording.path.name if recording.path else recording.name
        self.setWindowTitle(f"{name}{' (simulated)' * recording.simulated} – fetalview")
        view.context.traces.setFocus()

    def _close_view(self) -> bool:
        if self.view is not None:
            if not self.view.can_close():
                return False
            self.view.shut_down()
            self.view = None
            QTimer.singleShot(500, self, gc.collect)
        return True

    def _close_current_page(self) -> None:
        if self.view is None:
            self._close_worklist()
        if self._close_view():
            self._show_start_page_if_empty()

    def _close_worklist(self) -> None:
        if worklist_page := self.worklist:
            self.worklist = None
            worklist_page.shut_down()
            worklist_page.deleteLater()

    def _is_in_worklist(self) -> bool:
        return bool(self.worklist and self.worklist.find_row(self._get_recording_path()))

    def _open_adjacent_recording(self, direction: int) -> None:
        worklist_page, path = self.worklist, self._get_recording_path()
        if worklist_page and path and (rows := worklist_page.get_adjacent_rows(path, direction)):
            worklist_page.open_requested.emit(rows[0].path)
        elif self.view:
            boundary_name = "last" if direction > 0 else "first"
            self.view.show_status(
                f"This is the {boundary_name} recording; Ctrl+W goes back to the worklist"
            )

    def _show_start_page_if_empty(self) -> None:
        """If no recording is open, show the worklist, or the start page if there is none."""
        if self.view is None:
            self.menus.hide_empty_menus()
        if self.view is None and self.worklist:
            self.setCentralWidget(self.worklist)
            self.worklist.show()
            self.setWindowTitle(f"{self.worklist.title} – fetalview")
        elif self.view is None:
            self.setCentralWidget(
                StartPage(self.action_table, load_recent_paths(), self.open_source)
            )
            self.setWindowTitle("fetalview")

    def _add_recent_menu(self) -> None:
        populate_recent_menu(self._recent_menu, self.open_source)
        self.menus.menus["File"].insertMenu(self.action_table["open.physionet"], self._recent_menu)

    def _get_recording_path(self) -> Path | None:
        return self.context.recording.path if self.context else None

    def _ask_file(self) -> None:
        if path := ask_open_path(self, "Open a recording", _RECORDING_FILE_FILTER):
            self.open_source(path)

    def _ask_directory(self) -> None:
        if directory := ask_directory(self, "Open a folder of recordings"):
            self.open_source(directory)

    def _can_reopen(self) -> bool:
        """Return whether the recording's file can be reopened with other import options.

        False while blinded if the header has comments: the import dialog previews them, and they
        may contain the outcome.
        """
        if self.context is None or self._get_recording_path() is None:
            return False
        session = self.context.session
        return session.blinding.is_off or not session.annotated.recording.header.get("comments")

    def _reopen_with_options(self) -> None:
        if path := self._get_recording_path():
            self._ask_import_options(path, None)

    def _ask_import_options(self, path: Path, error: FetalviewError | None) -> None:
        from fetalview.ui.files.import_dialog import ask_read_options

        if options := ask_read_options(self, path, error):
            self.open_source(path, options)

    def _ask_physionet(self) -> None:
        from fetalview.ui.files.physionet_dialog import ask_physionet

        if path := ask_physionet(self):
            self.open_source(path)

    def _ask_simulation(self) -> None:
        from fetalview.ui.files.import_dialog import ask_read_options
        from fetalview.ui.simulate.dialog import ask_simulation

        if recording := ask_simulation(self, ask_read_options):
            self.open_source(recording)

    def _toggle_theme(self) -> None:
        theme.set_theme("light" if theme.get_theme() is theme.DARK else "dark")
        save_setting("theme", theme.get_theme().name)

    def _show_manual(self) -> None:
        if context := self.context:
            help.show_manual(self, help.get_topic(context.frame, context.kind))
        else:
            help.show_manual(self, help.TOPICS["Worklist" if self.worklist else "Start"])

    def _show_shortcuts(self) -> None:
        help.ShortcutSheet(
            self,
            (
                action
                for table in self.get_action_tables()
                for action in table.list_visible_actions()
            ),
        ).show()

    @override
    def keyPressEvent(self, event: QKeyEvent) -> None:
        view = self.view
        if view is not None and event.key() == Qt.Key.Key_Escape:
            view.context.traces.cancel_gesture()
            view.context.traces.setFocus()
        elif not any(table.handle_key_press(event) for table in reversed(self.get_action_tables())):
            event.ignore()

    @override
    def event(self, event: QEvent) -> bool:
        if isinstance(event, QStatusTipEvent) and self.view is not None:
            self.view.show_status(event.tip())
            return True
        return super().event(event)

    @override
    def dragEnterEvent(self, event: QDragEnterEvent) -> None:
        if any(url.isLocalFile() for url in event.mimeData().urls()):
            event.acceptProposedAction()

    @override
    def dropEvent(self, event: QDropEvent) -> None:
        self.open_source(
            next(url.toLocalFile() for url in event.mimeData().urls() if url.isLocalFile())
        )

    @override
    def closeEvent(self, event: QCloseEvent) -> None:
        if not self._close_view():
            event.ignore()
            return
        self._load_job.shut_down()
        self._close_worklist()
        self._gc_guard.release()
        save_setting("geometry", self.saveGeometry().toBase64().toStdString())
