"""Linear mapping between a time interval and the x coordinates of a rectangle."""

import math
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from PySide6.QtCore import QRectF

from fetalview.core import Stretch
from fetalview.ui.widgets.text import format_time, get_clock_offset_s
from fetalview.ui.widgets.theme import Theme

_MIN_TICK_SPACING_PX = 72
_TICK_STEPS_S = (
    *(0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30),
    *(60 * minutes for minutes in (1, 2, 5, 10, 15, 30, 60, 120, 180, 360, 720, 1440)),
)


def get_time_label(interval_s: Stretch, origin: datetime | None) -> str:
    """Return the axis label for times in `interval_s` as `format_time` writes them."""
    if origin:
        return "Clock time"
    return "Time (h:min:s)" if interval_s[1] >= 3600 else "Time (min:s)"


@dataclass(eq=False)
class TimeAxis:
    start_s: float
    stop_s: float
    plot_rect: QRectF
    theme: Theme

    @property
    def px_per_s(self) -> float:
        return self.plot_rect.width() / (self.stop_s - self.start_s)

    def time_to_x(self, time_s: Any) -> Any:
        return self.plot_rect.left() + (time_s - self.start_s) * self.px_per_s

    def x_to_time(self, x: Any) -> Any:
        return self.start_s + (x - self.plot_rect.left()) / self.px_per_s

    def compute_ticks(self, origin: datetime | None) -> list[tuple[float, str]]:
        """Return (x, label) of each tick, at round elapsed times, or times of day if `origin`."""
        min_step_s = (_MIN_TICK_SPACING_PX + (12 if origin else 0)) / self.px_per_s
        valid_steps_s = (step_s for step_s in _TICK_STEPS_S if step_s >= min_step_s)
        step_s = next(valid_steps_s, math.ceil(min_step_s / 86400) * 86400)
        offset_s = get_clock_offset_s(origin)
        first_index = math.ceil((self.start_s + offset_s) / step_s - 1e-9)
        last_index = math.floor((self.stop_s + offset_s) / step_s + 1e-9)
        decimals = max(0, -math.floor(math.log10(step_s)))
        times_s = (index * step_s - offset_s for index in range(first_index, last_index + 1))
        return [(self.time_to_x(t), format_time(t, decimals, origin)) for t in times_s]
