"""Small files in native instrument formats.

Run as a script, it writes one file per format into the directory given as its argument.
"""

import struct
import sys
from datetime import UTC, datetime
from pathlib import Path

import mne
import numpy as np
from scipy.io import savemat

SAMPLES = np.random.default_rng(4).integers(-900, 900, (3, 1000))
START = datetime(2021, 3, 5, 10, 20, 30)


def write_brainvision(directory):
    """Write a cp1252 BrainVision file set whose header has stale file names, as after a rename."""
    common_section = "[Common Infos]\nCodepage=ANSI\nDataFile=old.eeg\n"
    header = (
        f"Brain Vision Data Exchange Header File Version 1.0\n{common_section}MarkerFile=old.vmrk\n"
    )
    header += "DataFormat=BINARY\nDataOrientation=MULTIPLEXED\nNumberOfChannels=3\n"
    header += "SamplingInterval=2000\n[Binary Infos]\nBinaryFormat=INT_16\n[Channel Infos]\n"
    header += "Ch1=Cz,,0.1,µV\nCh2=EKG,,0.5,mV\nCh3=GSR,,2,µS\n"
    markers = (
        f"Brain Vision Data Exchange Marker File, Version 1.0\n{common_section}[Marker Infos]\n"
    )
    markers += "Mk1=New Segment,,1,1,0,20210305102030000000\nMk2=Stimulus,S  1,251,1,0\n"
    markers += "Mk3=Comment,Tracé,501,250,0\n"
    (directory / "x.vhdr").write_bytes(header.encode("cp1252"))
    (directory / "x.vmrk").write_bytes(markers.encode("cp1252"))
    (directory / "x.eeg").write_bytes(SAMPLES.T.astype("<i2").tobytes())
    return directory / "x.vhdr"


def write_eeglab(path, data, **overrides):
    fields = {"data": data, "nbchan": 3, "pnts": 1000, "trials": 1, "srate": 250.0, "xmin": 0.0}
    fields["chanlocs"] = np.array([("C3",), ("O1",), ("FHR",)], [("labels", object)])
    events = [("kick", 251.0, 0.0), ("burst", 501.0, 125.0)]
    fields["event"] = np.array(events, [(n, object) for n in ("type", "latency", "duration")])
    savemat(path, fields | overrides, appendmat=False)


def write_fif(path):
    triggers = np.zeros(1000)
    triggers[300:310] = 7
    info = mne.create_info(["E 1", "Left", "STI 014"], 100.0, ["eeg", "eog", "stim"])
    raw = mne.io.RawArray([*(SAMPLES[:2] * 1e-6), triggers], info, first_samp=500, verbose="error")
    raw.set_meas_date(START.replace(tzinfo=UTC))
    raw.set_annotations(mne.Annotations([2.0], [0.5], ["Seizure"]))
    raw.save(path, verbose="error")


def build_acq_bytes(sample_count=1000):
    """Return a 16-bit, two-rate file of revision 38 (Biopac application note 156)."""
    data = struct.pack("<hiihhhd", 0, 38, 1896, 2, 0, 0, 2.0).ljust(1896, b"\0")
    for number, (name, unit, divider) in enumerate([(b"Abdomen", b"mV", 1), (b"IUP", b"mmHg", 2)]):
        fields = (252, number, name, unit, sample_count // divider, 0.5, 10.0, number, divider)
        data += struct.pack("<ih40s22x20siddh140xh", *fields)
    data += struct.pack("<6h", 4, 0, 2, 2, 2, 2)
    data += (
        np.column_stack((SAMPLES[0, ::2], SAMPLES[1, :500], SAMPLES[0, 1::2]))
        .astype("<i2")
        .tobytes()
    )
    return data + struct.pack("<2iihhhh5s", 17, 1, 250, 0, 0, 0, 4, b"kick")


if __name__ == "__main__":
    output_directory = Path(sys.argv[1])
    write_brainvision(output_directory)
    write_eeglab(output_directory / "x.set", SAMPLES.astype("f4"))
    write_fif(output_directory / "x.fif")
    (output_directory / "x.acq").write_bytes(build_acq_bytes())
    print("x.vhdr x.set x.fif x.acq")
