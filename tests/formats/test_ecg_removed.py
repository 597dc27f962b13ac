from dataclasses import replace

from fetalview.chains.chain_files import load_chain
from fetalview.chains.runner import run_chain
from fetalview.cli.main import main
from fetalview.formats.reading import read_recording
from fetalview.formats.writing import write_recording
from fetalview.simulate.scalp import simulate_scalp


def read_header(path):
    return path.read_bytes()[:1024].decode("latin-1")


def test_header_records_chain_after_run_and_convert(tmp_path):
    write_recording(simulate_scalp(duration_s=30, fs_hz=250).recording, tmp_path / "a.edf")
    assert "ECG removed" not in read_header(tmp_path / "a.edf")
    arguments = ["run", str(tmp_path / "a.edf"), "--out", str(tmp_path / "out"), "--jobs", "1"]
    assert main([*arguments, "--chain", "eas"]) == 0
    (cleaned_path,) = (tmp_path / "out").glob("*.edf")
    assert main(["convert", str(cleaned_path), str(tmp_path / "b.bdf"), "--anonymise"]) == 0
    for path in (cleaned_path, tmp_path / "b.bdf"):
        assert "ECG removed by eas " in read_header(path)
    write_recording(read_recording(cleaned_path), tmp_path / "d.hea")
    assert read_recording(tmp_path / "d.hea").channels[0].ecg_removed_by == "eas"
    losses = write_recording(read_recording(cleaned_path), tmp_path / "c.csv")
    assert any("ECG was removed" in loss for loss in losses)


def test_channel_without_ecg_is_not_tagged_as_ecg_removed():
    simulation = simulate_scalp(duration_s=40, fs_hz=250)
    clean_channel = replace(simulation.truth.channels[0], label="Clean")
    mixed_recording = replace(
        simulation.recording, channels=(*simulation.recording.channels, clean_channel)
    )
    result = run_chain(load_chain("scalp-auto"), mixed_recording)
    assert [c.ecg_removed_by for c in result.channels] == ["scalp-auto", ""]
