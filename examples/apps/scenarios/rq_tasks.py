"""The jobs of the RQ scenario, in a module that its workers can import."""

import time

from rq import get_current_job


def square(number: int) -> int:
    return number * number


def refuse() -> None:
    raise ValueError("refused")


def double_dependency() -> int:
    job = get_current_job()
    assert job is not None
    return 2 * int(job.fetch_dependencies()[0].return_value())


def time_of_run() -> float:
    return time.time()
