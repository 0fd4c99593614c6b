"""Installs the pinned libraries under target/apps, and finds the programs to test."""

import fcntl
import hashlib
import os
import shutil
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

from harness.failure import Failure

SOURCES = Path(__file__).resolve().parent.parent
REPOSITORY = SOURCES.parent.parent
INSTALLED = REPOSITORY / "target" / "apps"
PYTHON = INSTALLED / "python" / "bin" / "python"
NODE_MODULES = INSTALLED / "node" / "node_modules"
NPM_FILES = ["package.json", "package-lock.json"]
STEP_SECONDS = 1800


def find_program(name: str, purpose: str) -> str:
    path = shutil.which(name)
    if path is None:
        raise Failure(f"cannot find the program {name}, which is needed {purpose}")
    return os.path.abspath(path)


def ringkv_binary() -> str:
    if named := os.environ.get("RINGKV"):
        return find_program(named, "because RINGKV names it")
    run_step([find_program("cargo", "to build ringkv"), "build", "--release", "--locked"], REPOSITORY)
    return str(REPOSITORY / os.environ.get("CARGO_TARGET_DIR", "target") / "release" / "ringkv")


def install_libraries() -> None:
    INSTALLED.mkdir(parents=True, exist_ok=True)
    with open(INSTALLED / "lock", "w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise Failure(f"another run is installing into {INSTALLED}") from None
        install_if_changed(INSTALLED / "python", ["requirements.txt"], install_python)
        install_if_changed(INSTALLED / "node", NPM_FILES, install_node)


def install_if_changed(folder: Path, pin_files: list[str], install: Callable[[Path], None]) -> None:
    digest = hashlib.sha256(b"".join((SOURCES / name).read_bytes() for name in pin_files)).hexdigest()
    stamp = folder / f"installed-{digest}"
    if stamp.exists():
        return
    print(f"installing into {folder}", file=sys.stderr)
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    install(folder)
    stamp.touch()


def install_python(folder: Path) -> None:
    run_step([sys.executable, "-m", "venv", str(folder)], folder)
    pip = [str(PYTHON), "-m", "pip", "--quiet", "--disable-pip-version-check"]
    run_step([*pip, "install", "--no-deps", "--requirement", str(SOURCES / "requirements.txt")], folder)


def install_node(folder: Path) -> None:
    for name in NPM_FILES:
        shutil.copy(SOURCES / name, folder)
    npm = find_program("npm", "to install the JavaScript libraries")
    run_step([npm, "ci", "--ignore-scripts", "--no-audit", "--no-fund"], folder)


def run_step(command: list[str], folder: Path) -> None:
    if subprocess.run(command, cwd=folder, stdout=sys.stderr, timeout=STEP_SECONDS).returncode != 0:
        raise Failure(f"this failed: {' '.join(command)}")
