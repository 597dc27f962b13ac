# The PyInstaller build: `python packaging/dev.py frozen` writes dist/fetalview/.
from pathlib import Path

from PyInstaller.utils.hooks import collect_data_files, collect_submodules

root = Path(SPECPATH).parent
# Steps, commands and window features are imported by name, where PyInstaller cannot see it.
modules = [
    ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__")
    for path in (root / "fetalview").rglob("*.py")
]
# MNE imports its parts lazily, from lists in its .pyi files.
modules += collect_submodules("mne", lambda name: ".tests" not in name, on_error="ignore")
analysis = Analysis(
    [str(root / "packaging" / "frozen_main.py")],
    pathex=[str(root)],
    hiddenimports=modules,
    datas=[
        (str(root / "resources"), "fetalview/resources"),
        (str(root / "docs" / "*.md"), "fetalview/docs"),
        (str(root / "docs" / "images"), "fetalview/docs/images"),
        (str(root / "packaging" / "linux"), "linux"),
        (str(root / "LICENSE"), "."),
        *collect_data_files("mne", includes=["**/*.pyi", "**/*.json", "**/*.txt"]),
    ],
    # numba keys its cache on a kernel's source file, and MNE reads its own: both ship as source.
    module_collection_mode={"fetalview": "py", "mne": "py"},
    # Optional imports of our libraries, which a developer's environment may happen to hold.
    excludes=["IPython", "dask", "distributed", "hypothesis", "matplotlib", "mypy"]
    + ["pytest", "tkinter"],
)
program = EXE(PYZ(analysis.pure), analysis.scripts, exclude_binaries=True, name="fetalview")
COLLECT(program, analysis.binaries, analysis.datas, name="fetalview")
