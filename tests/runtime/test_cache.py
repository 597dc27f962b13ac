import os

import pytest

from fetalview.runtime.cache import DiskCache, compute_source_key

CACHE = DiskCache("test", max_entry_count=2)


def test_edit_in_any_subdirectory_changes_source_key(tmp_path):
    source_path = tmp_path / "moved" / "deeper" / "step.py"
    source_path.parent.mkdir(parents=True)
    source_path.write_text("GAIN = 1\n")
    original_key = compute_source_key(tmp_path)
    assert compute_source_key(tmp_path) == original_key
    source_path.write_text("GAIN = 2\n")
    assert compute_source_key(tmp_path) != original_key


def test_missing_source_gets_unique_key(tmp_path):
    assert compute_source_key(tmp_path / "missing") != compute_source_key(tmp_path / "missing")


@pytest.mark.parametrize("length", [0, 5, 20, -1])
def test_truncated_entry_is_a_miss(length):
    CACHE.save("key", {"a": 1}, [b"raw"], 3)
    assert CACHE.load("key") == {"a": 1}
    path = CACHE.get_path("key")
    path.write_bytes(path.read_bytes()[:length])
    assert CACHE.load("key") is None


def test_unusable_directory_is_a_miss():
    CACHE.get_path("key").parent.write_text("a file in place of the directory")
    CACHE.save("key", 1)
    assert CACHE.load("key") is None


def test_least_recently_used_entry_is_evicted():
    for time_s, key in enumerate("ab"):
        CACHE.save(key, key)
        os.utime(CACHE.get_path(key), (time_s, time_s))
    CACHE.load("a")
    CACHE.save("c", "c")
    CACHE.save("c", "replaced")
    assert [CACHE.load(key) for key in "abc"] == ["a", None, "replaced"]
