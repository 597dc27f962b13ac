"""The raters' heart-or-brain decisions, as supplied to a chain."""

from collections.abc import Iterable
from dataclasses import replace

from fetalview.annotations.marks.document import REJECTED, SPANS
from fetalview.annotations.marks.layer import CONSENSUS, RaterLayer
from fetalview.annotations.marks.table import Mark, MarkTable
from fetalview.core import Span
from fetalview.core.decisions import DECISION_LABELS, VALID_ELECTRODE, get_decision_signature
from fetalview.core.exclusions import ELECTRODE_FAULT_LABELS
from fetalview.core.intervals import flag_overlaps


def get_decision_marks(layer: RaterLayer) -> MarkTable:
    spans = layer.get_table(SPANS)
    return spans.take(spans.match_tags(lambda tag: tag.label in DECISION_LABELS))


def collect_decisions(rater: str | None, layers: Iterable[RaterLayer]) -> tuple[Span, ...]:
    """Return the decisions of `rater`, falling back to the consensus and then to any rater.

    A bad electrode that any rater has rejected is included as `VALID_ELECTRODE`.
    """
    decisions: list[Span] = []
    valid_electrodes = set[Span]()
    for layer in sorted(
        layers, key=lambda candidate: (candidate.rater != rater, candidate.rater != CONSENSUS)
    ):
        decided_intervals = [span.stretch for span in decisions]
        spans = map(_to_decision, get_decision_marks(layer))
        decisions += [
            s for s in spans if s.duration_s and not flag_overlaps(*s.stretch, decided_intervals)
        ]
        rejections = layer.get_table(REJECTED)
        fault_mask = rejections.match_tags(lambda tag: tag.label in ELECTRODE_FAULT_LABELS)
        valid_electrodes.update(
            replace(mark.span, label=VALID_ELECTRODE, note="")
            for mark in rejections.take(fault_mask)
        )
    decisions += valid_electrodes
    return tuple(sorted(decisions, key=lambda s: (s.stretch, s.label, s.note, s.channel or "")))


def _to_decision(mark: Mark) -> Span:
    """Return `mark` with its train's signature instead of the rater's note."""
    return replace(
        mark.span, note=str(get_decision_signature(mark.tag.source, mark.tag.note) or "")
    )
