from dataclasses import replace

import numpy as np
import pytest
from PySide6.QtWidgets import QLineEdit

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.edits.merging import merge_document
from fetalview.annotations.marks.case import Case
from fetalview.core import Channel, Recording
from fetalview.ui.marks.case_form import CaseForm

RECORDING = Recording(
    (Channel.from_samples("x", 10, np.arange(50.0)),),
    header={"comments": "pH 7.14\nApgar1 6\nGest. weeks 37\nWeight(g) 2660"},
)


@pytest.mark.parametrize("blinding", [(True, False), (False, True)])
def test_a_blinded_rater_neither_sees_nor_erases_the_outcome(open_window, qtbot, blinding):
    context = open_window(RECORDING).context
    annotated = context.session.annotated
    annotated.set_case(case := replace(annotated.case, comments="Admitted to NICU"))
    assert case.blood_gases == "pH 7.14"
    context.session.blinding.set_blind(*blinding)
    context.actions.trigger("marks.forms.case")
    form = context.frame.findChild(CaseForm)
    texts = {box.text() for box in form.findChildren(QLineEdit)} | {form.comments.toPlainText()}
    assert (texts, context.recording.header) == ({"", "37"}, {})
    qtbot.keyClicks(form.entries["electrodes"], "scalp")
    form.accept()
    assert annotated.case == replace(case, electrodes="scalp")


def test_a_merge_does_not_quote_the_outcome():
    ours, theirs = AnnotatedRecording(RECORDING), AnnotatedRecording(RECORDING)
    ours.set_case(Case(blood_gases="pH 7.14"))
    theirs.set_case(Case(blood_gases="pH 6.98"))
    (warning,) = merge_document(ours, theirs.document).warnings
    assert "blood_gases" in warning
    assert "6.98" not in warning
