"""Named simulator presets. "labour" and "scalp" are the demos."""

from dataclasses import dataclass, replace
from typing import Any

from fetalview.core import Recording, UsageError
from fetalview.simulate.abdominal import build_abdominal_simulation
from fetalview.simulate.scalp import add_ecg, build_scalp_simulation
from fetalview.simulate.settings import (
    AbdominalSettings,
    MixSettings,
    ScalpSettings,
    Setting,
    get_declared_settings,
)
from fetalview.simulate.simulation import Simulation


@dataclass(frozen=True)
class Scenario:
    name: str
    title: str
    description: str
    settings: AbdominalSettings | MixSettings

    @property
    def needs_eeg(self) -> bool:
        return type(self.settings) is MixSettings

    def simulate(self, eeg: Recording | None = None, **overrides: Any) -> Simulation:
        """Run the scenario with `overrides`. `eeg` is the input of the "add-ecg" scenario."""
        settings = self.build_settings(**overrides)
        if self.needs_eeg != (eeg is not None):
            raise UsageError(
                f"{self.name} needs a recording to add ECG to; choose an EEG file"
                if eeg is None
                else f"{self.name} takes no recording; use add-ecg to add ECG to your own EEG"
            )
        if isinstance(settings, AbdominalSettings):
            simulation = build_abdominal_simulation(settings)
        elif isinstance(settings, ScalpSettings):
            simulation = build_scalp_simulation(settings)
        else:
            assert eeg is not None
            return add_ecg(eeg, settings)
        return replace(
            simulation, recording=replace(simulation.recording, name=f"simulated-{self.name}")
        )

    def get_setting(self, name: str) -> Setting:
        declared_settings = get_declared_settings(self.settings)
        if name not in declared_settings:
            raise UsageError(
                f"{self.name} has no setting {name!r}; use one of {', '.join(declared_settings)}"
            )
        return declared_settings[name]

    def build_settings(self, **overrides: Any) -> AbdominalSettings | MixSettings:
        for name in overrides:
            self.get_setting(name)
        return replace(self.settings, **overrides)


SCENARIOS = {
    scenario.name: scenario
    for scenario in (
        Scenario(
            "labour",
            "Labour, abdominal leads",
            "Twelve minutes of labour at term, with contractions, accelerations and decelerations.",
            AbdominalSettings(
                duration_s=720, contractions=True, accelerations=True, deceleration_bpm=32
            ),
        ),
        Scenario(
            "scalp",
            "Labour, scalp EEG",
            "Fetal EEG in all seven patterns under fetal and maternal ECG, with contractions.",
            ScalpSettings(deceleration_bpm=25, evoked_uv=6),
        ),
        Scenario("rest", "At rest", "One minute at term with no events.", AbdominalSettings()),
        Scenario(
            "twins",
            "Twins",
            "Two fetuses at 135 and 155 bpm, on eight abdominal leads.",
            AbdominalSettings(duration_s=120, fetuses=2, fetal_bpm=135, abdominal_leads=8),
        ),
        Scenario(
            "decelerations",
            "Late decelerations",
            "Half an hour in which the rate falls by 55 bpm after each contraction.",
            AbdominalSettings(
                duration_s=1800, contractions=True, deceleration_bpm=55, deceleration_lag_s=30
            ),
        ),
        Scenario(
            "arrhythmia",
            "Premature and dropped beats",
            "5 % of fetal beats are premature, and 2 % are dropped.",
            AbdominalSettings(duration_s=120, premature_share=0.05, dropped_share=0.02),
        ),
        Scenario(
            "tachycardia",
            "Tachycardia",
            "A fetal rate of 240 bpm with minimal variability.",
            AbdominalSettings(fetal_bpm=240, variability_bpm=0.7),
        ),
        Scenario(
            "heart-block",
            "Heart block",
            "A fetal rate of 60 bpm, below the maternal rate.",
            AbdominalSettings(fetal_bpm=60, maternal_bpm=88, variability_bpm=1.5),
        ),
        Scenario(
            "movement",
            "Fetal movement",
            "The fetus rotates about once a minute, so its ECG changes in every lead.",
            AbdominalSettings(duration_s=300, movement=True, accelerations=True, weeks=36),
        ),
        Scenario(
            "no-fetus",
            "No fetus",
            "Maternal ECG and noise only: any detected fetal beat is false.",
            AbdominalSettings(fetuses=0),
        ),
        Scenario(
            "add-ecg",
            "ECG added to your own EEG",
            "Fetal and maternal ECG added to each EEG channel of a file; the original is the "
            "ground truth.",
            MixSettings(),
        ),
    )
}


def find_scenario(name: str) -> Scenario:
    if name not in SCENARIOS:
        raise UsageError(f"there is no scenario {name!r}; use one of {', '.join(SCENARIOS)}")
    return SCENARIOS[name]
