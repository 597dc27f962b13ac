"""Base class of the published single-lead beat detectors."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import override

import numpy as np
from numpy.typing import NDArray

from fetalview.core import SIGNAL_LOST, Beats, Channel, Floats, Heart, Role, Span
from fetalview.core.intervals import find_runs
from fetalview.dsp.beat_windows import build_window_indices
from fetalview.dsp.missing import subtract_median
from fetalview.dsp.peaks import Indices
from fetalview.dsp.sliding import estimate_noise_std
from fetalview.methods.picture import Curve, Picture
from fetalview.methods.shared.clarity import select_clearest
from fetalview.methods.shared.leads import estimate_typical_peak, require_leads
from fetalview.methods.signals import Signals
from fetalview.methods.step import Step

# Minimum duration of missing or flat samples that counts as signal loss.
_MIN_SIGNAL_LOSS_S = 0.5
_FLAT_FRACTION = 1e-4
# In standard deviations of the lead between beats. The largest noise peak of an RR interval is near
# 3, so the scale maps 4 to a confidence of 0.5.
_ZERO_CONFIDENCE_SNR, _FULL_CONFIDENCE_SNR = 2.0, 6.0
_HALF_QRS_S = 0.02


@dataclass(frozen=True)
class Detector(Step):
    """A beat detector that uses the clearest abdominal lead.

    The papers define no confidence. The reported one is the beat amplitude relative to the lead's
    noise; it does not distinguish a fetal beat from a residual maternal beat.
    """

    @abstractmethod
    def detect_peaks(self, samples: Floats, fs_hz: float) -> Indices:
        """Return the beat indices in `samples`, which are finite and centred."""

    @property
    def target(self) -> Heart:
        """The heart to which the detected beats are assigned."""
        return Heart.FETAL

    @property
    @override
    def needs(self) -> tuple[tuple[Role, ...], ...]:
        return ((Role.ABDOMINAL,),)

    @property
    @override
    def margin_s(self) -> float:
        return 2.0

    @override
    def apply(self, signals: Signals) -> Signals:
        lead = self.select_lead(signals)
        samples, loss_mask = subtract_median(lead.read()), _detect_signal_loss(lead)
        index_chunks = [np.empty(0, np.intp)]
        for start, stop in find_runs(~loss_mask):
            index_chunks.append(start + self.detect_peaks(samples[start:stop], lead.fs_hz))
        indices = np.unique(np.concatenate(index_chunks))
        confidence = _compute_confidence(samples, loss_mask, indices, lead.fs_hz)
        signals = signals.with_beats(
            Beats(lead.start_s + indices / lead.fs_hz, self.target, confidence, self.title)
        )
        if self.target is Heart.MATERNAL:
            return signals
        spans = (
            Span(lead.start_s + start / lead.fs_hz, (stop - start) / lead.fs_hz, SIGNAL_LOST)
            for start, stop in find_runs(loss_mask).tolist()
        )
        fetal_channel = replace(lead, label="Fetal ECG", role=Role.FETAL_ECG)
        return signals.with_channels([fetal_channel]).with_spans(spans)

    def select_lead(self, signals: Signals) -> Channel:
        """Return the lead used for detection."""
        return select_clearest(require_leads(signals, Role.ABDOMINAL), signals)

    @override
    def explain(self, signals: Signals) -> tuple[Picture, ...]:
        lead = self.select_lead(signals)
        valid_runs = find_runs(~_detect_signal_loss(lead))
        if not len(valid_runs):
            return ()
        samples, times_s = subtract_median(lead.read()), lead.times_s()
        run_curves = [
            self.build_curves(samples[a:b], lead.fs_hz, times_s[a]) for a, b in valid_runs
        ]
        curves = tuple(
            replace(
                parts[0],
                x=np.concatenate([np.append(part.x, np.nan) for part in parts])[:-1],
                y=np.concatenate([np.append(part.y, np.nan) for part in parts])[:-1],
            )
            for parts in zip(*run_curves, strict=True)
        )
        return (Picture(self.title, "Time (s)", "Amplitude", curves, on_time_axis=True),)

    @abstractmethod
    def build_curves(self, samples: Floats, fs_hz: float, start_s: float) -> tuple[Curve, ...]:
        """Return diagnostic curves of the input and the decisions of `detect_peaks`."""


def orient_upright(samples: Floats, fs_hz: float) -> Floats:
    """Return `samples` with the polarity that makes the typical largest wave positive."""
    return -samples if estimate_typical_peak(samples, fs_hz) < 0 else samples


def snap_to_r_wave(samples: Floats, fs_hz: float, indices: Indices, half_width_s: float) -> Indices:
    """Move each index to the extremum within `half_width_s`, in the dominant beat polarity."""
    if not len(indices):
        return indices
    window_indices = build_window_indices(indices, round(half_width_s * fs_hz), len(samples))
    waves = samples[window_indices] - np.median(samples[window_indices], axis=1, keepdims=True)
    sign = 1 if np.median(waves.max(axis=1) + waves.min(axis=1)) >= 0 else -1
    return window_indices[np.arange(len(window_indices)), (sign * waves).argmax(axis=1)]


def _detect_signal_loss(lead: Channel) -> NDArray[np.bool_]:
    samples = lead.read()
    flat_threshold = _FLAT_FRACTION * abs(estimate_typical_peak(samples, lead.fs_hz))
    flat_mask = ~(np.abs(np.diff(samples, prepend=samples[:1])) > flat_threshold)
    loss_mask = np.zeros(len(samples), bool)
    for start, stop in find_runs(flat_mask, min(_MIN_SIGNAL_LOSS_S * lead.fs_hz, len(samples))):
        loss_mask[start:stop] = True
    return loss_mask


def _compute_confidence(
    samples: Floats, loss_mask: NDArray[np.bool_], indices: Indices, fs_hz: float
) -> Floats:
    if not len(indices):
        return np.empty(0)
    noise_std = estimate_noise_std(samples[~loss_mask])
    heights = np.abs(samples[snap_to_r_wave(samples, fs_hz, indices, _HALF_QRS_S)])
    return np.interp(
        heights / max(noise_std, 1e-30), (_ZERO_CONFIDENCE_SNR, _FULL_CONFIDENCE_SNR), (0.0, 1.0)
    )
