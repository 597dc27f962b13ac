import numpy as np
import pytest

from fetalview.annotations.marks.document import SPANS
from fetalview.core import Channel, Recording, Role


@pytest.fixture
def ctg_user(open_as_user, tmp_path):
    """Return a user viewing 20 min of a 140 bpm CTG that drops to 122 at 300, 600 and 900 s."""
    bpm = np.full(4800, 140.0)
    for onset_s in (300, 600, 900):
        bpm[4 * onset_s : 4 * (onset_s + 60)] = 122
    fhr_channel = Channel.from_samples("FHR", 4, bpm, unit="bpm", role=Role.HEART_RATE)
    user = open_as_user(Recording((fhr_channel,), "ctg", tmp_path / "ctg.edf", "three falls"))
    user.context.viewport.show_interval(0, 1200)
    user.wait_until_idle()
    return user


def get_summary_events(user):
    tab = user.context.frame.show_tab("Heart rate")
    user.qtbot.waitUntil(lambda: user.context.frame.is_idle and tab.summary is not None)
    return [(event.kind, *np.round(event.interval, -1)) for event in tab.summary.events]


def test_n_navigates_events_and_metrics_use_corrected_events(ctg_user):
    assert ctg_user.annotated.labels.name == "CTG"
    ctg_user.press_keys("N")
    assert ctg_user.marking.suggestion.stretch == (300, 360)
    ctg_user.press_keys("Return", "Delete")
    assert ctg_user.marking.suggestion.stretch == (900, 960)
    ctg_user.drag(900, 950)
    assert get_summary_events(ctg_user) == [("variable", 300, 360), ("variable", 950, 960)]
    assert [mark.tag.provenance for mark in ctg_user.marking.layer.get_table(SPANS)] == [
        "accepted from CTG analysis",
        "adjusted from CTG analysis",
    ]
    assert not ctg_user.marking.events.suggestions
    ctg_user.press_keys("Ctrl+Z", "Ctrl+Z")
    assert len(get_summary_events(ctg_user)) == 3


def test_number_key_sets_type_of_suggested_deceleration(ctg_user):
    ctg_user.press_keys("N", "4")
    assert [kind for kind, *_ in get_summary_events(ctg_user)] == ["late", "variable", "variable"]
    assert len(ctg_user.marking.events.suggestions) == 2


def test_baseline_follows_intervals_labelled_as_baseline(ctg_user):
    ctg_user.press_keys("8")
    ctg_user.drag(310, 350)
    ctg_user.drag(610, 650)
    assert get_summary_events(ctg_user) == [("", 360, 600), ("variable", 900, 960)]


def test_baseline_is_drawn_across_deceleration_unless_blinded(ctg_user):
    def count_baseline_pixels():
        traces = ctg_user.context.traces
        image, y = traces.grab().toImage(), round(traces.page.lanes[0].value_to_y(140))
        columns = range(round(traces.page.time_to_x(610)), round(traces.page.time_to_x(650)))
        min_lightness = (
            min(image.pixelColor(x, y + dy).lightness() for dy in (-1, 0, 1)) for x in columns
        )
        return sum(lightness < 190 for lightness in min_lightness)

    assert count_baseline_pixels() > 8
    ctg_user.session.blinding.set_blind(False, True)
    ctg_user.wait_until_idle()
    assert (count_baseline_pixels(), len(ctg_user.marking.events.suggestions)) == (0, 0)
