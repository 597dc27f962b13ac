from functools import cache
from itertools import product

import numpy as np
import pytest

from fetalview.chains.blocks import StepError
from fetalview.chains.chain_files import load_chain
from fetalview.chains.runner import Runner, run_chain
from fetalview.core import Heart, Role
from fetalview.evaluation.variants import replace_detector
from fetalview.formats.marks.sidecars import read_sidecar_beats
from fetalview.formats.reading import read_recording
from fetalview.measures.scoring import score_beats
from fetalview.methods.registry import get_step_type
from fetalview.simulate.abdominal import simulate_abdominal

# Minimum F1 on (DaISy columns 2 and 7, the simulated recording): one beat error below each chain's
# measured score, with no margin where its paper claims a perfect score.
MIN_F1 = {
    "pan-tompkins": (0.95, 0.92),
    "dwt-cwt": (0.39, 0.95),
    **{f"anc-{name}": (0.84, 0.97) for name in ("lms", "nlms", "apa", "fdaf")},
    "anc-rls": (0.71, 0.97),
    "savgol-ica": (0.93, 0.97),
    **{f"multistage-{n}": (0.97, 0.97) for n in (1, 2, 3)},
    **{f"waf-{n}": (0.97, 0.89) for n in (1, 2)},
    **{f"waf-{n}": (0.97, 0.97) for n in (3, 4)},
    "anfis-1": (1.0, 0.97),
    "anfis-2": (1.0, 0.92),
    "anfis-3": (1.0, 0.97),
    **dict.fromkeys(("anfis-single", "template", "template-pca", "ica", "pica"), (0.97, 0.97)),
    **dict.fromkeys(("kalman", "echo-state", "template-ica", "plain"), (0.97, 0.97)),
}
ABDOMINAL_ONLY_CHAINS = [
    "pan-tompkins",
    "dwt-cwt",
    "savgol-ica",
    "anfis-single",
    "template",
    "template-pca",
    "ica",
    "pica",
    "kalman",
    "template-ica",
    "plain",
]


@cache
def get_simulated_runner():
    return Runner(simulate_abdominal(duration_s=20, seed=3, chest_leads=2, snr_db=12))


def compute_simulated_f1(chain):
    detected = get_simulated_runner().run(chain).beats[Heart.FETAL]
    return score_beats(detected, get_simulated_runner().recording.beats[0], ((1.0, 19.0),)).f1


@pytest.mark.parametrize("name", MIN_F1)
def test_chain_meets_min_f1_on_daisy_columns_2_and_7(name, data):
    recording = read_recording(data / "daisy" / "foetal_ecg.dat")
    leads = recording.assign({"ch1": Role.ABDOMINAL, "ch6": Role.THORACIC}).select(["ch1", "ch6"])
    detected = run_chain(load_chain(name), leads).beats[Heart.FETAL]
    assert score_beats(detected, read_sidecar_beats(recording)[0]).f1 >= MIN_F1[name][0]


@pytest.mark.parametrize("name", MIN_F1)
def test_chain_meets_min_f1_on_simulated_recording(name):
    assert compute_simulated_f1(load_chain(name)) >= MIN_F1[name][1]


def test_template_ica_detects_fetal_ecg_not_visible_in_single_leads(data):
    recording = read_recording(data / "cinc2013" / "a32.hea")
    detected = [
        run_chain(load_chain(n), recording).beats[Heart.FETAL] for n in ("plain", "template-ica")
    ]
    plain_f1, ica_f1 = (
        score_beats(beats, read_sidecar_beats(recording)[0]).f1 for beats in detected
    )
    assert plain_f1 < 0.5 < 0.95 < ica_f1


def test_dwt_cwt_detects_fetal_beats_when_maternal_amplitude_is_low():
    recording = simulate_abdominal(duration_s=20, fs_hz=1000, direct_lead=True)
    direct_recording = recording.select(["Direct_1"]).assign({"Direct_1": Role.ABDOMINAL})
    detected = run_chain(load_chain("dwt-cwt"), direct_recording).beats[Heart.FETAL]
    assert score_beats(detected, recording.beats[0], ((1.0, 19.0),)).f1 > 0.97


@pytest.mark.parametrize("name", MIN_F1)
def test_chain_without_chest_lead_runs_or_reports_missing_role(name):
    recording = simulate_abdominal(duration_s=6, chest_leads=0)
    if name in ABDOMINAL_ONLY_CHAINS:
        assert "Fetal ECG" in [c.label for c in run_chain(load_chain(name), recording).channels]
    else:
        with pytest.raises(StepError, match="role thoracic"):
            run_chain(load_chain(name), recording)


def test_nine_filter_pairs_meet_min_f1_with_distinct_outputs():
    outputs = set()
    for first_algorithm, second_algorithm in product(("lms", "nlms", "rls"), repeat=2):
        chain = load_chain("multistage-3").set("stage-1.algorithm", first_algorithm)
        chain = chain.set("stage-2.algorithm", second_algorithm)
        assert compute_simulated_f1(chain) > 0.85
        outputs.add(get_simulated_runner().run(chain).channels[-1].read().tobytes())
    assert len(outputs) == 9


@pytest.mark.parametrize("detector", ["pan-tompkins", "moving-rr", "cwt-beats", "fetal-beats"])
@pytest.mark.parametrize("name", ["anc-rls", "anfis-single", "template", "pica"])
def test_any_canceller_is_compatible_with_any_detector(name, detector):
    assert (
        compute_simulated_f1(replace_detector(load_chain(name), [get_step_type(detector)()])) > 0.9
    )


def test_spectral_peak_scales_with_gain_k_minus_one():
    k_values = np.array([0.2, 1.2, 2.6, 6.0])
    chains = (load_chain("multistage-3").set("nonlinear-operator.k", k) for k in k_values)
    peaks_db = np.array(
        [get_simulated_runner().run(chain).figures["spectral_peak_db"] for chain in chains]
    )
    assert np.ptp(peaks_db - 20 * np.log10(np.abs(k_values - 1))) < 0.01


@pytest.mark.parametrize("name", ["anc-rls", "multistage-1", "anfis-1", "pan-tompkins"])
def test_single_page_run_matches_full_run_beats(name):
    runner = Runner(simulate_abdominal(duration_s=60, seed=3, abdominal_leads=1, snr_db=12))
    full_run_beats = runner.run(load_chain(name)).beats[Heart.FETAL].between(32, 42)
    page_beats = runner.run(load_chain(name), interval=(32, 42)).beats[Heart.FETAL]
    assert score_beats(page_beats, full_run_beats).f1 > 0.9
