import numpy as np
import pytest

from fetalview.core import Channel
from fetalview.core.exclusions import Exclusion, ExclusionReason
from fetalview.core.intervals import find_runs
from fetalview.measures.signal_damage import detect_damage, list_damage_exclusions

FS_HZ = 500
TIMES_S = np.arange(20 * FS_HZ) / FS_HZ
PULSES = 100 * np.maximum(np.cos(2 * np.pi * 1.3 * TIMES_S) - 0.9, 0) ** 2 / 0.01
LEAD = PULSES + 20 * np.sin(TIMES_S) + np.random.default_rng(0).normal(0, 2, len(TIMES_S))
DROPOUT_MASK = np.arange(len(LEAD)) % 500 // 10 == 7


def list_runs(samples):
    return {r: runs.tolist() for r, runs in detect_damage(samples, FS_HZ).items() if len(runs)}


@pytest.mark.parametrize(
    "samples",
    [
        LEAD,
        np.round(LEAD / 10),
        np.repeat(LEAD, 4),
        PULSES,
        np.round(PULSES / 5),
        np.sin(2 * np.pi * 50 * TIMES_S).round(6),
        np.full(100, np.nan),
        np.empty(0),
    ],
)
def test_intact_signals_have_no_damage(samples):
    assert list_runs(samples) == {}


@pytest.mark.parametrize("percent", [0.5, 5, 25])
def test_clipping_is_found_at_both_limits(percent):
    low, high = np.percentile(LEAD, (percent, 100 - percent))
    expected = find_runs((low >= LEAD) | (high <= LEAD)).tolist()
    assert list_runs(LEAD.clip(low, high)) == {ExclusionReason.CLIPPING: expected}


@pytest.mark.parametrize("offset", [0, 1000, -1000])
def test_zero_filled_dropouts_are_gaps_at_any_offset(offset):
    samples = np.where(DROPOUT_MASK, 0, LEAD + offset)
    assert list_runs(samples) == {ExclusionReason.GAP: find_runs(DROPOUT_MASK).tolist()}


def test_a_fill_value_does_not_hide_clipping():
    samples = np.where(DROPOUT_MASK, 0, LEAD.clip(-15, 60) + 1000)
    clipped_mask = ((LEAD <= -15) | (LEAD >= 60)) & ~DROPOUT_MASK
    assert list_runs(samples) == {
        ExclusionReason.CLIPPING: find_runs(clipped_mask).tolist(),
        ExclusionReason.GAP: find_runs(DROPOUT_MASK).tolist(),
    }


def test_a_dead_lead_is_excluded_in_recording_time():
    samples = np.where((TIMES_S >= 4) & (TIMES_S < 7), 3.0, LEAD)
    channel = Channel.from_samples("A1", FS_HZ, samples, start_s=100.0)
    assert list_damage_exclusions(channel) == (
        Exclusion(104.0, 107.0, ExclusionReason.SIGNAL_LOSS, "A1"),
    )
