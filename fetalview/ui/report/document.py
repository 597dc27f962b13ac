"""PDF report generation, for the window and the command line."""

from dataclasses import replace
from datetime import date
from pathlib import Path

from PySide6.QtGui import QFontDatabase, QGuiApplication

from fetalview.analysis.model import Analysis
from fetalview.analysis.newborn import is_neonatal
from fetalview.batch.case_analysis import analyse_case
from fetalview.chains.blocks import StepError
from fetalview.chains.result import Result
from fetalview.core import (
    FetalviewError,
    Progress,
    Recording,
    Role,
    Stretch,
    UsageError,
    no_progress,
)
from fetalview.core.progress import scale_progress, split_progress
from fetalview.core.version import RESEARCH_NOTICE, VERSION
from fetalview.evaluation.comparison_table import build_comparison_table
from fetalview.evaluation.evaluation import Evaluation
from fetalview.formats.overwrite import OverwritePolicy
from fetalview.measures.heart.rhythm_events import RHYTHM_LABELS
from fetalview.ui.report import ctg_section, eeg_section, heart_section, rhythm_section, tables
from fetalview.ui.report.anonymiser import Redactor
from fetalview.ui.report.conclusion import add_conclusion, format_footer
from fetalview.ui.report.flow import MUTED, NOTE, TITLE, WARNING, Flow
from fetalview.ui.report.removal_section import add_removals
from fetalview.ui.report.request import ReportRequest, Section
from fetalview.ui.report.trace_pages import add_traces
from fetalview.ui.widgets.trend_paper import TrendPaper


def start_offscreen_application() -> None:
    """Create an offscreen application if none exists; Qt needs one for fonts."""
    if QGuiApplication.instance() is None:
        from PySide6.QtWidgets import QApplication

        QApplication(["fetalview", "-platform", "offscreen"])


def check_destination(path: Path) -> None:
    if path.suffix.lower() != ".pdf":
        raise UsageError(f"{path}: a report is a PDF; the file name must end in .pdf")
    if not path.absolute().parent.is_dir():
        raise FetalviewError(f"{path}: the directory does not exist; create it, or choose another")


def write_report(
    request: ReportRequest, path: Path, progress: Progress = no_progress, overwrite: bool = False
) -> None:
    recording, redactor = request.scoring_case.full_recording, Redactor(request)
    check_destination(path)
    policy = OverwritePolicy("report", overwrite, [recording.path] if recording.path else [])
    if not QFontDatabase.families():
        raise FetalviewError(f"{path}: no font is installed; install one, such as DejaVu")
    name = "Anonymised recording" if redactor.is_enabled else recording.name
    flow = Flow()
    flow.add_paragraph(f"{_get_report_title(recording)}: {name}", TITLE)
    date_text = "" if redactor.is_enabled else f" on {date.today()}"
    flow.add_paragraph(f"Created by fetalview {VERSION}{date_text}. {RESEARCH_NOTICE}", MUTED)
    if recording.simulated:
        flow.add_paragraph("This recording is simulated.", WARNING)
    _add_sections(flow, request, redactor, progress)
    footer = format_footer(recording, request.case, redactor)
    content = flow.to_pdf(f"fetalview report: {name}", footer, split_progress(progress, 9, 10))
    with policy.stage_file(path) as temporary_path:
        temporary_path.write_bytes(content)


def _get_report_title(recording: Recording) -> str:
    if Role.EEG in recording.roles:
        return "EEG report"
    if recording.roles & {Role.ABDOMINAL, Role.FETAL_ECG, Role.THORACIC}:
        return "ECG report" if is_neonatal(recording) else "Fetal ECG report"
    return "CTG report" if recording.roles & {Role.HEART_RATE, Role.UTERINE} else "Report"


def _add_sections(
    flow: Flow, request: ReportRequest, redactor: Redactor, progress: Progress
) -> None:
    scoring_case = request.scoring_case
    sections = request.sections
    interval = _resolve_scope(request)
    outcomes = _run_chains(request, lambda fraction: progress(0.7 * fraction))
    result = next((outcome for outcome in outcomes.values() if isinstance(outcome, Result)), None)
    layers = scoring_case.marks.layers.values()
    recording, is_postnatal = scoring_case.full_recording, is_neonatal(scoring_case.full_recording)
    analysis = analyse_case(
        scoring_case,
        result,
        scale_progress(progress, 0.7, 0.79),
        rate_from=request.rate_source_key,
        interval=interval,
    )
    hearts = analysis.hearts if Section.HEART in sections else ()

    is_referral = sections <= {Section.CASE, Section.RHYTHM}
    has_rhythm = Section.RHYTHM in sections and not is_postnatal
    rhythm_hearts = [heart for heart in analysis.hearts if has_rhythm and heart.scope.has_beats]

    def add_rhythm() -> None:
        for heart in rhythm_hearts:
            rhythm_section.add_summary(flow, heart, redactor)
            rhythm_section.add_averaged_ecg(flow, heart, redactor, split_progress(progress, 8, 10))
            rhythm_section.add_rr_charts(flow, heart, redactor)

    def add_strips() -> None:
        for heart in rhythm_hearts:
            rhythm_section.add_strips(flow, heart.scope, redactor)

    if not analysis.eeg:
        add_rhythm()
    for heart in () if is_postnatal else hearts:
        ctg_section.add_findings(flow, heart, redactor)
    paper = None
    if analysis.eeg and Section.TRENDS in sections:
        trend_progress = scale_progress(progress, 0.79, 0.8)
        paper = eeg_section.build_trend_paper(request, analysis, redactor, trend_progress)
    if analysis.eeg and Section.EEG in sections:
        eeg_section.add_findings(flow, analysis.eeg, redactor)
    if paper:
        eeg_section.add_trends(flow, paper, interval)
    if analysis.eeg and Section.EEG in sections:
        eeg_section.add_seizures(flow, analysis.eeg, analysis.events, redactor)
    tables.add_recording(flow, recording, redactor)
    if Section.CASE in sections:
        tables.add_case(flow, request.case, redactor)
    if not analysis.eeg:
        add_strips()
    add_conclusion(flow, request.case, redactor)
    _add_eeg(flow, request, analysis, redactor, paper)
    if analysis.eeg:
        add_rhythm()
        add_strips()
    for heart in hearts:
        printed_keys = rhythm_section.METRIC_KEYS if heart in rhythm_hearts else ()
        heart_section.add_metrics(flow, heart, is_postnatal, redactor, printed_keys)
        if not is_postnatal:
            ctg_section.add_figo_table(flow, heart, redactor)
    if not is_referral:
        tables.add_exclusions(flow, analysis, redactor)
    if {Section.HEART, Section.MARKS} & sections:
        heart_section.add_agreement(flow, recording, layers, redactor)
    # A single chain's metrics describe a fetal heart, so a postnatal report needs two chains.
    if Section.COMPARISON in sections and len(outcomes) > is_postnatal:
        ground_truth = scoring_case.ground_truth
        flow.add_heading("Chain warnings")
        if len(outcomes) > 1 or ground_truth.reference or ground_truth.truth:
            _add_comparison(flow, request, outcomes, redactor)
        for name, outcome in outcomes.items():
            for warning in outcome.warnings if isinstance(outcome, Result) else ():
                flow.add_paragraph(redactor.redact_text(f"{name}: {warning}"), NOTE)
        flow.cancel_heading()
    if (Section.MARKS in sections or is_referral) and not analysis.eeg:
        tables.add_raters_spans(flow, analysis, redactor, RHYTHM_LABELS if is_referral else ())
    fetal_scopes = [] if is_postnatal else [heart.scope for heart in hearts]
    for scope in fetal_scopes[:1]:
        heart_section.add_t_qrs_trend(flow, scope, redactor, split_progress(progress, 8, 10))
    if Section.TRACES in sections and not analysis.eeg:
        add_traces(flow, request, analysis, redactor)
    for scope in fetal_scopes:
        if scope.rate.valid_s or scope.reading.false_rate.valid_s or scope.reading.contractions:
            ctg_section.add_ctg(flow, scope, request.cm_per_min, redactor)
    if Section.EEG in sections and result and analysis.eeg:
        add_removals(flow, result, is_postnatal, interval, redactor)
    if Section.MARKS in sections:
        tables.add_marks(flow, recording, result, layers, interval, redactor)
    if not is_referral:
        tables.add_channels(flow, scoring_case.recording, redactor)
    if Section.CHAINS in sections or is_referral:
        tables.add_chains(flow, request.chains, redactor, is_brief=is_postnatal or is_referral)


def _add_eeg(
    flow: Flow,
    request: ReportRequest,
    analysis: Analysis,
    redactor: Redactor,
    paper: TrendPaper | None,
) -> None:
    if (summary := analysis.eeg) is None:
        return
    sections, interval = request.sections, analysis.interval
    if Section.EEG in sections:
        eeg_section.add_summary(flow, summary, interval, redactor)
        eeg_section.add_suggestions(flow, analysis, summary, redactor)
    if Section.MARKS in sections:
        tables.add_raters_spans(flow, analysis, redactor)
    if paper:
        eeg_section.add_aeeg(flow, paper, interval)
    if Section.TRACES in sections:
        add_traces(flow, request, analysis, redactor)
    if Section.EEG in sections:
        eeg_section.add_eeg_channels(flow, summary, redactor)


def _resolve_scope(request: ReportRequest) -> Stretch:
    duration_s = request.scoring_case.full_recording.duration_s
    start_s, stop_s = request.scoring_case.protocol.scope or (0.0, duration_s)
    interval = max(start_s, 0.0), min(stop_s, duration_s)
    if interval[0] >= interval[1] or not all(
        0 <= sample_s < duration_s for sample_s in request.page_starts_s
    ):
        raise UsageError(
            f"the recording lasts {duration_s:g} s; the interval and pages must lie within it"
        )
    return interval


def _run_chains(request: ReportRequest, progress: Progress) -> dict[str, Result | StepError]:
    """Run the chains of `request` and return each result or `StepError` by name.

    A failure of the first chain is raised; other failures are listed in the comparison section.
    """
    outcomes: dict[str, Result | StepError] = {}
    for index, (name, chain) in enumerate(request.chains.items()):
        if index and Section.COMPARISON not in request.sections:
            break
        step_progress = split_progress(progress, index, len(request.chains))
        try:
            outcomes[name] = request.results.get(name) or request.scoring_case.load_or_run(
                chain, step_progress
            )
        except StepError as error:
            if not index:
                raise
            outcomes[name] = error
    return outcomes


def _add_comparison(
    flow: Flow, request: ReportRequest, outcomes: dict[str, Result | StepError], redactor: Redactor
) -> None:
    scoring_case = request.scoring_case
    evaluations = [
        (
            name,
            scoring_case.evaluate(outcome)
            if isinstance(outcome, Result)
            else Evaluation({}, (str(outcome),)),
        )
        for name, outcome in outcomes.items()
    ]
    ground_truth = scoring_case.ground_truth
    if redactor.is_enabled and ground_truth.reference and scoring_case.protocol.reference:
        # The name of a user-supplied file may be identifying.
        anonymised_reference = replace(ground_truth.reference, description="chosen by the user")
        ground_truth = replace(ground_truth, reference=anonymised_reference)
    if redactor.is_enabled and ground_truth.truth and ground_truth.truth.path:
        ground_truth = replace(ground_truth, truth=replace(ground_truth.truth, path=Path("a file")))
    table = build_comparison_table(evaluations, ground_truth)
    flow.add_heading("Comparison" if len(outcomes) > 1 else "Chain accuracy")
    rows = ((redactor.redact_text(row[0]), *row[1:]) for row in table.rows)
    flow.add_table(table.header, rows, right_aligned_columns=range(1, len(table.header)))
    flow.add_paragraph(redactor.redact_text(" ".join(table.notes)), NOTE)
