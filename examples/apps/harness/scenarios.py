"""Runs each library's scenario, and prints a line for it."""

import time
from pathlib import Path

from harness.failure import Failure
from harness.processes import children_in
from harness.programs import Programs
from harness.ring import Ring, RingRecipe

SCENARIOS = {
    "celery": "scenarios/celery_queue.py",
    "rq": "scenarios/rq_queue.py",
    "bullmq": "scenarios/bullmq_queue.js",
    "django-redis": "scenarios/django_cache.py",
    "flask-limiter": "scenarios/flask_limits.py",
    "rate-limiter-flexible": "scenarios/flexible_limits.js",
    "redlock": "scenarios/redlock_lock.js",
    "redis-py-lock": "scenarios/redis_py_lock.py",
    "socket.io": "scenarios/socket_io_rooms.js",
}
SCENARIO_SECONDS = 120


def run_scenarios(names: list[str], store: RingRecipe | str, folder: Path) -> bool:
    with children_in(folder / "ring") as children:
        servers = [store] * 3 if isinstance(store, str) else Ring(store, children).redis_addresses()
        passed = [run_scenario(name, servers, folder / name) for name in dict.fromkeys(names or SCENARIOS)]
        for node in children.started:
            node.check_running()
    return all(passed)


def run_scenario(name: str, servers: list[str], folder: Path) -> bool:
    began = time.monotonic()
    with children_in(folder) as children:
        try:
            passed, summary = True, Programs(children).start(name, SCENARIOS[name], servers).result(SCENARIO_SECONDS)
        except (Failure, TimeoutError) as error:
            passed, summary = False, str(error)
    print(f"{'ok' if passed else 'FAIL':4}  {name:21} {time.monotonic() - began:5.1f} s  {summary}", flush=True)
    return passed
