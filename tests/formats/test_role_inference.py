import numpy as np
import pytest

from fetalview.core import Role
from fetalview.formats.arrays.in_memory import from_array
from fetalview.formats.reading import read_recording
from fetalview.formats.shared.role_inference import infer_roles_from_labels

LABELS = {
    "abdominal": "Abdomen_1,AECG4,aECG,uni_abd12,Abd. 2,abdominal fECG,NI-FECG 1",
    "thoracic": "Thorax_1,bi_tho2,MECG,Maternal ECG,Chest,ECG,EKG1,MLII,V5,aVF",
    "fetal-ecg": "Direct_1,FECG,fECG,Fetal ECG,FSE,Scalp ECG,foetal_ecg",
    "eeg": "EEG Scalp,FEEG,EEG Fp1-Ref,C3-P3,Cz,AF8,Scalp 1",
    "uterine": "UC,TOCO,Toco1,IUP,EHG1,Uterine activity",
    "heart-rate": "FHR,FHR2,MHR,HR,Fetal heart rate",
    "other": "EEG Effort-Ref,Resp abdomen,matrsp,dc1,sync,SpO2,EOG left,Status,ABP,pulse",
}


@pytest.mark.parametrize("role", LABELS)
def test_role_is_inferred_from_label(role):
    labels = LABELS[role].split(",")
    roles_by_label = {label: infer_roles_from_labels([label], ["uV"])[0][0] for label in labels}
    assert roles_by_label == dict.fromkeys(labels, Role(role))


def test_generic_ecg_is_maternal_with_abdominal_leads_and_fetal_with_eeg():
    assert infer_roles_from_labels(["ECG", "Abdomen"], ["uV"] * 2) == (
        [Role.THORACIC, Role.ABDOMINAL],
        [],
    )
    roles, (note,) = infer_roles_from_labels(["ECG", "Cz"], ["uV"] * 2)
    assert roles == [Role.FETAL_ECG, Role.EEG]
    assert "is maternal" in note


def test_unlabelled_chest_leads_are_detected_with_warning(data):
    recording = read_recording(data / "daisy/foetal_ecg.dat")
    assert [c.role for c in recording.channels] == [Role.ABDOMINAL] * 5 + [Role.THORACIC] * 3
    assert "taken as abdominal" in recording.warnings[0]


def test_high_noise_lead_is_not_classified_as_thoracic():
    noise = np.random.default_rng(0).normal(size=(4, 5000)) * [[1], [1], [1], [50]]
    assert from_array(noise, 500).roles == {Role.ABDOMINAL}


@pytest.mark.parametrize(
    ("label", "role"),
    [
        *(("EEG " + name, "fetal-ecg") for name in ("EKG1-REF", "ECG", "ECGL-ECGR", "FECG-LE")),
        ("EEG MECG-Ref", "thoracic"),
        *(("EEG " + name, "other") for name in ("RESP1-REF", "ABD-REF", "Chest", "LEOG", "Chin1")),
    ],
)
def test_eeg_prefix_does_not_override_other_role(label, role):
    assert infer_roles_from_labels(["EEG C3-REF", label], ["uV"] * 2)[0] == [Role.EEG, Role(role)]
