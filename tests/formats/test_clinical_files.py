"""Tests of clinical formats, misleading metadata, and exports as peer libraries read them."""

import struct
from dataclasses import replace
from datetime import datetime

import edfio
import mne
import numpy as np
import pyedflib
import pytest
from scipy.io import savemat

from fetalview.core import Beats, Channel, FetalviewError, Heart, Recording, Role, Span
from fetalview.evaluation.external_results import ExternalResult, read_external_result
from fetalview.evaluation.result_files import read_result_files
from fetalview.formats.reading import find_recordings, read_recording
from fetalview.formats.shared.options import ReadOptions
from fetalview.formats.writing import write_recording
from fetalview.measures.eeg.derivations import parse_scalp_sites

BEAT_TIMES_S = np.round(np.arange(0.3, 59, 0.428), 3)


def test_persyst_opens_from_either_file_as_mne_reads_it(tmp_path):
    np.arange(400, dtype="<i2").tofile(tmp_path / "x.dat")
    (tmp_path / "x.lay").write_text(
        "[FileInfo]\nFile=x.dat\nFileType=Interleaved\nSamplingRate=200\nHeaderLength=0\n"
        "Calibration=0.5\nWaveformCount=2\nDataType=0\n[Patient]\nSex=m\nHand=r\nID=1\n"
        "BirthDate=01/02/03\nTestDate=01/19/2020\nTestTime=10:20:30\n[ChannelMap]\nC3-Ref=1\n"
        "C4-Ref=2\n[Comments]\n0.25,0.5,0,65543,seizure\n"
    )
    assert find_recordings([tmp_path]) == [tmp_path / "x.lay"]
    recording = read_recording(tmp_path / "x.dat")
    np.testing.assert_allclose(recording.channel("C4").read(0, 3), [0.5, 1.5, 2.5])
    assert (recording.roles, recording.spans) == ({Role.EEG}, (Span(0.25, 0.5, "seizure"),))


def test_every_suffix_that_mne_knows_reaches_mne(tmp_path, monkeypatch):
    from mne.io._read_raw import _get_supported

    def reject_file(path, **options):
        raise ValueError("reached MNE")

    monkeypatch.setattr(mne.io, "read_raw", reject_file)
    other_suffixes = {".edf", ".bdf", ".vhdr", ".set", ".mat", ".txt", ".asc"}
    for number, suffix in enumerate(_get_supported().keys() - other_suffixes):
        (path := tmp_path / f"{number}{suffix.upper()}").write_bytes(bytes(range(255)))
        with pytest.raises(FetalviewError, match="reached MNE"):
            read_recording(path)


@pytest.mark.parametrize("suffix", [".fhr", ".fhrm"])
def test_fhrma_frames_are_scaled(tmp_path, suffix):
    rates = (561, 0, 330) if suffix == ".fhrm" else (561, 0)
    frame = struct.pack(f"<{len(rates)}H2B", *rates, 41, 7)
    (path := tmp_path / f"x{suffix}").write_bytes(struct.pack("<I", 86400) + frame * 8)
    recording = read_recording(path)
    assert (recording.duration_s, recording.start) == (2, datetime(1970, 1, 2))
    expected = [140.25, np.nan, 82.5][: len(rates)] + [20.5]  # noqa: RUF005
    np.testing.assert_equal([channel.read()[-1] for channel in recording.channels], expected)


def test_vectorized_ascii_brainvision_is_scaled(tmp_path):
    (tmp_path / "x.vhdr").write_text(
        "Brain Vision Data Exchange Header File Version 2.0\n[Common Infos]\nDataFile=x.dat\n"
        "DataFormat=ASCII\nDataOrientation=VECTORIZED\nNumberOfChannels=2\nDataPoints=3\n"
        "SamplingInterval=4000\n[ASCII Infos]\nDecimalSymbol=,\nSkipLines=1\nSkipColumns=1\n"
        "[Channel Infos]\nCh1=Abd 1,,0.5,uV\nCh2=MECG,,,mV\n"
    )
    (tmp_path / "x.dat").write_text("title\nAbd 1  0,251 2 3\nMECG -1,5 0 1\n")
    samples = [channel.read() for channel in read_recording(tmp_path / "x.vhdr").channels]
    np.testing.assert_allclose(samples, [[0.1255, 1, 1.5], [-1500, 0, 1000]], rtol=1e-12)


def test_cap_banks_are_not_10_20_sites(round_trip):
    labels = [f"{bank}{number}" for bank in "ABCD" for number in range(1, 33)]
    channels = tuple(Channel.from_samples(label, 100, np.arange(100.0)) for label in labels)
    recording = Recording(channels, spans=(Span(0, 1, "BAD", "C3"),))
    for name in ("x.edf", "y.csv"):
        recording, _ = round_trip(recording, name)
        assert not any(parse_scalp_sites(channel.label) for channel in recording.channels)
        assert recording.spans[0].channel == recording.channels[66].label == "Cap C3"
    assert recording.channels[66].role is recording.channels[0].role


@pytest.mark.parametrize(
    ("start_text", "expected"), [("2006", None), ("25:00:00", None), ("2/3/2006", "2006-03-02")]
)
def test_wfdb_year_is_not_a_time_of_day(tmp_path, start_text, expected):
    (tmp_path / "x.dat").write_bytes(bytes(20))
    (tmp_path / "x.hea").write_text(f"x 1 250 10 {start_text}\nx.dat 16 200 16 0 0 0 0 Abd\n")
    recording = read_recording(tmp_path / "x.hea")
    assert recording.undated_start is None
    assert recording.start == (expected and datetime.fromisoformat(expected))


def test_matlab_result_indices_are_one_based(make_recording, tmp_path):
    savemat(tmp_path / "x.mat", {"fqrs": np.rint(BEAT_TIMES_S * 1000) + 1})
    (beats,) = read_result_files(tmp_path / "x.mat", make_recording(60), ReadOptions()).beats
    np.testing.assert_allclose(beats.times_s, BEAT_TIMES_S)


def test_recordings_of_one_name_never_share_a_result(make_recording, tmp_path):
    def write_result(directory, times_s):
        directory.mkdir(parents=True, exist_ok=True)
        np.savetxt(directory / "x.csv", times_s, header="time_s", comments="")

    def read_beats(path):
        path.parent.mkdir(exist_ok=True)
        result = ExternalResult.from_path("mine", tmp_path / "out").bind_cohort(paths)
        recording = replace(make_recording(60), path=path)
        return read_external_result(result, recording, ReadOptions()).beats[Heart.FETAL].times_s

    paths = [tmp_path / site / "x.edf" for site in "ab"]
    write_result(tmp_path / "out", BEAT_TIMES_S)
    with pytest.raises(FetalviewError, match="has the same name"):
        read_beats(paths[0])
    write_result(tmp_path / "out/b", BEAT_TIMES_S + 0.2)
    assert [read_beats(path)[0] for path in paths] == [0.3, 0.5]


@pytest.mark.parametrize("name", ["x.edf", "x.bdf", "x.hea"])
def test_peers_read_exported_samples_and_beats(wfdb, make_recording, tmp_path, name):
    recording = make_recording(60, (250.0,), beats=(Beats(BEAT_TIMES_S, Heart.FETAL),))
    write_recording(recording, path := tmp_path / name)
    if name == "x.hea":
        record = wfdb.read_record(tmp_path / "x", layout="expanded")
        signal = record.signals.values[0]
        to_uv = {"mV": 1e3, "uV": 1}[record.metadata.channels[0].logical.units]
        results = [
            (signal * to_uv, wfdb.read_annotations(tmp_path / "x", annotator="fqrs").sample / 250)
        ]
    else:
        raw = mne.io.read_raw(path, verbose="error")
        edf = (edfio.read_edf if name == "x.edf" else edfio.read_bdf)(path)
        with pyedflib.EdfReader(str(path)) as reader:
            results = [
                (raw.get_data()[0] * 1e6, raw.annotations.onset),
                (edf.signals[0].data, [annotation.onset for annotation in edf.annotations]),
                (reader.readSignal(0), reader.readAnnotations()[0]),
            ]
        expected_count = ((BEAT_TIMES_S >= 40) & (BEAT_TIMES_S < 50)).sum()
        assert len(edf.get_annotations(40, 50)) == expected_count
    for samples, times_s in results:
        np.testing.assert_allclose(samples, recording.channels[0].read(), atol=0.01)
        np.testing.assert_allclose(times_s, BEAT_TIMES_S, atol=0.0021)


def test_clustered_annotations_are_in_their_own_records(make_recording, tmp_path):
    beats = Beats(500 + BEAT_TIMES_S, Heart.FETAL)
    write_recording(make_recording(600, (10.0,), beats=(beats,)), tmp_path / "x.edf")
    assert len(edfio.read_edf(tmp_path / "x.edf").get_annotations(500, 560)) == len(beats)


def test_mne_rejects_exported_gaps_and_missing_samples(make_recording, tmp_path):
    recording = make_recording(10, (250.0,), gaps=((2.0, 3.0),))
    samples = recording.channels[0].read().copy()
    samples[500:750] = samples[1500:1600] = np.nan
    channels = (recording.channels[0].with_samples(samples),)
    write_recording(replace(recording, channels=channels), tmp_path / "x.edf")
    raw = mne.io.read_raw(tmp_path / "x.edf", verbose="error")
    values = raw.get_data(reject_by_annotation="NaN", verbose="error")[0] * 1e6
    np.testing.assert_allclose(values, samples, atol=0.01)
