"""Nothing of a CTG's paper and tables is clipped on a small screen."""

import shutil
from types import SimpleNamespace

import numpy as np
import pytest

from fetalview.measures.ctg.ehg import EHG_UNIT
from fetalview.measures.ctg.trace import RateTrace
from fetalview.ui.widgets.ctg_paper import FAST_PAPER


@pytest.mark.parametrize(("unit", "is_fitted"), [(EHG_UNIT, True), ("mmHg", False)])
def test_only_the_uncalibrated_uterine_scale_follows_the_peaks(unit, is_fitted):
    uterine = RateTrace(180 * np.sin(np.linspace(0, 2 * np.pi, 1200)) ** 2)
    reading = SimpleNamespace(
        rate=None, false_rate=None, maternal_rate=None, uterine=uterine, uterine_unit=unit
    )
    uterine_max = FAST_PAPER.fit_to_reading(reading).uterine_max
    assert uterine_max >= 180 if is_fitted else uterine_max == 100


def test_figo_columns_and_measurement_notes_fit_a_small_screen(open_window, qtbot, data, tmp_path):
    for path in (data / "ctg").glob("1001.*"):
        shutil.copy(path, tmp_path)
    window = open_window(tmp_path / "1001.hea")
    window.resize(1366, 768)
    frame = window.context.frame
    table = frame.show_tab("FIGO").table
    qtbot.waitUntil(lambda: frame.is_idle and table.rowCount() == 3, timeout=60_000)
    assert table.horizontalHeader().length() <= table.viewport().width()

    table = frame.show_tab("Heart rate").metric_table
    table.setFixedWidth(table.minimumWidth())
    qtbot.waitUntil(lambda: frame.is_idle and table.rowCount() > 0, timeout=60_000)
    row = [cells[0].text for cells in table.get_cells()].index("Baseline")
    assert "excluded" in table.item(row, 2).text()
    qtbot.waitUntil(lambda: table.rowHeight(row) >= 2 * table.fontMetrics().height())
