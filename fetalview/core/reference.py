"""Reference beats for scoring a method."""

from dataclasses import dataclass

from fetalview.core.intervals import Stretch
from fetalview.core.marks import Beats, Heart


@dataclass(frozen=True, eq=False)
class Reference:
    """Reference `beats` of `heart`, reliable only within the `valid` intervals.

    `description` states their source and why they are attributed to `heart`. `seeded` holds, for
    each chain that proposed beats, the fraction that the rater accepted unchanged.
    """

    beats: Beats
    heart: Heart
    valid: tuple[Stretch, ...]
    description: str
    seeded: tuple[tuple[str, float], ...] = ()
    # The rater who reviewed the beats; empty if they come from a file.
    rater: str = ""
