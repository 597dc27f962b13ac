"""Combo box of the built-in chains, each with its description or missing channel roles."""

from collections.abc import Mapping
from typing import override

from PySide6.QtCore import QModelIndex, QPersistentModelIndex, QSize, Qt
from PySide6.QtGui import QColor, QPainter
from PySide6.QtWidgets import QStyle, QStyledItemDelegate, QStyleOptionViewItem

from fetalview.chains.chain import Chain
from fetalview.core import Role
from fetalview.ui.widgets import theme
from fetalview.ui.widgets.state_box import StateBox
from fetalview.ui.widgets.text import format_tooltip

NO_CHAIN = "No chain"
_NOTE_ROLE = Qt.ItemDataRole.UserRole + 1
_NAME_CHARACTERS, _ROW_CHARACTERS = 20, 140

type _Index = QModelIndex | QPersistentModelIndex


class ChainSelector(StateBox):
    def __init__(self) -> None:
        super().__init__("The built-in chains")
        self.setItemDelegate(_ChainItemDelegate(self))
        # If a click gave focus, the next arrow or letter key would select another chain.
        self.setFocusPolicy(Qt.FocusPolicy.TabFocus)

    def populate_chains(self, chains: Mapping[str, Chain], roles: frozenset[Role]) -> None:
        """List `chains`, with those compatible with `roles` first."""
        self.clear()
        self.addItem(NO_CHAIN)
        for name, chain in sorted(
            chains.items(), key=lambda item: bool(item[1].find_missing_roles(roles))
        ):
            missing_roles = " or ".join(role.caption for role in chain.find_missing_roles(roles))
            row = self.count()
            self.addItem(name, name)
            note = (
                f"Needs a channel with the role {missing_roles}"
                if missing_roles
                else chain.description
            )
            self.setItemData(row, note, _NOTE_ROLE)
            if missing_roles:
                colour = QColor(theme.get_theme().muted)
                self.setItemData(row, colour, Qt.ItemDataRole.ForegroundRole)
            self.setItemData(row, format_tooltip(chain.description), Qt.ItemDataRole.ToolTipRole)


class _ChainItemDelegate(QStyledItemDelegate):
    @override
    def sizeHint(self, option: QStyleOptionViewItem, index: _Index) -> QSize:
        metrics = option.fontMetrics
        return QSize(_ROW_CHARACTERS * metrics.averageCharWidth(), metrics.height() + 4)

    @override
    def paint(self, painter: QPainter, option: QStyleOptionViewItem, index: _Index) -> None:
        super().paint(painter, option, index)
        colours, metrics = theme.get_theme(), option.fontMetrics
        rect = option.rect.adjusted(_NAME_CHARACTERS * metrics.averageCharWidth(), 0, -4, 0)
        note = metrics.elidedText(
            index.data(_NOTE_ROLE) or "", Qt.TextElideMode.ElideRight, rect.width()
        )
        is_selected = option.state & QStyle.StateFlag.State_Selected
        painter.setPen(QColor(colours.background if is_selected else colours.muted))
        painter.drawText(rect, Qt.AlignmentFlag.AlignVCenter, note)
