"""The tasks of the Celery scenario. As a program: a worker on the node with the given index."""

import sys
import time

from celery import Task, shared_task

from common.celery_app import celery_app
from common.settings import RUN_NAME, URLS


@shared_task(name="add")
def add(left: int, right: int) -> int:
    return left + right


@shared_task(name="total")
def total(numbers: list[int]) -> int:
    return sum(numbers)


@shared_task(name="time_of_run")
def time_of_run() -> float:
    return time.time()


@shared_task(name="succeed_on_third_try", bind=True)
def succeed_on_third_try(task: Task) -> int:
    if task.request.retries < 2:
        raise task.retry(countdown=0.1)
    return int(task.request.retries)


@shared_task(name="refuse")
def refuse() -> None:
    raise ValueError("refused")


def worker_name(node: int) -> str:
    return f"node{node}@{RUN_NAME}"


if __name__ == "__main__":
    index = int(sys.argv[1])
    celery_app(URLS[index]).worker_main(["worker", "--concurrency", "2", "--hostname", worker_name(index)])
