"""Pauses that a reader inserts between a file's stored samples, as part of its fingerprint.

Version 0.1 joined the segments of such a file. Its fingerprint is the part before the pauses, from
which the marks that it stored can be recognised and converted to elapsed time.
"""

import json
from collections.abc import Sequence

from fetalview.core.intervals import Stretch

_SEPARATOR = " with pauses "


def add_pauses_to_fingerprint(fingerprint: str, pauses: Sequence[Stretch]) -> str:
    return f"{fingerprint}{_SEPARATOR}{json.dumps(pauses)}" if pauses else fingerprint


def split_fingerprint(fingerprint: str) -> tuple[str, list[Stretch]]:
    """Split `fingerprint` into its base and pauses; the inverse of `add_pauses_to_fingerprint`."""
    base_fingerprint, _, text = fingerprint.partition(_SEPARATOR)
    return base_fingerprint, [(start_s, stop_s) for start_s, stop_s in json.loads(text or "[]")]
