"""fetalview metadata in exports, stored in fields that other readers ignore.

EDF stores it as `key=value` at the end of each transducer field, and WFDB as header comments.
"""

import re

from fetalview.core import Role

# MNE excludes annotations that start with BAD, and does not filter across BAD_ACQ_SKIP.
GAP_LABEL, MISSING_LABEL, PADDING_LABEL = "BAD_ACQ_SKIP_gap", "BAD_missing_samples", "BAD_padding"
# The labels without the prefix occur in exports of earlier releases.
GAP_LABELS = (GAP_LABEL, "Recording gap")
FILLER_LABELS = (*GAP_LABELS, MISSING_LABEL, PADDING_LABEL, "Missing samples", "Padding")
"""Annotation labels that identify filler samples to other readers."""
SIMULATED_MARKER = "Simulated_by_fetalview"
ECG_REMOVED_PREFIX = "ECG removed by "
"""Prefix of the chain name in an EDF signal's prefiltering field."""
_PREFIX = "fetalview/1"


def encode_metadata(**metadata: object) -> str:
    """Encode the items of `metadata` that are not None."""
    pairs_text = " ".join(f"{key}={value}" for key, value in metadata.items() if value is not None)
    return f"{_PREFIX} {pairs_text}" if pairs_text else ""


def decode_metadata(text: str) -> dict[str, str]:
    """Return the items that `encode_metadata` stored in `text`, if any."""
    return dict(re.findall(r"(\w+)=(\S+)", text.partition(f"{_PREFIX} ")[2]))


def strip_metadata(text: str) -> str:
    """Return `text` without its encoded metadata."""
    return text.partition(f"{_PREFIX} ")[0].strip()


def get_role(metadata: dict[str, str]) -> Role | None:
    """Return the role in `metadata`, or None if it is absent or unknown."""
    return next((role for role in Role if role.value == metadata.get("role")), None)


def get_integer(metadata: dict[str, str], key: str) -> int | None:
    """Return `metadata[key]` as an integer, or None if it is absent or invalid."""
    return int(metadata[key]) if re.fullmatch(r"-?[0-9]{1,15}", metadata.get(key, "")) else None
