"""Installation of the Compare and Sweep tabs and the error layer."""

from functools import partial

from PySide6.QtWidgets import QWidget

from fetalview.ui.compare.compare_tab import CompareTab
from fetalview.ui.compare.comparison import Comparison
from fetalview.ui.services.actions import Action
from fetalview.ui.traces.context import TraceContext


def install_feature(context: TraceContext) -> None:
    def create_sweep_tab() -> QWidget:
        from fetalview.ui.compare.sweep_tab import SweepTab  # Imports pyqtgraph.

        return SweepTab(comparison)

    comparison = Comparison(context)
    error_layer, is_enabled = comparison.error_layer, context.frame.results_dock.isEnabled
    context.traces.add_layer(error_layer)
    context.add_tab("Compare", partial(CompareTab, comparison))
    context.add_tab("Sweep", create_sweep_tab)
    go_to_previous_error = partial(error_layer.go_to_error, direction=-1)
    for name, menu, text, callback, keys in (
        ("pin", "Analyse", "Pin the chain", comparison.pin_chain, ("K",)),
        ("try", "Analyse", "Try all compatible chains", comparison.try_all_chains, ()),
        ("result", "Analyse", "Add another program's result…", comparison.add_result, ()),
        ("cohort", "Analyse", "Compare on a folder…", comparison.open_cohort, ()),
        ("command", "Analyse", "Copy the score command", comparison.copy_command, ()),
        ("next", "Go", "Next missed or false beat", error_layer.go_to_error, ("J",)),
        ("previous", "Go", "Previous missed or false beat", go_to_previous_error, ("Shift+J",)),
    ):
        context.actions.add_action(
            Action(f"compare.{name}", menu, text, callback, keys, enabled=is_enabled)
        )
    text = "Reference and errors"
    context.actions.add_action(
        Action(
            "compare.reference",
            "View",
            text,
            error_layer.toggle_visibility,
            (),
            lambda: error_layer.is_visible,
        )
    )
