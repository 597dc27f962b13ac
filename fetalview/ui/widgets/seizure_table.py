"""The seizure table and the EEG's main findings as text, for the window and the report."""

from datetime import datetime

from fetalview.analysis.eeg_summary import EegSummary
from fetalview.analysis.events import EventList, Status
from fetalview.analysis.seizures import Discharge
from fetalview.ui.widgets.text import format_time

SEIZURE_COLUMNS = (
    *("Onset", "Duration", "Status"),
    *("Onset channel", "Spread", "Frequency", "Amplitude"),
)


def format_discharge_row(
    discharge: Discharge, events: EventList, origin: datetime | None
) -> tuple[str, ...]:
    """Return the `SEIZURE_COLUMNS` of `discharge`, which consists of `events`."""
    is_suggested = any(event.status is Status.SUGGESTED for event in events)
    return (
        format_time(discharge.interval[0], 0, origin),
        f"{discharge.duration_s:.0f} s",
        Status.SUGGESTED if is_suggested else Status.ACCEPTED,
        discharge.spread[0],
        ", ".join(discharge.spread[1:]) or "None",
        discharge.frequency_text,
        f"{discharge.amplitude_uv:.0f} µV",
    )


def format_minutes(duration_min: float) -> str:
    """Return `duration_min` with its unit, in seconds if it is under a minute."""
    return f"{60 * duration_min:.0f} s" if duration_min < 1 else f"{duration_min:.1f} min"


def describe_seizure_burden(summary: EegSummary, origin: datetime | None) -> str:
    """Return the seizure burden as a sentence without a full stop; "" if not assessable."""
    table, metrics = summary.seizure_table, summary.head.metrics
    if table is None or metrics["seizure_count"].value is None:
        return ""
    if not (count := len(table.seizures)):
        duration_text = format_minutes(table.monitored_s / 60)
        return f"No seizure detected or annotated in {duration_text} of valid EEG"
    text = (
        f"{count} seizure{'s' * (count > 1)}, {format_minutes(table.total_min)} in total, "
        f"{metrics['seizure_burden_min_per_h'].text}"
    )
    if table.monitored_s <= 3600:
        return text
    onset_s, max_burden_min = table.worst_hour
    return (
        f"{text}; maximum hourly burden {format_minutes(max_burden_min)}, "
        f"from {format_time(onset_s, 0, origin)}"
    )


def describe_attenuations(summary: EegSummary, origin: datetime | None) -> list[str]:
    """Return one sentence without a full stop for each episode of one-sided attenuation."""
    return [
        f"The {item.lower_side} side is attenuated, to {item.voltage_ratio:.0%} of the other "
        f"side's voltage, from {' to '.join(format_time(t, 0, origin) for t in item.interval)}"
        for item in summary.asymmetric_episodes
    ]
