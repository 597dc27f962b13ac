"""Write `interface/`, the documented interface of commit 7882828, with that commit's code.

    git worktree add ../released 7882828
    PYTHONPATH=../released python tests/released/generators/write_7882828_interface.py

The script imports that commit's internal names, so exclude it from refactorings. The interface is
a superset of ad57f61's.
"""

import contextlib
import importlib
import inspect
import io
import json
import os
import re
import tempfile
from functools import reduce
from pathlib import Path

import fetalview
import typer
from fetalview.chains.chain_files import built_in_names
from fetalview.cli.main import COMMANDS, main
from fetalview.cli.options import expand_groups
from fetalview.evaluation.metrics import METRICS
from fetalview.simulate.scenarios import SCENARIOS
from fetalview.simulate.settings import declared

OUTPUT_DIRECTORY = Path(__file__).resolve().parents[1] / "interface"
CHECKOUT = Path(fetalview.__file__).resolve().parents[1]
# The names in docs/python.md and in CONTRIBUTING.md's step interface. "()" pins the signature.
PUBLIC_NAMES = {
    "fetalview": "read() Chain() Chain.name Chain.settings Chain.to_toml() Chain.run() score() "
    "measure() view()",
    "fetalview.core": " ".join(fetalview.core.__all__) + " Beats() Span() Recording.channel() "
    "Recording.select() Channel.from_samples() Channel.read() Channel.times_s() Channel.between() "
    "Channel.with_samples()",
    "fetalview.methods.step": "Step Step.apply() Step.explain() Step.needs Step.margin_s "
    "Step.removes_ecg Step.reads_montage",
    "fetalview.methods.signals": "Signals Signals.with_role() Signals.channel() Signals.beats_of() "
    "Signals.with_channels() Signals.without() Signals.with_beats() Signals.with_spans() "
    "Signals.with_warning() Signals.with_figures()",
    "fetalview.methods.parameters": "number() choice() flag() lead()",
    "fetalview.methods.picture": "Curve() Image() Picture()",
    "fetalview.methods.kernel": "kernel",
}
COHORT = "s1.edf s2.edf s3.edf --label Event --epoch 5 --chain eas --jobs 1"
# Run in order in an empty directory that contains event.csv.
JSON_COMMANDS = (
    "simulate rest rest.edf --duration 20 --fs 250 --set abdominal_leads=2",
    "simulate scalp scalp.edf --duration 30 --fs 250",
    *(f"simulate scalp s{n}.edf --duration 150 --fs 128 --seed {n}" for n in (1, 2, 3)),
    *(f"marks s{n}.edf --import event.csv --rater Anna" for n in (1, 2, 3)),
    "info rest.edf --json",
    "measure rest.edf --chain template --jobs 1 --json",
    "measure scalp.edf --jobs 1 --json",
    "score rest.edf --chain template --chain plain --jobs 1 --json",
    "score scalp.edf --jobs 1 --json",
    f"average {COHORT} --json",
    f"classify {COHORT} --shifts 19 --json",
)


def get_signatures():
    """Map each public name to rows of [parameter, kind, repr(default)], or to None."""
    signatures = {}
    for module, names in PUBLIC_NAMES.items():
        for name in names.split():
            path = name.removesuffix("()")
            value = reduce(getattr, path.split("."), importlib.import_module(module))
            signatures[f"{module}:{path}"] = (
                None
                if path == name
                else [
                    [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
                    for p in inspect.signature(value).parameters.values()
                ]
            )
    return signatures


def get_flags(command):
    """Map each flag of `command` to whether it takes a value."""
    app = typer.Typer(add_completion=False)
    app.command()(expand_groups(importlib.import_module(f"fetalview.cli.{command}").command))
    options = [p for p in typer.main.get_command(app).params if p.param_type_name == "option"]
    return {flag: not p.is_flag for p in options for flag in (*p.opts, *p.secondary_opts)}


def read_code_blocks(name):
    """Return [language, code] for each Python or shell block of the document `name`."""
    text = (CHECKOUT / name).read_text(encoding="utf-8")
    return re.findall(r"^```(python|sh)\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def list_key_paths(value, prefix=""):
    if isinstance(value, list):
        return {path for item in value for path in list_key_paths(item, prefix)}
    paths = set()
    for key, item in value.items() if isinstance(value, dict) else ():
        paths |= {prefix + key} | list_key_paths(item, f"{prefix}{key}/")
    return paths


def get_json_keys():
    """Map each command line to its JSON key paths whose last key the manual quotes as code."""
    manual = " ".join(path.read_text(encoding="utf-8") for path in CHECKOUT.glob("docs/*.md"))
    documented_keys = set(re.findall(r"`(\w+)`", manual))
    Path("event.csv").write_text("onset_s,duration_s,label\n70,30,Event\n")
    key_paths = {}
    for line in JSON_COMMANDS:
        with contextlib.redirect_stdout(io.StringIO()) as stdout:
            assert main(line.split()) == 0
        paths = list_key_paths(json.loads(stdout.getvalue())) if "--json" in line else ()
        # The keys inside `notes` depend on the results.
        paths = [path for path in paths if "notes/" not in path]
        key_paths[line] = sorted(path for path in paths if path.split("/")[-1] in documented_keys)
    return key_paths


def write_tables():
    tables = {
        "python": get_signatures(),
        "examples": {
            name: read_code_blocks(name) for name in ("docs/python.md", "CONTRIBUTING.md")
        },
        "flags": {name: get_flags(name) for name in (*COMMANDS, "view")},
        "json_keys": get_json_keys(),
        "chains": {name: list(fetalview.Chain(name).settings) for name in built_in_names()},
        "scenarios": {name: list(declared(each.settings)) for name, each in SCENARIOS.items()},
        "metrics": {"names": list(METRICS)},
    }
    OUTPUT_DIRECTORY.mkdir(exist_ok=True)
    for name, table in tables.items():
        lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(row)}" for key, row in table.items())
        (OUTPUT_DIRECTORY / f"{name}.json").write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as directory, contextlib.chdir(directory):
        os.environ["FETALVIEW_HOME"] = str(Path(directory, "home"))
        write_tables()
