"""The frame around one recording's traces: toolbar, docks, tabs, banners and status bar."""

from collections.abc import Callable
from typing import override

from PySide6.QtCore import QSize, Qt, QTimer, Signal
from PySide6.QtGui import QAction, QResizeEvent
from PySide6.QtWidgets import (
    QDockWidget,
    QMainWindow,
    QSizePolicy,
    QStackedWidget,
    QStatusBar,
    QToolBar,
    QToolButton,
    QWidget,
)

from fetalview.ui.widgets import theme
from fetalview.ui.widgets.banner import Banner
from fetalview.ui.widgets.dialogs import show_error
from fetalview.ui.widgets.layouts import hbox, vbox
from fetalview.ui.widgets.result_tabs import ResultTabs
from fetalview.ui.widgets.text import ElidedLabel

_MAX_BANNER_COUNT = 3
_TOOLBAR_MARGINS_PX = 16
# Window heights. Below the first there is space for little but the traces; below the second,
# for the EEG trends or the Results dock, but not both.
MEDIUM_WINDOW_PX, LARGE_WINDOW_PX = 600, 900


class Frame(QMainWindow):
    """Recording-independent container. Objects that features create share its lifetime."""

    theme_changed = Signal()
    workspace_changed = Signal()
    resized = Signal()
    # Emitted with a tab's title before it is shown, since it may belong to another workspace.
    tab_requested = Signal(str)
    # Emitted with the path when the user opens or drops a file that contains only annotations.
    marks_file_opened = Signal(object)

    def __init__(self, parent: QWidget) -> None:
        super().__init__(parent)
        self.setWindowFlags(Qt.WindowType.Widget)
        # An interrupted animation leaves a dock at an intermediate size.
        self.setAnimated(False)
        self.workspace = ""
        # Each callback can veto closing by returning False.
        self.close_guards: list[Callable[[], bool]] = []
        theme.get_theme_state().changed.connect(self.theme_changed)

        self.setCentralWidget(central_widget := QWidget())
        # Index 0 holds the traces.
        self.signal_stack = QStackedWidget()
        self._central_layout = vbox(
            (self.signal_stack, 1), parent=central_widget, margins=0, spacing=0
        )

        # In a narrow window `toolbar` overflows first, so that the workspace buttons stay visible.
        self.toolbar, self.outer_toolbar = (
            QToolBar("Toolbar", movable=False, iconSize=QSize(20, 20)) for _ in range(2)
        )
        self.toolbar.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Preferred)
        self.toolbar.setMinimumWidth(100)
        self._style_toolbar()
        self.theme_changed.connect(self._style_toolbar)
        self.outer_toolbar.setObjectName("toolbar")
        self.outer_toolbar.addWidget(self.toolbar)
        self.addToolBar(self.outer_toolbar)
        self.setContextMenuPolicy(Qt.ContextMenuPolicy.NoContextMenu)
        self.tools_separator: QAction = self.toolbar.addSeparator()

        self.result_tabs = ResultTabs()
        self.chain_dock = self._create_dock("Chain", "Chain", QWidget())
        self.marks_dock = self._create_dock("Annotations", "Marks", QWidget())
        self.results_dock = self._create_dock("Results", "Metrics", self.result_tabs)
        self.results_dock.setTitleBarWidget(QWidget())

        self.setStatusBar(QStatusBar(sizeGripEnabled=False))
        self.status_label = ElidedLabel(muted=True)
        self.statusBar().setContentsMargins(6, 0, 8, 0)
        self.statusBar().addWidget(self.status_label, 1)
        self.statusBar().addPermanentWidget(indicators := QWidget())
        self._status_layout = hbox(parent=indicators, margins=0, spacing=6)
        self._message_timer = QTimer(self, singleShot=True, interval=10_000)
        self._message_timer.timeout.connect(lambda: self.status_label.setText(""))
        self.resize(parent.size())  # Docks restored in a smaller frame would stay shrunk.

    def _style_toolbar(self) -> None:
        """Apply the style sheet. Widgets under one follow a new palette only when it is reset."""
        self.toolbar.setStyleSheet("")
        self.toolbar.setStyleSheet("QToolBar { border: 0; padding: 0; margin: 0 }")

    def _create_dock(self, title: str, key: str, content: QWidget) -> QDockWidget:
        """Return a new dock. Stored layouts identify it by `key`."""
        dock = QDockWidget(title, self)
        dock.setObjectName(key)
        feature = QDockWidget.DockWidgetFeature
        dock.setFeatures(feature.DockWidgetClosable | feature.DockWidgetMovable)
        dock.setWidget(content)
        self.addDockWidget(Qt.DockWidgetArea.BottomDockWidgetArea, dock)
        return dock

    @override
    def resizeEvent(self, event: QResizeEvent) -> None:
        super().resizeEvent(event)
        self.resized.emit()

    @property
    def is_toolbar_overflowing(self) -> bool:
        widgets = (
            toolbar.widgetForAction(action)
            for toolbar in (self.toolbar, self.outer_toolbar)
            for action in toolbar.actions()
            if action.isVisible()
        )
        widths_px = [w.sizeHint().width() + 1 for w in widgets if w is not self.toolbar]
        return sum(widths_px) + _TOOLBAR_MARGINS_PX > self.width()

    @property
    def shows_results(self) -> bool:
        return not (self.results_dock.isHidden() or self.result_tabs.is_collapsed)

    @property
    def shows_traces(self) -> bool:
        return self.signal_stack.currentIndex() == 0

    def show_tab(self, title: str) -> QWidget:
        self.tab_requested.emit(title)
        self.results_dock.setVisible(self.results_dock.isEnabled())
        return self.result_tabs.activate_tab(title)

    def add_toolbar_widget(self, name: str, widget: QWidget) -> None:
        """Add `widget`, hidden until the workspace finds that `name` applies to the recording."""
        action = self.toolbar.addWidget(widget)
        action.setObjectName(name)
        action.setVisible(False)

    def add_toolbar_button(self, name: str, action: QAction) -> None:
        """Add a button that `name` can hide while `action` stays in its menu."""
        button = QToolButton(autoRaise=True)
        button.setIconSize(self.toolbar.iconSize())
        button.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        button.setDefaultAction(action)
        self.add_toolbar_widget(name, button)

    def add_status_widget(self, widget: QWidget) -> None:
        self._status_layout.addWidget(widget)

    def show_status(self, text: str) -> None:
        self.status_label.setText(text)
        self._message_timer.start()

    def show_error(self, error: object) -> None:
        show_error(self.window(), error)

    def show_banner(
        self, text: str, button_text: str = "", on_click: Callable[[], object] | None = None
    ) -> None:
        """Show `text` above the traces until it is dismissed."""
        visible_banners = [banner for banner in self.findChildren(Banner) if not banner.isHidden()]
        if all(banner.text != text for banner in visible_banners):
            for banner in visible_banners[: max(len(visible_banners) + 1 - _MAX_BANNER_COUNT, 0)]:
                banner.dismiss()
            banner = Banner(text, button_text, on_click)
            self._central_layout.insertWidget(self._central_layout.count() - 1, banner)
            banner.show()
