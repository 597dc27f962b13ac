import json

from fetalview.chains.chain_files import load_chain


def test_listing_shows_each_chain_and_required_roles(cli):
    chains_by_name = {entry["name"]: entry for entry in json.loads(cli("chains", "--json")[1])}
    assert chains_by_name["anc-lms"]["needs"] == [["abdominal"], ["thoracic"]]
    assert [line.split()[0] for line in cli("chains")[1].splitlines()[1:]] == list(chains_by_name)


def test_printed_chain_round_trip(cli, tmp_path):
    (tmp_path / "mine.toml").write_text(cli("chains", "auto")[1], encoding="utf-8")
    assert load_chain(tmp_path / "mine.toml") == load_chain("auto")


def test_unknown_chain_is_usage_error(cli):
    status, stdout, stderr = cli("chains", "nothing")
    assert (status, stdout, stderr.count("\n")) == (2, "", 1)


def test_steps_lists_names_and_parameter_ranges(cli):
    assert "cancel-template" in cli("steps")[1]
    assert "0.05 to 40 Hz" in cli("steps", "band-pass")[1]
    assert cli("steps", "absent")[0] == 2


def test_help_shows_flags_without_a_value(cli):
    assert "--fresh" in (run_help := cli("run", "--help")[1])
    assert "bool" not in run_help + cli("--help")[1]
