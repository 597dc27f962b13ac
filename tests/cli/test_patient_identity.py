"""Identifiers planted in each header field, note and file name must not reach an output."""

import io
from dataclasses import replace
from datetime import datetime

import pytest
from pypdf import PdfReader

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.edits import raters, span_edits
from fetalview.annotations.edits.editor import Editor
from fetalview.annotations.marks.case import Case, Medication
from fetalview.core import Beats, Heart, Role, Span
from fetalview.formats.writing import write_recording
from fetalview.simulate.scenarios import SCENARIOS

# All made up. Only the first group is in the patient and recording fields.
HEADER = ["MRN4471923", "02-MAY-1990", "Dunmore", "Hospcode", "Ferreira", "Equipname"]
FREE_TEXT = ["Transdu", "Commenter", "Labelname", "Notename", "Okonkwo", "Customlab", "Quigley"]
CASE = ["Casesex", "Casedrug", "Casecomment", "R-99812"]
RECORDING_KEYS = ["Wardname", "Filename", "Channame", "Prefiltname", "04-MAR-2019", "2019-03-04"]
BATCH = "--jobs 1 --chain filter.toml"


@pytest.fixture(params=[".edf", ".hea"])
def source(request, tmp_path, monkeypatch, qapp):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "filter.toml").write_text('version = 1\n[[steps]]\nname = "mains"\n')
    simulated = SCENARIOS["scalp"].simulate(duration_s=12).recording
    eeg = replace(simulated.channels[0], transducer="Transdu")
    recording = replace(
        simulated,
        channels=(
            replace(eeg, label="EEG Dunmore"),
            replace(eeg, label="EEG Channame", ecg_removed_by="Prefiltname"),
            replace(eeg, label="Thorax", role=Role.THORACIC),
        ),
        header={
            "patient": "MRN4471923 F 02-MAY-1990 Dunmore",
            "recording": "Startdate 04-MAR-2019 Hospcode Ferreira Equipname",
            "comments": "seen by Commenter",
        },
        start=datetime(2019, 3, 4, 5, 6, 7),
        beats=(Beats([1 + 0.43 * index for index in range(24)], Heart.FETAL),),
        spans=(Span(2, 1, "Dr Labelname came", "EEG Channame", "Mrs Notename"),),
        simulated=False,
    )
    for name in ("Wardname", "out"):
        (tmp_path / name).mkdir()
    write_recording(recording, path := tmp_path / "Wardname" / f"Filename{request.param}")
    annotated = AnnotatedRecording.open(path)
    raters.add_rater(annotated, "Okonkwo")
    for label in ("Customlab", "Mixed"):
        span_edits.add_span(Editor(annotated, "Okonkwo"), Span(5, 2, label, note="Quigley"))
    drugs = (Medication("Casedrug", "5 mg", 1.0),)
    annotated.set_case(
        Case("R-99812", sex="Casesex", comments="Casecomment", labour_medication=drugs)
    )
    annotated.store.close()
    return path.relative_to(tmp_path)


def find_identifiers(directory, identifiers):
    matches = set()
    for path in directory.iterdir():
        content = path.name.encode() + path.read_bytes()
        if path.suffix == ".pdf":
            pdf = PdfReader(io.BytesIO(path.read_bytes()))
            content += " ".join(
                [pdf.metadata.title, *(p.extract_text() for p in pdf.pages)]
            ).encode()
        matches |= {
            (path.name, word) for word in identifiers if word.lower().encode() in content.lower()
        }
    return matches


def test_anonymised_exports_hold_no_identifier(cli, source, tmp_path):
    commands = [
        *(f"convert {source} out/copy{suffix}" for suffix in (".edf", ".bdf", ".hea", ".csv")),
        *(f"marks {source} --out out/m{suffix}" for suffix in (".csv", ".tsv", ".edf", ".atr")),
        "marks Wardname --out out/study.csv",
        f"measure {source} --out out/f.csv --out-channels out/c.csv --json {BATCH}",
        f"features {source} --epoch 5 --out out/e.csv {BATCH}",
        f"report {source} --out out/r.pdf {BATCH}",
    ]
    for index, command in enumerate(commands):
        status, printed, errors = cli(*command.split(), "--anonymise")
        assert status == 0, errors
        (tmp_path / "out" / f"stdout{index}").write_text(printed, "utf-8")
    assert not find_identifiers(tmp_path / "out", HEADER + FREE_TEXT + CASE + RECORDING_KEYS)
    assert ",Mixed," in (tmp_path / "out" / "m.csv").read_text()


def test_derived_outputs_hold_no_identifier_of_the_header_or_the_notes(cli, source, tmp_path):
    assert cli(*f"run {source} --out out {BATCH}".split())[0] == 0
    assert cli("simulate", "add-ecg", "out/mixed.edf", "--eeg", source)[0] == 0
    assert not find_identifiers(tmp_path / "out", HEADER + FREE_TEXT + CASE)


def test_a_plain_copy_keeps_the_identifiers(cli, source, tmp_path):
    assert cli("convert", source, f"out/copy{source.suffix}")[0] == 0
    expected = {*HEADER, "Labelname", "Notename", "Okonkwo", "Customlab", "Quigley"}
    assert {word for _, word in find_identifiers(tmp_path / "out", expected)} == expected
