"""Metrics computed from a result's samples, in chunks."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from fetalview.chains.result import Result
from fetalview.core import MICROVOLT, Channel, Floats, Heart, Recording, Role, Stretch
from fetalview.core.intervals import intersect_intervals
from fetalview.dsp.filtering import apply_band_pass
from fetalview.measures.fidelity import (
    BANDS_HZ,
    compute_band_rms,
    compute_beat_energy_db,
    compute_fidelity,
    compute_locked_residue_db,
    compute_qrs_excess_db,
    find_spectral_peak,
)
from fetalview.measures.statistics import compute_optional_mean

type MetricDict = dict[str, float | None]
# Duration of the filter transient at each end of a recording.
EDGE_S = 2.0
_CHUNK_S = 300.0
_FINAL_LABEL = "Fetal ECG"
_QRS_BAND_HZ = (10.0, 60.0)
# Short enough for the chain's lead selection and the fetal position to be constant.
_MIXING_WINDOW_S = 5.0
# Relative singular values of the clean leads below this are quantisation noise.
_LSTSQ_RCOND = 1e-3


def select_main_output(result: Result) -> Channel | None:
    """Return a chain's primary output: the cleaned EEG, or the extracted fetal ECG."""
    for role in (Role.EEG, Role.FETAL_ECG, Role.ABDOMINAL):
        if channels := [channel for channel in result.channels if channel.role is role]:
            return next((c for c in channels if c.label == _FINAL_LABEL), channels[0])
    return next(iter(result.channels), None)


def compute_truth_metrics(result: Result, truth: Recording, scope: Iterable[Stretch]) -> MetricDict:
    """Return metrics averaged over the outputs with a clean counterpart; empty if none has."""
    scope = intersect_intervals(scope, [(EDGE_S, truth.duration_s - EDGE_S)])
    channel_metrics = []
    for output, clean_channel in _pair_channels(result.channels, truth):
        fidelity_metrics = compute_fidelity(_iter_paired_chunks(output, clean_channel, scope))
        values: MetricDict = {
            "snr_db": fidelity_metrics.snr_db,
            "psnr_db": fidelity_metrics.psnr_db,
            "correlation": fidelity_metrics.correlation,
        }
        band_errors = compute_band_rms(
            (a - b for a, b in _iter_paired_chunks(output, clean_channel, scope)), output.fs_hz
        )
        voltage_metrics = {"rmse_uv": fidelity_metrics.rmse} | {
            f"{b}_error_uv": band_errors[b] for b in BANDS_HZ
        }
        channel_metrics.append(values | (voltage_metrics if output.unit == MICROVOLT else {}))
    names = dict.fromkeys(name for values in channel_metrics for name in values)
    means = {
        name: compute_optional_mean(values.get(name) for values in channel_metrics)
        for name in names
    }
    clean_leads = truth.with_role(Role.ABDOMINAL)
    traces = [c for c in result.channels if c.label == _FINAL_LABEL]
    traces = traces or [c for c in result.channels if c.role is Role.ABDOMINAL]
    if clean_leads and traces:
        means["qrs_snr_db"] = compute_optional_mean(
            _compute_qrs_snr_db(c, clean_leads, scope) for c in traces
        )
    return means


def _compute_qrs_snr_db(
    trace: Channel, clean_leads: Sequence[Channel], scope: Iterable[Stretch]
) -> float | None:
    """Return the SNR of `trace` by regression on `clean_leads`.

    No matching label is needed, so a separated component is measured like a lead.
    """
    explained_energy = residual_energy = 0.0
    for chunk in _iter_chunks(
        trace, intersect_intervals(scope, [(clean_leads[0].start_s, clean_leads[0].stop_s)])
    ):
        if chunk.n_samples < chunk.fs_hz:
            continue
        rows = []
        for channel in (
            chunk,
            *(lead.between(chunk.start_s, chunk.stop_s) for lead in clean_leads),
        ):
            samples = apply_band_pass(channel.read(), channel.fs_hz, *_QRS_BAND_HZ)
            rows.append(np.interp(chunk.times_s(), channel.times_s(), samples))
        window_count = max(round(chunk.n_samples / (_MIXING_WINDOW_S * chunk.fs_hz)), 1)
        for window in np.array_split(np.transpose(rows), window_count):
            window = window[np.isfinite(window).all(axis=1)]
            projection = (
                window[:, 1:] @ np.linalg.lstsq(window[:, 1:], window[:, 0], rcond=_LSTSQ_RCOND)[0]
            )
            explained_energy += float(np.square(projection).sum())
            residual_energy += float(np.square(window[:, 0] - projection).sum())
    return (
        float(10 * np.log10(explained_energy / residual_energy))
        if explained_energy and residual_energy
        else None
    )


def compute_unreferenced_metrics(
    result: Result, recording: Recording, scope: tuple[Stretch, ...]
) -> MetricDict:
    """Return the metrics that need neither reference beats nor a clean signal."""
    main_channel = select_main_output(result)
    if main_channel is None:
        return {}
    is_scalp = main_channel.role is Role.EEG
    cleaned_channels = [
        c for c in result.channels if c.role is (Role.EEG if is_scalp else Role.ABDOMINAL)
    ]
    peak_db, peak_hz = find_spectral_peak(
        (p.read() for p in _iter_chunks(main_channel, scope)), main_channel.fs_hz
    )
    values: MetricDict = {
        "io_correlation": compute_optional_mean(
            compute_fidelity(_iter_paired_chunks(output, source, scope)).correlation
            for output, source in _pair_channels(cleaned_channels, recording)
        ),
        "output_peak_db": peak_db,
        "output_peak_hz": peak_hz,
    }
    if removed_beats := result.beats.get(Heart.FETAL if is_scalp else Heart.MATERNAL):
        values["residue_db"] = compute_optional_mean(
            compute_locked_residue_db(_iter_chunks(channel, scope), removed_beats.times_s)
            for channel in cleaned_channels
        )
        values["qrs_excess_db"] = compute_optional_mean(
            compute_qrs_excess_db(_iter_chunks(channel, scope), removed_beats.times_s)
            for channel in cleaned_channels
        )
    if not is_scalp and (fetal_beats := result.beats.get(Heart.FETAL)) is not None:
        values["beat_energy_db"] = compute_beat_energy_db(
            _iter_chunks(main_channel, scope), fetal_beats.times_s
        )
    return values


def _pair_channels(
    outputs: Iterable[Channel], recording: Recording
) -> Iterator[tuple[Channel, Channel]]:
    by_label = {channel.label: channel for channel in recording.channels}
    for output in outputs:
        counterpart = by_label.get(output.label)
        if (
            counterpart
            and np.isclose(counterpart.fs_hz, output.fs_hz)
            and counterpart.unit == output.unit
        ):
            yield output, counterpart


def _iter_chunks(channel: Channel, scope: Iterable[Stretch]) -> Iterator[Channel]:
    for start_s, stop_s in intersect_intervals(scope, [(channel.start_s, channel.stop_s)]):
        for chunk_start_s in np.arange(start_s, stop_s, _CHUNK_S).tolist():
            yield channel.between(chunk_start_s, min(chunk_start_s + _CHUNK_S, stop_s))


def _iter_paired_chunks(
    output: Channel, counterpart: Channel, scope: Iterable[Stretch]
) -> Iterator[tuple[Floats, Floats]]:
    for chunk in _iter_chunks(
        output, intersect_intervals(scope, [(counterpart.start_s, counterpart.stop_s)])
    ):
        start = round((chunk.start_s - counterpart.start_s) * counterpart.fs_hz)
        samples = counterpart.read(start, start + chunk.n_samples)
        yield chunk.read(0, len(samples)), samples
