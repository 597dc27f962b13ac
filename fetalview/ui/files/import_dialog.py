"""Dialog for import options that a file does not specify, with a live preview."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QComboBox, QDialogButtonBox, QFormLayout, QLineEdit, QWidget

from fetalview.core import FetalviewError, UsageError
from fetalview.formats.preview import Preview, Previewer
from fetalview.formats.saved_options import (
    find_saved_layout,
    load_last_options,
    load_saved_options,
    save_options,
)
from fetalview.formats.shared.options import (
    NO_OPTIONS,
    NO_TIME_COLUMN,
    AmbiguousTableError,
    MissingOptionError,
    ReadOptions,
)
from fetalview.ui.files.channel_preview import ChannelPreview
from fetalview.ui.files.notice import NoticeLabel, format_sentence
from fetalview.ui.files.table_layout import TableLayoutEditor
from fetalview.ui.services.jobs import Job
from fetalview.ui.widgets import theme
from fetalview.ui.widgets.dialog import Dialog
from fetalview.ui.widgets.layouts import hbox, vbox
from fetalview.ui.widgets.text import ElidedLabel, create_label, format_time

_AUTOMATIC = ("From the file", None)
_OPTION_CHOICES: dict[str, tuple[str, tuple[tuple[str, str | None], ...]]] = {
    "variable": ("Array", ()),
    "time_column": ("Time column", (("None", NO_TIME_COLUMN),)),
    "time_unit": (
        "Time unit",
        (
            ("Seconds", "s"),
            ("Milliseconds", "ms"),
            ("Microseconds", "us"),
            ("Nanoseconds", "ns"),
            ("Minutes", "min"),
            ("Spreadsheet dates", "days"),
            ("Sample numbers", "samples"),
        ),
    ),
    "unit": ("Signal unit", (("Microvolts", "uV"), ("Millivolts", "mV"), ("Volts", "V"))),
    "decimal": ("Decimal mark", (("Point: 1.5", "point"), ("Comma: 1,5", "comma"))),
    "encoding": (
        "Code page",
        (
            ("Western European", "cp1252"),
            ("Central European", "cp1250"),
            ("Cyrillic", "cp1251"),
            ("Greek", "cp1253"),
            ("Turkish", "cp1254"),
            ("Japanese", "cp932"),
            ("Simplified Chinese", "gbk"),
            ("Traditional Chinese", "cp950"),
            ("Korean", "cp949"),
        ),
    ),
}


def ask_read_options(
    parent: QWidget | None, path: Path, error: FetalviewError | None = None
) -> ReadOptions | None:
    """Prompt for import options and save them for reuse. Return None if the user cancels."""
    dialog = ImportDialog(parent, path, error)
    dialog.exec()
    dialog.deleteLater()
    return dialog.options


class ImportDialog(Dialog):
    """Dialog for the import options of `path`.

    `error` is the error raised on opening the file, if any. `options` is set when the user accepts.
    """

    def __init__(self, parent: QWidget | None, path: Path, error: FetalviewError | None) -> None:
        super().__init__(parent)
        self.setWindowTitle("Import")
        self.options: ReadOptions | None = None
        self._path, self._previewer, self.job = path, Previewer(path), Job(self)
        self._focused_field: str | None = None
        self._open_error = error
        initial_options = load_saved_options(path)
        is_prefilled = False
        if error and initial_options == NO_OPTIONS:
            initial_options = find_saved_layout(path, require_names=False)
            is_prefilled = initial_options != NO_OPTIONS
        field = error.field if isinstance(error, MissingOptionError) else ""
        if field in ("fs_hz", "time_unit") and getattr(initial_options, field) is None:
            initial_options = replace(
                initial_options, **{field: (last_value := getattr(load_last_options(), field))}
            )
            is_prefilled = is_prefilled or bool(last_value)

        self.rate_edit = QLineEdit(f"{initial_options.fs_hz:.10g}" if initial_options.fs_hz else "")
        self.option_boxes = {name: QComboBox() for name in _OPTION_CHOICES}
        self.layout_editor = TableLayoutEditor(initial_options)
        self.channel_preview = ChannelPreview(initial_options.roles)
        self.notice = NoticeLabel(3)
        buttons = QDialogButtonBox(QDialogButtonBox.StandardButton.Cancel)
        self.open_button = buttons.addButton("Open", QDialogButtonBox.ButtonRole.AcceptRole)
        self._form = QFormLayout()
        self._form.addRow("Sampling rate (Hz)", self.rate_edit)
        for name, (label_text, _) in _OPTION_CHOICES.items():
            self._form.addRow(label_text, self.option_boxes[name])
            self._populate_option_box(name, (), getattr(initial_options, name))
            self.option_boxes[name].setMinimumWidth(170)
            self.option_boxes[name].currentIndexChanged.connect(self._update_preview)
        self._form.setRowVisible(self.option_boxes["variable"], bool(initial_options.variable))
        self._build_layout(is_prefilled, buttons)

        self.layout_editor.changed.connect(self._update_preview)
        self.layout_editor.time_column_selected.connect(self._set_time_column)
        self.layout_editor.buttons["reset"].clicked.connect(lambda: self._set_time_column(None))
        self.rate_edit.textChanged.connect(self._update_preview)
        buttons.accepted.connect(self._accept_options)
        buttons.rejected.connect(self.reject)
        self.finished.connect(self.job.cancel)
        self._update_preview()

    def _build_layout(self, is_prefilled: bool, buttons: QDialogButtonBox) -> None:
        title = ElidedLabel(self._path.name)
        font = title.font()
        font.setBold(True)
        title.setFont(font)
        top_row = hbox(self._form, spacing=16)
        top_row.setAlignment(self._form, Qt.AlignmentFlag.AlignTop)
        top_row.addWidget(self.layout_editor, 1)
        instructions = (
            "Settings from the last import are filled in: check them."
            if is_prefilled
            else (
                "Enter what the file does not specify. The settings are saved for this file, and "
                "the row and column layout also for similar tables."
            )
        )
        vbox(
            title,
            create_label(instructions, muted=True, wrap=True),
            4,
            (top_row, 3),
            (self.channel_preview, 2),
            self.notice,
            buttons,
            parent=self,
        )
        self.open_button.setDefault(True)
        self.resize(1060, 660)

    def _populate_option_box(
        self, name: str, extra_items: Iterable[tuple[str, str]], value: str | None
    ) -> None:
        box, items = self.option_boxes[name], [_AUTOMATIC, *_OPTION_CHOICES[name][1], *extra_items]
        if value not in (data for _, data in items):
            items.append((str(value), value))
        if items != [(box.itemText(i), box.itemData(i)) for i in range(box.count())]:
            box.blockSignals(True)
            box.clear()
            for text, data in items:
                box.addItem(text, data)
            box.setCurrentIndex([data for _, data in items].index(value))
            box.blockSignals(False)

    def _set_time_column(self, number: int | None) -> None:
        box = self.option_boxes["time_column"]
        value = None if number is None else str(number or NO_TIME_COLUMN)
        box.setCurrentIndex(max(box.findData(value), 0))

    def _read_options(self) -> ReadOptions:
        text = self.rate_edit.text().lower().removesuffix("hz").strip()
        try:
            fs_hz = float(text.replace(",", ".")) if text else None
        except ValueError:
            raise UsageError(
                f"{text!r} is not a sampling rate; give it in hertz, as in 1000"
            ) from None
        selected_options = {name: box.currentData() for name, box in self.option_boxes.items()}
        return ReadOptions(
            fs_hz, self.channel_preview.roles, **selected_options, **self.layout_editor.overrides
        )

    def _update_preview(self) -> None:
        self.open_button.setEnabled(False)
        try:
            options = self._read_options()
        except UsageError as error:
            self.job.cancel()
            self._show_error(error)
            return
        self.job.start(lambda _: self._previewer.build_preview(options), self._show_preview)

    def _show_preview(self, preview: Preview) -> None:
        columns = [(name, str(number)) for number, name in enumerate(preview.names, 1)]
        self._populate_option_box(
            "time_column", columns, self.option_boxes["time_column"].currentData()
        )
        self.option_boxes["time_column"].setEnabled(bool(columns))
        self.option_boxes["time_unit"].setEnabled(preview.time_index is not None)
        self._form.setRowVisible(self.option_boxes["decimal"], preview.is_text)
        self._form.setRowVisible(self.option_boxes["encoding"], preview.has_code_page)
        self.layout_editor.show_preview(preview)
        recording = preview.recording
        self.channel_preview.show_channels(recording, preview.traces)
        self.rate_edit.setPlaceholderText("")
        if preview.error:
            self._show_error(preview.error)
        elif (
            self._open_error
            and not preview.is_complete
            and self._read_options() == load_saved_options(self._path)
        ):
            self._show_error(self._open_error)  # It occurred beyond the previewed rows.
        elif recording:
            rates_text = " and ".join(
                f"{r:.7g}" for r in sorted({c.fs_hz for c in recording.channels})
            )
            self.rate_edit.setPlaceholderText(f"{rates_text}, from the file")
            duration_text = (
                f", {format_time(recording.duration_s, 1)} long" if preview.is_complete else ""
            )
            channel_count = len(recording.channels)
            summary = (
                f"{channel_count} channel{'s' * (channel_count > 1)} at {rates_text} "
                f"Hz{duration_text}."
            )
            self.notice.show_text(
                " ".join([summary, *map(format_sentence, recording.warnings[:3])])
            )
            self.open_button.setEnabled(True)

    def _show_error(self, error: FetalviewError) -> None:
        if not isinstance(error, MissingOptionError) or error.field == "leads":
            text = str(error).removeprefix(f"{self._path}: ").partition("; pass --")[0]
            if isinstance(error, AmbiguousTableError):
                text = text.partition("; ")[0].replace("is not in a", "this is not in a")
                text += ". To open it, select a cell above and assign its row or column"
            self.notice.show_text(format_sentence(text), theme.get_theme().error)
            return
        field = self.option_boxes.get(error.field, self.rate_edit)
        if error.choices:
            self._populate_option_box(
                error.field, zip(error.choices, error.choices, strict=True), None
            )
        self._form.setRowVisible(field, True)
        label_text = (
            _OPTION_CHOICES[error.field][0] if error.field in _OPTION_CHOICES else "Sampling rate"
        )
        self.notice.show_text(
            f"{format_sentence(error.reason)} Set it under “{label_text}”.",
            theme.get_theme().warning,
        )
        if error.field != self._focused_field:
            self._focused_field = error.field
            field.setFocus()

    def _accept_options(self) -> None:
        self.options = self._read_options()
        save_options(self._path, self.options)
        self.accept()
