"""Adaptive filter speed against padasip, on one problem: `python -m benchmarks.kernels`."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from padasip import filters

from benchmarks.records import print_table
from fetalview.core import Floats
from fetalview.methods.adaptive import recursions

TAP_COUNT = 20
SAMPLE_COUNT = 30_000
REPEAT_COUNT = 5
FILTERS = {
    "LMS": (recursions.run_lms, (0.01, 0.0, False), partial(filters.FilterLMS, mu=0.01)),
    "NLMS": (recursions.run_lms, (0.1, 0.01, True), partial(filters.FilterNLMS, mu=0.1, eps=0.01)),
    "RLS": (recursions.run_rls, (0.9999, 0.1), partial(filters.FilterRLS, mu=0.9999, eps=0.1)),
    "Affine projection, order 3": (
        recursions.run_affine_projection,
        (0.1, 0.01, 3),
        partial(filters.FilterAP, mu=0.1, ifc=0.01, order=3),
    ),
}


def measure_ns_per_sample(function: Callable[[], Floats]) -> tuple[float, Floats]:
    """Return the minimum CPU time per sample in ns over `REPEAT_COUNT` runs, and the result."""
    times_s = []
    for _ in range(REPEAT_COUNT):
        start_cpu_s = time.process_time()
        result = function()
        times_s.append(time.process_time() - start_cpu_s)
    return 1e9 * min(times_s) / SAMPLE_COUNT, result


def main() -> None:
    rng = np.random.default_rng(0)
    reference = rng.normal(size=SAMPLE_COUNT + TAP_COUNT - 1)
    inputs = np.array(sliding_window_view(reference, TAP_COUNT))
    desired = inputs @ rng.normal(size=TAP_COUNT) + rng.normal(0, 0.1, SAMPLE_COUNT)
    offsets = np.arange(TAP_COUNT, dtype=np.uint64)
    rows = []
    for name, (kernel, settings, peer_filter) in FILTERS.items():
        fetalview_ns, fetalview_output = measure_ns_per_sample(
            partial(kernel, desired, reference, offsets, 0, np.inf, *settings)
        )
        peer_ns, peer_output = measure_ns_per_sample(
            lambda peer_filter=peer_filter: peer_filter(TAP_COUNT, w="zeros").run(desired, inputs)[
                1
            ]
        )
        metrics = (f"{value:.0f}" for value in (fetalview_ns, peer_ns, peer_ns / fetalview_ns))
        rows.append([name, *metrics, f"{np.abs(fetalview_output - peer_output).max():.0e}"])
    header = ["Filter", "Ours (ns/sample)", "padasip", "Times faster", "Largest difference"]
    print_table(f"{TAP_COUNT} taps, {SAMPLE_COUNT:,} samples", header, rows)


if __name__ == "__main__":
    main()
