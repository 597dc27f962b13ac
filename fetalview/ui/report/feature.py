"""Installation of the report action in the File menu."""

from fetalview.ui.services.actions import Action
from fetalview.ui.traces.context import TraceContext
from fetalview.ui.widgets.dialogs import ask_save_path


def install_feature(context: TraceContext) -> None:
    def open_report_dialog() -> None:
        from fetalview.ui.report.dialog import ReportDialog

        for previous_dialog in context.frame.findChildren(ReportDialog):
            previous_dialog.deleteLater()
        ReportDialog(context).open()

    def ask_page_export() -> None:
        from fetalview.ui.report.page_image import export_anonymised_page

        filters = "PDF (*.pdf);;PNG (*.png);;SVG (*.svg)"
        if path := ask_save_path(context.frame, "Save this page", "page.pdf", filters):
            export_anonymised_page(context, path)
            context.frame.show_status(f"Saved {path}")

    context.actions.add_action(
        Action(
            "export-page.anonymised",
            "File/Export",
            "This page, anonymised…",
            ask_page_export,
            enabled=lambda: context.session.blinding.is_off and not context.results.is_stale,
            tip="The page without names, dates, file names or free text",
        )
    )
    context.actions.add_action(
        Action(
            "report.write",
            "File",
            "Report…",
            open_report_dialog,
            enabled=lambda: context.session.blinding.is_off,
            tip="A PDF with the case, traces, EEG or CTG, annotations, measurements and chain",
            order=2,
        )
    )
