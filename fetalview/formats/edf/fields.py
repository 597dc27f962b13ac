"""Formatting of numbers and text for the fixed-width ASCII fields of an EDF+ header."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from datetime import datetime
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Decimal

import numpy as np

from fetalview.formats.edf.header import MONTHS
from fetalview.formats.shared import export_metadata
from fetalview.formats.shared.calibration import Scale
from fetalview.formats.shared.sample_stats import SampleStats

VALID_YEARS = range(1985, 2085)
_DATE_REGEX = rf"\d\d-({'|'.join(MONTHS)})-\d{{4}}"
_MAX_LIMIT_CANDIDATES = 300


def to_ascii(text: str) -> str:
    """Strip accents, and replace µ with u and other non-ASCII characters with underscores."""
    decomposed_text = unicodedata.normalize("NFKD", re.sub("[µμ]", "u", text))
    return re.sub(
        r"[^ -~]", "_", "".join(c for c in decomposed_text if not unicodedata.combining(c))
    )


def format_header_number(value: float, rounding: str = ROUND_HALF_EVEN) -> str:
    """Format `value` in at most 8 characters, with an exponent only if that is more accurate."""
    exact_value = Decimal(f"{value:.13g}")
    texts = []
    if abs(exact_value) < 10**8:
        fixed_point_texts = (
            f"{exact_value.quantize(Decimal(10) ** -n, rounding):f}" for n in range(6, -1, -1)
        )
        texts += [
            text.rstrip("0").rstrip(".") if "." in text else text for text in fixed_point_texts
        ]
    if exact_value and not Decimal("0.01") <= abs(exact_value) < 10**7 - 1:
        quanta = (Decimal(1).scaleb(exact_value.adjusted() - n) for n in range(3, -1, -1))
        texts += [
            f"{exact_value.quantize(quantum, rounding).normalize():E}".replace("+", "")
            for quantum in quanta
        ]
    return min(
        (text for text in texts if len(text) <= 8), key=lambda t: abs(Decimal(t) - exact_value)
    )


def shorten_labels(labels: Sequence[str]) -> list[str]:
    """Return unique labels of at most 16 ASCII characters."""
    used_labels = {"EDF Annotations", "BDF Annotations"}
    shortened_labels = []
    for label in labels:
        text = stem = to_ascii(label).strip()[:16].strip()
        suffix_number = 1
        while text in used_labels or (text != label and text in labels):
            suffix_number += 1
            text = f"{stem[: 15 - len(str(suffix_number))]}~{suffix_number}"
        used_labels.add(text)
        shortened_labels.append(text)
    return shortened_labels


def format_identification_fields(
    header: Mapping[str, str], start: datetime | None, simulated: bool, losses: list[str]
) -> tuple[str, str]:
    """Return the patient and recording fields, with the subfields that EDF+ requires."""
    patient = " ".join(header.get("patient", "").split())
    patient_match = re.fullmatch(rf"\S+ [MFX] (X|{_DATE_REGEX}) \S.*", patient)
    if not patient_match or not (patient_match[1] == "X" or 1 <= int(patient_match[1][:2]) <= 31):
        patient = f"X X X X {patient}".strip()
    subfields = [
        subfield
        for subfield in header.get("recording", "").split()
        if subfield != export_metadata.SIMULATED_MARKER
    ]
    subfields = subfields[2:] if subfields[:1] == ["Startdate"] else ["X", "X", "X", *subfields]
    subfields += ["X"] * (3 - len(subfields))
    date = f"{start.day:02}-{MONTHS[start.month - 1]}-{start.year}" if start else "X"
    marker = f" {export_metadata.SIMULATED_MARKER}" if simulated else ""
    recording = " ".join(["Startdate", date, *subfields])
    truncated_fields = to_ascii(patient)[:80], to_ascii(recording)[: 80 - len(marker)].rstrip()
    for name, full_text, text in zip(
        ("patient", "recording"), (patient, recording), truncated_fields, strict=True
    ):
        if text != full_text and not simulated:
            losses.append(f"the {name} field holds 80 ASCII characters, and becomes {text!r}")
    return truncated_fields[0], truncated_fields[1] + marker


def select_scale(
    stats: SampleStats, bit_depth: int, needs_missing: bool, unit_factor: float
) -> tuple[Scale, float]:
    """Return a scale and its maximum quantization error.

    The physical limits, divided by `unit_factor`, fit the header fields.
    """
    half_range = 2 ** (bit_depth - 1)

    def round_to_field(value: float, rounding: str = ROUND_HALF_EVEN) -> float:
        return float(format_header_number(value / unit_factor, rounding)) * unit_factor

    native_scale = stats.scale
    if native_scale and max(abs(native_scale.physical_min), abs(native_scale.physical_max)) < 1e30:
        data_min, data_max = sorted(
            native_scale.to_digital(np.array([stats.minimum, stats.maximum])).tolist()
        )
        digital_min, digital_max = native_scale.digital_min, native_scale.digital_max

        def to_physical(digital: int) -> float:
            return (digital - native_scale.digital_zero) * native_scale.resolution

        def compute_rounding_error(digital: int) -> float:
            value = to_physical(digital)
            return round(abs(round_to_field(value) - value) / abs(native_scale.resolution), 7)

        has_missing_code = digital_min < data_min or data_max < digital_max or not needs_missing
        if not (
            -half_range <= digital_min <= data_min
            and data_max <= digital_max < half_range
            and has_missing_code
        ) or compute_rounding_error(digital_min) + compute_rounding_error(digital_max):
            # Search the same quantization grid for limits that the header represents more exactly.
            candidate_count = min(
                (2 * half_range - 1 - (data_max - data_min)) // 2, _MAX_LIMIT_CANDIDATES
            )
            offsets = range(1, candidate_count + 1)
            if offsets:
                digital_min = min((data_min - n for n in offsets), key=compute_rounding_error)
                digital_max = min((data_max + n for n in offsets), key=compute_rounding_error)
            has_missing_code = has_missing_code or candidate_count > 0
        max_error = max(compute_rounding_error(digital_min), compute_rounding_error(digital_max))
        if (
            has_missing_code
            and digital_min <= data_min
            and data_max <= digital_max
            and 0 < digital_max - digital_min < 2 * half_range
            and max_error < 0.25
        ):
            is_in_range = -half_range <= digital_min and digital_max < half_range
            shift = 0 if is_in_range else -half_range - digital_min
            unused_code = (digital_min if digital_min < data_min else digital_max) + shift
            missing_code = unused_code if needs_missing else None
            low, high = (round_to_field(to_physical(code)) for code in (digital_min, digital_max))
            scale = Scale(digital_min + shift, digital_max + shift, low, high, missing_code)
            return scale, (max_error + 1e-6) * abs(native_scale.resolution)
    # The margin reserves the lowest integer as the missing-sample code.
    value_range = stats.maximum - stats.minimum or max(abs(stats.minimum), 1.0)
    margin = max(
        value_range / half_range, 1e-9 * max(abs(stats.minimum), abs(stats.maximum)), 1e-25
    )
    while True:
        physical_limits = (
            round_to_field(stats.minimum - margin, ROUND_FLOOR),
            round_to_field(stats.maximum + margin, ROUND_CEILING),
        )
        scale = Scale(
            -half_range, half_range - 1, *physical_limits, -half_range if needs_missing else None
        )
        if stats.minimum - scale.physical_min > 0.75 * scale.resolution:
            return scale, scale.resolution / 2
        margin *= 2
