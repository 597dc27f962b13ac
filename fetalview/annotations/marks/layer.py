"""Read-only view of one rater's marks."""

from dataclasses import dataclass

from fetalview.annotations.marks.document import (
    MARK_TRACKS,
    REJECTED,
    SPANS,
    Document,
    get_resolved_track,
    get_reviewed_track,
)
from fetalview.annotations.marks.table import MarkTable, Origin
from fetalview.core import LOST_LABELS, Beats, Heart, Reference, Span, Stretch
from fetalview.core.intervals import flag_contained_times, subtract_intervals

FIRST_RATER = "Rater 1"
CONSENSUS = "Consensus"
_CHAIN_ORIGINS = (Origin.ACCEPTED, Origin.ADJUSTED, Origin.RETYPED)


def is_consensus(name: str) -> bool:
    """Return whether `name` is the consensus, or another copy's consensus added by a merge."""
    return name.partition(" (")[0] == CONSENSUS


@dataclass(frozen=True, eq=False)
class RaterLayer:
    document: Document
    rater: str

    def get_table(self, track: str) -> MarkTable:
        return self.document.table(self.rater, track)

    def get_beats(self, heart: Heart) -> Beats:
        return Beats(self.get_table(heart).times_s, heart, source=f"annotations of {self.rater}")

    @property
    def spans(self) -> tuple[Span, ...]:
        return tuple(mark.span for mark in self.get_table(SPANS))

    def get_reviewed_intervals(self, track: str) -> tuple[Stretch, ...]:
        return self.get_table(get_reviewed_track(track)).intervals

    @property
    def signal_loss(self) -> tuple[Stretch, ...]:
        """Intervals that the rater marked as having no fetal signal."""
        spans = self.get_table(SPANS)
        return spans.take(
            spans.match_tags(lambda t: t.label in LOST_LABELS and not t.channel)
        ).intervals

    @property
    def is_locked(self) -> bool:
        return self.rater in self.document.settings.get("locked", ())

    @property
    def mark_count(self) -> int:
        return sum(len(self.get_table(track)) for track in MARK_TRACKS)

    @property
    def is_started(self) -> bool:
        return bool(self.mark_count) or any(map(self.get_reviewed_intervals, MARK_TRACKS))

    def get_seed_chains(self, track: str) -> set[str]:
        """Return the chains whose proposals the rater accepted on `track`."""
        tags = self.get_table(track).used_tags
        return {tag.source for tag in tags if tag.origin in _CHAIN_ORIGINS}

    def was_blind(self, target: str, *tracks: str) -> bool:
        """Return whether all edits of `tracks` were blind to `target`: "raters" or "chain"."""
        names = [*tracks, *map(get_reviewed_track, tracks), *map(get_resolved_track, tracks)]
        names += [REJECTED] if SPANS in tracks else []
        tags = [tag for name in names for tag in self.get_table(name).used_tags]
        return bool(tags) and all(target in tag.blind for tag in tags)

    @property
    def blind_to(self) -> list[str]:
        return [target for target in ("raters", "chain") if self.was_blind(target, *MARK_TRACKS)]

    @property
    def conditions(self) -> str:
        """The blinding and seeding summary, such as "blind to raters; started from auto"."""
        chains = sorted({chain for track in MARK_TRACKS for chain in self.get_seed_chains(track)})
        parts = {"blind to": " and ".join(self.blind_to), "started from": ", ".join(chains)}
        return "; ".join(f"{prefix} {names}" for prefix, names in parts.items() if names)

    def build_reference(self, heart: Heart, gaps: tuple[Stretch, ...] = ()) -> Reference | None:
        """Return the beats in the reviewed intervals, or None if nothing is reviewed."""
        valid_intervals = subtract_intervals(self.get_reviewed_intervals(heart), gaps)
        if not valid_intervals:
            return None
        table = self.get_table(heart)
        table = table.take(flag_contained_times(valid_intervals, table.times_s)).compact()
        chains = {t.source for t in table.tags if t.origin in _CHAIN_ORIGINS}
        description = f"{heart.caption.lower()} beats reviewed by {self.rater}"
        return Reference(
            Beats(table.times_s, heart, source=description),
            heart,
            valid_intervals,
            description,
            tuple((chain, _compute_unchanged_fraction(table, chain)) for chain in sorted(chains)),
            self.rater,
        )


def _compute_unchanged_fraction(table: MarkTable, chain: str) -> float:
    return float(table.match_tags(lambda t: t.origin.has_method_time and t.source == chain).mean())
