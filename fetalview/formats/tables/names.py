"""Parsing of header text: units, time column names and settings."""

import re

from fetalview.formats.shared.calibration import is_unit

_TIME_UNIT_REGEXES = {
    "s": r"s|secs?|seconds?|sek|sekunden|secondes?|segundos?",
    "ms": r"ms|msecs?|millis|milli ?sec(ond)?s?",
    "us": r"[uµμ]s|[uµμ]secs?|micros|micro ?sec(ond)?s?",
    "ns": r"ns|nano ?seconds?",
    "min": r"mins?|minutes?",
    "days": r"days?",
    "samples": r"samples?( ?(#|no\.?|nr\.?|number|index|idx|intervals?))?"
    r"|index|idx|n|#|row|frames?",
}
_CLOCK_FORMAT_PATTERN = re.compile(r"\[?(h+:)?m+:s+.*|[dmy]+[-/.][dmy]+[-/.][dmy]+.*", re.I)
TIME_NAME_PATTERN = re.compile(
    r"(elapsed|rel(ative)?|unix|epoch)?[ _]?(t|times?|time[ _]?stamps?|zeit|temps|tiempo|tempo|tijd"
    r"|czas|tid|elapsed|date[ _/]?time)([ _]?(s|sec|ms|us))?",
    re.I,
)
INTERVAL_NAME_PATTERN = re.compile(
    r"((f|m|fetal|maternal)[ _]?)?((r-?r|nn|pp)[ _-]?(i|intervals?)?|ibis?|intervals?)"
    r"([ _](s|sec|ms))?",
    re.I,
)
"""Matches the name of an inter-beat interval column."""
# A colon in a clock time, or in a name such as EEG:Fp1, is not a key-value separator.
_SETTING_PATTERN = re.compile(
    r"[#%;/*\s-]*([^\W\d][\w .()/\[\]#-]{0,60}?) *(?:=|:(?!\S)|(?<!\d):(?=\d))\t? *(.*)", re.S
)


def parse_time_unit(text: str) -> str | None:
    """Return the key of `TIME_UNITS` that `text` denotes, or None."""
    spelling = text.strip("[]() ").replace("_", " ")
    return next(
        (u for u, regex in _TIME_UNIT_REGEXES.items() if re.fullmatch(regex, spelling, re.I)), None
    )


def is_column_unit(text: str) -> bool:
    """Return whether `text` is a signal unit, a time unit or a clock format."""
    return is_unit(text) or bool(
        parse_time_unit(text) or _CLOCK_FORMAT_PATTERN.fullmatch(text.strip("()"))
    )


def parse_setting(text: str) -> tuple[str, list[str]] | None:
    """Return the key (lowercase, without spaces) and values of a line such as "Fs: 500".

    Cells are tab-separated. Return None for a row of names such as "Unnamed: 0", "time".
    """
    if not (match := _SETTING_PATTERN.fullmatch(text)):
        return None
    first_cell, *other_cells = text.split("\t")
    if other_cells and first_cell[:1] not in ("#", "%"):
        is_key = first_cell.rstrip().endswith((":", "="))
        is_name = all(cell.endswith(":") for cell in other_cells) or (
            TIME_NAME_PATTERN.fullmatch(match[1]) and not re.match(r"\d", other_cells[0])
        )
        if not is_key or is_name:
            return None
    return re.sub(r"[\s_]", "", match[1]).lower(), [v.strip() for v in match[2].split("\t")]
