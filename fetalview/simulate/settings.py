"""Simulation settings, from which the command's options and the dialog are derived."""

from dataclasses import dataclass, field, fields
from typing import Any

from fetalview.core import UsageError

# About 4 GB of samples: the whole simulation is held in memory.
_MAX_SAMPLE_COUNT = 500_000_000


@dataclass(frozen=True)
class Setting:
    """Metadata of a setting.

    `limits` is None for a boolean. An `optional` number may be None, with the meaning given in
    `help`.
    """

    display_name: str
    help: str
    limits: tuple[float, float] | None = None
    unit: str = ""
    whole: bool = False
    optional: bool = False


def _declare_setting(
    default: float | None, display_name: str, help: str, *args: Any, **kwargs: Any
) -> Any:
    return field(
        default=default, metadata={"setting": Setting(display_name, help, *args, **kwargs)}
    )


def _override_default(settings: type, name: str, default: float) -> Any:
    """Return the inherited field `name` with a different `default`."""
    return field(default=default, metadata={f.name: f.metadata for f in fields(settings)}[name])


@dataclass(frozen=True, kw_only=True)
class HeartSettings:
    """Settings common to all simulations: random fetal and maternal rhythms, fixed by `seed`."""

    seed: int = _declare_setting(
        0, "Seed", "The same seed gives the same samples", (0, 2**31 - 1), whole=True
    )
    fetal_bpm: float = _declare_setting(
        140.0, "Fetal rate", "Baseline fetal heart rate", (30, 320), "bpm"
    )
    maternal_bpm: float = _declare_setting(
        80.0, "Maternal rate", "Baseline maternal heart rate", (30, 200), "bpm"
    )
    variability_bpm: float = _declare_setting(
        3.0, "Variability", "Standard deviation of the fetal rate at 140 bpm", (0, 15), "bpm"
    )
    premature_share: float = _declare_setting(
        0.0, "Premature beats", "Fraction of fetal beats that are premature", (0, 0.3)
    )
    dropped_share: float = _declare_setting(
        0.0, "Dropped beats", "Fraction of fetal P waves that are not conducted", (0, 0.3)
    )

    def __post_init__(self) -> None:
        for name, setting in get_declared_settings(self).items():
            value = getattr(self, name)
            if setting.limits is None or (value is None and setting.optional):
                continue
            minimum, maximum = setting.limits
            if value is None or not minimum <= value <= maximum or (setting.whole and value % 1):
                kind = "a whole number" if setting.whole else "a number"
                raise UsageError(
                    f"{name}={value} is out of range; give {kind} from {minimum} to {maximum}"
                )


@dataclass(frozen=True, kw_only=True)
class LabourSettings(HeartSettings):
    duration_s: float = _declare_setting(
        60.0, "Length", "Length of the recording", (1, 604_800), "s"
    )
    fs_hz: float = _declare_setting(
        500.0, "Sampling rate", "Sampling rate of the leads", (50, 20_000), "Hz"
    )
    contractions: bool = _declare_setting(
        False, "Contractions", "About one every three minutes, on a uterine channel"
    )
    accelerations: bool = _declare_setting(False, "Accelerations", "Rises of about 25 bpm for 40 s")
    deceleration_bpm: float = _declare_setting(
        0.0, "Decelerations", "Depth of the deceleration with each contraction", (0, 100), "bpm"
    )
    deceleration_lag_s: float = _declare_setting(
        5.0, "Deceleration lag", "Time from the contraction's peak to the nadir", (0, 60), "s"
    )
    mains_hz: float = _declare_setting(
        50.0, "Mains frequency", "Frequency of the mains interference", (16, 60), "Hz"
    )
    mains_uv: float = _declare_setting(
        2.0, "Mains", "Amplitude of the mains interference", (0, 1000), "µV"
    )

    def check_size(self, n_channels: int) -> None:
        if self.duration_s * self.fs_hz * n_channels > _MAX_SAMPLE_COUNT:
            raise UsageError(
                f"{self.duration_s:g} s at {self.fs_hz:g} Hz would not fit in memory; "
                "shorten it or lower the sampling rate"
            )


@dataclass(frozen=True, kw_only=True)
class AbdominalSettings(LabourSettings):
    fetuses: int = _declare_setting(
        1, "Fetuses", "0 for maternal ECG only, 2 for twins", (0, 2), whole=True
    )
    twin_bpm: float = _declare_setting(
        155.0, "Twin's rate", "Baseline heart rate of the second fetus", (30, 320), "bpm"
    )
    weeks: float = _declare_setting(
        40.0, "Gestational age", "Sets the amplitude and width of the fetal QRS", (18, 42), "weeks"
    )
    ectopic_every: int = _declare_setting(
        0,
        "Ectopic beats",
        "One ectopic beat in this many: 2 is bigeminy, under 2 none",
        (0, 50),
        whole=True,
    )
    ectopic_size: float = _declare_setting(
        1.0, "Ectopic size", "Amplitude relative to a sinus beat", (0.1, 3)
    )
    ectopic_width: float = _declare_setting(
        1.0, "Ectopic width", "Width relative to a sinus beat", (0.5, 3)
    )
    ectopic_turn_deg: float = _declare_setting(
        0.0, "Ectopic axis", "Axis deviation from a sinus beat", (-180, 180), "°"
    )
    run_bpm: float | None = _declare_setting(
        None, "Runs", "Heart rate during paroxysmal tachycardia", (150, 320), "bpm", optional=True
    )
    flutter_bpm: float | None = _declare_setting(
        None, "Flutter", "Atrial rate, with variable AV block", (250, 600), "bpm", optional=True
    )
    escape_bpm: float | None = _declare_setting(
        None, "Complete block", "Rate of the ectopic escape beats", (30, 120), "bpm", optional=True
    )
    movement: bool = _declare_setting(
        False, "Fetal movement", "The fetus rotates about once a minute"
    )
    abdominal_leads: int = _declare_setting(
        4, "Abdominal leads", "Placed around the umbilicus", (1, 32), whole=True
    )
    chest_leads: int = _declare_setting(
        1, "Chest leads", "They record only the maternal ECG", (0, 3), whole=True
    )
    direct_lead: bool = _declare_setting(
        False, "Direct lead", "The fetal ECG from a scalp electrode"
    )
    noise_uv: float = _declare_setting(
        2.0, "Noise", "RMS of muscle and amplifier noise", (0, 200), "µV"
    )
    snr_db: float | None = _declare_setting(
        None,
        "SNR",
        "Power ratio of fetal ECG to noise; when set, it overrides the noise level",
        (-30, 60),
        "dB",
        optional=True,
    )
    wander_uv: float = _declare_setting(
        15.0, "Baseline wander", "RMS below 0.5 Hz", (0, 2000), "µV"
    )


@dataclass(frozen=True, kw_only=True)
class MixSettings(HeartSettings):
    """Amplitude of the ECG that is added to an EEG channel."""

    fetal_uv: float = _declare_setting(
        300.0, "Fetal QRS", "Peak to peak in the EEG channel", (0, 5000), "µV"
    )
    maternal_uv: float = _declare_setting(
        20.0, "Maternal QRS", "Peak to peak in the EEG channel", (0, 5000), "µV"
    )
    snr_db: float | None = _declare_setting(
        None,
        "SNR",
        "Power ratio of EEG to added ECG; when set, it overrides both QRS amplitudes",
        (-40, 40),
        "dB",
        optional=True,
    )
    ecg_leads: bool = _declare_setting(
        True, "ECG leads", "A fetal and a maternal lead beside the EEG"
    )


@dataclass(frozen=True, kw_only=True)
class ScalpSettings(MixSettings, LabourSettings):
    duration_s: float = _override_default(LabourSettings, "duration_s", 840.0)
    contractions: bool = _override_default(LabourSettings, "contractions", True)
    mains_uv: float = _override_default(LabourSettings, "mains_uv", 0.3)
    eeg_channels: int = _declare_setting(1, "EEG channels", "Scalp electrodes", (1, 19), whole=True)
    evoked_uv: float = _declare_setting(
        0.0, "Evoked wave", "Response to up to 40 stimuli in the first pattern", (0, 100), "µV"
    )
    t_qrs_rise: float = _declare_setting(
        0.0, "T/QRS rise", "In episodes of a minute or two, from the fourth minute on", (0, 0.5)
    )
    eeg_slowing: float = _declare_setting(
        0.0,
        "EEG slowing",
        "Fraction of the activity above 8 Hz that is removed in those episodes",
        (0, 1),
    )


def get_declared_settings(settings: HeartSettings) -> dict[str, Setting]:
    return {
        setting_field.name: setting_field.metadata["setting"] for setting_field in fields(settings)
    }
