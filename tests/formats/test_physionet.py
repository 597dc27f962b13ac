import hashlib
import shutil

import pytest

from fetalview.core import Cancelled, FetalviewError, Heart, UsageError
from fetalview.formats.marks.sidecars import read_sidecar_beats
from fetalview.formats.physionet import fetch_record, get_cache_directory, list_records
from fetalview.formats.reading import read_recording
from tests.formats.mirror import mirror, no_network  # noqa: F401


def list_cached_files():
    return sorted(path.name for path in get_cache_directory().rglob("*") if path.is_file())


@pytest.mark.usefixtures("mirror")
def test_fetch_downloads_annotations_and_reports_progress():
    fractions = []
    recording = read_recording(fetch_record("challenge-2013", "a01", fractions.append))
    assert [(beats.heart, len(beats)) for beats in read_sidecar_beats(recording)] == [
        (Heart.FETAL, 3)
    ]
    assert list_cached_files() == ["a01.dat", "a01.fqrs", "a01.hea"]
    assert any(0 < fraction < 0.9 for fraction in fractions)
    assert fractions[-1] == 1
    assert list_records("adfecgdb") == ["r01.edf", "r04.edf"]


@pytest.mark.usefixtures("mirror")
def test_a_cached_record_needs_no_network(request, cli):
    status, stdout, _ = cli("fetch", "adfecgdb", "r01")
    assert (status, list_cached_files()) == (0, ["r01.edf", "r01.edf.qrs"])
    request.getfixturevalue("no_network")
    assert cli("fetch", "adfecgdb", "r01") == (0, stdout, "")
    status, _, stderr = cli("fetch", "adfecgdb", "r04")
    assert (status, stderr.count("\n")) == (1, 1)
    assert "cannot be reached" in stderr


@pytest.mark.usefixtures("mirror")
def test_cancelled_truncated_or_missing_download_caches_nothing():
    def cancel_download(fraction):
        if fraction > 0.1:
            raise Cancelled

    with pytest.raises(Cancelled):
        fetch_record("challenge-2013", "a01", cancel_download)
    with pytest.raises(FetalviewError, match="was interrupted"):
        fetch_record("adfecgdb", "r04")
    with pytest.raises(FetalviewError, match="is not on PhysioNet"):
        fetch_record("adfecgdb", "r99")
    assert list_cached_files() == []


@pytest.mark.usefixtures("mirror")
def test_path_traversal_out_of_cache_is_rejected(tmp_path):
    with pytest.raises(UsageError, match="not the name"):
        fetch_record("adfecgdb", "../r01")
    header_path = tmp_path / "mirror/challenge-2013/1.0.0/set-a/a01.hea"
    header_path.write_text(header_path.read_text().replace("a01.dat", "../a01.dat"))
    with pytest.raises(FetalviewError, match="outside its directory"):
        fetch_record("challenge-2013", "a01")


@pytest.mark.usefixtures("mirror")
def test_error_page_is_never_cached_and_a_cached_one_is_replaced(tmp_path):
    remote_path = tmp_path / "mirror/adfecgdb/1.0.0/r01.edf"
    content, page = remote_path.read_bytes(), b"<!DOCTYPE html><title>Sign in</title>"
    remote_path.write_bytes(page)
    with pytest.raises(FetalviewError, match="web page"):
        fetch_record("adfecgdb", "r01")
    assert list_cached_files() == []
    remote_path.write_bytes(content)
    fetch_record("adfecgdb", "r01").write_bytes(page)
    assert fetch_record("adfecgdb", "r01").read_bytes() == content


@pytest.mark.usefixtures("mirror")
def test_download_is_verified_against_sha256sums(tmp_path):
    remote_path = tmp_path / "mirror/challenge-2013/1.0.0/set-a/a01.dat"
    content = remote_path.read_bytes()
    checksum_line = f"{hashlib.sha256(content).hexdigest()} set-a/a01.dat\n"
    (remote_path.parents[1] / "SHA256SUMS.txt").write_text(checksum_line)
    remote_path.write_bytes(content[::-1])
    with pytest.raises(FetalviewError, match="checksum"):
        fetch_record("challenge-2013", "a01")
    assert list_cached_files() == []
    remote_path.write_bytes(content)
    assert fetch_record("challenge-2013", "a01").with_suffix(".dat").read_bytes() == content


@pytest.mark.usefixtures("mirror")
def test_latest_version_is_used_and_directories_are_expanded(tmp_path):
    for version in ("1.9.0", "1.10.0"):
        root = tmp_path / "mirror/other" / version
        shutil.copytree(tmp_path / "mirror/challenge-2013/1.0.0", root)
        (root / "RECORDS").write_text("set-a/\n")
    assert list_records("other") == ["set-a/a01"]
    assert fetch_record("other", "a01") == get_cache_directory() / "other/1.10.0/set-a/a01.hea"
    assert "1.9.0" in fetch_record("other/1.9.0", "set-a/a01").parts
