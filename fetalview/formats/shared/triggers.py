"""Events from a channel of trigger codes, such as BioSemi's Status."""

import numpy as np

from fetalview.core import SampleSource, Span
from fetalview.formats.shared import limits

_BLOCK_SAMPLES = 2**20


def find_trigger_events(
    file: object, codes: SampleSource, fs_hz: float, mask: int = -1
) -> list[Span]:
    """Return an event at each increase of `codes & mask`, as `mne.find_events` does by default."""
    rising_edges: list[tuple[int, int]] = []
    for start in range(0, len(codes) - 1, _BLOCK_SAMPLES):
        values = codes.read(start, min(start + _BLOCK_SAMPLES + 1, len(codes)))
        valid_mask = np.abs(values) < 2**52
        masked_codes = np.rint(np.where(valid_mask, values, 0)).astype(np.int64) & mask
        edge_indices = 1 + np.flatnonzero(
            (np.diff(masked_codes) > 0) & (masked_codes[1:] > 0) & valid_mask[:-1]
        )
        limits.check_limit(
            file, len(rising_edges) + len(edge_indices), limits.MAX_MARKS, "triggers"
        )
        rising_edges += zip(
            (start + edge_indices).tolist(), masked_codes[edge_indices].tolist(), strict=True
        )
    return [Span(index / fs_hz, 0.0, f"Trigger {code}") for index, code in rising_edges]
