"""The Help menu: the manual's topic for each panel, the shortcut sheet and the About box."""

import html
from collections.abc import Iterable

from PySide6.QtCore import Qt, QUrl
from PySide6.QtGui import QDesktopServices
from PySide6.QtWidgets import QDockWidget, QMessageBox, QTabWidget, QTextBrowser, QWidget

from fetalview.core import FetalviewError
from fetalview.core.version import RESEARCH_NOTICE, VERSION
from fetalview.ui.app.application import get_log_path
from fetalview.ui.app.arrangement import REVIEW
from fetalview.ui.services.actions import Action, format_shortcut
from fetalview.ui.services.recording_kind import RecordingKind
from fetalview.ui.widgets import theme
from fetalview.ui.widgets.dialog import Dialog
from fetalview.ui.widgets.frame import Frame
from fetalview.ui.widgets.layouts import vbox

# The manual's `page.md#anchor` for each page, workspace, dock and tab, by title. The Review
# workspace has one per recording kind.
TOPICS: dict[str, str] = {
    "Start": "index.md",
    "Worklist": "studies.md#the-worklist",
    RecordingKind.ECG: "guide-heart.md",
    RecordingKind.CTG: "ctg.md",
    RecordingKind.SCALP_EEG: "guide-eeg.md",
    RecordingKind.NEONATAL_EEG: "guide-eeg.md",
    RecordingKind.UNASSIGNED: "files.md#roles",
    "Annotate": "annotations.md",
    "Methods": "guide-methods.md",
    "Chain": "window.md#the-chain-panel",
    "Beats": "annotations.md#correcting-beats",
    "Events": "annotations.md#events",
    "Raters": "studies.md#raters-and-blinding",
    "Compare": "comparing.md#the-compare-tab",
    "Sweep": "comparing.md#sweep-and-optimise",
    "Heart rate": "heart-rate.md",
    "FIGO": "ctg.md",
    "Averaged ECG": "fetal-ecg.md#the-signal-averaged-ecg",
    "EEG summary": "reading-eeg.md#measurements",
    "ECG removal": "scalp-eeg.md#checking-the-removal",
    "Spectrum": "scalp-eeg.md#checking-the-removal",
    "Event average": "reading-eeg.md#eeg-changes-around-events",
    "Agreement": "studies.md#agreement",
}

# Navigation groups are listed before editing groups.
_GROUP_ORDER = (
    "Go",
    "View",
    "Channels",
    "Mouse",
    "File",
    "Edit",
    "Chain",
    "Analyse",
    "Help",
    "Annotations",
)
_COLUMN_COUNT = 3
_MOUSE_GESTURES = (
    ("Wheel", "Scroll in time"),
    ("Ctrl+wheel", "Zoom about the pointer"),
    ("Shift+wheel", "Change the sensitivity"),
    ("Shift+drag", "Select an interval"),
    ("Click a label", "Select the channel; Ctrl adds"),
    ("Drag a label", "Reorder; drag its edge to resize"),
    ("Esc", "Cancel a gesture"),
)


def get_topic(frame: Frame, kind: RecordingKind) -> str:
    """Return the topic of the dock that has the pointer or the focus, else of the workspace."""
    docks = [dock for dock in frame.findChildren(QDockWidget) if dock.isVisible()]
    active_docks = [dock for dock in docks if dock.underMouse()] + [
        dock for dock in docks if dock.isAncestorOf(frame.focusWidget())
    ]
    title = kind if frame.workspace == REVIEW else frame.workspace
    if active_docks:
        tabs = active_docks[0].findChild(QTabWidget)
        title = tabs.tabText(tabs.currentIndex()) if tabs else active_docks[0].windowTitle()
    return TOPICS.get(title, TOPICS["Start"])


def show_manual(parent: QWidget, topic: str) -> None:
    from fetalview.ui.app.manual import ManualWindow

    window = parent.findChild(ManualWindow) or ManualWindow(parent)
    window.show()
    window.activateWindow()
    window.show_topic(topic)


class ShortcutSheet(Dialog):
    def __init__(self, parent: QWidget, actions: Iterable[Action]) -> None:
        super().__init__(parent)
        self.setWindowTitle("Keys")
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self.resize(min(1240, parent.width() - 40), min(690, parent.height() - 40))
        groups: dict[str, list[tuple[str, str]]] = {name: [] for name in _GROUP_ORDER}
        for action in actions:
            if action.keys:
                keys = " or ".join(map(format_shortcut, action.keys))
                groups[action.menu.split("/")[0]].append((keys, action.text.rstrip("…")))
        groups["Mouse"] = list(_MOUSE_GESTURES)
        columns = _balance_columns(groups)
        cells = "".join(f"<td width='33%'><table>{''.join(rows)}</table></td>" for rows in columns)
        self.browser = QTextBrowser()
        self.browser.setHtml(f"<table width='100%' cellpadding='6'><tr>{cells}</tr></table>")
        vbox(self.browser, parent=self, margins=0)


def _balance_columns(groups: dict[str, list[tuple[str, str]]]) -> list[list[str]]:
    """Split `groups` into columns of similar length. A group that is split repeats its title."""
    rows_per_column = sum(len(rows) + 1 for rows in groups.values() if rows) // _COLUMN_COUNT + 2
    columns: list[list[str]] = [[]]
    for title, rows in groups.items():
        while rows:
            if (
                len(columns[-1]) + min(len(rows), 4) >= rows_per_column
                and len(columns) < _COLUMN_COUNT
            ):
                columns.append([])
            free_row_count = (
                rows_per_column - len(columns[-1]) - 1
                if len(columns) < _COLUMN_COUNT
                else len(rows)
            )
            columns[-1] += _format_html_rows(title, rows[: max(free_row_count, 1)])
            rows = rows[max(free_row_count, 1) :]
    return columns


def _format_html_rows(title: str, rows: list[tuple[str, str]]) -> list[str]:
    key_style = f"color: {theme.get_theme().accent}; padding-right: 10px"
    return [f"<tr><td colspan='2' style='padding-top: 8px'><b>{title}</b></td></tr>"] + [
        f"<tr><td style='{key_style}'>{html.escape(keys)}</td><td>{html.escape(text)}</td></tr>"
        for keys, text in rows
    ]


def show_about(parent: QWidget) -> None:
    QMessageBox.about(
        parent,
        "About fetalview",
        f"<h3>fetalview {VERSION}</h3><p>Review, annotate and measure the fetal ECG, the CTG, "
        f"and fetal and neonatal EEG.</p>"
        f"<p>{RESEARCH_NOTICE}</p><p>MIT licence. Built on Qt (LGPL), pyqtgraph, NumPy "
        "and SciPy.</p>",
    )


def open_log() -> None:
    if not QDesktopServices.openUrl(QUrl.fromLocalFile(get_log_path())):
        raise FetalviewError(f"No application could open the log file {get_log_path()}")
