"""Write a synthetic night of neonatal EEG, and print its events.

python -m benchmarks.neonatal_night OUTPUT.edf [HOURS]
"""

import sys

from benchmarks.records import find_dataset
from fetalview.core import Recording
from fetalview.formats.reading import read_recording
from fetalview.formats.writing import write_recording
from tests.analysis.neonatal_night import generate_night


def read_neonatal_recording() -> Recording:
    return read_recording(find_dataset("eeg") / "neonatal_bursts.edf")


if __name__ == "__main__":
    night = generate_night(read_neonatal_recording(), 3600 * float((sys.argv[2:] or [6])[0]))
    write_recording(night.recording, sys.argv[1])
    for event, (start_s, stop_s) in night.truth.items():
        print(f"{event}: {start_s:.0f}-{stop_s:.0f} s")
