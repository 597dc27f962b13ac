"""A uniformly sampled signal, read lazily."""

import math
from dataclasses import dataclass, replace
from typing import Any, Protocol, override

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fetalview.core.roles import Role
from fetalview.core.units import MICROVOLT

type Floats = NDArray[np.float64]


class SampleSource(Protocol):
    """Provider of a channel's samples. Reads must be thread-safe."""

    def __len__(self) -> int: ...

    def read(self, start: int, stop: int) -> Floats:
        """Return samples [`start`, `stop`), with 0 <= start < stop <= len; NaN where missing."""
        ...


class ArraySource:
    """In-memory sample source."""

    def __init__(self, samples: ArrayLike) -> None:
        self._samples = np.ascontiguousarray(samples, dtype=np.float64).view()
        self._samples.flags.writeable = False

    def __len__(self) -> int:
        return len(self._samples)

    def read(self, start: int, stop: int) -> Floats:
        return self._samples[start:stop]


@dataclass(frozen=True)
class Float32Source:
    """Sample source in single precision, the storage format of all results."""

    samples: NDArray[np.float32]

    @classmethod
    def from_channel(cls, channel: Channel) -> Float32Source:
        with np.errstate(over="ignore"):
            return cls(channel.read().astype(np.float32))

    def __len__(self) -> int:
        return len(self.samples)

    def read(self, start: int, stop: int) -> Floats:
        return self.samples[start:stop].astype(np.float64)


@dataclass(frozen=True)
class _SourceSlice:
    source: SampleSource
    offset: int
    length: int

    def __len__(self) -> int:
        return self.length

    def read(self, start: int, stop: int) -> Floats:
        return self.source.read(self.offset + start, self.offset + stop)


@dataclass(frozen=True, eq=False)
class Channel:
    """A signal whose sample `i` is at `start_s + i / fs_hz` seconds into the recording.

    The time grid continues through gaps, whose samples are NaN. Returned arrays may be read-only.
    """

    label: str
    fs_hz: float
    source: SampleSource
    unit: str = MICROVOLT
    role: Role = Role.OTHER
    start_s: float = 0.0
    # Passband, where known from the header and the steps applied so far.
    highpass_hz: float | None = None
    lowpass_hz: float | None = None
    # The recorder's mains filter and the electrode type, from the header.
    notch_hz: float | None = None
    transducer: str = ""
    # Name of the chain that removed ECG from these samples, if any.
    ecg_removed_by: str = ""

    @classmethod
    def from_samples(cls, label: str, fs_hz: float, samples: ArrayLike, **fields: Any) -> Channel:
        return cls(label, float(fs_hz), ArraySource(samples), **fields)

    @override
    def __repr__(self) -> str:
        samples_text = f"{self.n_samples} samples at {self.fs_hz:g} Hz"
        return f"<Channel {self.label}: {self.role}, {self.unit}, {samples_text}>"

    @property
    def n_samples(self) -> int:
        return len(self.source)

    @property
    def stop_s(self) -> float:
        return self.start_s + self.n_samples / self.fs_hz

    def index_at(self, time_s: float) -> int:
        """Return the index of the first sample at or after `time_s`, clipped to 0..n_samples."""
        position = min(max((time_s - self.start_s) * self.fs_hz, 0.0), self.n_samples)
        return math.ceil(position - 1e-6)

    def read(self, start: int = 0, stop: int | None = None) -> Floats:
        """Return samples [`start`, `stop`), clipped to the channel; all samples by default."""
        start = max(start, 0)
        stop = self.n_samples if stop is None else min(stop, self.n_samples)
        return self.source.read(start, stop) if start < stop else np.empty(0)

    def times_s(self) -> Floats:
        return self.start_s + np.arange(self.n_samples) / self.fs_hz

    def between(self, start_s: float, stop_s: float) -> Channel:
        """Return a lazy slice for [`start_s`, `stop_s`) that preserves the sample times."""
        start_index, stop_index = self.index_at(start_s), self.index_at(stop_s)
        if (start_index, stop_index) == (0, self.n_samples):
            return self
        return replace(
            self,
            source=_SourceSlice(self.source, start_index, max(stop_index - start_index, 0)),
            start_s=self.start_s + start_index / self.fs_hz,
        )

    def with_samples(self, samples: ArrayLike, **changes: Any) -> Channel:
        return replace(self, source=ArraySource(samples), **changes)
