"""Instrumented step that records its process id and invocation count across processes."""

import os
import time
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np

from fetalview.core import Beats, Channel, FetalviewError, Heart, Recording, Role, Span
from fetalview.methods.parameters import choice
from fetalview.methods.step import Step


def make_ramp_recording(log_directory):
    """Return a 400 s single-lead ramp whose transducer field is `ProbeStep`'s log directory."""
    (log_directory / "starts").touch()
    fields = {"role": Role.ABDOMINAL, "transducer": str(log_directory)}
    return Recording((Channel.from_samples("a", 1000, np.arange(400_000), **fields),))


@dataclass(frozen=True)
class ProbeStep(Step):
    """Emit one beat per second and a span labelled with the process id.

    Depending on `then`, the block at 30 s raises or exits, or blocks from 200 s log their start to
    a file and wait until a file `go` exists.
    """

    name: ClassVar[str] = "witness"
    title: ClassVar[str] = "Witness"
    then: str = choice("nothing", ("nothing", "fail", "die", "wait"), help="")

    def apply(self, signals):
        lead = signals.channels[0]
        log_directory = Path(lead.transducer)
        if self.then == "wait" and lead.start_s >= 200:
            with (log_directory / "starts").open("a") as log_file:
                log_file.write(".")
            while not (log_directory / "go").exists():
                time.sleep(0.01)
        if lead.start_s == 30 and self.then == "fail":
            raise FetalviewError("no good")
        if lead.start_s == 30 and self.then == "die":
            os._exit(3)
        beats = Beats(np.arange(lead.start_s + 0.5, lead.stop_s), Heart.FETAL)
        return signals.with_beats(beats).with_spans([Span(lead.start_s, 0, str(os.getpid()))])
