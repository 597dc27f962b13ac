"""Print the beat detection metrics of docs/validation.md, or only those of the named parts."""

import argparse

from threadpoolctl import threadpool_limits

from benchmarks.accuracy import abnormal, damaged, length, real, varied
from benchmarks.accuracy.trials import Trials
from benchmarks.records import MissingDataError, fetch_public_datasets

PARTS = {
    "records": real.report_records,
    "single": real.report_single_leads,
    "silesia": real.report_silesia,
    "noise": damaged.report_real_noise,
    "faults": damaged.report_faults,
    "rhythms": abnormal.report_rhythms,
    "simulated-rhythms": abnormal.report_simulated_rhythms,
    "pauses": abnormal.report_pauses,
    "adults": abnormal.report_adults,
    "hard": abnormal.report_hard_records,
    "stress": real.report_stress_records,
    "none": real.report_no_fetus,
    "unlabelled": real.report_unlabelled,
    "altered": varied.report_altered_records,
    "bursts": varied.report_noise_bursts,
    "simulated": varied.report_simulations,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    names = [*PARTS, "length"]
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(names)}; all by default")
    parser.add_argument("--hours", type=float, default=20.0, help="the longest recording")
    parser.add_argument("--fetch", action="store_true", help="download set-a and ADFECGDB first")
    arguments = parser.parse_args()
    if unknown_parts := set(arguments.parts) - set(names):
        parser.error(f"there is no part {min(unknown_parts)!r}")
    if arguments.fetch:
        fetch_public_datasets()
    trials = Trials()
    with threadpool_limits(1):
        for name in arguments.parts or names:
            try:
                if name == "length":
                    length.report_speed_and_scaling(arguments.hours)
                else:
                    PARTS[name](trials)
            except MissingDataError as error:
                if arguments.parts:
                    raise
                print(f"\nThe part {name} is left out: {error}")
    trials.print_confidence()


if __name__ == "__main__":
    main()
