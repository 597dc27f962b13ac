"""The consensus layer: the raters' common marks, plus each resolved disagreement.

Its resolved tracks hold the user's decisions: one mark per decision, whose id is the disagreement's
key, and one per manual edit. The rest is derived from the raters' layers and rebuilt when those
change.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from itertools import compress

import numpy as np

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.disagreements.comparison import (
    RaterComparison,
    compare_raters,
    compute_layers_digest,
    intersect_reviewed_intervals,
)
from fetalview.annotations.disagreements.disagreement import (
    Disagreement,
    DisagreementKind,
    Tolerances,
)
from fetalview.annotations.edits import raters
from fetalview.annotations.edits.consensus_splices import (
    build_beat_splice,
    build_decision_mark,
    build_reviewed_splice,
    build_span_splice,
    infer_manual_edits,
    rebuild_beat_draft,
    rebuild_span_draft,
    select_common_rejections,
)
from fetalview.annotations.edits.editor import Editor, build_registration_changes
from fetalview.annotations.edits.reviewed_intervals import (
    build_interval_table,
    find_unreviewed_intervals,
)
from fetalview.annotations.marks.document import (
    DECISION_KEYS,
    MARK_TRACKS,
    REJECTED,
    SPANS,
    Assign,
    Change,
    Splice,
    get_resolved_track,
    get_reviewed_track,
)
from fetalview.annotations.marks.layer import CONSENSUS, RaterLayer, is_consensus
from fetalview.annotations.marks.table import MarkTable
from fetalview.core import FetalviewError
from fetalview.core.intervals import flag_contained_times, subtract_intervals

BASIS_KEY = "consensus_basis"
"""Settings key of the consensus's inputs: the tolerances and a digest of the raters' marks."""


@dataclass(frozen=True)
class ConsensusStatus:
    """Progress of a consensus."""

    open: int
    # True if the raters' marks have changed since the consensus was last updated.
    is_outdated: bool
    is_reviewed: bool

    @property
    def is_complete(self) -> bool:
        return self.is_reviewed and not (self.open or self.is_outdated)

    @property
    def display_name(self) -> str:
        if self.open:
            return f"{self.open:,} open"
        if self.is_outdated:
            return "out of date"
        return "complete" if self.is_reviewed else "not all reviewed"


def get_member_layers(annotated: AnnotatedRecording) -> list[RaterLayer]:
    """Return the layers of the consensus's raters; all raters for an imported consensus."""
    if CONSENSUS not in annotated.raters:
        return []
    names = annotated.document.settings.get("consensus_of") or annotated.raters
    return [
        annotated.get_layer(name)
        for name in names
        if name in annotated.raters and not is_consensus(name)
    ]


def get_tolerances(annotated: AnnotatedRecording) -> Tolerances | None:
    basis = annotated.document.settings.get(BASIS_KEY) if CONSENSUS in annotated.raters else None
    return Tolerances(basis["beat_s"], basis["edge_s"]) if basis else None


def compare_members(annotated: AnnotatedRecording) -> RaterComparison:
    layers = get_member_layers(annotated)
    tolerances = get_tolerances(annotated) or Tolerances()
    return compare_raters(layers if len(layers) > 1 else [], annotated.recording, tolerances)


def get_consensus_status(
    annotated: AnnotatedRecording, comparison: RaterComparison | None = None
) -> ConsensusStatus | None:
    """Return the consensus status, or None if it has not been started."""
    if CONSENSUS not in annotated.raters:
        return None
    comparison, layer = comparison or compare_members(annotated), annotated.get_layer(CONSENSUS)
    basis = annotated.document.settings.get(BASIS_KEY)
    is_reviewed = any(
        not find_unreviewed_intervals(layer, t, annotated.recording) for t in MARK_TRACKS
    )
    return ConsensusStatus(
        len(find_unresolved(annotated, comparison.disagreements)),
        basis is not None
        and basis["raters"] != compute_layers_digest(get_member_layers(annotated)),
        is_reviewed and not comparison.is_partial,
    )


def find_unresolved(
    annotated: AnnotatedRecording, disagreements: Sequence[Disagreement]
) -> list[Disagreement]:
    """Return the `disagreements` for which the consensus has no decision."""
    layer, settings = annotated.get_layer(CONSENSUS), annotated.document.settings
    key_pairs = np.array(settings.get(DECISION_KEYS, ()), np.int64).reshape(-1, 2)
    resolved: set[Disagreement] = set()
    for track in {item.track for item in disagreements}:
        candidates = [item for item in disagreements if item.track == track]
        decision_ids = layer.get_table(get_resolved_track(track)).ids
        keys = np.append(decision_ids, key_pairs[np.isin(key_pairs[:, 0], decision_ids), 1])
        resolved_mask = np.isin([item.key for item in candidates], keys)
        # An imported table has no decisions, so its reviewed intervals count as resolved.
        if "consensus_of" not in settings:
            resolved_mask |= flag_contained_times(
                layer.get_reviewed_intervals(track), [item.midpoint_s for item in candidates]
            )
        resolved.update(compress(candidates, resolved_mask))
    return [item for item in disagreements if item not in resolved]


def start_consensus(
    annotated: AnnotatedRecording, names: Sequence[str], tolerances: Tolerances | None = None
) -> None:
    """Create the consensus of the raters `names`, or update it from their marks.

    A decision persists while its disagreement exists, and manual edits always persist. The
    consensus is reviewed where all raters have reviewed and no disagreement is open.
    """
    layer = Editor(annotated, CONSENSUS).get_editable_layer()
    names = [name for name in names if not is_consensus(name)]
    if len(set(names)) < 2:
        raise FetalviewError("A consensus needs two raters; add or import another")
    layers = [raters.get_rater_layer(annotated, name) for name in names]
    tolerances = tolerances or get_tolerances(annotated) or Tolerances()
    basis = asdict(tolerances) | {"raters": compute_layers_digest(layers)}
    is_new = CONSENSUS not in annotated.raters
    previous_basis = None if is_new else annotated.document.settings.get(BASIS_KEY)
    if basis == previous_basis:
        return
    comparison = compare_raters(layers, annotated.recording, tolerances)
    open_disagreements = find_unresolved(annotated, comparison.disagreements)
    resolved_disagreements = set(comparison.disagreements).difference(open_disagreements)
    changes: list[Change] = [
        *build_registration_changes(annotated, CONSENSUS),
        Assign("consensus_of", names),
        Assign(BASIS_KEY, basis),
    ]
    if not is_new and not previous_basis:
        changes += infer_manual_edits(annotated, comparison, resolved_disagreements)
    for track in MARK_TRACKS:
        decisions = layer.get_table(get_resolved_track(track))
        if previous_basis and previous_basis["raters"] != basis["raters"]:
            decision_mask = decisions.match_tags(lambda tag: tag.label in tuple(DisagreementKind))
            keys = [item.key for item in resolved_disagreements if item.track == track]
            stale_ids = decisions.ids[decision_mask & ~np.isin(decisions.ids, keys)]
            changes.append(Splice(CONSENSUS, get_resolved_track(track), stale_ids))
            decisions = decisions.drop_ids(stale_ids)
        if is_new or previous_basis:
            rebuild_draft = rebuild_span_draft if track == SPANS else rebuild_beat_draft
            changes.append(
                rebuild_draft(track, layer.get_table(track), comparison.draft[track], decisions)
            )
        undisputed_intervals = subtract_intervals(
            (*layer.get_reviewed_intervals(track), *intersect_reviewed_intervals(layers, track)),
            [item.interval for item in open_disagreements if item.track == track],
        )
        old_ids = layer.get_table(get_reviewed_track(track)).ids
        reviewed_marks = build_interval_table(undisputed_intervals, CONSENSUS)
        changes.append(Splice(CONSENSUS, get_reviewed_track(track), old_ids, reviewed_marks))
    changes += [
        Splice(CONSENSUS, REJECTED, add=select_common_rejections(item, layers)) for item in layers
    ]
    annotated.apply_edit("Start consensus" if is_new else "Update consensus", changes)


def resolve_disagreements(
    annotated: AnnotatedRecording,
    selected_disagreements: Sequence[Disagreement],
    version: int | None,
    disagreements: Sequence[Disagreement],
    author: str,
) -> None:
    """Resolve `selected_disagreements`, of one track and kind, with `version` in one edit.

    If `version` is None the consensus marks are unchanged. `disagreements` is the full list.
    """
    layer, layers = Editor(annotated, CONSENSUS).get_editable_layer(), get_member_layers(annotated)
    if not layers:
        raise FetalviewError("There is no consensus yet; start one")
    track = selected_disagreements[0].track
    source_rater = "" if version is None else layers[version].rater
    table, changes = layer.get_table(track), []
    if version is not None and track == SPANS:
        adopted_marks = MarkTable.from_marks(
            mark
            for disagreement in selected_disagreements
            for mark in disagreement.versions[version]
        )
        changes.append(
            build_span_splice(table, adopted_marks, layers[version].get_table(SPANS), author)
        )
    elif version is not None:
        changes.append(build_beat_splice(table, selected_disagreements, version, author))
    decisions = MarkTable.from_marks(
        build_decision_mark(disagreement, source_rater, author)
        for disagreement in selected_disagreements
    )
    changes.append(Splice(CONSENSUS, get_resolved_track(track), add=decisions))
    keys = {disagreement.key for disagreement in selected_disagreements}
    open_intervals = [
        d.interval
        for d in find_unresolved(annotated, disagreements)
        if d.track == track and d.key not in keys
    ]
    undisputed_intervals = subtract_intervals(
        intersect_reviewed_intervals(layers, track), open_intervals
    )
    changes.append(build_reviewed_splice(layer, track, undisputed_intervals, decisions.intervals))
    count = len(selected_disagreements)
    annotated.apply_edit(f"Resolve {count:,} disagreement{'s' * (count != 1)}", changes)
