"""Conversion of a recording to an MNE `Raw`."""

from datetime import UTC

import mne

from fetalview.api.containers import resample_channels
from fetalview.core import MICROVOLT, Channel, Recording, Role
from fetalview.core.exclusions import BAD_CHANNEL
from fetalview.core.marks import split_channels
from fetalview.formats.shared.mark_rows import MarkRow, build_mark_rows, format_mark_text

_CHANNEL_TYPES = {
    Role.EEG: "eeg",
    Role.ABDOMINAL: "ecg",
    Role.THORACIC: "ecg",
    Role.FETAL_ECG: "ecg",
}
# MNE excludes the intervals whose description starts with "BAD".
_GAP_LABEL = "BAD_ACQ_SKIP"


def build_raw(recording: Recording) -> mne.io.RawArray:
    channels, samples = recording.channels, resample_channels(recording)[1]
    labels, fs_hz = [c.label for c in channels], max(c.fs_hz for c in channels)
    samples *= [[1e-6 if c.unit == MICROVOLT else 1.0] for c in channels]
    info = mne.create_info(labels, fs_hz, list(map(_get_channel_type, channels)))
    raw = mne.io.RawArray(samples, info, verbose="error")
    if recording.start:
        # MNE requires UTC, and labels an EDF file's local time as UTC too.
        raw.set_meas_date(recording.start.replace(tzinfo=UTC))
    rows = [MarkRow(start_s, stop_s - start_s, _GAP_LABEL) for start_s, stop_s in recording.gaps]
    for mark in build_mark_rows(recording.beats, recording.spans, None):
        mark_labels = [label for label in split_channels(mark.channel) if label in labels]
        if mark.channel and not mark_labels and mark.label == BAD_CHANNEL:
            continue
        if mark.label == BAD_CHANNEL and mark.duration_s >= recording.duration_s - 1 / fs_hz:
            raw.info["bads"] = list(dict.fromkeys([*raw.info["bads"], *mark_labels]))
        else:
            rows.append(mark)
    # A mark on a derivation, which the `Raw` lacks, names that derivation in its description.
    channel_names = [
        names if set(names := split_channels(mark.channel)) <= set(labels) else () for mark in rows
    ]
    annotations = mne.Annotations(
        [mark.onset_s for mark in rows],
        [mark.duration_s for mark in rows],
        [
            format_mark_text(mark._replace(channel=None) if names else mark)
            for mark, names in zip(rows, channel_names, strict=True)
        ],
        ch_names=channel_names,
    )
    return raw.set_annotations(annotations, emit_warning=False, verbose="error")


def _get_channel_type(channel: Channel) -> str:
    """MNE assumes volts for every type but "misc"."""
    return _CHANNEL_TYPES.get(channel.role, "bio") if channel.unit == MICROVOLT else "misc"
