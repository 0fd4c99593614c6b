"""Child processes that end with the block that started them."""

import os
import signal
import subprocess
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from common.waiting import wait_until
from harness.failure import Failure


class Child:
    """Leads a process group of its own, so that the workers that it forks end with it."""

    def __init__(self, name: str, command: list[str], folder: Path, environment: Mapping[str, str]) -> None:
        self.name = name
        self._output = folder / f"{name}.out"
        self._log = folder / f"{name}.log"
        with self._output.open("w") as output, self._log.open("w") as log:
            self._process = subprocess.Popen(
                command,
                bufsize=0,
                cwd=folder,
                env=environment,
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=log,
                start_new_session=True,
            )

    def send_line(self, line: str) -> None:
        assert self._process.stdin is not None
        try:
            self._process.stdin.write(f"{line}\n".encode())
        except BrokenPipeError:
            raise self._ended() from None

    def output(self) -> str:
        return self._output.read_text().strip()

    def check_running(self) -> None:
        if self._exit() is not None:
            raise self._ended()

    def result(self, seconds: float) -> str:
        """Waits for a successful exit, and gives the standard output."""
        if wait_until(f"{self.name} to finish", self._exit, seconds).si_status != 0:
            raise self._ended()
        return self.output()

    def kill(self) -> None:
        if self._process.returncode is None:
            os.killpg(self._process.pid, signal.SIGKILL)
            self._process.communicate(timeout=30)

    def _exit(self) -> os.waitid_result | None:
        # Left unreaped, the child keeps its id, so `kill` cannot hit a stranger that was given the same.
        return os.waitid(os.P_PID, self._process.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT)

    def _ended(self) -> Failure:
        lines = (self._log.read_text(errors="replace").strip() or self.output()).splitlines()
        return Failure(f"{self.name} ended: {lines[-1] if lines else 'it printed nothing'}")


class Children:
    """The children that share one folder for their files."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.started: list[Child] = []

    def start(self, name: str, command: list[str], environment: Mapping[str, str]) -> Child:
        self.started.append(Child(name, command, self.folder, environment))
        return self.started[-1]


@contextmanager
def children_in(folder: Path) -> Iterator[Children]:
    folder.mkdir(parents=True)
    children = Children(folder)
    try:
        yield children
    finally:
        for child in reversed(children.started):
            child.kill()
