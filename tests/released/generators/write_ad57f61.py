"""Write `files/ad57f61/` with the code of commit ad57f61.

    git worktree add ../released ad57f61
    PYTHONPATH=../released python tests/released/generators/write_ad57f61.py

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
from fetalview.cli.main import main
from fetalview.core import Beats, Heart, Role, Span
from fetalview.formats import answers
from fetalview.formats.options import ReadOptions
from fetalview.methods.chain import Chain
from fetalview.methods.chain_files import chain_to_table
from fetalview.methods.registry import step_type, step_types
from fetalview.study.derivations import DisplayFilters
from fetalview.study.marks import beat_edits, consensus, raters, reviewing, span_edits
from fetalview.study.marks.case import Case, Medication
from fetalview.study.marks.document import TRACKS, Assign
from fetalview.study.marks.labels import Label, LabelSet, make_usual, write_label_set
from fetalview.study.marks.table import MarkTable, Tag
from fetalview.study.montage import AVERAGE, LaneStyle, Montage
from fetalview.study.study import Study

OUTPUT_DIRECTORY = Path(__file__).resolve().parents[1] / "files" / "ad57f61"
ROOT_PLACEHOLDER = "/ROOT"
FETAL, MATERNAL, TWIN = Heart.FETAL, Heart.MATERNAL, Heart.FETAL2
LABELS = LabelSet(
    "Mouvements fœtaux",
    (Label("Kick", 'Felt by the mother, "≥ 2 s"', "#44aa99"), Label("Икота"), Label("Rest", "")),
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


def write_expected(name, content):
    text = json.dumps(content, ensure_ascii=False)
    Path("expected", f"{name}.json").write_text(text + "\n", encoding="utf-8")


def copy_recording(directory):
    Path(directory).mkdir()
    return Path(shutil.copy("rest.edf", directory))


def build_tuned_chain():
    """Return a chain with a repeated step, a bypassed step and each parameter type changed."""
    chain = Chain.load("template").add(step_type("band-pass")(low_hz=7.5), 4).bypass(2)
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


def add_rater_marks(study, rater, shift_s):
    study.set_view(rater=raters.add(study, rater))
    fetal_s = np.arange(1, 11) * 0.4375 + shift_s
    beat_edits.seed(study, Beats(fetal_s, confidence=np.linspace(0.1, 1, 10)), FETAL, "auto")
    beat_edits.seed(study, Beats([0.75, 1.5, 2.25 + 40 * shift_s], source="a.qrs"), MATERNAL)
    for time_s in (1.0, 1.375, 1.75 + 40 * shift_s):
        beat_edits.add(study, TWIN, time_s)
    ids = study.layer().table(FETAL).ids
    beat_edits.move(study, FETAL, ids[1], 0.9 + shift_s)
    beat_edits.set_type(study, FETAL, ids[2], "premature")
    beat_edits.set_type(study, FETAL, ids[3], "doubtful")
    beat_edits.delete(study, FETAL, ids[7 if shift_s else 5])
    beat_edits.accept(study, MATERNAL, 1.5)
    beat_edits.accept(study, TWIN, 1.0)
    span_edits.add(study, Span(1 + 200 * shift_s, 2.5, "Kick", "Abdomen_1", 'µV ↑, "強い"\nline 2'))
    span_edits.add(study, Span(6.25, 0.0, "Икота", None, "événement 🙂"))
    span_edits.accept(study, [Span(7.0, 1.0, "signal lost")], "auto")
    span_edits.reject(study, [Span(9.0, 0.5, "no fetal signal", "Abdomen_2")], "auto")
    span_edits.score_page(study, (8.0, 12.0), "Rest")
    for track in (FETAL, MATERNAL, TWIN, "spans"):
        reviewing.set_reviewed(study, track, (0.25, 5.0))


def populate_study(study):
    add_rater_marks(study, "Anna", 0.0)
    add_rater_marks(study, "Bjørn 李", 0.004)
    consensus.start(study, study.raters)
    for disagreement in consensus.disagreements(consensus.members(study), study.recording):
        consensus.resolve(study, disagreement, "Anna")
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
    study.set_chain(build_tuned_chain())
    study.pin("baseline", Chain.load("template"))
    study.pin("réglée, 9 Hz", build_tuned_chain().set("band-pass.low_hz", 9.0))
    study.edit("Unknown setting", [Assign("unknown", {"kept": [1, "ü"]})])
    assert {track for _, track in study.document.tables} == set(TRACKS)


def write_marks():
    recording = copy_recording("marks")
    with contextlib.closing(Study.open(recording)) as study:
        populate_study(study)
    write_expected("marks", get_content(study))
    Path("exports").mkdir()
    for extension in ("csv", "tsv", "json"):
        run_cli("marks", recording, "--rater", "Anna", "--out", f"exports/anna.{extension}")


def write_packed_marks():
    """Over 10,000 rows, a column is stored as base64."""
    indices = np.arange(10_001)
    tags = [Tag("doubtful" if index % 3 else "normal", author="Anna") for index in indices]
    table = MarkTable.new(indices / 1024, tags).changed(made=1_700_000_000 + indices // 100)
    with contextlib.closing(Study.open(copy_recording("packed"))) as study:
        raters.add(study, "Anna", {"fetal": table})
    path = Path("packed/rest.fetalview.json")
    path.with_suffix(".json.gz").write_bytes(gzip.compress(path.read_bytes(), mtime=0))
    path.unlink()


def edit_until_killed():
    study = Study.open("killed/rest.edf")
    add_rater_marks(study, "Saved", 0.002)
    study.set_chain(Chain.load("auto"))
    study.save()
    saved_content = get_content(study)
    raters.remove(study, "Saved")
    populate_study(study)
    raters.rename(study, "Bjørn 李", "Bo")
    raters.set_locked(study, "Anna", False)
    study.unpin("baseline")
    for low_hz in (5.0, 5.5, 6.0):
        study.set_chain(study.chain.set("band-pass.low_hz", low_hz), gesture="drag")
    study.set_view(rater="Bo")
    beat_edits.add(study, FETAL, 10.0)
    study.undo()
    study.redo()
    beat_edits.add(study, FETAL, 11.0)
    study.undo()
    assert get_content(study) != saved_content
    write_expected("killed", get_content(study))
    os.kill(os.getpid(), signal.SIGKILL)


def write_journal():
    copy_recording("killed")
    process = subprocess.run([sys.executable, Path(__file__).resolve(), "killed"])
    assert process.returncode == -signal.SIGKILL


def write_fallback_marks():
    """Write a mark file, and the pointer to it, in the user's data directory."""
    with contextlib.closing(Study.open(copy_recording("fallback"))) as study:
        Path("home/data/marks").mkdir(parents=True)
        study.save_as(Path("home/data/marks/rest.fetalview.json"))
        add_rater_marks(study, "Anna", 0.0)
    write_expected("fallback", get_content(study))
    shutil.move("home/data", "fallback/data")


def write_other_formats():
    """A mark file identifies its recording by a fingerprint, which each reader computes."""
    Path("formats").mkdir()
    for name in ("bdf.bdf", "wfdb.hea", "table.csv"):
        run_cli("convert", "rest.edf", f"formats/{name}", "--to", 1, "--channels", "Abdomen_1")
    np.save("formats/array.npy", np.arange(500.0).reshape(2, 250) % 17)
    for name in ("bdf.bdf", "wfdb.hea", "table.csv", "array.npy"):
        with contextlib.closing(Study.open(f"formats/{name}", ReadOptions(250))) as study:
            beat_edits.add(study, FETAL, 0.625)


def write_import_options():
    rows = ["Отсчёт;Живот;Грудь", *(f"{n};{n % 7},5;{n % 5},25" for n in range(100))]
    table = Path("ward.csv")
    table.write_bytes("\r\n".join(rows).encode("cp1251"))
    options = ReadOptions(
        50.0, {"Живот": Role.ABDOMINAL}, "mV", "Отсчёт", "samples", "comma", "signals", "cp1251"
    )
    answers.remember(table, options)


def write_chains():
    Path("tuned.toml").write_text(build_tuned_chain().to_toml(), encoding="utf-8")
    write_expected("tuned", chain_to_table(build_tuned_chain()))
    chain = Chain("every step")
    for step in step_types().values():
        chain = chain.add(step())
    Path("every-step.toml").write_text(chain.to_toml(), encoding="utf-8")


def write_settings():
    from fetalview.ui import dialogs
    from fetalview.ui.application import make_application
    from fetalview.ui.settings import remember, settings
    from fetalview.ui.window import MainWindow
    from PySide6.QtTest import QTest

    def wait_until_idle():
        QTest.qWait(20)
        while not window.idle:
            QTest.qWait(20)

    recording = copy_recording("window")
    with contextlib.closing(Study.open(recording)) as study:
        raters.add(study, "Anna")
        raters.add(study, "Bjørn 李")
    make_application()
    window = MainWindow()
    window.resize(780, 640)
    window.show()
    window.open(recording)
    wait_until_idle()
    view = window.desk
    window.actions_table["theme.dark"].trigger()
    view.set_workspace("Annotate")
    view.chain_dock.show()
    view.study.set_view(rater="Bjørn 李")
    view.viewport.place(3.0, 4.0)
    view.traces.set_montage(MONTAGE)
    layout = view.traces.sheet
    layout.negative_up, layout.ecg_grid, layout.clip = True, True, not layout.clip
    wait_until_idle()
    view.workspaces.remember()
    view.set_blind(True)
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
    write_other_formats()
    write_import_options()
    write_chains()
    write_label_set(LABELS, Path("labels.toml"))
    make_usual(LABELS)
    MONTAGE.save(Path("montage.json"))
    run_cli("run", "rest.edf", "--out", "run", "--chain", "template")
    write_settings()
    for name in ("simulated", "home/cache", "home/log"):
        shutil.rmtree(name, ignore_errors=True)
    for name in ("marks", "packed", "killed", "fallback", "window"):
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
