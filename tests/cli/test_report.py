import os
import re
import subprocess
import sys
from dataclasses import replace
from datetime import datetime

import pytest
from pypdf import PdfReader

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.edits import beat_edits, raters, reviewed_intervals, span_edits
from fetalview.annotations.edits.editor import Editor
from fetalview.annotations.marks.case import Case
from fetalview.chains.chain_files import load_chain
from fetalview.chains.runner import run_chain
from fetalview.core import Heart, Span
from fetalview.formats.writing import write_recording
from fetalview.simulate.abdominal import simulate_abdominal
from fetalview.simulate.scalp import simulate_scalp

NOTE = "<b>Mrs Quigley</b> turned & coughed"


def extract_pdf_text(path):
    reader = PdfReader(path)
    assert not any(page.images for page in reader.pages)
    text = " ".join(page.extract_text() for page in reader.pages)
    return " ".join(f"{text} {reader.metadata.title}".split())


@pytest.fixture
def report(cli, qapp, tmp_path):
    def generate_report(path, *options):
        status, _, stderr = cli("report", path, "--out", tmp_path / "report.pdf", *options)
        assert (status, stderr) == (0, "")
        return extract_pdf_text(tmp_path / "report.pdf")

    return generate_report


@pytest.fixture
def marked_path(tmp_path):
    simulated_recording = simulate_abdominal(
        duration_s=20, direct_lead=True, fetal_bpm=150, variability_bpm=0
    )
    recording = replace(
        simulated_recording,
        header={"patient": "P4711 F 02-MAY-1990 Jane_Dunmore"},
        start=datetime(2019, 3, 4, 5, 6, 7),
        spans=(Span(2, 0, "Dr Ferreira came in"),),
        channels=(
            replace(simulated_recording.channels[0], label="Dunmore left"),
            *simulated_recording.channels[1:],
        ),
        simulated=False,
    )
    path = tmp_path / "ward7.edf"
    write_recording(recording, path)
    annotated = AnnotatedRecording.open(path)
    raters.add_rater(annotated, "Okonkwo")
    beat_edits.seed_beats(
        Editor(annotated, annotated.raters[-1]),
        simulated_recording.beats[0],
        Heart.FETAL,
        chain=None,
    )
    reviewed_intervals.set_reviewed(
        Editor(annotated, annotated.raters[-1]), Heart.FETAL, (1, 19), True
    )
    span_edits.add_span(Editor(annotated, annotated.raters[-1]), Span(5, 2, "Artefact", note=NOTE))
    annotated.set_case(
        Case(registration="R-99812", apgar="7/9/10", comments="lives in Tromsø " * 400)
    )
    annotated.store.close()
    return path


def test_report_contains_case_marks_comparison_and_all_parameters(report, marked_path):
    text = report(
        marked_path, "--chain", "auto", "--chain", "template", "--set", "band-pass.low_hz=4.5"
    )
    for expected in ("Jane_Dunmore", "2019-03-04", "R-99812", "7/9/10", NOTE, "4.5 Hz *"):
        assert expected in text
    assert text.count("not a medical device") == 1
    assert text.count("Tromsø") == 400
    assert "Beats reviewed by Okonkwo (90 %), elsewhere detected by auto, 0:00 to 0:20" in text
    assert "reviewed by Okonkwo" in text
    assert re.search(r"auto \d+\.\d\d .* template \d", text)
    for link in load_chain("auto").links:
        assert all(name in text for name in (link.id, *link.step.values()))


def test_anonymised_report_omits_identifiers(report, marked_path):
    text = report(marked_path, "--anonymise", "--full", "--rate-from", "rater:Okonkwo").casefold()
    identifying_words = "jane dunmore p4711 1990 2019 ward7 r-99812 okonkwo quigley ferreira tromsø"
    assert [word for word in identifying_words.split() if word in text] == []
    for retained_text in ("7/9/10", "artefact", "events by rater 1", "mean rate 150.0 bpm"):
        assert retained_text in text


def test_scalp_report_includes_aeeg_and_simulation_notice(report, tmp_path):
    write_recording(simulate_scalp(duration_s=40, fs_hz=250).recording, tmp_path / "scalp.edf")
    text = report(tmp_path / "scalp.edf")
    for expected in ("aEEG", "ECG removed by scalp-auto", "15 mm/s", "This recording is simulated"):
        assert expected in text
    assert text.index("interburst interval") < text.index("Fetal heart rate") < text.index("CTG")


def test_accepted_pattern_is_not_listed_as_suggestion(report, tmp_path):
    path = tmp_path / "scalp.edf"
    write_recording(simulate_scalp(duration_s=120, fs_hz=250).recording, path)
    assert "Suggested patterns" in report(path)
    annotated = AnnotatedRecording.open(path)
    span_edits.accept_spans(
        Editor(annotated),
        run_chain(load_chain("scalp-auto"), annotated.recording).spans,
        "scalp-auto",
    )
    annotated.store.close()
    text = report(path)
    assert "Suggested patterns" not in text
    assert text.index("Annotated events") < text.index("Montage: As recorded")


def test_ctg_report_requires_no_chain_or_display(data, tmp_path):
    display_variables = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")
    arguments = ["report", data / "ctg" / "1001.hea", "--out", tmp_path / "ctg.pdf"]
    environment = {
        name: value for name, value in os.environ.items() if name not in display_variables
    }
    process = subprocess.run(
        [sys.executable, "-m", "fetalview", *arguments], env=environment, capture_output=True
    )
    assert (process.returncode, process.stderr) == (0, b"")
    text = extract_pdf_text(tmp_path / "ctg.pdf")
    # 4255 of the record's 19200 samples are 0.
    for expected in ("Signal lost 22.2 %", "pH 7.14", "1 cm/min, 20 bpm/cm", "Deceleration"):
        assert expected in text


@pytest.mark.parametrize(
    ("output_name", "options", "status", "expected_message"),
    [
        ("x.png", [], 2, "must end in .pdf"),
        ("nowhere/x.pdf", [], 1, "directory does not exist"),
        ("x.pdf", ["--between", "50:60"], 2, "lasts 20 s"),
        ("x.pdf", ["--rate-from", "rater:Nobody"], 2, "rater:Okonkwo"),
        ("x.pdf", ["--chain", "eas"], 1, "ward7.edf"),
    ],
)
def test_report_failure_prints_one_line(
    cli, qapp, marked_path, output_name, options, status, expected_message
):
    exit_status, _, stderr = cli(
        "report", marked_path, "--out", marked_path.parent / output_name, *options
    )
    assert (exit_status, stderr.count("\n")) == (status, 1)
    assert expected_message in stderr
    assert not (marked_path.parent / output_name).exists()


def test_conclusion_is_stored_and_each_page_names_the_patient(report, marked_path):
    report(marked_path, "--chain", "template", "--conclusion", NOTE)
    assert AnnotatedRecording.open(marked_path).case.conclusion == NOTE
    text = report(marked_path, "--chain", "template")
    assert f"Conclusion {NOTE} Name Signature Date" in text
    pages = PdfReader(marked_path.parent / "report.pdf").pages
    assert text.count("Patient R-99812 · ward7") == len(pages) > 1
    text = report(marked_path, "--chain", "template", "--anonymise")
    assert "Signature" in text
    assert "Quigley" not in text


def test_short_ecg_report_is_a_two_page_referral(report, data, tmp_path):
    for path in (data / "ninfea").glob("9.[dh]*"):
        (tmp_path / path.name).write_bytes(path.read_bytes())
    text = report(tmp_path / "9.hea")
    assert len(PdfReader(tmp_path / "report.pdf").pages) == 2
    headings = ("Bigeminy: 1", "Ectopic burden 4", "Signal-averaged", "Bigeminy at", "Signature")
    assert sorted(headings, key=text.index) == list(headings)


def test_ctg_report_opens_with_the_terminal_bradycardia(report, data):
    text = report(data / "ctg_experts" / "train07.hea")
    summary = text[text.index("CTG summary") : text.index("Fetal heart rate")]
    assert "Bradycardia for 12" in summary[:60]
    assert "to the end of the trace" in summary
    assert "FIGO features per 30 min" in text
