from dataclasses import replace

import mne
import numpy as np
import pytest

import fetalview
from fetalview.analysis.ctg_marks import CTG_ANALYSIS
from fetalview.analysis.events import FILE_SOURCE, Status, merge_events
from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.edits import exchange, span_edits
from fetalview.annotations.edits.editor import Editor
from fetalview.annotations.edits.reviewed_intervals import set_reviewed
from fetalview.annotations.marks.document import SPANS, Splice, get_reviewed_track
from fetalview.annotations.marks.table import MarkTable, Tag
from fetalview.core import Channel, Recording, Span
from fetalview.core.derivation import Derivation, locate_electrodes
from fetalview.core.marks import join_channels
from fetalview.formats.writing import write_recording
from fetalview.measures.eeg.derivations import get_label_side
from fetalview.measures.eeg.electrodes import Side

LABELS = [f"EEG {site}{number}-REF" for site in ("Fp", "F", "C", "T", "P") for number in range(4)]
DECELERATIONS = [Span(onset_s, 10, "Variable deceleration") for onset_s in (0, 20, 40)]


@pytest.fixture
def editor():
    channels = tuple(Channel.from_samples(x, 100, np.sin(np.arange(6000))) for x in LABELS)
    return Editor(AnnotatedRecording(Recording(channels, "rec")), "Ann")


def list_statuses(editor):
    return [e.status for e in merge_events({CTG_ANALYSIS: DECELERATIONS}, (), [editor.layer])]


def test_each_event_is_listed_once_with_its_source_and_status(editor):
    bursts = [Span(onset_s, 2, "Burst", note="80 µV") for onset_s in (1, 11, 21)]
    span_edits.accept_spans(editor, [replace(bursts[0], note="")], "auto")
    span_edits.reject_suggestions(editor, [replace(bursts[1], note="")], "auto")
    span_edits.add_span(editor, Span(30, 5, "Seizure", join_channels(LABELS[:2]), "twitching"))
    events = merge_events({"auto": bursts}, [Span(5, 0, "Feeding")], [editor.layer])
    assert [(e.onset_s, e.source, e.status, e.rater, e.note, e.description) for e in events] == [
        (1, "auto", "accepted", "Ann", "", "80 µV"),
        (5, FILE_SOURCE, "accepted", "", "", ""),
        (11, "auto", "rejected", "Ann", "", "80 µV"),
        (21, "auto", "suggested", "", "", "80 µV"),
        (30, "Ann", "accepted", "Ann", "twitching", ""),
    ]
    assert events[4].channels == tuple(LABELS[:2])
    assert [e.onset_s for e in events.unrejected.select_events(["burst"])] == [1, 21]


def test_reviewing_decides_no_suggestion(editor):
    span_edits.accept_spans(editor, DECELERATIONS[:1], CTG_ANALYSIS)
    set_reviewed(editor, SPANS, (0, 60))
    assert list_statuses(editor) == [Status.ACCEPTED, Status.SUGGESTED, Status.SUGGESTED]


@pytest.mark.parametrize("has_earlier_mark", [True, False])
def test_review_stored_by_the_released_version_keeps_its_meaning(editor, has_earlier_mark):
    span_edits.accept_spans(editor, DECELERATIONS[:has_earlier_mark], CTG_ANALYSIS)
    released_review = MarkTable.from_times(0, Tag(), 35)
    editor.commit("Review", [Splice("Ann", get_reviewed_track(SPANS), add=released_review)])
    expected = [Status.ACCEPTED, Status.REJECTED] if has_earlier_mark else [Status.SUGGESTED] * 2
    assert list_statuses(editor) == [*expected, Status.SUGGESTED]
    span_edits.accept_spans(editor, DECELERATIONS[2:], CTG_ANALYSIS)
    set_reviewed(editor, SPANS, (32, 60), False)
    assert list_statuses(editor) == [*expected, Status.ACCEPTED]


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".edf", ".atr", ".json"])
def test_channel_set_survives_mark_export(editor, tmp_path, suffix):
    spans = (Span(1, 2, "Seizure", join_channels(LABELS[1:])), Span(1, 2, "Artefact", LABELS[0]))
    span_edits.accept_spans(editor, spans, "auto")
    exchange.export_marks([editor.layer], path := tmp_path / f"marks{suffix}", editor.recording)
    target = AnnotatedRecording(editor.recording)
    exchange.apply_import(target, exchange.read_pending_import(path, editor.recording))
    assert set(target.get_layer(target.raters[0]).spans) == set(spans)


def test_mne_reads_the_channel_set_of_an_edf_export(editor, tmp_path):
    span = Span(1, 2, "Seizure", join_channels(LABELS[1:3]))
    write_recording(replace(editor.recording, spans=(span,)), path := tmp_path / "rec.edf")
    assert fetalview.read(path).spans == (span,)
    assert list(mne.io.read_raw_edf(path, verbose="error").annotations.ch_names) == [span.channels]


def test_midline_electrode_does_not_spread_a_discharge_to_the_other_side():
    montage = [Derivation(*x.split("-")) for x in ("T3-C3", "C3-Cz", "Cz-C4", "C4-T4")]
    assert locate_electrodes(montage[:2], montage) == ["T3", "C3"]


def test_focal_discharge_names_only_left_sided_channels(data):
    result = fetalview.Chain("scalp-auto").run(
        fetalview.read(data / "seizures" / "newborn_focal.edf")
    )
    discharges = [span for span in result.spans if span.label == "Rhythmic discharge"]
    assert discharges
    for span in discharges:
        assert {get_label_side(label) for label in span.channels} == {Side.LEFT}
