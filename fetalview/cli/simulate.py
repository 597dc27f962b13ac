"""`fetalview simulate`: write a simulated recording with its ground truth."""

from pathlib import Path
from typing import Annotated

import typer

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.cli.option_groups import Overwrite
from fetalview.cli.read_options import ReadingOptions
from fetalview.cli.terminal import print_columns, print_line, print_warning
from fetalview.core import UsageError
from fetalview.formats.simulation_files import save_simulation
from fetalview.simulate.scenarios import SCENARIOS, Scenario, find_scenario
from fetalview.simulate.settings import get_declared_settings

_BOOLEAN_VALUES = {"true": True, "on": True, "yes": True, "false": False, "off": False, "no": False}


def run_command(
    scenario: Annotated[
        str | None, typer.Argument(metavar="SCENARIO", help=f"One of {', '.join(SCENARIOS)}.")
    ] = None,
    out: Annotated[
        Path | None, typer.Argument(metavar="OUT", help="An .edf, .bdf, .hea or .csv file.")
    ] = None,
    *,
    duration: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Duration in seconds.")
    ] = None,
    seed: Annotated[int | None, typer.Option(metavar="N", help="Random seed.")] = None,
    snr: Annotated[
        float | None,
        typer.Option(metavar="DB", help="SNR in dB: fetal ECG to noise, or EEG to added ECG."),
    ] = None,
    weeks: Annotated[
        float | None, typer.Option(metavar="N", help="Gestational age in weeks.")
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="Change any setting. Repeatable."),
    ] = None,
    eeg: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="For add-ecg: an EEG recording that is free of ECG."),
    ] = None,
    show: Annotated[
        bool, typer.Option("--list", help="List the scenarios, or the settings of SCENARIO.")
    ] = False,
    reading: ReadingOptions,
    overwrite: Overwrite = False,
) -> None:
    """Write a simulated recording, with its true beats and clean signal in adjacent files.

    `--fs` is the sampling rate to simulate, or that of an `--eeg` file which does not specify one.
    """
    if show:
        _print_listing(find_scenario(scenario) if scenario else None)
        return
    if scenario is None or out is None:
        raise UsageError("give SCENARIO and OUT; `fetalview simulate --list` names the scenarios")
    selected_scenario = find_scenario(scenario)
    flag_values = {"duration_s": duration, "seed": seed, "snr_db": snr, "weeks": weeks}
    flag_values["fs_hz"] = None if selected_scenario.needs_eeg else reading.fs
    flag_overrides = {name: value for name, value in flag_values.items() if value is not None}
    overrides = flag_overrides | dict(
        _parse_setting(selected_scenario, text) for text in settings or ()
    )
    if selected_scenario.needs_eeg and eeg is None:
        raise UsageError(
            f"{selected_scenario.name} adds ECG to a recording; name one with --eeg FILE"
        )
    selected_scenario.build_settings(**overrides)

    source = AnnotatedRecording.open(eeg, reading.to_read_options()).recording if eeg else None
    if out.is_dir():
        out /= selected_scenario.name
    path = out if out.suffix else out.with_suffix(".edf")
    written_paths, losses = save_simulation(
        selected_scenario.simulate(source, **overrides), path, source, overwrite
    )
    for loss in losses:
        print_warning(loss)
    for file in written_paths:
        print_line(str(file))


def _parse_setting(scenario: Scenario, text: str) -> tuple[str, float | None]:
    name, separator, value = (part.strip() for part in text.partition("="))
    if not separator:
        raise UsageError(f"--set {text}: write NAME=VALUE")
    setting = scenario.get_setting(name)
    try:
        if setting.limits is None:
            return name, _BOOLEAN_VALUES[value.lower()]
        if setting.optional and value.lower() == "none":
            return name, None
        return name, int(value) if setting.whole else float(value)
    except KeyError, ValueError:
        expected_text = (
            "true or false" if setting.limits is None else f"a {'whole ' * setting.whole}number"
        )
        raise UsageError(f"--set {text}: {name} takes {expected_text}") from None


def _print_listing(scenario: Scenario | None) -> None:
    if scenario is None:
        print_columns([(s.name, s.description) for s in SCENARIOS.values()], left_aligned=(0, 1))
        return
    rows = []
    for name, setting in get_declared_settings(scenario.settings).items():
        value = str(getattr(scenario.settings, name)).lower().removesuffix(".0")
        limits = "{} to {} ".format(*setting.limits) + setting.unit if setting.limits else ""
        rows.append((name, value, limits, setting.help))
    print_columns(rows, left_aligned=(0, 2, 3))
