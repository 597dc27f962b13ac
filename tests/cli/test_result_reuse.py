import json

import pytest

import fetalview
from fetalview.chains.runner import Runner


@pytest.fixture
def run_names(monkeypatch):
    """The name of each chain that is computed."""
    names, run = [], Runner.run

    def record_run(self, chain, **options):
        names.append(chain.name)
        return run(self, chain, **options)

    monkeypatch.setattr(Runner, "run", record_run)
    return names


def test_measure_reuses_the_result_of_run_until_an_input_changes(cli, tmp_path, run_names):
    path, options = tmp_path / "a.edf", ("--chain", "plain", "--jobs", 1)

    def measure(*flags):
        return json.loads(cli("measure", path, *options, "--json", *flags)[1])["rows"]

    cli("simulate", "rest", path, "--duration", 20, "--fs", 250)
    assert cli("run", path, *options, "--out", tmp_path / "out")[0] == 0
    cached_rows = measure()
    assert cli("report", path, *options[:2], "--out", tmp_path / "a.pdf")[0] == 0
    assert run_names == ["plain"]
    assert measure("--fresh") == cached_rows
    measure("--set", "band-pass.low_hz=9")
    cli("simulate", "rest", path, "--duration", 20, "--fs", 250, "--seed", 7)
    assert measure() != cached_rows
    assert len(run_names) == 4


def test_features_reuses_the_result_of_a_python_run(cli, tmp_path, run_names):
    path, options = tmp_path / "a.edf", ("--jobs", 1, "--overwrite", "--out", tmp_path / "a.csv")
    cli("simulate", "scalp", path, "--duration", 30, "--fs", 250)
    fetalview.Chain("scalp-auto").run(path)
    assert cli("features", path, *options)[0] == 0
    assert run_names == ["scalp-auto"]
    assert cli("features", path, *options, "--fresh")[0] == 0
    assert len(run_names) == 2
