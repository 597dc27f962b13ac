"""The report's tables: the recording, the case, the marks and the chains."""

from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Mapping
from dataclasses import replace
from functools import partial

from fetalview.analysis.model import Analysis
from fetalview.analysis.newborn import format_beats_name, format_role_name, is_neonatal
from fetalview.annotations.marks.case import TEXT_FIELDS, Case
from fetalview.annotations.marks.case_checks import check_case
from fetalview.annotations.marks.layer import RaterLayer
from fetalview.chains.chain import Chain
from fetalview.chains.chain_files import list_built_in_chains, load_chain
from fetalview.chains.result import Result
from fetalview.core import LOST_LABELS, Heart, Recording, Role, Span, Stretch
from fetalview.core.intervals import intersect_intervals, sum_durations_s
from fetalview.core.units import format_unit
from fetalview.evaluation.sweep import format_setting
from fetalview.measures.eeg.patterns import is_measurement_note
from fetalview.ui.report.anonymiser import Redactor
from fetalview.ui.report.conclusion import get_patient_text
from fetalview.ui.report.flow import NOTE, WARNING, Flow
from fetalview.ui.widgets.text import format_time

_MAX_LISTED_SPANS = 500
_MAX_LABELS = 40
_MAX_LISTED_TRAIN_LENGTH = 20


def add_recording(flow: Flow, recording: Recording, redactor: Redactor) -> None:
    fields = [
        ("Duration", format_time(recording.duration_s)),
        ("Channels", str(len(recording.channels))),
    ]
    if recording.gaps:
        total_text = format_time(sum_durations_s(recording.gaps))
        fields.append(("Gaps", f"{len(recording.gaps)}, {total_text} in total"))
    if not redactor.is_enabled:
        fields += [
            ("Start", f"{recording.start:%Y-%m-%d %H:%M:%S}" if recording.start else ""),
            ("File", recording.path.name if recording.path else ""),
            ("Patient", get_patient_text(recording)),
            ("Fingerprint", recording.fingerprint[:16]),
        ]
    flow.add_heading("Recording")
    flow.add_fields([field for field in fields if field[1]])
    # A reader's warning can quote any text of the file.
    if redactor.is_enabled and recording.warnings:
        flow.add_paragraph("The file was read with warnings; `fetalview info` lists them.", NOTE)
    for warning in () if redactor.is_enabled else recording.warnings:
        # After birth, the warning that the ECG lead is not maternal is redundant.
        if is_neonatal(recording) and Role.FETAL_ECG in warning:
            continue
        flow.add_paragraph(redactor.redact_text(warning), NOTE)


def add_channels(flow: Flow, recording: Recording, redactor: Redactor) -> None:
    def format_frequency(frequency_hz: float | None) -> str:
        return f"{frequency_hz:g}" if frequency_hz else "–"

    flow.add_heading("Channels")
    flow.add_table(
        ("Label", "Role", "Unit", "Sampling rate (Hz)", "High-pass (Hz)", "Low-pass (Hz)"),
        (
            (
                redactor.redact_text(c.label),
                format_role_name(c.role, recording),
                redactor.redact_text(format_unit(c.unit)),
                *map(format_frequency, (c.fs_hz, c.highpass_hz, c.lowpass_hz)),
            )
            for c in recording.channels
        ),
        right_aligned_columns=(3, 4, 5),
    )


def add_case(flow: Flow, case: Case, redactor: Redactor) -> None:
    case = redactor.redact_case(case)
    if case.gestation[-1:].isdigit():
        case = replace(case, gestation=f"{case.gestation} weeks")
    fields = [(entry.metadata["caption"], getattr(case, entry.name)) for entry in TEXT_FIELDS]
    fields += [
        (f"{prefix} at {redactor.format_time(m.time_s)}", f"{m.drug} {m.dose}")
        for prefix, medications in (
            ("Given", case.labour_medication),
            ("Given to the baby", case.infant_medication),
        )
        for m in medications
    ]
    flow.add_heading("Case")
    if fields := [
        (display_name, redactor.redact_text(text)) for display_name, text in fields if text.strip()
    ]:
        flow.add_fields(fields)
        for warning in check_case(case).values():
            flow.add_paragraph(redactor.redact_text(warning), WARNING)
    else:
        flow.add_paragraph(
            "No details are shown." if redactor.is_enabled else "No details were entered.", NOTE
        )


def add_marks(
    flow: Flow,
    recording: Recording,
    result: Result | None,
    layers: Iterable[RaterLayer],
    interval: Stretch,
    redactor: Redactor,
) -> None:
    """Add a count of each annotation type, then a list of the file's events."""
    select_in_scope = partial(_select_overlapping, interval=interval)
    counts: list[tuple[str, str, str, str]] = []
    for beats in recording.beats:
        beats_name = format_beats_name(beats.heart, recording)
        counts.append(("File", beats_name, str(len(beats.between(*interval))), ""))
    counts += _count_by_label("File", select_in_scope(recording.spans), interval, redactor)
    for layer in layers:
        author = redactor.redact_text(layer.rater)
        for heart in Heart:
            reviewed_s = sum_durations_s(
                intersect_intervals(layer.get_reviewed_intervals(heart), [interval])
            )
            if (count := len(layer.get_beats(heart).between(*interval))) or reviewed_s:
                reviewed_text = f"{format_time(reviewed_s)} reviewed"
                counts.append(
                    (author, format_beats_name(heart, recording), str(count), reviewed_text)
                )
        counts += _count_by_label(author, select_in_scope(layer.spans), interval, redactor)
    if result is not None:
        author = f"Chain {redactor.redact_text(result.chain.name)}"
        for heart, beats in result.beats.items():
            if (count := len(beats.between(*interval))) or not is_neonatal(recording):
                counts.append((author, format_beats_name(heart, recording), str(count), ""))
        counts += _count_by_label(
            author,
            (
                s
                for s in select_in_scope(result.spans)
                if s.duration_s and s.label not in LOST_LABELS
            ),
            interval,
            redactor,
        )

    flow.add_heading(
        "Annotations", "A chain's events are suggestions." * bool(result and result.spans)
    )
    if not counts:
        flow.add_paragraph("No annotations.", NOTE)
        return
    flow.add_table(
        ("Source", "Annotation", "Count", "Total duration"), counts, right_aligned_columns=(2, 3)
    )
    _list_spans(flow, "Events in the file", [("File", select_in_scope(recording.spans))], redactor)


def add_exclusions(flow: Flow, analysis: Analysis, redactor: Redactor) -> None:
    groups: dict[tuple[str, str], list[Stretch]] = defaultdict(list)
    for item in analysis.exclusions:
        groups[item.reason, item.channel or "all"].append(item.interval)
    rows = [
        (
            reason[0].upper() + reason[1:],
            redactor.redact_text(channel),
            str(len(intervals)),
            f"{sum_durations_s(intersect_intervals(intervals, [analysis.interval])):.1f}",
        )
        for (reason, channel), intervals in groups.items()
    ]
    if rows:
        flow.add_heading("Excluded data")
        header = ("Reason", "Channel", "Count", "Duration (s)")
        flow.add_table(header, rows, right_aligned_columns=(2, 3))


def add_raters_spans(
    flow: Flow, analysis: Analysis, redactor: Redactor, summarised_labels: Container[str] = ()
) -> None:
    """List the raters' spans with their notes and their current measurements.

    A span with one of the case-folded `summarised_labels` is listed only if it has a note.
    """

    def update_note(span: Span) -> Span:
        note = "" if is_measurement_note(span.note) else span.note
        measurements = analysis.eeg.describe_span(span) if analysis.eeg else ""
        return replace(span, note=". ".join(filter(None, (note, measurements))))

    spans_by_rater = [
        (
            redactor.redact_text(layer.rater),
            [
                update_note(span)
                for span in _select_overlapping(layer.spans, analysis.interval)
                if span.note or span.label.casefold() not in summarised_labels
            ],
        )
        for layer in analysis.annotations.layers
    ]
    _list_spans(flow, "Annotated events", spans_by_rater, redactor)


def _select_overlapping(spans: Iterable[Span], interval: Stretch) -> list[Span]:
    return [span for span in spans if span.between(*interval)]


def _list_spans(
    flow: Flow, title: str, by_author: list[tuple[str, list[Span]]], redactor: Redactor
) -> None:
    listed_spans = [
        (author, span) for author, spans in by_author for span in _select_listed_spans(spans)
    ]
    listed_spans.sort(key=lambda pair: pair[1].onset_s)
    if listed_spans:
        flow.add_heading(title)
        flow.add_table(
            ("Onset", "Duration (s)", "Label", "Channel", "Source", "Note"),
            (
                (
                    redactor.format_time(span.onset_s, 1),
                    f"{span.duration_s:.1f}" if span.duration_s else "",
                    redactor.redact_label(span.label),
                    redactor.redact_text(span.channel or "all"),
                    author,
                    redactor.redact_free_text(span.note),
                )
                for author, span in listed_spans[:_MAX_LISTED_SPANS]
            ),
        )
    if len(listed_spans) > _MAX_LISTED_SPANS:
        flow.add_paragraph(
            f"{len(listed_spans) - _MAX_LISTED_SPANS} more are not listed; export the annotations.",
            WARNING,
        )


def _select_listed_spans(spans: list[Span]) -> list[Span]:
    """Return `spans` without long trains of point events, such as stimuli, which are counted."""
    event_counts = Counter(span.label for span in spans if not span.duration_s)
    return [
        s
        for s in spans
        if s.duration_s or s.note or event_counts[s.label] <= _MAX_LISTED_TRAIN_LENGTH
    ]


def _count_by_label(
    author: str, spans: Iterable[Span], interval: Stretch, redactor: Redactor
) -> list[tuple[str, str, str, str]]:
    groups: dict[str, list[Stretch]] = defaultdict(list)
    for span in spans:
        has_capacity = span.label in groups or len(groups) < _MAX_LABELS
        groups[span.label if has_capacity else "Other labels"].append(span.stretch)
    durations_s = {
        label: sum_durations_s(intersect_intervals(group, [interval]))
        for label, group in groups.items()
    }
    return [
        (
            author,
            redactor.redact_label(label),
            str(len(groups[label])),
            format_time(duration_s) if duration_s else "",
        )
        for label, duration_s in durations_s.items()
    ]


def add_chains(flow: Flow, chains: Mapping[str, Chain], redactor: Redactor, is_brief: bool) -> None:
    """Add the chains' parameters; with `is_brief`, an unmodified built-in chain is only named."""
    for name, chain in chains.items():
        if is_brief and chain.name in list_built_in_chains() and chain == load_chain(chain.name):
            flow.add_heading(f"Chain: {redactor.redact_text(name)}")
            flow.add_paragraph("Built-in chain with default parameters.")
            continue
        rows = []
        for link in chain.links:
            step_titles = [redactor.redact_text(link.id) + " (bypassed)" * link.bypassed]
            for parameter in link.step.parameters():
                value = getattr(link.step, parameter.name)
                text = format_setting(value)
                if parameter.kind == "lead":
                    text = redactor.redact_text(text) or "automatic"
                text = f"{text} {parameter.unit}".strip() + " *" * (value != parameter.default)
                rows.append(
                    (step_titles.pop() if step_titles else "", parameter.name, text, parameter.help)
                )
            rows += [(title, "", "", link.step.summary()) for title in step_titles]
        notes = (
            redactor.redact_free_text(chain.description and chain.description.rstrip(".") + "."),
            f"Run in blocks of {chain.block_s:g} s. * differs from the step's default.",
        )
        flow.add_heading(f"Chain: {redactor.redact_text(name)}", " ".join(notes).strip())
        flow.add_table(("Step", "Parameter", "Value", "Description"), rows)
