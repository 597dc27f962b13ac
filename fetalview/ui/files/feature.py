"""Adds the export of signals to the File menu."""

from fetalview.formats.saved_options import discard_changed_roles
from fetalview.ui.services.actions import Action
from fetalview.ui.traces.context import TraceContext
from fetalview.ui.widgets.dialogs import SOURCE_PROPERTY


def install_feature(context: TraceContext) -> None:
    def open_export_dialog() -> None:
        from fetalview.ui.files.export_dialog import ExportDialog

        for previous_dialog in context.frame.findChildren(ExportDialog):
            previous_dialog.deleteLater()
        ExportDialog(context).open()

    context.frame.setProperty(SOURCE_PROPERTY, str(context.recording.path or ""))
    context.actions.add_action(
        Action(
            "export.recording",
            "File/Export",
            "Signals and annotations…",
            open_export_dialog,
            keys=("Ctrl+E",),
            tip=(
                "Selected channels, outputs, time range and annotations, as EDF+, BDF+, WFDB or CSV"
            ),
        )
    )
    context.session.annotated.recording_changed.connect(
        lambda: discard_changed_roles(context.recording)
    )
