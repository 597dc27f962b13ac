"""The visible interval of the recording, and the selected interval."""

from psygnal import Signal

from fetalview.core import Stretch

MIN_PAGE_S = 0.05
# Lower bound of the maximum page length, so that a shorter recording can be read at paper speed.
_MIN_PAGE_LIMIT_S = 120.0


class Viewport:
    changed = Signal()
    selection_changed = Signal()

    def __init__(self, duration_s: float, page_s: float = 10.0) -> None:
        self.duration_s = duration_s
        self.start_s = 0.0
        self.page_s = page_s
        self.selection: Stretch | None = None

    def set_selection(self, interval: Stretch | None) -> None:
        if interval != self.selection:
            self.selection = interval
            self.selection_changed.emit()

    @property
    def stop_s(self) -> float:
        return self.start_s + self.page_s

    @property
    def interval(self) -> Stretch:
        return (self.start_s, self.stop_s)

    def clamp_page(self, start_s: float, page_s: float) -> tuple[float, float]:
        """Return the nearest (start_s, page_s) that lies within the recording."""
        page_s = min(max(page_s, MIN_PAGE_S), max(self.duration_s, _MIN_PAGE_LIMIT_S))
        return max(min(start_s, self.duration_s - page_s), 0.0), page_s

    def set_page(self, start_s: float, page_s: float) -> None:
        clamped_page = self.clamp_page(float(start_s), float(page_s))
        if clamped_page != (self.start_s, self.page_s):
            self.start_s, self.page_s = clamped_page
            self.changed.emit()

    def show_interval(self, start_s: float, stop_s: float) -> None:
        self.set_page(start_s, stop_s - start_s)

    def move_to(self, start_s: float) -> None:
        self.set_page(start_s, self.page_s)

    def scroll_pages(self, page_count: float) -> None:
        self.move_to(self.start_s + page_count * self.page_s)

    def centre_on(self, time_s: float) -> None:
        self.move_to(time_s - self.page_s / 2)

    def ensure_visible(self, time_s: float) -> None:
        """Centre on `time_s`, unless it lies within the central 90 % of the page."""
        if not 0.05 <= (time_s - self.start_s) / self.page_s <= 0.95:
            self.centre_on(time_s)

    def zoom(self, factor: float, anchor_s: float | None = None) -> None:
        """Scale the page length by `factor`, holding `anchor_s` (by default the centre) fixed."""
        anchor_fraction = 0.5 if anchor_s is None else (anchor_s - self.start_s) / self.page_s
        page_s = self.clamp_page(0.0, self.page_s * factor)[1]
        if self.page_s < self.duration_s < page_s:
            page_s = self.duration_s
        self.set_page(self.start_s + anchor_fraction * (self.page_s - page_s), page_s)
