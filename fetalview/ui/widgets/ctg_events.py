"""Table rows for accelerations and decelerations, for the window and the report."""

from datetime import datetime

from fetalview.measures.ctg.events import CtgEvent
from fetalview.ui.widgets.table import Cell
from fetalview.ui.widgets.text import format_time

EVENT_COLUMNS = (
    "Event",
    "Type",
    "Onset",
    "Duration (s)",
    "Change (bpm)",
    "Area (beats)",
    "Lag (s)",
)


def build_event_row(event: CtgEvent, origin: datetime | None = None) -> tuple[Cell, ...]:
    def build_integer_cell(value: float | None, sign: str = "") -> Cell:
        return Cell.from_value(None) if value is None else Cell(f"{round(value):{sign}d}", value)

    return (
        Cell(event.label.capitalize(), tip=event.description),
        Cell(", ".join(filter(None, (event.kind, event.loss_note)))),
        Cell(format_time(event.onset_s, 0, origin), event.onset_s),
        build_integer_cell(event.duration_s),
        build_integer_cell(event.change_bpm, "+"),
        build_integer_cell(event.area_beats),
        build_integer_cell(event.lag_s),
    )
