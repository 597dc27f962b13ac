"""EDF and BDF header parsing, with validation against the file and safe repairs."""

import math
import re
from dataclasses import dataclass
from datetime import datetime, time

from fetalview.formats.shared import limits
from fetalview.formats.shared.random_access import (
    RandomAccessFile,
    build_corrupt_error,
    decode_field,
)

EDF_MAGIC, BDF_MAGIC = b"0       ", b"\xffBIOSEMI"
MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
UNKNOWN_DATE = datetime(1985, 1, 1).date()
MAIN_WIDTHS = (8, 80, 80, 8, 8, 8, 44, 8, 8, 4)
SIGNAL_WIDTHS = (16, 80, 8, 8, 8, 8, 8, 80, 8, 32)
_NUMBER_REGEX = r"((?:\d+(?:[.,]\d+)?|\.\d+)(?:e[-+]?\d)?)"
# EEG systems call the high-pass the "low-frequency filter" and may give a time constant.
_FILTER_PATTERN = re.compile(
    r"(?<![a-z])(?:(?P<high>(?:(?:HPF?|high[ -]?pass)\W*)?(?P<constant>TC|tau|time ?const\w*)"
    r"|HPF?|LFF|high[ -]?pass|low[ -]?cut)|(?P<low>LPF?|HFF|low[ -]?pass|high[ -]?cut)"
    rf"|(?P<notch>NF?|notch|CombF))\s*[:=]?\s*(?P<value>{_NUMBER_REGEX})\s*"
    r"(?P<unit>[mk]?Hz|m?s(?:ec\w*)?\b)?",
    re.I,
)
_BAND_PATTERN = re.compile(
    rf"(?:^|\b(?:BPF?|band[ -]?pass)\W*?){_NUMBER_REGEX} *(m?Hz)? *- *{_NUMBER_REGEX} *(k?Hz)", re.I
)


@dataclass(frozen=True)
class SignalHeader:
    """Header fields of one signal."""

    label: str
    transducer: str
    unit: str
    physical_min: float
    physical_max: float
    digital_min: int
    digital_max: int
    prefilter: str
    samples_per_record: int
    reserved: str
    # Byte offset within a data record.
    offset: int

    @property
    def is_annotation(self) -> bool:
        return self.label.lower() in ("edf annotations", "bdf annotations")


@dataclass(frozen=True)
class EdfHeader:
    """Parsed EDF header. `repairs` describes each departure from the specification."""

    bytes_per_sample: int
    patient: str
    recording: str
    start: datetime | None
    undated_start: time | None
    reserved: str
    n_records: int
    record_s: float
    signals: tuple[SignalHeader, ...]
    data_offset: int
    record_bytes: int
    repairs: tuple[str, ...]


def is_edf(leading_bytes: bytes) -> bool:
    """Return whether `leading_bytes` starts an EDF or BDF header.

    A text table may also start with "0" and spaces, but contains newlines.
    """
    return leading_bytes.startswith(BDF_MAGIC) or (
        leading_bytes[:8].rstrip(b" \0") == b"0"
        and len(leading_bytes) >= 8
        and b"\n" not in leading_bytes[:256]
    )


def read_edf_header(file: RandomAccessFile) -> EdfHeader:
    return _HeaderParser(file).parse_header()


class _HeaderParser:
    def __init__(self, file: RandomAccessFile) -> None:
        self.file, self.path = file, file.path
        self.repairs: list[str] = []

    def parse_text(self, raw_field: bytes, field: str) -> str:
        text, encoding = decode_field(raw_field.replace(b"\0", b" ").strip())
        if not text.isascii():
            self.repairs.append(f"the {field} {text!r} is not ASCII and was read as {encoding}")
        return text

    def parse_float(self, raw_field: bytes, field: str) -> float:
        text = raw_field.decode("latin-1").strip(" \0")
        if "," in text:
            self.repairs.append(f"the {field} {text!r} was read with its decimal comma as a point")
        try:
            value = float(text.replace(",", "."))
        except ValueError:
            value = math.nan
        if not abs(value) < 1e30:
            raise build_corrupt_error(
                self.path, f"the {field} in its header, {text!r}, is not a number"
            )
        return value

    def parse_int(self, raw_field: bytes, field: str, minimum: float = -math.inf) -> int:
        value = self.parse_float(raw_field, field)
        if value != int(value) or value < minimum:
            raise build_corrupt_error(
                self.path, f"the {field} in its header, {value:g}, is out of range"
            )
        return int(value)

    def parse_header(self) -> EdfHeader:
        if self.file.size < 256:
            raise build_corrupt_error(self.path, "it ends inside its header")
        fields = [column[0] for column in _split_columns(self.file.read(0, 256), MAIN_WIDTHS, 1)]
        magic, patient, recording, date, time_field, size_field, reserved = fields[:7]
        record_count_field, duration, signal_count_field = fields[7:]
        bytes_per_sample = 3 if magic == BDF_MAGIC else 2
        n_signals = self.parse_int(signal_count_field, "number of signals", 1)
        limits.check_limit(self.path, n_signals, limits.MAX_CHANNELS, "signals")
        data_offset = 256 * (n_signals + 1)
        if self.file.size < data_offset:
            raise build_corrupt_error(
                self.path, f"it ends inside the header of its {n_signals} signals"
            )
        if self.parse_int(size_field, "header size") != data_offset:
            raise build_corrupt_error(
                self.path, f"its header size does not match its {n_signals} signals"
            )
        signals = self.parse_signals(n_signals, bytes_per_sample)
        record_bytes = bytes_per_sample * sum(signal.samples_per_record for signal in signals)
        limits.check_limit(
            self.path, record_bytes, limits.MAX_RECORD_BYTES, "bytes in a data record"
        )
        recording_text = self.parse_text(recording, "recording field")
        start = self.parse_start(
            date.decode("latin-1"), time_field.decode("latin-1"), recording_text
        )
        # EDF+ encodes an unknown date as "Startdate X", with the earliest date in the date field.
        is_undated = (
            start and start.date() == UNKNOWN_DATE and re.match("(?i)Startdate X", recording_text)
        )
        return EdfHeader(
            bytes_per_sample=bytes_per_sample,
            patient=self.parse_text(patient, "patient field"),
            recording=recording_text,
            start=None if is_undated else start,
            undated_start=start.time() if start and is_undated and start.time() != time() else None,
            reserved=reserved.decode("latin-1").strip(),
            n_records=self.parse_record_count(
                record_count_field, self.file.size - data_offset, record_bytes
            ),
            record_s=self.parse_float(duration, "record duration"),
            signals=signals,
            data_offset=data_offset,
            record_bytes=record_bytes,
            repairs=tuple(self.repairs),
        )

    def parse_signals(self, signal_count: int, bytes_per_sample: int) -> tuple[SignalHeader, ...]:
        signals, offset = [], 0
        columns = _split_columns(
            self.file.read(256, 256 * signal_count), SIGNAL_WIDTHS, signal_count
        )
        for label, transducer, unit, *ranges, prefilter, count_field, reserved in zip(
            *columns, strict=True
        ):
            if b"DF Annotations" in label:  # Unused limits, sometimes omitted.
                ranges = [b"0", b"1", b"0", b"1"]
            physical_min, physical_max, digital_min, digital_max = ranges
            signals.append(
                SignalHeader(
                    self.parse_text(label, "label"),
                    transducer.decode("latin-1").strip(),
                    self.parse_text(unit, "unit"),
                    self.parse_float(physical_min, "physical minimum"),
                    self.parse_float(physical_max, "physical maximum"),
                    self.parse_int(digital_min, "digital minimum"),
                    self.parse_int(digital_max, "digital maximum"),
                    prefilter.decode("latin-1").strip(),
                    self.parse_int(count_field, "number of samples in a record", 0),
                    reserved.decode("latin-1").strip(),
                    offset,
                )
            )
            offset += bytes_per_sample * signals[-1].samples_per_record
        return tuple(signals)

    def parse_record_count(self, raw_field: bytes, data_bytes: int, record_bytes: int) -> int:
        declared_count = self.parse_int(raw_field, "number of data records", -1)
        actual_count = data_bytes // record_bytes if record_bytes else 0
        if not actual_count:
            raise build_corrupt_error(self.path, "it ends before its first data record does")
        if declared_count <= 0:
            self.repairs.append(
                f"the record count is {declared_count}, as in a recording that was not closed; "
                f"the {actual_count} records in the file were read"
            )
            return actual_count
        # A truncated copy is still readable, but a mismatch this large indicates corruption.
        if declared_count > 100 * (actual_count + 1):
            raise build_corrupt_error(
                self.path,
                f"its header declares {declared_count:,} records but it holds {actual_count:,}",
            )
        if declared_count > actual_count:
            self.repairs.append(
                f"the file is truncated: {actual_count} complete records of the "
                f"{declared_count} in its header were read"
            )
        elif trailing_bytes := data_bytes - declared_count * record_bytes:
            self.repairs.append(
                f"{trailing_bytes} trailing bytes after the {declared_count} records in the "
                "header were skipped"
            )
        return min(declared_count, actual_count)

    def parse_start(self, date: str, time: str, recording: str) -> datetime | None:
        # EDF+ stores the four-digit year in the recording field.
        date_match = re.match(rf"Startdate (\d\d)-({'|'.join(MONTHS)})-(\d{{4}})", recording, re.I)
        try:
            hour, minute, second = map(int, re.findall(r"\d+", time))
            if date_match:
                day = int(date_match[1])
                month = MONTHS.index(date_match[2].upper()) + 1
                year = int(date_match[3])
            else:
                day, month, year = map(int, re.findall(r"\d+", date))
                year += 1900 if year >= 85 else 2000
            start = datetime(year, month, day, hour, minute, second)
        except ValueError:
            self.repairs.append(
                f"the start {date!r} {time!r} is not a valid date and time; the start is unknown"
            )
            return None
        for field, text in (("date", date), ("time", time)):
            if not re.fullmatch(r"\d\d\.\d\d\.(\d\d|yy)", text):
                self.repairs.append(f"the start {field} {text!r} was read as if written with dots")
        return start


def _split_columns(data: bytes, widths: tuple[int, ...], signal_count: int) -> list[list[bytes]]:
    columns, offset = [], 0
    for width in widths:
        columns.append(
            [data[offset + i * width : offset + (i + 1) * width] for i in range(signal_count)]
        )
        offset += width * signal_count
    return columns


def parse_prefilter(text: str) -> tuple[float | None, float | None, float | None]:
    """Return (high-pass, low-pass, notch) in Hz from text such as "HP:0.1Hz LP:75Hz N:50Hz"."""
    cutoffs_hz: dict[str, float] = {}
    if band := _BAND_PATTERN.search(text):
        text = f"HP:{band[1]}{band[2] or band[4]} LP:{band[3]}{band[4]} {text}"
    for match in _FILTER_PATTERN.finditer(text):
        filter_type = next(name for name in ("high", "low", "notch") if match[name])
        value, unit = float(match["value"].replace(",", ".")), (match["unit"] or "").lower()
        if not 1e-9 < value < 1e9:
            continue
        if unit.endswith("hz"):
            cutoffs_hz[filter_type] = value * {"mhz": 1e-3, "khz": 1e3, "hz": 1.0}[unit]
        elif unit or match["constant"]:
            cutoffs_hz[filter_type] = 1 / (
                2 * math.pi * value * (1e-3 if unit.startswith("m") else 1)
            )
        else:
            cutoffs_hz[filter_type] = value
    # An envelope is high-pass filtered, rectified, then low-pass filtered: only the last cutoff
    # applies.
    if cutoffs_hz.get("high", 0) >= cutoffs_hz.get("low", math.inf):
        del cutoffs_hz["high"]
    return cutoffs_hz.get("high"), cutoffs_hz.get("low"), cutoffs_hz.get("notch")
