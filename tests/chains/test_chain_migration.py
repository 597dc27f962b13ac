"""Chains of format 1 keep their meaning. `tests/released` loads the files of released code."""

import pytest

from fetalview.chains.chain_files import (
    chain_from_table,
    chain_from_toml,
    chain_to_table,
    chain_to_toml,
    list_built_in_chains,
    load_chain,
)


def load_confidence(version, **settings):
    chain = chain_from_table({"version": version, "steps": [{"name": "fetal-beats", **settings}]})
    assert chain_from_toml(chain_to_toml(chain)) == chain
    return chain.links[0].step.min_confidence


@pytest.mark.parametrize(
    ("version", "settings", "expected"),
    [
        (1, {"min_confidence": 0.3}, 0.67),
        (1, {"min_confidence": 0.99}, 0.99),
        (1, {"min_confidence": 0.3, "evidence": 0}, 0.3),
        (1, {}, 0.67),
        (2, {"min_confidence": 0.3}, 0.3),
    ],
)
def test_min_confidence_is_converted_once_and_only_where_calibrated(version, settings, expected):
    assert load_confidence(version, **settings) == expected


def test_tuned_min_confidence_stays_on_its_side_of_the_default():
    assert load_confidence(1, min_confidence=0.2) < 0.67 < load_confidence(1, min_confidence=0.4)


@pytest.mark.parametrize("name", list_built_in_chains())
def test_built_in_chain_saved_in_format_1_equals_the_current_one(name):
    table = chain_to_table(load_chain(name)) | {"version": 1}
    for step in table["steps"]:
        if step["name"] == "fetal-beats":
            step["min_confidence"] = 0.3
            del step["twin"]
    assert chain_from_table(table) == load_chain(name)
