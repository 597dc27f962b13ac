"""Report section on ECG components removed from the EEG and ambiguous activity retained."""

from fetalview.analysis.newborn import format_heart_name
from fetalview.chains.result import Result, group_removals
from fetalview.core import Stretch
from fetalview.core.decisions import DECISION_IGNORED_WARNING, HEART_OR_BRAIN, VALID_ELECTRODE
from fetalview.ui.report.anonymiser import Redactor
from fetalview.ui.report.flow import Flow


def add_removals(
    flow: Flow, result: Result, is_postnatal: bool, interval: Stretch, redactor: Redactor
) -> None:
    if groups := group_removals(result.removals):
        flow.add_heading("ECG removed", "Over the whole recording. Other channels are unchanged.")
        rows = (
            (
                redactor.redact_text(", ".join(labels)),
                format_heart_name(heart, is_postnatal),
                redactor.redact_text(evidence),
            )
            for (heart, evidence), labels in groups.items()
        )
        flow.add_table(("Channels", "Heart", "Evidence"), rows)
    ambiguous_spans = (span for span in result.spans if span.label == HEART_OR_BRAIN)
    if spans := [
        clipped_span
        for span in (*ambiguous_spans, *result.decisions)
        if span.label != VALID_ELECTRODE and (clipped_span := span.between(*interval))
    ]:
        is_decision_applied = DECISION_IGNORED_WARNING not in result.warnings
        decision_note = (
            "Raters' decisions are applied." if is_decision_applied else DECISION_IGNORED_WARNING
        )
        flow.add_heading("Heart or brain", f"Ambiguous activity is not removed. {decision_note}")
        flow.add_table(
            ("From", "To", "Label", "Measurements"),
            (
                (
                    redactor.format_time(span.onset_s),
                    redactor.format_time(span.stop_s),
                    span.label,
                    redactor.redact_free_text(span.note),
                )
                for span in sorted(spans, key=lambda span: span.onset_s)
            ),
        )
