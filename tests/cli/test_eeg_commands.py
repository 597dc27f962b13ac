import csv
import json
from dataclasses import replace

import pytest

import fetalview
from fetalview.cli.main import main
from fetalview.core import Recording, Span
from fetalview.formats.writing import write_recording
from fetalview.session.montage import Montage
from fetalview.simulate.scalp import simulate_scalp
from tests.measures.eeg.synthetic_eeg import (
    make_background_eeg,
    make_burst_eeg,
    make_eeg_channels,
    make_interval_mask,
)


def run_command(capsys, *arguments, status=0):
    assert main([*map(str, arguments), "--jobs", "1"]) == status
    return capsys.readouterr()


def read_table(path):
    return list(csv.DictReader(path.read_text("utf-8").splitlines()))


@pytest.fixture
def neonatal_path(tmp_path):
    bursts = [(4, 8), (18, 22), (46, 50), (55, 58)]
    channels = make_eeg_channels(
        lambda seed: make_burst_eeg(60, bursts, 8, seed), "C3", "P3", "C4", "P4"
    )
    write_recording(Recording(tuple(channels)), tmp_path / "baby.edf")
    return tmp_path / "baby.edf"


def test_measure_outputs_eeg_metrics_per_recording_and_channel(neonatal_path, tmp_path, capsys):
    output_path, channel_table_path = tmp_path / "out.csv", tmp_path / "channels.csv"
    stdout = run_command(
        capsys, "measure", neonatal_path, "--out", output_path, "--out-channels", channel_table_path
    ).out
    (row,) = read_table(output_path)
    assert float(row["longest_interburst_s"]) == pytest.approx(24, abs=1)
    assert (row["montage"], row["marked_trace_alternant_min"]) == ("Longitudinal bipolar", "0.0")
    assert [channel_row["channel"] for channel_row in read_table(channel_table_path)] == [
        "C3-P3",
        "C4-P4",
    ]
    assert "Longest IBI" in stdout
    assert fetalview.measure(neonatal_path)["eeg"]["burst_share"] == float(row["burst_share"])


def test_saved_montage_matches_label_variants_and_invalid_is_rejected(
    neonatal_path, tmp_path, capsys
):
    lanes = [{"label": "c3", "minus": "c4"}, {"label": "O1", "minus": "O2"}]
    montage_path, output_path = tmp_path / "my.montage.json", tmp_path / "features.csv"
    Montage.from_json(json.dumps({"version": 1, "lanes": lanes})).save(montage_path)
    run_command(
        capsys,
        "features",
        neonatal_path,
        "--out",
        output_path,
        "--epoch",
        20,
        "--montage",
        montage_path,
    )
    assert [(r["channel"], r["onset_s"]) for r in read_table(output_path)] == [
        ("C3-C4", f"{onset_s}.0") for onset_s in (0, 20, 40)
    ]
    for montage, expected_message in (
        ("banana", "nor one of longitudinal"),
        ("neonatal", "no electrode pair"),
    ):
        assert (
            expected_message
            in run_command(capsys, "measure", neonatal_path, "--montage", montage, status=2).err
        )


def test_features_does_not_overwrite_unrelated_table(neonatal_path, tmp_path, capsys):
    (marks_path := tmp_path / "marks.csv").write_text("onset,label\n1,x\n")
    assert (
        "never replaced"
        in run_command(capsys, "features", neonatal_path, "--out", marks_path, status=1).err
    )
    assert marks_path.read_text() == "onset,label\n1,x\n"


def test_average_and_classify_detect_halved_amplitude_at_label(tmp_path, capsys):
    for seed in range(3):
        events = [(20 + 20 * seed, 50 + 20 * seed), (150 - 10 * seed, 180 - 10 * seed)]
        channels = make_eeg_channels(
            lambda _, seed=seed, events=events: (
                make_background_eeg(220, 80, seed) / (1 + make_interval_mask(220, events))
            ),
            "C3",
        )
        spans = tuple(Span(start_s, 30, "Push") for start_s, _ in events)
        write_recording(Recording(tuple(channels), spans=spans), tmp_path / f"{seed}.edf")
    document = json.loads(run_command(capsys, "average", tmp_path, "--label", "push", "--json").out)
    assert document["n_events"] == 6
    assert document["features"]["peak_to_peak"]["change"]["mean"] == pytest.approx(0.5, rel=0.1)
    stdout = run_command(capsys, "classify", tmp_path, "--label", "Push", "--shifts", 19).out
    assert "AUC 1.00" in stdout
    assert "no labelled real recording" in stdout
    assert (
        "0 of the 3" in run_command(capsys, "classify", tmp_path, "--label", "Pull", status=1).err
    )


def test_t_qrs_rises_are_measured_on_the_scalp_ecg(tmp_path, capsys):
    recording = simulate_scalp(seed=1, duration_s=700, fs_hz=200, t_qrs_rise=0.2).recording
    raised_t_spans = [span for span in recording.spans if span.label == "Raised T wave"]
    write_recording(replace(recording, spans=()), tmp_path / "labour.edf")
    document = json.loads(run_command(capsys, "average", tmp_path / "labour.edf", "--json").out)
    assert document["recordings"][0]["from"] == "T/QRS of FECG"
    assert document["n_events"] == len(raised_t_spans) == 2


def test_run_does_not_label_neonatal_ecg_as_fetal(tmp_path, capsys):
    recording = simulate_scalp(duration_s=40, fs_hz=250, eeg_channels=2, maternal_uv=0).recording
    labels = {"EEG 1": "EEG C3", "EEG 2": "EEG C4", "FECG": "ECG"}
    channels = [replace(recording.channel(old), label=new) for old, new in labels.items()]
    write_recording(Recording(tuple(channels)), tmp_path / "baby.edf")
    stdout = run_command(capsys, "run", tmp_path / "baby.edf", "--out", tmp_path / "out").out
    assert "Neonatal ECG removed from EEG C3" in stdout
    assert "fetal" not in stdout.casefold()


def test_average_does_not_read_its_earlier_table_as_a_recording(cli, tmp_path):
    cli("simulate", "scalp", tmp_path / "a.edf", "--duration", "20", "--fs", "128")
    (table := tmp_path / "average.csv").write_text("feature,lag_s,mean\ndelta,0,1\n")
    output = cli("average", tmp_path, "--out", table, "--overwrite", "--json", "--jobs", "1")[1]
    document = json.loads(output)
    assert [row["file"] for row in document["recordings"]] == [str(tmp_path / "a.edf")]
    assert not any("average.csv" in error for error in document["errors"])
