"""`fetalview.measure`."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

from fetalview.api.call_options import CallOptions, parse_batch_source, report_job_failures
from fetalview.api.chain import ChainArgument
from fetalview.api.containers import build_data_frame
from fetalview.api.signal_objects import PathArgument
from fetalview.core import UsageError, no_progress
from fetalview.core.marks import PandasFrame
from fetalview.runtime.blas import limit_blas_threads

if TYPE_CHECKING:
    from fetalview.batch.measurements import Measurement


class MeasurementDict(dict[str, Any]):
    """A row of `fetalview measure --json`."""

    def to_data_frame(self, table: str = "recordings") -> PandasFrame:
        """Return one row for the recording, or one for each of its "channels" or "events"."""
        from fetalview.batch.measurements import Measurement

        return build_data_frame(*_get_table_builder(table)([Measurement(**self)]))


def measure(
    source: Any,
    chain: ChainArgument | None = None,
    *,
    montage: PathArgument | None = None,
    rate_from: str = "",
    table: str | None = None,
    anonymise: bool = False,
    **options: Any,
) -> MeasurementDict | PandasFrame:
    """Return a row of `fetalview measure --json`, or a data frame for a list or a directory.

    `montage` is the name of a standard montage or the path of a saved one. `table` selects a data
    frame's rows: "recordings" (the default), EEG "channels" or "events". `options` are those of
    `read`, and as in `fetalview measure`: settings={"STEP.PARAM": value}, steps, channels, beats,
    skip, jobs (0: all cores), scheduler, fresh.
    """
    from fetalview.batch.measurements import MeasureJob, anonymise_measurement, measure_case
    from fetalview.session.montage import resolve_montage

    call = CallOptions.from_keywords(options)
    build_table = _get_table_builder(table or "recordings")
    protocol = replace(call.build_protocol(), montage=resolve_montage(montage))
    entry = call.build_entry(chain)
    if (arguments := parse_batch_source(source)) is None:
        case = call.open_case(source, protocol)
        title = str(case.full_recording.path or case.full_recording.name)
        with limit_blas_threads(), call.create_pool() as workers, workers.use_as_nested_pool():
            row = measure_case(title, case, entry, rate_from, no_progress, not call.fresh)
        row = anonymise_measurement(row, case, 1) if anonymise else row
        return build_data_frame(*build_table([row])) if table else MeasurementDict(asdict(row))
    protocol = call.add_read_options(protocol)
    paths, failures = call.collect_paths(arguments)
    jobs = [
        MeasureJob(str(p), p.absolute(), entry, protocol, rate_from, not call.fresh) for p in paths
    ]
    with limit_blas_threads(), call.create_pool() as workers:
        results = workers.collect_results(jobs, failures)
    rows = [
        anonymise_measurement(row, job.open_case(), number) if anonymise else row
        for number, job, row in results
    ]
    report_job_failures(failures, bool(rows))
    return build_data_frame(*build_table(rows))


def _get_table_builder(
    table: str,
) -> Callable[[Sequence[Measurement]], tuple[list[str], list[list[object]]]]:
    from fetalview.batch.measurements import build_channel_table, build_flat_table

    builders = {
        "recordings": build_flat_table,
        "channels": build_channel_table,
        "events": _build_event_table,
    }
    if table not in builders:
        raise UsageError(f"table is {table!r}; use one of {', '.join(builders)}")
    return builders[table]


def _build_event_table(rows: Sequence[Measurement]) -> tuple[list[str], list[list[object]]]:
    """Return the CTG events, rhythm episodes and seizures, with the fields of their JSON."""
    events = [
        {"file": row.file, "group": group} | event
        for row in rows
        for part, group in ((row.heart, "events"), (row.heart, "rhythms"), (row.eeg, "seizures"))
        for event in (part or {}).get(group) or ()
    ]
    header = list(
        dict.fromkeys(["file", "group", "onset_s", "duration_s", *(k for e in events for k in e)])
    )
    return header, [list(map(event.get, header)) for event in events]
