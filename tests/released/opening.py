"""The only module of these tests that uses internal names. Update it when they move.

Each function loads a stored file with the current code and returns its content as plain values.
The dictionary keys are those of `files/*/expected/`, and must not be renamed.
"""

import gc
from dataclasses import asdict
from pathlib import Path
from unittest.mock import patch

from PySide6.QtWidgets import QDockWidget, QFileDialog, QMenu

from fetalview.analysis import ctg_marks
from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.edits import consensus
from fetalview.annotations.marks.document import TRACKS
from fetalview.annotations.marks.heart_brain_decisions import collect_decisions
from fetalview.annotations.marks.labels import read_label_set
from fetalview.chains.chain_files import chain_to_table
from fetalview.cli.main import main as main
from fetalview.core import Span
from fetalview.formats import saved_options
from fetalview.session.montage import Montage
from fetalview.session.session import Session
from fetalview.ui.app.application import make_application
from fetalview.ui.app.window import MainWindow
from fetalview.ui.traces.ruler import get_screen_px_per_mm
from fetalview.ui.widgets import dialogs, theme


def load_study(recording):
    """Return all stored state of `recording`, then close it as the window does."""
    annotated = AnnotatedRecording.open(recording)
    session = Session(annotated)
    session.tuning.load()
    layers = [annotated.get_layer(rater) for rater in annotated.raters]
    content = {
        "problems": list(annotated.store.status.problems),
        "raters": list(annotated.raters),
        "rater": session.blinding.rater,
        "rater_ids": {rater: annotated.get_rater_id(rater) for rater in annotated.raters},
        "locked": [layer.rater for layer in layers if layer.is_locked],
        "consensus_of": [layer.rater for layer in consensus.get_member_layers(annotated)],
        "consensus_basis": annotated.document.settings.get("consensus_basis"),
        "marks": {layer.rater: _dump_tracks(layer) for layer in layers},
        "roles": {channel.label: channel.role for channel in annotated.recording.channels},
        "reference_heart": annotated.reference_heart,
        "labels": annotated.labels.to_json(),
        "case": annotated.case.to_json(),
        "chain": session.tuning.chain and chain_to_table(session.tuning.chain),
        "pinned": {
            name: chain_to_table(chain) for name, chain in session.tuning.pinned_chains.items()
        },
        "placed": [candidate.placement.name for candidate in session.tuning.candidates],
        "unknown": annotated.document.settings.get("unknown"),
    }
    session.close()
    return content


def _dump_tracks(layer):
    """Return each track's rows: id, time_s, duration_s, confidence, made, label, channel, note,
    author, origin, source and blind."""
    return {
        track: [[m.id, m.time_s, m.duration_s, m.confidence, m.made, *m.tag[:7]] for m in table]
        for track in TRACKS
        if len(table := layer.get_table(track))
    }


def load_heart_or_brain_decisions(recording, rater):
    """Return (onset_s, label) of each decision that the chain receives for `rater`."""
    annotated = AnnotatedRecording.open(recording)
    spans = collect_decisions(rater, map(annotated.get_layer, annotated.raters))
    return [(span.onset_s, span.label) for span in spans]


def load_ctg_decisions(recording, rater, suggestions):
    """Return the labels of the rater's CTG events, and the onsets of undecided `suggestions`."""
    layer = AnnotatedRecording.open(recording).get_layer(rater)
    undecided = ctg_marks.select_open_events(layer, [Span(*row) for row in suggestions])
    return [span.label for span in ctg_marks.get_marked_spans(layer)], [
        s.onset_s for s in undecided
    ]


def load_label_set(path):
    return read_label_set(path).to_json()


def load_montage(path):
    return _dump_lanes(Montage.load(path))


def _dump_lanes(montage):
    return [asdict(lane) for lane in montage.lanes]


def load_import_options(path):
    """Return the import options saved for `path`, and the defaults for the next file."""
    return saved_options.load_saved_options(
        path
    ).to_json(), saved_options.load_last_options().to_json()


def get_initial_dialog_directory(window):
    with patch.object(QFileDialog, "getExistingDirectory", return_value="") as file_dialog:
        dialogs.ask_directory(window, "")
    return Path(file_dialog.call_args.args[2])


def load_window_state(recording, qtbot):
    """Open `recording` in a new window and return the settings that it restored."""
    # The theme is read once for each application, and the tests share one.
    make_application().setProperty("fetalview", False)
    make_application()
    gc.disable()
    window = MainWindow()
    try:
        height_px = window.height()
        window.menus.menus["File"].aboutToShow.emit()
        (recent_menu,) = (m for m in window.findChildren(QMenu) if m.title() == "Open recent")
        recent_paths = [action.text() for action in recent_menu.actions()]
        window.show()
        window.open_source(recording)
        qtbot.waitUntil(lambda: window.is_idle, timeout=180_000)
        context, layout = window.context, window.context.traces.page_layout
        return {
            "theme": theme.get_theme().name,
            "height_px": height_px,
            "recent": recent_paths,
            "directory": get_initial_dialog_directory(window),
            "px_per_mm": get_screen_px_per_mm(window.screen()),
            "workspace": context.frame.workspace,
            "docks": {
                d.windowTitle() for d in context.frame.findChildren(QDockWidget) if d.isVisible()
            },
            "rater": context.session.blinding.rater,
            "blind": context.session.blinding.to_raters and context.session.blinding.to_chain,
            "page": (context.viewport.start_s, context.viewport.page_s),
            "montage": _dump_lanes(context.traces.session.montage),
            "negative_up": layout.negative_up,
            "ecg_grid": layout.ecg_grid,
            "clip": layout.clip,
        }
    finally:
        window.close()
        window.deleteLater()
        qtbot.wait(1)
        theme.set_theme("light")
        gc.collect(0)
        gc.enable()
