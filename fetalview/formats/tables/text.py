"""Encoding detection and line reading for table files."""

import locale
import re
from collections.abc import Iterator
from itertools import batched, islice
from pathlib import Path

from fetalview.core import FetalviewError
from fetalview.formats.shared import limits
from fetalview.formats.shared.options import MissingOptionError
from fetalview.formats.tables.workbook import iter_workbook_lines

WORKBOOK_ENCODING = "xlsx"
"""Sentinel encoding name for a workbook."""
_ZIP_MAGIC = b"PK\x03\x04"
_BLOCK_SIZE = 2**21


def detect_encoding(data: bytes) -> str | None:
    """Return the Unicode encoding or Windows code page of `data`, or None if neither fits."""
    from charset_normalizer import from_bytes

    # Files do not declare their code page. On Windows, the locale's is the most likely.
    match = re.fullmatch(r"cp(874|9\d\d|125\d)", locale.getencoding().lower())
    candidates = ["utf_8", match[0] if match else "cp1252"]
    if b"\0" in data[:64]:
        candidates = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
    # The default threshold rejects tables of numbers as noise.
    matches = from_bytes(data, cp_isolation=candidates, threshold=9, preemptive_behaviour=False)
    names = [match.encoding for match in matches]
    return "utf_8_sig" if "utf_8" in names else next(iter(names), None)


def decode_text(data: bytes) -> str:
    """Decode the header bytes `data` with the detected encoding, falling back to Latin-1."""
    return data.decode(detect_encoding(data) or "latin-1")


def is_table_content(leading_bytes: bytes) -> bool:
    """Return whether `leading_bytes` start a workbook, or text without control characters."""
    is_wide = b"\0" in leading_bytes[:64]
    text = leading_bytes.decode((is_wide and detect_encoding(leading_bytes)) or "latin-1")
    is_binary = re.search(r"[\x00-\x08\x0e-\x19]", text.rstrip("\0")) or (
        is_wide and len(text.encode("ascii", "ignore")) < 2 / 3 * len(text)
    )
    return leading_bytes.startswith(_ZIP_MAGIC) or not is_binary


def build_unknown_format_error(path: Path) -> FetalviewError:
    """Return the error for a file of unsupported format."""
    return FetalviewError(
        f"{path}: is not in a format that fetalview reads; "
        "export it as EDF, or as a table of numbers"
    )


def resolve_encoding(path: Path, supplied_encoding: str | None) -> str:
    """Return the file's encoding. `supplied_encoding` applies only to text that is not Unicode."""
    with path.open("rb") as file:
        if not is_table_content(sample := file.read(4096)):
            raise build_unknown_format_error(path)
        if sample.startswith(_ZIP_MAGIC):
            return WORKBOOK_ENCODING
        if b"\0" not in sample[:64]:  # Only a block with non-ASCII bytes is informative.
            file.seek(0)
            blocks = iter(lambda: file.read(2**16) + file.readline(_BLOCK_SIZE), b"")
            sample = next((block for block in blocks if not block.isascii()), b"")
    encoding = detect_encoding(sample) or ""
    if encoding.startswith("utf") or supplied_encoding:
        return encoding if encoding.startswith("utf") else supplied_encoding or ""
    # Runs of four bytes from 0xC0 to 0xFF indicate a non-Latin script misdetected as Windows-1252.
    if not encoding or (encoding == "cp1252" and re.search(rb"[\xc0-\xff]{4}", sample)):
        reason = "the text is neither Unicode nor in this machine's code page"
        raise MissingOptionError(path, reason, "encoding", "--encoding NAME, or save it as UTF-8")
    return encoding


def iter_blocks(path: Path, encoding: str, skip_count: int = 0) -> Iterator[str]:
    """Yield blocks of complete lines after the first `skip_count`. A workbook row is a line."""
    if encoding == WORKBOOK_ENCODING:
        lines = islice(iter_workbook_lines(path), skip_count, None)
        yield from map("".join, batched(lines, 1000, strict=False))
        return
    with path.open(encoding=encoding, errors="replace") as file:
        for _ in range(skip_count):
            file.readline(limits.MAX_LINE_LENGTH)
        block_size = 2**16  # A small first block suffices for the header.
        while block := file.read(block_size):
            line_end = file.readline(limits.MAX_LINE_LENGTH)
            limits.check_limit(path, len(line_end), limits.MAX_LINE_LENGTH - 1, "characters a line")
            yield (block + line_end).rstrip("\0\x1a").replace("\0", "\ufffd")
            block_size = _BLOCK_SIZE
