import runpy
from pathlib import Path


def test_the_steps_page_is_current():
    script = runpy.run_path(Path(__file__).parents[2] / "packaging" / "step_reference.py")
    page_text = script["OUTPUT_PATH"].read_text(encoding="utf-8")
    assert page_text == script["render_page"](), "run `python packaging/step_reference.py`"
