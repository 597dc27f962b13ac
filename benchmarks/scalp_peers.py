"""Common interface to the scalp chains and MNE's PCA-OBS, and a residue metric for all."""

from dataclasses import replace
from functools import partial

import numpy as np

from fetalview.chains.chain_files import load_chain
from fetalview.chains.runner import run_chain
from fetalview.core import Role
from fetalview.dsp.filtering import apply_band_pass
from fetalview.measures.eeg.locked_average import compute_locked_average

CHAINS = (
    "scalp-auto",
    "eas",
    "eas-weighted",
    "eas-median",
    "wavelet-reject",
    "wavelet-lowpass",
    "scalp-ica",
)
_TEMPLATE_FREE_CHAINS = ("wavelet-reject", "wavelet-lowpass", "scalp-ica")
_HOLDOUT_STRIDE = 4


def select_eeg_channels(recording):
    return replace(recording, channels=recording.with_role(Role.EEG))


def _clean_with_chain(name, recording, beats):
    label = recording.with_role(Role.EEG)[0].label
    result = run_chain(load_chain(name), recording, supplied_beats=[beats] if beats else [])
    return next(channel for channel in result.channels if channel.label == label).read()


def _clean_with_pca_obs(component_count, recording, beats):
    import mne

    channel = recording.with_role(Role.EEG)[0]
    info = mne.create_info(["EEG"], channel.fs_hz, "eeg")
    raw = mne.io.RawArray(channel.read()[None] * 1e-6, info, verbose="error")
    times_s = beats.between(0.5, channel.stop_s - 0.5).times_s
    cleaned_raw = mne.preprocessing.apply_pca_obs(
        raw, ["EEG"], qrs_times=times_s, n_components=component_count, verbose="error"
    )
    return cleaned_raw.get_data()[0] * 1e6


# MNE's default setting, then its best setting on the mixtures.
MNE_METHODS = ("apply_pca_obs, 4 components", "apply_pca_obs, 1 component")
METHODS = {name: partial(_clean_with_chain, name) for name in CHAINS} | {
    MNE_METHODS[0]: partial(_clean_with_pca_obs, 4),
    MNE_METHODS[1]: partial(_clean_with_pca_obs, 1),
}
"""Each maps a recording and beats (None: detect them) to the cleaned first EEG channel."""


def compute_held_out_residue_db(name, method, recording, beats):
    """Return the held-out beat average over chance, and QRS over interbeat power, in dB.

    A template fitted to a beat hides that beat's residue. So `method` receives the recording with
    every fourth beat replaced by a copy of the preceding one, and what it subtracts from the copy
    is subtracted from the true beat. The second metric, over all beats of an unmodified run, shows
    amplitude and timing errors that cancel in an average.
    """
    channel = recording.with_role(Role.EEG)[0]
    samples, held_out_indices = channel.read(), np.arange(2, len(beats) - 2, _HOLDOUT_STRIDE)
    full_output = output = method(recording, beats) if method else samples
    if method and name not in _TEMPLATE_FREE_CHAINS:
        masked_samples = _replace_held_out_beats(channel, beats.times_s, held_out_indices)
        channels = tuple(
            c.with_samples(masked_samples) if c is channel else c for c in recording.channels
        )
        output = samples - masked_samples + method(replace(recording, channels=channels), beats)
    filtered_channel = channel.with_samples(apply_band_pass(output, channel.fs_hz, 2, 45))
    average = compute_locked_average(filtered_channel, beats.times_s[held_out_indices], 0.15, 0.2)

    qrs_band = apply_band_pass(full_output, channel.fs_hz, 10, 45)
    window_offsets = np.arange(-round(0.025 * channel.fs_hz), round(0.025 * channel.fs_hz) + 1)
    qrs_power, interbeat_power = (
        np.median(
            np.mean(
                qrs_band[np.rint(times_s * channel.fs_hz).astype(int)[:, None] + window_offsets]
                ** 2,
                axis=1,
            )
        )
        for times_s in (beats.times_s[1:-1], (beats.times_s[1:-1] + beats.times_s[2:]) / 2)
    )
    return 20 * np.log10(average.rms / average.null_rms), 10 * np.log10(qrs_power / interbeat_power)


def _replace_held_out_beats(channel, times_s, held_out_indices):
    from scipy.interpolate import CubicSpline
    from scipy.signal.windows import tukey

    masked_samples, grid_s = channel.read().copy(), channel.times_s()
    spline = CubicSpline(grid_s, masked_samples)
    for beat_index in held_out_indices:
        window = slice(
            channel.index_at(times_s[beat_index] - 0.19),
            channel.index_at(times_s[beat_index] + 0.24),
        )
        difference = (
            spline(grid_s[window] - times_s[beat_index] + times_s[beat_index - 1])
            - masked_samples[window]
        )
        masked_samples[window] += (difference - difference.mean()) * tukey(len(difference), 0.18)
    return masked_samples
