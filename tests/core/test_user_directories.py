"""The user's directories are private, and no cache in them can fail a run."""

import errno
import os
import stat
import sys
from types import SimpleNamespace

import pytest
from numba.core import caching, config

from fetalview.annotations.storage import journal
from fetalview.core.atomic import write_text
from fetalview.core.kernel import kernel
from fetalview.core.paths import get_user_directory

KINDS = ("cache", "config", "data", "log")
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")


@posix_only
@pytest.mark.parametrize("kind", KINDS)
def test_a_new_user_directory_is_private(kind):
    assert stat.S_IMODE(get_user_directory(kind).stat().st_mode) == 0o700


@posix_only
def test_directories_of_an_earlier_release_become_private_when_any_is_used(user_home):
    for kind in KINDS:
        (user_home / kind).mkdir()
        (user_home / kind).chmod(0o755)
    get_user_directory("config")
    assert {stat.S_IMODE((user_home / kind).stat().st_mode) for kind in KINDS} == {0o700}


def add_one(value):
    return value + 1


@pytest.fixture
def create_kernel(tmp_path, monkeypatch):
    """Each call gives a kernel with nothing compiled in memory, as in a new process."""
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(add_one, "__module__", kernel.__module__)
    return lambda: kernel(add_one)


@pytest.mark.parametrize("suffix", [".nbi", ".nbc"])
@pytest.mark.parametrize("size", [0, 40])
def test_a_truncated_kernel_cache_file_is_rebuilt(create_kernel, tmp_path, suffix, size):
    create_kernel()(1)
    (path,) = tmp_path.rglob(f"*{suffix}")
    os.truncate(path, size)
    assert create_kernel()(1) == 2
    assert (cached := create_kernel())(2) == 3
    assert cached._get_dispatcher().stats.cache_hits.total() == 1


@pytest.mark.parametrize("method", ["_save_index", "_save_data"])
def test_a_full_cache_disk_neither_fails_nor_leaves_other_code_in_use(
    create_kernel, tmp_path, monkeypatch, method
):
    def raise_disk_full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    create_kernel()(1)
    next(tmp_path.rglob("*.nbi")).unlink()  # The data file for an integer argument remains.
    monkeypatch.setattr(caching.IndexDataCacheFile, method, raise_disk_full)
    assert [create_kernel()(0.5) for _ in range(2)] == [1.5, 1.5]


@pytest.mark.parametrize("is_supported", [True, False])
def test_macos_flushes_the_drive_cache_where_it_can(tmp_path, monkeypatch, is_supported):
    calls = []

    def fcntl(descriptor, command):
        if not is_supported:
            raise OSError(errno.ENOTSUP, "Operation not supported")
        calls.append(command)

    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "fcntl", SimpleNamespace(fcntl=fcntl, F_FULLFSYNC="full"))
        patch.setattr(os, "fsync", lambda descriptor: calls.append("fsync"))
        patch.setattr(sys, "platform", "darwin")
        write_text(tmp_path / "rec.fetalview.json", "{}")
        journal.append_changes(tmp_path / "rec.fetalview.journal", [])
    assert calls == ["full" if is_supported else "fsync"] * 2
