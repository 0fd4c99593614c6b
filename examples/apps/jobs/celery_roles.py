"""Celery's worker, producer and auditor for `run jobs`; the argument picks one."""

import os
import sys
from pathlib import Path

from common.celery_app import celery_app
from common.ledger import ACCEPTED, RAN, record
from common.settings import URLS

app = celery_app(URLS[0])


@app.task(name="double")
def double(number: int) -> int:
    record(RAN, str(number))
    return 2 * number


def work() -> None:
    app.worker_main(["worker", "--concurrency", "2", "--hostname", f"worker{os.getpid()}@apps"])


def produce() -> None:
    """Adds a job for each number on standard input."""
    for line in sys.stdin:
        number = int(line)
        record(ACCEPTED, f"{number} {double.delay(number).id}")


def audit() -> None:
    """Prints the numbers of the jobs that have the right result in the backend."""
    for line in Path(ACCEPTED).read_text().splitlines():
        number, task_id = line.split()
        task = app.backend.get_task_meta(task_id)
        if task["status"] == "SUCCESS" and task["result"] == 2 * int(number):
            print(number)


if __name__ == "__main__":
    {"work": work, "produce": produce, "audit": audit}[sys.argv[1]]()
