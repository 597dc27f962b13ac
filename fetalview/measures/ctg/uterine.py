"""Selection of the source of uterine activity: a tocodynamometer, or else the EHG."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from fetalview.core import Channel, Role, Stretch
from fetalview.core.units import MICROVOLT
from fetalview.measures.ctg import ehg
from fetalview.measures.ctg.contractions import Contraction, find_contractions, read_uterine_trace
from fetalview.measures.ctg.trace import TRACE_HZ, RateTrace

_EHG_LABEL_PATTERN = re.compile(r"(?i)(?<![a-z])ehg|hystero")
# Maximum number of EHG leads; more increase read time without improving accuracy.
_MAX_LEAD_COUNT = 8


@dataclass(frozen=True, eq=False)
class UterineActivity:
    trace: RateTrace | None = None
    unit: str = ""
    contractions: tuple[Contraction, ...] = ()
    # The label of the channel that `trace` shows; None if it is derived from several leads.
    channel_label: str | None = None
    # The reason that `trace` is None.
    missing_reason: str = ""


def read_uterine_activity(
    channels: Sequence[Channel],
    duration_s: float,
    get_excluded_intervals: Callable[[Channel], Iterable[Stretch]] = lambda _: (),
) -> UterineActivity:
    """Return the activity from the best source among `channels`, outside the excluded intervals.

    The order is a pressure channel with signal, the EHG leads, a tocodynamometer stored as a
    voltage, and the abdominal leads.
    """
    uterine_channels = [channel for channel in channels if channel.role is Role.UTERINE]
    leads = [channel for channel in uterine_channels if _EHG_LABEL_PATTERN.search(channel.label)]
    fallback = None
    for channel in uterine_channels:
        if channel in leads or (leads and channel.unit == MICROVOLT):
            continue
        trace, unit = read_uterine_trace(channel, duration_s)
        trace = trace.mask_intervals(get_excluded_intervals(channel))
        activity = UterineActivity(trace, unit, find_contractions(trace), channel.label)
        if trace.valid_s and np.ptp(trace.valid_values):
            return activity
        fallback = fallback or activity
    leads = leads or [channel for channel in channels if channel.role is Role.ABDOMINAL]
    if not leads or duration_s < ehg.MIN_EHG_DURATION_S:
        return fallback or UterineActivity()

    envelopes, sample_count = [], int(duration_s * TRACE_HZ)
    for lead in leads[:: -(-len(leads) // _MAX_LEAD_COUNT)]:
        if (envelope := ehg.read_ehg_envelope(lead)) is not None:
            values = np.append(envelope.values, np.full(sample_count, np.nan))[:sample_count]
            envelopes.append(RateTrace(values).mask_intervals(get_excluded_intervals(lead)))
    if not envelopes:
        return UterineActivity(missing_reason="a high-pass filter removed the EHG band (0.4–1 Hz)")
    trace = ehg.compute_uterine_activity(envelopes)
    if not trace.valid_s:
        return UterineActivity(missing_reason="too little signal")
    return UterineActivity(trace, ehg.EHG_UNIT, ehg.find_ehg_contractions(trace))
