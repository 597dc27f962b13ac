"""Masking of the samples that a file marks as invalid, so that no step processes them.

A rater's artefact annotations are excluded after the chain instead: as chain inputs, each edit
would invalidate the result.
"""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from fetalview.chains.blocks import Block
from fetalview.core import Channel, Recording, Role, Span
from fetalview.core.channel import Float32Source
from fetalview.core.exclusions import Exclusion, build_exclusions, select_excluded_intervals
from fetalview.measures.eeg.signal_loss import mask_channel_intervals


class FileMask:
    """The unrejected exclusions in the file's annotations, and the channels with NaN in them."""

    def __init__(self, recording: Recording, rejected_spans: tuple[Span, ...]) -> None:
        self.rejected_spans, self._recorded_channels = rejected_spans, recording.channels
        self.exclusions: tuple[Exclusion, ...] = tuple(
            item
            for item in build_exclusions(recording.spans, rejected_spans)
            if item.invalidates_samples
        )
        self.channels = tuple(map(self.mask_channel, recording.channels))

    def mask_channel(self, channel: Channel) -> Channel:
        intervals = select_excluded_intervals(self.exclusions, {channel.label})
        return mask_channel_intervals(channel, intervals)

    def restore_eeg(self, block: Block) -> Block:
        """Return `block` with the recorded samples in the masked intervals of its cleaned EEG.

        The traces and exports show the cleaned EEG in place of the recorded one.
        """
        outputs = {channel.label: channel for channel in block.signals.channels}
        for recorded, masked in zip(self._recorded_channels, self.channels, strict=True):
            if masked is recorded or recorded.role is not Role.EEG:
                continue
            output, chunk = outputs.get(recorded.label), recorded.between(*block.interval)
            if output and (output.fs_hz, output.n_samples) == (chunk.fs_hz, chunk.n_samples):
                missing_mask = np.isnan(masked.between(*block.interval).read())
                samples = np.where(missing_mask, chunk.read(), output.read()).astype(np.float32)
                outputs[output.label] = replace(output, source=Float32Source(samples))
        return replace(block, signals=replace(block.signals, channels=tuple(outputs.values())))


_masks = WeakKeyDictionary[Recording, FileMask]()


def get_file_mask(recording: Recording, rejected_spans: tuple[Span, ...] = ()) -> FileMask:
    """Return the mask, cached so that per-channel caches apply to its `channels`.

    The first call on a long file reads its annotations, so call it on a worker thread.
    """
    mask = _masks.get(recording)
    if mask is None or mask.rejected_spans != rejected_spans:
        mask = _masks[recording] = FileMask(recording, rejected_spans)
    return mask
