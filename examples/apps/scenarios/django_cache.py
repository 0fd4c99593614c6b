"""django-redis, with one cache alias for each node."""

from concurrent.futures import ThreadPoolExecutor

from django.conf import settings
from django.core.cache import caches
from django_redis.cache import RedisCache

from common.checks import check_between, check_equal
from common.settings import RUN_NAME, URLS
from common.waiting import wait_until

THREADS = 16


def cache_on(node: int) -> RedisCache:
    return caches[f"node{node % len(URLS)}"]


def check_values() -> None:
    values = {"text": "red", "list": [1, 2], "bytes": b"\x00\xff"}
    cache_on(0).set_many(values)
    check_equal("get_many", cache_on(1).get_many([*values, "missing"]), values)
    check_equal("add of a present key", cache_on(2).add("text", "green"), False)


def check_increments() -> None:
    cache_on(0).set("hits", 0)
    with ThreadPoolExecutor(THREADS) as pool:
        counts = sorted(pool.map(lambda turn: cache_on(turn).incr("hits"), range(800)))
    check_equal("count after 800 incr", cache_on(1).get("hits"), 800)
    check_equal("answers of incr", counts, list(range(1, 801)))


def check_locks() -> None:
    def increment_by_read_and_write(turn: int) -> None:
        cache = cache_on(turn)
        with cache.lock("guard", timeout=60, sleep=0.01, blocking_timeout=30):
            cache.set("guarded", cache.get("guarded", 0) + 1)

    with ThreadPoolExecutor(THREADS) as pool:
        list(pool.map(increment_by_read_and_write, range(60)))
    check_equal("count under a lock", cache_on(0).get("guarded"), 60)


def check_delete_pattern() -> None:
    cache_on(0).set_many({f"{kind}:{number}": number for kind in ["page", "user"] for number in range(50)})
    check_equal("delete_pattern", cache_on(1).delete_pattern("page:*"), 50)
    check_equal("matching keys left", cache_on(2).keys("page:*"), [])
    check_equal("other keys left", len(set(cache_on(2).iter_keys("user:*"))), 50)


def check_expiry() -> None:
    cache_on(0).set("token", "secret", timeout=100)
    check_between("ttl", cache_on(1).ttl("token"), 70, 100)
    check_equal("persist", cache_on(2).persist("token"), True)
    check_equal("ttl after persist", cache_on(0).ttl("token"), None)
    check_equal("pexpire", cache_on(1).pexpire("token", 200), True)
    wait_until("the key to expire", lambda: cache_on(2).get("token") is None)
    check_equal("ttl of a missing key", cache_on(0).ttl("token"), 0)


def main() -> None:
    common = {"BACKEND": "django_redis.cache.RedisCache", "KEY_PREFIX": RUN_NAME}
    settings.configure(CACHES={f"node{node}": common | {"LOCATION": url} for node, url in enumerate(URLS)})
    check_values()
    check_increments()
    check_locks()
    check_delete_pattern()
    check_expiry()
    print("800 concurrent incr gave 800; 60 turns under a lock, delete_pattern, ttl")


if __name__ == "__main__":
    main()
