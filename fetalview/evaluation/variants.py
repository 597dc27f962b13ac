"""Chain variants that differ in one step, to isolate that step's effect on the score."""

from collections.abc import Sequence
from dataclasses import replace

from fetalview.chains.chain import Chain
from fetalview.core import Heart
from fetalview.methods.detectors.detector import Detector
from fetalview.methods.detectors.plain_beats import PlainBeats
from fetalview.methods.fetal.beats import FetalBeats
from fetalview.methods.registry import is_built_in
from fetalview.methods.step import Step

# Default base chain of the variants.
PLAIN_CHAIN = "plain"


def swap_step(chain: Chain, step_id: str, steps: Sequence[Step]) -> Chain:
    """Return `chain` with step `step_id` replaced by `steps`."""
    index = chain.index(step_id)
    name = f"{chain.name} with {'+'.join(step.name for step in steps)}"
    chain = chain.remove(index)
    for position, step in enumerate(steps, start=index):
        chain = chain.add(step, position)
    return replace(chain, name=name)


def remove_step(chain: Chain, step_id: str) -> Chain:
    """Return `chain` without step `step_id`, renamed accordingly."""
    return replace(chain.remove(chain.index(step_id)), name=f"{chain.name} without {step_id}")


def replace_detector(chain: Chain, detector: Sequence[Step]) -> Chain:
    """Replace the fetal detector of `chain` with `detector`, or append it if there is none."""
    step_id = next((link.id for link in chain.active_links if _is_fetal_detector(link.step)), None)
    if step_id is None:
        for step in detector:
            chain = chain.add(step)
    else:
        chain = replace(swap_step(chain, step_id, detector), name=chain.name)
    return replace(chain, name=f"{chain.name} [{'+'.join(step.name for step in detector)}]")


def has_external_step(chain: Chain) -> bool:
    """Return whether an active step comes from a user file or another package."""
    return not all(is_built_in(link.step.name) for link in chain.active_links)


def get_separation_warning(chain: Chain) -> str:
    """Return a warning if the detector masks the effect of earlier steps, else ""."""
    for link in chain.active_links:
        if isinstance(step := link.step, FetalBeats) and (step.rounds or step.ica):
            return (
                f"{link.id} separates the fetal ECG itself, which masks differences between the "
                f"preceding steps; compare them with {PlainBeats.name}"
            )
    return ""


def _is_fetal_detector(step: Step) -> bool:
    if isinstance(step, Detector):
        return step.target is Heart.FETAL
    return isinstance(step, PlainBeats) or (isinstance(step, FetalBeats) and step.heart == "fetal")
