"""WFDB signal files: frames of interleaved samples in each storage format."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fetalview.core import FetalviewError, Floats
from fetalview.formats.shared import limits
from fetalview.formats.shared.calibration import Scale, unpack_int24
from fetalview.formats.shared.random_access import RandomAccessFile, build_corrupt_error
from fetalview.formats.wfdb.header import FLAC_BITS, FORMAT_BITS, SignalLine

type Integers = NDArray[np.integer]
_BLOCK_SAMPLES = 2**19
_DIFFERENCE_FORMAT = 8
_DTYPE_BY_FORMAT = {8: "i1", 16: "<i2", 32: "<i4", 61: ">i2"}
# (samples, bytes) of the smallest byte-aligned group.
_PACKED_GROUP_SIZES = {212: (2, 3), 310: (3, 4), 311: (3, 4)}


def _decode_samples(data: bytes, format_code: int) -> Integers:
    if format_code in _DTYPE_BY_FORMAT:
        return np.frombuffer(data, _DTYPE_BY_FORMAT[format_code])
    if format_code == 24:
        return unpack_int24(np.frombuffer(data, np.uint8))
    if format_code in (80, 160):
        offset_binary = np.frombuffer(data, "u1" if format_code == 80 else "<u2")
        return offset_binary.astype(np.int32) - 2 ** (FORMAT_BITS[format_code] - 1)
    if format_code == 212:
        first_bytes, high_nibbles, second_bytes = (
            np.frombuffer(data, np.uint8).reshape(-1, 3).T.astype(np.int16)
        )
        parts = [first_bytes | (high_nibbles & 15) << 8, second_bytes | (high_nibbles >> 4) << 8]
    elif format_code == 310:
        first_words, second_words = np.frombuffer(data, "<u2").reshape(-1, 2).T.astype(np.int32)
        parts = [
            first_words >> 1 & 1023,
            second_words >> 1 & 1023,
            first_words >> 11 | (second_words >> 11) << 5,
        ]
    else:
        packed_words = np.frombuffer(data, "<i4")
        parts = [packed_words & 1023, packed_words >> 10 & 1023, packed_words >> 20 & 1023]
    sign_bit = 2 ** (FORMAT_BITS[format_code] - 1)
    return (np.stack(parts, axis=1).reshape(-1) ^ sign_bit) - sign_bit


class SignalFile:
    """The signals stored in one file. If `keep_open` is False, each read reopens it."""

    def __init__(self, path: Path, specs: Sequence[SignalLine], keep_open: bool) -> None:
        self.path, self.specs = path.absolute(), specs
        self.format, self.offset = specs[0].format, specs[0].offset
        self.frame_samples = sum(spec.samples_per_frame for spec in specs)
        limits.check_limit(
            path, 4 * self.frame_samples, limits.MAX_RECORD_BYTES, "bytes in a frame"
        )
        if any(spec.format != self.format for spec in specs):
            raise build_corrupt_error(path, "its header gives it several formats")
        file = RandomAccessFile(path)
        self._file = file if keep_open else None
        if self.format in FLAC_BITS:
            self.n_frames = self._count_flac_samples() // specs[0].samples_per_frame
        else:
            group_samples, group_bytes = self._group_size
            sample_count = max(file.size - self.offset, 0) * group_samples // group_bytes
            self.n_frames = sample_count // self.frame_samples
        if self.format == _DIFFERENCE_FORMAT:
            limits.check_limit(path, file.size, limits.MAX_LOADED_VALUES, "samples in format 8")

    @property
    def file(self) -> RandomAccessFile:
        return self._file or RandomAccessFile(self.path)

    @property
    def _group_size(self) -> tuple[int, int]:
        return _PACKED_GROUP_SIZES.get(self.format, (1, FORMAT_BITS[self.format] // 8))

    def _count_flac_samples(self) -> int:
        import soundfile

        try:
            flac_info = soundfile.info(str(self.path))
        except RuntimeError:
            raise self._build_flac_error() from None
        has_single_rate = len({spec.samples_per_frame for spec in self.specs}) == 1
        if (
            flac_info.format != "FLAC"
            or flac_info.channels != len(self.specs)
            or not has_single_rate
        ):
            raise self._build_flac_error()
        return max(int(flac_info.frames) - self.offset, 0)

    def _build_flac_error(self) -> FetalviewError:
        return build_corrupt_error(self.path, "is not the FLAC stream that its header describes")

    def read_digital(self, index: int, first_frame: int, stop_frame: int) -> Integers:
        """Return the digital values of signal `index` from `first_frame` to `stop_frame`."""
        samples_per_frame = self.specs[index].samples_per_frame
        if self.format == _DIFFERENCE_FORMAT:
            return self._integrated_values[index][
                first_frame * samples_per_frame : stop_frame * samples_per_frame
            ]
        if self.format not in FLAC_BITS:
            return self._read_interleaved(index, first_frame, stop_frame)
        import soundfile

        try:
            start, stop = (
                self.offset + frame * samples_per_frame for frame in (first_frame, stop_frame)
            )
            block, _ = soundfile.read(
                str(self.path), start=start, stop=stop, dtype="int32", always_2d=True
            )
        except RuntimeError:
            raise self._build_flac_error() from None
        if len(block) != stop - start:
            raise self._build_flac_error()
        return np.asarray(block[:, index] >> (32 - FLAC_BITS[self.format]))

    def _read_interleaved(self, index: int, first_frame: int, stop_frame: int) -> Integers:
        (group_samples, group_bytes), file = self._group_size, self.file
        start, stop = first_frame * self.frame_samples, stop_frame * self.frame_samples
        byte_offset = self.offset + start // group_samples * group_bytes
        byte_count = (-(-stop // group_samples) - start // group_samples) * group_bytes
        data = file.read(byte_offset, min(byte_count, file.size - byte_offset)).ljust(
            byte_count, b"\0"
        )
        frames = _decode_samples(data, self.format)[start % group_samples :][: stop - start]
        column = sum(spec.samples_per_frame for spec in self.specs[:index])
        return frames.reshape(stop_frame - first_frame, -1)[
            :, column : column + self.specs[index].samples_per_frame
        ].ravel()

    @cached_property
    def _integrated_values(self) -> list[Integers]:
        """Cumulative sums for format 8, whose first differences prevent random access."""
        return [
            spec.initial_value
            + np.cumsum(self._read_interleaved(index, 0, self.n_frames), dtype=np.int64)
            for index, spec in enumerate(self.specs)
        ]


@dataclass(frozen=True)
class WfdbSource:
    """One signal of a signal file, read lazily."""

    file: SignalFile
    index: int
    n_frames: int
    scale: Scale

    @classmethod
    def from_signal_file(
        cls, file: SignalFile, index: int, n_frames: int, factor: float
    ) -> WfdbSource:
        spec = file.specs[index]
        half_range = 2 ** ((FORMAT_BITS | FLAC_BITS)[spec.format] - 1)
        physical_min, physical_max = (
            (value - spec.baseline) * factor / spec.gain for value in (-half_range, half_range - 1)
        )
        missing_code = None if spec.format == _DIFFERENCE_FORMAT else -half_range
        scale = Scale(-half_range, half_range - 1, physical_min, physical_max, missing_code)
        return cls(file, index, n_frames, scale)

    def __len__(self) -> int:
        return self.n_frames * self.file.specs[self.index].samples_per_frame

    def read(self, start: int, stop: int) -> Floats:
        spec = self.file.specs[self.index]
        values = np.full(stop - start, np.nan)
        # A skewed signal is delayed by `skew` frames, so its last samples may be missing.
        start, stop = (
            sample_index + spec.skew * spec.samples_per_frame for sample_index in (start, stop)
        )
        stop_frame = min(-(-stop // spec.samples_per_frame), self.file.n_frames)
        frames_per_block = max(_BLOCK_SAMPLES // self.file.frame_samples, 1)
        for first_frame in range(start // spec.samples_per_frame, stop_frame, frames_per_block):
            digital_values = self.file.read_digital(
                self.index, first_frame, min(first_frame + frames_per_block, stop_frame)
            )
            offset = first_frame * spec.samples_per_frame - start
            self.scale.copy_overlap(digital_values, offset, values)
        return values
