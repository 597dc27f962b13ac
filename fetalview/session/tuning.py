"""The user's chain and candidates, stored in their data directory, never with the marks."""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress, count
from typing import Any

from psygnal import Signal

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.storage.locations import compute_recording_key
from fetalview.chains.chain import Chain
from fetalview.chains.chain_files import chain_from_table, chain_to_table, load_default_chain
from fetalview.core import FetalviewError
from fetalview.core.atomic import write_text
from fetalview.core.paths import get_user_directory
from fetalview.session.lanes import Placement

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Candidate:
    """A chain for comparison with the current one. Only pinned candidates are stored."""

    name: str
    chain: Chain
    pinned: bool
    colour_index: int
    placement: Placement = Placement.HIDDEN


class Tuning:
    chain_changed = Signal()
    candidates_changed = Signal()
    save_failed = Signal(str)

    def __init__(self, annotated: AnnotatedRecording, chain: Chain | None = None) -> None:
        """Initialise the tuning.

        `chain` overrides the stored chain, which is preserved until edited.
        """
        self._annotated = annotated
        self.chain = chain
        self.candidates: tuple[Candidate, ...] = ()
        # Load error of a stored chain. Its table is retained.
        self.problem = ""
        self._path = (
            get_user_directory("data")
            / "tuning"
            / f"{compute_recording_key(annotated.recording)[:32]}.json"
        )
        self._stored_tuning: dict[str, Any] = {}
        self._unusable_pins: dict[str, Any] = {}
        self._edited_keys: set[str] = set()

    def load(self) -> None:
        """Load the stored tuning, or else the default chain. This imports every step."""
        settings = self._annotated.document.settings  # Legacy location: mark file version 1.
        self._stored_tuning = {key: settings[key] for key in ("chain", "pinned") if key in settings}
        placements: dict[str, Placement] = {}
        with suppress(OSError, ValueError, LookupError, TypeError):
            file_content = json.loads(self._path.read_bytes())
            if file_content["version"] == FORMAT_VERSION:
                self._stored_tuning = {
                    "chain": file_content.get("chain"),
                    "pinned": dict(file_content["pinned"]),
                }
                placements = {
                    k: Placement[v] for k, v in dict(file_content.get("placed", {})).items()
                }
        supplied_chain = self.chain and self.chain.reload_steps()
        self.chain = supplied_chain or self._parse_stored_chain(self._stored_tuning.get("chain"))
        for name, table in self._stored_tuning.get("pinned", {}).items():
            if chain := self._parse_stored_chain(table):
                pinned_candidate = self.create_candidate(name, chain, pinned=True)
                self.candidates += (
                    replace(
                        pinned_candidate, placement=placements.get(name, pinned_candidate.placement)
                    ),
                )
            else:
                self._unusable_pins[name] = table
        self.select_default_chain()
        self.candidates_changed.emit()

    def select_default_chain(self) -> None:
        self.chain = self.chain or load_default_chain(self._annotated.recording)
        self.chain_changed.emit()

    def set_chain(self, chain: Chain, gesture: object = None) -> None:
        """Set the current chain. Edits with the same `gesture` form one undo entry."""
        if chain != self.chain:
            inverse_changes = self._apply_chain((chain,))
            self._annotated.history.record(
                "Change chain", self._apply_chain, inverse_changes, gesture
            )

    def reload(self) -> bool:
        """Reload the chains' user steps and return whether any changed. Creates no undo entry."""
        chain = self.chain and self.chain.reload_steps()
        candidates = tuple(replace(c, chain=c.chain.reload_steps()) for c in self.candidates)
        change_flags = (chain != self.chain, candidates != self.candidates)
        self.chain, self.candidates = chain, candidates
        for signal in compress((self.chain_changed, self.candidates_changed), change_flags):
            signal.emit()
        return any(change_flags)

    def create_candidate(self, name: str, chain: Chain, pinned: bool) -> Candidate:
        """Return a candidate with an unused name and colour index."""
        names = (f"{name} ({number})" if number > 1 else name for number in count(1))
        name = next(entry for entry in names if all(entry != c.name for c in self.candidates))
        free_indices = set(range(len(self.candidates) + 1)) - {
            entry.colour_index for entry in self.candidates
        }
        return Candidate(name, chain, pinned, min(free_indices))

    def set_candidates(self, candidates: tuple[Candidate, ...], undo_title: str = "") -> None:
        inverse_changes = self._apply_candidates((candidates,))
        if undo_title:
            self._annotated.history.record(
                undo_title, self._apply_candidates, inverse_changes, None
            )

    def change_candidate(self, candidate: Candidate, undo_title: str = "", **changes: Any) -> None:
        """Apply `changes` to `candidate`, adding it if it is not listed."""
        candidates_by_name = {entry.name: entry for entry in self.candidates}
        candidates_by_name[candidate.name] = replace(candidate, **changes)
        self.set_candidates(tuple(candidates_by_name.values()), undo_title)

    @property
    def pinned_chains(self) -> dict[str, Chain]:
        return {entry.name: entry.chain for entry in self.candidates if entry.pinned}

    def save(self) -> None:
        """Persist the edited tuning. A write error emits `save_failed`; the next call retries."""
        if not self._edited_keys or self._annotated.recording.path is None:
            return
        if "chain" in self._edited_keys:
            self._stored_tuning["chain"] = self.chain and chain_to_table(self.chain)
        pinned_tables = {name: chain_to_table(chain) for name, chain in self.pinned_chains.items()}
        self._stored_tuning |= {
            "version": FORMAT_VERSION,
            "pinned": self._unusable_pins | pinned_tables,
        }
        self._stored_tuning["placed"] = {
            c.name: c.placement.name for c in self.candidates if c.pinned
        }
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            write_text(self._path, json.dumps(self._stored_tuning))
            self._edited_keys.clear()
        except OSError, FetalviewError:
            self.save_failed.emit(
                f"The chain's settings cannot be saved in {self._path.parent}; "
                "free some space there, or save the chain from its panel"
            )

    def _apply_chain(self, chains: tuple[Chain | None, ...]) -> tuple[Chain | None]:
        previous_value, self.chain = self.chain, chains[-1] and chains[-1].reload_steps()
        self._edited_keys.add("chain")
        self.chain_changed.emit()
        return (previous_value,)

    def _apply_candidates(self, candidate_sets: tuple[Any, ...]) -> tuple[tuple[Candidate, ...]]:
        previous_value, self.candidates = self.candidates, candidate_sets[-1]
        self._edited_keys.add("pinned")
        self.candidates_changed.emit()
        return (previous_value,)

    def _parse_stored_chain(self, table: Mapping[str, Any] | None) -> Chain | None:
        try:
            return chain_from_table(table) if isinstance(table, Mapping) else None
        except FetalviewError as error:
            self.problem = f"A stored chain cannot be used: {error}"
            return None
