"""Reader for fetalview's CSV mark format."""

import csv
import re
from pathlib import Path

from fetalview.core import FetalviewError, Heart
from fetalview.formats.shared import limits
from fetalview.formats.shared.csv_writer import unescape_formula
from fetalview.formats.shared.mark_rows import MarkList, MarkRow


def read_native_table(path: Path) -> MarkList | None:
    """Read an unmodified fetalview CSV exactly.

    Return None for other tables, including one that another program has saved again.
    """
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        version_match = re.fullmatch(
            r"onset_s,duration_s,.*,kind_v(\d+)\s*", header := file.readline(400)
        )
        if not version_match:
            return None
        if version_match[1] != "1":
            raise FetalviewError(f"{path}: comes from a newer fetalview; update the program")
        if not header.startswith(
            "onset_s,duration_s,channel,label,note,heart,rater,origin,created,"
        ):
            return None
        rows: list[MarkRow] = []
        try:
            for onset, duration, *texts, confidence, kind in csv.reader(file):
                channel, label, note, heart, *provenance = map(unescape_formula, texts)
                onset_s, duration_s = float(onset), float(duration)
                if (
                    not (abs(onset_s) < 1e12 and 0 <= duration_s < 1e12)
                    or len(rows) > limits.MAX_MARKS
                ):
                    return None
                parsed_heart = Heart(heart) if heart else None
                rater, origin, created = provenance
                score = float(confidence) if confidence else None
                fields = onset_s, duration_s, label, channel or None, note, kind == "beat"
                rows.append(MarkRow(*fields, parsed_heart, rater, origin, created, score))
        except ValueError, csv.Error:
            return None
    return None if any("\ufffd" in row.label + row.note for row in rows) else MarkList(rows)
