"""The tabs of the Results dock. Each is built when it is first shown."""

from collections.abc import Callable, Sequence
from typing import override

from PySide6.QtCore import QTimer, Signal
from PySide6.QtGui import QShowEvent
from PySide6.QtWidgets import QFrame, QScrollArea, QStackedWidget, QTabWidget, QWidget

from fetalview.import_lock import IMPORT_POLL_MS, is_import_in_progress
from fetalview.ui.widgets.icons import create_icon_button, get_icon

_MIN_HEIGHT_PX, _MAX_HEIGHT_PX = 110, 16_777_215


class _LazyTab(QScrollArea):
    def __init__(self, parent: QWidget, factory: Callable[[], QWidget]) -> None:
        super().__init__(parent)
        self.hide()
        self._factory = factory
        self.setWidgetResizable(True)
        self.setFrameShape(QFrame.Shape.NoFrame)

    def get_content(self) -> QWidget:
        if (widget := self.widget()) is None:
            self.setWidget(widget := self._factory())
        return widget

    @override
    def showEvent(self, event: QShowEvent) -> None:
        super().showEvent(event)
        QTimer.singleShot(0, self, self._build_if_visible)

    def _build_if_visible(self) -> None:
        if not self.isVisible():
            return
        # The factory imports its module, which would block the GUI thread behind a job's import.
        if is_import_in_progress():
            QTimer.singleShot(IMPORT_POLL_MS, self, self._build_if_visible)
        else:
            self.get_content()


class ResultTabs(QTabWidget):
    """Displays a subset of the registered tabs, and can collapse to its tab bar."""

    # Emitted when the user collapses or expands the widget.
    toggled = Signal()

    def __init__(self) -> None:
        super().__init__(documentMode=True)
        self.is_collapsed = False
        self._tabs: dict[str, _LazyTab] = {}
        self._titles: Sequence[str] = ()
        # Retained while its tab is not yet registered.
        self.selected_title = ""
        self._is_rebuilding = False
        self.collapse_button = create_icon_button("down", "Collapse or expand the results")
        self.collapse_button.clicked.connect(self._toggle_collapsed)
        self.setCornerWidget(self.collapse_button)
        self.tabBarClicked.connect(self._expand)
        self.currentChanged.connect(self._store_selection)

    @property
    def has_pending_tab(self) -> bool:
        return any(tab.isVisible() and tab.widget() is None for tab in self._tabs.values())

    def add_lazy_tab(self, title: str, factory: Callable[[], QWidget]) -> None:
        self._tabs[title] = _LazyTab(self, factory)
        if title in self._titles:
            self.set_titles(self._titles, self.selected_title)

    def set_titles(self, titles: Sequence[str], selected_title: str = "") -> None:
        """Display the tabs named in `titles`, and select `selected_title` or else the first."""
        self._titles, self._is_rebuilding = titles, True
        self.selected_title = selected_title if selected_title in titles else titles[0]
        self.clear()
        for title in titles:
            if title in self._tabs:
                self.addTab(self._tabs[title], title)
        if self.selected_title in self._tabs:
            self.setCurrentWidget(self._tabs[self.selected_title])
        self._is_rebuilding = False
        self.set_collapsed(self.is_collapsed)

    def activate_tab(self, title: str) -> QWidget:
        self._expand()
        self.setCurrentWidget(self._tabs[title])
        return self._tabs[title].get_content()

    def set_collapsed(self, is_collapsed: bool) -> None:
        self.is_collapsed = is_collapsed
        bar_px = max(self.tabBar().sizeHint().height(), self.fontMetrics().height() + 10)
        self.setMinimumHeight(bar_px if is_collapsed else _MIN_HEIGHT_PX)
        self.setMaximumHeight(bar_px if is_collapsed else _MAX_HEIGHT_PX)
        # A hidden tab is neither built nor refreshed.
        if stack := self.findChild(QStackedWidget, "qt_tabwidget_stackedwidget"):
            stack.setHidden(is_collapsed)
        self.collapse_button.setIcon(get_icon("up" if is_collapsed else "down"))

    def _expand(self) -> None:
        if self.is_collapsed:
            self._toggle_collapsed()

    def _toggle_collapsed(self) -> None:
        self.set_collapsed(not self.is_collapsed)
        self.toggled.emit()

    def _store_selection(self, index: int) -> None:
        if not self._is_rebuilding:
            self.selected_title = self.tabText(index)
