"""Navigation from an open recording to its neighbours in the worklist, and back to the list."""

from pathlib import Path

from PySide6.QtWidgets import QToolButton, QWidget

from fetalview.annotations.edits.reviewed_intervals import find_resume_time_s
from fetalview.session.session import Session
from fetalview.ui.services.actions import ActionTable
from fetalview.ui.widgets.icons import create_icon_button
from fetalview.ui.widgets.layouts import hbox
from fetalview.ui.worklist.page import WorklistPage


def resume_review(session: Session) -> None:
    """Move the viewport of `session` to the active rater's resume position.

    The position is derived from the rater's marks, so it is available on any machine.
    """
    layer = session.editor.layer
    if (time_s := find_resume_time_s(layer, session.recording)) is not None:
        session.viewport.move_to(time_s)
    elif session.annotated.raters and not layer.is_started:
        # The saved viewport may be another rater's.
        session.viewport.move_to(0.0)


class WorklistNavigator(QWidget):
    """Status bar widget. It also requests precomputed proposals for the next recordings."""

    def __init__(self, page: WorklistPage, path: Path, actions: ActionTable) -> None:
        super().__init__()
        paths = [row.path for row in page.table.visible_rows]
        position_text = (
            f"{paths.index(path) + 1:,} of {len(paths):,}" if path in paths else "Worklist"
        )
        buttons = {
            "previous": create_icon_button("left", "Previous recording"),
            "show": QToolButton(autoRaise=True),
            "next": create_icon_button("right", "Next recording"),
        }
        buttons["show"].setText(position_text)
        for name, button in buttons.items():
            button.setToolTip(actions[f"worklist.{name}"].toolTip())
            button.setMaximumHeight(20)
            button.clicked.connect(lambda _=False, name=name: actions.trigger(f"worklist.{name}"))
        following_rows = page.get_adjacent_rows(path, 1)
        buttons["previous"].setEnabled(bool(page.get_adjacent_rows(path, -1)))
        buttons["next"].setEnabled(bool(following_rows))
        hbox(*buttons.values(), parent=self, margins=0, spacing=0)
        page.table.select_path(path)
        page.proposals.request_paths([row.path for row in following_rows])
