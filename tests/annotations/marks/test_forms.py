from dataclasses import replace

import pytest

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.marks import labels
from fetalview.annotations.marks.case import Case
from fetalview.annotations.marks.labels import Label, LabelSet
from fetalview.core import FetalviewError
from tests.annotations.factories import make_flat_recording

CUSTOM_LABELS = LabelSet("Mine", (Label("胎児, µ", 'say "x"', "#102030"), Label("Kick")))


def test_label_set_round_trips_through_file(tmp_path):
    labels.write_label_set(CUSTOM_LABELS, tmp_path / "mine.toml")
    assert labels.read_label_set(tmp_path / "mine.toml") == CUSTOM_LABELS


def test_default_label_set_applies_when_recording_has_none():
    assert AnnotatedRecording(make_flat_recording()).labels.labels[3].name == "Tracé alternant"
    labels.save_preferred_label_set(CUSTOM_LABELS)
    assert AnnotatedRecording(make_flat_recording()).labels == CUSTOM_LABELS


@pytest.mark.parametrize(
    ("text", "expected_message"),
    [
        ("= x", "not valid TOML"),
        ("version = 2", "update fetalview"),
        ("labels = 3", "lists no labels"),
        ('[[labels]]\nname = "a"\ncolour = "red"', "#rrggbb"),
    ],
)
def test_invalid_label_file_raises_descriptive_error(tmp_path, text, expected_message):
    (tmp_path / "set.toml").write_text(text)
    with pytest.raises(FetalviewError, match=f"set.toml: .*{expected_message}"):
        labels.read_label_set(tmp_path / "set.toml")


@pytest.mark.parametrize(
    ("header", "expected"),
    [
        ({"patient": "X F X Gestation_24+2"}, Case(gestation="24+2")),
        ({"patient": "B-17 F 02-MAY-1991 X"}, Case(registration="B-17")),
        (
            {"comments": "pH  7.14\nBE  -10.5\nApgar1  6\nApgar5  8\nWeight(g)  2660\nSex  2"},
            Case(
                sex="female", birth_weight="2660 g", apgar="6 / 8", blood_gases="pH 7.14, BE -10.5"
            ),
        ),
    ],
)
def test_case_details_are_prefilled_from_the_header(header, expected):
    assert AnnotatedRecording(replace(make_flat_recording(), header=header)).case == expected
