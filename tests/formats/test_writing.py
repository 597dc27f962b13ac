import tracemalloc
from datetime import datetime, timedelta

import edfio
import numpy as np
import pyedflib
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from fetalview.core import Beats, Cancelled, Channel, FetalviewError, Heart, Recording, Role, Span
from fetalview.formats.edf import writer
from fetalview.formats.reading import read_recording
from fetalview.formats.writing import plan_export, write_recording

PARAMETRIZE_FORMATS = pytest.mark.parametrize("name", ["x.edf", "x.bdf", "x.hea", "x.csv"])
PARAMETRIZE_DATED_FORMATS = pytest.mark.parametrize("name", ["x.edf", "x.bdf", "x.hea"])
START = datetime(2021, 3, 2, 10, 20, 30, 394_000)
FETAL_BEATS = Beats(np.linspace(0.2003, 59.7, 140), Heart.FETAL)
MATERNAL_BEATS = Beats(np.linspace(0.4, 59.5, 80), Heart.MATERNAL)


def make_single_lead_recording(samples, fs_hz=100.0, **fields):
    return Recording((Channel.from_samples("Abdomen", fs_hz, samples),), **fields)


def make_impulse(sample_count, index):
    return np.where(np.arange(sample_count) == index, 100.0, 0.0)


def test_third_party_readers_load_all_220_beats(wfdb, make_recording, tmp_path):
    recording = make_recording(60, beats=(FETAL_BEATS, MATERNAL_BEATS))
    for name in ("x.edf", "x.hea"):
        write_recording(recording, tmp_path / name)
    with pyedflib.EdfReader(str(tmp_path / "x.edf")) as reader:
        onsets, _, texts = reader.readAnnotations()
        assert reader.readSignal(0) == pytest.approx(recording.channels[0].read(), abs=0.01)
    for beats, text, extension in (
        (FETAL_BEATS, "Fetal QRS", "fqrs"),
        (MATERNAL_BEATS, "Maternal QRS", "mqrs"),
    ):
        assert onsets[texts == text] == pytest.approx(beats.times_s, abs=1e-6)
        marks = wfdb.read_annotations(tmp_path / "x", annotator=extension)
        assert marks.sample / marks.fs == pytest.approx(beats.times_s, abs=1e-3)
    record = wfdb.read_record(tmp_path / "x", layout="uniform").to_legacy_record()
    assert record.units == ["uV"]
    assert np.abs(record.p_signal[:, 0] - recording.channels[0].read()).max() < 1e-6
    digital_record = wfdb.read_record(
        tmp_path / "x", layout="uniform", kind="digital"
    ).to_legacy_record()
    assert (digital_record.calc_checksum()[0] - digital_record.checksum[0]) % 2**16 == 0


@PARAMETRIZE_FORMATS
def test_mark_in_seven_day_recording_round_trip(round_trip, name):
    mark = Span(3.5 * 86400, 20.0, "Seizure")
    reloaded, _ = round_trip(
        make_single_lead_recording(np.arange(7 * 8640) % 50, 0.1, spans=(mark,)), name
    )
    assert reloaded.spans == (mark,)
    assert reloaded.duration_s == 7 * 86400


@PARAMETRIZE_FORMATS
def test_wide_dynamic_range_is_preserved_or_loss_is_reported_in_plan(round_trip, tmp_path, name):
    samples = 10 * np.sin(np.arange(1000) / 7)
    samples[500] = 1e6
    loss_text = " ".join(plan_export(make_single_lead_recording(samples), tmp_path / name).losses)
    assert not list(tmp_path.iterdir())
    error = np.abs(
        round_trip(make_single_lead_recording(samples), name)[0].channels[0].read() - samples
    ).max()
    assert (error > 0.1) == ("loses precision" in loss_text) == (name == "x.edf")


@PARAMETRIZE_FORMATS
def test_unmodified_channel_subset_exports_losslessly(round_trip, tmp_path, name):
    rng = np.random.default_rng(3)
    signals = [
        edfio.EdfSignal(rng.normal(0, 0.3, 500), 100, label=f"S{n}", physical_dimension="mV")
        for n in range(8)
    ]
    edfio.Edf(signals).write(tmp_path / "source.edf")
    source = read_recording(tmp_path / "source.edf").select(["S6", "S1", "S2"])
    reloaded, _ = round_trip(source, name)
    for reloaded_channel, source_channel in zip(reloaded.channels, source.channels, strict=True):
        assert reloaded_channel.label == source_channel.label
        assert np.abs(reloaded_channel.read() - source_channel.read()).max() < (
            1e-6 if name == "x.hea" else 1e-8
        )


@pytest.mark.parametrize("sample_count", [1050, 104_729])
def test_padding_is_annotated_and_stripped_on_read(round_trip, tmp_path, sample_count):
    samples = np.linspace(3, 47, sample_count)
    reloaded, losses = round_trip(make_single_lead_recording(samples), "x.edf")
    assert reloaded.channels[0].read() == pytest.approx(samples, abs=1e-3)
    assert reloaded.spans == ()
    reader = edfio.read_edf(tmp_path / "x.edf")
    padding = [
        (a.onset, a.onset + a.duration) for a in reader.annotations if "BAD_padding" in a.text
    ]
    expected = (
        [] if sample_count == 1050 else [pytest.approx((len(samples) / 100, reader.duration))]
    )
    assert padding == expected
    assert len(losses) == len(padding)


@PARAMETRIZE_FORMATS
def test_anonymising_preserves_onsets_and_removes_identifiers(
    make_recording, round_trip, tmp_path, name
):
    header = {
        "patient": "MCH-0234567 F 02-MAY-1991 Haagse_Harriet",
        "recording": "Startdate 02-MAR-2021 PSG-1234 Nightingale Telemetry03",
        "comments": "name: Harriet Haagse",
    }
    spans = (Span(2.5, 1.0, "Mrs HAAGSE turns", note="harriet, 0234567, asked for Nightingale"),)
    beats = (FETAL_BEATS.between(0, 10), Beats([1.0], Heart.FETAL, source="haagse.csv"))
    recording = make_recording(header=header, start=START, spans=spans, beats=beats)
    reloaded, _ = round_trip(recording, name, anonymise=True)
    written_bytes = b"".join(path.read_bytes() for path in tmp_path.iterdir()).lower()
    for identifier in (
        b"haagse",
        b"harriet",
        b"0234567,",
        b"mch-",
        b"nightingale",
        b"may-1991",
        b"-2021",
    ):
        assert identifier not in written_bytes
    assert reloaded.start is None
    assert [span.stretch for span in reloaded.spans] == [(2.5, 3.5)]
    assert reloaded.beats[0].times_s == pytest.approx(beats[0].times_s, abs=1e-3)
    assert [(span.label, span.note) for span in reloaded.spans] == [("Other label 1", "")]


@PARAMETRIZE_DATED_FORMATS
def test_mark_stays_aligned_with_fractional_start(round_trip, tmp_path, edf_bytes, name):
    data = edf_bytes(
        make_impulse(300, 150).reshape(3, -1),
        [0.394, 1.394, 2.394],
        marks=["+1.894\x14Spike\x14\0"],
    )
    (tmp_path / "source.edf").write_bytes(data)
    source = read_recording(tmp_path / "source.edf")
    for recording in (source, round_trip(source, name)[0]):
        assert recording.start == START
        assert recording.spans[0].onset_s == recording.channels[0].read().argmax() / 100 == 1.5


@PARAMETRIZE_DATED_FORMATS
def test_range_export_shifts_marks_and_start(round_trip, name):
    spans = (Span(5, 7, "Cut"), Span(15, 0, "Spike"), Span(110, 0, "Outside"))
    recording = make_single_lead_recording(
        make_impulse(12_000, 1500), start=START, spans=spans, gaps=((95, 105),)
    )
    reloaded, _ = round_trip(recording, name, start_s=10, stop_s=100)
    assert reloaded.spans == (Span(0, 2, "Cut"), Span(5, 0, "Spike"))
    assert reloaded.channels[0].read().argmax() == 500
    assert (reloaded.start, reloaded.duration_s, reloaded.gaps) == (
        START + timedelta(seconds=10),
        90,
        ((85, 90),),
    )


def test_9000_records_with_a_fractional_start_pass_the_strict_reader(make_recording, tmp_path):
    write_recording(
        make_recording(9000, (4.0,), start=START, spans=(Span(8999.25, 0, "Last"),)),
        tmp_path / "x.edf",
    )
    with pyedflib.EdfReader(str(tmp_path / "x.edf"), pyedflib.READ_ALL_ANNOTATIONS) as reader:
        assert reader.datarecords_in_file == 9000
        assert reader.starttime_subsecond == 3_940_000
        assert reader.readAnnotations()[0] == pytest.approx([8999.25])


@pytest.mark.parametrize("name", ["x.edf", "x.hea"])
def test_marks_do_not_drift_over_one_hour_at_non_integer_rate(round_trip, name):
    sample_count, index = round(3600 * 999.412), round(3599.5 * 999.412)
    reloaded, _ = round_trip(
        make_single_lead_recording(
            make_impulse(sample_count, index), 999.412, beats=(Beats([index / 999.412]),)
        ),
        name,
    )
    assert reloaded.channels[0].read().argmax() == index
    assert reloaded.beats[0].times_s[0] * reloaded.channels[0].fs_hz == pytest.approx(
        index, abs=0.01
    )


@PARAMETRIZE_FORMATS
def test_mixed_rate_channels_preserve_sample_counts(make_recording, round_trip, name):
    reloaded, _ = round_trip(make_recording(10, (1000.0, 4.0)), name)
    assert [(c.fs_hz, c.n_samples) for c in reloaded.channels] == [(1000, 10_000), (4, 40)]


@PARAMETRIZE_FORMATS
def test_missing_samples_and_gaps_round_trip(round_trip, name):
    samples = np.sin(np.arange(1000.0))
    samples[[17, *range(200, 350)]] = np.nan
    reloaded, _ = round_trip(make_single_lead_recording(samples, gaps=((2.0, 3.5),)), name)
    np.testing.assert_allclose(reloaded.channels[0].read(), samples, atol=1e-4)
    assert (reloaded.gaps, reloaded.spans) == (((2.0, 3.5),), ())


@PARAMETRIZE_DATED_FORMATS
def test_roles_and_simulated_flag_round_trip(make_recording, round_trip, name):
    reloaded, _ = round_trip(make_recording(simulated=True).assign({"Abdomen_1": Role.EEG}), name)
    assert (reloaded.simulated, reloaded.roles) == (True, {Role.EEG})


def test_long_labels_are_truncated_in_channels_and_marks_and_reported(round_trip):
    labels = ["Abdominal lead number 1", "Abdominal lead number 2"]
    channels = tuple(
        Channel.from_samples(label, 10, np.arange(10), lowpass_hz=4) for label in labels
    )
    reloaded, losses = round_trip(
        Recording(channels, spans=(Span(0, 1, "Artefact", labels[1]),)), "x.edf"
    )
    assert reloaded.spans[0].channel == reloaded.channels[1].label != reloaded.channels[0].label
    assert reloaded.channels[0].lowpass_hz == 4
    assert len(losses) == 2


@pytest.mark.parametrize("suffix", [".bdf", ".hea", ".csv"])
def test_export_to_path_with_spaces_dots_and_non_ascii(
    wfdb, make_recording, round_trip, tmp_path, suffix
):
    (tmp_path / "胎児 é").mkdir()
    source, _ = round_trip(
        make_recording(60, (100.0,), beats=(FETAL_BEATS,)), "胎児 é/rec 1.v2.edf"
    )
    reloaded, _ = round_trip(source, f"胎児 é/rec 1.v2{suffix}")
    assert (reloaded.name, len(reloaded.beats[0])) == ("rec 1.v2", 140)
    if suffix == ".hea":
        record = wfdb.read_record(tmp_path / "胎児 é/rec 1.v2", layout="uniform")
        assert record.metadata.n_frames == 6000


def test_an_export_never_replaces_its_source(make_recording, round_trip, tmp_path):
    source, _ = round_trip(make_recording(1), "x.csv")
    source = read_recording(source.path.rename(tmp_path / "x.dat"))
    (tmp_path / "link.csv").symlink_to("x.dat")
    original_bytes = source.path.read_bytes()
    for name in ("x.hea", "link.csv"):
        with pytest.raises(FetalviewError, match="never replaces"):
            write_recording(source, tmp_path / name)
    assert source.path.read_bytes() == original_bytes


def test_cancelled_or_corrupted_export_preserves_existing_file(
    make_recording, tmp_path, monkeypatch
):
    def cancel_halfway(fraction):
        if fraction > 0.5:
            raise Cancelled

    (path := tmp_path / "x.edf").write_bytes(b"old")
    with pytest.raises(Cancelled):
        write_recording(make_recording(), path, progress=cancel_halfway)
    original_pack = writer.pack_integers
    monkeypatch.setattr(
        writer,
        "pack_integers",
        lambda digital_samples, width: original_pack(digital_samples // 2, width),
    )
    with pytest.raises(FetalviewError, match="did not read back"):
        write_recording(make_recording(), path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


def test_a_long_export_is_streamed(tmp_path):
    class Sawtooth:
        def __len__(self):
            return 16_000_000

        def read(self, start, stop):
            return np.arange(start, stop) % 1000 / 10

    tracemalloc.start()
    write_recording(Recording((Channel("Abdomen", 1000.0, Sawtooth()),)), tmp_path / "x.edf")
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 16_000_000 * 8 / 3


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=120)
@given(
    samples=st.lists(
        st.floats(-1e12, 1e12) | st.floats(-1e-6, 1e-6) | st.just(np.nan), min_size=1, max_size=40
    ),
    fs_hz=st.sampled_from([0.5, 4.0, 250.0, 256.0, 999.412, 2048.0]),
    name=st.sampled_from(["x.edf", "x.bdf", "x.hea"]),
)
def test_arbitrary_samples_round_trip_or_loss_is_reported(round_trip, samples, fs_hz, name):
    reloaded, losses = round_trip(make_single_lead_recording(samples, fs_hz), name)
    values = reloaded.channels[0].read()
    assert np.array_equal(np.isnan(values), np.isnan(samples))
    if "loses precision" not in " ".join(losses):
        np.testing.assert_allclose(values, samples, atol=0.1)
