"""One Redis with two replicas, so that it too keeps three fsynced copies."""

import os
import socket

from common.waiting import wait_until
from harness.ports import HOST, free_port
from harness.processes import Children

# Snapshots are off because the log has everything, and their forks would only slow Redis down.
SETTINGS = ["--appendonly", "yes", "--appendfsync", "always", "--save", "", "--repl-diskless-sync-delay", "0"]


def start_replicated_redis(binary: str, children: Children) -> str:
    """Gives the primary's address once both replicas follow it."""
    primary = start_server(binary, children, "primary", [])
    for name in ["replica1", "replica2"]:
        start_replica(binary, children, name, primary)
    wait_until("both replicas to be online", lambda: info(primary).count("state=online") == 2)
    return f"{HOST}:{primary}"


def start_replica(binary: str, children: Children, name: str, primary: int) -> None:
    port = start_server(binary, children, name, ["--replicaof", HOST, str(primary)])
    # A replica rewrites its log after the first sync, and does not fsync writes until that is done.
    signs = ["master_link_status:up", "aof_enabled:1", "aof_rewrite_in_progress:0", "aof_rewrite_scheduled:0"]

    def is_ready() -> bool:
        report = info(port)
        return all(sign in report for sign in signs)

    wait_until(f"{name} to catch up", is_ready)


def start_server(binary: str, children: Children, name: str, flags: list[str]) -> int:
    port, folder = free_port(), children.folder / name
    folder.mkdir()
    command = [binary, "--bind", HOST, "--port", str(port), "--dir", str(folder), *SETTINGS, *flags]
    server = children.start(name, command, os.environ)

    def is_serving() -> bool:
        server.check_running()
        return "loading:0" in info(port).split()

    wait_until(f"the Redis {name} to start", is_serving)
    return port


def info(port: int) -> str:
    try:
        with socket.create_connection((HOST, port), timeout=5) as connection:
            connection.sendall(b"INFO\r\nQUIT\r\n")
            return connection.makefile().read()
    except OSError:
        return ""
