"""`fetalview.score` and `fetalview.sweep`."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fetalview.annotations.references import NO_REFERENCE
from fetalview.api.call_options import (
    Exclusions,
    ScoringCallOptions,
    parse_batch_source,
    report_job_failures,
    to_list,
)
from fetalview.api.chain import Chain, ChainArgument, parse_beat_times, to_chain_source
from fetalview.api.containers import ScoreDict, build_data_frame
from fetalview.api.signal_objects import PathArgument, issue_warning
from fetalview.batch.chain_selection import check_comparison
from fetalview.batch.options import resolve_metrics
from fetalview.batch.sweeps import SweepRequest
from fetalview.chains.result import Result
from fetalview.core import Beats, Heart, Recording, Reference, UsageError
from fetalview.core.marks import PandasFrame
from fetalview.evaluation.batch import BatchSettings, ScoreRow, score_files, score_open_recording
from fetalview.evaluation.cohort import summarise_rows
from fetalview.evaluation.cohort_export import CohortTable
from fetalview.evaluation.comparison_table import select_publication_metrics
from fetalview.evaluation.external_results import build_beats_result
from fetalview.evaluation.optimisation import DEFAULT_BUDGET
from fetalview.evaluation.score_tables import build_score_table, build_sweep_table, serialise_result
from fetalview.evaluation.scoring_case import ScoringCase
from fetalview.evaluation.sweep import format_setting
from fetalview.measures.scoring import TOLERANCE_S
from fetalview.methods.step import Step
from fetalview.runtime.blas import limit_blas_threads
from fetalview.runtime.workers import JobFailure


def score(
    source: Any,
    chain: ChainArgument | Sequence[ChainArgument] | Result | ArrayLike | None = None,
    *,
    reference: ArrayLike | PathArgument | None = None,
    heart: str | None = None,
    exclude: Exclusions = (),
    tolerance_s: float = TOLERANCE_S,
    results: Mapping[str, PathArgument] | None = None,
    metric: str | Sequence[str] = (),
    by_lead: bool = False,
    means: bool = False,
    against: str | None = None,
    **options: Any,
) -> ScoreDict | PandasFrame:
    """Return the metrics of `fetalview score`.

    For one recording and one chain, they are a dictionary, with None for an undefined one. `chain`
    may then also be a result or beat times in seconds, and `reference` beat times. Otherwise they
    are a data frame with a row per recording and chain; with `means` or `against`, a row per chain.

    `source` may be a directory, a wildcard or a list of paths. Caveats on the metrics and failed
    recordings are issued as warnings. `options` are those of `read`, and as in `fetalview score`:
    settings={"STEP.PARAM": value}, swap={"STEP": other}, without, detector, steps, channels, beats,
    truth, between=(from_s, to_s), trim_s, mark_unit, skip, jobs (0: all cores), scheduler, fresh.
    """
    call = ScoringCallOptions.from_keywords(
        options | {"heart": heart, "exclude": exclude, "tolerance_s": tolerance_s}
    )
    selection, arguments = call.build_selection(), parse_batch_source(source)
    chains = [] if chain is None or (isinstance(chain, str) and not chain) else to_list(chain)
    has_chains = all(isinstance(c, Chain | Step | str | os.PathLike) or callable(c) for c in chains)
    is_chain_list = has_chains and bool(chains) and isinstance(chain, list | tuple)
    is_comparison = is_chain_list or results or selection.swaps or selection.without
    if not (arguments or is_comparison or by_lead or means or against):
        case = _open_case(source, reference, call)
        # An empty list is a detection without beats.
        is_output = not has_chains or isinstance(chain, list | tuple)
        if is_output and (selection.settings or selection.detector):
            raise UsageError("settings and detector apply to a chain, not to a result or beats")
        with limit_blas_threads(), call.create_pool() as workers, workers.use_as_nested_pool():
            if not is_output:
                result = case.run(call.build_entry(chains[0] if chains else None).resolve(case))
            elif isinstance(chain, Result):
                result = chain
            else:
                beats = _to_detected_beats(chain, case.protocol.heart, case.recording)
                result = build_beats_result(case.recording, [beats])
            evaluation = case.evaluate(result)
        for note in evaluation.notes:
            issue_warning(note)
        values = evaluation.values
        names = [m.name for m in resolve_metrics(to_list(metric), [ScoreRow("", values=values)])]
        return ScoreDict({name: values.get(name) for name in names or values})
    if not has_chains:
        raise UsageError(
            "a table compares chains; pass other programs' beats as results={NAME: PATH}"
        )
    entries = selection.build_entries(
        list(map(to_chain_source, chains)), list((results or {}).items()), issue_warning
    )
    failures: list[JobFailure] = []
    with limit_blas_threads():
        if arguments is None and not by_lead:
            check_comparison(entries, against, 1)
            case = _open_case(source, reference, call)
            settings, rows = BatchSettings(case.protocol), score_open_recording(case, entries)
        elif arguments is None and not isinstance(source, str | os.PathLike):
            raise UsageError("by_lead needs a path, a list of paths or a directory")
        else:
            protocol = call.add_read_options(call.build_scoring_protocol(reference))
            paths, failures = call.collect_paths(arguments or [Path(source)])
            check_comparison(entries, against, len(paths))
            settings = BatchSettings(protocol, by_lead, resume=not call.fresh)
            with call.create_pool() as workers:
                rows = score_files(paths, settings, workers, entries)
    scored_rows = [row for row in rows if not row.failure]
    report_job_failures([*failures, *(r.failure for r in rows if r.failure)], bool(scored_rows))
    _warn_about_notes(scored_rows)
    metrics = resolve_metrics(to_list(metric), scored_rows)
    if not (means or against):
        return build_data_frame(*build_score_table(rows, [m.name for m in metrics]))
    if against and against not in {row.chain for row in scored_rows}:
        raise UsageError(f"against is {against!r}, and no row has that chain")
    metrics = metrics or select_publication_metrics(row.values for row in scored_rows)
    table = CohortTable(summarise_rows(scored_rows), metrics, against, settings, "")
    return build_data_frame(*table.build_csv_table()).drop(columns="command")


def sweep(
    source: Any,
    chain: ChainArgument | None = None,
    *,
    vary: Mapping[str, ArrayLike | str],
    metric: str | None = None,
    optimise: bool = False,
    budget: int = DEFAULT_BUDGET,
    reference: ArrayLike | PathArgument | None = None,
    **options: Any,
) -> PandasFrame:
    """Return every metric with a row per recording and point; with `optimise`, a row per trial.

    `vary` maps "STEP.PARAM" to its values, or to "FROM:TO:N" as in `fetalview sweep`. The frame's
    `attrs` hold that command's JSON keys `metric`, `best` and `held_out`. `options` are those of
    `score`.
    """
    call = ScoringCallOptions.from_keywords(options)
    entry = call.build_entry(chain)
    if not isinstance(vary, Mapping):
        raise UsageError('vary takes a dictionary, as in {"band-pass.low_hz": [1, 3, 10]}')
    axis_texts = [
        f"{target}={','.join(map(format_setting, np.ravel(values).tolist()))}"
        for target, values in vary.items()
    ]
    request = SweepRequest(entry, axis_texts, metric, optimise, budget, resume=not call.fresh)
    failures: list[JobFailure] = []
    with limit_blas_threads(), call.create_pool() as workers:
        if arguments := parse_batch_source(source):
            protocol = call.add_read_options(call.build_scoring_protocol(reference))
            paths, failures = call.collect_paths(arguments)
            result = request.run_on_files(paths, protocol, workers, failures)
        else:
            case = _open_case(source, reference, call, request.needs_reference)
            with workers.use_as_nested_pool():
                result = request.run_on_case(case)
    selected_metric = request.resolve_metric(result, failures, issue_warning)
    report_job_failures(failures, selected_metric is not None)
    assert result is not None
    assert selected_metric is not None
    _warn_about_notes([row for row in result.rows if not row.failure])
    frame = build_data_frame(*build_sweep_table(result))
    frame.attrs = {"metric": selected_metric.name} | serialise_result(result, selected_metric)
    del frame.attrs["points"]
    return frame


def _open_case(
    source: Any, reference: object, call: ScoringCallOptions, needs_reference: bool = True
) -> ScoringCase:
    """Open one recording. `reference` is None, a path or a source name, or beat times."""
    has_times = reference is not None and not isinstance(reference, str | os.PathLike)
    protocol = call.build_scoring_protocol(NO_REFERENCE if has_times else reference)
    case = call.open_case(source, protocol)
    if needs_reference:
        case.require_reference()
    if has_times:
        beats = _build_reference(reference, protocol.heart or Heart.FETAL, case.recording)
        vars(case)["ground_truth"] = replace(case.ground_truth, reference=beats)
    return case


def _warn_about_notes(rows: Sequence[ScoreRow]) -> None:
    for text in dict.fromkeys(f"{row.file}: {note}" for row in rows for note in row.notes):
        issue_warning(text)


def _to_detected_beats(times_s: Any, heart: Heart | None, recording: Recording) -> Beats:
    times = parse_beat_times(
        times_s, recording, "score takes a Chain, its result, or beat times in seconds"
    )
    return Beats(times, getattr(times_s, "heart", None) or heart or Heart.FETAL)


def _build_reference(times_s: Any, heart: Heart, recording: Recording) -> Reference:
    beats = Beats(
        parse_beat_times(times_s, recording, "reference takes a path, or beat times in seconds"),
        heart,
    )
    valid_intervals = ((beats.times_s[0], beats.times_s[-1]),) if len(beats) else ((0.0, np.inf),)
    return Reference(beats, heart, valid_intervals, "the supplied beats")
