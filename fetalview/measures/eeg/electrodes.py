"""Parsing of 10-20 electrode names from channel labels in their common spellings."""

import re
from enum import StrEnum
from functools import lru_cache

# The 10-10 system renamed four electrodes; ears and mastoids are treated as equivalent.
_OLD_NAMES = {"T7": "T3", "T8": "T4", "P7": "T5", "P8": "T6", "M1": "A1", "M2": "A2"}
_ELECTRODE = r"(?:fp|af|fc|ft|cp|tp|po|[fcpot])(?:z|10|[1-9])|[am][12]"
_LABEL = re.compile(
    rf"(?:f?eeg|pol)?[\s_:.-]*({_ELECTRODE})(?![a-z\d])"
    rf"(?:[\s_:/.−–-]*(?:eeg[\s_]*)?({_ELECTRODE})(?![a-z\d]))?",
    re.IGNORECASE,
)
# Grid rows from nasion to inion. Approximate: used only to rank distances.
_ROWS = {"Fp": 0, "AF": 1, "F": 2, "FC": 3, "FT": 3, "C": 4, "T": 4, "A": 4, "M": 4}
_ROWS |= {"CP": 5, "TP": 5, "P": 6, "PO": 7, "O": 8}


class Side(StrEnum):
    LEFT = "left"
    RIGHT = "right"


@lru_cache(maxsize=4096)
def parse_electrodes(label: str) -> tuple[str, ...]:
    """Return the electrode in `label` and any reference electrode, spelt as "Fp1" or "Cz".

    "EEG FP1-REF" gives ("Fp1",), "T7-P7" gives ("T7", "P7"), and "EEG Scalp" gives ().
    """
    match = _LABEL.match(label.strip())
    names = filter(None, match.groups()) if match else ()
    return tuple(name.upper().replace("FP", "Fp").replace("Z", "z") for name in names)


def get_site(electrode: str) -> str:
    """Return the canonical site name, e.g. T3 for both T7 and T3."""
    return _OLD_NAMES.get(electrode, electrode)


def get_side(*electrodes: str) -> Side | None:
    """Return LEFT for odd numbers, RIGHT for even ones, None for the midline or both sides."""
    sides = {int(name[-1]) % 2 for name in electrodes if not name.endswith("z")}
    return None if len(sides) != 1 else Side.LEFT if sides == {1} else Side.RIGHT


def mirror_site(site: str) -> str:
    """Return the contralateral site."""
    row, number = _split_site(site)
    return f"{row}{number + 1 if number % 2 else number - 1}" if number else site


def compute_site_distance(first_site: str, second_site: str) -> float:
    """Return the distance between two ipsilateral sites in 10-10 grid steps."""
    (row, step), (other_row, other_step) = (
        _get_grid_position(first_site),
        _get_grid_position(second_site),
    )
    return float(((row - other_row) ** 2 + (step - other_step) ** 2) ** 0.5)


def _split_site(site: str) -> tuple[str, int]:
    row = site.rstrip("z0123456789")
    return row, 0 if site.endswith("z") else int(site[len(row) :])


def _get_grid_position(site: str) -> tuple[int, int]:
    row, number = _split_site(site)
    if row == "T" and 3 <= number <= 6:
        return (4 if number < 5 else 6), 4
    return _ROWS[row], 6 if row == "A" else (number + 1) // 2
