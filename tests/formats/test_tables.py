from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest

from fetalview.core import FetalviewError, Role
from fetalview.formats.reading import read_recording
from fetalview.formats.shared.options import MarksOnlyError, MissingOptionError, ReadOptions

VALUES = np.random.default_rng(1).normal(0, 30, (50, 2)).round(2)
BODY = "".join(f"{i / 250:.3f},{a},{b}\n" for i, (a, b) in enumerate(VALUES))
HEADER = "time_s,Bauch é [µV],Thorax [µV]\n"
TABLE = HEADER + BODY
DECIMAL_COMMA_TABLE = TABLE.replace(",", ";").replace(".", ",")


@pytest.fixture
def load_table(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_recording(path, ReadOptions(**options))

    return write_and_read


def build_time_table(times, name="time"):
    return f"{name},Abd\n" + "".join(f"{time},{i % 7}.5\n" for i, time in enumerate(times))


DIALECTS = {
    "plain": TABLE,
    "tabs": TABLE.replace(",", "\t"),
    "bars": TABLE.replace(",", " | "),
    "spaces": 'time_s "Bauch é [uV]" Thorax [uV]\n' + BODY.replace(",", "   "),
    "decimal comma": DECIMAL_COMMA_TABLE,
    "quoted decimal comma": "".join(
        f'"{line}"\n' for line in DECIMAL_COMMA_TABLE.replace(";", '","').splitlines()
    ),
    "bom and crlf": TABLE.replace("\n", "\r\n").encode("utf-8-sig"),
    "cr": TABLE.replace("\n", "\r"),
    "utf-16": TABLE.encode("utf-16"),
    "utf-16 without bom": TABLE.encode("utf-16-be"),
    "cp1252": DECIMAL_COMMA_TABLE.encode("cp1252"),
    "row of units": "'Elapsed time','Bauch é','Thorax'\n'seconds','uV','uV'\n" + BODY,
    "title": "Ward 3, bed 2\n2024-03-25,,\n\n" + TABLE,
    "comments": "# made by a recorder\n# " + TABLE,
    "empty rows": TABLE.replace("\n0.020", "\n\n,,\n0.020") + ",,\n\n",
    "trailing separator": TABLE.replace("\n", ",\n"),
    "row numbers": ","
    + HEADER
    + "".join(f"{i},{row}\n" for i, row in enumerate(BODY.splitlines())),
    "footer": TABLE + "End of export\n",
}


@pytest.mark.parametrize("dialect", DIALECTS)
def test_every_csv_dialect_yields_same_recording(load_table, dialect):
    recording = load_table(DIALECTS[dialect])
    assert [(c.label, c.fs_hz, c.unit, c.role) for c in recording.channels] == [
        ("Bauch é", 250, "uV", Role.ABDOMINAL),
        ("Thorax", 250, "uV", Role.THORACIC),
    ]
    assert np.array_equal([c.read() for c in recording.channels], VALUES.T)


def test_a_workbook_is_read_with_its_dates(tmp_path):
    workbook, start = openpyxl.Workbook(), datetime(2024, 3, 25, 10)
    workbook.active.append(["Labour ward"])
    workbook.active.append(["Time", "FHR", "Toco"])
    for i in range(20):
        workbook.active.append(
            [start + timedelta(seconds=i / 4), None if i == 3 else 140.25, i % 5]
        )
    workbook.save(tmp_path / "ctg.xlsx")
    recording = read_recording(tmp_path / "ctg.xlsx")
    assert (recording.start, recording.duration_s) == (start, 5)
    np.testing.assert_equal(recording.channel("FHR").read(2, 5), [140.25, np.nan, 140.25])


def test_foreign_code_page_must_be_specified(load_table):
    table = ("t,Живот\n0.000,1\n0.004,2\n0.008,1\n").encode("cp1251")
    with pytest.raises(MissingOptionError, match="--encoding"):
        load_table(table)
    assert load_table(table, encoding="cp1251").channels[0].label == "Живот"


def test_empty_cells_dashes_and_nan_are_missing_samples(load_table):
    recording = load_table("t,a,b\n0.00,-,1\n0.01,2,\n0.02,NaN,3\n0.03,4,4\n0.04,5,5\n")
    np.testing.assert_equal(recording.channel("a").read(), [np.nan, 2, np.nan, 4, 5])
    np.testing.assert_equal(recording.channel("b").read(), [1, np.nan, 3, 4, 5])


def test_missing_first_row_is_not_parsed_as_units(load_table):
    channel = load_table("a,b\n-,-\n1.5,2\n-1,3\n", fs_hz=100).channels[0]
    np.testing.assert_equal(channel.read(), [np.nan, 1.5, -1])


def test_sparse_text_column_is_excluded_with_warning(load_table):
    rows = "".join(f"{i / 250},{i % 7},{'push' * (i == 450)}\n" for i in range(500))
    recording = load_table(f"t,Abd,event\n{rows}")
    assert [(c.label, c.n_samples) for c in recording.channels] == [("Abd", 500)]
    assert recording.warnings == ("columns of text were skipped: event",)


MIDNIGHT_TIMESTAMPS = [
    datetime(2024, 3, 31, 23, 59, 58) + timedelta(seconds=i / 4) for i in range(40)
]


@pytest.mark.parametrize(
    ("name", "times", "fs_hz", "start"),
    [
        ("Time (ms)", range(0, 400, 4), 250, None),
        ("time", [f"{i / 256:.3f}" for i in range(3000)], 256, None),
        ("time", [f"{i / 2048:.3f}" for i in range(9000)], 2048, None),
        ("time", [f"{i / 999.412:.7f}" for i in range(9000)], 999.412, None),
        ("time", [f"0:{i / 100:06.3f}" for i in range(50)], 100, None),
        ("time", [f"{t:%H:%M:%S.%f}" for t in MIDNIGHT_TIMESTAMPS], 4, None),
        ("time", [t.isoformat() for t in MIDNIGHT_TIMESTAMPS], 4, MIDNIGHT_TIMESTAMPS[0]),
        (
            "time",
            [f"{t:%d.%m.%Y %H:%M:%S.%f}" for t in MIDNIGHT_TIMESTAMPS],
            4,
            MIDNIGHT_TIMESTAMPS[0],
        ),
        (
            "time",
            [f"{t:%m/%d/%Y %I:%M:%S.%f %p}" for t in MIDNIGHT_TIMESTAMPS],
            4,
            MIDNIGHT_TIMESTAMPS[0],
        ),
        (
            "date,time",
            [f"{t:%Y-%m-%d,%H:%M:%S.%f}" for t in MIDNIGHT_TIMESTAMPS],
            4,
            MIDNIGHT_TIMESTAMPS[0],
        ),
        (
            "time",
            [f"{45382.5 + i / 4 / 86400:.10f}" for i in range(99)],
            4,
            datetime(2024, 3, 31, 12),
        ),
    ],
)
def test_rate_and_start_are_derived_from_time_column(load_table, name, times, fs_hz, start):
    recording = load_table(build_time_table(times, name))
    assert [(c.fs_hz, c.n_samples) for c in recording.channels] == [(fs_hz, len(times))]
    assert (recording.start, recording.gaps) == (start, ())


@pytest.mark.parametrize("row", [1, 700, 1498])
@pytest.mark.parametrize("fs_hz", [250, 360])
def test_missing_row_becomes_gap_without_shifting_samples(load_table, row, fs_hz):
    recording = load_table(build_time_table(f"{i / fs_hz:.3f}" for i in range(1500) if i != row))
    assert recording.gaps == ((row / fs_hz, (row + 1) / fs_hz),)
    assert recording.channels[0].n_samples == 1500


def test_real_tables_match_same_data_in_other_files(data):
    table, record = (read_recording(data / p) for p in ("formats/text/a01.csv", "cinc2013/a01.hea"))
    for table_channel, record_channel in zip(table.channels, record.channels, strict=True):
        np.testing.assert_allclose(table_channel.read(), record_channel.read(), atol=1e-9)
    gapped_recording = read_recording(data / "formats/text/daisy_three_rows_missing.dat")
    expected = np.insert(np.loadtxt(gapped_recording.path)[:, 1:], [168] * 3, np.nan, axis=0)
    assert np.array_equal(expected[171:], np.loadtxt(data / "daisy/foetal_ecg.dat")[171:, 1:])
    assert gapped_recording.gaps == ((0.672, 0.684),)
    np.testing.assert_equal([c.read() for c in gapped_recording.channels], expected.T)


@pytest.mark.parametrize(
    ("table", "flag", "options", "fs_hz", "first_sample"),
    [
        ("1.5,2\n-1,3\n4,1\n", "--fs", {"fs_hz": 500}, 500, 1.5),
        (build_time_table(range(0, 80, 4)), "--time-unit", {"time_unit": "ms"}, 250, 0.5),
        (build_time_table(range(20)), "--fs", {"fs_hz": 500}, 500, 0.5),
        (
            build_time_table([0, 0.001, 0.0045, 0.005, 0.0125, 0.013]),
            "--fs",
            {"fs_hz": 400},
            400,
            0.5,
        ),
        ("t_s;a\n0;1,250\n1;2,500\n2;1,750\n", "--decimal", {"decimal": "comma"}, 1, 1.25),
    ],
)
def test_ambiguous_table_raises_missing_option(
    load_table, table, flag, options, fs_hz, first_sample
):
    with pytest.raises(MissingOptionError, match=flag):
        load_table(table)
    channel = load_table(table, **options).channels[0]
    assert (channel.fs_hz, channel.read()[0]) == (fs_hz, first_sample)
    assert ReadOptions.from_json(ReadOptions(**options).to_json()) == ReadOptions(**options)


@pytest.mark.parametrize(
    ("table", "expected_message"),
    [
        (TABLE.replace("0.040,", "0.040,oops"), "line 12 is not a number"),
        (TABLE.replace("0.000,", "about 0.000,"), "line 2 is not a number"),
        (TABLE.replace("0.000,", "#DIV/0!,"), "line 2 has no time"),
        (TABLE.replace("0.040,", "0.010,"), "backwards in line 12"),
        (TABLE + "9000000.000,1,1\n", "exceed the limit"),
        (",".join("1" * 5000) + "\n", "columns exceed the limit"),
        (("1.5,-2," * 100 + "3\n") * 2, "more columns than rows"),
        (HEADER, "no rows of numbers"),
        ("", "is empty"),
        ("Dear colleague\n", "not in a format"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not in a format"),
    ],
)
def test_invalid_table_is_rejected_with_cause(load_table, table, expected_message):
    with pytest.raises(FetalviewError, match=expected_message):
        load_table(table)


def test_beat_list_raises_marks_only(load_table):
    with pytest.raises(MarksOnlyError):
        load_table("time_s\n0.356\n0.812\n1.272\n")


EEG_ROWS = [f"{i / 250:.3f},{a},{b}" for i, (a, b) in enumerate(np.tile(VALUES, (10, 1)))]


@pytest.mark.parametrize("first_marker_row", [0, 12, 150, 450])
def test_unnamed_last_column_does_not_displace_names(load_table, first_marker_row):
    rows = (row + ",0" * (i >= first_marker_row) for i, row in enumerate(EEG_ROWS))
    recording = load_table("time,TP9,AF7\n" + "\n".join(rows))
    assert [c.label for c in recording.with_role(Role.EEG)] == ["TP9", "AF7"]
    assert Role.ABDOMINAL not in recording.roles
    assert recording.channel("AF7").read()[:50].tolist() == VALUES[:, 1].tolist()


@pytest.mark.parametrize("separator", ", ")
def test_header_may_omit_the_name_of_a_first_time_column(load_table, separator):
    recording = load_table("\n".join(["C3,C4", *EEG_ROWS]).replace(",", separator))
    assert [(c.label, c.read()[0]) for c in recording.channels] == [
        *zip(("C3", "C4"), VALUES[0], strict=True)
    ]


def test_single_surplus_cell_is_rejected(load_table):
    with pytest.raises(FetalviewError, match="line 402 has 4 cells"):
        load_table("\n".join(["t,a,b", *EEG_ROWS[:400], EEG_ROWS[400] + ",5", *EEG_ROWS[401:]]))


def test_seventeen_digit_values_are_exact(load_table):
    values = np.random.default_rng(0).normal(0, 1e-3, 9000).tolist()  # Several blocks.
    assert load_table("\n".join(map(repr, values)), fs_hz=100).channels[0].read().tolist() == values


def test_lone_ecg_column_names_its_role(load_table):
    assert (
        "role thoracic"
        in load_table(build_time_table(range(0, 80, 4), "time_ms").replace("Abd", "ECG")).warnings[
            0
        ]
    )
