"""Sampling rate and channel labels, units and types from the variables of an array file."""

import re
from collections.abc import Sequence

import numpy as np

from fetalview.core import MICROVOLT
from fetalview.formats.arrays.variables import Variables
from fetalview.formats.shared.calibration import is_unit, parse_unit
from fetalview.formats.shared.options import is_valid_rate
from fetalview.formats.tables.columns import Column
from fetalview.formats.tables.names import parse_time_unit
from fetalview.formats.tables.preamble import normalize_channel_type, parse_interval_rate_hz

_RATE_PATTERN = re.compile(
    r"(fs|sfreq|srate|sr|fsample|rate|samp(le|ling)?_?(rate|freq(uency)?))(_?hz)?", re.I
)
_INTERVAL_PATTERN = re.compile(r"isi|dt|interval|samp(le|ling)?_?(interval|period)", re.I)
_UNIT_PATTERN = re.compile(r"_?(units?(text|names?)?|dimensions?|physdim)_?", re.I)
_TIME_PATTERN = re.compile(r".*time.*|t|x|isi|dt|interval|fs|.*rate|.*freq.*", re.I)
_CHANNEL_REGEX = r"(ch|chans?|channels?|leads?|sig|signals?|electrodes?|cols?|columns?)"
_TYPE_PATTERN = re.compile(rf"(.*\.)?{_CHANNEL_REGEX}[._]?(types?|kinds?)", re.I)
_NON_LABEL_PATTERN = re.compile(
    r"type|kind|unit|dimension|file|path|folder|patient|subject|mother|operator|user|study|device"
    r"|event|annot|comment|dimord|status|setname|(^|[._])(ref|rec(ord(ing)?)?_?name)",
    re.I,
)
# In order of preference. A bare "name" or "title" counts only with several channels.
_LABEL_PATTERNS = (
    re.compile(
        rf"(.*\.)?({_CHANNEL_REGEX}[._]?(labels?|names?|titles?)|labels?|titles)|.+\.title", re.I
    ),
    re.compile(rf"(.*\.)?(\w*labels?|{_CHANNEL_REGEX})", re.I),
    re.compile(r".*(label|name|title|chan|lead|electrode).*", re.I),
)


def get_leaf_name(name: str) -> str:
    """Return the last component of the dotted field `name`."""
    return name.rpartition(".")[2]


def _get_parent_name(name: str) -> str:
    return name.rpartition(".")[0]


def select_text_variables(variables: Variables) -> dict[str, list[str]]:
    """Return the variables that hold a string or a list of strings."""
    return {n: v for n, v in variables.items() if isinstance(v, list) and isinstance(v[0], str)}


def find_declared_time_unit(variables: Variables) -> str:
    """Return the value of a variable such as `time_unit` or `isi_units`, or ""."""
    for name, (text, *_) in select_text_variables(variables).items():
        if (
            _UNIT_PATTERN.search(get_leaf_name(name))
            and _TIME_PATTERN.fullmatch(_parse_unit_target(name))
            and parse_time_unit(text)
        ):
            return text
    return ""


def find_declared_rates(variables: Variables, array_name: str = "") -> set[float]:
    """Return the declared sampling rates in Hz.

    Rates in the struct that contains `array_name` take precedence.
    """
    rates_by_struct: dict[str, set[float]] = {}
    for name, value in variables.items():
        if isinstance(value, list) or not 0 < value.size <= 4096:
            continue
        rate = None
        if _RATE_PATTERN.fullmatch(get_leaf_name(name)) and np.ptp(value) == 0:
            rate = float(value.flat[0])
        elif _INTERVAL_PATTERN.fullmatch(get_leaf_name(name)) and not value.ndim:
            # Without a unit, only seconds give a plausible rate.
            unit = find_declared_time_unit(variables) or ("s" if value < 0.05 else "")
            rate = parse_interval_rate_hz(f"{value:.12g}", unit)
        if rate and is_valid_rate(rate):
            rates_by_struct.setdefault(_get_parent_name(name), set()).add(rate)
    parent_name = _get_parent_name(array_name)
    struct_rates = rates_by_struct.get(parent_name) if parent_name else None
    return struct_rates or set().union(*rates_by_struct.values())


def describe_channels(
    variables: Variables, array_names: Sequence[str], unread_names: Sequence[str]
) -> tuple[list[Column], str, set[str]]:
    """Return one column per channel, the default unit, and the metadata variables used.

    `array_names` gives the source array of each channel; `unread_names` lists the arrays that are
    not read.
    """
    channel_count, used_names = len(array_names), set[str]()
    unread_structs = {_get_parent_name(name) for name in unread_names} - {
        "",
        *map(_get_parent_name, array_names),
    }
    texts = {
        n: v
        for n, v in select_text_variables(variables).items()
        if _get_parent_name(n) not in unread_structs
    }

    def select_channel_texts(names: Sequence[str]) -> list[str]:
        name = next((name for name in names if len(texts[name]) == channel_count), None)
        used_names.update([name] if name else [])
        return [text.strip() for text in texts[name]] if name else [""] * channel_count

    if len(set(array_names)) > 1:
        has_duplicates = len({get_leaf_name(name) for name in array_names}) < channel_count
        labels = [
            get_leaf_name(_get_parent_name(name) or name if has_duplicates else name)
            for name in array_names
        ]
    else:
        patterns = _LABEL_PATTERNS if channel_count > 1 else _LABEL_PATTERNS[:2]
        labels = select_channel_texts(
            [
                n
                for pattern in patterns
                for n in texts
                if pattern.fullmatch(n) and not _NON_LABEL_PATTERN.search(n)
            ]
        )
    channel_types = [
        normalize_channel_type(channel_type)
        for channel_type in select_channel_texts([n for n in texts if _TYPE_PATTERN.fullmatch(n)])
    ]
    # A variable such as `fhr_unit` applies only to the array or channel that it names.
    array_name = (
        _normalize_name(get_leaf_name(array_names[0])) if len(set(array_names)) == 1 else ""
    )
    specific_names = {
        _normalize_name(name)
        for name in (*labels, *map(get_leaf_name, (*array_names, *unread_names)))
    } - {"", array_name}
    unit_targets = {
        name: _parse_unit_target(name)
        for name in texts
        if _UNIT_PATTERN.search(get_leaf_name(name))
    }
    unit_targets = {
        n: s for n, s in unit_targets.items() if s == array_name or not _TIME_PATTERN.fullmatch(s)
    }
    generic_names = [name for name, target in unit_targets.items() if target not in specific_names]
    units = select_channel_texts(generic_names if channel_count > 1 else [])
    scalar_units = {
        n: texts[n][0]
        for n in unit_targets
        if len(texts[n]) == 1 and not parse_time_unit(texts[n][0])
    }
    has_multiple_structs = len(set(map(_get_parent_name, array_names))) > 1
    for index, (source_name, label) in enumerate(zip(array_names, labels, strict=True)):
        for name, unit in scalar_units.items():
            is_sibling = has_multiple_structs and _get_parent_name(name) == _get_parent_name(
                source_name
            )
            if is_sibling or (label and unit_targets[name] == _normalize_name(label)):
                units[index] = units[index] or unit
                used_names.add(name)
    default_units = {
        name: unit
        for name, unit in scalar_units.items()
        if name in generic_names
        and name not in used_names
        and _is_default_unit(unit, unit_targets[name], array_name)
    }
    if len(set(map(parse_unit, default_units.values()))) > 1:
        default_units = {}
    columns = list(map(Column, labels, units, channel_types, strict=True))
    return columns, next(iter(default_units.values()), ""), used_names | set(default_units)


def _is_default_unit(unit: str, target: str, array_name: str) -> bool:
    """Return whether `unit` applies to the signals.

    A voltage always does; another unit may describe a weight or an age.
    """
    describes_samples = target == array_name or re.fullmatch(rf"|data|y|{_CHANNEL_REGEX}", target)
    return parse_unit(unit)[0] == MICROVOLT or bool(is_unit(unit) and describes_samples)


def _parse_unit_target(name: str) -> str:
    """Return the target of a unit variable: "isi" for `isi_units`, "time" for `time.unit`."""
    parent = get_leaf_name(_get_parent_name(name))
    return _normalize_name(_UNIT_PATTERN.sub("", get_leaf_name(name))) or (
        parent if parent.lower() in ("time", "t") else ""
    )


def _normalize_name(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()
