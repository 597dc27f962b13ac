"""Montages (displayed channels, their order and style) and their file format."""

import json
import math
import re
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

from fetalview.core import MICROVOLT, FetalviewError, Recording, Role, UsageError
from fetalview.core.atomic import write_text
from fetalview.core.derivation import Derivation
from fetalview.measures.eeg.derivations import (
    AS_RECORDED,
    MONTAGE_TITLES,
    build_standard_montage,
    format_derivation,
    match_derivation,
    parse_scalp_sites,
    resolve_derivations,
    select_default_montage,
)
from fetalview.session.display_filters import DisplayFilters

FORMAT_VERSION = 1
TREND_ROLES = (Role.HEART_RATE, Role.UTERINE)
_NEWBORN_EEG_UV_PER_MM = 7.0
_ECG_ROLES = (Role.FETAL_ECG, Role.THORACIC)
_MAX_BYTES = 5_000_000


@dataclass(frozen=True)
class LaneStyle:
    """Style of one lane: `label` minus `minus`, another channel or the `AVERAGE` of its role."""

    label: str
    minus: str = ""
    hidden: bool = False
    height: float = 1.0
    colour: str = ""
    # Units (µV for a voltage) per millimetre; 0 fits the trace to its lane.
    per_mm: float = 0.0
    filters: DisplayFilters = field(default_factory=DisplayFilters)

    @property
    def derivation(self) -> Derivation:
        return Derivation(self.label, self.minus)

    @property
    def display_name(self) -> str:
        return format_derivation(self.derivation)


@dataclass(frozen=True)
class Montage:
    lanes: tuple[LaneStyle, ...] = ()

    @classmethod
    def from_recording(cls, recording: Recording) -> Montage:
        """Return the initial montage: bipolar for EEG with 10-20 electrodes, else as recorded."""
        # Trends are drawn in a separate strip, unless there are no other channels.
        has_waveforms = not recording.roles <= set(TREND_ROLES)
        recorded_montage = cls(
            tuple(
                LaneStyle(channel.label, hidden=has_waveforms and channel.role in TREND_ROLES)
                for channel in recording.channels
            )
        )
        if (name := select_default_montage(recording.channels)) == AS_RECORDED:
            return recorded_montage
        voltage_labels = {c.label for c in recording.with_role(Role.EEG) if c.unit == MICROVOLT}
        scaled_montage = recorded_montage.update_lanes(
            lambda s: s.label in voltage_labels, per_mm=_NEWBORN_EEG_UV_PER_MM
        )
        return scaled_montage.with_eeg(name, recording)

    def with_eeg(self, name: str, recording: Recording) -> Montage:
        """Return a copy with the standard montage `name` as its EEG lanes, and the ECG below.

        The new lanes inherit the scale and filters of the first visible EEG lane.
        """
        eeg_labels = {channel.label for channel in recording.with_role(Role.EEG)}
        eeg_lanes = [lane for lane in self.lanes if lane.label in eeg_labels]
        template_lane = min(eeg_lanes, key=lambda lane: lane.hidden, default=LaneStyle(""))
        lanes = (
            LaneStyle(*derivation, per_mm=template_lane.per_mm, filters=template_lane.filters)
            for derivation in build_standard_montage(name, recording.channels)
        )
        return self.with_eeg_lanes(lanes, recording)

    def with_eeg_lanes(self, lanes: Iterable[LaneStyle], recording: Recording) -> Montage:
        """Return a copy with `lanes` as its EEG lanes, and the ECG below."""
        roles = {channel.label: channel.role for channel in recording.channels}
        other_lanes = (lane for lane in self.lanes if roles[lane.label] is not Role.EEG)
        lower_lanes = sorted(other_lanes, key=lambda lane: roles[lane.label] not in _ECG_ROLES)
        return Montage((*lanes, *lower_lanes)).adapt_to_recording(recording)[0]

    def get_eeg_lanes(self, recording: Recording) -> list[LaneStyle]:
        """Return the visible EEG lanes."""
        eeg_labels = {channel.label for channel in recording.with_role(Role.EEG)}
        return [lane for lane in self.lanes if lane.label in eeg_labels and not lane.hidden]

    def get_eeg_derivations(self, recording: Recording) -> tuple[Derivation, ...]:
        """Return the visible EEG derivations; empty if they equal the default montage's."""
        visible_derivations = [lane.derivation for lane in self.lanes if not lane.hidden]
        active_derivations = resolve_derivations(recording.channels, visible_derivations)
        return (
            ()
            if active_derivations == resolve_derivations(recording.channels)
            else active_derivations
        )

    def update_lanes(self, predicate: Callable[[LaneStyle], bool], **changes: Any) -> Montage:
        return Montage(tuple(replace(s, **changes) if predicate(s) else s for s in self.lanes))

    def add_lanes(self, lanes: Iterable[LaneStyle]) -> Montage:
        """Return a copy with `lanes` appended, replacing any with the same derivation."""
        new_lanes = {lane.display_name: lane for lane in lanes}
        return Montage(
            (*(s for s in self.lanes if s.display_name not in new_lanes), *new_lanes.values())
        )

    def move_lane(self, display_name: str, target_name: str) -> Montage:
        display_names = [lane.display_name for lane in self.lanes]
        lanes = list(self.lanes)
        lanes.insert(display_names.index(target_name), lanes.pop(display_names.index(display_name)))
        return Montage(tuple(lanes))

    def adapt_to_recording(self, recording: Recording) -> tuple[Montage, list[str]]:
        """Return the montage adapted to `recording`, and the names of lanes lacking a channel."""
        lane_matches = [
            (lane, match_derivation(lane.derivation, recording.channels)) for lane in self.lanes
        ]
        usable_lanes = [
            replace(lane, label=match.label, minus=match.minus)
            for lane, match in lane_matches
            if match
        ]
        display_names = {lane.display_name for lane in usable_lanes}
        hidden_lanes = [LaneStyle(c.label, hidden=True) for c in recording.channels]
        montage = Montage().add_lanes(
            [*usable_lanes, *(s for s in hidden_lanes if s.display_name not in display_names)]
        )
        return montage, [
            lane.display_name for lane, match in lane_matches if not match and not lane.hidden
        ]

    def to_json(self) -> str:
        lanes = [asdict(lane) for lane in self.lanes]
        return json.dumps({"version": FORMAT_VERSION, "lanes": lanes}, indent=1, ensure_ascii=False)

    @classmethod
    def from_json(cls, text: str | bytes) -> Montage:
        try:
            table = json.loads(text)
            if table["version"] != FORMAT_VERSION:
                raise FetalviewError("a montage from a newer release; update fetalview")
            return cls(tuple(map(_lane_from_table, table["lanes"])))
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            raise FetalviewError(
                f"not a montage file ({error}); choose one saved by fetalview"
            ) from None

    def save(self, path: Path) -> None:
        write_text(path, self.to_json())

    @classmethod
    def load(cls, path: Path) -> Montage:
        try:
            with path.open("rb") as file:
                return cls.from_json(file.read(_MAX_BYTES))
        except (OSError, FetalviewError) as error:
            raise FetalviewError(f"{path}: {getattr(error, 'strerror', error)}") from None


def resolve_montage(choice: str | PathLike[str] | None) -> str | tuple[Derivation, ...]:
    """Return a standard montage's name unchanged, or a montage file's visible derivations."""
    if choice is None or choice in MONTAGE_TITLES:
        return str(choice) if choice else ()
    if not Path(choice).is_file():
        raise UsageError(
            f"montage {choice} is neither a file nor one of {', '.join(MONTAGE_TITLES)}"
        )
    return tuple(lane.derivation for lane in Montage.load(Path(choice)).lanes if not lane.hidden)


def is_negative_up_default(recording: Recording) -> bool:
    """Return whether the EEG has named electrodes, conventionally drawn negative-up."""
    return any(parse_scalp_sites(channel.label) for channel in recording.with_role(Role.EEG))


def _lane_from_table(table: dict[str, Any]) -> LaneStyle:
    def parse_bounded_float(value: Any, minimum: float, maximum: float) -> float:
        if not minimum <= float(value) <= maximum:
            raise ValueError(f"{value!r} is not between {minimum:g} and {maximum:g}")
        return float(value)

    colour = str(table.get("colour", ""))
    if not re.fullmatch("(#[0-9a-fA-F]{6})?", colour):
        raise ValueError(f"{colour!r} is not a colour")
    corners = table.get("filters", {})
    return LaneStyle(
        label=str(table["label"]),
        minus=str(table.get("minus", "")),
        hidden=bool(table.get("hidden", False)),
        height=parse_bounded_float(table.get("height", 1), 0.1, 20),
        colour=colour,
        per_mm=parse_bounded_float(table.get("per_mm", 0), 0, math.ldexp(1, 100)),
        filters=DisplayFilters(
            **{k: hz and parse_bounded_float(hz, 0.01, 1e6) for k, hz in corners.items()}
        ),
    )
