import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import fetalview
from fetalview.core import FetalviewError
from fetalview.simulate.abdominal import simulate_abdominal

ROOT = Path(__file__).parents[2]


def read_code_examples(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.S)


def test_the_examples_in_the_docs_run(cli, tmp_path):
    assert cli("simulate", "labour", tmp_path / "labour.edf", "--duration", 60)[0] == 0
    # The other sections are run by test_tables.py and tests/ui/test_custom_method.py.
    text = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    sections = text[text.index("## read") : text.index("## Your own method")]
    blocks = re.findall(r"```python\n(.*?)```", sections, re.S)
    teardown_code = (
        "from PySide6.QtWidgets import QApplication\n"
        "print(*(w.close() for w in QApplication.topLevelWidgets() if w.isVisible()))"
    )
    script = "\n".join([*blocks, teardown_code])
    process = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert (process.returncode, process.stdout, len(blocks)) == (0, "True\n", 9), process.stderr


def test_the_step_in_the_contributors_guide_works():
    from fetalview.core import Channel, Role
    from fetalview.methods.signals import Signals

    namespace = {"__name__": "builtins"}
    exec(read_code_examples("CONTRIBUTING.md")[0], namespace)
    lead = Channel.from_samples("a", 100, [-900, 5, np.nan, 900], role=Role.ABDOMINAL)
    (clipped_lead,) = namespace["Clip"](limit_uv=100).apply(Signals.of([lead])).outputs
    np.testing.assert_array_equal(clipped_lead.read(), [-100, 5, np.nan, 100])


def test_api_score_matches_cli_metrics(cli, data):
    path = data / "cinc2013" / "a01.hea"
    stdout = cli("score", path, "--chain", "template", "--json")[1]
    f1 = fetalview.score(path, "template")["f1"]
    assert 10 < f1 < 100
    assert any(abs(float(f1_text) - f1) < 1e-3 for f1_text in re.findall(r'"f1": ([\d.]+)', stdout))
    assert json.loads(stdout)


def test_supplied_beats_are_used_and_not_scored():
    recording = simulate_abdominal(duration_s=20)
    truth_s = recording.beats[0].times_s
    result = fetalview.Chain().run(recording, beats={"fetal": truth_s})
    np.testing.assert_array_equal(result.beats["fetal"].times_s, truth_s)
    with pytest.warns(UserWarning, match="scored"):
        assert fetalview.score(recording, result).get("f1") is None


@pytest.mark.parametrize(
    ("call", "expected_message"),
    [
        (lambda: fetalview.read(np.zeros((2, 100))), "fs_hz"),
        (lambda: fetalview.read("missing.edf"), "missing.edf"),
        (lambda: fetalview.Chain("no-such-chain"), "fetalview chains"),
        (lambda: fetalview.Chain("auto", {"band-pass.low_hz": -1}), "from 0.05 to 40"),
        (lambda: fetalview.Chain().run(np.ones(900), fs_hz=250, roles="eeg"), "abdominal"),
    ],
)
def test_invalid_call_reports_cause(call, expected_message):
    with pytest.raises(FetalviewError, match=expected_message):
        call()


def test_package_import_loads_no_slow_dependency():
    script = "import fetalview, sys; fetalview.read; print(*sys.modules)"
    module_names = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True
    ).stdout
    assert "fetalview.api" in module_names.split()
    assert not {"scipy", "numba", "sklearn", "wfdb", "PySide6", "pandas", "matplotlib"} & set(
        module_names.split()
    )
