import sys
from functools import partial

import h5py
import mne
import numpy as np
import pytest
from scipy.io import loadmat, savemat

from fetalview.core import FetalviewError, Role, Span, UsageError
from fetalview.formats.arrays.in_memory import from_array
from fetalview.formats.instruments.mne_raw import from_mne
from fetalview.formats.reading import read_recording
from fetalview.formats.shared.options import MissingOptionError, ReadOptions
from tests.formats.instrument_files import write_eeglab

SAMPLES = np.random.default_rng(2).normal(size=(2, 300))
LABELS = np.array(["Abd 1", "Chest"], dtype=object)


def save_hdf5_mat(path, _):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["data"], file["fs"], references = SAMPLES.T, [[250.0]], []
        for label in LABELS:
            text = file.create_dataset(
                f"#refs#/{label}", data=[[ord(c)] for c in label], dtype="u2"
            )
            text.attrs["MATLAB_class"] = np.bytes_("char")
            references.append([text.ref])
        file.create_dataset("labels", data=references, dtype=h5py.ref_dtype)


@pytest.mark.parametrize(
    ("name", "save_file", "content"),
    [
        ("a.mat", savemat, {"data": SAMPLES, "Fs": 250, "labels": LABELS}),
        ("a.mat", savemat, {"rec": {"signal": SAMPLES.T, "srate": 250.0, "channel_names": LABELS}}),
        (
            "a.mat",
            savemat,
            {"x": SAMPLES, "t": np.arange(300) / 250, "labels": LABELS, "fqrs": np.arange(20)},
        ),
        (
            "a.mat",
            partial(savemat, do_compression=True),
            {"x": SAMPLES, "fs": 250, "labels": LABELS},
        ),
        ("a.mat", save_hdf5_mat, None),
        (
            "a.npz",
            lambda path, c: np.savez(path, **c),
            {"x": SAMPLES, "fs": 250, "names": list(LABELS)},
        ),
    ],
)
def test_samples_rate_and_labels_are_read_from_file(tmp_path, name, save_file, content):
    save_file(tmp_path / name, content)
    channels = read_recording(tmp_path / name).channels
    assert [(c.label, c.fs_hz, c.role) for c in channels] == [
        ("Abd 1", 250, Role.ABDOMINAL),
        ("Chest", 250, Role.THORACIC),
    ]
    assert np.array_equal([c.read() for c in channels], SAMPLES)


def test_real_mat_files_match_loadmat(data):
    with pytest.raises(MissingOptionError, match="--fs"):
        read_recording(data / "eeg/fmri_eeg_ecg.mat")
    fmri_recording = read_recording(data / "eeg/fmri_eeg_ecg.mat", ReadOptions(fs_hz=250))
    assert np.array_equal(
        fmri_recording.channel("AF8").read(), loadmat(fmri_recording.path)["dat"][1]
    )
    sleep_recording = read_recording(data / "eeg/term_infant_sleep_4x60s.mat")
    assert [(c.fs_hz, c.role) for c in sleep_recording.channels] == [(32, Role.EEG)] * 4
    assert np.array_equal(
        sleep_recording.channels[3].read(), loadmat(sleep_recording.path)["eeg"][0, 3][0]
    )


def test_multiple_arrays_require_variable_option(tmp_path):
    np.savez(tmp_path / "a.npz", raw=SAMPLES, clean=2 * SAMPLES, fs=100)
    with pytest.raises(MissingOptionError, match="raw, clean; pass --variable"):
        read_recording(tmp_path / "a.npz")
    selected = read_recording(tmp_path / "a.npz", ReadOptions(variable="clean", unit="mV"))
    assert selected.channel("ch2").read() == pytest.approx(2000 * SAMPLES[1])


def test_pickled_objects_and_invalid_shapes_are_rejected(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{"x": SAMPLES}]), allow_pickle=True)
    with (tmp_path / "huge.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**11,)}
        np.lib.format.write_array_header_1_0(file, header)
    for name in ("objects.npy", "huge.npy"):
        with pytest.raises(FetalviewError, match="not a valid NumPy file"):
            read_recording(tmp_path / name, ReadOptions(fs_hz=100))


def test_from_array_copies_and_accepts_transposed_input():
    samples = SAMPLES.copy()
    recording = from_array(samples.T, 500, ["a", "b"], "uV", ["eeg", "thoracic"])
    samples[:] = 0
    assert np.array_equal(recording.channel("b").read(), SAMPLES[1])
    assert [c.role for c in recording.channels] == [Role.EEG, Role.THORACIC]
    with pytest.raises(UsageError, match="shape"):
        from_array(SAMPLES, 500, ["a", "b", "c"])


def test_cropped_mne_annotations_stay_aligned_with_samples():
    raw = mne.io.RawArray(
        SAMPLES * 1e-6, mne.create_info(["Cz", "Pz"], 100.0, "eeg"), verbose="error"
    )
    raw.set_annotations(mne.Annotations([2.0], [0.5], ["Seizure"], ch_names=[["Pz"]]))
    recording = from_mne(raw.crop(1.0))
    assert recording.channel("Cz").read() == pytest.approx(SAMPLES[0, 100:])
    assert recording.spans == (Span(1.0, 0.5, "Seizure", "Pz"),)


@pytest.mark.parametrize("name", ["a.mat", "a.set"])
def test_without_h5py_a_v73_file_is_refused_with_the_cause(tmp_path, monkeypatch, name):
    save_hdf5_mat(tmp_path / name, None)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(FetalviewError, match=r"v7\.3 .* needs h5py.* Python 3\.14"):
        read_recording(tmp_path / name)


def test_without_h5py_v5_mat_and_eeglab_files_open(tmp_path, monkeypatch):
    savemat(tmp_path / "a.mat", {"data": SAMPLES, "Fs": 250, "labels": LABELS})
    write_eeglab(tmp_path / "a.set", samples := np.arange(3000, dtype="f4").reshape(3, -1))
    for module in ("h5py", "pymatreader"):
        monkeypatch.setitem(sys.modules, module, None)
    assert read_recording(tmp_path / "a.mat").channels[1].read() == pytest.approx(SAMPLES[1])
    eeglab = read_recording(tmp_path / "a.set")
    assert eeglab.channel("O1").read() == pytest.approx(samples[1])
    assert [span.label for span in eeglab.spans] == ["kick", "burst"]
