"""Time the Python calls in a new process. Arguments: input, output directory, chain, tasks."""

import json
import sys
import time
from pathlib import Path

SWEEP_SETTING, SWEEP_VALUES = "band-pass.low_hz", (2, 4)


def main(source: str, output_directory: str, chain_name: str, *tasks: str) -> None:
    start_s = time.perf_counter()
    import fetalview

    def save_result() -> None:
        result = fetalview.Chain(chain_name).run(source, jobs=0)
        result.save(Path(output_directory, "result.edf"))

    calls = {
        "open": lambda: fetalview.read(source),
        "run": save_result,
        "measure": lambda: fetalview.measure(source, jobs=0),
        "score": lambda: fetalview.score(source, chain_name, jobs=0),
        "sweep": lambda: fetalview.sweep(
            source, chain_name, vary={SWEEP_SETTING: list(SWEEP_VALUES)}, jobs=0
        ),
        "convert": lambda: fetalview.read(source).save(Path(output_directory, "copy.edf")),
    }
    durations_s = {}
    for task in filter(calls.__contains__, tasks):
        calls[task]()
        durations_s[task] = (stop_s := time.perf_counter()) - start_s
        start_s = stop_s
    print(json.dumps(durations_s))


if __name__ == "__main__":
    main(*sys.argv[1:])
