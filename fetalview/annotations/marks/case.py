"""Clinical case details, as entered in the case form."""

import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from math import isfinite
from typing import Any

from fetalview.core import Recording


@dataclass(frozen=True)
class Medication:
    """A drug administered `time_s` after the recording start; negative if before."""

    drug: str
    dose: str
    time_s: float


def _make_text_field(display_name: str, example: str = "") -> Any:
    return field(default="", metadata={"caption": display_name, "example": example})


@dataclass(frozen=True)
class Case:
    """Free-text fields as in case notes ("39+2", "7/9/10"); empty means unknown."""

    registration: str = _make_text_field("Registration number")
    birth: str = _make_text_field("Date and time of birth", "YYYY-MM-DD HH:MM")
    sex: str = _make_text_field("Sex", "female, male")
    gestation: str = _make_text_field("Gestational age", "weeks+days")
    birth_weight: str = _make_text_field("Birth weight", "g")
    apgar: str = _make_text_field("Apgar scores", "at 1 / 5 / 10 min")
    blood_gases: str = _make_text_field("Blood gases", "pH, pCO2, base excess")
    pregnancy_medication: str = _make_text_field("Medication in pregnancy")
    postmenstrual_age: str = _make_text_field("Postmenstrual age", "weeks+days")
    cooling: str = _make_text_field("Cooling", "none, or 33.5 °C from 4 h of age")
    electrodes: str = _make_text_field("Electrode placement")
    comments: str = _make_text_field("Comments")
    labour_medication: tuple[Medication, ...] = ()
    infant_medication: tuple[Medication, ...] = ()
    # The clinician's text for the report.
    conclusion: str = ""

    @property
    def medications(self) -> list[Medication]:
        """The maternal and the infant's medication, in order of time."""
        medications = (*self.labour_medication, *self.infant_medication)
        return sorted(medications, key=lambda medication: medication.time_s)

    def to_json(self) -> dict[str, Any]:
        return asdict(self) | {
            name: [asdict(m) for m in getattr(self, name)] for name in MEDICATION_FIELDS
        }

    @classmethod
    def from_json(cls, value: Mapping[str, Any]) -> Case:
        medications: dict[str, Any] = {
            name: tuple(
                Medication(str(entry["drug"]), str(entry["dose"]), float(entry["time_s"]))
                for entry in value.get(name, ())
            )
            for name in MEDICATION_FIELDS
        }
        if not all(isfinite(m.time_s) for entries in medications.values() for m in entries):
            raise ValueError("a medication has no time")
        texts: dict[str, Any] = {
            entry.name: str(value.get(entry.name, "")) for entry in TEXT_FIELDS
        }
        conclusion = str(value.get("conclusion", ""))
        return cls(**texts, **medications, conclusion=conclusion)


MEDICATION_FIELDS = {
    "labour_medication": "Medication in labour",
    "infant_medication": "Neonatal medication",
}
TEXT_FIELDS = tuple(entry for entry in fields(Case) if entry.metadata)
# The entries that reveal the outcome of the birth, as cooling does. Free text may state it too.
OUTCOME_ENTRIES = (
    "birth",
    "birth_weight",
    "apgar",
    "blood_gases",
    "cooling",
    "comments",
    "conclusion",
)


def case_from_header(recording: Recording) -> Case:
    """Parse case details from the header, ignoring EDF sex and birth date (possibly maternal)."""
    text = "\n".join(recording.header.values())

    def find_value(name: str) -> str:
        match = re.search(rf"(?im)(?:^|[\s#]){name}[ \t_:=]*(-?\d+(?:[.+]\d+)?)", text)
        return match[1] if match else ""

    patient_fields = recording.header.get("patient", "").split()
    # EDF+ orders this field as code, sex, birth date, name.
    is_edf_plus = len(patient_fields) >= 4 and patient_fields[1] in ("M", "F", "X")
    gestation_weeks = find_value(r"gest(?:\.|ation(?:al)?)?[ _]*(?:weeks?|age)?")
    gases = ((name, find_value(name)) for name in ("pH", "pCO2", "BE", "BDecf"))
    weight = find_value(r"weight ?\(g\)")
    return Case(
        registration=patient_fields[0] if is_edf_plus and patient_fields[0] != "X" else "",
        # The coding of the CTU-CHB database.
        sex={"1": "male", "2": "female"}.get(find_value("sex"), "") if weight else "",
        gestation=gestation_weeks,
        birth_weight=weight and f"{weight} g",
        apgar=" / ".join(
            filter(None, (find_value(rf"apgar ?{minute}\b") for minute in (1, 5, 10)))
        ),
        blood_gases=", ".join(f"{name} {amount}" for name, amount in gases if amount),
    )
