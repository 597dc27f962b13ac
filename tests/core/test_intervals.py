import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from fetalview.core import Beats, Channel, Span
from fetalview.core.intervals import (
    find_runs,
    flag_contained_times,
    intersect_intervals,
    merge_intervals,
    subtract_intervals,
    sum_durations_s,
)

interval_lists = st.lists(
    st.tuples(st.integers(0, 30), st.integers(0, 30)).map(sorted).map(tuple), max_size=6
)


def to_second_set(intervals):
    return {second for start, stop in intervals for second in range(start, stop)}


@given(interval_lists, interval_lists)
def test_interval_operations_match_set_operations(intervals_a, intervals_b):
    assert to_second_set(merge_intervals(intervals_a)) == to_second_set(intervals_a)
    assert to_second_set(subtract_intervals(intervals_a, intervals_b)) == to_second_set(
        intervals_a
    ) - to_second_set(intervals_b)
    assert to_second_set(intersect_intervals(intervals_a, intervals_b)) == to_second_set(
        intervals_a
    ) & to_second_set(intervals_b)
    assert sum_durations_s(intervals_a) == len(to_second_set(intervals_a))
    assert set(
        np.flatnonzero(flag_contained_times(intervals_a, np.arange(30) + 0.5))
    ) == to_second_set(intervals_a)


def test_run_detection_returns_start_and_stop_indices():
    assert find_runs([1, 1, 0, 1, 0, 0, 1]).tolist() == [[0, 2], [3, 4], [6, 7]]


@given(st.floats(0, 10), st.sampled_from([4, 250, 999.412]))
def test_channel_split_preserves_samples_and_times(split_s, fs_hz):
    channel = Channel.from_samples("a", fs_hz, np.arange(int(8 * fs_hz)))
    head_channel, tail_channel = channel.between(0, split_s), channel.between(split_s, 99)
    np.testing.assert_array_equal(np.r_[head_channel.read(), tail_channel.read()], channel.read())
    np.testing.assert_allclose(tail_channel.times_s(), tail_channel.read() / fs_hz, atol=1e-9)


def test_beats_are_sorted_together_with_their_confidence():
    beats = Beats([2, 1, 3], confidence=[0.2, 0.1, 0.3]).between(1, 3)
    assert (beats.times_s.tolist(), beats.confidence.tolist()) == ([1, 2], [0.1, 0.2])


def test_span_is_cropped_and_event_belongs_to_one_half_open_interval():
    assert Span(1, 4, "a").between(2, 3) == Span(2, 1, "a")
    event = Span(2, 0, "b")
    assert (event.between(0, 2), event.between(2, 4)) == (None, event)
