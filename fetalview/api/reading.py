"""`fetalview.read`, and the opening of a source for the other calls."""

import os
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.api.signal_objects import ScriptRecording
from fetalview.chains.result import Result
from fetalview.core import Recording, UsageError
from fetalview.formats.arrays.in_memory import from_array, parse_roles
from fetalview.formats.instruments.mne_raw import from_mne
from fetalview.formats.shared.options import ReadOptions

type _Roles = Mapping[str, str] | Sequence[str] | str


def read(
    source: Any,
    *,
    fs_hz: float | None = None,
    roles: _Roles | None = None,
    labels: Sequence[str] | None = None,
    unit: str | None = None,
    time_column: str | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
    variable: str | None = None,
    encoding: str | None = None,
    names_row: int | None = None,
    units_row: int | None = None,
    first_row: int | None = None,
    leads: Sequence[str] | None = None,
) -> ScriptRecording:
    """Read a recording from a file, an MNE `Raw`, or an array sampled at `fs_hz`.

    `roles` is one role for all channels, one per channel, or a mapping by label. `labels` names an
    array's channels. The other parameters supply what a file does not specify, like the
    command-line flags of the same names.

    `beats` and `spans` are those embedded in the file; `load_annotations()` adds sidecar files.
    """
    recording = _read_source(**locals())
    if isinstance(recording, ScriptRecording):
        return recording
    return ScriptRecording.from_recording(recording)


def open_annotated(source: Any, read_options: Mapping[str, Any]) -> AnnotatedRecording:
    recording = _read_source(source, **read_options)
    roles = {channel.label: channel.role for channel in recording.channels}
    has_explicit_roles = read_options.get("roles") or source is recording
    return AnnotatedRecording(recording, ReadOptions(roles=roles if has_explicit_roles else {}))


def check_keywords(keywords: Iterable[str], extra_names: Iterable[str] = ()) -> None:
    """Raise `TypeError` for a keyword that is neither one of `read` nor in `extra_names`."""
    names = sorted({*ReadOptions.__dataclass_fields__, "labels", *extra_names})
    if unknown_names := set(keywords).difference(names):
        name = min(unknown_names)
        matches = [n for n in names if n.startswith(f"{name}_")] or get_close_matches(name, names)
        remedy = f"did you mean {matches[0]!r}?" if matches else f"use one of {', '.join(names)}"
        raise TypeError(f"unexpected keyword argument {name!r}; {remedy}")


def build_read_options(options: Mapping[str, Any]) -> ReadOptions:
    """Return the options for reading files. Roles that are not a mapping are omitted."""
    check_keywords(options)
    if "labels" in options:
        raise UsageError("labels names the channels of an array; omit it for files")
    roles, leads = options.get("roles"), options.get("leads")
    overrides: dict[str, Any] = {
        "roles": roles if isinstance(roles, Mapping) else {},
        "leads": [lead.strip() for lead in leads.split(",")] if isinstance(leads, str) else leads,
    }
    return ReadOptions(**{**options, **overrides})


def _read_source(
    source: Any, roles: _Roles | None = None, labels: Sequence[str] | None = None, **options: Any
) -> Recording:
    read_options = build_read_options(options | {"roles": roles})
    if isinstance(source, Result):
        raise UsageError(
            "the first argument is a result; pass the recording, as in score(recording, result) "
            "or measure(recording, chain)"
        )
    if isinstance(source, str | os.PathLike):
        recording = AnnotatedRecording.open(source, read_options).recording
    elif isinstance(source, Recording):
        recording = source
    elif _is_raw(source):
        recording = from_mne(source)
    elif isinstance(source, list | tuple) and any(
        isinstance(item, str | os.PathLike | Recording) or _is_raw(item) for item in source
    ):
        raise UsageError(
            "this call takes one recording; score, measure and sweep take a list of paths"
        )
    elif read_options.fs_hz is None:
        raise UsageError("an array has no sampling rate; pass fs_hz")
    else:
        return from_array(source, read_options.fs_hz, labels, read_options.unit, roles)
    if not roles:
        return recording
    return recording.assign(parse_roles(roles, [c.label for c in recording.channels]))


def _is_raw(source: object) -> bool:
    return hasattr(source, "get_data") and hasattr(source, "info")
