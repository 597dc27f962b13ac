"""Maternal ECG cancellation with an adaptive neuro-fuzzy inference system (ANFIS)."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar, override

import numpy as np

from fetalview.core import Channel, Floats
from fetalview.methods.adaptive.canceller import Canceller
from fetalview.methods.adaptive.sugeno import Network, train_network
from fetalview.methods.parameters import number
from fetalview.methods.picture import Curve, Picture
from fetalview.methods.signals import Signals

_TRAINING_RATE_HZ = 250
_MIN_SAMPLE_COUNT = 20


@dataclass(frozen=True)
class Anfis(Canceller):
    """Subtract from each abdominal lead what a trained fuzzy network predicts from the reference.

    A first-order Sugeno network has two inputs, the reference and its delayed copy, with bell
    membership functions on each and a rule for every pair. Each epoch solves the rules' linear
    parameters by least squares, then updates the membership functions by one gradient step. The
    defaults follow the thesis: 36 rules, trained on 601 samples at 250 Hz. The thesis trains once
    per 10 s record; a longer recording is processed as consecutive records of that length. The
    delay, the epoch count and the ridge penalty are not from the thesis.

    After Swarnalatha, "Development of Novel Techniques for Fetal ECG Extraction in Early
    Pregnancy", PhD thesis, BITS Pilani, 2010, chapter 5.
    """

    name: ClassVar[str] = "anfis"
    title: ClassVar[str] = "ANFIS"

    functions: int = number(
        6, 2, 8, help="Membership functions per input; n functions give n² rules"
    )
    delay_s: float = number(
        0.012, 0.001, 0.04, unit="s", log=True, help="Delay of the second input"
    )
    epochs: int = number(
        10, 1, 50, help="Training epochs; 1 keeps the initial membership functions"
    )
    step_size: float = number(
        0.01, 0.001, 0.3, log=True, help="Initial gradient step, relative to the reference peak"
    )
    ridge: float = number(
        1e-3, 1e-8, 1.0, log=True, help="Shrinks rules with few samples towards a linear fit"
    )
    training_s: float = number(2.4, 1, 10, unit="s", help="Duration of the training signal")
    retrain_s: float = number(
        10.0, 5, 300, unit="s", log=True, help="Retraining interval; each block is also retrained"
    )

    @property
    @override
    def margin_s(self) -> float:
        return 5.0

    @override
    def apply(self, signals: Signals) -> Signals:
        for lead, desired, reference in self.build_input_pairs(signals):
            inputs, residual = self._build_inputs(reference, lead.fs_hz), desired.copy()
            for frame, network, _ in self._train_networks(lead, inputs, desired):
                residual[frame] -= network.predict(inputs[:, frame])
            signals = signals.with_channels([lead.with_samples(residual)])
        return signals

    @override
    def explain(self, signals: Signals) -> tuple[Picture, ...]:
        lead, desired, reference = self.build_input_pairs(signals)[0]
        first_training = next(
            self._train_networks(lead, self._build_inputs(reference, lead.fs_hz), desired), None
        )
        if first_training is None:
            return ()
        frame, network, errors = first_training
        input_values = np.linspace(
            network.premise[..., 2].min() - 0.2, network.premise[..., 2].max() + 0.2, 300
        )
        degrees = np.pad(
            network.compute_memberships(np.stack([input_values, input_values])),
            ((0, 0), (0, 0), (0, 1)),
            constant_values=np.nan,
        )
        x = np.tile(np.append(input_values, np.nan), self.functions)
        memberships = (
            Curve(x, degrees[0].reshape(-1), "Reference"),
            Curve(x, degrees[1].reshape(-1), "Delayed", "dashed"),
        )
        epochs = np.arange(1.0, len(errors) + 1)
        learning_curves = (Curve(epochs, errors), Curve(epochs, errors, style="points"))
        start_label = f"from {lead.start_s + frame.start / lead.fs_hz:.0f} s"
        return (
            Picture(
                f"Membership functions, {start_label}",
                "Input / reference peak",
                "Membership",
                memberships,
            ),
            Picture(f"Training error, {start_label}", "Epoch", "RMS error", learning_curves),
        )

    def _build_inputs(self, reference: Floats, fs_hz: float) -> Floats:
        delay = max(round(self.delay_s * fs_hz), 1)
        return np.stack([reference, np.pad(reference, (delay, 0))[: len(reference)]])

    def _train_networks(
        self, lead: Channel, inputs: Floats, desired: Floats
    ) -> Iterator[tuple[slice, Network, Floats]]:
        """Yield the slice, trained network and per-epoch RMS errors of each `retrain_s` frame.

        Frames are aligned to the recording start, not the block start.
        """
        stride = max(round(lead.fs_hz / _TRAINING_RATE_HZ), 1)
        training_count = round(self.training_s * lead.fs_hz / stride) + 1
        finite_indices = np.flatnonzero(np.isfinite(desired))[::stride]
        if len(finite_indices) < _MIN_SAMPLE_COUNT:
            return
        frame_numbers = np.arange(lead.start_s // self.retrain_s, lead.stop_s // self.retrain_s + 2)
        edges = sorted({lead.index_at(time_s) for time_s in frame_numbers * self.retrain_s})
        for start, stop in pairwise(edges):
            offset = min(
                int(np.searchsorted(finite_indices, start)),
                max(len(finite_indices) - training_count, 0),
            )
            training_indices = finite_indices[offset : offset + training_count]
            settings = (self.functions, self.epochs, self.step_size, self.ridge)
            yield (
                slice(start, stop),
                *train_network(inputs[:, training_indices], desired[training_indices], *settings),
            )
