"""One derivation of a montage."""

from collections.abc import Sequence
from typing import NamedTuple

AVERAGE = "*average*"


class Derivation(NamedTuple):
    """Channel `label` minus `minus`: another channel, the `AVERAGE` reference, or nothing."""

    label: str
    minus: str = ""


def locate_electrodes(involved: Sequence[Derivation], montage: Sequence[Derivation]) -> list[str]:
    """Return the labels of the electrodes to which activity in `involved` is attributed.

    Of each pair, this is the electrode with the greater fraction of its `montage` derivations
    involved, which excludes an electrode shared with the other hemisphere, such as Cz.
    """

    def compute_involved_fraction(label: str) -> float:
        return sum(label in item for item in involved) / sum(label in item for item in montage)

    electrodes = []
    for item in involved:
        fractions = {x: compute_involved_fraction(x) for x in item if x not in ("", AVERAGE)}
        electrodes += [x for x in fractions if fractions[x] == max(fractions.values())]
    return list(dict.fromkeys(electrodes))
