import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.chains.chain import Chain
from fetalview.core import Heart, Role
from fetalview.formats.shared.options import ReadOptions
from fetalview.methods.filters.band_pass import BandPass
from fetalview.session.tuning import Tuning
from tests.annotations.factories import apply_random_edit, make_flat_recording, snapshot_content

CHAIN = Chain("mine").add(BandPass())


@given(st.lists(st.integers(0, 10**6), max_size=40))
def test_any_edit_and_tuning_sequence_undoes_and_redoes_exactly(seeds):
    annotated = AnnotatedRecording(make_flat_recording())
    tuning, history = Tuning(annotated), annotated.history

    def get_state():
        return snapshot_content(annotated), tuning.chain

    states = [get_state()]
    for seed in seeds:
        if seed % 9 == 1:
            tuning.set_chain(CHAIN.set("band-pass.low_hz", 1 + seed % 4))
        elif seed % 9 == 2 and history.undo_stack:
            history.undo()
            states.pop()
        else:
            apply_random_edit(annotated, random.Random(seed))
        states += [get_state()] * (len(history.undo_stack) + 1 - len(states))
        assert get_state() == states[-1]
    for expected_state in reversed(states[:-1]):
        history.undo()
        assert get_state() == expected_state
    assert not history.undo_stack
    for expected_state in states[1:]:
        history.redo()
        assert get_state() == expected_state


@pytest.mark.parametrize("is_closed", [True, False])
def test_all_edit_types_round_trip_through_file_or_journal(tmp_path, is_closed):
    recording, rng = make_flat_recording(tmp_path / "rec.edf"), random.Random(1)
    annotated = AnnotatedRecording(recording)
    for _ in range(150):
        apply_random_edit(annotated, rng)
    annotated.history.undo()
    if is_closed:
        annotated.store.close()
    assert sum(map(len, annotated.document.tables.values())) > 10
    assert snapshot_content(AnnotatedRecording(recording)) == snapshot_content(annotated)
    annotated.store.close()


def test_roles_and_the_reference_heart_are_stored(tmp_path):
    recording = make_flat_recording(tmp_path / "rec.edf")
    annotated = AnnotatedRecording(recording)
    annotated.set_role("A", Role.EEG)
    annotated.set_reference_heart(Heart.MATERNAL)
    annotated.store.close()
    reloaded = AnnotatedRecording(recording)
    assert (reloaded.recording.channel("A").role, reloaded.reference_heart) == (
        Role.EEG,
        Heart.MATERNAL,
    )
    overridden = AnnotatedRecording(recording, ReadOptions(roles={"A": Role.UTERINE}))
    assert overridden.recording.channel("A").role is Role.UTERINE
    overridden.set_role("A", Role.EEG)
    assert (overridden.recording.channel("A").role, overridden.options.roles) == (Role.EEG, {})
    overridden.store.close()
