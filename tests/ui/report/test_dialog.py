import re
from datetime import datetime

import pytest
from pypdf import PdfReader
from PySide6.QtCore import Qt

from fetalview.chains.chain_files import load_chain
from fetalview.simulate.abdominal import simulate_abdominal
from fetalview.ui.report.dialog import ReportDialog
from fetalview.ui.report.request import Section
from tests.analysis.cases import make_ctg


def test_report_includes_current_chain_pinned_chains_and_selection(
    open_window, qtbot, tmp_path, monkeypatch
):
    path = tmp_path / "out.pdf"
    monkeypatch.setattr("fetalview.ui.report.dialog.ask_save_path", lambda *_: path)
    context = open_window(simulate_abdominal(duration_s=20)).context
    candidate = context.tuning.create_candidate(
        "plain <template>", load_chain("template"), pinned=True
    )
    context.tuning.change_candidate(candidate)
    context.tuning.set_chain(context.tuning.chain.set("band-pass.low_hz", 6.5))
    context.viewport.set_selection((4.0, 16.0))
    context.actions.trigger("report.write")
    dialog = context.frame.findChild(ReportDialog)
    qtbot.keyClicks(dialog.conclusion_edit, "Sinus rhythm.")
    qtbot.keyClick(dialog.scope_box, Qt.Key.Key_Down)
    qtbot.keyClick(dialog.section_boxes[Section.TRACES], Qt.Key.Key_Space)
    qtbot.keyClick(dialog, Qt.Key.Key_Return)
    qtbot.waitUntil(dialog.isHidden, timeout=60_000)

    text = " ".join(" ".join(page.extract_text() for page in PdfReader(path).pages).split())
    for expected in ("6.5 Hz *", "Chain: plain <template>", "0:04 to 0:16", "simulator's beats"):
        assert expected in text
    assert "Conclusion Sinus rhythm." in text
    assert context.session.annotated.case.conclusion == "Sinus rhythm."
    assert "Sample traces" not in text
    context.session.blinding.set_blind(True, True)
    assert not context.actions.trigger("report.write")


@pytest.mark.parametrize("anonymise", [False, True])
def test_ctg_report_uses_clock_time_unless_anonymised(
    open_window, qtbot, tmp_path, monkeypatch, anonymise
):
    path = tmp_path / "out.pdf"
    monkeypatch.setattr("fetalview.ui.report.dialog.ask_save_path", lambda *_: path)
    context = open_window(make_ctg(0)).context
    context.traces.page_layout.origin = datetime(2020, 1, 1, 14)
    context.actions.trigger("report.write")
    dialog = context.frame.findChild(ReportDialog)
    dialog.anonymise_box.setChecked(anonymise)
    qtbot.keyClick(dialog, Qt.Key.Key_Return)
    qtbot.waitUntil(dialog.isHidden, timeout=60_000)

    text = " ".join(" ".join(page.extract_text() for page in PdfReader(path).pages).split())
    for pattern in ("14:00:00 to 14:20:00", "14:00:00–14:20:00", r"Deceleration \D*14:02:"):
        assert bool(re.search(pattern, text)) != anonymise, pattern
    # Apart from the recording's length, a report has times of one kind only.
    other_kind = r"\d:\d\d:\d\d" if anonymise else r"(?<![\d:])1?\d:\d\d(?![\d:])"
    assert not re.findall(f".{{20}}{other_kind}", text)
