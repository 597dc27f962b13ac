"""The page on screen as an image, under the anonymisation policy of the report."""

from dataclasses import replace
from pathlib import Path

from fetalview.ui.report.anonymiser import Redactor
from fetalview.ui.report.request import ReportRequest
from fetalview.ui.traces.context import TraceContext
from fetalview.ui.traces.export import PageSetup, TracePrinter, export_page


def export_anonymised_page(context: TraceContext, path: Path) -> None:
    """Export the current page to `path`, repainted from anonymised data.

    The window's layers are not reused, since they draw notes and names.
    """
    session, page, result = context.session, context.traces.page, context.results.full_result
    scoring_case = session.scoring.build_scoring_case()
    redactor = Redactor(ReportRequest(scoring_case, session.annotated.case, anonymise=True))
    setup = replace(
        PageSetup.from_trace_view(context.traces).with_renamed_channels(redactor.redact_text),
        origin=None,
    )
    recording = redactor.redact_source(context.recording)
    rows = {"Events in the file": list(recording.spans)} | {
        f"Events by {redactor.redact_text(layer.rater)}": [
            replace(span, label=redactor.redact_label(span.label), channel=None, note="")
            for span in layer.spans
        ]
        for layer in session.blinding.layers
    }
    rows = {name: spans for name, spans in rows.items() if spans}
    printer = TracePrinter(recording, result and redactor.redact_source(result), setup, rows)
    title = "Anonymised recording" + " (simulated)" * recording.simulated
    export_page(path, printer.copy_layout(page.px_per_mm), page, title)
