import pytest

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.marks.document import Assign
from fetalview.chains.chain import Chain
from fetalview.chains.chain_files import chain_to_table, load_chain
from fetalview.methods.filters.band_pass import BandPass
from fetalview.session.session import Session
from fetalview.session.tuning import Tuning
from tests.annotations.factories import make_flat_recording

CHAIN = Chain("mine").add(BandPass())
WIDE_BAND_CHAIN = CHAIN.set("band-pass.low_hz", 1)


@pytest.fixture
def open_session(tmp_path):
    def load_session(chain=None):
        session = Session(AnnotatedRecording(make_flat_recording(tmp_path / "rec.edf")), chain)
        session.tuning.load()
        return session

    return load_session


def test_a_slider_drag_is_one_undo_entry(open_session):
    session = open_session(CHAIN)
    tuning, history = session.tuning, session.annotated.history
    for gesture, low_hz in [(1, 4), (1, 5), (1, 6), (2, 7), (2, 8)]:
        tuning.set_chain(CHAIN.set("band-pass.low_hz", low_hz), gesture)
    history.undo()
    assert tuning.chain.get("band-pass.low_hz") == 6
    history.undo()
    assert (tuning.chain, history.undo_stack) == (CHAIN, [])
    history.redo()
    assert tuning.chain.get("band-pass.low_hz") == 6


def test_viewing_writes_no_files(open_session, tmp_path, user_home):
    session = open_session(CHAIN)
    session.tuning.set_chain(CHAIN)
    session.blinding.set_blind(True, True)
    session.close()
    assert [*tmp_path.iterdir(), *user_home.glob("*/*")] == []
    assert all(path.is_dir() for path in user_home.iterdir())


def test_chain_and_pinned_chains_reload_from_user_directory(open_session, tmp_path):
    session = open_session()
    session.tuning.set_chain(CHAIN)
    for name, is_pinned in (("wide", True), ("only tried", False)):
        session.tuning.change_candidate(
            session.tuning.create_candidate(name, WIDE_BAND_CHAIN, is_pinned)
        )
    session.close()
    reloaded_tuning = open_session().tuning
    assert (
        reloaded_tuning.chain,
        reloaded_tuning.pinned_chains,
        len(reloaded_tuning.candidates),
    ) == (CHAIN, {"wide": WIDE_BAND_CHAIN}, 1)
    assert not list(tmp_path.iterdir())


def test_stored_chain_with_unknown_step_is_reported_and_preserved(open_session, user_home):
    table = chain_to_table(CHAIN) | {"steps": [{"name": "from-a-plug-in"}]}
    session = open_session()
    session.annotated.apply_edit("", [Assign("chain", table), Assign("pinned", {"theirs": table})])
    session.close()
    session = open_session()
    assert (session.tuning.chain, session.tuning.pinned_chains) == (None, {})
    assert "from-a-plug-in" in session.tuning.problem
    session.tuning.change_candidate(session.tuning.create_candidate("wide", WIDE_BAND_CHAIN, True))
    session.close()
    (stored_path,) = (user_home / "data" / "tuning").iterdir()
    assert stored_path.read_text().count("from-a-plug-in") == 2


def test_tuning_that_cannot_be_saved_is_reported_and_saved_later(tmp_path, user_home):
    tuning, messages = Tuning(AnnotatedRecording(make_flat_recording(tmp_path / "rec.edf"))), []
    tuning.save_failed.connect(messages.append)
    tuning.set_chain(load_chain("plain"))
    (obstacle := user_home / "data" / "tuning").touch()
    tuning.save()
    obstacle.unlink()
    tuning.save()
    assert (len(messages), len(list(obstacle.iterdir()))) == (1, 1)
