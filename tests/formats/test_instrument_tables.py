"""Tests of instrument text exports, each built from its manufacturer's layout."""

import json
import os
import random
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest

from fetalview.core import FetalviewError, Role, Span
from fetalview.formats.reading import read_recording
from fetalview.formats.saved_options import find_saved_layout, load_saved_options, save_options
from fetalview.formats.shared.options import AmbiguousTableError, MarksOnlyError, ReadOptions
from tests.formats.corruption import corrupt_bytes
from tests.formats.irregular_table import LEADS_MV, build_irregular_table

SAMPLE_COUNT = 600
SAMPLES_MV = np.random.default_rng(3).normal(0, 0.05, (SAMPLE_COUNT, 2)).round(5)
START = datetime(2023, 3, 15, 12)


def format_rows(*columns, separator="\t", end="\r\n"):
    return "".join(separator.join(map(str, row)) + end for row in zip(*columns, strict=True))


def build_labchart_text(
    excel_serial=45000.5,
    ranges="2.000 mV\t2.000 mV",
    extra_header="",
    values=SAMPLES_MV.T,
    has_time_column=True,
):
    preamble = (
        f"Interval=\t0.002 s\r\nExcelDateTime=\t{excel_serial:.16e}\t15/03/2023 12:00:00.000000\r\n"
    )
    preamble += "TimeFormat=\tStartOfBlock\r\nDateFormat=\t\r\nChannelTitle=\tAbdomen 1\tChest\r\n"
    times = [[f"{i / 500:g}" for i in range(SAMPLE_COUNT)]] * has_time_column
    return f"{preamble}Range=\t{ranges}\r\n{extra_header}" + format_rows(*times, *values)


def build_acqknowledge_text(
    time_unit="", units_per_s=1.0, separator="\t", counts=f"{SAMPLE_COUNT}", dates=""
):
    preamble = f"C:\\Data\\ward 3.acq\r\n{dates}2 msec/sample\r\n2 channels\r\n"
    preamble += "Abdomen 1\r\nmV\r\nChest\r\nVolts\r\n"
    time_columns = [
        [
            time_unit,
            *[""] * bool(counts),
            *(f"{i / 500 * units_per_s:.6g}" for i in range(SAMPLE_COUNT)),
        ]
    ]
    count_row = [counts] * bool(counts)
    columns = [
        ["CH1", *count_row, *SAMPLES_MV[:, 0]],
        ["CH9", *count_row, *(SAMPLES_MV[:, 1] / 1000)],
    ]
    return preamble + format_rows(
        *time_columns * bool(time_unit), *columns, separator=separator, end=f"{separator}\r\n"
    )


def build_physiozoo_text(*channels):
    preamble = "---\nMammal:            human\nFs:                500\n"
    preamble += "Integration_level: electrocardiogram\n\nChannels:\n\n"
    for kind, name, unit, enabled_flag, _ in channels:
        preamble += f"    - type:   {kind}\n      name:   {name}\n      unit:   {unit}\n"
        preamble += f"      enable: {enabled_flag}\n\n"
    return f"{preamble}---\n\n" + format_rows(*(c[-1] for c in channels), separator=" ", end="\n")


def build_opensignals_text(*devices):
    header, columns = {}, []
    for number, (sensors, labels) in enumerate(devices):
        header[f"20:16:0{number}"] = {
            "sensor": sensors,
            "column": ["nSeq", "I1", "I2", "O1", "O2", *labels],
            "label": labels,
            "channels": list(range(1, len(labels) + 1)),
            "sampling rate": 1000,
            "date": "2023-3-15",
            "time": "12:0:0.0",
        }
        columns += [np.arange(SAMPLE_COUNT) % 16, *[[0] * SAMPLE_COUNT] * 4]
        columns += [(512 + 100 * SAMPLES_MV[:, i % 2]).astype(int) for i in range(len(labels))]
    preamble = f"# OpenSignals Text File Format. Version 1\n# {json.dumps(header)}\n# EndOfHeader\n"
    return preamble + format_rows(*columns, end="\t\n")


def build_openbci_text(has_column_names, row_selection=slice(None), counter_step=1):
    """Return an OpenBCI export with host timestamps that arrive in bursts of 30 samples."""
    timestamps = [
        START + timedelta(seconds=i // 30 * 0.12 + i % 30 * 1e-4) for i in range(SAMPLE_COUNT)
    ]
    unix_times_s = [(timestamp - datetime(1970, 1, 1)).total_seconds() for timestamp in timestamps]
    columns = [
        (7 + counter_step * np.arange(SAMPLE_COUNT)) % 256,
        *(1000 * SAMPLES_MV.T),
        *[[0.02] * SAMPLE_COUNT] * 3,
    ]
    preamble = "%OpenBCI Raw EEG Data\n%Sample Rate = 250.0 Hz\n"
    if has_column_names:
        preamble += "%Number of channels = 2\nSample Index, EXG Channel 0, EXG Channel 1, "
        preamble += "Accel Channel 0, Analog Channel 0, Other, Timestamp, Marker Channel, "
        preamble += "Timestamp (Formatted)\n"
        columns += [unix_times_s, 3.0 * (np.arange(SAMPLE_COUNT) == 500), timestamps]
    else:
        preamble += "%Other Columns = EEG data in microvolts followed by Accel Data (in G)\n"
        columns += [
            [f"{s:%H:%M:%S.%f}"[:-3] for s in timestamps],
            [round(1000 * u) for u in unix_times_s],
        ]
    return preamble + format_rows(
        *(np.array(c)[row_selection] for c in columns), separator=", ", end="\n"
    )


ABDOMEN_CHANNEL = ("electrography", "Abdomen 1", "millivolt", "yes", SAMPLES_MV[:, 0])
CHEST_CHANNEL = ("electrography", "Chest", "mV", "yes", SAMPLES_MV[:, 1])
EXPORTS = {
    "LabChart": build_labchart_text(),
    "LabChart without time": build_labchart_text(has_time_column=False),
    "LabChart in German": build_labchart_text().replace(".", ","),
    "LabChart with converted units": build_labchart_text(
        ranges="10.000 V\t2.000 mV", extra_header="UnitName=\tmV\t*\r\nTopValue=\t5.5\t7.5\r\n"
    ),
    "AcqKnowledge": build_acqknowledge_text(),
    "AcqKnowledge in minutes": build_acqknowledge_text("min", 1 / 60),
    "AcqKnowledge in hours": build_acqknowledge_text("hrs", 1 / 3600),
    "AcqKnowledge without counts": build_acqknowledge_text("sec", counts=""),
    "AcqKnowledge 5": build_acqknowledge_text(
        "milliSec",
        1000,
        ",",
        f"{SAMPLE_COUNT} samples",
        "Recording on: 2023-03-15 12:00:00.000\r\n",
    ),
    "PhysioZoo": build_physiozoo_text(ABDOMEN_CHANNEL, CHEST_CHANNEL),
    "PhysioZoo with time": build_physiozoo_text(
        ("time", "data", "second", "yes", np.arange(SAMPLE_COUNT) / 500),
        ABDOMEN_CHANNEL,
        ("electrography", "Abdomen 2", "mV", "no", SAMPLES_MV[:, 0]),
        CHEST_CHANNEL,
    ),
    "rdsamp": "'sample interval','Abdomen 1','Chest'\n'0.002 sec','mV','mV'\n"
    + format_rows(range(SAMPLE_COUNT), *SAMPLES_MV.T, separator=","),
    "settings": "Patient name: Jane Doe\nSample interval: 2 ms\nUnit: mV\n"
    + "Channels: Abdomen 1, Chest\n"
    + format_rows(*SAMPLES_MV.T, separator=" "),
}


@pytest.fixture
def load_export(tmp_path):
    def write_and_read(content, **options):
        (tmp_path / "export.txt").write_bytes(content.encode())
        return read_recording(tmp_path / "export.txt", ReadOptions(**options))

    return write_and_read


def get_leads(recording):
    return [channel for channel in recording.channels if channel.role is not Role.OTHER]


@pytest.mark.parametrize("kind", EXPORTS)
def test_rate_labels_and_units_are_parsed_from_preamble(load_export, kind):
    recording = load_export(EXPORTS[kind])
    assert [(c.label, c.fs_hz, c.unit) for c in recording.channels] == [
        ("Abdomen 1", 500, "uV"),
        ("Chest", 500, "uV"),
    ]
    np.testing.assert_allclose([c.read() for c in recording.channels], 1000 * SAMPLES_MV.T)
    assert recording.warnings == ()
    assert recording.start == (START if "LabChart" in kind or "5" in kind else None)


@pytest.mark.parametrize("title", ["Name: Jane Doe", "Gain = 1000", "Sample Rate,500 hertz"])
def test_setting_above_single_column_is_not_a_label(load_export, title):
    (channel,) = load_export(f"Fs: 500\n{title}\n" + format_rows(SAMPLES_MV[:, 0])).channels
    assert (channel.label, channel.n_samples) == ("ch1", SAMPLE_COUNT)


def test_preamble_lead_name_takes_precedence_over_title(load_export):
    preamble = "Recorded,Ward 3\nSample Rate,512 hertz\n\nLead,Lead I\nUnit,mV\n\n"
    (channel,) = load_export(preamble + format_rows(SAMPLES_MV[:, 0])).channels
    assert (channel.label, channel.fs_hz, channel.unit) == ("Lead I", 512, "uV")


@pytest.mark.parametrize("aux_column_count", [0, 3])
def test_aux_columns_after_eight_leads_are_not_leads(load_export, aux_column_count):
    preamble = (
        "%Sample Rate = 250 Hz\n%Other Columns = data in microvolts, then optional Aux data\n"
    )
    columns = [
        np.arange(SAMPLE_COUNT) % 256,
        *np.tile(SAMPLES_MV.T, (4, 1)),
        *[[0] * SAMPLE_COUNT] * aux_column_count,
    ]
    assert len(get_leads(load_export(preamble + format_rows(*columns, separator=", ")))) == 8


def test_times_rounded_coarser_than_sample_period_cause_no_gap(load_export):
    times = [f"{i / 60e6:.6g}" for i in range(0, 1000 * 120_000, 500)]
    preamble = "a.acq\n0.5 msec/sample\n1 channels\nAbd\nmV\nmin\tCH1\n"
    recording = load_export(preamble + format_rows(times, np.resize(SAMPLES_MV[:, 0], len(times))))
    assert (recording.duration_s, recording.gaps, recording.warnings) == (120, (), ())


def test_comments_on_any_row_become_marks(load_export):
    lines = build_labchart_text().splitlines()
    lines[8] += "\t#* cuff on #2 moved "
    lines[506] += "\t#* cuff off "
    recording = load_export("\n".join(lines))
    assert recording.spans == (
        Span(0.004, 0, "cuff on"),
        Span(0.004, 0, "moved", note="channel 2"),
        Span(1.0, 0, "cuff off"),
    )
    assert (len(recording.channels), recording.warnings) == (2, ())


def test_later_blocks_use_per_block_start_time_and_unit(load_export):
    recording = load_export(
        build_labchart_text() + build_labchart_text(45000.5 + 60 / 86400, "2 V\t2 mV")
    )
    assert recording.gaps == ((1.2, 60),)
    np.testing.assert_allclose(recording.channels[0].between(60, 99).read(), 1e6 * SAMPLES_MV[:, 0])
    np.testing.assert_allclose(recording.channels[1].between(60, 99).read(), 1e3 * SAMPLES_MV[:, 1])
    with pytest.raises(FetalviewError, match="block from line 613 has other"):
        load_export(build_labchart_text() + build_labchart_text().replace("0.002 s", "0.004 s"))


@pytest.mark.parametrize("counter_step", [1, 2])
@pytest.mark.parametrize("has_column_names", [True, False])
def test_counters_timestamps_and_accelerometers_are_not_leads(
    load_export, has_column_names, counter_step
):
    recording = load_export(build_openbci_text(has_column_names, counter_step=counter_step))
    np.testing.assert_allclose([c.read() for c in get_leads(recording)], 1000 * SAMPLES_MV.T)
    assert {(c.fs_hz, c.unit) for c in get_leads(recording)} == {(250, "uV")}
    assert max(np.abs(c.read()).max() for c in recording.channels) < 200
    assert (recording.start, recording.gaps) == (START, ())
    assert recording.spans == (Span(2.0, 0, "Trigger 3"),) * has_column_names


def test_packet_counter_jump_becomes_gap(load_export):
    recording = load_export(build_openbci_text(True, np.r_[:245, 255:SAMPLE_COUNT]))
    assert recording.gaps == ((0.98, 1.02),)
    assert recording.spans[0].onset_s == 2.0


def test_packet_loss_hidden_by_counter_wrap_warns_from_timestamps(load_export):
    assert "some may be lost" in " ".join(
        load_export(build_openbci_text(True, np.r_[:40, 552:SAMPLE_COUNT])).warnings
    )


def test_sensor_types_determine_lead_columns(load_export):
    recording = load_export(
        build_opensignals_text((["ECG", "EDA"], ["A2", "A3"]), (["RAW"], ["CH1"]))
    )
    assert [(c.label, c.role, c.fs_hz, c.unit) for c in recording.channels] == [
        ("A2", Role.ABDOMINAL, 1000, "uncalibrated"),
        ("A3", Role.OTHER, 1000, "uncalibrated"),
        ("CH1", Role.ABDOMINAL, 1000, "uncalibrated"),
    ]
    assert recording.start == START
    assert load_export(build_opensignals_text((["EEG"], ["A4"]))).roles == {Role.EEG}


def test_chest_strap_uses_sensor_timestamps(load_export):
    arrival_timestamps = [
        (START + timedelta(seconds=i // 73 * 0.5615)).isoformat("T", "milliseconds")
        for i in range(SAMPLE_COUNT)
    ]
    sensor_times_ns = [599616000000000000 + round(i * 1e9 / 130) for i in range(SAMPLE_COUNT)]
    preamble = "Phone timestamp;sensor timestamp [ns];timestamp [ms];ecg [uV]\n"
    elapsed_ms = (np.arange(SAMPLE_COUNT) / 0.13).round(3)
    recording = load_export(
        preamble
        + format_rows(
            arrival_timestamps, sensor_times_ns, elapsed_ms, SAMPLES_MV[:, 0], separator=";"
        )
    )
    assert [(c.label, c.fs_hz, c.n_samples) for c in recording.channels] == [
        ("ecg", 130, SAMPLE_COUNT)
    ]
    assert (recording.start, recording.gaps) == (START, ())
    with pytest.raises(MarksOnlyError):
        load_export(
            "Phone timestamp;RR-interval [ms]\n"
            + format_rows(arrival_timestamps, [430] * SAMPLE_COUNT, separator=";")
        )


@pytest.mark.parametrize("name", ["Amplitude", "Voltage (mV)", "Value", "Channel A", "Unnamed: 1"])
def test_generic_column_name_gets_default_role(load_export, name):
    table = f"Time,{name}\n" + format_rows(
        np.arange(SAMPLE_COUNT) / 500, SAMPLES_MV[:, 0], separator=","
    )
    assert load_export(table).roles == {Role.ABDOMINAL}


def test_unit_option_does_not_apply_to_heart_rate(load_export):
    recording = load_export(
        "Abd,FHR\n" + format_rows(SAMPLES_MV[:, 0], [140] * SAMPLE_COUNT, separator=","),
        fs_hz=500,
        unit="mV",
    )
    assert [c.read()[0] for c in recording.channels] == [1000 * SAMPLES_MV[0, 0], 140]


def test_gap_is_stored_sparsely_and_bounded_by_documented_limit(load_export):
    table = "time_s,a,b\n" + format_rows(
        np.arange(SAMPLE_COUNT) / 500, *SAMPLES_MV.T, separator=","
    )
    channel = load_export(table + "1399000,5,6\n").channel("b")
    assert (channel.n_samples, channel.read(699_499_999)[1]) == (699_500_001, 6)
    with pytest.raises(FetalviewError, match="exceed the limit of 700,000,000"):
        load_export(table + "1401000,5,6\n")


@pytest.mark.parametrize("fs_hz", [None, 500])
def test_settings_file_is_rejected_without_requesting_rate(load_export, fs_hz):
    text = "Recorder setup\n[Channels]\n" + "".join(f"Ch{n}=Fp{n},,0.1,uV\n" for n in range(40))
    with pytest.raises(AmbiguousTableError, match="not in a format"):
        load_export(text, fs_hz=fs_hz)


def test_largest_sheet_is_read_without_dimension_metadata(tmp_path):
    workbook = openpyxl.Workbook(write_only=True)
    for name, row_count in (("Preview", 20), ("Data", 200)):
        sheet = workbook.create_sheet(name)
        for row in [("time_s", name), *((i / 500, SAMPLES_MV[i, 0]) for i in range(row_count))]:
            sheet.append(row)
    workbook.save(tmp_path / "x.xlsx")
    assert read_recording(tmp_path / "x.xlsx").channel("Data").n_samples == 200


IRREGULAR_LAYOUT = {
    "names_row": 2,
    "units_row": 4,
    "first_row": 6,
    "time_column": "2",
    "leads": ("1", "4"),
}


def test_layout_options_specify_rows_and_columns(load_export, cli, tmp_path):
    with pytest.raises(AmbiguousTableError):
        load_export(build_irregular_table(""))
    recording = load_export(build_irregular_table(""), **IRREGULAR_LAYOUT)
    assert [(c.label, c.fs_hz) for c in get_leads(recording)] == [("links", 500), ("rechts", 500)]
    np.testing.assert_allclose([c.read() for c in recording.channels], 1000 * LEADS_MV.T)
    flags = ("--names-row", 2, "--units-row", 4, "--first-row", 6, "--time-column", "Uhr")
    status, stdout, _ = cli("info", recording.path, *flags, "--leads", "rechts", "--json")
    assert (status, [c["label"] for c in json.loads(stdout)["channels"]]) == (0, ["rechts"])
    assert cli("info", recording.path, "--names-row", 4, "--first-row", 3)[0] == 2


def test_saved_layout_applies_to_table_with_same_column_names(tmp_path):
    first_path, second_path, other_path = (tmp_path / name for name in ("a.txt", "b.txt", "c.txt"))
    first_path.write_text(build_irregular_table(""))
    second_path.write_text(build_irregular_table("One more line\n"))
    other_path.write_text(build_irregular_table("").replace("rechts", "Toco"))
    save_options(first_path, ReadOptions(fs_hz=500, **IRREGULAR_LAYOUT))
    shifted_layout = IRREGULAR_LAYOUT | {"names_row": 3, "units_row": 5, "first_row": 7}
    assert load_saved_options(second_path) == ReadOptions(**shifted_layout)
    assert (
        load_saved_options(other_path)
        == find_saved_layout(other_path, require_names=False)
        == ReadOptions()
    )


FUZZ_INPUTS = {
    "LabChart": "\r\n".join(build_labchart_text().splitlines()[:30] * 2) + "\t#* end",
    "AcqKnowledge": EXPORTS["AcqKnowledge 5"][:900],
    "PhysioZoo": EXPORTS["PhysioZoo with time"][:1000],
    "OpenSignals": build_opensignals_text((["ECG"], ["A1"]))[:800],
    "OpenBCI": build_openbci_text(True)[:2000],
    "rdsamp": EXPORTS["rdsamp"][:500],
}


@pytest.mark.parametrize("kind", FUZZ_INPUTS)
def test_corrupt_export_loads_or_raises_fetalview_error(tmp_path, kind):
    path, rng, error_messages = tmp_path / "x.txt", random.Random(kind), []
    iteration_count = int(os.environ.get("FETALVIEW_FUZZ_ROUNDS", 60))
    for _ in range(iteration_count):
        path.write_bytes(corrupt_bytes(FUZZ_INPUTS[kind].encode(), rng))
        try:
            for channel in read_recording(path).channels:
                assert len(channel.read(0, 1000)) == min(channel.n_samples, 1000)
        except FetalviewError as error:
            error_messages.append(str(error))
    assert 0 < len(error_messages) < iteration_count
    assert all(str(path) in line and ";" in line for line in error_messages)
