"""The chain dock: chain selector, beat source, and a card for each step."""

from collections.abc import Mapping
from functools import partial

from PySide6.QtCore import QPoint, Qt, QTimer
from PySide6.QtWidgets import (
    QFrame,
    QPushButton,
    QScrollArea,
    QToolButton,
    QWidget,
)

from fetalview.chains.chain import Chain
from fetalview.evaluation.variants import (
    PLAIN_CHAIN,
    get_separation_warning,
    remove_step,
    swap_step,
)
from fetalview.methods.parameters import Value
from fetalview.methods.registry import is_built_in
from fetalview.methods.step import Step
from fetalview.ui.chain.beat_source import create_beat_source_box
from fetalview.ui.chain.selector import NO_CHAIN, ChainSelector
from fetalview.ui.chain.step_card import StepCard
from fetalview.ui.chain.step_picker import StepPicker
from fetalview.ui.services.context import Context
from fetalview.ui.widgets.layouts import STRETCH, hbox, vbox
from fetalview.ui.widgets.text import create_label, format_tooltip


class ChainPanel(QWidget):
    def __init__(self, context: Context, built_in_chains: Mapping[str, Chain]) -> None:
        super().__init__()
        self._context, self._built_in_chains = context, built_in_chains
        self.cards: dict[str, StepCard] = {}
        self._structure_key: object = None
        self.chain_selector = ChainSelector()
        self.chain_selector.activated.connect(self._on_chain_selected)
        top_row = hbox((self.chain_selector, 1), spacing=2)
        for name in ("chain-file.load", "chain-file.save"):
            button = QToolButton(autoRaise=True)
            button.setDefaultAction(context.actions[name])
            top_row.addWidget(button)
        self._empty_label = create_label(muted=True, wrap=True)
        self.add_button = QPushButton("Add a step…")
        self.add_button.clicked.connect(context.actions["steps.add"].trigger)
        self.beat_source = create_beat_source_box(context.session)
        content = QWidget()
        self._card_layout = vbox(self._empty_label, STRETCH, parent=content, margins=0, spacing=3)
        self._scroll_area = QScrollArea(widgetResizable=True)
        self._scroll_area.setFrameShape(QFrame.Shape.NoFrame)
        self._scroll_area.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self._scroll_area.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self._scroll_area.setWidget(content)
        bottom_row = hbox(self.add_button, (self.beat_source, 1))
        vbox(
            top_row,
            (self._scroll_area, 1),
            bottom_row,
            parent=self,
            margins=(6, 2, 2, 2),
            spacing=4,
        )
        self.setMinimumWidth(270)
        context.tuning.chain_changed.connect(self._show_chain)
        context.session.annotated.recording_changed.connect(self._populate_selector)
        for signal in (
            context.results.changed,
            context.live_chain.step_selected,
            context.frame.theme_changed,
        ):
            signal.connect(self._update_card_states)
        self._populate_selector()

    def _populate_selector(self) -> None:
        self.chain_selector.populate_chains(self._built_in_chains, self._context.recording.roles)
        self._structure_key = None
        self._show_chain()

    def _on_chain_selected(self) -> None:
        self._context.live_chain.select_step(None)
        self._context.tuning.set_chain(
            self._built_in_chains.get(self.chain_selector.currentData()) or Chain(NO_CHAIN)
        )

    def _show_chain(self) -> None:
        chain = self._context.tuning.chain or Chain(NO_CHAIN)
        built_in_chain = self._built_in_chains.get(chain.name)
        self.chain_selector.set_display_text(
            chain.name + " (changed)" * (built_in_chain not in (None, chain))
        )
        self.chain_selector.setCurrentIndex(self.chain_selector.findText(chain.name))
        self.chain_selector.setToolTip(format_tooltip(chain.description or "The built-in chains"))
        structure_key = (chain.name, [(link.id, type(link.step)) for link in chain.links])
        if structure_key != self._structure_key:
            self._structure_key = structure_key
            self._make_cards(chain, built_in_chain)
        for link in chain.links:
            if link != self.cards[link.id].link:
                self.cards[link.id].show_link(link)
        self._empty_label.setText(
            "Choose a chain above, or add steps to build your own. A chain selects channels by "
            "role: right-click a trace to change its role."
        )
        self._empty_label.setVisible(not chain.links)
        self._update_card_states()

    def _make_cards(self, chain: Chain, built_in_chain: Chain | None) -> None:
        expanded_ids = {step_id for step_id, card in self.cards.items() if card.is_expanded}
        for card in self.cards.values():
            self._card_layout.removeWidget(card)
            card.hide()
            card.deleteLater()
        self.cards = {}
        # Reset restores the built-in chain's value, if there is one.
        defaults = (
            {link.id: link.step.values() for link in built_in_chain.links} if built_in_chain else {}
        )
        for index, link in enumerate(chain.links):
            card = StepCard(link, defaults.get(link.id, {}), self._context.recording.channels)
            card.edited.connect(partial(self._set_parameter, link.id))
            card.clicked.connect(partial(self.toggle_step_selection, link.id))
            card.bypassed.connect(partial(self._bypass_step, index))
            card.moved.connect(partial(self._move_step, index))
            card.dropped.connect(partial(self._on_card_dropped, index))
            card.removed.connect(partial(self._remove_step, index))
            card.compare_requested.connect(partial(self._compare_step, link.id))
            self._card_layout.insertWidget(index, card)
            self.cards[link.id] = card
        if not expanded_ids & self.cards.keys():
            custom_ids = (link.id for link in chain.links if not is_built_in(link.step.name))
            filter_ids = (link.id for link in chain.links if link.step.name == "band-pass")
            expanded_ids = {next(iter((*custom_ids, *filter_ids, *self.cards)), "")}
        for step_id in expanded_ids & self.cards.keys():
            self.cards[step_id].set_expanded()

    def toggle_step_selection(self, step_id: str) -> None:
        """Select `step_id` to display its output, or deselect it if it is already selected."""
        live_chain, card = self._context.live_chain, self.cards[step_id]
        live_chain.select_step(None if live_chain.selected_step == step_id else step_id)
        if live_chain.selected_step:
            card.set_expanded()
            self.scroll_into_view(card)

    def scroll_into_view(self, widget: QWidget) -> None:
        """Scroll to `widget` once the enclosing layouts have been updated."""
        QTimer.singleShot(30, widget, partial(self._scroll_to, widget))

    def _scroll_to(self, widget: QWidget) -> None:
        # `ensureWidgetVisible` is unsuitable: it uses the text cursor position, which a plot does
        # not have.
        top = widget.mapTo(self._card_layout.parentWidget() or self, QPoint()).y()
        for y in (top + widget.height(), top):
            self._scroll_area.ensureVisible(0, y, 0, 4)

    def _update_card_states(self) -> None:
        live_chain, run = self._context.live_chain, self._context.results.latest_run
        result, failure = run.result or run.displayed_result, run.failure
        warnings = result.step_warnings if result else ()
        for step_id, card in self.cards.items():
            reason = failure.reason if failure and failure.step_id == step_id else ""
            step_warnings = [text for source_id, text in warnings if source_id == step_id]
            card.show_state(live_chain.selected_step == step_id, reason, step_warnings)

    @property
    def _chain(self) -> Chain:
        return self._context.tuning.chain or Chain(NO_CHAIN)

    def _set_parameter(self, step_id: str, name: str, value: Value, gesture: object) -> None:
        self._context.tuning.set_chain(self._chain.set(f"{step_id}.{name}", value), gesture)

    def _bypass_step(self, index: int, is_bypassed: bool) -> None:
        self._context.tuning.set_chain(self._chain.bypass(index, is_bypassed))

    def _remove_step(self, index: int) -> None:
        self._context.tuning.set_chain(self._chain.remove(index))

    def _compare_step(self, step_id: str, with_replacement: bool) -> None:
        if with_replacement:
            picker = StepPicker(self._context.frame, f"Replace {self.cards[step_id].link.title}")
            picker.step_selected.connect(partial(self._pin_variants, step_id))
            picker.open()
        else:
            self._pin_variants(step_id, None)

    def _pin_variants(self, step_id: str, replacement: Step | None) -> None:
        """Pin the chain with the step `step_id` removed.

        If `replacement` is not None, also pin the original chain and substitute `replacement` for
        the step in the current chain.
        """
        chain, tuning, frame = self._chain, self._context.tuning, self._context.frame
        for variant in (remove_step(chain, step_id), *[chain] * bool(replacement)):
            if variant not in tuning.pinned_chains.values():
                candidate = tuning.create_candidate(variant.name, variant, pinned=True)
                tuning.change_candidate(candidate, "Pin chain")
        if replacement:
            modified_chain = swap_step(chain, step_id, [replacement])
            tuning.set_chain(modified_chain)
            card = self.cards[modified_chain.links[chain.index(step_id)].id]
            card.set_expanded()
            self.scroll_into_view(card)
        if warning := get_separation_warning(chain):
            frame.show_banner(f"The step {warning}, as in the chain {PLAIN_CHAIN}.")
        frame.show_tab("Compare")

    def _move_step(self, index: int, offset: int) -> None:
        if 0 <= index + offset < len(self.cards):
            self._context.tuning.set_chain(self._chain.move(index, index + offset))

    def _on_card_dropped(self, index: int, y: int) -> None:
        target_index = max(sum(card.y() <= y for card in self.cards.values()) - 1, 0)
        if target_index != index:
            self._move_step(index, target_index - index)
