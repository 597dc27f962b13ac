"""Selection of the lead that keyboard edits apply to."""

from fetalview.annotations.marks.snapping import SNAP_RADIUS_S, snap_to_peak
from fetalview.core import Channel, Heart, Role
from fetalview.ui.marks.marking import Marking
from fetalview.ui.traces.page import LaneBox, Page

_NEIGHBOUR_RADIUS_S = 1.5
_PREFERRED_ROLES = {
    Heart.FETAL: (Role.FETAL_ECG, Role.ABDOMINAL, Role.EEG),
    Heart.FETAL2: (Role.FETAL_ECG, Role.ABDOMINAL),
    Heart.MATERNAL: (Role.THORACIC, Role.ABDOMINAL),
}


def get_lane_key(lane: LaneBox) -> str:
    """Return a unique key for `lane`; a cleaned lead has the same label as its input."""
    return f"{lane.label} (output)" if lane.is_output else lane.label


def get_active_lane(marking: Marking, page: Page) -> LaneBox | None:
    """Return the lane selected by the user, or else the best lane for the active heart."""
    roles = () if marking.on_spans else _PREFERRED_ROLES[marking.heart]

    def rank_lane(lane: LaneBox) -> tuple[bool, int, bool]:
        role = lane.channel.role
        role_rank = roles.index(role) if role in roles else len(roles)
        # Prefer a direct lead to an extracted one, and a cleaned abdominal lead to a raw one.
        prefers_cleaned = role is Role.ABDOMINAL and marking.heart is not Heart.MATERNAL
        return get_lane_key(lane) != marking.lead, role_rank, lane.is_output != prefers_cleaned

    return min(page.lanes, key=rank_lane, default=None)


def get_active_lead(marking: Marking) -> Channel:
    lane = get_active_lane(marking, marking.traces.page)
    return lane.channel if lane else marking.session.recording.channels[0]


def step_lead(marking: Marking, direction: int) -> None:
    page = marking.traces.page
    if lane := get_active_lane(marking, page):
        keys = [get_lane_key(lane_box) for lane_box in page.lanes]
        marking.update_state(lead=keys[(keys.index(get_lane_key(lane)) + direction) % len(keys)])
        marking.frame.show_status(f"Marking on {marking.lead}")


def snap_time(
    marking: Marking, lead: Channel, time_s: float, radius_s: float = SNAP_RADIUS_S
) -> float:
    nearby_beats = marking.layer.get_table(marking.heart).select_overlapping(
        time_s - _NEIGHBOUR_RADIUS_S, time_s + _NEIGHBOUR_RADIUS_S
    )
    neighbour_times_s = nearby_beats.times_s[abs(nearby_beats.times_s - time_s) > 0.15]
    return snap_to_peak(lead, time_s, radius_s, neighbour_times_s)
