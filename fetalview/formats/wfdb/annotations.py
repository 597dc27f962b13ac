"""Reading and writing of WFDB annotation files in the MIT format.

A beat stores its heart in the `num` field and its type in the annotation code. A span is a pair of
`(` and `)` annotations with the same text, and an event is a comment.
"""

import math
import re
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fetalview.core import FetalviewError, Heart
from fetalview.core.marks import NORMAL
from fetalview.formats.shared import limits
from fetalview.formats.shared.mark_rows import (
    BEAT_SYMBOLS,
    MarkList,
    MarkRow,
    format_mark_text,
    merge_channel_sets,
    parse_mark_text,
    split_series_by_channel,
)
from fetalview.formats.shared.options import is_valid_rate
from fetalview.formats.shared.random_access import decode_field

MAX_AUX_BYTES = 255
_NOTE_CODE, _OPEN_CODE, _CLOSE_CODE = 22, 39, 40
_SKIP, _NUM, _SUB, _CHAN, _AUX = range(59, 64)
_SYMBOL_BY_CODE = dict(
    zip((*range(1, 14), 25, 30, 34, 35, 38, 41), "NLRaVFJASEj/QB?enfr", strict=True)
)
_BEAT_TYPE_BY_CODE = {code: BEAT_SYMBOLS[symbol] for code, symbol in _SYMBOL_BY_CODE.items()}
_CODE_BY_BEAT_TYPE = {beat_type: code for code, beat_type in _BEAT_TYPE_BY_CODE.items()}
_DEFINITION_PATTERN = re.compile(r"(\d\d?) +(\S+)(?: +(.*))?")
_EVENT_LABELS = {
    **{14: "Signal quality change", 16: "Artefact", 18: "ST change", 19: "T-wave change"},
    **{20: "Systole", 21: "Diastole", 22: "Comment", 23: "Measurement", 24: "P wave"},
    **{26: "Pacemaker spike", 27: "T wave", 28: "Rhythm change", 29: "U wave"},
    **{31: "Flutter wave", 32: "Flutter start", 33: "Flutter end", 36: "Link"},
    **{37: "Blocked P wave", 39: "Waveform onset", 40: "Waveform end"},
}
_RESOLUTION_PATTERN = re.compile(r"## time resolution: *(\d+\.?\d*(?:e[-+]?\d+)?)")
# fetalview files declare that `num` is the heart, since other programs use it differently.
_HEART_BY_NUM = (None, Heart.FETAL, Heart.MATERNAL, Heart.FETAL2)
_HEART_NOTE = "fetalview/1 num: 1 fetal, 2 maternal, 3 second fetus"
# Without this prefix, which version 0.1.0 omitted, wfdb 7 counts the note as an annotation.
_DEFINITION_PREFIX = "# "


@dataclass(slots=True)
class _Annotation:
    sample: int
    code: int
    num: int
    text: str = ""
    chan: int = 0


def _count_annotations(data: bytes) -> int | None:
    """Count the annotations without building them. Return None for a truncated or corrupt file."""
    words = np.frombuffer(data, "<u2", len(data) // 2)
    codes = (words >> 10).astype(np.uint8)
    # The words after these codes are payload (text or a long interval), whatever their value.
    escape_indices = np.flatnonzero((codes == _SKIP) | (codes == _AUX))
    payload_ends = (
        escape_indices
        + 1
        + np.where(codes[escape_indices] == _SKIP, 2, ((words[escape_indices] & 1023) + 1) // 2)
    )
    is_escape, end = bytearray(len(escape_indices)), 0
    if (escape_indices[1:] < payload_ends[:-1]).any():
        for index, (start, stop) in enumerate(
            zip(escape_indices.data, payload_ends.data, strict=True)
        ):
            if start >= end:
                is_escape[index], end = True, stop
        escape_indices, payload_ends = (
            indices[np.frombuffer(is_escape, bool)] for indices in (escape_indices, payload_ends)
        )
    edges = np.zeros(len(words) + 513, np.int8)
    edges[escape_indices + 1] += 1
    edges[payload_ends] -= 1
    non_payload_mask = edges.cumsum(dtype=np.int8)[: len(words)] == 0
    terminator_mask = non_payload_mask & (words == 0)
    if not terminator_mask.any() or data[
        2 * (terminator_index := int(terminator_mask.argmax())) :
    ].strip(b"\0"):
        return None
    codes = codes[:terminator_index][non_payload_mask[:terminator_index]]
    if ((codes >= 50) & (codes < _SKIP)).any():
        return None
    return int(((codes > 0) & (codes < 50)).sum())


def _parse_annotations(data: bytes) -> Iterator[_Annotation]:
    """Yield the annotations of a file that `_count_annotations` has validated."""
    words = memoryview(data[: len(data) // 2 * 2]).cast("H")
    word_index = sample = 0
    # The fields `num` and `chan` persist until they are changed.
    annotation, has_annotation = _Annotation(0, 0, 0), False
    while words[word_index]:
        code, value = divmod(words[word_index], 1024)
        word_index += 1
        if code == _SKIP:
            sample += ((words[word_index] << 16 | words[word_index + 1]) ^ 2**31) - 2**31
            word_index += 2
        elif code == _AUX:
            aux_bytes = data[2 * word_index : 2 * word_index + value].partition(b"\0")[0]
            word_index += (value + 1) // 2
            annotation.text = decode_field(aux_bytes)[0]
        elif code == _NUM:
            annotation.num = value
        elif code == _CHAN:
            annotation.chan = value
        elif code != _SUB:
            if has_annotation:
                yield annotation
            sample += value
            annotation = _Annotation(sample, code, annotation.num, "", annotation.chan)
            has_annotation = True
    if has_annotation:
        yield annotation


def is_annotation_file(path: Path) -> bool:
    """Return whether `path` has the annotation terminator and parses, whatever its name."""
    try:
        if not path.is_file() or not 2 <= path.stat().st_size <= 2**26:
            return False
        with path.open("rb") as file:
            file.seek(-2, 2)
            if file.read() != b"\0\0":
                return False
        data = path.read_bytes()
        return len(data) == 2 or bool(_count_annotations(data))
    except OSError:
        return False


def read_annotations(
    path: Path, frame_hz: float | None, channels: Sequence[str] | None
) -> MarkList | None:
    """Read marks at the file's time resolution, or else at `frame_hz`.

    Return None if neither is known.
    """
    limits.check_limit(path, path.stat().st_size, limits.MAX_MARK_FILE_BYTES, "bytes")
    if (annotation_count := _count_annotations(data := path.read_bytes())) is None:
        raise FetalviewError(
            f"{path}: is not a complete WFDB annotation file; obtain an intact copy, or use a "
            "CSV of times"
        )
    limits.check_mark_count(path, annotation_count)
    rows: list[MarkRow] = []
    chans: list[int] = []
    custom_labels: dict[int, str] = {}
    open_span_indices: dict[str, list[int]] = {}
    row_cache: dict[str, MarkRow] = {}
    is_native = is_in_definitions = False
    for annotation in _parse_annotations(data):
        text = annotation.text
        if annotation.code == _NOTE_CODE and annotation.sample == 0 and not rows:
            if (match := _RESOLUTION_PATTERN.match(text)) and is_valid_rate(float(match[1])):
                frame_hz = float(match[1])
            is_heart_note = text.removeprefix(_DEFINITION_PREFIX) == _HEART_NOTE
            is_native = is_native or is_heart_note
            is_in_definitions = text == "## annotation type definitions" or (
                is_in_definitions and text[:2] != "##"
            )
            if is_in_definitions and (match := _DEFINITION_PATTERN.fullmatch(text)):
                custom_labels[int(match[1])] = match[3] or match[2]
            if is_in_definitions or text.startswith("## ") or is_heart_note:
                continue
        if annotation.code == 0:
            continue
        if frame_hz is None:
            return None
        onset_s = annotation.sample / frame_hz
        if text not in row_cache:
            row_cache[text] = parse_mark_text(text, channels)
        row = row_cache[text]
        if annotation.code in _BEAT_TYPE_BY_CODE:
            heart = (
                _HEART_BY_NUM[annotation.num]
                if is_native and annotation.num < len(_HEART_BY_NUM)
                else row.heart
            )
            note = row.note if row.is_beat else text
            # A type without a code is stored in the text.
            beat_type = (
                row.label
                if row.is_beat and row.label not in _CODE_BY_BEAT_TYPE
                else _BEAT_TYPE_BY_CODE[annotation.code]
            )
            rows.append(MarkRow(onset_s, 0.0, beat_type, row.channel, note, True, heart, row.rater))
        elif annotation.code == _CLOSE_CODE and open_span_indices.get(text):
            index = open_span_indices[text].pop(0)
            rows[index] = rows[index]._replace(duration_s=round(onset_s - rows[index].onset_s, 9))
        else:
            if annotation.code == _OPEN_CODE:
                open_span_indices.setdefault(text, []).append(len(rows))
            if annotation.code in custom_labels:
                row = parse_mark_text(custom_labels[annotation.code], ())._replace(note=text)
            elif not (is_native or text) or annotation.code not in (_NOTE_CODE, _OPEN_CODE):
                label = _EVENT_LABELS.get(annotation.code, f"Code {annotation.code}")
                row = MarkRow(0.0, 0.0, label, note=text)
            rows.append(row._replace(onset_s=onset_s))
        chans += [annotation.chan] * (len(rows) - len(chans))
    names = {chan: f"chan {chan}" for chan in set(chans)}
    return MarkList(merge_channel_sets(split_series_by_channel(rows, [names[c] for c in chans])))


def format_aux_text(row: MarkRow) -> str:
    """Return the aux text of `row`, which is empty for a plain beat.

    Text over the size limit is truncated, first in the note and then in the label.
    """
    if (
        row.is_beat
        and (row.label or NORMAL) in _CODE_BY_BEAT_TYPE
        and not (row.note or row.rater or row.channel)
    ):
        return ""
    for field in ("note", "label", "rater", "channel"):
        if (
            excess_bytes := len(format_mark_text(row).encode(errors="replace")) - MAX_AUX_BYTES
        ) <= 0:
            break
        truncated_bytes = (getattr(row, field) or "").encode(errors="replace")[:-excess_bytes]
        row = row._replace(**{field: truncated_bytes.decode(errors="ignore")})  # type: ignore[arg-type]
    return format_mark_text(row).replace("\0", " ")


def encode_annotations(rows: Sequence[MarkRow], fs_hz: float) -> bytes:
    """Encode a complete annotation file that declares `fs_hz` as its time resolution."""
    annotation_list = []
    for row in rows:
        sample, text = max(round(row.onset_s * fs_hz), 0), format_aux_text(row)
        if row.is_beat:
            code, num = _CODE_BY_BEAT_TYPE.get(row.label, 1), _HEART_BY_NUM.index(row.heart)
            annotation_list.append(_Annotation(sample, code, num, text))
        # Other readers treat a comment at sample 0 as part of the file header.
        elif row.duration_s > 0 or not sample:
            end = max(round((row.onset_s + row.duration_s) * fs_hz), sample)
            annotation_list += [
                _Annotation(sample, _OPEN_CODE, 0, text),
                _Annotation(end, _CLOSE_CODE, 0, text),
            ]
        else:
            annotation_list.append(_Annotation(sample, _NOTE_CODE, 0, text))
    annotation_list.sort(key=lambda annotation: annotation.sample)
    notes = [f"## time resolution: {fs_hz:.12g}"]
    if any(annotation.num or annotation.text for annotation in annotation_list):
        notes.append(_DEFINITION_PREFIX + _HEART_NOTE)
    data, sample, num = bytearray(), 0, 0
    for annotation in (*(_Annotation(0, _NOTE_CODE, 0, note) for note in notes), *annotation_list):
        interval, sample = annotation.sample - sample, annotation.sample
        for _ in range(math.ceil(interval / (2**31 - 1)) if interval > 1023 else 0):
            skip_samples = min(interval, 2**31 - 1)
            data += struct.pack("<3H", _SKIP << 10, skip_samples >> 16, skip_samples & 0xFFFF)
            interval -= skip_samples
        data += struct.pack("<H", annotation.code << 10 | interval)
        if annotation.num != num:
            data += struct.pack("<H", _NUM << 10 | (num := annotation.num))
        if text_bytes := annotation.text.encode(errors="replace"):
            data += struct.pack("<H", _AUX << 10 | len(text_bytes))
            data += text_bytes + b"\0" * (len(text_bytes) % 2)
    return bytes(data) + b"\0\0"
