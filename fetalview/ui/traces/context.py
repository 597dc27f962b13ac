"""The context passed to features that draw on the trace view."""

from dataclasses import dataclass

from fetalview.ui.services.context import Context
from fetalview.ui.traces.view import TraceView


@dataclass(frozen=True, eq=False)
class TraceContext(Context):
    traces: TraceView
