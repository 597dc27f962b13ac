import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fetalview.core import Channel, Role, UsageError
from fetalview.measures.eeg.derivations import (
    MONTAGE_TITLES,
    build_standard_montage,
    derive_channel,
    format_derivation,
    get_label_side,
    resolve_derivations,
    select_aeeg_pairs,
    select_default_montage,
)
from fetalview.measures.eeg.electrodes import parse_electrodes

ALL_ELECTRODES = "Fp1 Fp2 F3 F4 C3 C4 P3 P4 O1 O2 F7 F8 T3 T4 T5 T6 Fz Cz Pz"
LONGITUDINAL_PAIRS = (
    "Fp1-F7 F7-T3 T3-T5 T5-O1 Fp2-F8 F8-T4 T4-T6 T6-O2 "
    "Fp1-F3 F3-C3 C3-P3 P3-O1 Fp2-F4 F4-C4 C4-P4 P4-O2 Fz-Cz Cz-Pz"
)
LABEL_STRATEGY = st.tuples(
    st.sampled_from(["Fp", "F", "C", "T", "P", "O", "A", "M", "FT", "PO"]),
    st.sampled_from(["z", "0", "1", "2", "3", "4", "6", "7", "10"]),
    st.sampled_from(["", "", "-A1", "-Cz"]),
).map("".join)


def make_channels(electrodes, label_format="{}"):
    return [
        Channel.from_samples(label_format.format(name), 1, [2.0**index], role=Role.EEG)
        for index, name in enumerate(electrodes.split())
    ]


def join_names(derivations):
    return " ".join(map(format_derivation, derivations))


@pytest.mark.parametrize(
    "label_format", ["{}", "EEG {}-REF", "EEG {}-LE", "EEG_{}", "EEG{}", "{}-Avg", "{}..", "{}:G2"]
)
@pytest.mark.parametrize("convert_case", [str, str.upper, str.lower])
def test_longitudinal_montage_ignores_label_format_and_channel_order(label_format, convert_case):
    channels = make_channels(convert_case(ALL_ELECTRODES), label_format)[::-1]
    assert select_default_montage(channels) == "longitudinal"
    assert join_names(build_standard_montage("longitudinal", channels)) == LONGITUDINAL_PAIRS


def test_10_10_names_form_same_pairs_and_are_preserved():
    def to_10_10_names(text):
        return text.replace("T3", "T7").replace("T4", "T8").replace("T5", "P7").replace("T6", "P8")

    assert join_names(
        build_standard_montage("longitudinal", make_channels(to_10_10_names(ALL_ELECTRODES)))
    ) == to_10_10_names(LONGITUDINAL_PAIRS)


def test_a_missing_electrode_drops_its_pairs():
    pair_names = join_names(
        build_standard_montage("longitudinal", make_channels(ALL_ELECTRODES.replace("C3 ", "")))
    )
    assert pair_names == LONGITUDINAL_PAIRS.replace("F3-C3 C3-P3 ", "")


def test_nine_electrodes_default_to_neonatal_montage():
    channels = make_channels("F3 F4 C3 C4 Cz T3 T4 O1 O2")
    assert select_default_montage(channels) == "neonatal"
    assert join_names(resolve_derivations(channels)) == (
        "F3-T3 T3-O1 F4-T4 T4-O2 F3-C3 C3-O1 F4-C4 C4-O2 T3-C3 C3-Cz Cz-C4 C4-T4"
    )


def test_bipolar_channels_are_not_rereferenced():
    channels = make_channels("FP1-F7 F7-T7 C3-P3 C4-P4 FZ-CZ")
    assert [
        derivation.minus for derivation in build_standard_montage("longitudinal", channels)
    ] == [""] * 5
    assert join_names(select_aeeg_pairs(channels)) == "C3-P3 C4-P4"
    assert not build_standard_montage("average", channels)


def test_electrodes_with_different_references_are_not_paired():
    assert (
        join_names(build_standard_montage("transverse", make_channels("T3-A1 C3-A1 Cz-A2 C4-A2")))
        == "T3-C3 Cz-C4"
    )


def test_bipolar_polarity_and_average_reference_excludes_ear_electrodes():
    channels = make_channels("C3 P3 C4 A1")
    (pair,), (average_derivation, *_) = (
        build_standard_montage(name, channels) for name in ("longitudinal", "average")
    )
    assert derive_channel(channels, pair).read() == [1 - 2]
    np.testing.assert_allclose(derive_channel(channels, average_derivation).read(), 1 - 7 / 3)


@pytest.mark.parametrize(
    ("electrodes", "pairs"),
    [
        (ALL_ELECTRODES, "C3-P3 C4-P4"),
        ("Fp1 Fp2 C3 C4 O1 O2", "C3-O1 C4-O2"),
        ("F3 F4 C3 C4 P4 O2", "F3-C3 F4-C4"),
        ("P4 P3", "P3 P4"),
        ("Scalp", "Scalp"),
    ],
)
def test_aeeg_selects_nearest_pairs_left_first(electrodes, pairs):
    assert join_names(select_aeeg_pairs(make_channels(electrodes))) == pairs


def test_hemisphere_is_inferred_from_name():
    sides = [get_label_side(name) for name in ("Fp1-F3", "Cz-C4", "Fz-Cz", "O1-O2", "C3-A2", "ECG")]
    assert sides == ["left", "right", None, None, "left", None]


@pytest.mark.parametrize("label", ["EEG Effort-Ref", "EEG 1", "FECG", "Foot", "C34", "Pzx", ""])
def test_non_electrode_labels_parse_to_no_electrodes(label):
    assert parse_electrodes(label) == ()


def test_incompatible_montage_is_rejected():
    with pytest.raises(UsageError, match="no electrode pair of the neonatal montage"):
        resolve_derivations(make_channels("Scalp"), "neonatal")


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(LABEL_STRATEGY, unique=True, max_size=8))
def test_montages_reference_only_existing_channels(labels):
    channels = [Channel.from_samples(label, 1, [1.0], role=Role.EEG) for label in labels]
    derivations = [
        derivation
        for name in MONTAGE_TITLES
        for derivation in build_standard_montage(name, channels)
    ]
    for derivation in (*derivations, *select_aeeg_pairs(channels)):
        assert derivation.label in labels
        assert derive_channel(channels, derivation).read() == [0 if derivation.minus else 1]
