"""Conversion of an MNE `Raw`, restoring channel units: MNE reports nearly all as volts."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fetalview.core import MICROVOLT, FetalviewError, Floats, Recording, Role, SampleSource
from fetalview.core.exclusions import BAD_CHANNEL, BOUNDARY
from fetalview.core.marks import join_channels
from fetalview.formats.edf.header import read_edf_header
from fetalview.formats.shared import limits
from fetalview.formats.shared.assembly import ScaledSource, Signal, assemble_recording
from fetalview.formats.shared.calibration import parse_unit
from fetalview.formats.shared.mark_rows import MarkRow, parse_mark_text, split_mark_rows
from fetalview.formats.shared.options import NO_OPTIONS, ReadOptions
from fetalview.formats.shared.random_access import RandomAccessFile, build_corrupt_error
from fetalview.formats.shared.role_inference import is_unit_applicable
from fetalview.formats.shared.triggers import find_trigger_events
from fetalview.formats.tables.matrix import fingerprint_columns

_FIFF_VOLT = 107
# MNE converts these EDF units to volts, and leaves other units as stored.
_EDF_VOLTAGE_UNITS = ("uV", "µV", "μV", "\x83\xcaV", "mV")
# Channel types that MNE assigns by default.
_DEFAULT_TYPES = ("eeg", "misc")
# MNE's readers and log level are not thread-safe.
MNE_LOCK = threading.RLock()


@dataclass(frozen=True)
class _LazyRawSource:
    """Sample source for one channel of a `Raw` that is not preloaded."""

    raw: Any
    index: int
    factor: float

    def __len__(self) -> int:
        return int(self.raw.n_times)

    def read(self, start: int, stop: int) -> Floats:
        try:
            with MNE_LOCK, np.errstate(all="ignore"):
                (values,) = self.raw.get_data([self.index], start, stop, verbose="error")
        except MemoryError:
            raise
        except Exception as error:  # Corrupt files raise many exception types.
            raise build_corrupt_error(
                self.raw.filenames[0], "is truncated, damaged or missing"
            ) from error
        return ScaledSource(values, self.factor).read(0, len(values))


def from_mne(raw: Any, name: str = "MNE recording") -> Recording:
    """Convert an MNE `Raw`, including its annotations, start time and passband.

    The samples are copied, and volts are converted to µV.
    """
    samples = raw.get_data()
    recording = build_mne_recording(
        raw, name, samples, iter_annotation_rows(raw.annotations, raw.first_time)
    )
    return replace(recording, fingerprint=fingerprint_columns(list(samples)))


def iter_annotation_rows(mne_annotations: Any, origin_s: float) -> Iterator[MarkRow]:
    """Yield one row per MNE annotation; for a beat, one per associated channel."""
    for onset_s, duration_s, text, channels in zip(
        mne_annotations.onset,
        mne_annotations.duration,
        mne_annotations.description,
        mne_annotations.ch_names,
        strict=True,
    ):
        if text == BOUNDARY:  # In EEGLAB its duration is that of the removed data.
            duration_s = 0.0
        row = parse_mark_text(str(text), ())._replace(
            onset_s=round(float(onset_s - origin_s), 9), duration_s=float(duration_s)
        )
        if row.is_beat and len(channels):
            yield from (row._replace(channel=channel) for channel in map(str, channels))
        else:
            yield row._replace(channel=join_channels(map(str, channels)))


def build_mne_recording(
    raw: Any,
    file: str | Path,
    samples: Floats | None,
    marks: Iterator[MarkRow],
    options: ReadOptions = NO_OPTIONS,
    notes: Sequence[str] = (),
) -> Recording:
    """Build a recording from `raw`. If `samples` is None, they are read lazily."""
    info, fs_hz, channel_types = raw.info, float(raw.info["sfreq"]), raw.get_channel_types()
    limits.check_channel_count(file, len(channel_types))

    def build_source(index: int, scale: float, factor: float) -> SampleSource:
        if samples is None:
            return _LazyRawSource(raw, index, scale * factor)
        return ScaledSource(samples[index], scale * factor)

    signals = [
        Signal(
            label,
            unit,
            fs_hz,
            partial(build_source, index, scale),
            highpass_hz=float(info["highpass"]) or None,
            lowpass_hz=float(info["lowpass"]) if info["lowpass"] < fs_hz / 2 else None,
            kind="" if channel_types[index] in _DEFAULT_TYPES else channel_types[index],
        )
        for index, (label, (unit, scale)) in enumerate(
            zip(raw.ch_names, _iter_units(raw), strict=True)
        )
    ]
    rows = list(marks)
    rows += (MarkRow(0.0, int(raw.n_times) / fs_hz, BAD_CHANNEL, label) for label in info["bads"])
    # If a combined trigger channel exists, the others are its individual bits.
    triggers = [signal for signal in signals if signal.kind == "stim"]
    for signal in [s for s in triggers if s.label in ("STI101", "STI 014")][:1] or triggers:
        mask = 0xFFFF if signal.label == "Status" else -1
        events = find_trigger_events(file, signal.source(1.0), fs_hz, mask)
        rows += [MarkRow(event.onset_s, 0.0, event.label) for event in events]
    limits.check_mark_count(file, len(rows))
    name = file.name if isinstance(file, Path) else file
    beats, spans = split_mark_rows(rows, name)
    start = info["meas_date"] and info["meas_date"].replace(tzinfo=None) + timedelta(
        seconds=raw.first_time
    )
    recording = assemble_recording(
        file, signals, options, notes, start=start, beats=beats, spans=spans
    )
    # MNE types every EDF channel as EEG, so use its types only if no label gives a role.
    if recording.roles == {Role.OTHER}:
        typed_channels = zip(recording.channels, channel_types, strict=True)
        eeg_labels = [
            c.label
            for c, channel_type in typed_channels
            if channel_type == "eeg" and c.unit == MICROVOLT
        ]
        return recording.assign(dict.fromkeys(eeg_labels, Role.EEG) | dict(options.roles))
    return recording


def _iter_units(raw: Any) -> Iterator[tuple[str, float]]:
    """Yield each channel's unit and the factor that converts MNE's values to it."""
    source_path = Path(raw.filenames[0] or "") if len(raw.filenames) else Path()
    suffix, header_units = source_path.suffix.lower(), {}
    if suffix in (".edf", ".bdf"):
        with suppress(OSError, FetalviewError):
            signals = read_edf_header(RandomAccessFile(source_path)).signals
            header_units = {signal.label: signal.unit for signal in signals}
    # Only this private attribute holds the file's unit ("n/a" if it is not an SI unit).
    original_units = getattr(raw, "_orig_units", None) or {}
    for channel, channel_type in zip(raw.info["chs"], raw.get_channel_types(), strict=True):
        label = channel["ch_name"]
        unit = original_units.get(label)
        # MNE leaves a GDF channel unscaled if it does not know its unit.
        if channel_type == "stim" or (suffix == ".gdf" and label in _list_unscaled_labels(raw)):
            yield "", 1.0
        elif header_units.get(label) and header_units[label] not in _EDF_VOLTAGE_UNITS:
            yield header_units[label], 1.0
        elif label in header_units and header_units[label] in _EDF_VOLTAGE_UNITS:
            yield "V", 1.0
        elif unit is not None:
            is_voltage = parse_unit(unit)[0] == MICROVOLT
            is_range_scaled = suffix not in (".edf", ".bdf", ".gdf") and not is_voltage
            yield "V" if is_voltage else unit, 1 / channel["range"] if is_range_scaled else 1.0
        elif channel["unit"] == _FIFF_VOLT and is_unit_applicable(label, MICROVOLT):
            yield "V", 1.0
        else:  # EEGLAB stores no units, so MNE assumed µV.
            yield "", 1e6 if suffix in (".set", ".fdt") else 1.0


def _list_unscaled_labels(raw: Any) -> list[str]:
    header = raw._raw_extras[0]
    return [
        name for name, gain in zip(header["ch_names"], header["units"], strict=False) if gain == 1
    ]
