"""Tests of user steps in Python files, via the API, the command line and worker processes."""

import json
import multiprocessing
import pickle
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fetalview
from fetalview.chains.blocks import StepError
from fetalview.chains.chain_files import chain_from_table, chain_to_table, chain_to_toml, load_chain
from fetalview.chains.runner import run_chain
from fetalview.core import Channel, Recording, Role, UsageError
from fetalview.methods.user_steps import load_steps
from tests.evaluation.recordings import write_simulated_recording
from tests.methods.step_files import SCALE_STEP_TEMPLATE, write_step

ONES_RECORDING = Recording((Channel.from_samples("a", 100, np.ones(100), role=Role.ABDOMINAL),))


def get_output_level(chain):
    return run_chain(chain, ONES_RECORDING).channels[0].read()[0]


def test_a_list_of_steps_and_names_is_a_chain(tmp_path):
    scale = load_steps(write_step(tmp_path, factor=3))["scale"]
    chain = fetalview.Chain([scale(gain=5), "median-filter", scale()], {"scale-2.gain": 7})
    assert chain.run(ONES_RECORDING).channels[0].read()[50] == 5 * 3 * 7 * 3
    with pytest.raises(UsageError, match=r"write Scale\(\)"):
        fetalview.Chain([scale])


@pytest.mark.parametrize("lazy", [False, True])
def test_same_size_edit_to_imported_module_is_reloaded(tmp_path, lazy):
    name = f"constants_{lazy}"
    chain = load_chain(write_step(tmp_path, factor=3, module_name=name, lazy=lazy))
    assert (get_output_level(chain), chain.reload_steps()) == (6, chain)
    (tmp_path / f"{name}.py").write_text("FACTOR = 4\n")
    assert get_output_level(chain.reload_steps()) == 8


def test_overrides_persist_through_syntax_error_and_defaults_reload(tmp_path):
    path = write_step(tmp_path)
    text, default_chain = path.read_text(), load_chain(path)
    modified_chain = default_chain.set("scale.gain", 9)
    path.write_text(text + "def (\n")
    invalid_chain = modified_chain.reload_steps()
    with pytest.raises(StepError, match=rf"scale.py, line {text.count(chr(10)) + 1}: SyntaxError"):
        get_output_level(invalid_chain)
    path.write_text(text.replace("2.0", "5.0"))
    assert [get_output_level(chain.reload_steps()) for chain in (default_chain, invalid_chain)] == [
        5,
        9,
    ]


def test_kernel_recompiles_when_imported_constant_changes(tmp_path):
    path = write_step(tmp_path, factor=3)
    kernel_source = (
        "from fetalview.methods.kernel import kernel\n@kernel\ndef factor():\n    return FACTOR\n"
    )
    path.write_text(path.read_text().replace("(FACTOR *", "(factor() *") + kernel_source)
    assert get_output_level(load_chain(path)) == 6
    path.with_name("constants.py").write_text("FACTOR = 4\n")
    assert get_output_level(load_chain(path)) == 8


def test_step_versions_in_separate_directories_use_separate_modules(tmp_path):
    chains = [load_chain(write_step(tmp_path / f"v{n}", factor=n)) for n in (3, 4)]
    assert list(map(get_output_level, chains)) == [6, 8]


def test_step_in_package_supports_relative_imports(tmp_path):
    path = write_step(tmp_path / "my_methods", factor=3)
    path.with_name("__init__.py").touch()
    path.write_text(path.read_text().replace("from constants", "from .constants"))
    assert get_output_level(load_chain(path)) == 6


def test_spawned_process_runs_current_source_with_chain_settings(tmp_path):
    chain = load_chain(write_step(tmp_path, factor=3)).set("scale.gain", 5)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for factor in (3, 4):
            write_step(tmp_path, factor=factor)
            namespace = {"run": run_chain, "chain": chain, "ones": ONES_RECORDING}
            future = pool.submit(eval, "run(chain, ones).channels[0].read()[0]", namespace)
            assert future.result() == 5 * factor


def test_step_defined_in_script_is_picklable_across_processes(tmp_path):
    script = SCALE_STEP_TEMPLATE.format(top="FACTOR = 3", inside="pass") + (
        "import pickle, sys\nfrom fetalview.chains.chain import Chain\n"
        "sys.stdout.buffer.write(pickle.dumps(Chain.from_steps([Scale(gain=4)], 'mine')))"
    )
    process = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert get_output_level(pickle.loads(process.stdout)) == 12


def test_code_referenced_by_chain_runs_only_after_user_allows_it(cli, tmp_path):
    path, marker_path = write_step(tmp_path), tmp_path / "ran"
    path.write_text(path.read_text() + f"open({str(marker_path)!r}, 'w').close()\n")
    file = tmp_path / "chain.toml"
    file.write_text('[[steps]]\nname = "scale.py:scale"\ngain = 7\n')
    write_simulated_recording(tmp_path / "rec.edf", duration_s=5)
    run_arguments = ("run", tmp_path / "rec.edf", "--chain", file, "--out", tmp_path / "out")
    status, _, stderr = cli(*run_arguments)
    assert (status, "--steps" in stderr) == (2, True)
    assert cli("chains", file)[0] == 0
    with pytest.raises(UsageError, match="not run"):
        fetalview.Chain(file)
    table = {"steps": [{"name": f"{path.as_posix()}:scale", "gain": 7}]}
    stored_chain = pickle.loads(pickle.dumps(chain_from_table(table))).reload_steps()
    with pytest.raises(StepError, match="allow"):
        get_output_level(stored_chain)
    assert chain_to_table(stored_chain)["steps"] == table["steps"]
    assert not marker_path.exists()

    assert cli(*run_arguments, "--steps", path)[0] == 0
    assert marker_path.exists()
    assert get_output_level(stored_chain.reload_steps()) == 7
    assert 'name = "scale.py:scale"' in chain_to_toml(load_chain(file), tmp_path)


@given(st.text(), st.text(), st.one_of(st.integers(), st.text(), st.lists(st.integers())))
def test_any_step_file_name_round_trips_unloaded_or_is_rejected(file, name, value):
    try:
        chain = chain_from_table({"steps": [{"name": f"{file}.py:{name}", "gain": value}]})
    except UsageError:
        return
    assert chain_from_table(chain_to_table(chain)) == chain


def test_error_reports_file_and_line_and_debug_adds_traceback(cli, tmp_path):
    path = write_step(tmp_path, apply_statement="np.ones(3) + np.ones(4)")
    line = path.read_text().splitlines().index("        np.ones(3) + np.ones(4)") + 1
    write_simulated_recording(tmp_path / "rec.edf", duration_s=5)
    arguments = ("score", tmp_path / "rec.edf", "--chain", path)
    status, _, stderr = cli(*arguments)
    assert (status, stderr.count("\n")) == (1, 1)
    assert f"{path}, line {line}: ValueError" in stderr
    assert "np.ones(3) + np.ones(4)" in cli("--debug", *arguments)[2]
    assert "Traceback" not in cli(*arguments)[2]


@pytest.mark.parametrize(
    ("old_text", "new_text", "expected_message"),
    [
        ("@dataclass(frozen=True)", "", "needs @dataclass"),
        ('name = "scale"', "", "needs a name"),
        ('name = "scale"', 'name = "mains"', "built-in"),
        ('title = "Scale"', "", "needs a title"),
        ("def apply", "def run", "needs a method apply"),
        ("    def apply", "    size: int = 3\n    def apply", "plain field size"),
        ("number(2.0", "number(99.0", "from 1 to 10"),
        ("(Step)", "", "defines no step"),
        ("import numpy", "import no_such_library", r"line \d+: ModuleNotFoundError"),
        ("return signals", "signals", "apply returned NoneType"),
        ("lead.read()", "lead.read()[None]", "not a one-dimensional array"),
    ],
)
def test_invalid_step_definition_reports_cause(tmp_path, old_text, new_text, expected_message):
    path = write_step(tmp_path)
    path.write_text(path.read_text().replace(old_text, new_text))
    with pytest.raises((UsageError, StepError), match=expected_message):
        get_output_level(load_chain(path))


def test_score_updates_when_step_data_file_changes(cli, tmp_path):
    weights_path = tmp_path / "weights.txt"
    path = write_step(
        tmp_path / "code", apply_statement=f"FACTOR = np.loadtxt({str(weights_path)!r})"
    )
    write_simulated_recording(tmp_path / "rec.edf", duration_s=5)
    peaks_db = []
    for factor in (1, 10):
        weights_path.write_text(str(factor))
        cli_result = cli(
            "score", tmp_path / "rec.edf", "--chain", path, "--reference", "none", "--json"
        )
        peaks_db.append(json.loads(cli_result[1])["rows"][0]["output_peak_db"])
    assert peaks_db[1] - peaks_db[0] == pytest.approx(20, abs=0.01)
