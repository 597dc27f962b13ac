"""Dialog that lists all channels and outputs with their visibility and role."""

from functools import partial

from PySide6.QtCore import QSignalBlocker, Qt
from PySide6.QtWidgets import (
    QComboBox,
    QDialogButtonBox,
    QHeaderView,
    QLineEdit,
    QTreeWidget,
    QTreeWidgetItem,
)

from fetalview.analysis.newborn import format_role_name
from fetalview.core import Channel, Role
from fetalview.core.units import format_unit
from fetalview.session.lanes import Placement
from fetalview.session.montage import LaneStyle
from fetalview.ui.traces.context import TraceContext
from fetalview.ui.traces.gutter import format_passband
from fetalview.ui.traces.lane_menu import PLACEMENT_NAMES, set_output_placement
from fetalview.ui.widgets.dialog import Dialog
from fetalview.ui.widgets.layouts import vbox

_CHECK_STATES = {True: Qt.CheckState.Checked, False: Qt.CheckState.Unchecked}


class ChannelsDialog(Dialog):
    """Dialog for channel visibility, roles and output placement; changes apply immediately."""

    def __init__(self, context: TraceContext) -> None:
        super().__init__(context.frame)
        self._context = context
        self.setWindowTitle("Channels and outputs")
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self.resize(700, 480)
        self.search_edit = QLineEdit(placeholderText="Find a channel", clearButtonEnabled=True)
        self.search_edit.textChanged.connect(self._filter_items)
        self.tree = QTreeWidget()
        self.tree.setRootIsDecorated(False)
        self.tree.setAlternatingRowColors(True)
        self.tree.setHeaderLabels(["Channel", "Role or display", "Rate", "Unit", "Passband"])
        self.tree.header().setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        self.tree.header().setSectionResizeMode(1, QHeaderView.ResizeMode.Fixed)
        self.tree.setColumnWidth(1, 170)
        self._inputs = {
            style.display_name: self._add_input(style) for style in context.session.montage.lanes
        }
        self._outputs = context.traces.get_outputs()
        self._output_rows = {c: self._add_output(c) for c in self._outputs.channels}
        self._show_state()
        self.tree.itemChanged.connect(self._on_item_changed)
        buttons = QDialogButtonBox(QDialogButtonBox.StandardButton.Close)
        for text, is_visible in (("Show listed", True), ("Hide listed", False)):
            button = buttons.addButton(text, QDialogButtonBox.ButtonRole.ResetRole)
            button.clicked.connect(partial(self._set_listed_visible, is_visible))
        buttons.rejected.connect(self.reject)
        vbox(self.search_edit, self.tree, buttons, parent=self)

    def _add_row(
        self, display_name: str, channel: Channel, combo_box: QComboBox
    ) -> QTreeWidgetItem:
        details = [f"{channel.fs_hz:g} Hz", format_unit(channel.unit), format_passband(channel)]
        item = QTreeWidgetItem(self.tree, [display_name, "", *details])
        self.tree.setItemWidget(item, 1, combo_box)
        return item

    def _add_input(self, style: LaneStyle) -> QTreeWidgetItem:
        annotated = self._context.session.annotated
        channel, roles = annotated.recording.channel(style.label), list(Role)
        combo_box = QComboBox()
        combo_box.addItems([format_role_name(role, annotated.recording) for role in roles])
        combo_box.setCurrentIndex(roles.index(channel.role))
        combo_box.setEnabled(not style.minus)
        combo_box.activated.connect(lambda index: annotated.set_role(style.label, roles[index]))
        return self._add_row(style.display_name, channel, combo_box)

    def _add_output(self, channel: Channel) -> tuple[QTreeWidgetItem, QComboBox]:
        def set_placement(index: int) -> None:
            placement = list(PLACEMENT_NAMES)[index]
            set_output_placement(self._context.traces, [channel.label], placement)
            self._set_visible([item], placement is not Placement.HIDDEN)

        combo_box = QComboBox()
        combo_box.addItems(list(PLACEMENT_NAMES.values()))
        combo_box.activated.connect(set_placement)
        item = self._add_row(f"Output: {channel.label}", channel, combo_box)
        return item, combo_box

    def _get_items(self) -> list[QTreeWidgetItem]:
        return self.tree.findItems("*", Qt.MatchFlag.MatchWildcard)

    def _filter_items(self, text: str) -> None:
        for item in self._get_items():
            item.setHidden(text.casefold() not in item.text(0).casefold())

    def _set_listed_visible(self, is_visible: bool) -> None:
        self._set_visible([item for item in self._get_items() if not item.isHidden()], is_visible)

    def _on_item_changed(self, item: QTreeWidgetItem) -> None:
        self._set_visible([item], item.checkState(0) == Qt.CheckState.Checked)

    def _set_visible(self, items: list[QTreeWidgetItem], is_visible: bool) -> None:
        session, builder = self._context.session, self._context.traces.lane_builder
        names = {name for name, item in self._inputs.items() if item in items}
        outputs = [channel for channel, (item, _) in self._output_rows.items() if item in items]
        for channel in outputs:
            if not is_visible:
                builder.placements[channel.label] = Placement.HIDDEN
                continue
            if builder.placements.get(channel.label) is Placement.HIDDEN:
                del builder.placements[channel.label]
            if builder.get_placement(self._outputs, channel) is Placement.HIDDEN:
                builder.placements[channel.label] = Placement.LANE
            builder.show_raw = False
            if self._is_input_hidden(channel):
                names.add(channel.label)
        session.set_montage(
            session.montage.update_lanes(lambda s: s.display_name in names, hidden=not is_visible)
        )
        self._show_state()

    def _is_input_hidden(self, output: Channel) -> bool:
        """Return whether all lanes of the input of `output` are hidden, which also hides it."""
        styles = [s for s in self._context.session.montage.lanes if output.label in s.derivation]
        return bool(styles) and all(style.hidden for style in styles)

    def _show_state(self) -> None:
        builder = self._context.traces.lane_builder
        with QSignalBlocker(self.tree):
            for style in self._context.session.montage.lanes:
                self._inputs[style.display_name].setCheckState(0, _CHECK_STATES[not style.hidden])
            for channel, (item, combo_box) in self._output_rows.items():
                placement = builder.get_placement(self._outputs, channel)
                combo_box.setCurrentText(PLACEMENT_NAMES[placement])
                is_hidden = placement is Placement.HIDDEN or self._is_input_hidden(channel)
                item.setCheckState(0, _CHECK_STATES[not is_hidden])
