"""Dialog for selecting and downloading a PhysioNet record."""

from functools import partial
from pathlib import Path

from PySide6.QtCore import Qt
from PySide6.QtWidgets import (
    QDialogButtonBox,
    QGridLayout,
    QLineEdit,
    QListWidget,
    QListWidgetItem,
    QWidget,
)

from fetalview.core import FetalviewError, Progress
from fetalview.formats import physionet
from fetalview.ui.files.notice import NoticeLabel
from fetalview.ui.services.jobs import Job, JobProgressBar
from fetalview.ui.widgets import theme
from fetalview.ui.widgets.dialog import Dialog
from fetalview.ui.widgets.layouts import hbox, vbox
from fetalview.ui.widgets.text import create_label

_NAME_ROLE = Qt.ItemDataRole.UserRole


def ask_physionet(parent: QWidget | None) -> Path | None:
    """Return the path of the downloaded record, or None if the user cancels."""
    dialog = PhysioNetDialog(parent)
    dialog.exec()
    dialog.job.stop()
    dialog.deleteLater()
    return dialog.path


class PhysioNetDialog(Dialog):
    """PhysioNet download dialog. It makes no network request until a database is selected."""

    def __init__(self, parent: QWidget | None) -> None:
        super().__init__(parent)
        self.setWindowTitle("Open from PhysioNet")
        self.path: Path | None = None
        self.job, self._database = Job(self, detach_cancelled=True), ""
        self.database_list, self.record_list = QListWidget(), QListWidget()
        self.database_edit = QLineEdit(placeholderText="Another database: name or name/version")
        self.search_edit = QLineEdit(placeholderText="Find a record, or type its name")
        self.summary, self.notice = NoticeLabel(2), NoticeLabel(2)
        self.record_list.setUniformItemSizes(True)
        self.database_list.setSpacing(4)
        for database in physionet.DATABASES:
            item = QListWidgetItem(f"{database.title}\n{database.name}", self.database_list)
            item.setData(_NAME_ROLE, database.name)
        buttons = QDialogButtonBox(QDialogButtonBox.StandardButton.Cancel)
        self.open_button = buttons.addButton(
            "Download and open", QDialogButtonBox.ButtonRole.ActionRole
        )
        progress_bar = JobProgressBar(self.job)

        grid = QGridLayout()
        grid.setHorizontalSpacing(14)
        for column, widgets in enumerate(
            (
                (create_label("Database"), self.database_list, self.database_edit),
                (create_label("Record"), self.record_list, self.search_edit),
            )
        ):
            for row, widget in enumerate(widgets):
                grid.addWidget(widget, row, column)
            grid.setColumnStretch(column, 1)
        bottom_row = hbox((progress_bar, 1), buttons)
        vbox((grid, 1), self.summary, self.notice, bottom_row, parent=self)
        self.open_button.setDefault(True)
        self.resize(720, 500)

        self.database_list.itemSelectionChanged.connect(self._on_database_selected)
        self.database_edit.editingFinished.connect(self._on_database_entered)
        self.search_edit.textChanged.connect(self._filter_records)
        self.record_list.itemSelectionChanged.connect(self._update_open_button)
        self.record_list.itemDoubleClicked.connect(self._download_record)
        self.open_button.clicked.connect(self._download_record)
        progress_bar.cancelled.connect(
            lambda: self.notice.show_text("Cancelled. Nothing was saved.")
        )
        self.job.busy_changed.connect(self._update_open_button)
        buttons.rejected.connect(self.reject)
        self.finished.connect(self.job.cancel)
        self.summary.show_text("Choose a database to list its records.", theme.get_theme().muted)
        self._update_open_button()

    def _on_database_selected(self) -> None:
        for item in self.database_list.selectedItems():
            database = physionet.DATABASES[self.database_list.row(item)]
            self.database_edit.clear()
            self._load_database(database.name, database.summary)

    def _on_database_entered(self) -> None:
        if (name := self.database_edit.text().strip()) and name != self._database:
            self.database_list.clearSelection()
            self._load_database(name, "")

    def _load_database(self, name: str, summary: str) -> None:
        self._database = name
        self.record_list.clear()
        self.search_edit.clear()
        licence_note = "Its page on PhysioNet gives its licence and how to cite it."
        self.summary.show_text(f"{summary} {licence_note}".strip(), theme.get_theme().muted)
        self.notice.show_text("Loading the list of records from PhysioNet…")

        def fetch_record_names(progress: Progress) -> tuple[list[str], list[str], str]:
            cached_names = physionet.list_cached_records(name)
            try:
                return physionet.list_records(name, progress), cached_names, ""
            except FetalviewError as error:
                return cached_names, cached_names, str(error)

        self.job.start(
            fetch_record_names, lambda response: self._populate_records(*response), self._on_error
        )

    def _populate_records(self, names: list[str], cached_names: list[str], error_text: str) -> None:
        for name in names:
            item = QListWidgetItem(
                f"{name}   (downloaded)" if name in cached_names else name, self.record_list
            )
            item.setData(_NAME_ROLE, name)
        self._filter_records()
        if error_text:
            offline_note = " Those already downloaded can be opened." if cached_names else ""
            self.notice.show_text(f"{error_text}.{offline_note}", theme.get_theme().error)
        else:
            self.notice.show_text(
                f"{len(names):,} records. Downloads are stored in "
                f"{physionet.get_cache_directory()}."
            )

    def _filter_records(self) -> None:
        text = self.search_edit.text().strip().lower()
        items = [self.record_list.item(row) for row in range(self.record_list.count())]
        for item in items:
            item.setHidden(text not in item.data(_NAME_ROLE).lower())
        self.record_list.clearSelection()
        if first_match := next((item for item in items if not item.isHidden()), None):
            self.record_list.setCurrentItem(first_match)
        self._update_open_button()

    def _get_record_name(self) -> str:
        selected_items = self.record_list.selectedItems()
        return (
            str(selected_items[0].data(_NAME_ROLE))
            if selected_items
            else self.search_edit.text().strip()
        )

    def _update_open_button(self) -> None:
        self.open_button.setEnabled(
            bool(self._database and self._get_record_name() and not self.job.is_busy)
        )

    def _download_record(self) -> None:
        database, record = self._database, self._get_record_name()
        self.notice.show_text(f"Downloading {record} with its annotations…")
        task = partial(physionet.fetch_record, database, record)
        self.job.start(task, self._on_downloaded, self._on_error)

    def _on_downloaded(self, path: Path) -> None:
        self.path = path
        self.accept()

    def _on_error(self, error: FetalviewError) -> None:
        self.notice.show_text(f"{error}.", theme.get_theme().error)
