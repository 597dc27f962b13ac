from PySide6.QtWidgets import QMessageBox

from fetalview.chains.chain_files import chain_to_toml, load_chain
from fetalview.ui.chain.batch_dialog import BatchRunDialog
from tests.evaluation.recordings import write_simulated_recording


def test_directory_run_output_matches_cli(open_window, qtbot, cli, tmp_path, monkeypatch):
    monkeypatch.setattr("fetalview.runtime.workers.get_core_count", lambda: 1)
    directory, chain_path = tmp_path / "recordings", tmp_path / "mine.toml"
    directory.mkdir()
    write_simulated_recording(directory / "good.edf")
    (directory / "torn.edf").write_bytes((directory / "good.edf").read_bytes()[:300])
    context = open_window(directory / "good.edf").context
    context.tuning.set_chain(load_chain("template").set("band-pass.low_hz", 7))
    context.actions.trigger("folder.run")
    dialog = context.frame.findChild(BatchRunDialog)
    dialog.run_button.click()
    qtbot.waitUntil(lambda: context.frame.is_idle, timeout=60_000)

    valid_row, truncated_row = dialog.table.get_cells()
    assert (valid_row[0].text, truncated_row[0].text, truncated_row[1].value) == (
        "good.edf",
        "torn.edf",
        None,
    )
    assert (
        valid_row[1].value
        == len((directory / "results/good.fetal.csv").read_text().splitlines()) - 1
    )
    assert dialog.status_label.text().startswith("1 of 2 written")
    chain_path.write_text(chain_to_toml(context.tuning.chain), encoding="utf-8")
    _, stdout, _ = cli(
        "run", directory / "good.edf", "--chain", chain_path, "--out", directory / "results"
    )
    assert "already up to date" in stdout

    (edited := directory / "results/good.fetal.csv").write_text("time_s,confidence\n1.0,1.0\n")
    dialog.run_button.click()
    qtbot.waitUntil(lambda: dialog.findChild(QMessageBox) is not None, timeout=60_000)
    question = dialog.findChild(QMessageBox)
    assert (edited.name in question.text(), len(edited.read_text().splitlines())) == (True, 2)
    question.button(QMessageBox.StandardButton.Yes).click()
    qtbot.waitUntil(lambda: dialog.status_label.text().startswith("1 of 2"), timeout=60_000)
    assert len(edited.read_text().splitlines()) == valid_row[1].value + 1
