"""Every file that a released commit stored loads completely. `generators/` wrote the files."""

import csv
import gzip
import json
import shutil
import tomllib
from pathlib import Path

import pytest

import fetalview
from tests.released import opening

LABELS = {
    "name": "Mouvements fœtaux",
    "labels": [
        {"name": "Kick", "definition": 'Felt by the mother, "≥ 2 s"', "colour": "#44aa99"},
        {"name": "Икота", "definition": "", "colour": ""},
        {"name": "Rest", "definition": "", "colour": ""},
    ],
}
DEFAULT_LANE = {
    "minus": "",
    "hidden": False,
    "height": 1,
    "colour": "",
    "per_mm": 0,
    "filters": {"highpass_hz": 0, "lowpass_hz": 0, "notch_hz": 0},
}
FILTERS = {"highpass_hz": 1.5, "lowpass_hz": 70, "notch_hz": 50}
MONTAGE = [
    DEFAULT_LANE | lane
    for lane in (
        {"label": "Abdomen_2", "minus": "*average*", "height": 2.5, "colour": "#882255"}
        | {"per_mm": 7.5},
        {"label": "Abdomen_1", "minus": "Abdomen_2", "filters": FILTERS},
        {"label": "Abdomen_1"},
        {"label": "Abdomen_2", "hidden": True},
        {"label": "Thorax_1", "hidden": True},
    )
]

pytestmark = pytest.mark.usefixtures("release_directory")
only_7882828 = pytest.mark.parametrize("release", ["7882828"])


def project_onto(actual, expected):
    """Return `actual` with only the keys of `expected`, and with its format versions."""
    if isinstance(actual, dict) and isinstance(expected, dict):
        projected = {
            key: project_onto(actual[key], expected[key]) for key in expected if key in actual
        }
        return projected | {key: expected[key] for key in expected if key == "version"}
    if isinstance(actual, list) and isinstance(expected, list) and len(actual) == len(expected):
        return list(map(project_onto, actual, expected, strict=True))
    return actual


def assert_study_equals(recording, expected, fallback_path=None):
    actual = opening.load_study(recording)
    # The only notice allowed is the one that reports the location of fallback marks.
    notices = actual["problems"]
    assert [text for text in notices if not text.endswith(f"saved in {fallback_path}")] == []
    assert actual["marks"] == expected["marks"]
    assert actual["locked"] == expected.get("locked", [])
    assert set(actual["pinned"]) == set(expected.get("pinned", ()))
    assert project_onto(actual, expected) == expected


def migrate_step(table):
    """Return `table` with the default `min_confidence` of a calibrated step at its new value."""
    if table.get("evidence") and table.get("min_confidence") == 0.3:
        return table | {"min_confidence": 0.67}
    return table


def load_expected(name):
    """Load the state that the released code had in memory when it wrote the file `name`."""
    content = json.loads(Path("expected", f"{name}.json").read_bytes(), object_hook=migrate_step)
    for tracks in content.get("marks", {}).values():
        for rows in tracks.values():
            # ad57f61 has no `blind` column.
            rows[:] = [[*row, ""][:12] for row in rows]
    return content


def select_exported_columns(row):
    """Drop the id, which an import reassigns, and the source of a manually placed mark."""
    return [*row[1:10], "" if row[9] == "placed" else row[10], row[11]]


def read_rows(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_mark_file_loads_and_is_not_modified():
    original_bytes = Path("marks/rest.fetalview.json").read_bytes()
    assert_study_equals("marks/rest.edf", load_expected("marks"))
    assert Path("marks/rest.fetalview.json").read_bytes() == original_bytes


def test_resaving_a_mark_file_preserves_its_content(call_main):
    assert (
        call_main("marks", "marks/rest.edf", "--import", "exports/anna.csv", "--rater", "Cy")[0]
        == 0
    )
    actual, expected = opening.load_study("marks/rest.edf"), load_expected("marks")
    expected["raters"].append("Cy")
    assert project_onto(actual, expected) == expected


def test_api_and_commands_use_stored_roles_and_reviewed_beats(call_main):
    assert fetalview.read("marks/rest.edf").channel("Thorax_1").role == "other"
    for source in ("rater:Anna", "rater:Bjørn 李", "consensus"):
        arguments = ["marks/rest.edf", "--chain", "template", "--reference", source, "--json"]
        status, stdout, _ = call_main("score", *arguments, "--reference-heart", "fetal")
        (row,) = json.loads(stdout)["rows"]
        assert (status, row["tp"] + row["fn"]) == (0, 9)


def test_base64_columns_load():
    packed_path = Path("packed/rest.fetalview.json.gz")
    packed_path.with_suffix("").write_bytes(gzip.decompress(packed_path.read_bytes()))
    rows = opening.load_study("packed/rest.edf")["marks"]["Anna"]["fetal"]
    assert [row[:6] for row in rows] == [
        [rows[0][0] + n, n / 1024, 0, -1, 1_700_000_000 + n // 100, label]
        for n in range(10_001)
        for label in ["doubtful" if n % 3 else "normal"]
    ]


@pytest.mark.parametrize("truncated_line", [b"", b'0badc0de [{"set":"rat'])
def test_journal_of_a_killed_process_is_replayed_and_saved(truncated_line):
    journal = Path("killed/rest.fetalview.journal")
    journal.write_bytes(journal.read_bytes() + truncated_line)
    assert_study_equals("killed/rest.edf", load_expected("killed"))
    assert not journal.exists()
    assert_study_equals("killed/rest.edf", load_expected("killed"))


def test_stale_lock_does_not_block_edits(call_main):
    assert list(Path("killed").glob(".*.lock"))
    assert (
        call_main("marks", "killed/rest.edf", "--import", "exports/anna.csv", "--rater", "Cy")[0]
        == 0
    )
    actual, expected = opening.load_study("killed/rest.edf"), load_expected("killed")
    expected["raters"].append("Cy")
    assert project_onto(actual, expected) == expected


def test_fallback_marks_load_from_the_data_directory(monkeypatch, release_directory):
    shutil.move("fallback/data", "home/data")
    monkeypatch.setenv("FETALVIEW_HOME", str(release_directory / "home"))
    (fallback_path,) = release_directory.glob("home/data/marks/*.fetalview.json")
    assert_study_equals("fallback/rest.edf", load_expected("fallback"), fallback_path)


@pytest.mark.parametrize("name", ["bdf.bdf", "wfdb.hea", "table.csv", "array.npy"])
def test_stored_fingerprint_matches_for_each_format(call_main, name):
    assert call_main("marks", f"formats/{name}", "--fs", 250, "--out", "out.csv") == (0, "", "")
    rows = read_rows("out.csv")
    assert [(row["rater"], float(row["onset_s"])) for row in rows] == [("Rater 1", 0.625)]


@pytest.mark.parametrize("extension", ["csv", "tsv", "json"])
def test_exported_marks_import_without_loss(call_main, extension):
    assert call_main("marks", "rest.edf", "--import", f"exports/anna.{extension}")[0] == 0
    actual, expected = (
        opening.load_study("rest.edf")["marks"]["Anna"],
        load_expected("marks")["marks"]["Anna"],
    )
    for track in ("fetal", "maternal", "fetal2", "spans"):
        expected_rows = list(map(select_exported_columns, expected[track]))
        rows = list(map(select_exported_columns, actual[track]))
        if extension == "tsv":  # BIDS has no line breaks within a cell.
            for row in expected_rows:
                row[6] = row[6].replace("\n", " ")
        assert rows == expected_rows
        reviewed_track = f"{track}-reviewed"
        assert [row[1:3] for row in actual[reviewed_track]] == [
            row[1:3] for row in expected[reviewed_track]
        ]


@pytest.mark.parametrize("name", ["tuned.toml", "every-step.toml"])
def test_chain_file_loads(call_main, name):
    expected = tomllib.loads(Path(name).read_text(encoding="utf-8"))
    expected["steps"] = list(map(migrate_step, expected["steps"]))
    status, stdout, _ = call_main("chains", name, "--json")
    assert (status, project_onto(json.loads(stdout), expected)) == (0, expected)
    assert project_onto(tomllib.loads(fetalview.Chain(name).to_toml()), expected) == expected


def test_tuned_chain_runs_with_its_settings(call_main):
    assert call_main("run", "rest.edf", "--chain", "tuned.toml", "--out", "out")[0] == 0
    chain = json.loads(Path("out/rest.json").read_bytes())["chain"]
    assert project_onto(chain, load_expected("tuned")) == load_expected("tuned")


def test_run_overwrites_the_output_of_a_released_run(call_main):
    names = {path.name for path in Path("run").iterdir()}
    status, _, stderr = call_main("run", "rest.edf", "--out", "run", "--chain", "tuned.toml")
    assert (status, stderr) == (0, "")
    assert names <= {path.name for path in Path("run").glob("rest.*")}
    assert json.loads(Path("run/rest.json").read_bytes())["chain"]["name"] == "réglée"


def test_label_set_loads():
    assert project_onto(opening.load_label_set(Path("labels.toml")), LABELS) == LABELS


def test_user_label_set_is_the_default(monkeypatch, release_directory):
    monkeypatch.setenv("FETALVIEW_HOME", str(release_directory / "home"))
    assert project_onto(opening.load_study("rest.edf")["labels"], LABELS) == LABELS


def test_montage_loads():
    assert project_onto(opening.load_montage(Path("montage.json")), MONTAGE) == MONTAGE


def test_import_options_load_for_their_file(monkeypatch, release_directory):
    monkeypatch.setenv("FETALVIEW_HOME", str(release_directory / "home"))
    options = {
        "fs_hz": 50,
        "roles": {"Живот": "abdominal"},
        "unit": "mV",
        "time_column": "Отсчёт",
        "time_unit": "samples",
        "decimal": "comma",
        "variable": "signals",
        "encoding": "cp1251",
    }
    assert opening.load_import_options(Path("ward.csv")) == (options, options)
    assert opening.load_import_options(Path("rest.edf")) == ({}, options)


def test_window_restores_its_settings(qtbot, monkeypatch, release_directory):
    monkeypatch.setenv("FETALVIEW_HOME", str(release_directory / "home"))
    recording = release_directory / "window" / "rest.edf"
    expected = {
        "theme": "dark",
        "height_px": 640,
        "recent": [str(recording)],
        "directory": recording.parent,
        "px_per_mm": 4.5,
        "workspace": "Annotate",
        "docks": {"Chain", "Annotations"},
        "rater": "Bjørn 李",
        "blind": True,
        "page": (3, 4),
        "montage": MONTAGE,
        "negative_up": True,
        "ecg_grid": True,
        "clip": False,
    }
    assert project_onto(opening.load_window_state(recording, qtbot), expected) == expected


@only_7882828
def test_tuning_loads_from_the_data_directory(monkeypatch, release_directory):
    monkeypatch.setenv("FETALVIEW_HOME", str(release_directory / "tuning"))
    expected = load_expected("tuning") | {"placed": ["LANE", "OVER"]}
    assert project_onto(opening.load_study("rest.edf"), expected) == expected


@only_7882828
def test_saved_table_layout_applies_to_a_table_with_the_same_names(monkeypatch, release_directory):
    monkeypatch.setenv("FETALVIEW_HOME", str(release_directory / "home"))
    Path("next.csv").write_text("Monitor 8\nA,B,C\nmV,mV,mV\n" + "7,8,9\n" * 10)
    options, _ = opening.load_import_options(Path("next.csv"))
    assert options == {"names_row": 2, "units_row": 3, "first_row": 4, "leads": ("A", "C")}


@only_7882828
def test_stored_heart_or_brain_decisions_are_recognised():
    for rater, second_decision in (("Anna", "brain"), ("Bjørn 李", "heart")):
        assert opening.load_heart_or_brain_decisions("marks/rest.edf", rater) == [
            (0.5, "Rhythmic activity: heart"),
            (5.5, f"Rhythmic activity: {second_decision}"),
        ]


@only_7882828
def test_stored_ctg_decisions_are_recognised():
    suggestions = [
        (0.5, 1.0, "contraction"),  # accepted
        (2.0, 1.0, "variable deceleration"),  # relabelled
        (5.5, 1.0, "acceleration"),  # rejected
        (7.0, 0.5, "acceleration"),  # undecided
    ]
    actual = opening.load_ctg_decisions("marks/rest.edf", "Anna", suggestions)
    assert actual == (["contraction", "Late deceleration"], [7.0])


@only_7882828
def test_marks_json_reports_the_stored_raters_and_consensus(call_main):
    status, stdout, _ = call_main("marks", "marks/rest.edf", "--json")
    listing = json.loads(stdout)
    assert (status, listing["errors"]) == (0, [])
    (recording,) = listing["recordings"]
    assert {"version", "agreement"} <= set(listing)
    assert {"file", "recording", "duration_s", "agreement", "error"} <= set(recording)
    consensus = {"complete": False, "open": 1, "outdated": False}
    assert project_onto(recording["consensus"], consensus) == consensus
    rater = recording["raters"]["Anna"]
    assert {"doubtful", "blind_to", "began_from", "last_edit"} <= set(rater)
    assert (rater["marks"]["fetal"], rater["reviewed"]["fetal"]) == (9, pytest.approx(4.75 / 12))
    agreement = {row["track"]: row for row in listing["agreement"]}
    common_keys = {
        "raters",
        "recordings",
        "kappa",
        "kappa_by_label",
        "both_began_from",
        "both_blind",
    }
    assert common_keys | {"seconds"} <= set(agreement["spans"])
    assert common_keys | {"f1", "timing_ms", "bias_ms", "spread_ms"} <= set(agreement["fetal"])
    # Each rater deleted a different one of ten beats.
    assert [agreement["fetal"][key] for key in ("matched", "only_first", "only_second")] == [
        8,
        1,
        1,
    ]


@only_7882828
def test_merge_identifies_the_later_copy_by_its_stored_digests(call_main):
    shutil.copy("exports/earlier.json", "rest.fetalview.json")
    expected = load_expected("marks")["marks"]
    assert opening.load_study("rest.edf")["marks"]["Anna"] != expected["Anna"]
    assert call_main("marks", "rest.edf", "--import", "marks/rest.fetalview.json")[0] == 0
    assert opening.load_study("rest.edf")["marks"] == expected
