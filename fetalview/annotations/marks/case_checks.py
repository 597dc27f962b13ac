"""Plausibility checks of case fields. They only warn, and never reject or change a value."""

import re
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from functools import partial

from fetalview.annotations.marks.case import Case

_NUMBER_PATTERN = r"\d+(?:[.,]\d+)?"
_GESTATION_RANGE_WEEKS, _POSTMENSTRUAL_RANGE_WEEKS = (5, 45), (20, 92)
_WEIGHT_RANGE_G, _PH_RANGE = (200, 7000), (6.3, 7.8)
_GRAMS_PER_UNIT = {"kg": 1000.0, "lb": 453.6, "g": 1.0, "": 1.0}


def check_case(case: Case) -> dict[str, str]:
    """Return a warning for each implausible field, keyed by field name."""
    checks: dict[str, Callable[[str], Iterator[str]]] = {
        "birth": _check_birth,
        "gestation": partial(_check_age, "gestational age", _GESTATION_RANGE_WEEKS),
        "postmenstrual_age": partial(_check_age, "postmenstrual age", _POSTMENSTRUAL_RANGE_WEEKS),
        "birth_weight": _check_weight,
        "apgar": _check_apgar,
        "blood_gases": _check_ph,
    }
    warnings = {name: " ".join(check(getattr(case, name))) for name, check in checks.items()}
    return {name: text for name, text in warnings.items() if text}


def _check_birth(text: str) -> Iterator[str]:
    if match := re.match(r"\s*(\d{4})-(\d\d?)-(\d\d?)(?:[ T](\d\d?):(\d\d))?", text):
        year, month, day, hour, minute = (int(part or 0) for part in match.groups())
        try:
            if datetime(year, month, day, hour, minute) > datetime.now() + timedelta(days=1):
                yield f"The date of birth, {match[0].strip()}, is in the future."
        except ValueError:
            yield f"{match[0].strip()} is not a valid date and time."


def _check_age(name: str, range_weeks: tuple[int, int], text: str) -> Iterator[str]:
    match = re.search(rf"(?i)({_NUMBER_PATTERN})\s*([a-z]*)\.?\s*[+,]?\s*(\d+)?", text)
    if match:
        age_weeks = float(match[1].replace(",", ".")) / (7 if match[2].lower()[:1] == "d" else 1)
        min_weeks, max_weeks = range_weeks
        if not min_weeks <= age_weeks <= max_weeks:
            yield (f"The {name} is {age_weeks:.0f} weeks; expected {min_weeks} to {max_weeks}.")
        if match[3] and int(match[3]) > 6:
            yield f"The {name} has {match[3]} days after the weeks; expected 0 to 6."


def _check_weight(text: str) -> Iterator[str]:
    if match := re.search(r"(?i)(-?\d+(?:[., ]\d+)?)\s*(kg|lb|g|)", text):
        number_text, unit = match[1], match[2].lower()
        # In grams, 3,400 and 3.400 contain a thousands separator.
        has_thousands_separator = _GRAMS_PER_UNIT[unit] == 1 and re.fullmatch(
            r"\d[., ]\d{3}", number_text
        )
        weight = float(re.sub("[., ]", "" if has_thousands_separator else ".", number_text))
        if not _WEIGHT_RANGE_G[0] <= weight * _GRAMS_PER_UNIT[unit] <= _WEIGHT_RANGE_G[1]:
            other_unit = "g" if unit == "kg" else "kg"
            is_plausible = (
                _WEIGHT_RANGE_G[0] <= weight * _GRAMS_PER_UNIT[other_unit] <= _WEIGHT_RANGE_G[1]
            )
            remedy = (
                f"Was {number_text} {other_unit} meant?"
                if is_plausible
                else "Expected 200 to 7000 g."
            )
            yield f"The birth weight is {number_text} {unit or 'g'}. {remedy}"


def _check_apgar(text: str) -> Iterator[str]:
    # Remove the minutes at which scores were taken.
    scores = re.sub(
        r"(?i)(at|@)\s*[\d\s/,and]+?(min\w*|')|\d+\s*(min\w*|')|(at|@)\s*\d+", " ", text
    )
    if invalid_scores := [score for score in re.findall(r"\d+", scores) if float(score) > 10]:
        yield f"An Apgar score is {invalid_scores[0]}; expected 0 to 10."


def _check_ph(text: str) -> Iterator[str]:
    for number_text in re.findall(rf"(?i)\bpH\W*({_NUMBER_PATTERN})", text):
        if not _PH_RANGE[0] <= float(number_text.replace(",", ".")) <= _PH_RANGE[1]:
            yield (f"The pH is {number_text}; expected {_PH_RANGE[0]} to {_PH_RANGE[1]}.")
