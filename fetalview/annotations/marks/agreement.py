"""Inter-rater agreement, as counts that can be pooled over recordings."""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fetalview.annotations.marks.document import MARK_TRACKS, SPANS, format_track_name
from fetalview.annotations.marks.layer import RaterLayer
from fetalview.annotations.marks.table import MarkTable
from fetalview.core import Floats, Recording, Stretch
from fetalview.core.intervals import flag_contained_times, intersect_intervals, subtract_intervals
from fetalview.measures.scoring import TOLERANCE_S, match_times

type Labels = tuple[str, ...]


@dataclass(frozen=True)
class Agreement:
    """Agreement of two raters on one track. Time differences are second minus first."""

    raters: tuple[str, str]
    track: str
    # Confusion counts of label pairs, per matched beat or per second.
    label_pair_counts: Mapping[tuple[Labels, Labels], int]
    only_first: int = 0
    only_second: int = 0
    # Sums of the differences, of their absolute values and of their squares.
    sums_ms: tuple[float, float, float] = (0.0, 0.0, 0.0)
    # Recording counts: both raters seeded from each chain, and both blind to other raters.
    began_from: Mapping[str, int] = field(default_factory=dict)
    blind: int = 0
    recordings: int = 1

    @property
    def count(self) -> int:
        """The number of matched beats, or of seconds compared."""
        return sum(self.label_pair_counts.values())

    @property
    def f1(self) -> float | None:
        total = 2 * self.count + self.only_first + self.only_second
        return 2 * self.count / total if total and self.track != SPANS else None

    @property
    def bias_ms(self) -> float | None:
        return self.sums_ms[0] / self.count if self._is_timed else None

    @property
    def timing_ms(self) -> float | None:
        """The mean absolute time difference of matched beats."""
        return self.sums_ms[1] / self.count if self._is_timed else None

    @property
    def spread_ms(self) -> float | None:
        """The sample standard deviation of the differences."""
        if not self._is_timed or self.count < 2:
            return None
        sum_of_squares = self.sums_ms[2] - self.sums_ms[0] ** 2 / self.count
        return float(np.sqrt(max(sum_of_squares, 0.0) / (self.count - 1)))

    @property
    def kappa(self) -> float | None:
        """Cohen's kappa for beat types, or for per-second label sets."""
        return compute_cohens_kappa(self.label_pair_counts.items())

    @property
    def kappa_by_label(self) -> dict[str, float | None]:
        """One-versus-rest kappa for each type or label."""
        labels = sorted(
            {label for pair in self.label_pair_counts for label_set in pair for label in label_set}
        )
        return {
            label: compute_cohens_kappa(
                ((label in a, label in b), n) for (a, b), n in self.label_pair_counts.items()
            )
            for label in labels
        }

    @property
    def display_name(self) -> str:
        return format_track_name(self.track)

    @property
    def conditions_note(self) -> str:
        """The seeding and blinding conditions, needed to interpret the metrics."""

        def format_recording_count(count: int) -> str:
            return f" in {count:,} of {self.recordings:,}" if self.recordings > 1 else ""

        parts = [
            f"both started from {chain}{format_recording_count(n)}"
            for chain, n in self.began_from.items()
        ]
        blinding_text = (
            f"both blind to other raters{format_recording_count(self.blind)}"
            if self.blind
            else "not both blind"
        )
        return "; ".join((*parts, blinding_text))

    @property
    def _is_timed(self) -> bool:
        return self.track != SPANS and self.count > 0

    def to_metrics(self) -> dict[str, Any]:
        """Return the metrics in the format of `fetalview marks --json`."""
        beat_metrics = {
            "matched": self.count,
            "only_first": self.only_first,
            "only_second": self.only_second,
            "f1": self.f1,
            "timing_ms": self.timing_ms,
            "bias_ms": self.bias_ms,
            "spread_ms": self.spread_ms,
        }
        return {
            "raters": list(self.raters),
            "track": self.track,
            "recordings": self.recordings,
            **({"seconds": self.count} if self.track == SPANS else beat_metrics),
            "kappa": self.kappa,
            "kappa_by_label": self.kappa_by_label,
            "both_began_from": dict(self.began_from),
            "both_blind": self.blind,
        }


def compute_agreements(layers: Sequence[RaterLayer], recording: Recording) -> Iterator[Agreement]:
    """Yield the agreement of each pair of raters, on each track where their scopes overlap."""
    for first, second in combinations(layers, 2):
        for track in MARK_TRACKS:
            if not (scope := get_common_scope((first, second), track, recording)):
                continue
            names = (first.rater, second.rater)
            tables = (first.get_table(track), second.get_table(track))
            agreement = (
                Agreement(names, SPANS, _compare_by_second(tables, scope, recording.duration_s))
                if track == SPANS
                else _compare_by_beat(names, track, *tables, scope)
            )
            chains = sorted(first.get_seed_chains(track) & second.get_seed_chains(track))
            both_blind = all(layer.was_blind("raters", track) for layer in (first, second))
            yield replace(agreement, began_from=dict.fromkeys(chains, 1), blind=int(both_blind))


def pool_agreements(agreements: Iterable[Agreement]) -> list[Agreement]:
    """Pool the beats or seconds of `agreements` by rater pair and track."""
    groups: dict[tuple[tuple[str, str], str], list[Agreement]] = {}
    for agreement in agreements:
        groups.setdefault((agreement.raters, agreement.track), []).append(agreement)
    return [
        Agreement(
            *key,
            _sum_counters(agreement.label_pair_counts for agreement in groups[key]),
            sum(agreement.only_first for agreement in groups[key]),
            sum(agreement.only_second for agreement in groups[key]),
            tuple(np.sum([agreement.sums_ms for agreement in groups[key]], axis=0).tolist()),
            _sum_counters(agreement.began_from for agreement in groups[key]),
            sum(agreement.blind for agreement in groups[key]),
            sum(agreement.recordings for agreement in groups[key]),
        )
        for key in sorted(groups, key=lambda key: (key[0], MARK_TRACKS.index(key[1])))
    ]


def compute_cohens_kappa(counts: Iterable[tuple[tuple[Hashable, Hashable], int]]) -> float | None:
    """Compute kappa from counts of rating pairs (Cohen 1960, doi:10.1177/001316446002000104).

    Return None if chance agreement is 1, as when every beat is normal.
    """
    first_counts, second_counts, agreement_count = Counter[Hashable](), Counter[Hashable](), 0
    for (first_rating, second_rating), count in counts:
        first_counts[first_rating] += count
        second_counts[second_rating] += count
        agreement_count += count * (first_rating == second_rating)
    total = first_counts.total()
    chance_products = sum(count * second_counts[rating] for rating, count in first_counts.items())
    return (
        None
        if chance_products == total**2
        else (agreement_count * total - chance_products) / (total**2 - chance_products)
    )


def get_rater_scope(layer: RaterLayer, track: str, recording: Recording) -> tuple[Stretch, ...]:
    """Return the reviewed intervals of `track`; if none, the range from its first to last beat, or
    the full recording for spans.
    """
    times = layer.get_table(track).times_s
    if layer.get_reviewed_intervals(track):
        return layer.get_reviewed_intervals(track)
    if not len(times):
        return ()
    if track == SPANS:
        return ((0.0, recording.duration_s),)
    return ((float(times[0]) - TOLERANCE_S, float(times[-1]) + TOLERANCE_S),)


def get_common_scope(
    layers: Sequence[RaterLayer], track: str, recording: Recording
) -> tuple[Stretch, ...]:
    scope = subtract_intervals([(0.0, recording.duration_s)], recording.gaps)
    for layer in layers:
        scope = intersect_intervals(scope, get_rater_scope(layer, track, recording))
    return scope


def _compare_by_beat(
    names: tuple[str, str],
    track: str,
    first: MarkTable,
    second: MarkTable,
    scope: tuple[Stretch, ...],
) -> Agreement:
    """Return the beat agreement. As in scoring, matching precedes restriction to `scope`."""
    first_indices, second_indices = match_times(first.times_s, second.times_s)
    unmatched_s = np.delete(first.times_s, first_indices), np.delete(second.times_s, second_indices)
    only_first, only_second = (
        int(flag_contained_times(scope, times_s).sum()) for times_s in unmatched_s
    )
    scope_mask = flag_contained_times(
        scope, (first.times_s[first_indices] + second.times_s[second_indices]) / 2
    )
    first, second = first.take(first_indices[scope_mask]), second.take(second_indices[scope_mask])
    pair_counts = Counter[tuple[Labels, Labels]]()
    tags = zip(first.rows["tag"].tolist(), second.rows["tag"].tolist(), strict=True)
    for (first_code, second_code), count in Counter(tags).items():
        pair_counts[(first.tags[first_code].label,), (second.tags[second_code].label,)] += count
    differences_ms = 1000 * (second.times_s - first.times_s)
    sums_ms = (
        float(differences_ms.sum()),
        float(np.abs(differences_ms).sum()),
        float(differences_ms @ differences_ms),
    )
    return Agreement(names, track, pair_counts, only_first, only_second, sums_ms)


def _compare_by_second(
    tables: Sequence[MarkTable], scope: tuple[Stretch, ...], duration_s: float
) -> Counter[tuple[Labels, Labels]]:
    """Count label-set pairs per second of `scope`, sampled at its midpoint on any channel."""
    midpoints_s = np.arange(0.5, duration_s)
    midpoints_s = midpoints_s[flag_contained_times(scope, midpoints_s)]
    tables = [table.take(table.rows["duration_s"] > 0).compact() for table in tables]
    labels = np.array(sorted({tag.label for table in tables for tag in table.tags}), dtype=object)
    coverage_mask = np.zeros((len(midpoints_s), 2, len(labels)), dtype=bool)
    for rater, table in enumerate(tables):
        for index, label in enumerate(labels):
            coverage_mask[:, rater, index] = _flag_covered_times(table, label, midpoints_s)
    starts = np.flatnonzero(np.r_[True, (coverage_mask[1:] != coverage_mask[:-1]).any(axis=(1, 2))])
    pair_counts = Counter[tuple[Labels, Labels]]()
    for start, count in zip(starts, np.diff(starts, append=len(midpoints_s)).tolist(), strict=True):
        if count:
            pair_counts[
                tuple(labels[coverage_mask[start, 0]]), tuple(labels[coverage_mask[start, 1]])
            ] += count
    return pair_counts


def _flag_covered_times(table: MarkTable, label: str, times_s: Floats) -> NDArray[np.bool_]:
    table = table.take(table.match_tags(lambda tag: tag.label == label))
    started_count = np.searchsorted(table.times_s, times_s, "right")
    return np.asarray(started_count > np.searchsorted(np.sort(table.stops_s), times_s, "right"))


def _sum_counters(counts: Iterable[Mapping[Any, int]]) -> Counter[Any]:
    total = Counter[Any]()
    for counter in counts:
        total.update(counter)
    return total
