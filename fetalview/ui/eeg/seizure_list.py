"""The table of seizures in the EEG summary, in which each can be accepted or rejected."""

from functools import partial

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QPushButton

from fetalview.analysis.event_listing import set_event_status
from fetalview.analysis.events import EventList, Status
from fetalview.analysis.seizures import ListedDischarge
from fetalview.core import FetalviewError
from fetalview.ui.traces.context import TraceContext
from fetalview.ui.widgets.seizure_table import SEIZURE_COLUMNS, format_discharge_row
from fetalview.ui.widgets.table import Cell, Table


class SeizureList(Table):
    """`buttons` accept or reject the selected row; the parent lays them out."""

    def __init__(self, context: TraceContext) -> None:
        super().__init__(["Event", *SEIZURE_COLUMNS])
        self._context = context
        self._discharges: list[ListedDischarge] = []
        self.buttons = (QPushButton("Accept"), QPushButton("Reject"))
        for button, status in zip(self.buttons, (Status.ACCEPTED, Status.REJECTED), strict=True):
            button.setFocusPolicy(Qt.FocusPolicy.TabFocus)
            button.setToolTip(f"{button.text()} the selected event")
            button.clicked.connect(partial(self._set_status, status))
        self.setToolTip("Click an event to go to its onset")
        self.cellClicked.connect(self._go_to_discharge)
        self.itemSelectionChanged.connect(self._update_buttons)

    def set_discharges(self, discharges: list[ListedDischarge]) -> None:
        self.clearSelection()
        self._discharges, rows = discharges, []
        origin = self._context.traces.page_layout.origin
        for item, events in discharges:
            onset, duration, *texts = format_discharge_row(item, events, origin)
            times = Cell(onset, item.interval[0]), Cell(duration, item.duration_s)
            rows.append((item.label, *times, *map(str, texts)))
        self.set_rows(rows)
        self._update_buttons()

    def _get_selected_events(self) -> EventList:
        if not (items := self.selectedItems()):
            return EventList()
        return self._discharges[self.get_source_row(items[0].row())].events

    def _update_buttons(self) -> None:
        statuses = {event.status for event in self._get_selected_events()}
        self.buttons[0].setEnabled(Status.SUGGESTED in statuses)
        self.buttons[1].setEnabled(bool(statuses))

    def _set_status(self, status: Status) -> None:
        try:
            count = set_event_status(
                self._context.session.editor, self._get_selected_events(), status
            )
        except FetalviewError as error:
            self._context.frame.show_error(error)
            return
        self.clearSelection()
        self._context.frame.show_status(f"{status.capitalize()} {count} event{'s' * (count != 1)}")

    def _go_to_discharge(self, row: int) -> None:
        viewport, (discharge, _) = (
            self._context.viewport,
            self._discharges[self.get_source_row(row)],
        )
        viewport.move_to(discharge.interval[0] - viewport.page_s / 5)
