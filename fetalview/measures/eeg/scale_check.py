"""Detection of an EEG channel whose amplitude is impossible, as with a wrong unit in its header."""

import numpy as np

from fetalview.core import MICROVOLT, Channel
from fetalview.dsp.filtering import apply_band_pass
from fetalview.dsp.sliding import split_blocks
from fetalview.measures.eeg.signal_loss import mask_flat_segments

# Peak to peak over 2 s: from below any amplifier's noise to above any sustained discharge.
_MIN_EEG_UV, _MAX_EEG_UV = 0.3, 2000.0
_PROBE_COUNT, _PROBE_S = 10, 10.0


def describe_scale_error(channel: Channel) -> str:
    """Return why `channel` cannot be EEG in µV; "" if it can, or if it is uncalibrated.

    Probes spread over the channel suffice, since its unit is constant.
    """
    if channel.unit != MICROVOLT:
        return ""
    length, probe_amplitudes_uv = round(_PROBE_S * channel.fs_hz), [np.empty(0)]
    for start in range(0, channel.n_samples, max(channel.n_samples // _PROBE_COUNT, length, 1)):
        samples = mask_flat_segments(channel.read(start, start + length), channel.fs_hz)
        # The band excludes electrode drift and mains, which may be large in valid EEG.
        filtered = apply_band_pass(samples, channel.fs_hz, 1, 20, order=4)
        amplitudes_uv = np.ptp(split_blocks(filtered, max(round(2 * channel.fs_hz), 1)), axis=1)
        probe_amplitudes_uv.append(amplitudes_uv[np.isfinite(amplitudes_uv)])
    if not len(amplitudes_uv := np.concatenate(probe_amplitudes_uv)):
        return ""
    low_uv, high_uv = np.quantile(amplitudes_uv, (0.1, 0.9))
    if low_uv <= _MAX_EEG_UV and high_uv >= _MIN_EEG_UV:
        return ""
    limit = f"above {_MAX_EEG_UV:g}" if low_uv > _MAX_EEG_UV else f"below {_MIN_EEG_UV:g}"
    return f"it stays {limit} µV peak to peak, which is not EEG; check its unit and electrode"
