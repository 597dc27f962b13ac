import pytest
from hypothesis import given
from hypothesis import strategies as st

from fetalview.chains.chain import Chain
from fetalview.core import UsageError
from fetalview.evaluation.batch import ScoreRow
from fetalview.evaluation.optimisation import HoldoutSplit, optimise_chain
from fetalview.evaluation.sweep import SweepAxis, format_setting, run_sweep
from fetalview.methods.filters.band_pass import BandPass

CHAIN = Chain("c").add(BandPass())
LOW_HZ_KEY, HIGH_HZ_KEY = "band-pass.low_hz", "band-pass.high_hz"


def make_scorer(*functions, metric="f1"):
    """Return a scorer with one recording per function, which maps the cutoffs to `metric`."""
    return lambda entries, progress: [
        ScoreRow(
            str(file),
            index,
            values={metric: function(entry.chain.get(LOW_HZ_KEY), entry.chain.get(HIGH_HZ_KEY))},
        )
        for file, function in enumerate(functions)
        for index, entry in enumerate(entries)
    ]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        (f"{LOW_HZ_KEY}=1:4:4", (1, 2, 3, 4)),
        (f"{LOW_HZ_KEY}=0.1:10:3:log", (0.1, 1, 10)),
        (f"{LOW_HZ_KEY}=2,7", (2, 7)),
        ("band-pass.order=1:3:9", (1, 2, 3)),
        ("band-pass.leads=eeg,all", ("eeg", "all")),
    ],
)
def test_axis_parses_ranges_and_lists(text, values):
    assert SweepAxis.parse(text, CHAIN).values == values


@given(st.text("0123456789:,.-elognaif", max_size=14))
def test_any_range_is_rejected_or_round_trips_through_set(text):
    try:
        axis = SweepAxis.parse(f"{LOW_HZ_KEY}={text}", CHAIN)
    except UsageError:
        return
    assert all(
        CHAIN.set(LOW_HZ_KEY, format_setting(value)).get(LOW_HZ_KEY) == value
        for value in axis.values
    )


def test_best_point_minimises_error_metric():
    axes = [
        SweepAxis.parse(f"{LOW_HZ_KEY}=1:5:5", CHAIN),
        SweepAxis.parse(f"{HIGH_HZ_KEY}=50:70:3", CHAIN),
    ]
    timing_scorer = make_scorer(
        lambda low_hz, high_hz: abs(low_hz - 2) + abs(high_hz - 70), metric="timing_ms"
    )
    sweep = run_sweep(CHAIN, axes, timing_scorer)
    assert sweep.compute_grid("timing_ms")[4, 0] == 23
    assert sweep.find_best("timing_ms") == ((2, 70), 0)


def test_best_point_minimises_absolute_residue():
    residue_scorer = make_scorer(lambda low_hz, _: 21 - 10 * low_hz, metric="residue_db")
    sweep = run_sweep(CHAIN, [SweepAxis.parse(f"{LOW_HZ_KEY}=1:4:4", CHAIN)], residue_scorer)
    assert sweep.find_best("residue_db") == ((2,), 1)


def test_setting_with_failed_recording_is_not_selected_as_best():
    scorer = make_scorer(
        lambda low_hz, _: 99, lambda low_hz, _: None if low_hz == 3 else 10 * low_hz
    )
    sweep = run_sweep(CHAIN, [SweepAxis.parse(f"{LOW_HZ_KEY}=1:3:3", CHAIN)], scorer)
    assert sweep.find_best("f1") == ((2,), 59.5)


def test_optimiser_finds_maximum_without_using_held_out_data():
    held_out_calls = []

    def score_held_out(low_hz, high_hz):
        held_out_calls.append(low_hz)
        return 100 - low_hz

    training_scorer = make_scorer(
        lambda low_hz, high_hz: 100 - (low_hz - 12) ** 2 - (high_hz - 60) ** 2 / 100
    )
    axes = [
        SweepAxis.parse(f"{LOW_HZ_KEY}=1:20:2", CHAIN),
        SweepAxis.parse(f"{HIGH_HZ_KEY}=30:200:2", CHAIN),
    ]
    optimum = optimise_chain(
        CHAIN,
        axes,
        HoldoutSplit(training_scorer, make_scorer(score_held_out), "a", "b"),
        "f1",
        budget=60,
    )
    assert optimum.point == (pytest.approx(12, abs=0.5), pytest.approx(60, abs=5))
    assert len(optimum.trials) <= 60
    assert held_out_calls == [3, optimum.point[0]]
    assert optimum.held_out_values == (97, 100 - optimum.point[0])
    assert "does not improve" in optimum.conclusion
