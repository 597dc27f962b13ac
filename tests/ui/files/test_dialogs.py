from datetime import datetime

import numpy as np
import pytest
from PySide6.QtCore import Qt

from fetalview.annotations.edits import span_edits
from fetalview.core import Channel, Role, Span
from fetalview.formats.arrays.in_memory import from_array
from fetalview.formats.reading import read_recording
from fetalview.formats.saved_options import load_saved_options
from fetalview.formats.shared.options import build_missing_rate_error
from fetalview.ui.files import export_dialog
from fetalview.ui.files.export_dialog import ExportDialog
from fetalview.ui.files.export_items import SignalExportItem, list_signal_items, make_labels_unique
from fetalview.ui.files.import_dialog import ImportDialog
from fetalview.ui.files.physionet_dialog import PhysioNetDialog
from tests.formats.irregular_table import build_irregular_table
from tests.formats.mirror import mirror, no_network  # noqa: F401

TIMEOUT_MS = 60_000


def show_dialog(qtbot, dialog):
    qtbot.addWidget(dialog)
    dialog.show()
    qtbot.waitUntil(lambda: not dialog.job.is_busy, timeout=TIMEOUT_MS)
    return dialog


def test_import_dialog_prompts_previews_and_saves_options(qtbot, open_window, tmp_path):
    path, other_path = tmp_path / "x.csv", tmp_path / "y.csv"
    for seed, file in enumerate((path, other_path)):
        np.savetxt(file, np.random.default_rng(seed).normal(size=(400, 2)), delimiter=",")
    dialog = show_dialog(qtbot, ImportDialog(None, path, build_missing_rate_error(path)))
    assert not dialog.open_button.isEnabled()
    assert "sampling rate" in dialog.notice.text()
    assert (dialog.layout_editor.grid.columnCount(), dialog.channel_preview.rowCount()) == (2, 2)
    qtbot.keyClicks(dialog.rate_edit, "40")
    qtbot.keyClicks(dialog.option_boxes["unit"], "Mil")
    qtbot.waitUntil(dialog.open_button.isEnabled, timeout=TIMEOUT_MS)
    assert "2 channels at 40 Hz" in dialog.notice.text()
    qtbot.keyClicks(dialog.channel_preview.get_role_box(1), "U")
    qtbot.keyClick(dialog.rate_edit, Qt.Key.Key_Return)
    assert dialog.options == load_saved_options(path)

    annotated = open_window(path.rename(tmp_path / "moved.csv")).context.session.annotated
    channel = annotated.recording.channels[1]
    assert (channel.fs_hz, channel.unit, channel.role) == (40, "uV", Role.UTERINE)
    annotated.set_role("ch2", Role.OTHER)
    assert not load_saved_options(annotated.recording.path).roles
    assert load_saved_options(other_path).fs_hz is None
    assert (
        show_dialog(
            qtbot, ImportDialog(None, other_path, build_missing_rate_error(other_path))
        ).rate_edit.text()
        == "40"
    )


def test_manual_table_layout_is_reused_for_next_file(qtbot, open_window, tmp_path, monkeypatch):
    first_path, second_path = tmp_path / "a.txt", tmp_path / "b.txt"
    first_path.write_text(build_irregular_table(""))
    second_path.write_text(build_irregular_table("Bed 2\n"))

    def assign_table_layout(dialog):
        def assign_cell(button, row, column):
            grid = dialog.layout_editor.grid
            cell = grid.visualItemRect(grid.item(row - 1, column - 1)).center()
            qtbot.mouseClick(grid.viewport(), Qt.MouseButton.LeftButton, pos=cell)
            qtbot.mouseClick(dialog.layout_editor.buttons[button], Qt.MouseButton.LeftButton)
            qtbot.waitUntil(lambda: not dialog.job.is_busy, timeout=TIMEOUT_MS)

        dialog.show()
        qtbot.waitUntil(lambda: not dialog.job.is_busy, timeout=TIMEOUT_MS)
        assert "assign its row or column" in dialog.notice.text()
        assert not dialog.open_button.isEnabled()
        for step in [("first_row", 6, 1), ("names_row", 2, 1), ("units_row", 4, 1)]:
            assign_cell(*step)
        for step in [("lead", 6, 1), ("lead", 6, 4), ("time", 6, 2)]:
            assign_cell(*step)
        assert "2 channels at 500 Hz" in dialog.notice.text()
        qtbot.mouseClick(dialog.open_button, Qt.MouseButton.LeftButton)

    monkeypatch.setattr(ImportDialog, "exec", assign_table_layout)
    window = open_window(from_array(np.zeros(100), 10, ["Resp"]))
    for path in (first_path, second_path):
        window.open_source(path)
        qtbot.waitUntil(lambda path=path: window.context.recording.path == path, timeout=TIMEOUT_MS)
        channels = window.context.recording.channels
        assert [(c.label, c.unit) for c in channels] == [("links", "uV"), ("rechts", "uV")]
        monkeypatch.setattr(ImportDialog, "exec", lambda _: pytest.fail("it was asked again"))


def test_export_dialog_reports_losses_and_writes_selection(
    qtbot, open_window, tmp_path, monkeypatch
):
    samples = np.random.default_rng(0).normal(0, 10, (2000, 2))
    samples[5, 0] = 1e6
    table = np.column_stack([np.arange(2000) / 100, samples])
    np.savetxt(tmp_path / "x.csv", table, delimiter=",", header="time_s,Resp [uV],Belt [uV]")
    context = open_window(tmp_path / "x.csv").context
    span_edits.add_span(context.session.editor, Span(6.0, 1.0, "Artefact"))
    context.actions.trigger("export.recording")
    dialog = context.frame.findChild(ExportDialog)

    def wait_for_losses():
        qtbot.waitUntil(lambda: not dialog.is_busy, timeout=TIMEOUT_MS)
        return dialog.losses_view.toPlainText()

    def export_file(name):
        monkeypatch.setattr(export_dialog, "ask_save_path", lambda *_: tmp_path / name)
        qtbot.mouseClick(dialog.export_button, Qt.MouseButton.LeftButton)
        return wait_for_losses()

    assert "Resp loses precision" in wait_for_losses()
    assert "never replaces" in export_file("x.csv")
    dialog.signal_items[0].setCheckState(0, Qt.CheckState.Unchecked)
    dialog.start_edit.selectAll()
    qtbot.keyClicks(dialog.start_edit, "0:05")
    assert "loses precision" not in wait_for_losses()
    export_file("out.edf")
    assert not dialog.isVisible()
    reloaded = read_recording(tmp_path / "out.edf")
    assert [channel.label for channel in reloaded.channels] == ["Belt"]
    assert reloaded.channels[0].read() == pytest.approx(samples[500:, 1], abs=0.01)
    assert reloaded.spans == (Span(1.0, 1.0, "Artefact"),)


def test_export_selects_cleaned_eeg_instead_of_raw_by_default(open_window):
    samples = np.random.default_rng(0).normal(0, 10, (2, 5000))
    context = open_window(from_array(samples, 250, ["EEG Scalp", "Resp"], "uV")).context
    checked_signals = [
        (c.channel.label, c.chain) for c in list_signal_items(context) if c.is_checked
    ]
    assert checked_signals == [("Resp", ""), ("EEG Scalp", context.tuning.chain.name)]


@pytest.mark.usefixtures("mirror")
def test_physionet_dialog_downloads_and_lists_cache_offline(qtbot, request):
    def open_record_list():
        dialog = show_dialog(qtbot, PhysioNetDialog(None))
        dialog.database_list.setCurrentRow(0)
        qtbot.waitUntil(lambda: not dialog.job.is_busy, timeout=TIMEOUT_MS)
        return dialog

    dialog = open_record_list()
    assert dialog.record_list.count() == 2
    qtbot.keyClicks(dialog.search_edit, "01")
    qtbot.keyClick(dialog.search_edit, Qt.Key.Key_Return)
    qtbot.waitUntil(lambda: dialog.path is not None, timeout=TIMEOUT_MS)
    assert read_recording(dialog.path).duration_s == 100

    request.getfixturevalue("no_network")
    dialog = open_record_list()
    assert "cannot be reached" in dialog.notice.text()
    assert [dialog.record_list.item(0).text(), dialog.record_list.count()] == [
        "r01.edf   (downloaded)",
        1,
    ]


def test_output_exported_with_input_gets_edf_compatible_label():
    lead = Channel.from_samples("EEG Scalp", 100, np.zeros(100))
    choices = [
        SignalExportItem(lead),
        SignalExportItem(lead, "scalp-auto"),
        SignalExportItem(lead, "eas"),
    ]
    labels = [channel.label for channel in make_labels_unique(choices)]
    assert labels == ["EEG Scalp", "EEG Scalp clean", "EEG Scalp clean eas"]


def test_layout_buttons_are_disabled_until_rows_are_loaded(qtbot, tmp_path):
    np.savetxt(path := tmp_path / "x.csv", np.eye(40, 2), delimiter=",")
    dialog = ImportDialog(None, path, build_missing_rate_error(path))
    assert not any(button.isEnabled() for button in dialog.layout_editor.buttons.values())
    assert show_dialog(qtbot, dialog).layout_editor.buttons["time"].isEnabled()


def test_export_range_uses_clock_time_across_midnight(qtbot, open_window, tmp_path, monkeypatch):
    path = tmp_path / "out.csv"
    monkeypatch.setattr(export_dialog, "ask_save_path", lambda *_: path)
    samples = np.random.default_rng(0).normal(0, 10, (1, 2000))
    context = open_window(from_array(samples, 100, ["Resp"], "uV")).context
    context.traces.page_layout.origin = datetime(2020, 1, 1, 23, 59, 50)
    context.actions.trigger("export.recording")
    dialog = context.frame.findChild(ExportDialog)
    assert (dialog.start_edit.text(), dialog.stop_edit.text()) == ("23:59:50.000", "00:00:10.000")
    dialog.format_box.setCurrentIndex(dialog.format_box.findData(".csv"))
    dialog.start_edit.clear()
    qtbot.keyClicks(dialog.start_edit, "23:59:55")
    qtbot.waitUntil(lambda: not dialog.is_busy, timeout=TIMEOUT_MS)
    qtbot.mouseClick(dialog.export_button, Qt.MouseButton.LeftButton)
    qtbot.waitUntil(lambda: not dialog.is_busy, timeout=TIMEOUT_MS)
    assert read_recording(path).duration_s == pytest.approx(15)
