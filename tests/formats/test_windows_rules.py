"""Tests of Windows and macOS file system semantics, emulated on Linux where possible."""

import gc
import os
import subprocess
import sys
import unicodedata
from pathlib import Path

import pytest

from fetalview.core import Beats, FetalviewError, Heart, atomic
from fetalview.formats.marks.sidecars import read_sidecar_beats
from fetalview.formats.reading import find_recordings, read_recording
from fetalview.formats.writing import write_recording

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="imitates other systems")


@linux_only
@pytest.mark.parametrize("name", ["x.edf", "x.bdf", "x.hea", "x.csv"])
def test_export_closes_files_before_renaming(make_recording, tmp_path, monkeypatch, name):
    replace_calls, original_replace = [], os.replace

    def replace_like_windows(source, target):
        open_paths = {os.path.realpath(link) for link in Path("/proc/self/fd").iterdir()}
        if {str(source), str(target)} & open_paths:
            raise PermissionError(13, "Being used by another process")
        replace_calls.append(original_replace(source, target))

    monkeypatch.setattr(os, "replace", replace_like_windows)
    gc.disable()
    try:
        for _ in range(2):
            write_recording(make_recording(beats=(Beats([1.0], Heart.FETAL),)), tmp_path / name)
    finally:
        gc.enable()
    assert len(replace_calls) == 2 * len(os.listdir(tmp_path)) > 0


@pytest.mark.parametrize("failure_count", [2, 99])
def test_locked_file_is_retried_then_reported(tmp_path, monkeypatch, failure_count):
    (path := tmp_path / "x.csv").write_text("old")
    remaining_failures, original_replace = iter(range(failure_count)), os.replace

    def replace_when_unlocked(source, target):
        if next(remaining_failures, None) is not None:
            raise PermissionError(13, "Access is denied")
        original_replace(source, target)

    monkeypatch.setattr(os, "replace", replace_when_unlocked)
    if failure_count == 2:
        atomic.write_text(path, "new")
    else:
        with pytest.raises(FetalviewError, match="close it in any program"):
            atomic.write_text(path, "new")
    assert (path.read_text(), os.listdir(tmp_path)) == (
        "new" if failure_count == 2 else "old",
        ["x.csv"],
    )


@pytest.mark.parametrize(
    "name", ["con.edf", "NUL.csv", "com1.x.hea", "10:30.edf", "what?.edf", "a:b.edf"]
)
def test_reserved_names_are_rejected_on_windows(make_recording, tmp_path, monkeypatch, name):
    recording = make_recording()
    write_recording(recording, tmp_path / "console.edf")
    monkeypatch.setattr(sys, "platform", "win32")
    with pytest.raises(FetalviewError, match="Windows allows no file"):
        write_recording(recording, tmp_path / name)
    assert os.listdir(tmp_path) == ["console.edf"]


@linux_only
@pytest.mark.parametrize("name_variant", ["RÉ1", unicodedata.normalize("NFD", "ré1")])
def test_sidecars_are_found_via_case_or_unicode_variant_path(
    make_recording, cli, tmp_path, name_variant
):
    write_recording(
        make_recording(beats=(Beats([1.0], Heart.FETAL),)), stored_path := tmp_path / "ré1.hea"
    )
    (variant_path := tmp_path / f"{name_variant}.hea").write_bytes(stored_path.read_bytes())
    assert read_sidecar_beats(read_recording(variant_path)) == ()
    assert len(find_recordings([stored_path, variant_path])) == 2
    variant_path.unlink()
    variant_path.hardlink_to(stored_path)
    assert [len(beats) for beats in read_sidecar_beats(read_recording(variant_path))] == [1]
    assert find_recordings([stored_path, variant_path]) == [stored_path]
    status, _, stderr = cli("marks", variant_path, "--out", stored_path.with_suffix(".fqrs"))
    assert (status, "never replaces" in stderr) == (1, True)


def test_reading_does_not_require_pread(make_recording, round_trip, monkeypatch):
    monkeypatch.delattr(os, "pread", raising=False)
    recording = make_recording()
    reloaded, _ = round_trip(recording, "x.bdf")
    assert reloaded.channels[0].read() == pytest.approx(recording.channels[0].read(), abs=1e-3)


def test_accents_are_printed_in_an_ascii_locale(tmp_path):
    chain = 'version = 1\nname = "demo"\ndescription = "Chaîne 胎"\n[[steps]]\nname = "band-pass"\n'
    (tmp_path / "c.toml").write_text(chain, encoding="utf-8")
    ascii_environment = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [sys.executable, "-m", "fetalview", "chains", tmp_path / "c.toml"]
    assert "Chaîne 胎".encode() in subprocess.check_output(
        command, env=os.environ | ascii_environment
    )
