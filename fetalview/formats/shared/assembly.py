"""Assembly of a `Recording` from parsed signals, resolving labels, units and roles."""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fetalview.core import (
    UNCALIBRATED,
    Channel,
    FetalviewError,
    Floats,
    Recording,
    Role,
    SampleSource,
    UsageError,
)
from fetalview.core.marks import join_channels
from fetalview.formats.shared import limits
from fetalview.formats.shared.calibration import Scale, is_unit, parse_unit
from fetalview.formats.shared.options import ReadOptions, is_valid_rate
from fetalview.formats.shared.random_access import build_corrupt_error
from fetalview.formats.shared.role_inference import (
    infer_roles_from_labels,
    infer_roles_from_signals,
    is_unit_applicable,
    rename_cap_electrodes,
)

_METADATA_FIELDS = ("highpass_hz", "lowpass_hz", "notch_hz", "transducer", "ecg_removed_by")


@dataclass(frozen=True)
class Signal:
    """A channel as declared in its file.

    `source` builds the sample source from the conversion factor to the internal unit.
    """

    label: str
    unit: str
    fs_hz: float
    source: Callable[[float], SampleSource]
    role: Role | None = None
    highpass_hz: float | None = None
    lowpass_hz: float | None = None
    notch_hz: float | None = None
    transducer: str = ""
    ecg_removed_by: str = ""
    # Channel type or sensor, if the file declares one in addition to the label.
    kind: str = ""

    @classmethod
    def from_samples(
        cls, label: str, unit: str, fs_hz: float, samples: NDArray[Any], **fields: Any
    ) -> Signal:
        return cls(label, unit, fs_hz, partial(ScaledSource, samples), **fields)


@dataclass(frozen=True)
class ScaledSource:
    """In-memory samples of any dtype, scaled on read to avoid a second copy."""

    raw_samples: NDArray[Any]
    factor: float
    offset: float = 0.0

    def __len__(self) -> int:
        return len(self.raw_samples)

    def read(self, start: int, stop: int) -> Floats:
        values = self.raw_samples[start:stop].astype(np.float64)
        with np.errstate(over="ignore", invalid="ignore"):
            values *= self.factor
            values += self.offset
        values[np.isinf(values)] = np.nan
        return values


class ChunkedSource:
    """Sample source made of sorted (start index, source) chunks, with NaN in the gaps."""

    def __init__(self, chunks: Sequence[tuple[int, SampleSource]], sample_count: int) -> None:
        self._start_indices = [start for start, _ in chunks]
        self._sources = [source for _, source in chunks]
        self._sample_count = sample_count
        scales = {getattr(source, "scale", None) for source in self._sources}
        self.scale: Scale | None = scales.pop() if len(scales) == 1 else None

    def __len__(self) -> int:
        return self._sample_count

    def read(self, start: int, stop: int) -> Floats:
        values, filled_count = np.empty(stop - start), 0
        first_chunk = max(bisect_right(self._start_indices, start) - 1, 0)
        for index in range(first_chunk, bisect_right(self._start_indices, stop - 1)):
            chunk_start, source = self._start_indices[index], self._sources[index]
            copy_start, copy_stop = max(start, chunk_start), min(stop, chunk_start + len(source))
            if copy_start < copy_stop:
                values[filled_count : copy_start - start] = np.nan
                values[copy_start - start : copy_stop - start] = source.read(
                    copy_start - chunk_start, copy_stop - chunk_start
                )
                filled_count = max(filled_count, copy_stop - start)
        values[filled_count:] = np.nan
        return values


@dataclass(frozen=True)
class _ZeroAsNanSource:
    """Sample source that maps 0 to NaN: monitors store signal loss as a heart rate of 0."""

    source: SampleSource

    def __len__(self) -> int:
        return len(self.source)

    def read(self, start: int, stop: int) -> Floats:
        values = self.source.read(start, stop)
        # EDF scaling may turn a stored zero into a small nonzero value.
        return np.where(np.abs(values) < 0.5, np.nan, values)


def assemble_recording(
    file: object,
    signals: Sequence[Signal],
    options: ReadOptions,
    warnings: Sequence[str] = (),
    **fields: Any,
) -> Recording:
    """Build a recording from `signals` and apply `options`. `fields` go to `Recording`."""
    limits.check_channel_count(file, len(signals))
    notes = list(warnings)
    labels = make_labels_unique([signal.label for signal in signals], notes)
    units = [_resolve_unit(signal, options) for signal in signals]
    channel_types = [signal.kind for signal in signals]
    if unknown_units := sorted({signal.unit for signal in signals if not is_unit(signal.unit)}):
        notes.append(
            f"unknown unit {', '.join(map(repr, unknown_units))}: values are shown as stored"
        )
    inferred_roles, label_notes = infer_roles_from_labels(
        labels, [unit for unit, _ in units], channel_types
    )
    channels = []
    for signal, label, (unit, factor), role in zip(
        signals, labels, units, inferred_roles, strict=True
    ):
        if not is_valid_rate(signal.fs_hz):
            raise build_corrupt_error(
                file, f"the sampling rate of {label}, {signal.fs_hz:g} Hz, is out of range"
            )
        metadata = {name: getattr(signal, name) for name in _METADATA_FIELDS}
        source = signal.source(factor)
        channels.append(Channel(label, signal.fs_hz, source, unit, signal.role or role, **metadata))
    if not any(channel.n_samples for channel in channels):
        raise FetalviewError(f"{file}: holds no samples; choose another recording")
    recording = Recording(tuple(channels), **{"name": str(file), **fields})
    limits.check_limit(file, recording.duration_s, limits.MAX_DURATION_S, "seconds")
    if options.fs_hz and not any(
        math.isclose(c.fs_hz, options.fs_hz, rel_tol=1e-6) for c in channels
    ):
        notes.append(
            f"the file gives its own rate, {channels[0].fs_hz:g} Hz; "
            f"{options.fs_hz:g} Hz is not used"
        )
    declared_roles = {label: s.role for label, s in zip(labels, signals, strict=True) if s.role}
    declared_roles |= options.roles
    signal_roles, signal_notes = infer_roles_from_signals(channels, channel_types)
    if not set(signal_roles) <= set(declared_roles):
        notes += signal_notes
    if not declared_roles:
        notes += label_notes
    roles = signal_roles | declared_roles
    if new_labels := rename_cap_electrodes(labels):
        recording = _rename_channels(recording, new_labels)
        roles = {new_labels.get(label, label): role for label, role in roles.items()}
        notes.append(
            "the electrodes are numbered in banks, not by the 10-20 system: "
            "{} is named {}, and likewise the others".format(*next(iter(new_labels.items())))
        )
    recording = recording.assign(roles)
    if not declared_roles and recording.roles - {Role.OTHER} == {Role.THORACIC}:
        label = recording.with_role(Role.THORACIC)[0].label
        notes.append(
            f"{label} has the role thoracic (maternal ECG), so there is no fetal signal to "
            "measure; if it is a fetal or neonatal lead, set its role to fetal-ecg or abdominal"
        )
    return replace(
        recording,
        channels=tuple(
            replace(channel, source=_ZeroAsNanSource(channel.source))
            if channel.role is Role.HEART_RATE
            else channel
            for channel in recording.channels
        ),
        warnings=tuple(dict.fromkeys(notes)),
    )


def _rename_channels(recording: Recording, new_labels: dict[str, str]) -> Recording:
    channels = (replace(c, label=new_labels.get(c.label, c.label)) for c in recording.channels)
    spans = (
        replace(span, channel=join_channels(new_labels.get(c, c) for c in span.channels))
        for span in recording.spans
    )
    return replace(recording, channels=tuple(channels), spans=tuple(spans))


def _resolve_unit(signal: Signal, options: ReadOptions) -> tuple[str, float]:
    if options.unit and not is_unit(options.unit):
        raise UsageError(f"{options.unit!r} is not a known unit; use uV, mV or V")
    declared_unit, supplied_unit = parse_unit(signal.unit), parse_unit(options.unit or "")
    return (
        supplied_unit
        if declared_unit[0] == UNCALIBRATED
        and is_unit_applicable(f"{signal.label} {signal.kind}", supplied_unit[0])
        else declared_unit
    )


def make_labels_unique(raw_labels: Sequence[str], notes: list[str]) -> list[str]:
    """Return unique labels: empty ones become ch1, ch2, ..., and duplicates are numbered."""
    printable_labels = (
        "".join(c if c.isprintable() else " " for c in label) for label in raw_labels
    )
    labels = [label.strip() or f"ch{number}" for number, label in enumerate(printable_labels, 1)]
    used_labels, counts, renamed_labels = set(labels), dict[str, int](), []
    for index, label in enumerate(labels):
        if label in counts:
            while labels[index] in used_labels:
                counts[label] += 1
                labels[index] = f"{label} ({counts[label]})"
            used_labels.add(labels[index])
            renamed_labels.append(labels[index])
        counts.setdefault(label, 1)
    if renamed_labels:
        notes.append(f"repeated channel labels were numbered: {', '.join(renamed_labels[:8])}")
    return labels
