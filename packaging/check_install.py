"""Smoke-test an installed fetalview outside the checkout.

python packaging/check_install.py wheel     build a wheel into dist/ and install that
python packaging/check_install.py git       install the last commit from a git URL
python packaging/check_install.py frozen    use the PyInstaller build in dist/

The default is `wheel`. `--python 3.15` installs into that Python version.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from dev import CONSTRAINTS, NO_COMPILER_OPTIONS, PYTHON_VERSION, ROOT, find_interpreter

DEMO_TIMEOUT_S = 180


def run_command(*command: object, cwd: Path) -> str:
    process = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    if process.returncode:
        sys.exit(f"{command} failed:\n{process.stdout}{process.stderr}")
    return process.stdout


def install_program(kind: str, directory: Path, python_version: str) -> Path:
    if kind == "frozen":
        return Path(shutil.copytree(ROOT / "dist" / "fetalview", directory / "app")) / "fetalview"
    source = f"git+{ROOT.as_uri()}"
    if kind == "wheel":
        run_command(
            sys.executable, "-m", "pip", "wheel", "--no-deps", "-w", directory, ROOT, cwd=directory
        )
        (ROOT / "dist").mkdir(exist_ok=True)
        source = shutil.copy(next(directory.glob("*.whl")), ROOT / "dist")
    run_command(find_interpreter(python_version), "-m", "venv", "env", cwd=directory)
    scripts_directory = directory / "env" / ("Scripts" if os.name == "nt" else "bin")
    options = (*NO_COMPILER_OPTIONS, "-c", CONSTRAINTS)
    run_command(
        scripts_directory / "python", "-m", "pip", "install", *options, source, cwd=directory
    )
    print(run_command(scripts_directory / "python", "--version", cwd=directory).strip())
    return scripts_directory / "fetalview"


def check_commands(program: Path, directory: Path) -> None:
    print(run_command(program, "--version", cwd=directory).strip())
    run_command(program, "simulate", "labour", "labour.edf", cwd=directory)
    shutil.copy(directory / "labour.edf", directory / "duplicate.edf")
    run_command(
        program, "run", "labour.edf", "duplicate.edf", "--out", "out", "--jobs", 2, cwd=directory
    )
    expected_count, detected_count = (
        len((parent / "labour.fetal.csv").read_text().splitlines()) - 1
        for parent in (directory, directory / "out")
    )
    if abs(detected_count - expected_count) > 0.05 * expected_count:
        sys.exit(f"`run` detected {detected_count} of {expected_count} simulated beats")
    run_command(program, "simulate", "labour", "long.edf", "--duration", 1800, cwd=directory)
    # A long recording is processed in blocks by worker processes.
    run_command(program, "run", "long.edf", "--out", "out", "--jobs", 2, cwd=directory)
    for chain in ("savgol-ica", "waf-1"):  # These import scikit-learn and PyWavelets.
        run_command(program, "score", "labour.edf", "--chain", chain, cwd=directory)
    run_command(program, "convert", "labour.edf", "copy.hea", cwd=directory)
    run_command(program, "report", "copy.hea", "--out", "report.pdf", cwd=directory)
    print(f"run: {detected_count} beats of {expected_count}")


def check_formats(program: Path, directory: Path) -> None:
    """Open files that need MNE and bioread, whose lazy imports a build can silently omit."""
    file_names = run_command(
        sys.executable, ROOT / "tests" / "formats" / "instrument_files.py", directory, cwd=directory
    )
    for name in file_names.split():
        info = json.loads(run_command(program, "info", name, "--json", cwd=directory))
        if not info["annotations"]:
            sys.exit(f"{name} opened without its marks")
    print("opened:", *file_names.split())


def check_manual(program: Path, directory: Path) -> None:
    """Open Help inside the installed program; `steps FILE.py` executes a file there."""
    shutil.copy(ROOT / "packaging" / "manual_probe.py", directory)
    summary = run_command(program, "steps", "manual_probe.py", cwd=directory).splitlines()[0]
    page_count = len(list((ROOT / "docs").glob("*.md")))
    image_count = len(list((ROOT / "docs" / "images").iterdir()))
    if summary != f"manual: {page_count} pages, {image_count} images, search works":
        sys.exit(f"expected {page_count} pages, {image_count} images and search, got {summary!r}")
    print(summary)


def check_kernel_cache(program: Path, directory: Path) -> None:
    def read_cache_mtimes() -> dict[Path, int]:
        return {path: path.stat().st_mtime_ns for path in (directory / "home").rglob("*.nbc")}

    initial_mtimes = read_cache_mtimes()
    run_command(program, "score", "labour.edf", cwd=directory)
    if not initial_mtimes or read_cache_mtimes() != initial_mtimes:
        sys.exit("the compiled kernels were not cached, or were compiled again")
    print(f"kernel cache: {len(initial_mtimes)} files, reused")


def check_demo(program: Path, directory: Path) -> None:
    """Start the demo and poll its log, up to `DEMO_TIMEOUT_S`, until the chain has finished."""
    log_path = directory / "home" / "log" / "fetalview.log"
    environment, xvfb_process = dict(os.environ), None
    if sys.platform == "linux":
        command = ["Xvfb", "-displayfd", "1", "-nolisten", "tcp", "-screen", "0", "1366x768x24"]
        xvfb_process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
        environment |= {
            "DISPLAY": f":{int(xvfb_process.stdout.readline())}",
            "QT_QPA_PLATFORM": "xcb",
        }
    demo_process = subprocess.Popen([program, "--demo"], cwd=directory, env=environment)
    try:
        deadline, log_text = time.monotonic() + DEMO_TIMEOUT_S, ""
        while (
            "finished" not in log_text
            and demo_process.poll() is None
            and time.monotonic() < deadline
        ):
            time.sleep(0.2)
            log_text = log_path.read_text(encoding="utf-8") if log_path.exists() else ""
    finally:
        for process in filter(None, (demo_process, xvfb_process)):
            process.terminate()
            process.wait(DEMO_TIMEOUT_S)
    log_text = log_path.read_text(encoding="utf-8") if log_path.exists() else ""
    if "finished" not in log_text or "ERROR" in log_text:
        sys.exit(f"the demo did not run its chain:\n{log_text}")
    print("demo: opened and ran its chain")


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("kind", nargs="?", choices=["wheel", "git", "frozen"], default="wheel")
    parser.add_argument("--python", default=PYTHON_VERSION)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as temporary_directory:
        directory = Path(temporary_directory)
        os.environ["FETALVIEW_HOME"] = str(directory / "home")
        os.environ.pop("NUMBA_CACHE_DIR", None)
        program = install_program(arguments.kind, directory, arguments.python)
        for check in (check_commands, check_formats, check_manual, check_kernel_cache, check_demo):
            check(program, directory)


if __name__ == "__main__":
    main()
