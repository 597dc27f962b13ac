"""Write `files/7882828/` with the code of commit 7882828.

    git worktree add ../released 7882828
    PYTHONPATH=../released python tests/released/generators/write_7882828.py

The script imports that commit's internal names, so exclude it from refactorings. SIGKILL needs
POSIX. The files represent users' data: never regenerate them to make a test pass.

`expected/` holds the in-memory state at the time each file was written. The only change to the
written bytes is that the temporary directory's path is replaced with ROOT_PLACEHOLDER.
"""

import contextlib
import dataclasses
import gzip
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import fetalview
import numpy as np
from fetalview.chains.chain import Chain
from fetalview.chains.chain_files import chain_to_table, chain_to_toml, load_chain
from fetalview.cli.main import main
from fetalview.core import Beats, Heart, Role, Span
from fetalview.core.decisions import IS_BRAIN, IS_HEART
from fetalview.core.derivation import AVERAGE
from fetalview.formats.saved_options import save_options
from fetalview.formats.shared.options import ReadOptions
from fetalview.methods.registry import step_type, step_types
from fetalview.review import ctg_marks
from fetalview.review.display_filters import DisplayFilters
from fetalview.review.lanes import Placement
from fetalview.review.montage import LaneStyle, Montage
from fetalview.review.review import Review
from fetalview.study.disagreements.comparison import Tolerances
from fetalview.study.edits import beat_edits, consensus, raters, reviewing, span_edits
from fetalview.study.edits.editor import Editor
from fetalview.study.marks.case import Case, Medication
from fetalview.study.marks.document import TRACKS, Assign
from fetalview.study.marks.labels import Label, LabelSet, make_usual, write_label_set
from fetalview.study.marks.layer import CONSENSUS
from fetalview.study.marks.table import MarkTable, Tag
from fetalview.study.study import Study

OUTPUT_DIRECTORY = Path(__file__).resolve().parents[1] / "files" / "7882828"
ROOT_PLACEHOLDER = "/ROOT"
FETAL, MATERNAL, TWIN = Heart.FETAL, Heart.MATERNAL, Heart.FETAL2
LABELS = LabelSet(
    "Mouvements fœtaux",
    (Label("Kick", 'Felt by the mother, "≥ 2 s"', "#44aa99"), Label("Икота"), Label("Rest", "")),
)
CTG_SUGGESTIONS = (
    Span(0.5, 1.0, "contraction"),
    Span(2.0, 1.0, "variable deceleration"),
    Span(5.5, 1.0, "acceleration"),
    Span(7.0, 0.5, "acceleration"),
)
MONTAGE = Montage(
    (
        LaneStyle("Abdomen_2", AVERAGE, height=2.5, colour="#882255", per_mm=7.5),
        LaneStyle("Abdomen_1", "Abdomen_2", filters=DisplayFilters(1.5, 70.0, 50.0)),
        LaneStyle("Abdomen_1"),
        LaneStyle("Abdomen_2", hidden=True),
        LaneStyle("Thorax_1", hidden=True),
    )
)


def run_cli(*arguments):
    assert main(list(map(str, arguments))) == 0


@contextlib.contextmanager
def open_study(*arguments):
    study = Study.open(*arguments)
    yield study
    study.store.save()
    study.store.close()


def write_expected(name, content):
    text = json.dumps(content, ensure_ascii=False)
    Path("expected", f"{name}.json").write_text(text + "\n", encoding="utf-8")


def copy_recording(directory):
    Path(directory).mkdir()
    return Path(shutil.copy("rest.edf", directory))


def build_tuned_chain():
    """Return a chain with a repeated step, a bypassed step and each parameter type changed."""
    chain = load_chain("template").add(step_type("band-pass")(low_hz=7.5), 4).bypass(2)
    for target, value in {
        "band-pass.low_hz": 4.25,
        "cancel-template.beats": 12,
        "cancel-template.fit": "joint",
        "fetal-beats.ica": True,
        "maternal-beats.source": "Abdomen_2",
    }.items():
        chain = chain.set(target, value)
    return dataclasses.replace(chain, name="réglée", description="Für Station 2", block_s=45.0)


def get_content(study):
    marks = {}
    for (rater, track), table in study.document.tables.items():
        marks.setdefault(rater, {})[track] = [
            [m.id, m.time_s, m.duration_s, m.confidence, m.made, *m.tag] for m in table
        ]
    return {**study.document.settings, "marks": marks}


def add_rater_marks(study, rater, shift_s, blind=""):
    editor = Editor(study, raters.add(study, rater), blind=blind)
    fetal_s = np.arange(1, 11) * 0.4375 + shift_s
    beat_edits.seed(editor, Beats(fetal_s, confidence=np.linspace(0.1, 1, 10)), FETAL, "auto")
    beat_edits.seed(editor, Beats([0.75, 1.5, 2.25 + 40 * shift_s], source="a.qrs"), MATERNAL)
    for time_s in (1.0, 1.375, 1.75 + 40 * shift_s):
        beat_edits.add(editor, TWIN, time_s)
    ids = editor.layer.table(FETAL).ids
    beat_edits.move(editor, FETAL, ids[1], 0.9 + shift_s)
    beat_edits.set_type(editor, FETAL, ids[2], "premature")
    beat_edits.set_type(editor, FETAL, ids[3], "doubtful")
    beat_edits.set_type(editor, FETAL, ids[4], "after a pause")
    beat_edits.set_type(editor, FETAL, ids[6], "normal")
    beat_edits.delete(editor, FETAL, ids[7 if shift_s else 5])
    beat_edits.accept(editor, MATERNAL, 1.5)
    beat_edits.accept(editor, TWIN, 1.0)
    span_edits.add(
        editor, Span(1 + 200 * shift_s, 2.5, "Kick", "Abdomen_1", 'µV ↑, "強い"\nline 2')
    )
    span_edits.add(editor, Span(6.25, 0.0, "Икота", None, "événement 🙂"))
    span_edits.accept(editor, [Span(7.0, 1.0, "signal lost")], "auto")
    span_edits.reject(editor, [Span(9.0, 0.5, "no fetal signal", "Abdomen_2")], "auto")
    span_edits.score_page(editor, (8.0, 12.0), "Rest")
    span_edits.add(editor, Span(0.5, 2.0, IS_HEART))
    span_edits.add(editor, Span(5.5, 2.0, IS_HEART if shift_s else IS_BRAIN))
    accepted, relabelled, rejected, _ = CTG_SUGGESTIONS
    span_edits.accept(editor, [accepted], ctg_marks.CTG_ANALYSIS)
    span_edits.relabel_suggestion(editor, relabelled, "Late deceleration", ctg_marks.CTG_ANALYSIS)
    span_edits.reject(editor, [rejected], ctg_marks.CTG_ANALYSIS)
    for track in (FETAL, MATERNAL, TWIN, "spans"):
        reviewing.set_reviewed(editor, track, (0.25, 5.0))


def populate_study(study, earlier_copy=None):
    add_rater_marks(study, "Anna", 0.0, blind="raters")
    if earlier_copy:
        study.store.save()
        shutil.copy("marks/rest.fetalview.json", earlier_copy)
    beat_edits.add(Editor(study, "Anna", blind="raters"), MATERNAL, 3.0)
    add_rater_marks(study, "Bjørn 李", 0.004, blind="raters and chain")
    consensus.start(study, study.raters, Tolerances(0.02, 0.25))
    disagreements = consensus.comparison_of(study).disagreements
    # The last disagreement stays open.
    for disagreement in disagreements[:-1]:
        consensus.settle(study, [disagreement], 0, disagreements, "Anna")
    beat_edits.add(Editor(study, CONSENSUS, author="Anna"), TWIN, 4.0)
    raters.set_locked(study, "Anna", True)
    study.set_role("Thorax_1", Role.OTHER)
    study.set_reference_heart(MATERNAL)
    study.set_labels(LABELS)
    study.set_case(
        Case(
            *("SIM-001", "2001-02-03 04:05", "female", "39+2", "3400 g", "7/9/10", "pH 7.21"),
            *("Fer, 80 mg", "Around the navel", "Simulated.\nΔ second line"),
            (Medication("Oxytocin", "2 mU/min", -600.0), Medication("Péthidine", "50 mg", 3.5)),
        )
    )
    study.edit("Unknown setting", [Assign("unknown", {"kept": [1, "ü"]})])
    assert {track for _, track in study.document.tables} == set(TRACKS)


def write_marks():
    recording = copy_recording("marks")
    Path("exports").mkdir()
    with open_study(recording) as study:
        populate_study(study, "exports/earlier.json")
    write_expected("marks", get_content(study))
    for extension in ("csv", "tsv", "json"):
        run_cli("marks", recording, "--rater", "Anna", "--out", f"exports/anna.{extension}")


def write_packed_marks():
    """Over 10,000 rows, a column is stored as base64."""
    indices = np.arange(10_001)
    tags = [Tag("doubtful" if index % 3 else "normal", author="Anna") for index in indices]
    table = MarkTable.new(indices / 1024, tags).changed(made=1_700_000_000 + indices // 100)
    with open_study(copy_recording("packed")) as study:
        raters.add(study, "Anna", {"fetal": table})
    path = Path("packed/rest.fetalview.json")
    path.with_suffix(".json.gz").write_bytes(gzip.compress(path.read_bytes(), mtime=0))
    path.unlink()


def edit_until_killed():
    study = Study.open("killed/rest.edf")
    add_rater_marks(study, "Saved", 0.002)
    study.store.save()
    saved_content = get_content(study)
    raters.remove(study, "Saved")
    populate_study(study)
    raters.rename(study, "Bjørn 李", "Bo")
    raters.set_locked(study, "Anna", False)
    editor = Editor(study, "Bo")
    beat_id = beat_edits.add(editor, FETAL, 10.0)
    for time_s in (10.125, 10.25):
        beat_edits.move(editor, FETAL, beat_id, time_s, gesture="drag")
    study.history.undo()
    study.history.redo()
    beat_edits.add(editor, FETAL, 11.0)
    study.history.undo()
    assert get_content(study) != saved_content
    write_expected("killed", get_content(study))
    os.kill(os.getpid(), signal.SIGKILL)


def write_journal():
    copy_recording("killed")
    process = subprocess.run([sys.executable, Path(__file__).resolve(), "killed"])
    assert process.returncode == -signal.SIGKILL


def write_fallback_marks():
    """Write a mark file, and the pointer to it, in the user's data directory."""
    recording = copy_recording("fallback")
    # A damaged mark file triggers the fallback even for root, which ignores file permissions.
    damaged_path = Path("fallback/rest.fetalview.json")
    damaged_path.write_text("{")
    with open_study(recording) as study:
        add_rater_marks(study, "Anna", 0.0)
    assert damaged_path.read_text() == "{"
    damaged_path.unlink()
    write_expected("fallback", get_content(study))
    shutil.move("home/data", "fallback/data")


def write_tuning():
    review = Review(Study.open(copy_recording("tuning")))
    tuning = review.tuning
    tuning.load()
    tuning.set_chain(build_tuned_chain())
    pinned = {
        "baseline": load_chain("template"),
        "réglée, 9 Hz": build_tuned_chain().set("band-pass.low_hz", 9.0),
    }
    for (name, chain), placement in zip(
        pinned.items(), (Placement.LANE, Placement.OVER), strict=True
    ):
        tuning.change_candidate(tuning.new_candidate(name, chain, True), placement=placement)
    review.close()
    tables = {name: chain_to_table(chain) for name, chain in pinned.items()}
    write_expected("tuning", {"chain": chain_to_table(tuning.chain), "pinned": tables})
    shutil.move("home/data", "tuning/data")


def write_other_formats():
    """A mark file identifies its recording by a fingerprint, which each reader computes."""
    Path("formats").mkdir()
    for name in ("bdf.bdf", "wfdb.hea", "table.csv"):
        run_cli("convert", "rest.edf", f"formats/{name}", "--to", 1, "--channels", "Abdomen_1")
    np.save("formats/array.npy", np.arange(500.0).reshape(2, 250) % 17)
    for name in ("bdf.bdf", "wfdb.hea", "table.csv", "array.npy"):
        with open_study(f"formats/{name}", ReadOptions(250)) as study:
            beat_edits.add(Editor(study), FETAL, 0.625)


def write_import_options():
    rows = ["Отсчёт;Живот;Грудь", *(f"{n};{n % 7},5;{n % 5},25" for n in range(100))]
    table = Path("ward.csv")
    table.write_bytes("\r\n".join(rows).encode("cp1251"))
    options = ReadOptions(
        50.0, {"Живот": Role.ABDOMINAL}, "mV", "Отсчёт", "samples", "comma", "signals", "cp1251"
    )
    # Only the layout of this table is reused, for other tables with the same column names.
    preamble_table = Path("preamble.csv")
    preamble_table.write_text("Monitor 7\nA,B,C\nmV,mV,mV\n" + "1,2,3\n4,5,6\n" * 10)
    layout = ReadOptions(50.0, names_row=2, units_row=3, first_row=4, leads=("A", "C"))
    save_options(preamble_table, layout)
    save_options(table, options)


def write_chains():
    Path("tuned.toml").write_text(chain_to_toml(build_tuned_chain()), encoding="utf-8")
    write_expected("tuned", chain_to_table(build_tuned_chain()))
    chain = Chain("every step")
    for step in step_types().values():
        chain = chain.add(step())
    Path("every-step.toml").write_text(chain_to_toml(chain), encoding="utf-8")


def write_settings():
    from fetalview.ui.app.application import make_application
    from fetalview.ui.app.window import MainWindow
    from fetalview.ui.settings import remember, settings
    from fetalview.ui.widgets import dialogs
    from PySide6.QtTest import QTest

    def wait_until_idle():
        QTest.qWait(20)
        while not window.idle:
            QTest.qWait(20)

    recording = copy_recording("window")
    with open_study(recording) as study:
        raters.add(study, "Anna")
        raters.add(study, "Bjørn 李")
    make_application()
    window = MainWindow()
    window.resize(780, 640)
    window.show()
    window.open(recording)
    wait_until_idle()
    context = window.context
    window.actions_table["theme.dark"].trigger()
    context.actions["workspace.Annotate"].trigger()
    context.frame.chain_dock.show()
    context.review.blinding.set_rater("Bjørn 李")
    context.viewport.place(3.0, 4.0)
    context.review.set_montage(MONTAGE)
    layout = context.traces.page_layout
    layout.negative_up, layout.ecg_grid, layout.clip = True, True, False
    wait_until_idle()
    window.view.workspaces.remember()
    context.review.blinding.set_blind(True, True)
    wait_until_idle()
    # The calls that the file dialogs and the ruler dialog make when accepted.
    dialogs._remembered(str(recording.resolve()))
    remember("screens", {window.screen().name(): 4.5})
    assert window.close()
    settings().sync()


def write_all(directory):
    os.environ.update(FETALVIEW_HOME=str(directory / "home"), QT_QPA_PLATFORM="offscreen")
    Path("expected").mkdir()
    simulation_flags = ["--duration", 12, "--fs", 250, "--set", "abdominal_leads=2"]
    run_cli("simulate", "rest", "simulated/rest.edf", *simulation_flags)
    shutil.move("simulated/rest.edf", "rest.edf")
    write_marks()
    write_packed_marks()
    write_journal()
    write_fallback_marks()
    write_tuning()
    write_other_formats()
    write_import_options()
    write_chains()
    write_label_set(LABELS, Path("labels.toml"))
    make_usual(LABELS)
    MONTAGE.save(Path("montage.json"))
    run_cli("run", "rest.edf", "--out", "run", "--chain", "template")
    write_settings()
    for name in ("simulated", "home/cache", "home/log", "home/data"):
        shutil.rmtree(name, ignore_errors=True)
    for name in ("marks", "packed", "killed", "fallback", "tuning", "window"):
        Path(name, "rest.edf").unlink()
    for path in filter(Path.is_file, directory.rglob("*")):
        path.write_bytes(path.read_bytes().replace(bytes(directory), ROOT_PLACEHOLDER.encode()))
    shutil.rmtree(OUTPUT_DIRECTORY, ignore_errors=True)
    shutil.copytree(directory, OUTPUT_DIRECTORY)


if __name__ == "__main__":
    if sys.argv[1:] == ["killed"]:
        edit_until_killed()
    os.environ["PYTHONPATH"] = str(Path(fetalview.__file__).resolve().parents[1])
    with (
        tempfile.TemporaryDirectory() as temporary_directory,
        contextlib.chdir(temporary_directory),
    ):
        Path("simulated").mkdir()
        write_all(Path(temporary_directory).resolve())
