"""Gestational age and outcome, as columns of a table of measurements."""

import re

from fetalview.evaluation.scoring_case import ScoringCase

CASE_COLUMNS = ("gestation_weeks", "birth_weight", "apgar", "blood_gases", "ph")


def build_case_values(case: ScoringCase) -> dict[str, object] | None:
    """Return a value or None for each of `CASE_COLUMNS`; None if none is known.

    The outcome is text as entered. `ph` is given only if the blood gases name exactly one.
    """
    details = case.details
    ph_texts = re.findall(r"(?i)\bpH\W*(\d[.,]\d+)(?![\d.,]*\s*/\s*[67])", details.blood_gases)
    ph = float(ph_texts[0].replace(",", ".")) if len(ph_texts) == 1 else None
    values = (case.weeks, details.birth_weight, details.apgar, details.blood_gases, ph)
    if not any(values):
        return None
    return {name: value or None for name, value in zip(CASE_COLUMNS, values, strict=True)}
