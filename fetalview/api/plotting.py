"""A Matplotlib figure of an interval of a recording."""

from matplotlib import pyplot
from matplotlib.figure import Figure

from fetalview.core import Heart, Recording, UsageError
from fetalview.core.marks import includes_channel
from fetalview.core.units import format_unit

_HEART_COLOURS = {Heart.FETAL: "#0072b2", Heart.MATERNAL: "#d55e00", Heart.FETAL2: "#009e73"}
_CHANNEL_HEIGHT_IN = 0.9


def plot_recording(recording: Recording, start_s: float, duration_s: float) -> Figure:
    if not (0 <= start_s < recording.duration_s and duration_s > 0):
        raise UsageError(
            f"start_s={start_s:g} and duration_s={duration_s:g} select nothing of a recording of "
            f"{recording.duration_s:g} s"
        )
    stop_s = min(start_s + duration_s, recording.duration_s)
    figure, grid = pyplot.subplots(
        len(recording.channels),
        sharex=True,
        squeeze=False,
        figsize=(11, 1.2 + _CHANNEL_HEIGHT_IN * len(recording.channels)),
        layout="constrained",
    )
    spans = list(filter(None, (span.between(start_s, stop_s) for span in recording.spans)))
    for axes, channel in zip(grid[:, 0], recording.channels, strict=True):
        excerpt = channel.between(start_s, stop_s)
        axes.plot(excerpt.times_s(), excerpt.read(), color="black", linewidth=0.6)
        unit = format_unit(channel.unit)
        axes.set_ylabel(
            f"{channel.label}\n{unit}", rotation=0, ha="right", va="center", parse_math=False
        )
        # x in seconds, y as a fraction of the axes' height.
        transform = axes.get_xaxis_transform()
        for beats in recording.beats:
            axes.vlines(
                beats.between(start_s, stop_s).times_s,
                0.88,
                1,
                transform=transform,
                color=_HEART_COLOURS[beats.heart] if beats.heart else "grey",
                label=beats.heart.caption if beats.heart else "QRS",
            )
        for span in spans:
            if includes_channel(span.channel, channel.label):
                axes.axvspan(*span.stretch, color="#e69f00", alpha=0.2)
                axes.text(
                    span.onset_s, 0.03, span.label, transform=transform, size=7, parse_math=False
                )
    grid[-1, 0].set(xlabel="Time (s)", xlim=(start_s, stop_s))
    if recording.beats:
        figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper right", ncols=3)
    return figure
