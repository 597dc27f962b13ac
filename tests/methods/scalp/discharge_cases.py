"""EEG with a known discharge, and the fraction of it that ECG removal retains."""

from dataclasses import dataclass, replace

import numpy as np

from fetalview.core import Recording, Role
from fetalview.evaluation.signal_metrics import EDGE_S
from fetalview.formats.reading import read_recording
from fetalview.simulate.discharge import SpikeWave
from fetalview.simulate.scalp import simulate_scalp

_LEAD_ROLES = {
    "both leads": (Role.FETAL_ECG, Role.THORACIC),
    "fetal lead": (Role.FETAL_ECG,),
    "no lead": (),
}
_FOCAL_GAINS = {"EEG C3-Ref": 1.0, "EEG T3-Ref": 0.6, "EEG F3-Ref": 0.5, "EEG P3-Ref": 0.4}
_SPIKE_WIDTHS_MS = (10, 16, 24, 30, 45, 70, 110, 165)


@dataclass(frozen=True)
class Case:
    """Test case with, by channel label, the added `discharges` and the ECG-free `truth`.

    `truth` includes the discharge, and is empty when unknown.
    """

    name: str
    recording: Recording
    discharges: dict
    truth: dict

    def compute_retained_fraction(self, outputs):
        """Return the minimum over channels of output·d / d·d, d being the zero-mean discharge."""
        centred_discharges = {
            label: discharge - discharge.mean() for label, discharge in self.discharges.items()
        }
        return min(
            outputs[label] @ discharge / (discharge @ discharge)
            for label, discharge in centred_discharges.items()
        )

    def compute_fraction_of_ideal(self, outputs):
        """Return the retained fraction, corrected for chance correlation of EEG and discharge.

        That term reaches 0.25 for a few small spikes, even in a perfect output.
        """
        ideal_outputs = {
            label: self.recording.channel(label).read() for label in self.discharges
        } | self.truth
        return 1 + self.compute_retained_fraction(
            {label: outputs[label] - ideal_outputs[label] for label in self.discharges}
        )

    def compute_ecg_attenuation_db(self, outputs):
        """Return the ECG-to-error power ratio in dB during the discharge; NaN without `truth`."""
        if not self.truth:
            return np.nan
        ((label, truth),) = self.truth.items()
        channel, magnitude = self.recording.channel(label), np.abs(self.discharges[label])
        start_index, stop_index = np.flatnonzero(magnitude > 0.2 * magnitude.max())[[0, -1]]
        edge_samples = round(EDGE_S * channel.fs_hz)
        discharge_slice = slice(
            max(start_index, edge_samples), min(stop_index, len(truth) - edge_samples)
        )
        ecg, error = (
            (channel.read() - truth)[discharge_slice],
            (outputs[label] - truth)[discharge_slice],
        )
        return 10 * np.log10(ecg.var() / error.var())


def _read_samples(path):
    return {c.label: c.read() for c in read_recording(path).channels} if path.exists() else {}


def _select_leads(recording, leads):
    return replace(recording, channels=recording.with_role(Role.EEG, *_LEAD_ROLES[leads]))


def read_stored_cases(data_directory):
    """Yield each stored synthetic case, and again without its ECG lead if it has one."""
    for discharge_path in sorted((data_directory / "seizures").glob("*.added.edf")):
        name = discharge_path.name.removesuffix(".added.edf")
        recording = read_recording(discharge_path.with_name(f"{name}.edf"))
        case = Case(
            name,
            recording,
            _read_samples(discharge_path),
            _read_samples(discharge_path.with_name(f"{name}.truth.edf")),
        )
        yield case
        if recording.with_role(Role.FETAL_ECG) and not name.startswith("spike_wave"):
            yield replace(
                case, name=f"{name}, no lead", recording=_select_leads(recording, "no lead")
            )


def read_real_cases(data_directory):
    for path in sorted((data_directory / "seizures" / "real").glob("*.edf")):
        yield Case(path.stem, read_recording(path), _read_samples(path), {})


def generate_synthetic_cases(data_directory, seeds):
    """Yield one case per seed, named by its leads, background EEG and discharge."""
    mixtures = [
        (path.stem, read_recording(path), _read_samples(path.with_suffix(".truth.edf")))
        for path in sorted((data_directory / "scalp").glob("*uV.edf"))
    ]
    neonatal_recording = read_recording(data_directory / "eeg" / "neonatal_bursts.edf")
    for seed in seeds:
        rng = np.random.default_rng(seed)
        name, recording, truth, channel_gains, rates_bpm = _sample_background(
            rng, mixtures, neonatal_recording
        )
        leads = list(_LEAD_ROLES)[rng.choice(3, p=(0.2, 0.3, 0.5))]
        if leads == "both leads" and not recording.with_role(Role.THORACIC):
            leads = "fetal lead"
        if not recording.with_role(Role.FETAL_ECG):
            leads = "no lead"
        description, wave = _sample_discharge(
            data_directory, rng, recording.with_role(Role.EEG)[0], rates_bpm
        )
        discharges = {label: gain * wave for label, gain in channel_gains.items()}
        channels = tuple(
            c.with_samples(c.read() + discharges[c.label]) if c.label in discharges else c
            for c in _select_leads(recording, leads).channels
        )
        yield Case(
            f"{leads}; {name}; {description}; seed {seed}",
            Recording(channels),
            discharges,
            {label: samples + wave for label, samples in truth.items()},
        )


def _sample_background(rng, mixtures, neonatal_recording):
    """Return a random background's name, recording, true EEG, channel gains and two heart rates."""
    random_value, scalp_gains = rng.uniform(), {"EEG Scalp": 1.0}
    name, recording, truth = mixtures[rng.integers(len(mixtures))]
    if random_value < 0.5:
        return name, recording, truth, scalp_gains, (128, 98)
    if random_value < 0.62:
        eeg = recording.channel("EEG Scalp").with_samples(truth["EEG Scalp"])
        return "no ECG", Recording((eeg,)), {}, scalp_gains, (128, 98)
    if random_value < 0.88:
        simulation = simulate_scalp(seed=int(rng.integers(1000)), duration_s=180, mains_uv=0)
        return (
            "simulated",
            simulation.recording,
            {"EEG Scalp": simulation.truth.channels[0].read()},
            scalp_gains,
            (140, 80),
        )
    if random_value < 0.94:
        return "newborn, focal", neonatal_recording, {}, _FOCAL_GAINS, (140, 90)
    channel_gains = {c.label: rng.uniform(0.5, 1) for c in neonatal_recording.with_role(Role.EEG)}
    return "newborn, generalised", neonatal_recording, {}, channel_gains, (140, 90)


def _sample_discharge(data_directory, rng, channel, rates_bpm):
    recording_s = channel.stop_s
    duration_s = rng.choice((10, 30, 60, 120, recording_s, recording_s))
    onset_s = rng.uniform(0, recording_s - duration_s)
    amplitude_uv = rng.choice((-1, 1)) * rng.choice((40, 100, 100, 250))
    if rng.uniform() < 0.15:
        paths = sorted((data_directory / "seizures" / "real").glob("*.edf"))
        path = paths[rng.integers(len(paths))]
        wave = _tile_seizure(
            read_recording(path).channels[0], channel.times_s(), onset_s, duration_s
        )
        return f"{path.stem}, {duration_s:.0f} s, {amplitude_uv} µV", amplitude_uv * wave
    rate_hz = rng.choice(
        (*(bpm / 60 for bpm in rates_bpm), *np.exp(rng.uniform(*np.log((0.5, 6)), 2)))
    )
    is_stationary = rng.uniform() < 0.4
    discharge = SpikeWave(
        onset_s,
        duration_s,
        rate_hz,
        min(rng.choice(_SPIKE_WIDTHS_MS), 400 / rate_hz),
        amplitude_uv,
        wave=rng.choice((0, 0.2, 0.4, 0.8)),
        undershoot=rng.choice((0, 0, 0.5)),
        slowing=0 if is_stationary else rng.uniform(0.05, 0.4),
        growth=0 if is_stationary else rng.uniform(-0.3, 0.8),
        jitter=rng.choice((0.0, 0.01) if is_stationary else (0.02, 0.05)),
    )
    description = (
        f"{rate_hz:.2f} Hz{', steady' * is_stationary}, {duration_s:.0f} s, {amplitude_uv} µV, "
        f"{discharge.spike_ms:.0f} ms, wave {discharge.wave:g}, undershoot {discharge.undershoot:g}"
    )
    return description, discharge.render(rng, channel.times_s())


def _tile_seizure(seizure, times_s, onset_s, duration_s):
    """Tile a real seizure of a few seconds, scaled to 1.5 peak to peak and tapered at each join."""
    from scipy.interpolate import CubicSpline
    from scipy.signal.windows import tukey

    samples = seizure.read() - seizure.read().mean()
    samples *= 1.5 * tukey(len(samples), 0.04) / np.ptp(samples)
    wave = CubicSpline(seizure.times_s(), samples)((times_s - onset_s) % seizure.times_s()[-1])
    return wave * ((times_s >= onset_s) & (times_s < onset_s + duration_s))
