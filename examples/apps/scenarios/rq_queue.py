"""RQ, with the client on one node and a worker on each of the others."""

import subprocess
import sys
import time
from datetime import timedelta

from redis import Redis
from rq import Queue, Worker
from rq.job import Job, JobStatus

from common.checks import check_between, check_equal
from common.settings import RUN_NAME, URLS
from common.waiting import wait_until
from scenarios.rq_tasks import double_dependency, refuse, square, time_of_run


def wait_for_status(job: Job, status: JobStatus) -> None:
    wait_until(f"{job.description} to be {status.value}", lambda: job.get_status() == status)


def result_of(job: Job) -> float:
    wait_for_status(job, JobStatus.FINISHED)
    return float(job.return_value(refresh=True))


def main() -> None:
    queue = Queue(RUN_NAME, connection=Redis.from_url(URLS[0]))
    # With no worker yet, the second job is sure to find the first unfinished.
    first = queue.enqueue(square, 7)
    dependent = queue.enqueue(double_dependency, depends_on=first)
    check_equal("status of a dependent job", dependent.get_status(), JobStatus.DEFERRED)

    for url in URLS[1:]:
        worker = [sys.executable, "-m", "rq.cli", "worker", "--with-scheduler", "--url", url, RUN_NAME]
        subprocess.Popen(worker, stdout=sys.stderr)
    wait_until("both workers to register", lambda: Worker.count(queue=queue) == 2)
    check_equal("dependent job", result_of(dependent), 98)

    squares = [queue.enqueue(square, number) for number in range(20)]
    check_equal("results", [result_of(job) for job in squares], [number * number for number in range(20)])

    refused = queue.enqueue(refuse)
    wait_for_status(refused, JobStatus.FAILED)
    check_equal("failed jobs", queue.failed_job_registry.get_job_ids(), [refused.id])
    failure = wait_until("the failed job's result", refused.latest_result)
    check_equal("error", str(failure.exc_string).strip().splitlines()[-1], "ValueError: refused")

    sent = time.time()
    scheduled = queue.enqueue_in(timedelta(seconds=2), time_of_run)
    # RQ rounds the time down to a whole second.
    check_between("delay of a scheduled job", result_of(scheduled) - sent, 1, 30)

    check_equal("finished jobs", queue.finished_job_registry.count, 23)
    check_equal("jobs left", queue.count, 0)
    print("2 workers, 20 results, a dependency, a failing job, a scheduled job")


if __name__ == "__main__":
    main()
