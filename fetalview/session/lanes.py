"""Construction of the drawn lanes from a montage and a chain's outputs."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import partial

from fetalview.core import Channel, Recording, Role
from fetalview.measures.eeg.derivations import get_reference_channels, subtract_mean
from fetalview.measures.heart.beat_check import WEIGHTED_LABEL
from fetalview.session.display_filters import apply_display_filters
from fetalview.session.montage import LaneStyle, Montage
from fetalview.session.pyramid import Pyramid

EXTRACTED_LABEL = "Fetal ECG"
_TWIN_LABEL = "Fetal ECG 2"
# With more cleaned channels than this, separate lanes would halve every lane's height.
_MAX_SEPARATE_OUTPUT_LANES = 5


class Placement(StrEnum):
    LANE = "As a separate trace"
    OVER = "Over its input"
    INSTEAD = "In place of its input"
    HIDDEN = "Hidden"


@dataclass(frozen=True, eq=False)
class Outputs:
    """The output channels of one chain. `name` is empty for the chain being tuned."""

    channels: tuple[Channel, ...]
    name: str = ""
    colour: str = ""
    placement: Placement | None = None

    def get_primary_channels(self) -> tuple[Channel, ...]:
        """Return the channels displayed by default: the extracted fetal ECG, else cleaned EEG."""
        choices = (
            [c for c in self.channels if c.label in (EXTRACTED_LABEL, _TWIN_LABEL)],
            [c for c in self.channels if c.role is Role.EEG],
            [c for c in self.channels if c.role is not Role.THORACIC],
        )
        return tuple(next(filter(None, choices), self.channels))


@dataclass(frozen=True, eq=False)
class LaneTrace:
    """A trace whose `kind` is "input", "output" or "removed", which sets the default colour."""

    pyramid: Pyramid
    kind: str = "input"
    colour: str = ""

    @property
    def channel(self) -> Channel:
        return self.pyramid.channel


@dataclass(frozen=True, eq=False)
class Lane:
    """A lane whose first trace sets the scale; others overlay it. `key` is stable across runs."""

    key: str
    display_name: str
    style: LaneStyle
    traces: tuple[LaneTrace, ...]
    # The raw EEG of a cleaned lane, displayed where the result is pending.
    raw_pyramid: Pyramid | None = None

    @property
    def channel(self) -> Channel:
        return self.traces[0].channel

    @property
    def kind(self) -> str:
        return self.traces[0].kind

    @property
    def is_extracted(self) -> bool:
        """Whether this is a fetal ECG that the chain being tuned has extracted."""
        return self.key in (f"output {EXTRACTED_LABEL}", f"output {WEIGHTED_LABEL}")


class LaneBuilder:
    """Builds lanes, reusing each pyramid while a lane displays the same samples."""

    def __init__(self) -> None:
        # User-selected placements, by output label.
        self.placements: dict[str, Placement] = {}
        # User-edited styles of output lanes, by lane key.
        self.styles: dict[str, LaneStyle] = {}
        self.show_removed = False
        # Whether the recorded channels are shown without their cleaned versions.
        self.show_raw = False
        self._cached_pyramids: dict[Hashable, Pyramid] = {}
        self._used_pyramids: dict[Hashable, Pyramid] = {}

    def get_placement(self, outputs: Outputs, channel: Channel) -> Placement:
        if not outputs.name and channel.label in self.placements:
            return self.placements[channel.label]
        primary_channels = outputs.get_primary_channels()
        if channel not in primary_channels:
            return Placement.HIDDEN
        has_many_outputs = len(primary_channels) > _MAX_SEPARATE_OUTPUT_LANES
        return outputs.placement or (Placement.INSTEAD if has_many_outputs else Placement.LANE)

    def build_lanes(
        self, recording: Recording, montage: Montage, outputs: Sequence[Outputs] = ()
    ) -> list[Lane]:
        lanes = [
            Lane(
                s.display_name,
                s.display_name,
                s,
                (LaneTrace(self._get_pyramid(recording.channels, s), colour=s.colour),),
            )
            for s in montage.lanes
            if not s.hidden
        ]
        for group in outputs:
            self._add_output_lanes(lanes, recording, montage, group)
        self._cached_pyramids, self._used_pyramids = self._used_pyramids, {}
        return lanes

    def _add_output_lanes(
        self, lanes: list[Lane], recording: Recording, montage: Montage, outputs: Outputs
    ) -> None:
        output_channels = {channel.label: channel for channel in outputs.channels}
        inputs = {channel.label: channel for channel in recording.channels}
        all_channels = tuple((inputs | output_channels).values())
        for style in self._iter_output_styles(montage, outputs, inputs):
            placement = self.get_placement(outputs, output_channels[style.label])
            if placement is Placement.HIDDEN or (self.show_raw and style.label in inputs):
                continue
            suffix = outputs.name or ("cleaned" if style.label in inputs else "")
            display_name = f"{style.display_name} · {suffix}" if suffix else style.display_name
            lane_style = self.styles.get(f"output {display_name}", replace(style, colour=""))
            lane_style = (
                replace(lane_style, filters=style.filters) if style.label in inputs else lane_style
            )
            if placement is Placement.INSTEAD and not outputs.name:
                lane_style = style
            trace = LaneTrace(
                self._get_pyramid(all_channels, lane_style),
                "output",
                lane_style.colour or outputs.colour,
            )
            # All candidates' outputs are labelled Fetal ECG; omit that label to fit the gutter.
            title = (
                outputs.name if outputs.name and style.label == EXTRACTED_LABEL else display_name
            )
            lane = Lane(f"output {display_name}", title, lane_style, (trace,))
            if style.label in inputs and trace.channel.role is Role.EEG and not outputs.name:
                lane = replace(lane, raw_pyramid=self._get_pyramid(recording.channels, lane_style))
            # A pinned chain's output is placed on the cleaned lane, if there is one.
            host_names = [f"{style.display_name} · cleaned"] if outputs.name else []
            lane_names = [other_lane.display_name for other_lane in lanes]
            host_index = next(
                (lane_names.index(n) for n in (*host_names, style.display_name) if n in lane_names),
                None,
            )
            if placement is Placement.OVER and host_index is not None:
                lanes[host_index] = replace(
                    lanes[host_index], traces=(*lanes[host_index].traces, trace)
                )
            elif placement is Placement.INSTEAD and host_index is not None:
                lanes[host_index] = lane
            else:
                lanes.append(lane)
        if self.show_removed and not (outputs.name or self.show_raw):
            for style in montage.lanes:
                if style.label in output_channels and not style.hidden:
                    self._add_removed_lane(lanes, style, recording.channels, all_channels)

    @staticmethod
    def _iter_output_styles(
        montage: Montage, outputs: Outputs, inputs: dict[str, Channel]
    ) -> Iterator[LaneStyle]:
        """Yield output styles; a cleaned channel uses its input's derivations and filters."""
        labels = [channel.label for channel in outputs.channels]
        yield from (s for s in montage.lanes if s.label in labels and not s.hidden)
        yield from (LaneStyle(label) for label in labels if label not in inputs)

    def _add_removed_lane(
        self,
        lanes: list[Lane],
        style: LaneStyle,
        inputs: Sequence[Channel],
        all_channels: Sequence[Channel],
    ) -> None:
        """Add input minus output below its cleaned lane, or overlaid if there are many lanes."""
        input_channel, output_channel = (
            self._get_pyramid(channels, style).channel for channels in (inputs, all_channels)
        )
        if input_channel.role is Role.THORACIC and any(
            c.label == EXTRACTED_LABEL for c in all_channels
        ):
            return
        pyramid = self._get_cached_pyramid(
            ("removed", input_channel, output_channel),
            partial(subtract_mean, input_channel, [output_channel]),
        )
        display_name, keys = f"{style.display_name} · removed", [lane.key for lane in lanes]
        lane_style = self.styles.get(f"output {display_name}", replace(style, colour=""))
        trace = LaneTrace(pyramid, "removed", lane_style.colour)
        cleaned_name = f"output {style.display_name} · cleaned"
        host_index = keys.index(cleaned_name) if cleaned_name in keys else len(lanes) - 1
        if cleaned_name in keys and style.display_name not in keys:
            lanes[host_index] = replace(
                lanes[host_index], traces=(*lanes[host_index].traces, trace)
            )
        else:
            lane_style = replace(lane_style, filters=style.filters)
            lanes.insert(
                host_index + 1, Lane(f"output {display_name}", display_name, lane_style, (trace,))
            )

    def _get_pyramid(self, channels: Sequence[Channel], style: LaneStyle) -> Pyramid:
        channel = next(c for c in channels if c.label == style.label)
        reference_channels = get_reference_channels(channels, style.derivation)
        return self._get_cached_pyramid(
            (channel, reference_channels, style.filters),
            lambda: apply_display_filters(
                subtract_mean(channel, reference_channels) if reference_channels else channel,
                style.filters,
            ),
        )

    def _get_cached_pyramid(self, key: Hashable, derive: Callable[[], Channel]) -> Pyramid:
        self._used_pyramids[key] = (
            self._used_pyramids.get(key) or self._cached_pyramids.get(key) or Pyramid(derive())
        )
        return self._used_pyramids[key]
