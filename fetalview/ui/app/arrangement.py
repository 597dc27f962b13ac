"""The tabs and actions that apply to each kind of recording in each workspace."""

from fetalview.ui.services.recording_kind import RecordingKind

REVIEW, ANNOTATE, METHODS = "Review", "Annotate", "Methods"
WORKSPACE_TOOLTIPS = {
    REVIEW: "Read the recording and its measurements",
    ANNOTATE: "Correct beats and label events",
    METHODS: "Adjust the processing chain and compare methods",
}

_CLINICAL_TABS = {
    RecordingKind.ECG: ("Heart rate", "FIGO", "Averaged ECG"),
    RecordingKind.CTG: ("FIGO", "Heart rate"),
    RecordingKind.SCALP_EEG: ("EEG summary", "ECG removal", "Heart rate", "FIGO", "Averaged ECG"),
    RecordingKind.NEONATAL_EEG: (
        "EEG summary",
        "ECG removal",
        "Heart rate",
        "Averaged ECG",
        "Spectrum",
    ),
    RecordingKind.UNASSIGNED: ("Heart rate", "Spectrum"),
}
_METHOD_TABS = ("Compare", "Sweep", "Spectrum", "ECG removal", "Event average")
_CTG_METHOD_TABS = ("Compare", "Sweep", "Spectrum", "Event average")

# Prefixes of action ids and toolbar widget names.
_EEG_IDS = ("eeg.", "trend-", "answer.")
_FETAL_IDS = ("marks.give.twin",)
_FILTER_IDS = ("highpass_hz.", "lowpass_hz.", "notch_hz.", "montage.", "montage-file.edit")
_WAVEFORM_IDS = ("outputs.", "strip.", "sensitivity-box", "paper.grid", "paper.negative")
_BEAT_IDS = ("marks.beats.", "marks.type.", "marks.give.", "heart.ecg_window")
_CHAIN_IDS = ("chain-file.", "steps.", "run.", "folder.run", "compare.")
_TRACE_IDS = ("zoom.in", "zoom.out", "zoom.all", "zoom.selection", "gain.", "lanes", "speed-box")
ID_PREFIXES = (
    *_EEG_IDS,
    *_FETAL_IDS,
    *_FILTER_IDS,
    *_WAVEFORM_IDS,
    *_BEAT_IDS,
    *_CHAIN_IDS,
    *_TRACE_IDS,
)
# Toolbar widgets that are hidden, in this order, until the rest fit. The menus offer the same.
OPTIONAL_TOOLBAR_IDS = (
    "ecg-button",
    "outputs.removed-button",
    "lanes-box",
    "eeg.filter-box",
    "play-button",
    "eeg.montage-box",
)


def list_tabs(kind: RecordingKind, workspace: str) -> tuple[str, ...]:
    """Return the titles of the Results dock's tabs, in display order."""
    if workspace != METHODS:
        return _CLINICAL_TABS[kind]
    return _CTG_METHOD_TABS if kind is RecordingKind.CTG else _METHOD_TABS


def is_action_applicable(
    action_id: str, kind: RecordingKind, workspace: str, shows_traces: bool
) -> bool | None:
    """Return whether an action or toolbar widget is shown; None if no rule names it.

    `shows_traces` is false while the CTG paper replaces the traces.
    """
    if action_id.startswith("tab."):
        return action_id.removeprefix("tab.") in list_tabs(kind, REVIEW) + list_tabs(kind, METHODS)
    is_ctg = kind is RecordingKind.CTG
    has_eeg = kind in (RecordingKind.SCALP_EEG, RecordingKind.NEONATAL_EEG)
    conditions = {
        OPTIONAL_TOOLBAR_IDS: True,
        _EEG_IDS: has_eeg,
        # With EEG, the filter and montage boxes need the toolbar's width.
        ("ecg-button",): not (has_eeg or is_ctg),
        _FETAL_IDS: kind is not RecordingKind.NEONATAL_EEG,
        _FILTER_IDS + _WAVEFORM_IDS + _BEAT_IDS: not is_ctg,
        _CHAIN_IDS: not is_ctg or workspace == METHODS,
        _TRACE_IDS: shows_traces,
        ("ctg.paper",): is_ctg and workspace == REVIEW,
        ("ctg.speed-box",): not shows_traces,
    }
    outcomes = [is_met for ids, is_met in conditions.items() if action_id.startswith(ids)]
    return all(outcomes) if outcomes else None
