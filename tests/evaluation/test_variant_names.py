from dataclasses import replace

from fetalview.chains.chain_files import load_chain
from fetalview.evaluation.variant_names import build_variant_name


def test_name_states_what_distinguishes_a_version():
    plain = load_chain("plain")
    bypassed = plain.bypass(plain.index("mains"))
    assert build_variant_name(bypassed, []) == "plain, without mains"
    edited = bypassed.set("band-pass.low_hz", 7).set("band-pass.high_hz", 70)
    name = build_variant_name(edited.set("band-pass.high_hz", 71), [edited])
    assert name.endswith("high_hz 71, without mains and 1 more")
    custom = replace(plain, name="mine")
    assert build_variant_name(custom, []) == "mine"
    assert build_variant_name(custom.set("band-pass.low_hz", 7), [custom]).endswith("low_hz 7")
