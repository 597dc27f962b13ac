"""Elements common to all reports: patient identifier, clinician's conclusion and signature."""

from PySide6.QtCore import QLineF, QRectF
from PySide6.QtGui import QColor, QPainter, QPen

from fetalview.annotations.marks.case import Case
from fetalview.core import Recording
from fetalview.ui.report.anonymiser import Redactor
from fetalview.ui.report.flow import BODY, NOTE, WIDTH, Flow
from fetalview.ui.widgets.theme import LIGHT

_WRITING_LINE_PX = 24.0
_BLANK_LINE_COUNT = 3
# Each signature field with its start and stop, as fractions of the width.
_SIGNATURE_FIELDS = {"Name": (0.0, 0.36), "Signature": (0.39, 0.77), "Date": (0.8, 1.0)}


def get_patient_text(recording: Recording) -> str:
    """Return the header's patient field, without the X that EDF+ writes for an unknown part."""
    return " ".join(word for word in recording.header.get("patient", "").split() if word != "X")


def format_footer(recording: Recording, case: Case, redactor: Redactor) -> str:
    """Return the page footer, with the patient identifier first since the end may be truncated."""
    patient_text = redactor.redact_free_text(
        case.registration.strip() or get_patient_text(recording)
    )
    name = "Anonymised recording" if redactor.is_enabled else recording.name
    return (
        f"Patient {patient_text} · " * bool(patient_text)
        + name
        + " (simulated)" * recording.simulated
    )


def add_conclusion(flow: Flow, case: Case, redactor: Redactor) -> None:
    """Add the conclusion, or blank lines if there is none, then the signature line."""
    text = redactor.redact_free_text(case.conclusion).strip()
    is_omitted = case.conclusion.strip() and not text
    flow.add_heading(
        "Conclusion", "Omitted, since free text may identify the patient." if is_omitted else ""
    )
    signature_height = _WRITING_LINE_PX + NOTE.line_height
    if text:
        text_height = len(BODY.wrap(text, WIDTH)) * BODY.line_height
        flow.reserve_height(min(text_height, 20 * BODY.line_height) + 4 + signature_height)
        flow.add_paragraph(text)
    else:
        flow.add_plot(_BLANK_LINE_COUNT * _WRITING_LINE_PX, _paint_lines, signature_height + 4)
    flow.add_plot(signature_height, _paint_signature)


def _paint_lines(painter: QPainter, rect: QRectF) -> None:
    painter.setPen(QPen(QColor(LIGHT.border), 0.6))
    for index in range(_BLANK_LINE_COUNT):
        y = rect.bottom() - index * _WRITING_LINE_PX - 4
        painter.drawLine(QLineF(rect.left(), y, rect.right(), y))


def _paint_signature(painter: QPainter, rect: QRectF) -> None:
    y = rect.top() + _WRITING_LINE_PX
    for name, fractions in _SIGNATURE_FIELDS.items():
        left, right = (rect.left() + fraction * rect.width() for fraction in fractions)
        painter.setPen(QPen(QColor(LIGHT.foreground), 0.6))
        painter.drawLine(QLineF(left, y, right, y))
        NOTE.draw(left, y, name, painter)
