"""The Annotations dock: the Beats, Events, Raters and Agreement tabs, where they apply."""

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QFrame, QScrollArea, QTabWidget

from fetalview.annotations.marks.document import SPANS
from fetalview.core import Role
from fetalview.ui.marks.adjudication import Adjudication
from fetalview.ui.marks.agreement_panel import AgreementPanel
from fetalview.ui.marks.beat_panel import BeatPanel
from fetalview.ui.marks.event_panel import EventPanel
from fetalview.ui.marks.marking import BEAT_TOOL, SPAN_TOOL, Marking
from fetalview.ui.marks.rater_panel import RaterPanel
from fetalview.ui.settings import load_setting, save_setting

_TITLES = ("Beats", "Events", "Raters", "Agreement")
# The tabs that activate a tool, and that follow the active tool.
_TOOL_TITLES = _TITLES[:2]


class MarksDock(QTabWidget):
    def __init__(self, marking: Marking, adjudication: Adjudication) -> None:
        super().__init__(documentMode=True, usesScrollButtons=False)
        self._marking = marking
        self.setMinimumWidth(280)
        self.beat_panel, self.event_panel = BeatPanel(marking), EventPanel(marking)
        self.rater_panel = RaterPanel(marking)
        self.agreement_panel = AgreementPanel(marking, adjudication)
        self.tabBar().setExpanding(True)
        self.tabBar().setFocusPolicy(Qt.FocusPolicy.TabFocus)
        panels = (self.beat_panel, self.event_panel, self.rater_panel, self.agreement_panel)
        for title, panel in zip(_TITLES, panels, strict=True):
            scroll_area = QScrollArea(widgetResizable=True)
            scroll_area.setFocusPolicy(Qt.FocusPolicy.NoFocus)
            scroll_area.setFrameShape(QFrame.Shape.NoFrame)
            scroll_area.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
            scroll_area.setWidget(panel)
            self.addTab(scroll_area, title)
        is_ecg = marking.has_beats and Role.EEG not in marking.session.recording.roles
        self._setting_key = f"annotations/tab/{'ecg' if is_ecg else 'other'}"
        self._restore_tab()
        self.currentChanged.connect(lambda: save_setting(self._setting_key, self.current_title))
        self.tabBarClicked.connect(self._on_tab_clicked)
        marking.changed.connect(self._update_tabs)
        marking.redrawn.connect(self._update_tabs)

    @property
    def current_title(self) -> str:
        return _TITLES[self.currentIndex()]

    def show_tab(self, title: str) -> None:
        self.setCurrentIndex(_TITLES.index(title))

    def _restore_tab(self) -> None:
        marking, title = self._marking, load_setting(self._setting_key, "")
        if title in _TOOL_TITLES and marking.traces.tool.id not in (BEAT_TOOL, SPAN_TOOL):
            marking.on_spans = title == "Events" or not marking.has_beats
        if title in _TITLES:
            self.show_tab(title)
        self._update_tabs()

    def _on_tab_clicked(self, index: int) -> None:
        if index >= 0 and _TITLES[index] in _TOOL_TITLES:
            self._marking.update_state(on_spans=_TITLES[index] == "Events")
            self._marking.activate_tool()

    def _update_tabs(self) -> None:
        """Hide the tabs that do not apply, and follow the active tool."""
        marking, title = self._marking, self.current_title
        visibility = {"Beats": marking.has_beats, "Agreement": marking.can_compare_raters}
        lists_beats = title == "Events" and self.event_panel.track != SPANS
        if (title in _TOOL_TITLES and not lists_beats) or not visibility.get(title, True):
            self.show_tab("Events" if marking.on_spans or not marking.has_beats else "Beats")
        for name, is_visible in visibility.items():
            self.setTabVisible(_TITLES.index(name), is_visible)
