import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fetalview.core import Channel, FetalviewError, Recording, Role, no_progress
from fetalview.core.derivation import AVERAGE
from fetalview.measures.eeg.derivations import subtract_mean
from fetalview.session.display_filters import DisplayFilters, apply_display_filters
from fetalview.session.lanes import LaneBuilder, Outputs, Placement
from fetalview.session.montage import LaneStyle, Montage
from fetalview.session.pyramid import Pyramid, build_pyramids
from fetalview.session.viewport import Viewport

NOISE = np.random.default_rng(0).normal(size=900_000)


def make_eeg_channel(label, samples, fs_hz=100):
    return Channel.from_samples(label, fs_hz, samples, role=Role.EEG)


@given(st.integers(0, len(NOISE) - 1), st.floats(0.01, 900), st.floats(0.05, 0.95))
def test_a_spike_is_drawn_within_a_column_of_its_time_at_any_zoom(index, page_s, page_fraction):
    samples = NOISE.copy()
    samples[index - 1], samples[index] = np.nan, 50
    pyramid = Pyramid(make_eeg_channel("a", samples, 1000))
    build_pyramids([pyramid], lambda: 0.0, no_progress)
    start_s = index / 1000 - page_fraction * page_s
    times_s, _, maxima = pyramid.compute_envelope(start_s, start_s + page_s, 500)
    assert np.nanmax(maxima) == 50
    assert abs(times_s[np.nanargmax(maxima)] - index / 1000) <= 1.5 * page_s / 500


def test_outline_is_nan_outside_built_chunks():
    pyramid = Pyramid(make_eeg_channel("a", NOISE, 1000))
    pyramid.build_chunk(0)
    times_s, minima, _ = pyramid.compute_envelope(0, 900, 900)
    assert np.isfinite(minima[times_s < 260]).all()
    assert np.isnan(minima[times_s > 264]).all()


def test_display_filter_output_is_independent_of_read_range():
    times_s = np.arange(30_000) / 500
    wave = np.sin(2 * np.pi * 10 * times_s)
    raw_channel = make_eeg_channel("a", 300 + wave + np.sin(2 * np.pi * 50 * times_s), 500)
    filtered_channel = apply_display_filters(
        raw_channel, DisplayFilters(highpass_hz=0.5, notch_hz=50)
    )
    np.testing.assert_allclose(
        filtered_channel.read(12_000, 12_500), wave[12_000:12_500], atol=0.01
    )


def test_difference_resamples_and_propagates_nan():
    high_rate_channel, low_rate_channel = (
        make_eeg_channel("a", np.arange(100) / 100),
        make_eeg_channel("b", [0, 0.1, 0.2, np.nan, 0.4, 0.5], 10),
    )
    difference = subtract_mean(high_rate_channel, [low_rate_channel]).read()
    np.testing.assert_allclose(difference[:20], 0, atol=1e-12)
    assert np.isnan(difference[21:40]).all()


def test_outputs_follow_montage_and_removed_is_input_minus_output():
    recording = Recording((make_eeg_channel("a", [5, 5]), make_eeg_channel("b", [1, 1])))
    outputs = Outputs((make_eeg_channel("a", [3, 3]), make_eeg_channel("b", [2, 2])))
    lane_builder = LaneBuilder()
    lane_builder.show_removed = True
    lanes = lane_builder.build_lanes(recording, Montage((LaneStyle("a", AVERAGE),)), [outputs])
    values = {lane.display_name: lane.channel.read()[0] for lane in lanes}
    assert values == {"a − average": 2, "a − average · cleaned": 0.5, "a − average · removed": 1.5}
    lane_builder.placements["a"] = Placement.INSTEAD
    (replaced_lane,) = lane_builder.build_lanes(
        recording, Montage((LaneStyle("a", "b"),)), [outputs]
    )
    assert [(t.kind, t.channel.read()[0]) for t in replaced_lane.traces] == [
        ("output", 1),
        ("removed", 3),
    ]
    assert replaced_lane.raw_pyramid.channel.read()[0] == 4
    lane_builder.placements["a"] = Placement.OVER
    overlay_lane = lane_builder.build_lanes(recording, Montage((LaneStyle("a", "b"),)), [outputs])[
        0
    ]
    assert [trace.channel.read()[0] for trace in overlay_lane.traces] == [4, 1]


cutoff_strategy = st.sampled_from([0, 0.5, 50.0])
style_strategy = st.builds(
    LaneStyle,
    st.text(),
    st.text(),
    st.booleans(),
    st.floats(0.2, 20),
    st.sampled_from(["", "#aa00FF"]),
    st.floats(0, 1e6),
    st.builds(DisplayFilters, cutoff_strategy, cutoff_strategy, cutoff_strategy),
)


@given(st.lists(style_strategy, max_size=4))
def test_montage_round_trips_through_json(lanes):
    assert Montage.from_json(Montage(tuple(lanes)).to_json()) == Montage(tuple(lanes))


@pytest.mark.parametrize("lanes", [3, [3], [{}], [{"label": "a", "height": -1}]])
def test_corrupt_montage_is_rejected(lanes):
    with pytest.raises(FetalviewError, match="not a montage file"):
        Montage.from_json(json.dumps({"version": 1, "lanes": lanes}))


def test_montage_from_other_recording_reports_missing_lanes():
    recording = Recording((make_eeg_channel("a", [0]), make_eeg_channel("b", [0])))
    fitted_montage, missing_lanes = Montage(
        (LaneStyle("a", "b"), LaneStyle("a", "z"))
    ).adapt_to_recording(recording)
    assert [lane.display_name for lane in fitted_montage.lanes if not lane.hidden] == ["a − b"]
    assert missing_lanes == ["a − z"]


def test_viewport_clamps_to_recording_and_zooms_about_anchor():
    viewport = Viewport(100)
    viewport.scroll_pages(50)
    assert viewport.interval == (90, 100)
    viewport.zoom(0.5, anchor_s=92)
    assert viewport.interval == (91, 96)
