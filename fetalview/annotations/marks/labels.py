"""Label sets for spans, shared as TOML files."""

import re
import tomllib
import zlib
from collections.abc import Container, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path
from typing import Any

from fetalview.core import FetalviewError, Role
from fetalview.core.atomic import write_text
from fetalview.core.paths import get_resource_path, get_user_directory

FORMAT_VERSION = 1
MAX_BYTES = 1_000_000
# Paul Tol's muted scheme, distinguishable with any common colour vision deficiency.
PALETTE = ("#88ccee", "#332288", "#44aa99", "#117733", "#ddcc77", "#882255", "#aa4499", "#cc6677")


@dataclass(frozen=True)
class Label:
    name: str
    definition: str = ""
    colour: str = ""


@dataclass(frozen=True)
class LabelSet:
    """A named list of labels. Keys 1-9 and 0 select the first ten."""

    name: str
    labels: tuple[Label, ...]

    def __post_init__(self) -> None:
        names = [label.name for label in self.labels]
        if not names or not all(name.strip() for name in names):
            raise FetalviewError("a label set needs a label, and each label a name; add them")
        if len(set(names)) < len(names):
            duplicate_name = next(name for name in names if names.count(name) > 1)
            raise FetalviewError(f"two labels are called {duplicate_name!r}; rename one")
        for label in self.labels:
            if not re.fullmatch(r"(#[0-9a-fA-F]{6})?", label.colour):
                raise FetalviewError(f"{label.colour!r} is not a colour; write it as #rrggbb")

    def get_label(self, name: str) -> Label:
        """Return the label `name` with its colour set, even if it is not in the set."""
        match = next((x for x in self.labels if x.name.casefold() == name.casefold()), Label(name))
        fallback_colour = PALETTE[zlib.crc32(name.encode(errors="replace")) % len(PALETTE)]
        return Label(match.name, match.definition, match.colour or fallback_colour)

    @property
    def has_decelerations(self) -> bool:
        return any("decel" in label.name.casefold() for label in self.labels)

    def to_json(self) -> dict[str, Any]:
        labels = [asdict(label) for label in self.labels]
        return {"version": FORMAT_VERSION, "name": self.name, "labels": labels}

    @classmethod
    def from_json(cls, table: Mapping[str, Any], name: str = "labels") -> LabelSet:
        if (version := table.get("version", FORMAT_VERSION)) != FORMAT_VERSION:
            raise FetalviewError(
                f"label format {version!r} is not one this release reads; update fetalview"
            )
        entries = table.get("labels")
        if not isinstance(entries, list) or not all(isinstance(e, dict) for e in entries):
            raise FetalviewError("it lists no labels; give each one a [[labels]] table")
        labels = (
            Label(*(str(entry.get(key, "")) for key in ("name", "definition", "colour")))
            for entry in entries
        )
        return cls(str(table.get("name", name)), tuple(labels))


def read_label_set(path: Path) -> LabelSet:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise FetalviewError("too large for a label set; choose another file")
        return LabelSet.from_json(tomllib.loads(path.read_text("utf-8-sig")), path.stem)
    except OSError as error:
        raise FetalviewError(f"{path}: cannot be read ({error.strerror}); check the path") from None
    except (ValueError, RecursionError) as error:
        raise FetalviewError(f"{path}: not valid TOML ({error}); correct it") from None
    except FetalviewError as error:
        raise FetalviewError(f"{path}: {error}") from None


def write_label_set(labels: LabelSet, path: Path) -> None:
    import tomli_w

    table = labels.to_json()
    entries = table.pop("labels")
    write_text(path, "\n[[labels]]\n".join(map(tomli_w.dumps, (table, *entries))))


def load_preferred_label_set(roles: Container[Role] = (), is_neonatal: bool = False) -> LabelSet:
    """Load the user's label set, or else the fetal or neonatal one, for a recording without one.

    For an ECG recording, the rhythm labels replace the built-in EEG ones. For a CTG recording, the
    CTG labels replace a set that has no deceleration label.
    """
    try:
        labels = read_label_set(get_user_directory("config") / "labels.toml")
    except FetalviewError:
        labels = load_neonatal_label_set() if is_neonatal else load_default_label_set()
    if Role.EEG in roles:
        return labels
    if Role.HEART_RATE in roles or Role.UTERINE in roles:
        is_rhythm_set = labels == load_rhythm_label_set()
        return labels if labels.has_decelerations and not is_rhythm_set else load_ctg_label_set()
    is_ecg = Role.ABDOMINAL in roles or Role.FETAL_ECG in roles
    is_eeg_set = labels in (load_default_label_set(), load_neonatal_label_set())
    return load_rhythm_label_set() if is_ecg and is_eeg_set else labels


def save_preferred_label_set(labels: LabelSet) -> None:
    with suppress(OSError):  # `write_label_set` raises if the directory is missing.
        get_user_directory("config").mkdir(parents=True, exist_ok=True)
    write_label_set(labels, get_user_directory("config") / "labels.toml")


@cache
def load_default_label_set() -> LabelSet:
    return read_label_set(get_resource_path("labels", "fetal-eeg.toml"))


@cache
def load_neonatal_label_set() -> LabelSet:
    return read_label_set(get_resource_path("labels", "neonatal-eeg.toml"))


@cache
def load_rhythm_label_set() -> LabelSet:
    return read_label_set(get_resource_path("labels", "rhythm.toml"))


@cache
def load_ctg_label_set() -> LabelSet:
    return read_label_set(get_resource_path("labels", "ctg.toml"))
