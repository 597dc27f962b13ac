"""Export of a page at true scale, annotated with its scales and filters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import override

import numpy as np
from PySide6.QtCore import QRectF, QSizeF
from PySide6.QtGui import QColor, QPainter

from fetalview.chains.result import Result
from fetalview.core import Beats, Heart, Recording, Role, Span, Stretch
from fetalview.core.version import RESEARCH_NOTICE
from fetalview.session.lanes import LaneBuilder, Outputs, Placement
from fetalview.session.montage import LaneStyle, Montage, is_negative_up_default
from fetalview.ui.traces.gutter import format_sensitivity
from fetalview.ui.traces.layout import RIGHT_PX, PageLayout
from fetalview.ui.traces.page import Layer, MarkerRow, Page
from fetalview.ui.traces.painting import clip_to_rect, paint_page
from fetalview.ui.traces.rate_strip import RateStrip
from fetalview.ui.traces.result_layer import FileNotesLayer, ResultLayer, ResultRow
from fetalview.ui.traces.view import NEWBORN_EEG_MM_PER_S, TraceView
from fetalview.ui.widgets import drawing
from fetalview.ui.widgets.image_export import PX_PER_MM, save_image
from fetalview.ui.widgets.text import format_time
from fetalview.ui.widgets.theme import LIGHT

_MARGIN_PX = 24
_HEADER_PX = 42
_FOOTER_PX = 20
# Columns per logical pixel, so that the traces stay sharp in print.
_PRINT_SCALE = 3.0
_ECG_MM_PER_S = 25.0
# Slower paper speeds are used for navigation, not for reading.
_MIN_MM_PER_S = 2.0
# Maximum lane count at which two-line labels fit on A4.
_MAX_TWO_LINE_LANES = 21


def export_page(path: Path, layout: PageLayout, screen_page: Page, title: str) -> None:
    """Save `screen_page` as an image, preserving its on-screen size in millimetres."""
    zoom = PX_PER_MM / screen_page.px_per_mm
    size = QSizeF(screen_page.plot_rect.right() + RIGHT_PX, screen_page.bottom + 20)
    print_layout = replace(layout, selected_keys=frozenset())
    page = print_layout.build_page(
        size, (screen_page.start_s, screen_page.stop_s), LIGHT, _PRINT_SCALE
    )
    width = round(size.width() * zoom) + 2 * _MARGIN_PX
    height = round(size.height() * zoom) + 2 * _MARGIN_PX + _HEADER_PX + _FOOTER_PX

    def paint_export(painter: QPainter) -> None:
        painter.fillRect(0, 0, width, height, QColor(LIGHT.background))
        line_rect = QRectF(_MARGIN_PX, _MARGIN_PX, width - 2 * _MARGIN_PX, 18)
        time_range_text = " to ".join(
            format_time(t, 1, page.origin) for t in (page.start_s, page.stop_s)
        )
        drawing.set_text_style(painter, LIGHT.foreground, 14, bold=True)
        drawing.draw_elided_text(painter, line_rect, f"{title} · {time_range_text}")
        drawing.set_text_style(painter, LIGHT.muted)
        drawing.draw_elided_text(
            painter, line_rect.translated(0, 19), _format_scales(print_layout, page)
        )
        line_rect.moveBottom(height - _MARGIN_PX)
        drawing.draw_elided_text(
            painter, line_rect, f"True to scale when printed at 100 %. {RESEARCH_NOTICE}"
        )
        painter.translate(_MARGIN_PX, _MARGIN_PX + _HEADER_PX)
        painter.scale(zoom, zoom)
        paint_page(painter, print_layout, page, size)

    save_image(path, width, height, paint_export)


def _format_scales(layout: PageLayout, page: Page) -> str:
    sensitivities = ", ".join(dict.fromkeys(map(format_sensitivity, page.lanes)))
    filters = "; ".join(
        dict.fromkeys(str(b.lane.style.filters) for b in page.lanes if b.lane.style.filters)
    )
    parts = [
        f"{page.px_per_s / page.px_per_mm:.3g} mm/s",
        sensitivities,
        "negative up" if layout.negative_up else "positive up",
        f"display filters (Hz): {filters}" if filters else "no display filters",
    ]
    return " · ".join(parts)


@dataclass(frozen=True, eq=False)
class PageSetup:
    """Trace rendering settings, independent of any window."""

    montage: Montage
    mm_per_s: float
    negative_up: bool
    clip: bool
    ecg_grid: bool = False
    origin: datetime | None = None
    # Same keys and values as in the lane builder.
    placements: Mapping[str, Placement] = field(default_factory=dict)
    styles: Mapping[str, LaneStyle] = field(default_factory=dict)

    @classmethod
    def from_recording(cls, recording: Recording) -> PageSetup:
        """Return the default settings for `recording`."""
        is_eeg = Role.EEG in recording.roles
        return cls(
            Montage.from_recording(recording),
            NEWBORN_EEG_MM_PER_S if is_eeg else _ECG_MM_PER_S,
            is_negative_up_default(recording),
            not is_eeg,
        )

    @classmethod
    def from_trace_view(cls, traces: TraceView) -> PageSetup:
        """Return on-screen settings, with auto-scaled lanes fixed at their current sensitivity."""
        layout, page, montage = traces.page_layout, traces.page, traces.session.montage
        styles = dict(traces.lane_builder.styles)
        for lane in layout.lanes:
            scaled_style = replace(lane.style, per_mm=layout.get_sensitivity(lane, page))
            if traces.is_in_montage(lane):
                montage = montage.update_lanes(lane.style.__eq__, per_mm=scaled_style.per_mm)
            else:
                styles[lane.key] = scaled_style
        mm_per_s = traces.mm_per_s or page.px_per_s / page.px_per_mm
        if mm_per_s < _MIN_MM_PER_S:
            mm_per_s = cls.from_recording(traces.session.recording).mm_per_s
        options = (layout.negative_up, layout.clip, layout.ecg_grid, layout.origin)
        return cls(montage, mm_per_s, *options, dict(traces.lane_builder.placements), styles)

    def fit_to_recording(self, recording: Recording) -> PageSetup:
        return replace(self, montage=self.montage.adapt_to_recording(recording)[0])

    def with_renamed_channels(self, map_label: Callable[[str], str]) -> PageSetup:
        """Return a copy for a recording whose channels were renamed by `map_label`."""
        lanes = (
            replace(s, label=map_label(s.label), minus=map_label(s.minus))
            for s in self.montage.lanes
        )
        styles = {key: s for key, s in self.styles.items() if map_label(key) == key}
        return replace(self, montage=Montage(tuple(lanes)), styles=styles)


class _BeatRowsLayer(Layer):
    """One row of beat marks per entry of `rows`."""

    def __init__(self, rows: Mapping[str, Sequence[Beats]]) -> None:
        self._rows = rows

    @override
    def get_rows(self, page: Page) -> list[MarkerRow]:
        return [MarkerRow(name, is_continuous=True) for name in self._rows]

    @override
    def paint(self, painter: QPainter, page: Page) -> None:
        for series, rect in zip(self._rows.values(), page.get_row_rects(self), strict=False):
            for beats in series:
                visible_beats = beats.between(page.start_s, page.stop_s)
                types = (
                    np.full(len(visible_beats), "")
                    if visible_beats.types is None
                    else visible_beats.types
                )
                drawing.draw_typed_beats(
                    painter, page, rect.center().y(), visible_beats.times_s, types, beats.heart
                )


class TracePrinter:
    """Paints pages without a window, at `PX_PER_MM`.

    `rows` and `beat_rows` map row names to spans and to beats. `fetal_series`, beats with their
    signal loss, replaces the chain's in the rate strip.
    """

    def __init__(
        self,
        recording: Recording,
        result: Result | None,
        page_setup: PageSetup,
        rows: Mapping[str, Sequence[Span]],
        beat_rows: Mapping[str, Sequence[Beats]] | None = None,
        fetal_series: tuple[Beats, tuple[Stretch, ...]] | None = None,
    ) -> None:
        self.page_setup, rate_strip, lane_builder = page_setup, RateStrip(recording), LaneBuilder()
        series = {
            heart: (beats, result.gaps if heart is Heart.MATERNAL else result.signal_loss)
            for heart, beats in (result.beats.items() if result else ())
            if result
        }
        if fetal_series:
            series[fetal_series[0].heart or Heart.FETAL] = fetal_series
        if series:
            rate_strip.set_data(recording, series, {})
        result_rows = [ResultRow(result.chain.name, result)] if result else []
        lane_builder.placements, lane_builder.styles = (
            dict(page_setup.placements),
            dict(page_setup.styles),
        )
        self._layout = PageLayout(
            lanes=lane_builder.build_lanes(
                recording, page_setup.montage, [Outputs(result.channels)] if result else []
            ),
            layers=[
                *(FileNotesLayer(spans, display_name) for display_name, spans in rows.items()),
                _BeatRowsLayer(beat_rows or {}),
                ResultLayer(lambda: result_rows, lambda: result, lambda: recording),
            ],
            strips=[rate_strip],
            gaps=recording.gaps,
            origin=page_setup.origin,
            negative_up=page_setup.negative_up,
            ecg_grid=page_setup.ecg_grid,
            clip=page_setup.clip,
            has_legend=False,  # The report has the legend in a caption.
            min_lane_px=1.0,
            max_two_line_lanes=_MAX_TWO_LINE_LANES,
        )
        self.lane_count = len(self._layout.lanes)
        # Hide the rate strip above half of `_MAX_TWO_LINE_LANES` lanes, where it does not fit.
        rate_strip.is_visible &= self.lane_count <= _MAX_TWO_LINE_LANES / 2

    def copy_layout(self, px_per_mm: float) -> PageLayout:
        return replace(self._layout, px_per_mm=px_per_mm)

    def compute_page_duration(self, width: float) -> float:
        """Return the page duration in seconds for `width` pixels, rounded down if above 5 s."""
        page_s = (width - self._layout.gutter_px - RIGHT_PX) / PX_PER_MM / self.page_setup.mm_per_s
        return page_s // 1 if page_s > 5 else page_s

    def paint(self, start_s: float, painter: QPainter, rect: QRectF) -> str:
        """Paint the page that starts at `start_s`, and return a description of its scales and
        filters.
        """
        layout, page_s = self._layout, self.compute_page_duration(rect.width())
        width = layout.gutter_px + RIGHT_PX + page_s * self.page_setup.mm_per_s * PX_PER_MM
        size = QSizeF(width, rect.height())
        page = layout.build_page(size, (start_s, start_s + page_s), LIGHT, _PRINT_SCALE)
        with clip_to_rect(painter, rect):
            painter.translate(rect.topLeft())
            paint_page(painter, layout, page, size)
        return _format_scales(layout, page)
