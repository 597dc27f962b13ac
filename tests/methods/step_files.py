"""Source template of a user step that imports a sibling module."""

SCALE_STEP_TEMPLATE = '''
from dataclasses import dataclass

import numpy as np

from fetalview.core import Role
from fetalview.methods.parameters import number
from fetalview.methods.step import Step
{top}


@dataclass(frozen=True)
class Scale(Step):
    """Multiply the abdominal leads."""

    name = "scale"
    title = "Scale"

    gain: float = number(2.0, 1, 10, help="The factor")

    def apply(self, signals):
        {inside}
        return signals.with_channels(
            lead.with_samples(FACTOR * self.gain * lead.read())
            for lead in signals.with_role(Role.ABDOMINAL)
        )
'''


def write_step(directory, factor=1, module_name="constants", lazy=False, apply_statement="pass"):
    """Write a step that multiplies by its gain and by `factor`, defined in `module_name`."""
    directory.mkdir(parents=True, exist_ok=True)
    (directory / f"{module_name}.py").write_text(f"FACTOR = {factor}\n")
    import_line = f"from {module_name} import FACTOR"
    path = directory / "scale.py"
    path.write_text(
        SCALE_STEP_TEMPLATE.format(
            top="" if lazy else import_line, inside=import_line if lazy else apply_statement
        )
    )
    return path
