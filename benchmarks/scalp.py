"""ECG removal from scalp EEG, compared with MNE's PCA-OBS.

python -m benchmarks.scalp [snr] [simulated] [damaged] [kept] [made] [harm] [residue] [speed]
"""

import sys
import time
from dataclasses import replace

import numpy as np

from benchmarks.records import DATA_DIRECTORY, EDGE_S, find_dataset, list_adfecgdb, print_table
from benchmarks.scalp_peers import (
    CHAINS,
    METHODS,
    MNE_METHODS,
    compute_held_out_residue_db,
    select_eeg_channels,
)
from fetalview.chains.chain_files import load_chain
from fetalview.chains.runner import Runner, run_chain
from fetalview.core import Beats, Channel, Heart, Recording, Role
from fetalview.dsp.filtering import apply_band_pass
from fetalview.formats.reading import read_recording
from fetalview.measures.fidelity import compute_fidelity
from fetalview.simulate.scalp import simulate_scalp
from tests.methods.scalp.discharge_cases import (
    generate_synthetic_cases,
    read_real_cases,
    read_stored_cases,
)
from tests.methods.scalp.lead_damage import DAMAGE, damage_leads

RETENTION_CHAINS = ("scalp-auto", "eas", "wavelet-reject", "scalp-ica")
SYNTHETIC_SEEDS = range(1000, 1200)


def read_mixtures():
    for path in sorted(find_dataset("scalp").glob("*uV.edf")):
        truth = read_recording(path.with_suffix(".truth.edf")).channels[0]
        times_s = np.loadtxt(path.with_suffix(".fetal.csv"), skiprows=1, delimiter=",")
        yield (
            path.stem,
            read_recording(path),
            replace(truth, role=Role.EEG),
            Beats(times_s, Heart.FETAL),
        )


def compute_snr_db(output, truth):
    edge_samples = round(EDGE_S * truth.fs_hz)
    # The runner stores 32-bit samples, so an unmodified signal has an SNR near 150 dB.
    return (
        compute_fidelity(
            [(output[edge_samples:-edge_samples], truth.read()[edge_samples:-edge_samples])]
        ).snr_db
        or np.inf
    )


def make_row_with_mean(name, values):
    return [name, *values, float(np.mean(values))]


def report_snr():
    cases = list(read_mixtures())
    rows = [
        make_row_with_mean(
            "input", [compute_snr_db(r.with_role(Role.EEG)[0].read(), t) for _, r, t, _ in cases]
        )
    ]
    for name in CHAINS:
        rows.append(
            make_row_with_mean(
                f"`{name}`", [compute_snr_db(METHODS[name](r, None), t) for _, r, t, _ in cases]
            )
        )
    for name in ("scalp-auto", "eas"):
        unassisted_snr_db = [
            compute_snr_db(METHODS[name](select_eeg_channels(r), None), t) for _, r, t, _ in cases
        ]
        rows.append(make_row_with_mean(f"`{name}`, EEG channel alone", unassisted_snr_db))
    for name in ("scalp-auto", *MNE_METHODS):
        supplied_beats_snr_db = [
            compute_snr_db(METHODS[name](r, beats), t) for _, r, t, beats in cases
        ]
        rows.append(make_row_with_mean(f"`{name}`, true beats given", supplied_beats_snr_db))
    print_table("Output SNR, dB", ["Method", *(case[0] for case in cases), "Mean"], rows)


def _list_snr_db(cases):
    """Return the SNR of `scalp-auto`, run as far as its removal step, per (recording, truth)."""
    chain = load_chain("scalp-auto")
    outputs = ((Runner(r).run(chain, last_index=3).channels[0].read(), t) for r, t in cases)
    return np.array([compute_snr_db(*pair) for pair in outputs])


def mix_direct_leads():
    """Yield (recording, clean EEG): an ADFECGDB scalp lead added to time-reversed newborn EEG.

    The lead's own noise counts as error, so only differences between runs are meaningful.
    """
    truths = [truth for _, _, truth, _ in read_mixtures()]
    for index, path in enumerate(list_adfecgdb()):
        truth = truths[index % len(truths)]
        truth = truth.with_samples(truth.read()[::-1].copy())
        direct = read_recording(path).channel("Direct_1").between(120, 300).read()
        ecg = apply_band_pass(direct, 1000, 3, 100)[::2]
        ecg *= (10, 5, 2.5)[index % 3] * truth.read().std() / np.quantile(np.abs(ecg), 0.995)
        eeg = truth.with_samples(truth.read() + ecg, label="EEG")
        yield Recording((eeg, truth.with_samples(ecg, label="FECG", role=Role.FETAL_ECG))), truth


def simulate_mixtures(seeds):
    """Yield (recording, clean EEG) with the QRS amplitudes of the stored mixtures in rotation."""
    for seed in seeds:
        fetal_uv = (50, 120, 300)[seed % 3]
        simulation = simulate_scalp(
            seed=seed, duration_s=180, mains_uv=0, fetal_uv=fetal_uv, maternal_uv=fetal_uv / 10
        )
        yield simulation.recording, simulation.truth.channels[0]


def report_simulated_snr():
    cases = list(simulate_mixtures(SYNTHETIC_SEEDS[:12]))
    rows = [
        ["both", _list_snr_db(cases).mean()],
        ["none", _list_snr_db((select_eeg_channels(r), t) for r, t in cases).mean()],
    ]
    print_table("`scalp-auto` on 12 simulated mixtures", ["ECG leads", "Mean SNR, dB"], rows)


def report_damaged_leads():
    """Report the SNR of `scalp-auto` with each ECG lead damaged, beside that without it."""
    stored = [(recording, truth) for _, recording, truth, _ in read_mixtures()]
    simulated = list(simulate_mixtures(SYNTHETIC_SEEDS[:3]))
    columns = {
        "stored, FECG": (stored, "FECG"),
        "stored, MECG": (stored, "MECG"),
        "simulated, FECG": (simulated, "FECG"),
        "simulated, MECG": (simulated, "MECG"),
        "ADFECGDB, FECG": (list(mix_direct_leads()), "FECG"),
    }
    snr_db = {
        name: [
            _list_snr_db((damage_leads(r, damage, [label]), t) for r, t in cases)
            for cases, label in columns.values()
        ]
        for name, damage in {"absent": None, "intact": Channel.read, **DAMAGE}.items()
    }
    rows = []
    for name, cells in snr_db.items():
        pairs = zip(cells, snr_db["absent"], strict=True)
        rows.append([name, *(f"{x.mean():.1f} ({min(x - absent):+.1f})" for x, absent in pairs)])
    title = "Damaged lead: mean SNR (worst difference from no lead), dB"
    print_table(title, ["Lead", *columns], rows)


def _compute_outputs(chain, case):
    return {c.label: c.read() for c in run_chain(load_chain(chain), case.recording).channels}


def report_discharge_retention():
    """Report the retained fraction of each stored discharge, and the ECG attenuation during it."""
    rows = []
    for case in read_stored_cases(DATA_DIRECTORY):
        outputs = [_compute_outputs(name, case) for name in RETENTION_CHAINS]
        removed_db = case.compute_ecg_attenuation_db(outputs[0])
        rows.append(
            [
                case.name,
                *map(case.compute_retained_fraction, outputs),
                "" if np.isnan(removed_db) else removed_db,
            ]
        )
    real_seizures = list(read_real_cases(DATA_DIRECTORY))
    min_fractions = (
        min(case.compute_retained_fraction(_compute_outputs(name, case)) for case in real_seizures)
        for name in RETENTION_CHAINS
    )
    rows.append([f"real, minimum of {len(real_seizures)}", *min_fractions, ""])
    header = [
        "Discharge",
        *(f"`{name}`" for name in RETENTION_CHAINS),
        "`scalp-auto`: ECG removed, dB",
    ]
    print_table("Retained fraction of the discharge", header, rows)


def report_simulated_discharges():
    """Report `scalp-auto` on random discharges. Its thresholds were tuned on seeds below 1000."""
    groups, low_retention_rows = {}, []
    for case in generate_synthetic_cases(DATA_DIRECTORY, SYNTHETIC_SEEDS):
        outputs = _compute_outputs("scalp-auto", case)
        metrics = case.compute_fraction_of_ideal(outputs), case.compute_ecg_attenuation_db(outputs)
        groups.setdefault(case.name.split(";")[0], []).append(metrics)
        if metrics[0] < 0.9:
            low_retention_rows.append([case.name, metrics[0]])
    rows = []
    for leads, metrics in sorted(groups.items()):
        fractions, removed_db = np.array(metrics).T
        removed_db = removed_db[np.isfinite(removed_db)]
        below_10_db_text = f"{np.sum(removed_db < 10)} of {len(removed_db)}"
        rows.append(
            [
                leads,
                len(fractions),
                fractions.min(),
                np.median(fractions),
                np.median(removed_db),
                below_10_db_text,
            ]
        )
    header = [
        "Leads",
        "Cases",
        "Minimum retained",
        "Median retained",
        "ECG removed, median dB",
        "Under 10 dB",
    ]
    print_table("Synthetic discharges", header, rows)
    if low_retention_rows:
        print_table("Under 0.9", ["Case", "Retained"], low_retention_rows)


def report_distortion():
    cases = [(Recording((truth,)), truth, beats) for _, _, truth, beats in read_mixtures()]
    forced_chain = load_chain("scalp-auto").set("remove-ecg.evidence", 0)
    rows = []
    for name, method in METHODS.items():
        dummy_beats_snr_db = min(
            compute_snr_db(method(r, beats), truth) for r, truth, beats in cases
        )
        unassisted_snr_db = (
            ""
            if name in MNE_METHODS
            else min(compute_snr_db(method(r, None), t) for r, t, _ in cases)
        )
        rows.append(
            [
                f"`{name}`",
                *(
                    "unchanged" if v != "" and v > 120 else v
                    for v in (dummy_beats_snr_db, unassisted_snr_db)
                ),
            ]
        )
    dummy_beats_snr_db = min(
        compute_snr_db(run_chain(forced_chain, r, supplied_beats=[b]).channels[0].read(), t)
        for r, t, b in cases
    )
    rows.insert(1, ["`scalp-auto`, forced to subtract (`evidence=0`)", dummy_beats_snr_db, ""])
    print_table(
        "EEG without ECG: worst SNR of three, dB", ["Method", "Dummy beats", "No beats"], rows
    )


def read_real_leads():
    """Yield each group's name and its (recording, beats) pairs; the lead to clean comes first."""
    direct_cases = []
    for path in list_adfecgdb():
        recording = read_recording(path)
        lead = replace(recording.channel("Direct_1"), role=Role.EEG).between(0, 120)
        direct_cases.append(
            (Recording((lead,)), replace(recording.beats[0], heart=Heart.FETAL).between(0, 120))
        )
    yield "Direct_1, 5 records", direct_cases

    from scipy.io import loadmat

    neonatal_recording = read_recording(find_dataset("eeg") / "neonatal_bursts.edf")
    labels = ["EEG T4-Ref", "EEG F8-Ref", "EEG T6-Ref", "EEG O2-Ref", "EEG T3-Ref", "ECG EKG-Ref"]
    neonatal_recording = neonatal_recording.select(labels).assign({labels[-1]: Role.FETAL_ECG})
    mat_data = loadmat(find_dataset("eeg") / "fmri_eeg_ecg.mat")
    names = [str(name[0]) for name in mat_data["l_name"][0]]
    adult_recording = Recording(
        tuple(
            Channel.from_samples(
                name, 250, row, role=Role.FETAL_ECG if name.upper() in ("ECG", "EKG") else Role.EEG
            )
            for name, row in zip(names, mat_data["dat"], strict=True)
        )
    )
    for name, recording in (("Newborn T4", neonatal_recording), ("fMRI EEG", adult_recording)):
        yield name, [(recording, run_chain(load_chain("beats"), recording).beats[Heart.FETAL])]


def report_residual_ecg():
    groups = dict(read_real_leads())
    rows = []
    for name, method in {"input": None, **METHODS}.items():
        metrics = [
            np.mean([compute_held_out_residue_db(name, method, *case) for case in cases], axis=0)
            for cases in groups.values()
        ]
        rows.append(
            [
                f"`{name}`" if method else name,
                *(
                    f"{held_out_db:.1f} ({qrs_power_db:.1f})"
                    for held_out_db, qrs_power_db in metrics
                ),
            ]
        )
    title = "R-locked average of held-out beats over chance (QRS power over the rest), dB"
    print_table(title, ["Method", *groups], rows)


def report_speed():
    recording = simulate_scalp(duration_s=7200).recording
    beats = recording.beats[0]
    warm_up_recording = replace(
        recording, channels=tuple(c.between(0, 120) for c in recording.channels)
    )
    rows = []
    for name in (*CHAINS, MNE_METHODS[0]):
        METHODS[name](warm_up_recording, beats.between(0, 120) if name in MNE_METHODS else None)
        start_cpu_s = time.process_time()
        METHODS[name](recording, beats if name in MNE_METHODS else None)
        rows.append([f"`{name}`", time.process_time() - start_cpu_s])
    rows = [[name, cpu_s, round(7200 / cpu_s), rows[-1][1] / cpu_s] for name, cpu_s in rows]
    print_table("Two hours at 500 Hz", ["Method", "CPU s", "× real time", "× MNE"], rows)


PARTS = {
    "snr": report_snr,
    "simulated": report_simulated_snr,
    "damaged": report_damaged_leads,
    "kept": report_discharge_retention,
    "made": report_simulated_discharges,
    "harm": report_distortion,
    "residue": report_residual_ecg,
    "speed": report_speed,
}

if __name__ == "__main__":
    if unknown_parts := set(sys.argv[1:]) - set(PARTS):
        raise SystemExit(f"{min(unknown_parts)}: no such part; use {', '.join(PARTS)}")
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
