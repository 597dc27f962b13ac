"""Export of painted content as PNG, SVG or PDF at its physical size."""

from collections.abc import Callable
from pathlib import Path

from PySide6.QtCore import QBuffer, QMarginsF, QRectF, QSize, QSizeF
from PySide6.QtGui import QImage, QPageSize, QPainter, QPdfWriter
from PySide6.QtSvg import QSvgGenerator

from fetalview.core import FetalviewError
from fetalview.core.atomic import replace_atomically

DOTS_PER_INCH = 96
PX_PER_MM = DOTS_PER_INCH / 25.4
_PNG_SCALE = 2


def save_image(path: Path, width: int, height: int, paint: Callable[[QPainter], None]) -> None:
    """Save the output of `paint`, which draws in pixels of 1/96 inch.

    Each format records that size.
    """
    writers = {".png": _write_png, ".svg": _write_svg, ".pdf": _write_pdf}
    if path.suffix.lower() not in writers:
        raise FetalviewError(
            f"{path}: unsupported image format; end the name in .png, .svg or .pdf"
        )
    buffer = QBuffer()
    buffer.open(QBuffer.OpenModeFlag.WriteOnly)
    writers[path.suffix.lower()](buffer, QSize(width, height), paint)
    with replace_atomically(path) as temporary_path:
        temporary_path.write_bytes(buffer.data().data())


def _write_png(buffer: QBuffer, size: QSize, paint: Callable[[QPainter], None]) -> None:
    image = QImage(size * _PNG_SCALE, QImage.Format.Format_RGB32)
    image.setDevicePixelRatio(_PNG_SCALE)
    with QPainter(image) as painter:
        paint(painter)
    image.setDotsPerMeterX(round(1000 * PX_PER_MM * _PNG_SCALE))
    image.setDotsPerMeterY(image.dotsPerMeterX())
    image.save(buffer, "PNG")  # type: ignore[call-overload]


def _write_svg(buffer: QBuffer, size: QSize, paint: Callable[[QPainter], None]) -> None:
    generator = QSvgGenerator(QSvgGenerator.SvgVersion.Svg11)
    generator.setOutputDevice(buffer)
    generator.setResolution(DOTS_PER_INCH)
    generator.setSize(size)
    generator.setViewBox(QRectF(0, 0, size.width(), size.height()))
    with QPainter(generator) as painter:
        paint(painter)


def _write_pdf(buffer: QBuffer, size: QSize, paint: Callable[[QPainter], None]) -> None:
    writer = QPdfWriter(buffer)
    writer.setCreator("fetalview")
    writer.setResolution(DOTS_PER_INCH)
    exact_match = QPageSize.SizeMatchPolicy.ExactMatch
    writer.setPageSize(
        QPageSize(QSizeF(size) / PX_PER_MM, QPageSize.Unit.Millimeter, "", exact_match)
    )
    writer.setPageMargins(QMarginsF())
    with QPainter(writer) as painter:
        paint(painter)
