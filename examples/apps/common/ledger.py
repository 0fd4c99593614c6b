"""The record of jobs that is kept outside the store: files in the working folder, with a line for each event."""

from pathlib import Path

# "NUMBER ID", once the queue has acknowledged the job.
ACCEPTED = "accepted.ledger"
# "NUMBER", each time that a worker runs the job.
RAN = "ran.ledger"


def record(ledger: str, line: str) -> None:
    # One appending write, so that the lines of several processes do not mix.
    with open(ledger, "ab", buffering=0) as file:
        file.write(f"{line}\n".encode())


class LedgerReader:
    """Follows a ledger as it grows."""

    def __init__(self, path: Path) -> None:
        path.touch()
        self._path = path
        self._offset = 0

    def new_numbers(self) -> list[int]:
        with self._path.open("rb") as file:
            file.seek(self._offset)
            whole_lines, newline, _unfinished = file.read().rpartition(b"\n")
        self._offset += len(whole_lines) + len(newline)
        return [int(line.split()[0]) for line in whole_lines.splitlines()]
