"""Numeric columns and their metadata, from a table or an array file."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fetalview.core import Floats, Role
from fetalview.formats.shared.mark_rows import MarkRow
from fetalview.formats.shared.random_access import compute_fingerprint
from fetalview.formats.shared.role_inference import infer_roles_from_labels
from fetalview.formats.tables.columns import Column
from fetalview.formats.tables.time_columns import is_counter


@dataclass(frozen=True)
class Matrix:
    """Numeric columns with metadata.

    `values` has one row per column. `line_numbers` gives the file line of each sample.
    """

    columns: Sequence[Column]
    values: Sequence[Floats] | Floats
    fs_hz: float | None = None
    times_s: Floats | None = None
    start: datetime | None = None
    comments: Sequence[str] = ()
    notes: Sequence[str] = field(default_factory=list)
    line_numbers: NDArray[np.int64] | None = None
    empty_row_count: int = 0
    # Role of all channels, if metadata other than their labels declares one.
    role: Role | None = None
    # Default unit for leads that declare none.
    unit: str = ""
    # 1-based position of each column in the file, which may also have text columns.
    column_numbers: Sequence[int] = ()
    # Sample index of each row, if the file gives it without a time column.
    sample_indices: NDArray[np.int64] | None = None
    # Events whose onset is the index of a row.
    row_marks: Sequence[MarkRow] = ()

    @cached_property
    def counter_indices(self) -> list[int]:
        """The indices of the columns that are sample counters."""
        pairs = enumerate(zip(self.columns, self.values, strict=True))
        return [i for i, pair in pairs if is_counter(*pair, i == 0 and len(self.columns) > 1)]


def fingerprint_columns(columns: Sequence[Floats]) -> str:
    """Return a fingerprint of up to about 100,000 evenly spaced values per column."""
    subsamples = (column[:: len(column) // 100_000 + 1] for column in columns)
    lengths = repr([len(column) for column in columns]).encode()
    with np.errstate(invalid="ignore"):
        return compute_fingerprint(
            (lengths, *(np.nan_to_num(subsample + 0.0).tobytes() for subsample in subsamples))
        )


def infer_column_role(column: Column) -> Role:
    """Return the role inferred from the column name alone."""
    return infer_roles_from_labels([column.name], ["uV"])[0][0]
