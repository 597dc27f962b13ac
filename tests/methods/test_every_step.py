"""Tests of every registered step at each parameter's limits and on degenerate inputs."""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pytest

from fetalview.chains.chain_files import list_built_in_chains, load_chain
from fetalview.core import FetalviewError, Role
from fetalview.methods.registry import get_step_types
from fetalview.methods.signals import Signals
from fetalview.simulate.abdominal import simulate_abdominal
from fetalview.simulate.scalp import simulate_scalp

STEPS = get_step_types()
PARAMETERS = [(name, p.name) for name, step in STEPS.items() for p in step.parameters()]
SCENARIO_SETTINGS = {
    "baseline": {},
    "corrupted": {"snr_db": -3, "mains_uv": 20, "premature_share": 0.15, "dropped_share": 0.1},
    "slow": {"fetal_bpm": 70, "maternal_bpm": 55, "mains_hz": 60, "mains_uv": 20},
    "fast": {"fetal_bpm": 230, "maternal_bpm": 130},
    "no ECG leads": {"premature_share": 0.1},
    "imprecise beats": {},
    "low SNR": {"snr_db": -14},
    "twins": {"fetuses": 2, "duration_s": 20, "abdominal_leads": 4},
    "changing QRS": {},
    "EEG patterns": {},
}


@cache
def build_scenario(name):
    """Return signals with every role, and true beats as if an earlier step had detected them."""
    if name == "EEG patterns":
        (eeg,) = simulate_scalp(duration_s=420, fs_hz=250).truth.channels
        discharge = 40 * np.sin(2 * np.pi * 2 * eeg.times_s()) * (eeg.times_s() < 20)
        return Signals.of([eeg.with_samples(eeg.read() + discharge)])
    if name == "changing QRS":
        scalp_recording = simulate_scalp(duration_s=40, fs_hz=250).recording
        eeg, beats_s = scalp_recording.with_role(Role.EEG)[0], scalp_recording.beats[0].times_s
        phase = (eeg.times_s()[:, None] - beats_s - 0.015) / 0.006
        notches = np.exp(-(phase**2)) @ np.random.default_rng(0).normal(0, 30, len(beats_s))
        return Signals.of(scalp_recording.channels).with_channels(
            [eeg.with_samples(eeg.read() + notches)]
        )
    settings = {
        "duration_s": 12,
        "fs_hz": 500,
        "abdominal_leads": 3,
        "seed": 1,
    } | SCENARIO_SETTINGS[name]
    abdominal_recording = simulate_abdominal(chest_leads=2, direct_lead=True, **settings)
    shared_keys = (
        "duration_s",
        "fs_hz",
        "seed",
        "fetal_bpm",
        "maternal_bpm",
        "mains_uv",
        "premature_share",
    )
    shared_settings = {key: settings[key] for key in shared_keys if key in settings}
    scalp_recording = simulate_scalp(eeg_channels=2, **shared_settings).recording
    channels = [*abdominal_recording.channels, *scalp_recording.with_role(Role.EEG)]
    if name == "corrupted":
        channels = [corrupt_channel(channel, seed) for seed, channel in enumerate(channels)]
    if name == "no ECG leads":
        return Signals.of(c for c in channels if c.role in (Role.ABDOMINAL, Role.EEG))
    if name == "imprecise beats":
        marks = (
            replace(b, times_s=np.round(b.times_s / 0.02) * 0.02) for b in scalp_recording.beats
        )
        return Signals.of(scalp_recording.channels, marks).with_channels(
            abdominal_recording.with_role(Role.ABDOMINAL)
        )
    signals = Signals.of(channels)
    for beats in abdominal_recording.beats:
        signals = signals.with_beats(beats)
    return signals


def corrupt_channel(channel, seed):
    samples = channel.read().copy()
    peak_to_peak = np.ptp(samples)
    samples += np.random.default_rng(seed).normal(0, 0.01 * peak_to_peak, len(samples))
    samples[channel.index_at(2.0) : channel.index_at(2.02)] = np.nan
    samples[channel.index_at(4.1) : channel.index_at(4.11)] += 5 * peak_to_peak
    samples[channel.index_at(6.0) : channel.index_at(7.0)] *= 0.35
    samples[channel.index_at(9.0) : channel.index_at(9.6)] = 0.0
    return channel.with_samples(samples)


@cache
def apply_steps(steps, name):
    if not steps:
        return build_scenario(name)
    signals = apply_steps(steps[:-1], name)
    return steps[-1].apply(signals) if can_run(steps[-1], signals) else signals


def can_run(step, signals):
    return all(signals.with_role(*group) for group in step.needs)


@cache
def get_step_contexts(step_name):
    """Return (preceding steps, step) pairs: in the first built-in chain using it, and alone."""
    for chain in map(load_chain, list_built_in_chains()):
        steps = tuple(link.step for link in chain.links)
        for index, step in enumerate(steps):
            if step.name == step_name:
                return (steps[:index], step), ((), STEPS[step_name]())
    return (((), STEPS[step_name]()),)


def get_extreme_values(parameter, signals):
    if parameter.kind == "lead":
        return [channel.label for channel in signals.with_role(*parameter.roles)]
    if parameter.kind == "flag":
        return [False, True]
    return list(parameter.choices) or [parameter.low, parameter.high]


def get_checked_output(step, signals):
    """Validate and return the full output of `step`, or None for a one-line `FetalviewError`."""
    if not can_run(step, signals):
        return None
    try:
        output = step.apply(signals)
    except FetalviewError as error:
        assert "\n" not in str(error), step  # noqa: PT017
        return None
    max_amplitude = max(np.abs(np.nan_to_num(c.read())).max(initial=1.0) for c in signals.channels)
    is_input_valid = all(
        np.diff(c.read()).any() and np.isfinite(c.read()).all() for c in signals.channels
    )
    for channel in output.channels:
        samples = channel.read()
        assert not (np.abs(samples) > 100 * max_amplitude).any(), (step, channel.label)
        has_diagnostic = output.warnings != signals.warnings or output.spans != signals.spans
        assert not is_input_valid or has_diagnostic or np.isfinite(samples).all(), (
            step,
            channel.label,
        )
    stop_s = max(channel.stop_s for channel in signals.channels)
    for beats in output.beats.values():
        assert ((beats.times_s > -0.1) & (beats.times_s < stop_s + 0.1)).all(), step
        assert beats.confidence is None or (np.abs(beats.confidence - 0.5) <= 0.5).all(), step
    assert np.isfinite(list(output.figures.values())).all(), step
    return (
        [(channel.label, channel.read().tobytes()) for channel in output.channels],
        [(h, b.times_s.tobytes(), repr(b.confidence)) for h, b in output.beats.items()],
        output.spans,
        output.figures,
        step.needs,
    )


def check_diagnostic_plots(step, signals):
    try:
        plots = step.explain(signals) if can_run(step, signals) else ()
    except FetalviewError:
        return
    for curve in (curve for plot in plots for curve in plot.curves):
        assert np.shape(curve.x) == np.shape(curve.y) == (len(curve.x),), step
        assert not np.isinf([curve.x, curve.y]).any(), step
        if curve.sets:
            replace(step, **dict([curve.sets]))


def generate_cases(step_name, parameter):
    """Yield (step, signals) pairs in which `parameter` may affect the output, likeliest first."""
    other_parameters = [p for p in STEPS[step_name].parameters() if p.name != parameter]
    for kinds in ((), ("choice", "flag"), ("int", "float")):
        # The long scenarios are too slow to combine with every setting.
        names = list(SCENARIO_SETTINGS)[: -2 if kinds else None]
        for (preceding_steps, step), name in product(get_step_contexts(step_name), names):
            signals = apply_steps(preceding_steps, name)
            if not kinds:
                yield step, signals
            for other_parameter in (p for p in other_parameters if p.kind in kinds):
                for value in get_extreme_values(other_parameter, signals):
                    yield replace(step, **{other_parameter.name: value}), signals


@pytest.mark.parametrize(("step_name", "name"), PARAMETERS)
def test_parameter_affects_output_and_is_safe_at_both_limits(step_name, name):
    parameter = next(p for p in STEPS[step_name].parameters() if p.name == name)
    for step, signals in generate_cases(step_name, name):
        values = dict.fromkeys([getattr(step, name), *get_extreme_values(parameter, signals)])
        outputs = [get_checked_output(replace(step, **{name: value}), signals) for value in values]
        results = [output for output in outputs if output is not None]
        if any(output != results[0] for output in results):
            return
    pytest.fail(f"{step_name}.{name} changes nothing")


@pytest.mark.parametrize("step_name", STEPS)
def test_default_settings_yield_result_on_valid_input(step_name):
    """Unlike the tests of limits, this accepts no `FetalviewError`."""
    for preceding_steps, step in get_step_contexts(step_name):
        signals = apply_steps(preceding_steps, "baseline")
        assert can_run(step, signals), step
        assert get_checked_output(step, signals) is not None, step
        step.explain(signals)


@pytest.mark.parametrize("step_name", STEPS)
def test_combined_extreme_settings_yield_result_or_fetalview_error(step_name):
    preceding_steps, step = get_step_contexts(step_name)[0]
    signals, rng = apply_steps(preceding_steps, "corrupted"), np.random.default_rng(0)
    check_diagnostic_plots(step, signals)
    for _ in range(3):
        options = {p.name: get_extreme_values(p, signals) or [p.default] for p in step.parameters()}
        extreme_step = replace(step, **{n: v[rng.integers(len(v))] for n, v in options.items()})
        get_checked_output(extreme_step, signals)
        check_diagnostic_plots(extreme_step, signals)


DEGENERATE_INPUTS = {
    "zeros": lambda samples: 0 * samples,
    "constant": lambda samples: 0 * samples + 1234.5,
    "missing": lambda samples: np.nan * samples,
    "every other missing": lambda samples: np.where(np.arange(600) % 2, samples[:600], np.nan),
    "no samples": lambda samples: samples[:0],
    "one sample": lambda samples: samples[:1],
    "five samples": lambda samples: samples[:5],
    "under a second": lambda samples: samples[:300],
}


@pytest.mark.parametrize("kind", DEGENERATE_INPUTS)
@pytest.mark.parametrize("step_name", STEPS)
def test_degenerate_input_yields_result_or_fetalview_error(step_name, kind):
    baseline_signals, step = build_scenario("baseline"), get_step_contexts(step_name)[0][1]
    signals = Signals.of(
        c.with_samples(DEGENERATE_INPUTS[kind](c.read())) for c in baseline_signals.channels
    )
    stop_s = signals.channels[0].stop_s if kind not in ("zeros", "constant", "missing") else 0.0
    for beats in baseline_signals.beats.values():
        signals = signals.with_beats(beats.between(0.0, stop_s))
    result = get_checked_output(step, signals)
    check_diagnostic_plots(step, signals)
    if not stop_s and kind != "no samples":
        assert result is not None, "a long recording has such blocks, and must not fail on them"
        assert not any(map(len, step.apply(signals).beats.values()))
