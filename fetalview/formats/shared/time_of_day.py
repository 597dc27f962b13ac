"""Time-of-day arithmetic for start times without a date."""

from datetime import datetime, time, timedelta


def add_seconds(start: time, seconds: float) -> time:
    """Return the time of day `seconds` after `start`, wrapping at midnight."""
    return (
        datetime.combine(datetime(2000, 1, 1), start) + timedelta(seconds=seconds % 86400)
    ).time()
