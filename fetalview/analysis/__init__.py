"""Analysis of a recording from its annotations and a chain result.

`model.analyse_recording` returns the `Analysis` that the window, the commands, the Python API and
the PDF render. The mathematics lives in `measures`, as pure functions of arrays.

To add a metric, add one `MetricSpec` to `heart_metrics.HEART_METRICS` or `eeg_metrics.EEG_METRICS`.
It then appears in the JSON, the CSV, the window's table and the PDF, and in the terminal if it has
a `short_name`. Its `compute` receives a `HeartScope` or an `EegScope`, whose data are already free
of exclusions. Put an intermediate result that several metrics share in a cached property of the
scope. An unmet `Requirement` makes the value None, with its reason in `notes`. A JSON field that is
not a number, such as a list of episodes, goes into `HeartSummary.to_json` or `EegSummary.to_json`.

To add an exclusion, return an `Exclusion` from `exclusions.py`, or let a step suggest a span whose
label `core.exclusions.get_exclusion_reason` knows; a rater can then reject it.

To add a detected event, let a step return it as a span or, if it is derived from the heart rate,
add it to `HeartAnalysis.suggestions`. Both reach `Analysis.events`.

`tests/analysis/test_invariants.py` checks every declared metric against the model's invariants.
"""
