"""Preview of the channels to import, each with a role selector and its first seconds."""

from collections.abc import Mapping, Sequence
from typing import override

import numpy as np
from PySide6.QtCore import QModelIndex, QPersistentModelIndex, Qt
from PySide6.QtGui import QPainter
from PySide6.QtWidgets import (
    QAbstractItemView,
    QComboBox,
    QHeaderView,
    QStyledItemDelegate,
    QStyleOptionViewItem,
    QTableWidget,
    QTableWidgetItem,
)

from fetalview.analysis.newborn import format_role_name
from fetalview.core import Floats, Recording, Role
from fetalview.core.units import format_unit
from fetalview.ui.widgets import theme
from fetalview.ui.widgets.drawing import draw_polyline

_LABEL_COLUMN, _ROLE_COLUMN, _UNIT_COLUMN, _TRACE_COLUMN = range(4)
_MAX_ROW_COUNT = 256


class _TraceDelegate(QStyledItemDelegate):
    traces: Sequence[Floats] = ()

    @override
    def paint(
        self,
        painter: QPainter,
        option: QStyleOptionViewItem,
        index: QModelIndex | QPersistentModelIndex,
    ) -> None:
        values = self.traces[index.row()]
        if not np.isfinite(values).any():
            return
        min_value, max_value = np.nanmin(values), np.nanmax(values)
        fractions = (
            (values - min_value) / (max_value - min_value)
            if max_value > min_value
            else values * 0 + 0.5
        )
        rect = option.rect.adjusted(6, 2, -6, -3)
        painter.save()
        x = np.linspace(rect.left(), rect.right(), len(values))
        draw_polyline(
            painter, x, rect.bottom() - fractions * rect.height(), theme.get_theme().foreground
        )
        painter.restore()


class ChannelPreview(QTableWidget):
    def __init__(self, roles: Mapping[str, Role]) -> None:
        super().__init__(0, 4)
        self._selected_roles = dict(roles)
        self._labels: list[str] = []
        self._trace_delegate = _TraceDelegate(self)
        self.setItemDelegateForColumn(_TRACE_COLUMN, self._trace_delegate)
        self.setHorizontalHeaderLabels(["Channel", "Role", "Unit", "First seconds"])
        self.setEditTriggers(QAbstractItemView.EditTrigger.NoEditTriggers)
        self.setSelectionMode(QAbstractItemView.SelectionMode.NoSelection)
        self.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.setShowGrid(False)
        self.verticalHeader().hide()
        self.verticalHeader().setDefaultSectionSize(30)
        header = self.horizontalHeader()
        header.setDefaultAlignment(Qt.AlignmentFlag.AlignLeft)
        header.setSectionResizeMode(_TRACE_COLUMN, QHeaderView.ResizeMode.Stretch)
        for column, width in ((_LABEL_COLUMN, 140), (_ROLE_COLUMN, 140), (_UNIT_COLUMN, 56)):
            self.setColumnWidth(column, width)

    @property
    def roles(self) -> dict[str, Role]:
        """The roles that the user selected, for the listed channels."""
        return {
            label: role for label, role in self._selected_roles.items() if label in self._labels
        }

    def get_role_box(self, row: int) -> QComboBox:
        box = self.cellWidget(row, _ROLE_COLUMN)
        assert isinstance(box, QComboBox)
        return box

    def show_channels(self, recording: Recording | None, traces: Sequence[Floats]) -> None:
        channels = recording.channels if recording else ()
        self._labels = [channel.label for channel in channels]
        self._trace_delegate.traces = traces
        self.setRowCount(min(len(channels), _MAX_ROW_COUNT))
        for row, channel in enumerate(channels[:_MAX_ROW_COUNT]):
            self.setItem(row, _LABEL_COLUMN, QTableWidgetItem(channel.label))
            self.setItem(row, _UNIT_COLUMN, QTableWidgetItem(format_unit(channel.unit)))
            if self.cellWidget(row, _ROLE_COLUMN) is None:
                box = QComboBox()
                box.addItems([role.caption for role in Role])
                box.activated.connect(lambda index, row=row: self._on_role_selected(row, index))
                self.setCellWidget(row, _ROLE_COLUMN, box)
            role = self._selected_roles.get(channel.label, channel.role)
            ecg_name = format_role_name(Role.FETAL_ECG, recording) if recording else ""
            self.get_role_box(row).setItemText(list(Role).index(Role.FETAL_ECG), ecg_name)
            self.get_role_box(row).setCurrentIndex(list(Role).index(role))
        self.viewport().update()

    def _on_role_selected(self, row: int, index: int) -> None:
        self._selected_roles[self._labels[row]] = list(Role)[index]
