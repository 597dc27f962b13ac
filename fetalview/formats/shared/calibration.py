"""Unit parsing, and scaling between stored integers and physical values."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fetalview.core import MICROVOLT, UNCALIBRATED, Floats

_MICROVOLTS_PER_UNIT = {"nv": 1e-3, "uv": 1.0, "mcv": 1.0, "mv": 1e3, "v": 1e6}
_SI_PREFIXES = {"nano": "n", "micro": "u", "mikro": "u", "milli": "m"}
_OTHER_UNITS = {
    **{unit.lower(): unit for unit in ("bpm", "mmHg", "cmH2O", "kPa", "Pa", "mbar", "%", "Hz")},
    **{unit.lower(): unit for unit in ("degC", "degF", "Ohm", "kOhm", "s", "ms", "g", "mg", "dB")},
    **{unit.lower(): unit for unit in ("L", "mL", "L/s", "L/min", "mL/s", "m/s", "cm/s", "m/s2")},
    **{unit.lower(): unit for unit in ("mm", "cm", "deg", "uS", "uA", "mA", "K")},
    **dict.fromkeys(("1/min", "/min", "beats/min", "beatsperminute", "b/min"), "bpm"),
    "°c": "degC",
    "ω": "Ohm",
    "percent": "%",
    **dict.fromkeys(("microsiemens", "microsiemen", "usiemens"), "uS"),
    "l/sec": "L/s",
}
_UNITLESS_SPELLINGS = {
    "",
    "-",
    "au",
    "a.u.",
    "a.u",
    "nu",
    "nd",
    "adu",
    "counts",
    "none",
    "boolean",
    "n/a",
    UNCALIBRATED,
}


def _normalize_unit(text: str) -> str:
    text = re.sub(r"[\s\[\]()]", "", text).lower()
    # Includes the UTF-8 and Shift JIS micro signs when decoded as Latin-1.
    text = re.sub("^(µ|μ|âµ|î¼|\x83ê|ƒê)", "u", text)
    volt_match = re.fullmatch("(nano|micro|mikro|milli)?volts?", text)
    return _SI_PREFIXES.get(volt_match[1], "") + "v" if volt_match else text


def parse_unit(text: str) -> tuple[str, float]:
    """Return the internal unit for `text` and the factor that converts values to it."""
    spelling = _normalize_unit(text)
    if spelling in _MICROVOLTS_PER_UNIT:
        return MICROVOLT, _MICROVOLTS_PER_UNIT[spelling]
    return _OTHER_UNITS.get(spelling, UNCALIBRATED), 1.0


def is_unit(text: str) -> bool:
    """Return whether `text` is a known unit or a known spelling of "no unit"."""
    return parse_unit(text)[0] != UNCALIBRATED or _normalize_unit(text) in _UNITLESS_SPELLINGS


@dataclass(frozen=True)
class Scale:
    """Linear map through (digital_min, physical_min) and (digital_max, physical_max).

    `missing_code` is the integer that denotes a missing sample. A source with a `scale` can be
    exported losslessly.
    """

    digital_min: int
    digital_max: int
    physical_min: float
    physical_max: float
    missing_code: int | None = None

    @property
    def resolution(self) -> float:
        return (self.physical_max - self.physical_min) / (self.digital_max - self.digital_min)

    @property
    def digital_zero(self) -> float:
        """Digital value of physical zero, snapped to an integer if within rounding error."""
        digital_zero = self.digital_min - self.physical_min / self.resolution
        return (
            round(digital_zero) if abs(digital_zero - round(digital_zero)) < 1e-6 else digital_zero
        )

    def to_physical(self, digital_values: NDArray[np.integer], out: Floats | None = None) -> Floats:
        values: Floats = np.subtract(digital_values, self.digital_zero, out=out, dtype=np.float64)
        values *= self.resolution
        if self.missing_code is not None:
            values[digital_values == self.missing_code] = np.nan
        return values

    def copy_overlap(self, digital_values: NDArray[np.integer], offset: int, out: Floats) -> None:
        """Convert the part of a block that overlaps `out`; the block starts at `out[offset]`."""
        start, stop = max(offset, 0), min(offset + len(digital_values), len(out))
        self.to_physical(digital_values[start - offset : stop - offset], out[start:stop])

    def to_digital(self, values: Floats) -> NDArray[np.int32]:
        digital_values = values / self.resolution
        digital_values += self.digital_zero
        np.rint(digital_values, out=digital_values)
        digital_values[~np.isfinite(digital_values)] = self.missing_code or 0
        return digital_values.astype(np.int32)


def unpack_int24(data: NDArray[np.uint8]) -> NDArray[np.int32]:
    """Decode little-endian 24-bit integers, as stored by BDF and WFDB."""
    padded_bytes = np.zeros((data.size // 3, 4), dtype=np.uint8)
    padded_bytes[:, 1:] = data.reshape(-1, 3)
    return padded_bytes.view("<i4").reshape(-1) >> 8


def pack_integers(digital_values: NDArray[np.int32], bytes_per_sample: int) -> NDArray[np.uint8]:
    """Encode little-endian integers of `bytes_per_sample` bytes as a flat byte array."""
    if bytes_per_sample == 2:
        return digital_values.astype("<i2").reshape(-1).view(np.uint8)
    return (
        digital_values.astype("<i4").reshape(-1, 1).view(np.uint8)[:, :bytes_per_sample].reshape(-1)
    )
