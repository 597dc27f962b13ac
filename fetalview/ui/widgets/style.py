"""Qt's Fusion style, with the application's line icons replacing the standard icons."""

from typing import override

from PySide6.QtGui import QIcon
from PySide6.QtWidgets import QProxyStyle, QStyle, QStyleOption, QWidget

from fetalview.ui.widgets.icons import get_icon

_StandardPixmap = QStyle.StandardPixmap
_ICON_OVERRIDES = {
    _StandardPixmap.SP_ArrowBack: "left",
    _StandardPixmap.SP_ArrowForward: "right",
    _StandardPixmap.SP_FileDialogToParent: "up",
    _StandardPixmap.SP_FileDialogNewFolder: "add",
    _StandardPixmap.SP_TitleBarCloseButton: "close",
    _StandardPixmap.SP_LineEditClearButton: "close",
}


class Style(QProxyStyle):
    # Only this rarely called method is overridden: any other would run Python on every repaint.
    @override
    def standardIcon(
        self,
        standardIcon: QStyle.StandardPixmap,
        option: QStyleOption | None = None,
        widget: QWidget | None = None,
    ) -> QIcon:
        if standardIcon in _ICON_OVERRIDES:
            return get_icon(_ICON_OVERRIDES[standardIcon])
        if standardIcon.name.startswith("SP_Dialog"):
            return QIcon()
        return super().standardIcon(standardIcon, option, widget)
