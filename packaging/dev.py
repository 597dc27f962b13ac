"""Development tasks for a checkout. Selects the Python version named in .python-version.

python packaging/dev.py run [ARGS]     start fetalview; the demo when there are no arguments
python packaging/dev.py test [ARGS]    ruff, mypy for each system, import-linter, the manual, pytest
python packaging/dev.py docs           build the manual as a site, in build/manual
python packaging/dev.py bench NAME     run benchmarks/NAME.py, with the peers installed
python packaging/dev.py wheel          build the wheel, and test it outside the checkout
python packaging/dev.py frozen         build the standalone executable with PyInstaller
python packaging/dev.py system         install only Qt's system libraries and Xvfb (Linux)
"""

# This file must parse on Python 3.6, so that it can report the version it needs.
import ctypes
import hashlib
import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
CONSTRAINTS = ROOT / "packaging" / "constraints.txt"
SITE_DIRECTORY = ROOT / "build" / "manual"
PYTHON_VERSION = (ROOT / ".python-version").read_text().strip()
# docopt, which bioread requires, has no wheel. It is pure Python, so it needs no compiler.
NO_COMPILER_OPTIONS = ("--only-binary", ":all:", "--no-binary", "docopt")
# pyedflib has no wheel for Python 3.14, so pip compiles it for these extras.
COMPILED_EXTRAS = {"test", "bench"}
PROBE_TIMEOUT_S = 30

if sys.version_info < (3, 9):  # noqa: UP036
    sys.exit(f"Install Python {PYTHON_VERSION}, then run: python{PYTHON_VERSION} {sys.argv[0]} run")

# Shared libraries that Qt loads on Linux, with the Debian package that provides each.
QT_LIBRARIES = {
    "libEGL.so.1": "libegl1",
    "libGL.so.1": "libgl1",
    "libX11-xcb.so.1": "libx11-xcb1",
    "libdbus-1.so.3": "libdbus-1-3",
    "libfontconfig.so.1": "libfontconfig1",
    "libglib-2.0.so.0": "libglib2.0-0",
    "libxcb-cursor.so.0": "libxcb-cursor0",
    "libxcb-icccm.so.4": "libxcb-icccm4",
    "libxcb-image.so.0": "libxcb-image0",
    "libxcb-keysyms.so.1": "libxcb-keysyms1",
    "libxcb-randr.so.0": "libxcb-randr0",
    "libxcb-render-util.so.0": "libxcb-render-util0",
    "libxcb-shape.so.0": "libxcb-shape0",
    "libxcb-xkb.so.1": "libxcb-xkb1",
    "libxkbcommon-x11.so.0": "libxkbcommon-x11-0",
    "libxkbcommon.so.0": "libxkbcommon0",
}
X_PROGRAMS = {"Xvfb": "xvfb", "xauth": "xauth", "xdotool": "xdotool"}


def run_command(*command: object, cwd: Path = ROOT, quiet: bool = False) -> None:
    """Run `command`; exit with its status on failure. `quiet` prints output only on failure."""
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT} if quiet else {}
    process = subprocess.run([str(part) for part in command], cwd=cwd, check=False, **output)
    if process.returncode:
        sys.stderr.write((process.stdout or b"").decode(errors="replace"))
        sys.exit(process.returncode)


def can_load_library(library: str) -> bool:
    try:
        ctypes.CDLL(library)
    except OSError:
        return False
    return True


def list_missing_packages(with_xvfb: bool) -> list[str]:
    missing_packages = [
        package for library, package in QT_LIBRARIES.items() if not can_load_library(library)
    ]
    if not any(Path("/usr/share/fonts").rglob("*.[ot]tf")):
        missing_packages.append("fonts-dejavu-core")
    if with_xvfb:
        missing_packages += [
            package for program, package in X_PROGRAMS.items() if not shutil.which(program)
        ]
    return missing_packages


def install_system_packages(packages: list[str]) -> bool:
    """Install `packages` with apt-get if root, else print the command. Return True if installed."""
    if os.geteuid() == 0 and shutil.which("apt-get"):
        print("Installing", *packages, file=sys.stderr)
        os.environ["DEBIAN_FRONTEND"] = "noninteractive"
        run_command("apt-get", "update", quiet=True)
        run_command("apt-get", "install", "-y", "--no-install-recommends", *packages, quiet=True)
        return True
    print(
        "System packages are missing. On Debian or Ubuntu this installs them:\n"
        f"    sudo apt-get update && sudo apt-get install -y {' '.join(packages)}",
        file=sys.stderr,
    )
    return False


def evaluate_expression(command: list[object], version: str, expression: str) -> str:
    """Print `expression` in the interpreter `command`. Empty if it fails or is not `version`."""
    script = (
        f"import sys, sysconfig; sysconfig.get_python_version() == {version!r} or sys.exit(1); "
        f"print({expression})"
    )
    try:
        process = subprocess.run(
            [*map(str, command), "-X", "utf8", "-I", "-c", script],
            # A pyenv shim exists for every installed version, but fails unless it is selected.
            env={**os.environ, "PYENV_VERSION": version},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=PROBE_TIMEOUT_S,
        )
    except (OSError, subprocess.TimeoutExpired):
        return ""
    return "" if process.returncode else process.stdout.decode().strip()


def find_interpreter(version: str) -> str:
    """The path of Python `version`: this interpreter, one on PATH, or one that uv provides."""
    commands = [[sys.executable]]
    for name in (f"python{version}", "python3", "python"):
        paths = (shutil.which(name, path=directory) for directory in os.get_exec_path())
        commands += [[path] for path in paths if path]
    if os.name == "nt":
        commands.append(["py", f"-{version}"])
    for command in commands:
        path = evaluate_expression(command, version, "sys.executable")
        if path:
            return path
    uv_command = ["uv"] if shutil.which("uv") else [sys.executable, "-m", "uv"]
    if shutil.which("uv") or importlib.util.find_spec("uv"):
        print(f"Getting Python {version} through uv ...", file=sys.stderr)
        find_command = [*uv_command, "python", "find", "--no-project", "--system", version]
        if subprocess.run(find_command, capture_output=True).returncode:
            subprocess.run([*uv_command, "python", "install", "--no-bin", version])
        path = subprocess.run(find_command, capture_output=True).stdout.decode().strip()
        if path:
            return path
    sys.exit(
        f"Python {version} is required, but was not found on PATH or through uv.\n"
        "Do one of these, then repeat the command:\n"
        f"  - install Python {version} from https://www.python.org/downloads/ "
        "or with your package manager\n"
        "  - install uv, which downloads it: python -m pip install uv"
    )


def create_venv(is_current: bool) -> None:
    """Create VENV. Unless `is_current`, it is of another Python version and is emptied first."""
    interpreter = find_interpreter(PYTHON_VERSION)
    # Debian ships Python without ensurepip, which venv requires.
    ensurepip_probe = subprocess.run([interpreter, "-c", "import ensurepip"], capture_output=True)
    if ensurepip_probe.returncode and not install_system_packages([f"python{PYTHON_VERSION}-venv"]):
        sys.exit(1)
    options = []
    if not is_current and (VENV / "pyvenv.cfg").exists():
        print(f"Rebuilding .venv, which does not run Python {PYTHON_VERSION} ...", file=sys.stderr)
        options.append("--clear")
    run_command(interpreter, "-m", "venv", *options, VENV)


def install_build_tools() -> None:
    """Provide the C compiler and Python headers that pyedflib needs, or exit with the remedy."""
    print("The tests and benchmarks use pyedflib, which needs a C compiler.", file=sys.stderr)
    if sys.platform != "linux":
        tools = "Microsoft C++ Build Tools" if os.name == "nt" else "Xcode's command line tools"
        print(f"If its build fails, install {tools}.", file=sys.stderr)
        return
    include_directory = evaluate_expression(
        [PYTHON], PYTHON_VERSION, "sysconfig.get_path('include')"
    )
    requirements = {
        "gcc": shutil.which("cc") or shutil.which("gcc"),
        "libc6-dev": not shutil.which("apt-get") or Path("/usr/include/stdio.h").exists(),
        f"python{PYTHON_VERSION}-dev": Path(include_directory, "Python.h").exists(),
    }
    missing_packages = [package for package, is_present in requirements.items() if not is_present]
    if missing_packages and not install_system_packages(missing_packages):
        sys.exit(1)


def prepare_environment(*extras: str, needs_qt: bool = True) -> None:
    """Create VENV and install `extras`, unless they are installed at the pinned versions."""
    # The CLI works without Qt's libraries, so `run` continues; tasks with extras exit.
    missing_packages = (
        list_missing_packages(with_xvfb=bool(extras))
        if needs_qt and sys.platform == "linux"
        else []
    )
    if missing_packages and not install_system_packages(missing_packages) and extras:
        sys.exit(1)
    requirements = (ROOT / "pyproject.toml").read_bytes() + CONSTRAINTS.read_bytes() + bytes(ROOT)
    marker_paths = [VENV / f"installed-{extra}" for extra in ("base", *extras)]
    digest = hashlib.sha256(requirements).hexdigest()
    is_current = bool(evaluate_expression([PYTHON], PYTHON_VERSION, "sys.executable"))
    if is_current and all(path.exists() and path.read_text() == digest for path in marker_paths):
        return
    if not is_current or not any(VENV.glob("*/pip*")):
        create_venv(is_current)
    options = NO_COMPILER_OPTIONS
    if COMPILED_EXTRAS.intersection(extras):
        install_build_tools()
        options = ()
    print("Installing the pinned dependencies into .venv ...", file=sys.stderr)
    target = f".[{','.join(extras)}]" if extras else "."
    run_command(
        PYTHON, "-m", "pip", "install", *options, "-c", CONSTRAINTS, "-e", target, quiet=True
    )
    run_command(PYTHON, "-m", "compileall", "-q", "fetalview")
    for marker_path in marker_paths:
        marker_path.write_text(digest)


def install_qt_dependencies(arguments: list[str]) -> None:
    missing_packages = list_missing_packages(with_xvfb=True)
    if missing_packages and not install_system_packages(missing_packages):
        sys.exit(1)


def run_application(arguments: list[str]) -> None:
    prepare_environment()
    run_command(PYTHON.with_name("fetalview"), *(arguments or ["--demo"]), cwd=Path.cwd())


def check_types() -> None:
    """Run mypy for three platforms in parallel, with a separate incremental cache for each."""
    command = [str(PYTHON), "-m", "mypy", "--no-error-summary"]
    processes = {
        platform: subprocess.Popen(
            [*command, "--platform", platform, "--cache-dir", f".mypy_cache/{platform}"], cwd=ROOT
        )
        for platform in ("linux", "win32", "darwin")
    }
    failed_platforms = [platform for platform, process in processes.items() if process.wait()]
    if failed_platforms:
        sys.exit(f"mypy failed for {', '.join(failed_platforms)}")


def run_sphinx() -> None:
    """Build the manual from scratch. A broken link, anchor or image is an error."""
    options = ("--fresh-env", "--fail-on-warning", "--quiet", "--doctree-dir", "build/doctrees")
    run_command(PYTHON, "-m", "sphinx", *options, "docs", SITE_DIRECTORY)


def build_manual(arguments: list[str]) -> None:
    prepare_environment("docs", needs_qt=False)
    run_sphinx()
    print((SITE_DIRECTORY / "index.html").as_uri())


def run_checks(arguments: list[str]) -> None:
    prepare_environment("test")
    run_command(PYTHON, "-m", "ruff", "check")
    run_command(PYTHON, "-m", "ruff", "format", "--check")
    check_types()
    run_command(PYTHON.with_name("lint-imports"))
    run_sphinx()
    run_command(PYTHON, "-m", "pytest", *(arguments or ["-n", "auto", "--maxprocesses=4", "-q"]))


def run_benchmark(arguments: list[str]) -> None:
    if not arguments:
        sys.exit(__doc__)
    prepare_environment("bench")
    run_command(PYTHON, "-m", f"benchmarks.{arguments[0]}", *arguments[1:])


def build_wheel(arguments: list[str]) -> None:
    prepare_environment("test")
    run_command(PYTHON, ROOT / "packaging" / "check_install.py", *arguments)


def build_frozen(arguments: list[str]) -> None:
    prepare_environment("frozen")
    run_command(PYTHON, "-m", "PyInstaller", "--noconfirm", *arguments, "packaging/fetalview.spec")
    run_command(PYTHON, ROOT / "packaging" / "check_install.py", "frozen")


def main() -> None:
    tasks = {
        "run": run_application,
        "test": run_checks,
        "docs": build_manual,
        "bench": run_benchmark,
        "wheel": build_wheel,
        "frozen": build_frozen,
        "system": install_qt_dependencies,
    }
    if len(sys.argv) < 2 or sys.argv[1] not in tasks:
        print(__doc__, file=sys.stderr)
        sys.exit(2)
    try:
        tasks[sys.argv[1]](sys.argv[2:])
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
