import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime

import edfio
import mne
import numpy as np
import pyedflib
import pytest

from fetalview.core import FetalviewError, Heart
from fetalview.formats.edf.header import parse_prefilter
from fetalview.formats.marks.mark_files import read_marks
from fetalview.formats.reading import read_recording
from fetalview.formats.shared.options import MarksOnlyError
from fetalview.formats.shared.random_access import RandomAccessFile
from fetalview.measures.heart.rate import compute_rate_series


@pytest.fixture
def load_edf(tmp_path):
    def write_and_read(data):
        (tmp_path / "x.edf").write_bytes(data)
        return read_recording(tmp_path / "x.edf")

    return write_and_read


@pytest.mark.filterwarnings("ignore")
def test_every_valid_file_matches_edfio(data):
    paths = [p for p in data.rglob("*.[eEbB][dD][fF]") if "irregular" not in p.parts]
    paths = [p for p in paths if "Hypnogram" not in p.name]
    assert len(paths) > 30
    for path in paths:
        recording = read_recording(path)
        edfio_file = (edfio.read_bdf if path.suffix == ".bdf" else edfio.read_edf)(path)
        for channel, signal in zip(recording.channels, edfio_file.signals, strict=True):
            factor = {"mV": 1e3, "V": 1e6}.get(signal.physical_dimension, 1)
            values = channel.read()
            assert channel.fs_hz == pytest.approx(signal.sampling_frequency)
            assert np.abs(values[~np.isnan(values)] - signal.data * factor).max() < 1e-6, path
        if "MB0400FU" not in path.name:  # edfio parses its unterminated timestamps as text.
            onsets = [t for b in recording.beats for t in b.times_s] + [
                s.onset_s for s in recording.spans
            ]
            expected = sorted(mark.onset for mark in edfio_file.annotations)
            if path.name == "mne_test.bdf":  # edfio does not read the triggers in Status.
                raw = mne.io.read_raw_bdf(path, verbose="error")
                events = mne.find_events(raw, mask=0xFFFF, initial_event=False, verbose="error")
                expected = list(events[:, 0] / raw.info["sfreq"])
            assert sorted(onsets) == pytest.approx(expected, abs=1e-6), path


@pytest.mark.parametrize(
    ("number", "expected_warning"),
    [
        (1, "truncated"),
        (2, "record count"),
        (3, "Latin-1"),
        (4, "start time"),
        (5, "decimal comma"),
        (6, "decimal comma"),
        (7, "trailing"),
        (8, "trailing"),
        (9, "UTF-8"),
        (10, "Latin-1"),
    ],
)
def test_irregular_file_matches_control_and_warns_of_repair(data, number, expected_warning):
    control_recording = read_recording(data / "formats/edf/mnetd_test_utf8_annotations.edf")
    irregular_recording = read_recording(next(data.glob(f"formats/edf/irregular/{number:02}_*")))
    assert all("role thoracic" in warning for warning in control_recording.warnings)
    assert expected_warning in " ".join(irregular_recording.warnings)
    assert irregular_recording.duration_s == (9 if number == 1 else 10)
    assert irregular_recording.start == control_recording.start
    for channel, control_channel in zip(
        irregular_recording.channels, control_recording.channels, strict=True
    ):
        assert channel.unit == "uV"
        assert np.array_equal(channel.read(), control_channel.read(0, channel.n_samples))


def test_starts_and_gaps_of_real_files(data):
    directory = data / "formats/edf"
    assert read_recording(directory / "pyedflib_test_utf8.edf").start == datetime(
        2020, 1, 24, 4, 5, 56, 394531
    )
    assert read_recording(directory / "edfjl_test_uneven_samp.edf").start is None
    gaps = ((1, 2), (3, 4), (10, 12), (13, 15), (16, 19))
    assert read_recording(directory / "edfreader_edfPlusD.edf").gaps == gaps


def test_annotation_only_file_is_read_as_marks(data):
    path = data / "formats/edf/edfio_SC4001EC-Hypnogram.edf"
    with pytest.raises(MarksOnlyError):
        read_recording(path)
    rows = read_marks(path, read_recording(path.with_name("edfio_short_psg.edf"))).rows
    with pyedflib.EdfReader(str(path)) as reader:
        assert [row[:3] for row in rows] == list(zip(*reader.readAnnotations(), strict=True))


def test_discontinuous_records_yield_gap_excluded_from_rr_intervals(load_edf, edf_bytes):
    records = np.zeros((3, 100))
    records[2, 50] = 900
    marks = [f"+{t + 0.1}\x14fQRS\x14\0+{t + 0.6}\x14fQRS\x14\0" for t in (0, 1, 9)]
    recording = load_edf(edf_bytes(records, [0, 1, 9], kind="EDF+D", marks=marks))
    (channel,), (beats,) = recording.channels, recording.beats
    assert recording.gaps == ((2, 9),)
    assert channel.times_s()[np.nanargmax(channel.read())] == 9.5
    assert np.isnan(channel.read(200, 900)).all()
    assert beats.heart is Heart.FETAL
    _, bpm = compute_rate_series(beats, recording.gaps)
    assert bpm[~np.isnan(bpm)] == pytest.approx([120] * 4)


def test_overlapping_records_are_rejected(load_edf, edf_bytes):
    with pytest.raises(FetalviewError, match="record 3 overlaps"):
        load_edf(edf_bytes(np.zeros((3, 100)), [0, 1, 1.5], kind="EDF+D"))


@pytest.mark.parametrize(
    ("unit", "physical_max"),
    [
        (b"uV", "32767"),
        (b"\xb5V", "32767"),
        ("µV".encode(), "32767"),
        (b"mV", "32.767"),
        (b"V", ".032767"),
    ],
)
def test_every_voltage_unit_converts_to_microvolts(load_edf, edf_bytes, unit, physical_max):
    (channel,) = load_edf(edf_bytes([[0, 120, 0]], unit=unit, physical_max=physical_max)).channels
    assert channel.unit == "uV"
    assert channel.read() == pytest.approx([0, 120, 0])


@pytest.mark.parametrize("unit", [b"", b"furlong"])
def test_a_blank_or_unknown_unit_is_uncalibrated(load_edf, edf_bytes, unit):
    assert load_edf(edf_bytes([[0, 120, 0]], unit=unit)).channels[0].unit == "uncalibrated"


@pytest.mark.parametrize("record_s", ["0.1", "0.5", "1", "2"])
def test_the_rate_does_not_depend_on_the_record_duration(load_edf, edf_bytes, record_s):
    records = np.zeros((4, round(250 * float(record_s))))
    assert load_edf(edf_bytes(records, record_s=record_s)).channels[0].fs_hz == 250


def test_header_counts_far_exceeding_file_size_are_rejected(load_edf, edf_bytes):
    data = edf_bytes(np.zeros((3, 100)))
    with pytest.raises(FetalviewError, match="declares 99,999,999 records"):
        load_edf(data[:236] + b"99999999" + data[244:])
    with pytest.raises(FetalviewError, match="exceed the limit"):
        load_edf(data[:252] + b"9999" + data[256:])


@pytest.mark.parametrize(
    ("text", "cutoffs_hz"),
    [
        ("HP:0.1Hz LP:75Hz N:50Hz", (0.1, 75)),
        ("HP: DC; LP: 417 Hz", (None, 417)),
        ("LP:1,5kHz, CombF:50Hz", (None, 1500)),
        ("HP:0.3s", (pytest.approx(0.5305, abs=1e-4), None)),
        ("HP:16Hz Rectification LP:0.7Hz", (None, 0.7)),
        ("HP:100mHz LP:35Hz", (pytest.approx(0.1), 35)),
        ("HP:300ms", (pytest.approx(0.5305, abs=1e-4), None)),
        ("HP: 0.3 sec LP: 70", (pytest.approx(0.5305, abs=1e-4), 70)),
        ("HP:TC=0.3 HFF:70Hz", (pytest.approx(0.5305, abs=1e-4), 70)),
        ("Time constant 1s", (pytest.approx(0.1592, abs=1e-4), None)),
        ("BP: 0.5-70 Hz", (0.5, 70)),
        ("No filtering", (None, None)),
    ],
)
def test_passband_is_parsed_from_prefilter_field(text, cutoffs_hz):
    assert parse_prefilter(text)[:2] == cutoffs_hz


def test_long_file_opens_with_few_reads_and_loads_marks_lazily(load_edf, edf_bytes, monkeypatch):
    record_count, read_counts = 20_000, []
    original_gather = RandomAccessFile.read_chunks
    monkeypatch.setattr(
        RandomAccessFile,
        "read_chunks",
        lambda s, offsets, n: read_counts.append(len(offsets)) or original_gather(s, offsets, n),
    )
    onsets = [t + 7 * (t >= 12_345) for t in range(record_count)]
    marks = [f"+{t}.5\x14QRS\x14\0" for t in onsets]
    recording = load_edf(edf_bytes(np.zeros((record_count, 4)), onsets, kind="EDF+D", marks=marks))
    assert recording.gaps == ((12_345, 12_352),)
    assert sum(read_counts) < 400
    assert np.array_equal(recording.beats[0].times_s, np.array(onsets) + 0.5)
    assert recording.spans == ()
    assert len(pickle.loads(pickle.dumps(recording)).beats[0]) == record_count


def test_page_reads_are_thread_safe_with_bounded_memory(load_edf, edf_bytes):
    samples = np.arange(2_000_000) % 30_011
    (channel,) = load_edf(edf_bytes(samples.reshape(-1, 1000))).channels

    def is_page_correct(start):
        return np.array_equal(channel.read(start, start + 9_999), samples[start : start + 9_999])

    tracemalloc.start()
    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(is_page_correct, range(0, len(samples), 9_999)))
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < samples.size * 8 / 8


def test_fingerprint_depends_on_samples_not_header(load_edf, edf_bytes):
    data = edf_bytes([[1, 2, 3]])
    original_fingerprint = load_edf(data).fingerprint
    assert load_edf(data.replace(b"X X X X  ", b"7 F X Doe")).fingerprint == original_fingerprint
    assert load_edf(edf_bytes([[1, 2, 4]])).fingerprint != original_fingerprint
