"""Runs many jobs through a queue, and accounts for each one."""

import sys
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

from common.ledger import ACCEPTED, RAN, LedgerReader
from common.waiting import wait_until
from harness.failure import Failure
from harness.processes import Child, Children, children_in
from harness.programs import Programs
from harness.ring import Ring, RingRecipe
from harness.upheaval import Progress, Upheaval

QUEUES = {"celery": "jobs/celery_roles.py", "bullmq": "jobs/bullmq_roles.js"}
# BullMQ may take a minute to notice a job whose worker never heard of it.
STALL_SECONDS = 90
LARGEST_BACKLOG = 1000


class JobRun:
    """A worker and a producer on each of two servers."""

    def __init__(self, queue: str, jobs: int, servers: list[str], children: Children) -> None:
        self._source = QUEUES[queue]
        self._jobs = jobs
        self._programs = Programs(children)
        self._ran_ledger = LedgerReader(children.folder / RAN)
        self._accepted_ledger = LedgerReader(children.folder / ACCEPTED)
        self._workers = self._start_on_each(servers, "work")
        self._producers = self._start_on_each(servers, "produce")
        self._sent = 0
        self._accepted = 0
        self.runs: Counter[int] = Counter()

    def drive(self, upheaval: Upheaval | None) -> None:
        """Returns once every job has been accepted and has run."""
        while self._events() < 2 * self._jobs:
            wait_until("another job to run", lambda: self._step(upheaval), STALL_SECONDS)

    def audit(self, server: str) -> set[int]:
        """Gives the jobs that are complete by both the ledger and the queue's own results."""
        completed: set[int] = set()

        def has_caught_up() -> bool:
            auditor = self._programs.start("audit", self._source, [server], ["audit"])
            numbers = auditor.result(seconds=60 + self._jobs / 100).split()
            self._read_ledgers()
            completed.update(self.runs.keys() & map(int, numbers))
            return completed == self.runs.keys()

        # A worker writes to the ledger before it stores the result. What is still missing then counts as lost.
        with suppress(TimeoutError):
            wait_until("the last results", has_caught_up, STALL_SECONDS)
        return completed

    def _start_on_each(self, servers: list[str], role: str) -> list[Child]:
        numbered = enumerate(servers, 1)
        return [self._programs.start(f"{role}{node}", self._source, [server], [role]) for node, server in numbered]

    def _events(self) -> int:
        return self._accepted + len(self.runs)

    def _read_ledgers(self) -> None:
        self.runs.update(self._ran_ledger.new_numbers())
        self._accepted += len(self._accepted_ledger.new_numbers())

    def _step(self, upheaval: Upheaval | None) -> bool:
        # Reading at every chance would take a core from the ring.
        time.sleep(0.01)
        before = self._events()
        for child in self._workers + self._producers:
            child.check_running()
        self._read_ledgers()
        # A bounded backlog keeps the producers at work through the kill and the join.
        backlog = min(LARGEST_BACKLOG, self._jobs // 10)
        while self._sent < min(len(self.runs) + backlog, upheaval.jobs_allowed() if upheaval else self._jobs):
            self._producers[self._sent % len(self._producers)].send_line(str(self._sent))
            self._sent += 1
        if upheaval:
            upheaval.advance(Progress(self._sent, len(self.runs)))
        return self._events() > before


def run_jobs(queues: list[str], jobs: int, store: RingRecipe | str, folder: Path) -> bool:
    return all([run_queue(queue, jobs, store, folder / queue) for queue in dict.fromkeys(queues or QUEUES)])


def run_queue(queue: str, jobs: int, store: RingRecipe | str, folder: Path) -> bool:
    with children_in(folder) as children:
        ring = None if isinstance(store, str) else Ring(store, children)
        servers = ring.redis_addresses()[:2] if ring else [str(store)] * 2
        upheaval = Upheaval(ring, jobs) if ring else None
        began = time.monotonic()
        run = JobRun(queue, jobs, servers, children)
        try:
            run.drive(upheaval)
            ran_through = True
        except (Failure, TimeoutError) as error:
            print(f"{queue}: {error}", file=sys.stderr)
            ran_through = False
        seconds = time.monotonic() - began
        within_run = upheaval is None or upheaval.fell_within_run()
        # Reading through the new node shows that it serves what was written before it came.
        completed = len(run.audit(ring.nodes[-1].redis_address if ring and within_run else servers[0]))

    passed = ran_through and within_run and completed == jobs
    run_twice = sum(times > 1 for times in run.runs.values())
    counts = f"jobs {jobs}, completed {completed}, lost {jobs - completed}, run twice {run_twice}, {seconds:.1f} s"
    print(f"{'ok' if passed else 'FAIL':4}  {queue}  {counts}; {upheaval or 'no kill and no join'}", flush=True)
    return passed
