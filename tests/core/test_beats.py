from fetalview.core import Beats


def test_beat_types_stay_aligned_after_sorting_and_slicing():
    beats = Beats([3.0, 1.0, 2.0], types=["doubtful", "", "premature"]).between(1.5, 9)
    assert list(zip(beats.times_s, beats.types, strict=True)) == [(2, "premature"), (3, "doubtful")]
