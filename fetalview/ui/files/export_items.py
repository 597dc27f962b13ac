"""The exportable items of a session: signals, and marks from each source."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from fetalview.annotations.edits.exchange import iter_layer_rows
from fetalview.chains.result import Result
from fetalview.core import Channel, Role
from fetalview.formats.shared.mark_rows import MarkRow, build_mark_rows
from fetalview.ui.services.context import Context


@dataclass(frozen=True)
class SignalExportItem:
    """An exportable channel: a recorded one, or an output of `chain`."""

    channel: Channel
    # Name of the chain that produced it; empty for a recorded channel.
    chain: str = ""
    is_checked: bool = False


@dataclass(frozen=True)
class MarkExportItem:
    """An exportable set of marks, read lazily."""

    title: str
    # Safe to call from a worker.
    read_rows: Callable[[], Iterable[MarkRow]]
    is_checked: bool = True


def _collect_results(context: Context) -> dict[str, Result]:
    full_result = context.results.full_result
    results = {full_result.chain.name: full_result} if full_result else {}
    for candidate, result in context.results.candidates:
        results[f"{candidate.name} (pinned)" if candidate.name in results else candidate.name] = (
            result
        )
    return results


def list_signal_items(context: Context) -> list[SignalExportItem]:
    """Return an item per recorded and output channel of `context`.

    Recorded channels are checked by default, except that cleaned EEG replaces raw EEG.
    """
    output_items = [
        SignalExportItem(
            channel, name, result is context.results.full_result and channel.role is Role.EEG
        )
        for name, result in _collect_results(context).items()
        for channel in result.channels
    ]
    cleaned_labels = {item.channel.label for item in output_items if item.is_checked}
    channels = context.recording.channels
    return [
        SignalExportItem(channel, "", channel.label not in cleaned_labels) for channel in channels
    ] + output_items


def list_mark_items(context: Context) -> list[MarkExportItem]:
    blinding = context.session.blinding
    read_file_marks = blinding.get_file_marks_reader()
    file_name = context.recording.path.name if context.recording.path else None
    items = [
        MarkExportItem(
            "Embedded and sidecar annotations",
            lambda: build_mark_rows(*read_file_marks()[:2], file_name),
        )
    ]
    for layer in blinding.layers:
        items.append(MarkExportItem(f"By {layer.rater}", partial(iter_layer_rows, layer)))
    for name, result in _collect_results(context).items():
        read_rows = partial(_build_detected_rows, result, name)
        items.append(MarkExportItem(f"Detected by {name}", read_rows, False))
    return items


def _build_detected_rows(result: Result, name: str) -> list[MarkRow]:
    """Return rows attributed to the chain `name`, so that they are not mistaken for a reference."""
    rows = build_mark_rows(result.beats.values(), result.spans)
    return [row._replace(rater=f"chain {name}") for row in rows]


def make_labels_unique(items: Sequence[SignalExportItem]) -> tuple[Channel, ...]:
    """Return the channels, resolving duplicate labels with " clean" and then the chain's name.

    The short suffix is tried first because EDF truncates labels to 16 characters.
    """
    channels: dict[str, Channel] = {}
    for item in items:
        label = item.channel.label
        if label in channels and item.chain:
            label += " clean"
        while label in channels:
            label = f"{label} {item.chain}"
        channels[label] = replace(item.channel, label=label)
    return tuple(channels.values())
