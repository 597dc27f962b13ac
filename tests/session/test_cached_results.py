import os
from dataclasses import replace

import numpy as np
import pytest

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.chains import cache_keys
from fetalview.chains.chain import Chain
from fetalview.chains.result_cache import compute_result_key
from fetalview.core import Beats, Cancelled, Channel, Heart, Recording, Role
from fetalview.formats.reading import read_recording
from fetalview.formats.writing import write_recording
from fetalview.methods.filters.band_pass import BandPass
from fetalview.runtime import cache
from fetalview.session.session import Session
from fetalview.session.warm_up import precompute_result

CHAIN = Chain("c", block_s=20).add(BandPass())


@pytest.fixture
def path(tmp_path):
    samples = np.random.default_rng(0).normal(0, 50, (2, 300_000))
    leads = (Channel.from_samples(f"a{n}", 5000, samples[n], role=Role.ABDOMINAL) for n in range(2))
    write_recording(Recording(tuple(leads)), tmp_path / "a.edf")
    return tmp_path / "a.edf"


@pytest.fixture
def apply_calls(monkeypatch):
    calls, real_apply = [], BandPass.apply
    monkeypatch.setattr(BandPass, "apply", lambda *args: calls.append(1) or real_apply(*args))
    return calls


def list_cache_files(user_home):
    return sorted((user_home / "cache" / "results").glob("*"))


def make_chain(low_hz):
    return CHAIN.set("band-pass.low_hz", low_hz)


def test_cache_hit_returns_identical_result_without_computing(path, apply_calls):
    computed_result = precompute_result(path, CHAIN)
    apply_calls.clear()
    cached_result = precompute_result(path, CHAIN)
    assert not apply_calls
    assert vars(cached_result) | {"channels": ()} == vars(computed_result) | {"channels": ()}
    for computed_channel, cached_channel in zip(
        computed_result.channels, cached_result.channels, strict=True
    ):
        assert vars(cached_channel) | {"source": None} == vars(computed_channel) | {"source": None}
        np.testing.assert_array_equal(cached_channel.read(), computed_channel.read())
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("max_hashed_bytes", [0, 10**9])
def test_each_input_changes_the_key(path, monkeypatch, max_hashed_bytes):
    monkeypatch.setattr(cache_keys, "_MAX_HASHED_SAMPLES", max_hashed_bytes)
    inputs = Session(AnnotatedRecording.open(path)).get_inputs()
    recording, beats = inputs.recording, Beats([1, 2], Heart.FETAL)
    variants = [
        replace(inputs, recording=recording.assign({"a0": Role.THORACIC})),
        replace(inputs, recording=recording.select(["a1"])),
        replace(inputs, supplied_beats=(beats,)),
        replace(inputs, supplied_beats=(replace(beats, types="premature"),)),
    ]
    keys = [compute_result_key(variant, CHAIN) for variant in (inputs, *variants)] + [
        compute_result_key(inputs, make_chain(5))
    ]
    assert compute_result_key(Session(AnnotatedRecording.open(path)).get_inputs(), CHAIN) == keys[0]
    original_stat = path.stat()
    with path.open("rb+") as file:
        file.seek(15_000)
        file.write(b"\x7f")
    if max_hashed_bytes or os.name == "posix":
        os.utime(path, ns=(original_stat.st_atime_ns, original_stat.st_mtime_ns))
    modified_recording = read_recording(path)
    assert modified_recording.fingerprint == recording.fingerprint
    keys.append(compute_result_key(replace(inputs, recording=modified_recording), CHAIN))
    assert len(set(keys)) == len(keys)


@pytest.mark.parametrize(
    "corrupt_bytes",
    [lambda b: b"", lambda b: b[:-1], lambda b: b[4:], lambda b: b[:-40] + b"\xff" + b[-39:]],
)
def test_corrupt_cache_entry_is_recomputed(path, user_home, apply_calls, corrupt_bytes):
    precompute_result(path, CHAIN)
    (file,) = list_cache_files(user_home)
    file.write_bytes(corrupt_bytes(file.read_bytes()))
    apply_calls.clear()
    assert precompute_result(path, CHAIN).channels[0].n_samples == 300_000
    assert apply_calls


def test_cache_evicts_least_recently_used_results(path, user_home, apply_calls, monkeypatch):
    monkeypatch.setattr(cache, "MAX_CACHE_BYTES", 5_000_000)
    for low_hz in (1, 2, 1, 3):
        precompute_result(path, make_chain(low_hz))
    assert len(list_cache_files(user_home)) == 2
    apply_calls.clear()
    precompute_result(path, make_chain(1))
    assert not apply_calls
    monkeypatch.setattr(cache, "MAX_CACHE_BYTES", 2_000_000)
    initial_files = list_cache_files(user_home)
    assert precompute_result(path, make_chain(4)).channels
    assert list_cache_files(user_home) == initial_files


def test_cancel_during_cache_write_leaves_no_file(path, user_home):
    def cancel_near_end(fraction):
        if fraction > 0.96:
            raise Cancelled

    with pytest.raises(Cancelled):
        precompute_result(path, CHAIN, progress=cancel_near_end)
    assert not list_cache_files(user_home)


@pytest.mark.parametrize("size", [0, 30])
def test_truncated_cache_files_change_no_command_output(cli, tmp_path, user_home, size):
    directory = tmp_path / "study"
    directory.mkdir()
    assert cli("simulate", "rest", directory / "a.edf", "--duration", 10, "--fs", 250)[0] == 0
    score = ("score", directory, "--chain", "plain", "--jobs", 1, "--json")
    listing = cli("marks", directory, "--json")
    assert cli(*score)[0] == 0
    files = [file for file in (user_home / "cache").rglob("*") if file.is_file()]
    assert {"scores", "worklists"} <= {part for file in files for part in file.parts}
    for file in files:
        os.truncate(file, size)
    assert (cli("marks", directory, "--json"), cli(*score)[0]) == (listing, 0)
    assert all(file.stat().st_size > size for file in files)
