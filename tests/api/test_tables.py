import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fetalview
from fetalview.core import FetalviewError, UsageError


def test_documented_ten_lines_give_a_table_and_a_plot(cohort, pyplot, monkeypatch):
    text = (Path(__file__).parents[2] / "docs" / "python.md").read_text(encoding="utf-8")
    code = re.search(r"```python\n(.*?)```", text, re.S)[1]
    monkeypatch.chdir(cohort.parent)
    exec(code, namespace := {})
    assert len(code.splitlines()) <= 10
    assert list(namespace["table"].chain) == ["auto", "template"] * 3
    assert namespace["table"].f1.min() > 80
    assert Path("f1.png").read_bytes().startswith(b"\x89PNG")


def test_score_table_equals_the_command(cli, cohort, tmp_path):
    flags = "--chain plain --without mains --set band-pass.low_hz=9 --skip c --trim 2 --jobs 1"
    flags += " --exclude a=5:9 --tolerance 0.004 --json"
    document = json.loads(cli("score", cohort, *flags.split(), "--out", tmp_path / "t.md")[1])
    options = {"without": "mains", "settings": {"band-pass.low_hz": 9}, "skip": "c", "trim_s": 2}
    options |= {"exclude": {"a": [(5, 9)]}, "tolerance_s": 0.004}
    table = fetalview.score(cohort, "plain", fresh=True, **options)
    written_table = pd.read_csv(tmp_path / "t.recordings.csv")
    assert len(table) == 4
    for name in ("file", "chain", "f1", "tp", "timing_ms"):
        expected = pytest.approx([row[name] for row in document["rows"]])
        assert list(table[name]) == expected
        assert list(written_table[name]) == expected
    means = fetalview.score(cohort, "plain", means=True, **options)
    assert list(means.f1) == pytest.approx([row["f1"] for row in document["means"]])


def test_failed_recording_has_a_warning_and_an_error_cell(cohort):
    with pytest.warns(UserWarning, match=r"absent\.edf") as caught:
        table = fetalview.score([cohort / "a.edf", cohort / "absent.edf"], "plain")
    assert caught[0].filename == __file__
    assert list(table.f1.isna()) == list(table.error != "") == [False, True]
    with pytest.raises(FetalviewError, match=r"absent\.edf"):
        fetalview.measure([cohort / "absent.edf"])


def test_measure_table_equals_single_rows(cohort):
    table = fetalview.measure(cohort.glob("[ab].edf"), "plain", fresh=True)
    row = fetalview.measure(table.file[1], "plain")
    assert table.mean_bpm[1] == row["heart"]["mean_bpm"] == row.to_data_frame().mean_bpm[0]
    assert len(table) == 2
    assert "onset_s" in row.to_data_frame("events")


def test_sweep_table_equals_the_command_and_single_scores(cli, cohort, tmp_path):
    output_path = tmp_path / "sweep.csv"
    flags = "--chain plain --vary band-pass.low_hz=2,30 --metric timing_ms --jobs 1 --json"
    document = json.loads(cli("sweep", cohort, *flags.split(), "--out", output_path)[1])
    vary = {"band-pass.low_hz": np.array([2, 30])}
    table = fetalview.sweep(cohort, "plain", vary=vary, metric="timing_ms", fresh=True)
    assert list(table["band-pass.low_hz"]) == [2, 30] * 3
    assert list(pd.read_csv(output_path).timing_ms) == pytest.approx(list(table.timing_ms))
    assert table.attrs["best"] == document["best"]
    recording = fetalview.read(cohort / "a.edf")
    single_score = fetalview.score(recording, "plain", settings={"band-pass.low_hz": 30})
    assert single_score.to_data_frame().timing_ms[0] == table.timing_ms[1] != table.timing_ms[0]
    assert fetalview.sweep(recording, "plain", vary=vary).timing_ms[1] == table.timing_ms[1]


@pytest.mark.parametrize(
    ("options", "flags"),
    [
        ({"tolerance_s": 50}, "--tolerance 50"),
        ({"trim_s": -1}, "--trim -1"),
        ({"exclude": [(9, 3)]}, "--exclude 9:3"),
        ({"exclude": (3, 9)}, "--exclude 3"),
        ({"between": (4, 4)}, "--between 4:4"),
    ],
)
def test_python_and_the_command_reject_the_same_options(cli, cohort, options, flags):
    flag = flags.split()[0]
    for source in (cohort, cohort / "a.edf"):
        with pytest.raises(UsageError, match=flag):
            fetalview.score(source, **options)
    status, _, error = cli("score", cohort, *flags.split())
    assert (status, flag in error) == (2, True)


def test_sample_numbers_are_rejected_as_reference_and_as_supplied_beats(cohort):
    indices = np.arange(100, 5000, 110)
    with pytest.raises(UsageError, match="sample numbers"):
        fetalview.score(cohort / "a.edf", reference=indices)
    with pytest.raises(UsageError, match="sample numbers"):
        fetalview.Chain().run(cohort / "a.edf", beats={"fetal": indices})
