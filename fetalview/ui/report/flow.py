"""Top-down layout of headings, text, tables and plots on A4 pages.

Lengths are in pixels of 1/96 inch. All text is plain, so user input is never interpreted as markup.
"""

from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

from PySide6.QtCore import QBuffer, QLineF, QMarginsF, QPointF, QRectF
from PySide6.QtGui import (
    QColor,
    QFont,
    QFontMetricsF,
    QGuiApplication,
    QPageLayout,
    QPageSize,
    QPainter,
    QPdfWriter,
    QPen,
    QTextLayout,
    QTextOption,
)

from fetalview.core import Progress
from fetalview.core.version import VERSION
from fetalview.ui.widgets.image_export import DOTS_PER_INCH, PX_PER_MM
from fetalview.ui.widgets.theme import LIGHT

LEFT, WIDTH = 16 * PX_PER_MM, 178 * PX_PER_MM
TOP, BOTTOM = 13 * PX_PER_MM, 283 * PX_PER_MM
LANDSCAPE_RECT = QRectF(9 * PX_PER_MM, 9 * PX_PER_MM, 281 * PX_PER_MM, 188 * PX_PER_MM)
"""Content rectangle of a landscape page."""
_CELL_GAP = 12.0
_ROW_PADDING = 2.0
# A table with at most this many rows is not split across pages.
_MAX_UNSPLIT_ROWS = 8

type PaintCallback = Callable[[QPainter], object]


@dataclass(frozen=True)
class TextStyle:
    size: int = 11
    colour: str = LIGHT.foreground
    bold: bool = False

    @property
    def font(self) -> QFont:
        font = QFont(QGuiApplication.font())
        font.setPixelSize(self.size)
        font.setBold(self.bold)
        # Hinting would space glyphs for a low-resolution screen, and ligatures would break text
        # search.
        font.setHintingPreference(QFont.HintingPreference.PreferNoHinting)
        font.setFeature(QFont.Tag("liga"), 0)
        return font

    @property
    def line_height(self) -> float:
        return 1.3 * self.size

    def measure_width(self, text: str) -> float:
        metrics = QFontMetricsF(self.font)
        return max(metrics.horizontalAdvance(line) for line in text.split("\n"))

    def wrap(self, text: str, width: float) -> list[str]:
        option = QTextOption()
        option.setWrapMode(QTextOption.WrapMode.WrapAtWordBoundaryOrAnywhere)
        lines = []
        for source_line in text.splitlines() or [""]:
            if self.measure_width(source_line) <= width + 0.01:
                lines.append(source_line)
                continue
            # Qt counts in UTF-16 units.
            utf16_bytes = source_line.encode("utf-16-le", "replace")
            layout = QTextLayout(utf16_bytes.decode("utf-16-le"), self.font)
            layout.setTextOption(option)
            layout.beginLayout()
            while (line := layout.createLine()).isValid():
                line.setLineWidth(width + 0.5)
                start_byte = 2 * line.textStart()
                stop_byte = 2 * (line.textStart() + line.textLength())
                lines.append(utf16_bytes[start_byte:stop_byte].decode("utf-16-le").rstrip())
            layout.endLayout()
        return lines

    def draw(self, x: float, top: float, text: str, painter: QPainter) -> None:
        painter.setFont(self.font)
        painter.setPen(QColor(self.colour))
        painter.drawText(QPointF(x, top + self.size), text)


BODY = TextStyle()
MUTED = TextStyle(11, LIGHT.muted)
NOTE = TextStyle(10, LIGHT.muted)
WARNING = TextStyle(11, LIGHT.warning, bold=True)
TITLE = TextStyle(22, bold=True)
_HEADING = TextStyle(14, LIGHT.accent, bold=True)
_COLUMN_HEADER = TextStyle(10, LIGHT.muted, bold=True)


class Flow:
    def __init__(self) -> None:
        self._pages: list[list[PaintCallback]] = [[]]
        self._landscape_pages: set[int] = set()
        self._y = TOP
        # A heading is deferred until the next content, so that both are on the same page.
        self._pending_heading: tuple[str, str] | None = None

    def add_heading(self, text: str, note: str = "") -> None:
        self._pending_heading = (text, note)

    def cancel_heading(self) -> None:
        """Discard the last heading if no content has followed it."""
        self._pending_heading = None

    def add_paragraph(self, text: str, style: TextStyle = BODY) -> None:
        for line in style.wrap(text, WIDTH):
            self._add_paint_callback(
                partial(style.draw, LEFT, self._allocate_height(style.line_height), line)
            )
        self._y += 4

    def add_plot(
        self,
        height: float,
        paint: Callable[[QPainter, QRectF], object],
        keep_with_height: float = 0.0,
    ) -> None:
        """Add a plot; `keep_with_height` is the height that must follow it on the same page."""
        self.reserve_height(height + keep_with_height)
        rect = QRectF(LEFT, self._allocate_height(height), WIDTH, height)
        self._add_paint_callback(lambda painter: paint(painter, rect))
        self._y += 4

    def add_landscape_page(self, paint: Callable[[QPainter, QRectF], object]) -> None:
        """Add a separate page in landscape orientation."""
        if self._pages[-1]:
            self._start_page()
        self._add_paint_callback(lambda painter: paint(painter, LANDSCAPE_RECT))
        self._landscape_pages.add(len(self._pages))
        self._y = BOTTOM

    def add_fields(self, pairs: Sequence[tuple[str, str]]) -> None:
        """Add name-value pairs in two columns; a value over two lines uses the full width."""
        name_width = min(
            max((MUTED.measure_width(name) for name, _ in pairs), default=0), 0.25 * WIDTH
        )
        value_width = WIDTH / 2 - name_width - 2 * _CELL_GAP
        short_pairs = [pair for pair in pairs if len(BODY.wrap(pair[1], value_width)) <= 2]
        row_count = (len(short_pairs) + 1) // 2
        for index in range(row_count):
            cells = [text for pair in short_pairs[index::row_count] for text in pair]
            self._add_row(cells, [name_width, value_width] * 2, [MUTED, BODY] * 2)
        for pair in pairs:
            if pair not in short_pairs:
                self._add_row(pair, [name_width, WIDTH - name_width - _CELL_GAP], [MUTED, BODY])
        self._y += 6

    def add_table(
        self,
        header: Sequence[str],
        rows: Iterable[Sequence[str]],
        right_aligned_columns: Container[int] = (),
        gap: float = _CELL_GAP,
    ) -> None:
        """Add a table whose header repeats on each page."""
        rows = list(rows)
        min_widths = [
            max(
                *(_COLUMN_HEADER.measure_width(word) for word in name.split() or [""]),
                *(BODY.measure_width(row[column]) for row in rows),
                1.0,
            )
            for column, name in enumerate(header)
        ]
        available_width = WIDTH - gap * (len(header) - 1)
        preferred_widths = [
            max(n, _COLUMN_HEADER.measure_width(name))
            for n, name in zip(min_widths, header, strict=True)
        ]
        widths = _distribute_widths(
            preferred_widths if sum(preferred_widths) <= available_width else min_widths,
            available_width,
        )
        styles = [_COLUMN_HEADER] * len(header)
        add_header = partial(
            self._add_row, header, widths, styles, right_aligned_columns, LIGHT.muted, gap
        )
        min_row_count = len(rows) if len(rows) <= _MAX_UNSPLIT_ROWS else 3
        self.reserve_height((min_row_count + 2) * (BODY.line_height + 2 * _ROW_PADDING))
        add_header()
        for row in rows:
            line_count = max(len(BODY.wrap(text, w)) for text, w in zip(row, widths, strict=False))
            if self._y + _compute_unsplit_height(line_count) > BOTTOM:
                self._start_page()
                add_header()
            self._add_row(row, widths, [BODY] * len(header), right_aligned_columns, gap=gap)
        self._y += 6

    def to_pdf(self, title: str, footer: str, progress: Progress) -> bytes:
        buffer = QBuffer()
        buffer.open(QBuffer.OpenModeFlag.WriteOnly)
        writer = QPdfWriter(buffer)
        writer.setTitle(title)
        writer.setCreator(f"fetalview {VERSION}")
        writer.setResolution(DOTS_PER_INCH)
        writer.setPageSize(QPageSize(QPageSize.PageSizeId.A4))
        writer.setPageMargins(QMarginsF())
        with QPainter(writer) as painter:
            for page_number, page in enumerate(self._pages, start=1):
                progress((page_number - 1) / len(self._pages))
                area = QRectF(LEFT, TOP, WIDTH, BOTTOM - TOP)
                orientation = QPageLayout.Orientation.Portrait
                if page_number in self._landscape_pages:
                    area, orientation = LANDSCAPE_RECT, QPageLayout.Orientation.Landscape
                if page_number > 1:
                    writer.setPageOrientation(orientation)
                    writer.newPage()
                for paint in page:
                    painter.save()
                    painter.setFont(NOTE.font)
                    paint(painter)
                    painter.restore()
                page_label, y = f"Page {page_number} of {len(self._pages)}", area.bottom() + 10
                NOTE.draw(area.left(), y, NOTE.wrap(footer, WIDTH - 90)[0], painter)
                NOTE.draw(area.right() - NOTE.measure_width(page_label), y, page_label, painter)
        return bytes(buffer.data().data())

    def _add_row(
        self,
        cells: Sequence[str],
        widths: Sequence[float],
        styles: Sequence[TextStyle],
        right_aligned_columns: Container[int] = (),
        rule_colour: str = LIGHT.grid,
        gap: float = _CELL_GAP,
    ) -> None:
        columns = [s.wrap(text, w) for text, w, s in zip(cells, widths, styles, strict=False)]
        line_count = max(map(len, columns))
        self.reserve_height(_compute_unsplit_height(line_count))
        self._y += _ROW_PADDING
        for index in range(line_count):
            x, top = LEFT, self._allocate_height(BODY.line_height)
            for column, lines in enumerate(columns):
                if index < len(lines):
                    style, text = styles[column], lines[index]
                    x_offset = (
                        widths[column] - style.measure_width(text)
                        if column in right_aligned_columns
                        else 0
                    )
                    self._add_paint_callback(partial(style.draw, x + x_offset, top, text))
                x += widths[column] + gap
        self._y += _ROW_PADDING
        self._add_paint_callback(partial(_draw_rule, self._y, rule_colour))

    def reserve_height(self, height: float) -> None:
        """Start a new page unless `height`, and any pending heading, fit on this one."""
        if self._pending_heading is None:
            if self._y + height > BOTTOM and self._pages[-1]:
                self._start_page()
            return
        (text, note), self._pending_heading = self._pending_heading, None
        lines = NOTE.wrap(note, WIDTH) if note else []
        self._y += 10
        self.reserve_height(_HEADING.line_height + 4 + len(lines) * NOTE.line_height + 4 + height)
        self.add_paragraph(text, _HEADING)
        if note:
            self.add_paragraph(note, NOTE)

    def _allocate_height(self, height: float) -> float:
        self.reserve_height(height)
        self._y += height
        return self._y - height

    def _start_page(self) -> None:
        self._pages.append([])
        self._y = TOP

    def _add_paint_callback(self, paint: PaintCallback) -> None:
        self._pages[-1].append(paint)


def _compute_unsplit_height(line_count: int) -> float:
    """Return the height of the part of a row that must not be split across pages."""
    return min(line_count, 6) * BODY.line_height + 2 * _ROW_PADDING


def _draw_rule(y: float, colour: str, painter: QPainter) -> None:
    painter.setPen(QPen(QColor(colour), 0.6))
    painter.drawLine(QLineF(LEFT, y, LEFT + WIDTH, y))


def _distribute_widths(min_widths: Sequence[float], available_width: float) -> list[float]:
    """Return column widths that sum to `available_width`.

    Width in excess of `min_widths` is distributed equally; a deficit shrinks only the widest
    columns.
    """
    extra_width = available_width - sum(min_widths)
    if extra_width >= 0:
        return [min_width + extra_width / len(min_widths) for min_width in min_widths]
    sorted_widths = sorted(min_widths)
    max_width = max(
        (available_width - sum(sorted_widths[:k])) / (len(min_widths) - k)
        for k in range(len(min_widths))
    )
    return [min(min_width, max_width) for min_width in min_widths]
