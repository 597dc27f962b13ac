"""Removal of patient and staff identifiers from a recording."""

import re
import tomllib
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache

from fetalview.core import LOST_LABELS, MICROVOLT, UNCALIBRATED, Channel, Heart, Recording, Span
from fetalview.core.decisions import DECISION_LABELS, HEART_OR_BRAIN
from fetalview.core.marks import join_channels, split_channels
from fetalview.core.paths import get_resource_path
from fetalview.formats.edf.header import MONTHS
from fetalview.formats.shared import export_metadata
from fetalview.formats.shared.assembly import make_labels_unique
from fetalview.formats.shared.calibration import is_unit
from fetalview.formats.shared.mark_rows import BEAT_TYPE_NAMES, MarkRow

_IDENTIFIER_COMMENT_PATTERN = re.compile(
    r"\b(?:\w*name|patient|subject|mother|id|mrn|dob|born)>?\s*[:=]\s*([^<\n]+)", re.I
)
_STOP_WORDS = {"male", "female", "patient", "name", "no", "unknown", *map(str.lower, MONTHS)}
_CONSENSUS = "Consensus"
_NEUTRAL_LABELS = (
    *(*LOST_LABELS, HEART_OR_BRAIN, *DECISION_LABELS, *export_metadata.FILLER_LABELS),
    *(*BEAT_TYPE_NAMES, "", "fetal movement", "burst"),
    *(f"Reviewed: {track}" for track in (*Heart, "spans")),
)
# The closed vocabulary of channel labels and case entries. Any other word is free text.
_TECHNICAL_WORD = re.compile(
    r"[a-z]|[afmd]?(ecg|ekg|eeg)[lr]?|[lrhv]?eog|emg|ehg|[fm]?hr|uc|ua|to[ck]o|iupc?|fse|spo|sao"
    r"|fp|af|fc|ft|cp|tp|po|(fp|af|fc|cp|po|[fcpoin])z|ref|avg|le|ii|iii|av[rlf]|mlii|ch|chan"
    r"|abd|abdomen|abdominal|tho|thorax|thoracic|chest|direct|scalp|fetal|maternal|uterine|uni|bi"
    r"|heart|rate|other|channel|lead|signal|component|clean|noise|weighted|resp|effort|left|right"
    r"|female|male|weeks?|days?|min|kg|mg|mcg|µg|ml|iu|mu|ph|pco|be|bdecf|kpa|mmhg|mmol",
    re.I,
)


class Anonymiser:
    """Anonymiser for all exports: free text is dropped or aliased, never pattern-matched.

    `redact_text` is for messages that fetalview generates, which may contain a name or a label.
    """

    def __init__(
        self, recording: Recording, names: Iterable[str] = (), rater_aliases: Iterable[str] = ()
    ) -> None:
        self._recording = recording
        self._identifiers = build_identifier_pattern(recording, names)
        self._raters = {"": "", _CONSENSUS: _CONSENSUS}
        self._labels: dict[str, str] = {}
        for rater in rater_aliases:
            self.map_rater(rater)
        new_labels = [
            channel.label
            if is_technical_text(channel.label, 2) and not self._identifiers.search(channel.label)
            else f"{channel.role.value} {number}"
            for number, channel in enumerate(recording.channels, 1)
        ]
        original_labels = (channel.label for channel in recording.channels)
        self._channels = dict(zip(original_labels, make_labels_unique(new_labels, []), strict=True))

    def continue_numbering(self, previous: Anonymiser) -> None:
        """Share the aliases of `previous`, for another recording in the same table."""
        self._raters, self._labels = previous._raters, previous._labels

    def map_rater(self, rater: str) -> str:
        return self._raters.setdefault(rater, f"Rater {len(self._raters) - 1}")

    def map_label(self, label: str) -> str:
        if label.casefold() in _load_standard_labels():
            return label
        return self._labels.setdefault(label.casefold(), f"Other label {len(self._labels) + 1}")

    def redact_text(self, text: str) -> str:
        """Replace the raters, channel labels, file names and header identifiers in `text`."""
        if text in _load_chain_names():
            return text
        name, path = self._recording.name, self._recording.path
        files = [name, path.name, str(path), str(path.absolute())] if path else [name]
        pairs = [*((file, "[removed]") for file in files), *self._raters.items()]
        pairs += self._channels.items()
        for channel in self._recording.channels:
            pairs.append((channel.ecg_removed_by, anonymise_chain_name(channel.ecg_removed_by)))
            pairs.append((channel.unit, _strip_channel_text(channel).unit))
        pairs = [(old, new) for old, new in pairs if old != new]
        substitutes = {old.casefold(): new for old, new in pairs}
        old_texts = sorted((old for old, _ in pairs), key=len, reverse=True)
        literal_regex = "|".join(map(re.escape, old_texts))
        return re.sub(
            rf"(?<![^\W_])(?:{literal_regex})(?![^\W_])|{self._identifiers.pattern}",
            lambda match: substitutes.get(match[0].casefold(), "[removed]"),
            text,
            flags=re.I,
        )

    def anonymise_rows(self, rows: Iterable[MarkRow]) -> list[MarkRow]:
        return [
            row._replace(
                label=self.map_label(row.label),
                note="",
                channel=row.channel
                and (
                    self._channels.get(row.channel)
                    or join_channels(
                        self._channels.get(c, "other") for c in split_channels(row.channel)
                    )
                ),
                rater=self.map_rater(row.rater),
                origin="",
                created="",
            )
            for row in rows
        ]

    def anonymise_recording(self) -> Recording:
        """Return the recording without header text, start time or free text in its channels."""
        channels = tuple(
            replace(
                _strip_channel_text(channel),
                label=self._channels[channel.label],
                ecg_removed_by=anonymise_chain_name(channel.ecg_removed_by),
            )
            for channel in self._recording.channels
        )
        return replace(
            self._recording, channels=channels, start=None, undated_start=None, header={}
        )


def anonymise_chain_name(name: str) -> str:
    """Return `name` if it is empty or a built-in chain name, otherwise "custom chain".

    A user-defined chain name may contain identifiers.
    """
    return name if not name or name in _load_chain_names() else "custom chain"


def is_technical_text(text: str, max_number_count: int) -> bool:
    """Return whether `text` has only technical words and `max_number_count` short numbers."""
    numbers = re.findall(r"\d+", text)
    return (
        all(map(_TECHNICAL_WORD.fullmatch, re.findall(r"[^\W\d_]+", text)))
        and len(numbers) <= max_number_count
        and all(len(number) <= 4 for number in numbers)
    )


def redact_identifiers(text: str, identifiers: re.Pattern[str]) -> str:
    """Replace the matches of `build_identifier_pattern` by X, except terms such as "EEG"."""
    return identifiers.sub(lambda m: m[0] if _TECHNICAL_WORD.fullmatch(m[0]) else "X", text)


def strip_identifiers(recording: Recording) -> Recording:
    """Return `recording` without header text or marks, and with redacted channel labels.

    The start time and labels are retained so that a derived output aligns with its source.
    """
    identifiers = build_identifier_pattern(recording)
    redacted_labels = [
        redact_identifiers(channel.label, identifiers) for channel in recording.channels
    ]
    channels = tuple(
        replace(
            _strip_channel_text(channel),
            label=label,
            ecg_removed_by=redact_identifiers(channel.ecg_removed_by, identifiers),
        )
        for channel, label in zip(
            recording.channels, make_labels_unique(redacted_labels, []), strict=True
        )
    )
    return replace(recording, channels=channels, header={}, beats=(), spans=())


def strip_result_identifiers(
    recording: Recording, channels: Sequence[Channel], spans: Iterable[Span]
) -> Recording:
    """Return a chain's output `channels` (the inputs if none) and `spans`, without identifiers."""
    identifiers = build_identifier_pattern(recording)
    output = replace(recording, channels=tuple(channels or recording.channels), path=None)
    spans = (
        replace(s, channel=s.channel and redact_identifiers(s.channel, identifiers)) for s in spans
    )
    return replace(strip_identifiers(output), spans=tuple(spans))


def _strip_channel_text(channel: Channel) -> Channel:
    is_valid_unit = channel.unit == MICROVOLT or is_unit(channel.unit)
    return replace(channel, transducer="", unit=channel.unit if is_valid_unit else UNCALIBRATED)


@cache
def _load_standard_labels() -> frozenset[str]:
    tables = (
        tomllib.loads(p.read_text("utf-8")) for p in get_resource_path("labels").glob("*.toml")
    )
    names = (label["name"] for table in tables for label in table["labels"])
    return frozenset(name.casefold() for name in (*_NEUTRAL_LABELS, *names))


@cache
def _load_chain_names() -> frozenset[str]:
    return frozenset(path.stem for path in get_resource_path("chains").glob("*.toml"))


def build_identifier_pattern(recording: Recording, names: Iterable[str] = ()) -> re.Pattern[str]:
    """Return a regex that matches `names` and the identifiers in the header.

    Long tokens match as substrings and short ones as whole words. Short numbers are ignored.
    """
    header = recording.header
    recording_subfields = header.get("recording", "").split()
    # EDF+ subfield order: date, hospital code, investigator, equipment.
    recording_subfields = (
        recording_subfields[1:4] if recording_subfields[:1] == ["Startdate"] else []
    )
    comments = _IDENTIFIER_COMMENT_PATTERN.findall(header.get("comments", ""))
    patient = "" if recording.simulated else header.get("patient", "")
    text = " ".join([patient, *recording_subfields, *comments, *names])
    tokens = {*re.findall(r"[^\W_]+", text), *re.findall(r"\d\d-[A-Za-z]{3}-\d{4}", text)}
    alternatives = [
        re.escape(token)
        if len(token) > 4 or not token.isascii()
        else rf"(?<![^\W_]){token}(?![^\W_])"
        for token in sorted(tokens, key=len, reverse=True)
        if token.lower() not in _STOP_WORDS and len(token) >= (4 if token.isdigit() else 2)
    ]
    return re.compile("|".join(alternatives) or r"(?!)", re.I)
