"""Starts, kills, wipes and scales the containers of each recipe."""

import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import recipes
from engine import PATIENCE_SECONDS, Engine
from recipes import Container


def wait(what: str, holds: Callable[[], bool]) -> None:
    began = time.monotonic()
    while not holds():
        assert time.monotonic() < began + PATIENCE_SECONDS, f"waited in vain until {what}"
        time.sleep(0.05)
    print(f"{time.monotonic() - began:5.1f} s until {what}", flush=True)


def passes(engine: Engine, name: str, probe: str) -> bool:
    try:
        url = f"http://{engine.address(name)}:7480/{probe}"
        build_opener(ProxyHandler({})).open(url, timeout=5).close()
        return True
    except OSError:
        return False


def settle(engine: Engine, why: str) -> None:
    names = list(engine.running)
    wait(f"all are ready {why}", lambda: all(passes(engine, name, "readyz") for name in names))
    engine.execute(names[0], f"ringkv wait --nodes {len(names)}")


def form_a_ring(engine: Engine, containers: list[Container]) -> None:
    names = [container.hostname for container in containers]
    for container in containers[:2]:
        engine.start(container)
    wait("two wait for the third", lambda: all("has met 2" in engine.log(name) for name in names[:2]))
    assert passes(engine, names[0], "healthz") and not passes(engine, names[0], "readyz")
    engine.start(containers[2])
    settle(engine, "at the first start")
    engine.execute(names[0], "ringkv store apple red")

    for name in names:
        engine.kill(name)
    engine.wipe(names[0])
    for container in containers:
        engine.start(container)
    settle(engine, "at new addresses, one of them wiped")
    assert engine.execute(names[0], "ringkv retrieve apple") == "red"
    assert sum(engine.log(name).count("made ring") for name in names) == 1


def scale(engine: Engine, first: str, pod: Container) -> None:
    engine.start(pod, resolver="slow")
    settle(engine, "with one more, whose lookups take 5 s")
    assert engine.execute(pod.hostname, "ringkv retrieve apple") == "red"
    engine.kill(pod.hostname)
    wait("it is missed", lambda: '"up":false' in engine.execute(first, "ringkv status --json"))
    engine.execute(first, f"ringkv evict {pod.hostname}")
    settle(engine, "without it again")
    assert engine.execute(first, "ringkv retrieve apple") == "red"


def main() -> None:
    with tempfile.TemporaryDirectory(prefix="ringkv-deploy-") as folder:
        engine = Engine(Path(sys.argv[1]), Path(folder))
        try:
            print("Compose", flush=True)
            form_a_ring(engine, recipes.compose())
            for name in list(engine.running):
                engine.kill(name)
            print("StatefulSet", flush=True)
            *pods, another = recipes.stateful_set(more=1)
            form_a_ring(engine, pods)
            scale(engine, pods[0].hostname, another)
        except BaseException:
            for log in sorted(Path(folder).glob("*.log")):
                print(f"--- {log.name}", *log.read_text().splitlines()[-15:], sep="\n")
            raise
        finally:
            for name in list(engine.running):
                engine.kill(name)


if __name__ == "__main__":
    main()
