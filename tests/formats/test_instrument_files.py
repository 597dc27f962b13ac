"""Tests of files parsed by MNE-Python and bioread, and of instrument and toolbox MAT files."""

import pickle
from datetime import datetime

import edfio
import mne
import numpy as np
import pytest
from scipy.io import savemat

import fetalview
from fetalview.core import FetalviewError, Heart, Role, Span
from fetalview.formats.marks.mark_files import read_marks
from fetalview.formats.reading import find_recordings, read_recording
from fetalview.formats.shared.options import MarksOnlyError, ReadOptions
from fetalview.formats.writing import write_recording
from tests.formats.instrument_files import (
    SAMPLES,
    START,
    build_acq_bytes,
    write_brainvision,
    write_eeglab,
    write_fif,
)


def make_cell_array(*items):
    array = np.empty(len(items), dtype=object)
    array[:] = items
    return array


@pytest.fixture
def brainvision_path(tmp_path):
    return write_brainvision(tmp_path)


@pytest.mark.parametrize("suffix", [".vhdr", ".eeg", ".vmrk"])
def test_brainvision_opens_by_any_of_its_files(brainvision_path, suffix):
    recording = read_recording(brainvision_path.with_suffix(suffix))
    assert [(c.label, c.unit, c.role) for c in recording.channels] == [
        ("Cz", "uV", Role.EEG),
        ("EKG", "uV", Role.FETAL_ECG),
        ("GSR", "uS", Role.OTHER),
    ]
    channels = pickle.loads(pickle.dumps(recording)).channels
    np.testing.assert_allclose(
        [c.read(7, 99) for c in channels], (SAMPLES * [[0.1], [500], [2]])[:, 7:99]
    )
    assert recording.spans == (Span(0.5, 0, "Stimulus/S  1"), Span(1.0, 0.5, "Tracé"))
    assert recording.start == START
    assert find_recordings([brainvision_path.parent]) == [brainvision_path]


def test_brainvision_opens_with_uppercase_extensions(brainvision_path):
    for file in list(brainvision_path.parent.iterdir()):
        file.rename(file.with_suffix(file.suffix.upper()))
    assert len(read_recording(brainvision_path.with_suffix(".EEG")).spans) == 2


def test_brainvision_errors_state_cause_without_requesting_rate(brainvision_path):
    recording = read_recording(brainvision_path)
    assert len(read_marks(brainvision_path.with_suffix(".vmrk"), recording).rows) == 2
    text = brainvision_path.read_bytes()
    (copy_path := brainvision_path.with_name("y.txt")).write_bytes(text)
    with pytest.raises(FetalviewError, match="is a BrainVision header"):
        read_recording(copy_path, ReadOptions(fs_hz=500))
    brainvision_path.with_suffix(".eeg").unlink()
    with pytest.raises(FetalviewError, match="damaged or missing"):
        recording.channels[0].read()
    with pytest.raises(FetalviewError, match=r"old\.eeg is missing"):
        read_recording(brainvision_path)
    brainvision_path.write_bytes(text.replace(b"Channels=3", b"Channels=900000000"))
    with pytest.raises(FetalviewError, match="channels exceed the limit"):
        read_recording(brainvision_path)


@pytest.mark.parametrize("has_separate_data_file", [False, True])
def test_eeglab_loads_events_and_leaves_heart_rate_uncalibrated(tmp_path, has_separate_data_file):
    if has_separate_data_file:
        (tmp_path / "x.fdt").write_bytes(SAMPLES.T.astype("<f4").tobytes())
    write_eeglab(tmp_path / "x.set", "x.fdt" if has_separate_data_file else SAMPLES.astype("f4"))
    recording = read_recording(tmp_path / "x.set")
    assert [c.unit for c in recording.channels] == ["uV", "uV", "uncalibrated"]
    np.testing.assert_allclose(
        [c.read(0, 50) for c in recording.channels], SAMPLES[:, :50], rtol=1e-6
    )
    assert recording.spans == (Span(1.0, 0, "kick"), Span(2.0, 0.5, "burst"))


def test_epoched_or_truncated_eeglab_file_is_rejected(tmp_path):
    (tmp_path / "x.fdt").write_bytes(SAMPLES.T.astype("<f4").tobytes()[:5000])
    for overrides, expected_message in (({"trials": 4}, "epochs"), ({}, "truncated")):
        write_eeglab(tmp_path / "x.set", "x.fdt", **overrides)
        with pytest.raises(FetalviewError, match=expected_message):
            read_recording(tmp_path / "x.set")


@pytest.mark.parametrize("name", ["x.fif", "x_raw.fif.gz"])
def test_fif_opens_with_annotations_and_triggers(tmp_path, name):
    write_fif(tmp_path / name)
    recording = read_recording(tmp_path / name)
    assert [c.role for c in recording.channels] == [Role.EEG, Role.OTHER, Role.OTHER]
    np.testing.assert_allclose(recording.channels[1].read(), SAMPLES[1], rtol=1e-6)
    assert recording.spans == (Span(2.0, 0.5, "Seizure"), Span(3.0, 0, "Trigger 7"))
    assert (recording.start, recording.warnings) == (START.replace(second=35), ())


def test_mne_voltage_channels_retain_original_units(tmp_path):
    units = {"Abd 1": "mV", "Abd 2": "nV", "FHR": "bpm", "IUP": "mmHg", "Belt": ""}
    signals = [
        edfio.EdfSignal(
            np.full(10, 140.0), 10, label=label, physical_dimension=unit, physical_range=(0, 200)
        )
        for label, unit in units.items()
    ]
    edfio.Edf(signals).write(tmp_path / "x.edf")
    recording = fetalview.read(mne.io.read_raw_edf(tmp_path / "x.edf", verbose="error"))
    assert [c.unit for c in recording.channels] == ["uV", "uV", "bpm", "mmHg", "uncalibrated"]
    first_values = [c.read()[0] for c in recording.channels]
    assert first_values == pytest.approx([140_000, 0.14, 140, 140, 140], rel=1e-4)


def test_biosemi_triggers_become_marks_without_duplicates_on_export(tmp_path):
    codes = np.full(256 * 3, -(2**23) + 2**20)
    codes[256:260] += 5
    codes[300:400] += 2**16  # Amplifier status bit.
    codes[384:390] += 12
    physical_range = (-(2**23), 2**23 - 1)
    status_signal = edfio.BdfSignal(
        codes.astype(float), 256, label="Status", physical_range=physical_range
    )
    edfio.Bdf([status_signal]).write(tmp_path / "x.bdf")
    recording = read_recording(tmp_path / "x.bdf")
    assert recording.spans == (Span(1.0, 0, "Trigger 5"), Span(1.5, 0, "Trigger 12"))
    write_recording(recording, tmp_path / "y.bdf")
    assert read_recording(tmp_path / "y.bdf").spans == recording.spans


def test_acqknowledge_preserves_rates_units_and_markers(tmp_path, capsys):
    (path := tmp_path / "x.acq").write_bytes(build_acq_bytes())
    recording = read_recording(path)
    assert [(c.label, c.fs_hz, c.unit) for c in recording.channels] == [
        ("Abdomen", 500, "uV"),
        ("IUP", 250, "mmHg"),
    ]
    np.testing.assert_allclose(recording.channels[0].read(), 1000 * (0.5 * SAMPLES[0] + 10))
    np.testing.assert_allclose(recording.channels[1].read(), 0.5 * SAMPLES[1, :500] + 10)
    assert recording.spans == (Span(0.5, 0, "kick"),)
    for content, expected_message in (
        (build_acq_bytes()[:4000], "not a complete"),
        (build_acq_bytes(2**30), "limit"),
    ):
        path.write_bytes(content)
        with pytest.raises(FetalviewError, match=expected_message):
            read_recording(path)
    assert capsys.readouterr() == ("", "")


@pytest.fixture
def load_mat(tmp_path):
    def write_and_read(content, **options):
        savemat(tmp_path / "x.mat", content)
        return read_recording(tmp_path / "x.mat", ReadOptions(**options))

    return write_and_read


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ({"data": SAMPLES[0], "time_unit": "s", "unit": "mV"}, [("ch1", "uV", 1000)]),
        ({"data": SAMPLES[0], "t_units": "ms", "weight_unit": "g"}, [("ch1", "uncalibrated", 1)]),
        (
            {"abd": SAMPLES[0], "filename": "Doe.acq", "name": "Jane", "title": "Visit"},
            [("ch1", "uncalibrated", 1)],
        ),
        (
            {
                "data": SAMPLES[:2],
                "chantype": make_cell_array("ecg", "ecg"),
                "label": make_cell_array("a", "b"),
            },
            [("a", "uncalibrated", 1), ("b", "uncalibrated", 1)],
        ),
        (
            {
                "abd": SAMPLES[0],
                "abd_unit": "mV",
                "fhr": SAMPLES[1],
                "fhr_unit": "bpm",
                "toco": SAMPLES[2],
            },
            [("abd", "uV", 1000), ("fhr", "bpm", 1), ("toco", "uncalibrated", 1)],
        ),
        (
            {
                "abd": {"data": SAMPLES[0], "unit": "mV"},
                "iup": {"data": SAMPLES[1], "unit": "mmHg"},
            },
            [("abd", "uV", 1000), ("iup", "mmHg", 1)],
        ),
        (
            {"data": SAMPLES[:2], "labels": make_cell_array("Abd", "FHR"), "unit": "mV"},
            [("Abd", "uV", 1000), ("FHR", "uncalibrated", 1)],
        ),
        (
            {
                "data": SAMPLES[:2],
                "labels": make_cell_array("Abd", "Toco"),
                "units": make_cell_array("V", ""),
            },
            [("Abd", "uV", 1e6), ("Toco", "uncalibrated", 1)],
        ),
        (
            {
                "Data": SAMPLES[0],
                "Channels": make_cell_array({"type": "electrography", "name": "Abd", "unit": "mV"}),
            },
            [("Abd", "uV", 1000)],
        ),
    ],
)
def test_mat_labels_and_units_are_assigned_per_channel(load_mat, content, expected):
    channels = load_mat(content | {"fs": 500}).channels
    actual = [
        (c.label, c.unit, c.read()[0] / row[0]) for c, row in zip(channels, SAMPLES, strict=False)
    ]
    assert actual == expected


def test_biopac_rate_is_derived_from_sample_interval(load_mat):
    content = {
        "data": SAMPLES[:1].T,
        "isi": 0.5,
        "isi_units": "ms",
        "labels": "Abd  ",
        "units": "mV",
    }
    (channel,) = load_mat(content).channels
    assert (channel.label, channel.fs_hz, channel.read()[0]) == ("Abd", 2000, 1000 * SAMPLES[0, 0])


def test_labchart_blocks_rates_and_comments(load_mat):
    content = {
        "data": SAMPLES.ravel() * 1.0,
        "titles": ["Abd  ", "Empty", "IUP  "],
        "tickrate": [500, 500],
    }
    content |= {
        "datastart": [[1, 1501], [-1, -1], [1001, 2501]],
        "unittext": ["V   ", "mV  ", "mmHg"],
    }
    content |= {"dataend": [[1000, 2500], [-1, -1], [1500, 3000]], "comtext": "push"}
    content |= {"samplerate": [[500, 500], [0, 0], [250, 250]], "com": [[-1, 2, 250, 1, 1]]}
    start_datenum = START.toordinal() + 366.5
    content |= {
        "unittextmap": [[1, 2], [-1, -1], [3, 3]],
        "blocktimes": [start_datenum, start_datenum + 10 / 86400],
    }
    recording = load_mat(content)
    assert [(c.label, c.fs_hz, c.unit) for c in recording.channels] == [
        ("Abd", 500, "uV"),
        ("IUP", 250, "mmHg"),
    ]
    assert (recording.start, recording.gaps) == (datetime(2021, 3, 5, 12), ((2.0, 10.0),))
    assert recording.channels[0].read()[[0, 5000]].tolist() == [
        1e6 * SAMPLES[0, 0],
        1e3 * SAMPLES[1, 500],
    ]
    assert recording.spans == (Span(10.5, 0, "push"),)
    with pytest.raises(FetalviewError, match="inconsistent"):
        load_mat(content | {"data": SAMPLES[0]})


def test_physionet_raw_samples_are_scaled_by_the_info_file(load_mat, tmp_path):
    info = "Source: record x\nSampling frequency: 360 Hz  Sampling interval: 0.002777777778 sec\n"
    info += "Row\tSignal\tGain\tBase\tUnits\n1\tAbdomen 1\t200\t1024\tmV\n2\tUC\t100\t0\tnd\n"
    (tmp_path / "x.info").write_text(info + "3\tEDF Annotations\t32767.5\t0\tnd\n\nTo convert\n")
    raw = SAMPLES.astype("i2")
    raw[0, 1] = -32768
    first_channel, second_channel = load_mat({"val": raw}).channels
    assert (first_channel.label, first_channel.fs_hz, second_channel.label) == (
        "Abdomen 1",
        360,
        "UC",
    )
    np.testing.assert_allclose(first_channel.read(0, 2), [5 * (SAMPLES[0, 0] - 1024), np.nan])
    with pytest.raises(FetalviewError, match="describes 3 signals"):
        load_mat({"val": raw[:2]})


def test_fecgsyn_loads_mixture_and_twin_beats(load_mat):
    beats = {
        "mqrs": np.arange(1, 1000, 200),
        "fqrs": make_cell_array(np.arange(51, 999, 100), np.arange(26, 800, 110)),
    }
    recording = load_mat(
        {"out": {"mixture": SAMPLES, "mecg": SAMPLES / 2, "param": {"fs": 250}, **beats}}
    )
    assert np.array_equal(recording.channels[0].read(), SAMPLES[0])
    first_values = {series.heart: series.times_s[0] for series in recording.beats}
    assert first_values == {Heart.MATERNAL: 0, Heart.FETAL: 0.2, Heart.FETAL2: 0.1}
    with pytest.raises(MarksOnlyError):
        load_mat({"fqrs": np.arange(51, 9000, 100), "fs": 250})
