"""The context passed to each UI feature."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from PySide6.QtWidgets import QWidget

from fetalview.core import Recording
from fetalview.session.run_results import Results
from fetalview.session.session import Session
from fetalview.session.tuning import Tuning
from fetalview.session.viewport import Viewport
from fetalview.ui.services.actions import Action, ActionTable
from fetalview.ui.services.live_chain import LiveChain
from fetalview.ui.services.recording_kind import RecordingKind, classify_recording
from fetalview.ui.widgets.frame import Frame


@dataclass(frozen=True, eq=False)
class Context:
    """Stateless bundle of the model and the services of one open recording."""

    session: Session
    frame: Frame
    actions: ActionTable
    live_chain: LiveChain

    @property
    def recording(self) -> Recording:
        return self.session.recording

    @property
    def kind(self) -> RecordingKind:
        return classify_recording(self.recording)

    @property
    def viewport(self) -> Viewport:
        return self.session.viewport

    @property
    def results(self) -> Results:
        return self.session.results

    @property
    def tuning(self) -> Tuning:
        return self.session.tuning

    def add_tab(self, title: str, factory: Callable[[], QWidget], tip: str = "") -> None:
        """Register a tab of the Results dock, and its item in the Analyse menu.

        `app/arrangement.py` lists the recordings and workspaces that show it.
        """
        self.frame.result_tabs.add_lazy_tab(title, factory)
        show_tab, is_enabled = (
            partial(self.frame.show_tab, title),
            self.frame.results_dock.isEnabled,
        )
        self.actions.add_action(
            Action(
                f"tab.{title}", "Analyse", title, show_tab, enabled=is_enabled, tip=tip, order=-1
            )
        )
