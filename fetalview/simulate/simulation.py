"""A simulated recording with its ground truth."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from fetalview.core import Beats, Channel, Recording, Span, Stretch
from fetalview.core.version import VERSION
from fetalview.simulate.settings import HeartSettings

SIMULATED_HEADER_TEXT = "Simulated by fetalview"


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated recording, whose marks are the ground-truth beats and spans.

    `truth` holds the ideal output for each mixed channel, under the same label: the clean EEG, or
    the isolated fetal ECG.
    """

    recording: Recording
    truth: Recording


@dataclass(frozen=True, eq=False)
class _SimulatedRecording(Recording):
    truth: Recording | None = None


def get_ground_truth(recording: Recording) -> Recording | None:
    """Return the ground truth of an in-memory simulation, which has no sidecar, or None."""
    return recording.truth if isinstance(recording, _SimulatedRecording) else None


def create_rng(settings: HeartSettings, purpose: str) -> Generator:
    """Return an independent generator for `purpose`, so noise settings do not affect beats."""
    return np.random.default_rng([int(settings.seed), *purpose.encode()])


def make_simulation(
    name: str,
    parameters_text: str,
    channels: Iterable[Channel],
    truth_channels: Iterable[Channel],
    beats: Iterable[Beats],
    spans: Iterable[Span],
    gaps: tuple[Stretch, ...] = (),
) -> Simulation:
    """Build a `Simulation`. `parameters_text` must cover every input that affects the samples."""
    fingerprint = hashlib.sha256(f"{VERSION} {parameters_text}".encode()).hexdigest()
    header = {"patient": "Simulated", "recording": SIMULATED_HEADER_TEXT}
    truth = Recording(
        tuple(truth_channels), f"{name}.truth", gaps=gaps, header=header, simulated=True
    )
    mixed_recording = _SimulatedRecording(
        tuple(channels),
        name,
        fingerprint=fingerprint,
        gaps=gaps,
        beats=tuple(beats),
        spans=tuple(sorted(spans, key=lambda span: span.onset_s)),
        header=header,
        simulated=True,
        truth=truth,
    )
    return Simulation(mixed_recording, truth)
