"""Method-independent data types for a step's diagnostic plots."""

from dataclasses import dataclass
from typing import Literal

from fetalview.core import Floats
from fetalview.methods.parameters import Value


@dataclass(frozen=True, eq=False)
class Curve:
    """A plotted curve; NaN breaks the line.

    Clicking it applies the (parameter, value) in `sets`.
    """

    x: Floats
    y: Floats
    name: str = ""
    style: Literal["line", "dashed", "points"] = "line"
    sets: tuple[str, Value] | None = None


@dataclass(frozen=True, eq=False)
class Image:
    """A 2-D image `values[row, column]`; rows span `y_range` and columns `x_range` uniformly."""

    values: Floats
    x_range: tuple[float, float]
    y_range: tuple[float, float]


@dataclass(frozen=True, eq=False)
class Picture:
    """A diagnostic plot.

    With `on_time_axis`, x is in seconds from the recording start and follows the displayed page.
    With `stacked`, each curve is scaled into a separate row.
    """

    title: str
    x_label: str
    y_label: str
    curves: tuple[Curve, ...] = ()
    image: Image | None = None
    on_time_axis: bool = False
    stacked: bool = False
