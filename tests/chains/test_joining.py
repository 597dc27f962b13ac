import numpy as np

from fetalview.chains.joining import BlockJoiner
from fetalview.core import Beats, Channel, Heart
from fetalview.methods.signals import Signals


def test_channel_from_one_block_is_nan_padded_to_full_interval():
    joiner = BlockJoiner((0.0, 30.0))
    channel = Channel.from_samples("picked", 10, np.ones(300))
    for block_interval, channels in (((0, 10), ()), ((10, 20), (channel,)), ((20, 30), ())):
        joiner.add(Signals(channels), block_interval)
    (joined_channel,) = joiner.build_channels()
    assert joined_channel.start_s == 0
    np.testing.assert_array_equal(joined_channel.read(), np.repeat([np.nan, 1, np.nan], 100))


def test_twin_labels_swapped_between_blocks_are_realigned():
    slow_times_s, fast_times_s = np.arange(0.1, 40, 0.47), np.arange(0.2, 40, 0.38)
    joiner = BlockJoiner((0.0, 40.0))
    for (start_s, stop_s), fetal_times_s, twin_times_s in (
        ((0, 20), slow_times_s, fast_times_s),
        ((20, 40), fast_times_s, slow_times_s),
    ):
        signals = Signals(())
        for heart, times_s in ((Heart.FETAL, fetal_times_s), (Heart.FETAL2, twin_times_s)):
            signals = signals.with_beats(Beats(times_s, heart).between(start_s - 5, stop_s + 5))
        joiner.add(signals, (start_s, stop_s))
    np.testing.assert_array_equal(joiner.build_beats()[Heart.FETAL].times_s, slow_times_s)
    np.testing.assert_array_equal(joiner.build_beats()[Heart.FETAL2].times_s, fast_times_s)
