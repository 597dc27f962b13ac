"""Windows shells pass wildcards to the program unexpanded."""

from pathlib import Path
from types import SimpleNamespace

import pytest

from fetalview.cli import main


@pytest.mark.parametrize(
    ("platform", "argument", "expected"),
    [
        ("win32", "*.edf", ["a.edf", "b.edf"]),
        ("win32", "?.hea", ["a.hea"]),
        ("win32", "ward [1]/*.edf", ["ward [1]/c.edf"]),
        ("win32", "*.bdf", ["*.bdf"]),
        ("win32", "[ab].edf", ["[ab].edf"]),
        ("linux", "*.edf", ["*.edf"]),
    ],
)
def test_wildcards_are_expanded_only_on_windows(
    tmp_path, monkeypatch, platform, argument, expected
):
    (tmp_path / "ward [1]").mkdir()
    for name in ("b.edf", "a.edf", "a.hea", "ward [1]/c.edf"):
        (tmp_path / name).touch()
    monkeypatch.chdir(tmp_path)
    dispatched = []
    fake_sys = SimpleNamespace(platform=platform, argv=["fetalview", "info", argument])
    monkeypatch.setattr(main, "sys", fake_sys)
    monkeypatch.setattr(main, "_dispatch_command", dispatched.extend)
    main.main()
    assert [Path(word).as_posix() for word in dispatched] == ["info", *expected]
