"""Construction of a recording from an in-memory NumPy array or data frame."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from fetalview.core import Recording, Role, UsageError
from fetalview.formats.shared.assembly import Signal, assemble_recording
from fetalview.formats.shared.options import ReadOptions
from fetalview.formats.tables.matrix import fingerprint_columns


def from_array(
    samples: ArrayLike,
    fs_hz: float,
    labels: Sequence[str] | None = None,
    unit: str | None = None,
    roles: Mapping[str, str] | Sequence[str] | str | None = None,
    name: str = "array",
) -> Recording:
    """Build a recording from a copy of `samples`.

    The longer axis is time, unless the length of `labels` implies otherwise. `roles` is one role
    for all channels, one per channel, or a mapping from label to role.
    """
    try:
        if np.iscomplexobj(samples):
            raise TypeError
        rows = np.atleast_2d(np.ma.array(samples, dtype=np.float64, copy=True).filled(np.nan))
    except TypeError, ValueError:
        raise UsageError(f"{name}: the samples are not an array of real numbers") from None
    if labels is None and hasattr(samples, "columns"):
        labels, rows = [str(column) for column in samples.columns], rows.T
    if rows.ndim > 2 or (labels is not None and len(labels) not in rows.shape):
        raise UsageError(
            f"{name}: an array of shape {rows.shape} is not channels by time, with a label for each"
        )
    if len(rows) != (len(labels) if labels is not None else min(rows.shape)):
        rows = rows.T
    rows[np.isinf(rows)] = np.nan
    channel_labels = list(labels or (f"ch{index + 1}" for index in range(len(rows))))
    options = ReadOptions(
        float(fs_hz), parse_roles({} if roles is None else roles, channel_labels), unit
    )
    signals = [
        Signal.from_samples(label, "", float(fs_hz), row)
        for label, row in zip(channel_labels, rows, strict=True)
    ]
    return assemble_recording(
        name, signals, options, name=name, fingerprint=fingerprint_columns(list(rows))
    )


def parse_roles(
    roles: Mapping[str, str] | Sequence[str] | str, labels: Sequence[str]
) -> dict[str, Role]:
    """Return `roles` by label, from one role for all channels, one per channel, or a mapping."""
    if isinstance(roles, str):
        roles = [roles] * len(labels)
    if not isinstance(roles, Mapping):
        if len(roles) != len(labels):
            raise UsageError(f"there are {len(roles)} roles for {len(labels)} channels")
        roles = dict(zip(labels, roles, strict=True))
    return {label: Role.parse(role) for label, role in roles.items()}
