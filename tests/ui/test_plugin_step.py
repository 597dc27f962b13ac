"""A step from a pip-installed plugin appears in the chain panel with no other change."""

import subprocess
import sys
import zipfile

import numpy as np
import pytest
from PySide6.QtCore import Qt

from fetalview.chains.chain import Chain
from fetalview.methods import registry
from fetalview.simulate.abdominal import simulate_abdominal
from fetalview.ui.chain.feature import ChainControls
from fetalview.ui.chain.step_picker import StepPicker

SOURCE = '''
from dataclasses import dataclass

from fetalview.core import Role
from fetalview.methods.parameters import number
from fetalview.methods.step import Step


@dataclass(frozen=True)
class Amplify(Step):
    """Multiply the abdominal leads."""

    name = "amplify"
    title = "Amplify"

    gain: float = number(2.0, 1, 10, help="The factor")
    offset_uv: float = number(0.0, -5, 5, unit="µV", help="Added afterwards")

    def apply(self, signals):
        leads = signals.with_role(Role.ABDOMINAL)
        return signals.with_channels(
            lead.with_samples(self.gain * lead.read() + self.offset_uv) for lead in leads
        )
'''
METADATA = {
    "METADATA": "Metadata-Version: 2.1\nName: outside\nVersion: 1\n",
    "WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
    "RECORD": "",
    "entry_points.txt": "[fetalview.steps]\namplify = outside:Amplify\nbroken = outside:Absent\n",
}


@pytest.fixture
def installed_plugin(tmp_path, monkeypatch):
    wheel, site_directory = tmp_path / "outside-1-py3-none-any.whl", tmp_path / "site"
    with zipfile.ZipFile(wheel, "w") as archive:
        archive.writestr("outside.py", SOURCE)
        for name, text in METADATA.items():
            archive.writestr(f"outside-1.dist-info/{name}", text)
    pip_command = [
        sys.executable,
        "-m",
        "pip",
        "--isolated",
        "--disable-pip-version-check",
        "install",
    ]
    subprocess.run(
        [*pip_command, "--no-index", "--target", site_directory, wheel],
        check=True,
        capture_output=True,
    )
    monkeypatch.syspath_prepend(site_directory)
    registry._load_plugin_steps.cache_clear()
    yield
    registry._load_plugin_steps.cache_clear()
    sys.modules.pop("outside", None)


@pytest.mark.usefixtures("installed_plugin")
def test_plugin_step_is_selectable_and_sliders_change_output(open_window, qtbot):
    recording = simulate_abdominal(duration_s=5, abdominal_leads=1)
    context = open_window(recording).context
    context.frame.workspaces.switch_to("Methods")
    context.tuning.set_chain(Chain("mine"))
    panel = context.frame.findChild(ChainControls).panel
    qtbot.mouseClick(panel.add_button, Qt.MouseButton.LeftButton)
    picker = context.frame.findChild(StepPicker)
    qtbot.keyClicks(picker.search_edit, "amplify")
    qtbot.keyClick(picker.search_edit, Qt.Key.Key_Return)

    rows = panel.cards["amplify"].rows
    assert [name for name, row in rows.items() if row.slider] == ["gain", "offset_uv"]
    qtbot.keyClick(rows["gain"].slider, Qt.Key.Key_End)
    qtbot.waitUntil(lambda: context.frame.is_idle and not context.live_chain.is_busy)
    (output,) = context.results.latest_run.result.channels
    assert np.allclose(output.read(), 10 * recording.channel("Abdomen_1").read())
