import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fetalview.annotations.marks.case import TEXT_FIELDS, Case
from fetalview.annotations.marks.case_checks import check_case

VALID_ENTRIES = {
    "postmenstrual_age": ["40+2", "52 weeks"],
    "gestation": ["39+2", "24 weeks", "39w 6d", "39.5", "275 days", "term", "40 + 0"],
    "birth_weight": ["3400", "3.4 kg", "3,4 kg", "3,400 g", "3 400 g", "480g", "7 lb 8 oz", "?"],
    "apgar": ["7/9/10", "0", "3 at 1 min, 7 at 5 min, 9 at 15 min", "8 / 9 at 1 / 5 min"],
    "blood_gases": ["pH 6.85, BE -18", "pH 7,21, pCO2 60"],
    "birth": ["2020-02-29 23:59", "last night"],
}
INVALID_ENTRIES = {
    "postmenstrual_age": ["4+2", "40+9"],
    "gestation": ["93+9", "39+7", "3+2", "400 days"],
    "birth_weight": ["3.4 g", "3.4", "3400 kg", "34000", "-3400"],
    "apgar": ["16", "7/9/11", "12 at 5 min"],
    "blood_gases": ["pH 72.1", "pH: 2.7"],
    "birth": ["2021-02-29", "2020-01-01 25:00", "9020-01-01"],
}


@pytest.mark.parametrize("name", VALID_ENTRIES)
def test_only_invalid_entries_produce_warnings(name):
    entries = (*VALID_ENTRIES[name], *INVALID_ENTRIES[name])
    assert [text for text in entries if check_case(Case(**{name: text}))] == INVALID_ENTRIES[name]


@settings(max_examples=80, derandomize=True, deadline=None)
@given(st.text("0123456789+-.,:/ kgdlbpHat@min٣", max_size=16))
def test_validation_handles_arbitrary_text(text):
    names = [entry.name for entry in TEXT_FIELDS]
    assert set(check_case(Case(**dict.fromkeys(names, text)))) <= set(VALID_ENTRIES)
