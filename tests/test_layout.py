"""Source layout rules that import-linter cannot enforce."""

import re
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SOURCE = ROOT / "fetalview"


def find_files_matching(directory, pattern):
    files = sorted(directory.rglob("*.py"))
    assert files
    return [f.name for f in files if re.search(pattern, f.read_text(encoding="utf-8"), re.M)]


def test_package_with_subpackages_has_at_most_ten_modules():
    parents = {path.parent.parent for path in SOURCE.rglob("__init__.py")} - {ROOT}
    counts = {directory.name: len(list(directory.glob("*.py"))) for directory in parents}
    assert {"ui", "methods"} <= set(counts)
    assert {name: count for name, count in counts.items() if count > 10} == {}


def test_public_class_names_are_unique():
    """The only exception is `Chain`, which the public API also defines for scripts."""
    texts = (path.read_text(encoding="utf-8") for path in SOURCE.rglob("*.py"))
    names = Counter(name for text in texts for name in re.findall(r"^class ([A-Z]\w*)", text, re.M))
    assert [name for name, count in names.items() if count > 1] == ["Chain"]


def test_no_test_imports_a_benchmark():
    assert find_files_matching(ROOT / "tests", r"^\s*(from|import) benchmarks") == []
