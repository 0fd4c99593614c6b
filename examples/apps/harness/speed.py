"""Compares BullMQ's jobs a second on a ring and on a replicated Redis."""

import shutil
import statistics
from dataclasses import dataclass
from pathlib import Path

from harness.processes import Children, children_in
from harness.programs import Programs
from harness.replicated_redis import start_replicated_redis
from harness.ring import Ring, RingRecipe

DEFAULT_PREFIX = "bull"
TAGGED_PREFIX = "{tag}"


@dataclass(frozen=True)
class Load:
    jobs: int
    concurrency: int
    prefix: str

    def __str__(self) -> str:
        return f"concurrency {self.concurrency:<3}  prefix {self.prefix:5}"


def compare_speed(loads: list[Load], rounds: int, recipe: RingRecipe, redis_binary: str, folder: Path) -> None:
    # Each round has servers of its own, so that neither system works in the background of the other.
    scratch = folder / "round"
    for load in loads:
        on_ring: list[float] = []
        on_redis: list[float] = []
        for round_number in range(rounds):
            with children_in(scratch) as children:
                # The nodes take turns, since the one that leads a key answers soonest.
                addresses = Ring(recipe, children).redis_addresses()
                on_ring.append(measure(load, addresses[round_number % len(addresses)], children))
            shutil.rmtree(scratch)
            with children_in(scratch) as children:
                on_redis.append(measure(load, start_replicated_redis(redis_binary, children), children))
            shutil.rmtree(scratch)
        ratio = statistics.median(on_ring) / statistics.median(on_redis)
        print(f"{load}  ringkv {describe(on_ring)}  Redis {describe(on_redis)}  ratio {ratio:.2f}", flush=True)


def measure_server(loads: list[Load], rounds: int, address: str, folder: Path) -> None:
    with children_in(folder / "rounds") as children:
        for load in loads:
            print(f"{load}  {describe([measure(load, address, children) for _ in range(rounds)])}", flush=True)


def measure(load: Load, address: str, children: Children) -> float:
    arguments = [str(load.jobs), str(load.concurrency), load.prefix]
    producer = Programs(children).start("producer", "speed/producer.js", [address], arguments)
    return float(producer.result(seconds=60 + load.jobs / 20))


def describe(rates: list[float]) -> str:
    return f"{statistics.median(rates):6,.0f} jobs/s ({min(rates):,.0f} to {max(rates):,.0f})"
