"""The command line."""

import argparse
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from harness.failure import Failure
from harness.install import find_program, install_libraries, ringkv_binary
from harness.jobs import QUEUES, run_jobs
from harness.ring import RingRecipe
from harness.scenarios import SCENARIOS, run_scenarios
from harness.speed import DEFAULT_PREFIX, TAGGED_PREFIX, Load, compare_speed, measure_server

FEWEST_JOBS = 100


def main(arguments: list[str]) -> int:
    options = parse(arguments)
    # As exceptions, these signals unwind the blocks that end the children.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda received, _frame: sys.exit(128 + received))
    folder = Path(tempfile.mkdtemp(prefix="ringkv-apps-"))
    failed = False
    try:
        failed = not options.run(options, folder)
    except (Failure, TimeoutError, subprocess.TimeoutExpired) as error:
        failed = True
        print(f"error: {error}", file=sys.stderr)
    finally:
        if failed and any(folder.iterdir()):
            print(f"the logs are in {folder}", file=sys.stderr)
        else:
            shutil.rmtree(folder)
    return int(failed)


def scenarios_mode(options: argparse.Namespace, folder: Path) -> bool:
    install_libraries()
    return run_scenarios(options.names, options.redis or ring_recipe(options), folder)


def jobs_mode(options: argparse.Namespace, folder: Path) -> bool:
    install_libraries()
    return run_jobs(options.names, options.jobs, options.redis or ring_recipe(options), folder)


def speed_mode(options: argparse.Namespace, folder: Path) -> bool:
    prefixes = {None: [DEFAULT_PREFIX, TAGGED_PREFIX], False: [DEFAULT_PREFIX], True: [TAGGED_PREFIX]}[options.tag]
    loads = [Load(options.jobs, concurrency, prefix) for prefix in prefixes for concurrency in options.concurrency]
    if options.redis:
        install_libraries()
        measure_server(loads, options.rounds, options.redis, folder)
    else:
        redis_binary = find_program("redis-server", "on PATH for the comparison; install Redis 7 or later")
        install_libraries()
        compare_speed(loads, options.rounds, ring_recipe(options), redis_binary, folder)
    return True


def ring_recipe(options: argparse.Namespace) -> RingRecipe:
    return RingRecipe(ringkv_binary(), options.first_node_flags)


def parse(arguments: list[str]) -> argparse.Namespace:
    divide = arguments.index("--") if "--" in arguments else len(arguments)
    own, first_node_flags = arguments[:divide], arguments[divide + 1 :]
    if own[:1] == ["jobs"]:
        parser, own = jobs_parser(), own[1:]
    elif own[:1] == ["speed"]:
        parser, own = speed_parser(), own[1:]
    else:
        parser = scenarios_parser()
    parser.add_argument("--redis", type=address, metavar="HOST:PORT", help="use this server, and start none")
    parser.epilog = "Flags after -- go to the ring's first node. RINGKV names a binary to use in place of a build."
    options = parser.parse_intermixed_args(own, argparse.Namespace(first_node_flags=first_node_flags))
    for name in getattr(options, "names", []):
        if name not in options.known_names:
            parser.error(f"{name} is not one of {', '.join(options.known_names)}")
    if options.run is jobs_mode and options.jobs < FEWEST_JOBS:
        parser.error(f"a kill and a join need at least {FEWEST_JOBS} jobs around them")
    if options.redis and first_node_flags:
        parser.error("with --redis there is no node to take the flags after --")
    return options


def scenarios_parser() -> argparse.ArgumentParser:
    description = "Check libraries on a ring. See also `run jobs --help` and `run speed --help`."
    parser = argparse.ArgumentParser(prog="run", description=description)
    parser.add_argument("names", nargs="*", metavar="SCENARIO", help=f"{', '.join(SCENARIOS)} (default: all)")
    parser.set_defaults(run=scenarios_mode, known_names=SCENARIOS)
    return parser


def jobs_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="run jobs", description="Run jobs while a node dies and another joins.")
    parser.add_argument("names", nargs="*", metavar="QUEUE", help=f"{', '.join(QUEUES)} (default: both)")
    parser.add_argument("--jobs", type=count, default=10_000, metavar="N", help="for each queue (default: 10000)")
    parser.set_defaults(run=jobs_mode, known_names=QUEUES)
    return parser


def speed_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="run speed", description="Compare BullMQ's speed on a ring and on Redis.")
    parser.add_argument("--rounds", type=count, default=3, metavar="N", help="for each row (default: 3)")
    parser.add_argument("--jobs", type=count, default=5000, metavar="N", help="in each round (default: 5000)")
    parser.add_argument(
        "--concurrency", type=count, nargs="+", default=[1, 10, 100], metavar="N", help="(default: 1 10 100)"
    )
    parser.add_argument("--tag", action=argparse.BooleanOptionalAction, help="only the rows with, or without, {tag}")
    parser.set_defaults(run=speed_mode)
    return parser


def count(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def address(text: str) -> str:
    if not re.fullmatch(r"[\w.-]+:\d+", text):
        raise argparse.ArgumentTypeError("must be HOST:PORT")
    return text
