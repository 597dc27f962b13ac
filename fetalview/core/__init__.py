"""Immutable data model shared by all other packages. Depends only on NumPy."""

from fetalview.core.channel import ArraySource, Channel, Floats, SampleSource
from fetalview.core.errors import Cancelled, FetalviewError, UsageError
from fetalview.core.intervals import Stretch
from fetalview.core.marks import LOST_LABELS, NO_FETAL_SIGNAL, SIGNAL_LOST, Beats, Heart, Span
from fetalview.core.progress import Progress, no_progress
from fetalview.core.recording import Recording
from fetalview.core.reference import Reference
from fetalview.core.roles import Role
from fetalview.core.units import MICROVOLT, UNCALIBRATED

__all__ = [
    "LOST_LABELS",
    "MICROVOLT",
    "NO_FETAL_SIGNAL",
    "SIGNAL_LOST",
    "UNCALIBRATED",
    "ArraySource",
    "Beats",
    "Cancelled",
    "Channel",
    "FetalviewError",
    "Floats",
    "Heart",
    "Progress",
    "Recording",
    "Reference",
    "Role",
    "SampleSource",
    "Span",
    "Stretch",
    "UsageError",
    "no_progress",
]
