"""The text header of a WFDB record."""

import re
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from pathlib import Path

from fetalview.core import FetalviewError
from fetalview.formats.shared import limits
from fetalview.formats.shared.options import is_valid_rate
from fetalview.formats.shared.random_access import build_corrupt_error, decode_field

FORMAT_BITS = {8: 8, 16: 16, 24: 24, 32: 32, 61: 16, 80: 8, 160: 16, 212: 12, 310: 10, 311: 10}
FLAC_BITS = {508: 8, 516: 16, 524: 24}
NULL_FORMAT, NULL_NAME = 0, "~"
_FORMAT_PATTERN = re.compile(r"(\d{1,3})(?:x(\d{1,9}))?(?::(\d{1,9}))?(?:\+(\d{1,15}))?")
_GAIN_PATTERN = re.compile(r"([-+.\deE]+)(?:\((-?\d{1,15})\))?(?:/(.*))?")


@dataclass(frozen=True)
class SignalLine:
    """Fields of one signal specification line."""

    file: str
    format: int
    samples_per_frame: int
    skew: int
    offset: int
    gain: float
    baseline: int
    unit: str
    initial_value: int
    label: str


@dataclass(frozen=True)
class WfdbHeader:
    """Parsed header, with either `signals` or `segments`, which are (name, frame count) pairs."""

    path: Path
    frame_hz: float
    # None if it must be derived from the size of the signal files.
    n_frames: int | None
    start: datetime | None
    undated_start: time | None
    signals: tuple[SignalLine, ...]
    segments: tuple[tuple[str, int], ...]
    comments: tuple[str, ...]
    notes: tuple[str, ...]

    def resolve_path(self, name: str) -> Path:
        """Return the path of the file `name`. Raise if it is outside the header's directory."""
        if re.match(r"[/\\]|\w:", name) or ".." in re.split(r"[/\\]", name) or "\0" in name:
            raise FetalviewError(
                f"{self.path}: names {name!r}, which is outside its directory; "
                "put that file beside the header and name it there"
            )
        return self.path.parent / name


def read_wfdb_header(path: Path) -> WfdbHeader:
    limits.check_limit(path, path.stat().st_size, limits.MAX_HEADER_BYTES, "bytes of header")
    text = decode_field(path.read_bytes())[0].removeprefix("\ufeff")
    lines = [line for line in map(str.strip, re.split(r"[\r\n]+", text)) if line]
    comments = tuple(line[1:].strip() for line in lines if line.startswith("#"))
    lines = [line for line in lines if not line.startswith("#")]
    line = lines[0] if lines else ""
    try:
        name, signal_count_text, *optional_fields = line.split()
        frame_hz = float(re.split(r"[/(]", optional_fields[0])[0]) if optional_fields else 250.0
        n_frames = int(optional_fields[1]) if len(optional_fields) > 1 else 0
        n_segments = int(match[1]) if (match := re.search(r"/(-?\d+)$", name)) else 0
        limits.check_limit(path, int(signal_count_text), limits.MAX_CHANNELS, "signals")
        # The record name may have a directory prefix and may itself be a number.
        if n_segments and len(lines) > 1 and len(lines[1].split()) > 2:
            n_segments = 0
        limits.check_limit(path, n_segments, limits.MAX_SEGMENTS, "segments")
        expected_line_count = n_segments or int(signal_count_text)
        if not is_valid_rate(frame_hz) or not 0 <= n_frames < 2**53 or expected_line_count < 0:
            raise ValueError
        if len(lines) <= expected_line_count:
            raise FetalviewError(
                f"{path}: declares {expected_line_count} "
                f"{'segments' if n_segments else 'signals'} but describes {len(lines) - 1}; "
                "obtain an intact copy of the header"
            )
        signals, segments = [], []
        for line in lines[1 : expected_line_count + 1]:
            if n_segments:
                segment_name, frame_count_text = line.split()[:2]
                if not 0 <= int(frame_count_text) < 2**53:
                    raise ValueError
                segments.append((segment_name, int(frame_count_text)))
            else:
                signals.append(_parse_signal_line(line, path))
    except ValueError:
        raise build_corrupt_error(path, f"{line[:60]!r} is not a line of a WFDB header") from None
    notes = [] if optional_fields else ["the header gives no rate, which in WFDB means 250 Hz"]
    start, undated_start = _parse_start(optional_fields[2:4], notes)
    return WfdbHeader(
        path,
        frame_hz,
        n_frames or None,
        start,
        undated_start,
        tuple(signals),
        tuple(segments),
        comments,
        tuple(notes),
    )


def _parse_signal_line(line: str, path: Path) -> SignalLine:
    file, format_field, *optional_fields = line.split(None, 8)
    format_match = _FORMAT_PATTERN.fullmatch(format_field)
    gain_match = _GAIN_PATTERN.fullmatch(optional_fields[0] if optional_fields else "0")
    if not format_match or not gain_match:
        raise ValueError
    if int(format_match[1]) not in (*FORMAT_BITS, *FLAC_BITS, NULL_FORMAT):
        raise build_corrupt_error(path, f"WFDB has no sample format {format_match[1]}")
    # Resolution, ADC zero, initial value, checksum and block size; the label follows the last one
    # present.
    integer_fields: list[int] = []
    for field in optional_fields[1:6]:
        if not re.fullmatch(r"[-+]?\d{1,15}", field):
            break
        integer_fields.append(int(field))
    adc_zero = integer_fields[1] if len(integer_fields) > 1 else 0
    gain = float(gain_match[1])
    if gain and not 1e-30 < abs(gain) < 1e30:
        raise ValueError
    return SignalLine(
        file=file,
        format=int(format_match[1]),
        samples_per_frame=int(format_match[2] or 1) or 1,
        skew=int(format_match[3] or 0),
        offset=int(format_match[4] or 0),
        # A gain of zero means uncalibrated; a gain without a unit is per millivolt.
        gain=gain or 200.0,
        baseline=int(gain_match[2]) if gain_match[2] else adc_zero,
        unit=(gain_match[3] or "mV") if gain else "",
        initial_value=integer_fields[2] if len(integer_fields) > 2 else adc_zero,
        label=" ".join(optional_fields[1 + len(integer_fields) :]),
    )


def _parse_start(fields: list[str], notes: list[str]) -> tuple[datetime | None, time | None]:
    """Return (start, None) or (None, time of day). Midnight without a date means unknown."""
    if not fields:
        return None, None
    try:
        if "/" in fields[0]:  # A date without a time.
            fields = ["0", fields[0]]
        parts = [float(part) for part in fields[0].split(":")]
        if len(parts) > 3 or not all(
            0 <= part < limit for part, limit in zip(reversed(parts), (60, 60, 24), strict=False)
        ):
            raise ValueError
        time_of_day = timedelta(
            seconds=sum(p * 60**power for power, p in enumerate(reversed(parts)))
        )
        if len(fields) < 2 or not fields[1].strip("0/"):
            return None, (datetime.min + time_of_day).time() if time_of_day else None
        day, month, year = map(int, fields[1].split("/"))
        return datetime(year, month, day) + time_of_day, None
    except ValueError, OverflowError:
        notes.append(
            f"the start {' '.join(fields)!r} is not a valid time and date; the start is unknown"
        )
        return None, None
