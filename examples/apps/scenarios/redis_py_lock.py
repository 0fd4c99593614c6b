"""The Lock of redis-py, with contenders on every node."""

from concurrent.futures import ThreadPoolExecutor

from redis import Redis
from redis.exceptions import LockNotOwnedError

from common.checks import check_between, check_equal
from common.settings import RUN_NAME, URLS


def check_exclusion(clients: list[Redis]) -> None:
    counter = f"{RUN_NAME}:count"

    def increment_by_read_and_write(turn: int) -> None:
        client = clients[turn % len(clients)]
        with client.lock(f"{RUN_NAME}:guard", timeout=60, sleep=0.01, blocking_timeout=30):
            client.set(counter, int(client.get(counter) or 0) + 1)

    with ThreadPoolExecutor(9) as pool:
        list(pool.map(increment_by_read_and_write, range(180)))
    check_equal("count under the lock", clients[0].get(counter), b"180")


def check_extension(clients: list[Redis]) -> None:
    name = f"{RUN_NAME}:extended"
    lock = clients[0].lock(name, timeout=30)
    check_equal("acquire of a free lock", lock.acquire(blocking=False), True)
    check_equal("acquire of a held lock", clients[1].lock(name).acquire(blocking=False), False)
    lock.extend(60)
    check_between("ttl after extend", clients[1].ttl(name), 61, 90)
    lock.reacquire()
    check_between("ttl after reacquire", clients[2].ttl(name), 1, 30)
    lock.release()
    check_equal("locked after release", clients[2].lock(name).locked(), False)


def check_expiry(clients: list[Redis]) -> None:
    name = f"{RUN_NAME}:expiring"
    stale, successor = clients[0].lock(name, timeout=0.2), clients[1].lock(name, timeout=60)
    check_equal("acquire of a free lock", stale.acquire(blocking=False), True)
    check_equal("acquire after expiry", successor.acquire(blocking_timeout=30), True)
    try:
        stale.release()
    except LockNotOwnedError:
        check_equal("the successor owns the lock", successor.owned(), True)
    else:
        raise AssertionError("the former owner released its successor's lock")


def main() -> None:
    clients = [Redis.from_url(url) for url in URLS]
    check_exclusion(clients)
    check_extension(clients)
    check_expiry(clients)
    print("180 turns of 9 threads, none overlapping; extend, reacquire, expiry, a refused release")


if __name__ == "__main__":
    main()
