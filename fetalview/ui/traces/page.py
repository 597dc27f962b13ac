"""Page geometry, pointer hit testing, and the base classes of layers and strips.

Pages are also prefetched and exported, so a layer or a strip must paint from its `page` argument
and never from the viewport.
"""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from PySide6.QtCore import QPointF, QRectF, Qt
from PySide6.QtGui import QPainter

from fetalview.core import Channel, Floats, Role
from fetalview.core.marks import includes_channel
from fetalview.measures.eeg.derivations import get_label_side, parse_scalp_sites
from fetalview.measures.eeg.electrodes import Side
from fetalview.session.lanes import Lane
from fetalview.ui.traces.legend import Symbol
from fetalview.ui.widgets.theme import Theme
from fetalview.ui.widgets.time_axis import TimeAxis


@dataclass(frozen=True, eq=False)
class TraceEnvelope:
    """One trace's times, minima and maxima on a page, and the value at the lane's centre."""

    times_s: Floats
    minima: Floats
    maxima: Floats
    centre_value: float


@dataclass(frozen=True, eq=False)
class LaneBox:
    lane: Lane
    rect: QRectF
    envelopes: tuple[TraceEnvelope, ...]
    per_mm: float
    # Upward pixels per unit; negative in negative-up display.
    px_per_unit: float

    @property
    def channel(self) -> Channel:
        return self.lane.channel

    @property
    def label(self) -> str:
        return self.lane.channel.label

    @property
    def is_output(self) -> bool:
        return self.lane.kind != "input"

    def shows_channel(self, channel: str | None) -> bool:
        """Return whether a span's `channel` includes either electrode of this lane."""
        return any(includes_channel(channel, x) for x in (self.label, self.lane.style.minus))

    def get_side_colour(self, theme: Theme) -> str:
        """Return the hemisphere colour for EEG from named electrodes, otherwise an empty string."""
        name = self.lane.style.display_name
        if (
            self.channel.role is not Role.EEG
            or self.lane.kind == "removed"
            or not parse_scalp_sites(name)
        ):
            return ""
        return {Side.LEFT: theme.left, Side.RIGHT: theme.right, None: theme.foreground}[
            get_label_side(name)
        ]

    def value_to_y(self, value: Any, trace_index: int = 0) -> Any:
        return (
            self.rect.center().y()
            - (value - self.envelopes[trace_index].centre_value) * self.px_per_unit
        )

    def y_to_value(self, y: float) -> float:
        return self.envelopes[0].centre_value + (self.rect.center().y() - y) / self.px_per_unit


@dataclass(eq=False)
class Page(TimeAxis):
    """Page geometry. `plot_rect` holds the lanes, below the marker rows and above the strips."""

    px_per_mm: float = 96 / 25.4
    # The recording's start time, if times are displayed as time of day.
    origin: datetime | None = None
    lanes: list[LaneBox] = field(default_factory=list)
    # Every marker row with its layer and name. An empty row has zero height.
    rows: list[tuple[Layer, str, QRectF]] = field(default_factory=list)
    legend: dict[Symbol, QPointF] = field(default_factory=dict)
    # Height that determines the visible lanes and their sensitivity. Unlike that of `plot_rect`, it
    # is independent of the rows on this page, so neither changes during paging.
    nominal_height: float = 0.0
    strips: list[tuple[Strip, QRectF]] = field(default_factory=list)
    # Maximum scroll offset, in lanes.
    max_first_lane: int = 0

    @property
    def top(self) -> float:
        return self.rows[0][2].top() if self.rows else self.plot_rect.top()

    @property
    def bottom(self) -> float:
        return self.strips[-1][1].bottom() if self.strips else self.plot_rect.bottom()

    def find_lane_at(self, y: float) -> LaneBox | None:
        return next((box for box in self.lanes if box.rect.top() <= y < box.rect.bottom()), None)

    def get_channel_lanes(self, channel: str) -> list[LaneBox]:
        """Return the lanes that show any label in a span's `channel`."""
        return [box for box in self.lanes if channel and box.shows_channel(channel)]

    def get_row_rects(self, layer: Layer) -> list[QRectF]:
        return [rect for owner, _, rect in self.rows if owner is layer]


@dataclass(frozen=True, eq=False)
class Pointer:
    page: Page
    x: float
    y: float
    modifiers: Qt.KeyboardModifier = Qt.KeyboardModifier.NoModifier

    @property
    def time_s(self) -> float:
        return self.page.x_to_time(self.x)

    @property
    def lane(self) -> LaneBox | None:
        return self.page.find_lane_at(self.y)

    @property
    def row(self) -> tuple[Layer, int] | None:
        for layer, _, rect in self.page.rows:
            if rect.top() <= self.y < rect.bottom():
                return layer, self.page.get_row_rects(layer).index(rect)
        return None

    @property
    def is_in_gutter(self) -> bool:
        return self.x < self.page.plot_rect.left()


@dataclass(frozen=True)
class MarkerRow:
    """A row above the lanes, as it appears on one page. An empty row takes no height."""

    name: str
    is_empty: bool = False
    symbols: tuple[Symbol, ...] = ()
    # Whether the row has content on most pages, as a row of beats does.
    is_continuous: bool = False


class Layer:
    """Content drawn across the lanes, in marker rows above them, or on the overview."""

    def get_rows(self, page: Page) -> list[MarkerRow]:
        """Return the layer's rows, the same number for every page. `page` has no lanes yet."""
        return []

    def paint_background(self, painter: QPainter, page: Page) -> None:
        """Paint before the traces."""

    def paint(self, painter: QPainter, page: Page) -> None:
        """Paint after the traces."""

    def paint_overview(self, painter: QPainter, page: Page) -> None:
        """Paint on the overview: `page` spans the full recording and has no lanes."""

    def get_tooltip(self, pointer: Pointer) -> str:
        """Return a plain-text description of the layer's item under `pointer`."""
        return ""


class Strip:
    """A band under the lanes, on their time axis."""

    title = ""
    height = 64
    is_visible = True

    def paint(self, painter: QPainter, page: Page, rect: QRectF) -> None:
        raise NotImplementedError

    def on_press(self, pointer: Pointer, rect: QRectF) -> bool:
        """Return True to consume the click."""
        return False
