from dataclasses import replace

from pypdf import PdfReader
from PySide6.QtWidgets import QFileDialog, QMessageBox

from fetalview.core import Span
from fetalview.formats.reading import read_recording
from fetalview.formats.writing import write_recording
from fetalview.simulate.abdominal import simulate_abdominal


def test_the_page_image_is_anonymised_and_never_replaces_the_source(
    open_window, qtbot, tmp_path, monkeypatch
):
    recording = simulate_abdominal(duration_s=12, fs_hz=250)
    channels = (replace(recording.channels[0], label="Abd Dunmore"), *recording.channels[1:])
    source = tmp_path / "Quigley.edf"
    write_recording(replace(recording, channels=channels, spans=(Span(1, 4, "Nowak"),)), source)
    context = open_window(read_recording(source)).context

    def export(action, path):
        monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(path), ""))
        qtbot.waitUntil(lambda: not context.results.is_stale, timeout=60_000)
        assert context.actions.trigger(action)

    for action, is_named in (("export-page.picture", True), ("export-page.anonymised", False)):
        export(action, tmp_path / "page.pdf")
        text = PdfReader(tmp_path / "page.pdf").pages[0].extract_text()
        assert [name in text for name in ("Dunmore", "Quigley", "Nowak")] == [is_named] * 3
    export("export-page.anonymised", tmp_path / "page.png")

    export("export-page.picture", source)
    assert "is a source file" in context.frame.findChild(QMessageBox).text()
