"""Parsing of a table's preamble: sampling rate, start time, column names and units.

Vendors use `key: value` lines, with one value per column or repeated for each; a line of JSON; or a
channel count followed by a name and a unit per channel. All are normalized to keys and values, and
matched against one set of key patterns.
"""

import json
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime

from fetalview.formats.shared.calibration import is_unit
from fetalview.formats.shared.options import TIME_UNITS, is_valid_rate
from fetalview.formats.shared.role_inference import LEAD_TYPE
from fetalview.formats.tables import cells
from fetalview.formats.tables.clock import compute_elapsed_s, parse_clock, parse_spreadsheet_date
from fetalview.formats.tables.grid import round_rate_hz
from fetalview.formats.tables.names import parse_setting, parse_time_unit

UNUSED_TYPE = "unused"
"""Type of a column that the file declares not to be a channel."""
_NUMBER_REGEX = r"(\d+(?:[.,]\d+)?(?:e[-+]?\d{1,2})?)"
_RATE_PATTERN = re.compile(
    r"\b(?:fs|srate|sampl\w+[ _]?(?:rate|freq\w*)|abtastrate)\W*(?:hz\W*)?"
    r"(\d+(?:\.\d+|,\d\d?)?)\s*(khz|hz|hertz|sps|(?:samples|columns)\b|$)",
    re.I,
)
_INTERVAL_PATTERNS = (
    re.compile(
        rf"^\W*(?:(?:sampl\w+[ _]?)?interval|sampl\w+[ _]?period|dt)\W+{_NUMBER_REGEX}\s*(\w+)",
        re.I,
    ),
    re.compile(rf"^\W*{_NUMBER_REGEX}\s*(\w+)/sample", re.I),
)
_KEY_REGEXES = {
    "columns": r"columns?(names)?",
    "names": r"(channel|signal|lead)(title|name|label)s?|labels?|leads?|channels?|channel\.name",
    "units": r"(channel|signal|y)?units?(names?)?|channel\.unit",
    "ranges": r"range",
    "kinds": r"sensors?|channeltypes?|channel\.type",
    "enabled": r"channel\.enabled?",
    "count": r"(numberof|n|num)channels",
    "serial": r"exceldatetime",
    "date": r"(start|recording|recorded)?date",
    "time": r"(start|orig|date)?time|start|recordingon",
}
_PROSE_UNIT_PATTERN = re.compile(r"\bin ((?:micro|milli)?volts|[uµμm]V)\b")
_TYPE_ALIASES = {
    "electrography": LEAD_TYPE,
    "raw": LEAD_TYPE,
    "unknown": "",
    "beating rate": "heart rate",
}


@dataclass(frozen=True)
class Preamble:
    """Parsed preamble. Each list is empty or aligned with the table's last columns."""

    fs_hz: float | None = None
    start: datetime | None = None
    names: Sequence[str] = ()
    units: Sequence[str] = ()
    column_types: Sequence[str] = ()
    # One unit for all leads.
    unit: str = ""
    # Number of leads, which come first. If negative, the number of trailing other channels.
    n_leads: int | None = None
    # Indices of the parsed lines, none of which is a row of column names.
    parsed_indices: frozenset[int] = frozenset()


def read_preamble(lines: Sequence[str]) -> Preamble:
    """Parse `lines`, whose cells are tab-separated."""
    settings: dict[str, list[str]] = defaultdict(list)
    parsed_indices = set(find_channel_list(lines))
    channel_lines = [lines[index].strip() for index in sorted(parsed_indices)[1:]]
    key_prefix = ""
    for index, line in enumerate(lines):
        if parse_declared_rate_hz([line.partition("\t")[0] + " " + "".join(line.split("\t")[1:2])]):
            parsed_indices.add(index)
        for key, values in _parse_line_settings(line):
            parsed_indices.add(index)
            key_prefix = "channel." if key == "channels" and not any(values) else key_prefix
            key = key_prefix + key if key in ("name", "type", "unit", "enable", "enabled") else key
            if key == "channels" and values[0].isdecimal():
                key = "nchannels"
            field = next(
                (f for f, pattern in _KEY_REGEXES.items() if re.fullmatch(pattern, key)), None
            )
            if field and (any(values) or key != "channels"):
                settings[field] += values
    names = channel_lines[::2] or settings["names"]
    units = channel_lines[1::2] or _resolve_units(settings["units"], settings["ranges"])
    column_types = [normalize_channel_type(column_type) for column_type in settings["kinds"]]
    if len(settings["columns"]) == len(names):  # Only some columns are channels.
        column_types = [
            (column_type or LEAD_TYPE) if name else UNUSED_TYPE
            for name, column_type in zip(names, [*column_types, *[""] * len(names)], strict=False)
        ]
        names = [name or column for name, column in zip(names, settings["columns"], strict=True)]
    for index, enabled_text in enumerate(settings["enabled"][: len(column_types)]):
        if enabled_text.lower() in ("no", "false", "0"):
            column_types[index] = UNUSED_TYPE
    text = "\n".join(line[:500] for line in lines)
    unit_match = _PROSE_UNIT_PATTERN.search(text)
    # OpenBCI writes µV, but only its older versions declare the unit.
    unit = unit_match[1] if unit_match else "uV" if re.match(r"\W*OpenBCI Raw", text) else ""
    if len(units) == 1 and len(names) != 1:
        unit, units = units[0] if is_unit(units[0]) else unit, []
    channel_count = next((int(n) for n in settings["count"] if re.fullmatch("[0-9]{1,4}", n)), None)
    json_lines = [
        f"{key}: {values[0]}" for line in lines for key, values in _parse_json_settings(line)
    ]
    return Preamble(
        fs_hz=parse_declared_rate_hz([*json_lines, *lines]),
        start=_parse_start(settings),
        names=names or settings["columns"],
        units=units,
        column_types=column_types,
        unit=unit,
        n_leads=channel_count or (-3 if re.search(r"(?i)columns.*\b(accel|aux)", text) else None),
        parsed_indices=frozenset(parsed_indices),
    )


def normalize_channel_type(column_type: str) -> str:
    """Map a vendor's channel type to the term used by role inference."""
    return _TYPE_ALIASES.get(column_type.lower(), column_type)


def find_channel_list(lines: Sequence[str]) -> range:
    """Return the line indices of a count such as "2 channels" and its names and units."""
    for index, line in enumerate(lines):
        if "chan" in line and (match := re.fullmatch("([0-9]{1,4}) channels?", line.strip())):
            line_range = range(index, index + 2 * int(match[1]) + 1)
            if line_range.stop <= len(lines) and any("/sample" in line for line in lines[:index]):
                return line_range
    return range(0)


def parse_declared_rate_hz(lines: Sequence[str]) -> float | None:
    """Parse a rate such as "Sampling rate: 500 Hz", "Interval= 0.002 s" or "2 msec/sample"."""
    for line in lines:
        line, fs_hz = line[:200].strip(), None
        if match := _RATE_PATTERN.search(line):
            fs_hz = float(match[1].replace(",", ".")) * (1000 if match[2].lower() == "khz" else 1)
        elif match := next(
            filter(None, (pattern.search(line) for pattern in _INTERVAL_PATTERNS)), None
        ):
            fs_hz = parse_interval_rate_hz(match[1], match[2])
        if fs_hz and is_valid_rate(fs_hz):
            return fs_hz
    return None


def parse_interval_rate_hz(digits: str, unit: str) -> float | None:
    """Return the rate for a sampling interval, assumed rounded if it has four or more digits."""
    seconds_per_unit = TIME_UNITS.get(parse_time_unit(unit) or "")
    interval = cells.parse_number(digits.replace(",", "."), ".")
    if not (seconds_per_unit and interval and is_valid_rate(1 / interval / seconds_per_unit)):
        return None
    significant_digits = len(re.sub(r"[eE].*|\D", "", digits).strip("0"))
    return round_rate_hz(
        1 / interval / seconds_per_unit,
        5 * 10.0**-significant_digits if significant_digits > 3 else 0,
    )


def _parse_line_settings(line: str) -> Iterator[tuple[str, list[str]]]:
    if json_items := list(_parse_json_settings(line)):
        yield from json_items
    elif setting := parse_setting(line):
        key, values = setting
        if len(values) == 1 and re.fullmatch("channels|labels|columns|units|leads", key):
            values = re.split(" *[,;] *", values[0])
        yield key, values
    elif match := re.fullmatch(r"(?i)(lead|unit)[,;] *([^\t,;]+)", line):
        yield match[1].lower(), [match[2]]  # Above a single column.


def _parse_json_settings(line: str) -> Iterator[tuple[str, list[str]]]:
    """Yield settings from a JSON object, or one per device. Lists align with the last columns."""
    if not re.match(r"[#% ]*\{", line):
        return
    with suppress(ValueError, RecursionError):
        document = json.loads(line.lstrip("#% "))
        for device_settings in [
            value for value in document.values() if isinstance(value, dict)
        ] or [document]:
            column_count = (
                len(columns) if isinstance(columns := device_settings.get("column"), list) else 0
            )
            for key, value in device_settings.items():
                values = [str(v) for v in value] if isinstance(value, list) else [str(value)]
                padding = [""] * (column_count - len(values)) if isinstance(value, list) else []
                key = re.sub(r"[\s_]", "", key).lower()
                if values and not (key == "channels" and values[0].isdecimal()):
                    yield key, padding + values


def _resolve_units(units: list[str], ranges: list[str]) -> list[str]:
    """Merge units and ranges: LabChart omits a unit equal to that of its range, as in 2.0 mV."""
    range_units = [re.sub(r"^[-+±\d., ]*", "", text) for text in ranges]
    if not all(map(is_unit, range_units)) and not units:
        return [unit if is_unit(unit) else "" for unit in range_units]
    if len(units) > len(ranges):
        return [unit.strip("*") for unit in units]
    padded_units = [*units, *[""] * len(ranges)]
    return [
        unit.strip("*") or range_unit
        for unit, range_unit in zip(padded_units, range_units, strict=False)
    ]


def _parse_start(settings: dict[str, list[str]]) -> datetime | None:
    if settings["serial"] and (
        days := cells.parse_number(settings["serial"][0].replace(",", "."), ".")
    ):
        return parse_spreadsheet_date(days)
    date, time = ("".join(settings[field][:1]) for field in ("date", "time"))
    timestamp = parse_clock(f"{date} {time}".strip()) or parse_clock(time)
    return compute_elapsed_s([timestamp], [])[1] if timestamp else None
