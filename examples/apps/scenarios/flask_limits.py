"""Flask-Limiter, with one copy of a site on each node."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from flask import Flask
from flask_limiter import Limiter
from flask_limiter.util import get_remote_address

from common.checks import check_equal
from common.settings import RUN_NAME, URLS
from common.waiting import wait_until

STRATEGIES = ["fixed-window", "moving-window", "sliding-window-counter"]


def limited_site(url: str, strategy: str) -> Flask:
    site = Flask(__name__)
    prefix = f"{RUN_NAME}-{strategy}"
    limiter = Limiter(
        get_remote_address, app=site, storage_uri=url, strategy=strategy, key_prefix=prefix, headers_enabled=True
    )

    @site.get("/hourly")
    @limiter.limit("50/hour")
    def hourly() -> str:
        return "served"

    @site.get("/brief")
    @limiter.limit("2/second")
    def brief() -> str:
        return "served"

    return site


def check_strategy(strategy: str) -> None:
    sites = [limited_site(url, strategy) for url in URLS]

    def status_of(path: str, turn: int) -> int:
        return sites[turn % len(sites)].test_client().get(path).status_code

    with ThreadPoolExecutor(12) as pool:
        statuses = Counter(pool.map(lambda turn: status_of("/hourly", turn), range(200)))
    check_equal(f"{strategy}: statuses", dict(statuses), {200: 50, 429: 150})

    other = sites[0].test_client().get("/hourly", environ_base={"REMOTE_ADDR": "127.0.0.2"})
    check_equal(f"{strategy}: left for another visitor", other.headers.get("X-RateLimit-Remaining"), "49")

    wait_until(f"{strategy} to refuse", lambda: status_of("/brief", 1) == 429)
    wait_until(f"{strategy} to admit again", lambda: status_of("/brief", 2) == 200)


def main() -> None:
    for strategy in STRATEGIES:
        check_strategy(strategy)
    print("fixed, moving and sliding windows each served 50 of 200 concurrent requests, and reopened")


if __name__ == "__main__":
    main()
