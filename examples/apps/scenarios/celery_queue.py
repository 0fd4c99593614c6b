"""Celery, with the client on one node and a worker on each of the others."""

import subprocess
import sys
import time

from celery import chain, chord, group

from common.celery_app import celery_app
from common.checks import check_between, check_equal
from common.settings import URLS
from common.waiting import wait_until
from scenarios.celery_tasks import add, refuse, succeed_on_third_try, time_of_run, total, worker_name

WORKER_NODES = [1, 2]
SECONDS = 30


def main() -> None:
    app = celery_app(URLS[0])
    for node in WORKER_NODES:
        subprocess.Popen([sys.executable, "-m", "scenarios.celery_tasks", str(node)], stdout=sys.stderr)

    def both_answer() -> bool:
        pongs = [{worker_name(node): {"ok": "pong"}} for node in WORKER_NODES]
        replies = app.control.ping([worker_name(node) for node in WORKER_NODES])
        return all(pong in replies for pong in pongs)

    wait_until("both workers to answer control.ping", both_answer)

    sums = [add.delay(number, 1) for number in range(20)]
    check_equal("tasks", [result.get(SECONDS) for result in sums], list(range(1, 21)))
    check_equal("chain", chain(add.s(1, 2), add.s(3), add.s(4))().get(SECONDS), 10)
    doubles = group(add.s(number, number) for number in range(20))
    check_equal("group", doubles().get(SECONDS), list(range(0, 40, 2)))
    check_equal("chord", chord(add.s(number, number) for number in range(20))(total.s()).get(SECONDS), 380)

    sent = time.time()
    check_between("countdown", time_of_run.apply_async(countdown=1).get(SECONDS) - sent, 1, SECONDS)
    check_equal("retries", succeed_on_third_try.delay().get(SECONDS), 2)

    refused = refuse.delay()
    check_equal("error", repr(refused.get(SECONDS, propagate=False)), "ValueError('refused')")
    check_equal("state after an error", refused.state, "FAILURE")
    print("control.ping of 2 workers, 20 tasks, a chain, a group, a chord, a countdown, retries, an error")


if __name__ == "__main__":
    main()
