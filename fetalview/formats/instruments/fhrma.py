"""Cardiotocograms of the FHRMA toolbox (Boudet et al., SoftwareX 11, 2020).

A little-endian uint32 Unix time precedes one frame per sample at 4 Hz: FHR1, FHR2 and, in `.fhrm`,
MHR, as uint16 in 0.25 bpm; TOCO as uint8 in half units; and a byte of flags.
"""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from fetalview.core import Recording
from fetalview.formats.shared import limits
from fetalview.formats.shared.assembly import Signal, assemble_recording
from fetalview.formats.shared.options import ReadOptions
from fetalview.formats.shared.random_access import compute_fingerprint

_FS_HZ = 4.0
_HEADER_BYTES = 4


def read_fhrma(path: Path, options: ReadOptions) -> Recording:
    """Read a `.fhr` or `.fhrm` file."""
    rate_labels = ("FHR1", "FHR2", "MHR") if path.suffix.lower() == ".fhrm" else ("FHR1", "FHR2")
    dtype = np.dtype([*((label, "<u2") for label in rate_labels), ("TOCO", "u1"), ("flags", "u1")])
    frame_count, extra_bytes = divmod(max(path.stat().st_size - _HEADER_BYTES, 0), dtype.itemsize)
    limits.check_value_count(path, frame_count * (len(rate_labels) + 1))
    data = path.read_bytes()
    frames = np.frombuffer(data[_HEADER_BYTES:], dtype, frame_count)
    signals = [
        Signal.from_samples(label, "bpm", _FS_HZ, frames[label] / 4) for label in rate_labels
    ]
    signals.append(Signal.from_samples("TOCO", "", _FS_HZ, frames["TOCO"] / 2))
    unix_time_s = int.from_bytes(data[:_HEADER_BYTES], "little")
    return assemble_recording(
        path,
        signals,
        options,
        [f"the last {extra_bytes} bytes are an incomplete sample"] * bool(extra_bytes),
        fingerprint=compute_fingerprint((frames.tobytes(),)),
        start=datetime(1970, 1, 1) + timedelta(seconds=unix_time_s) if unix_time_s else None,
    )
