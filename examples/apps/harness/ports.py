"""Loopback ports for the servers."""

import socket

HOST = "127.0.0.1"
# A port stays free until its server has started, so the system may offer it again.
_handed_out: set[int] = set()


def free_port() -> int:
    while True:
        with socket.create_server((HOST, 0)) as listener:
            port: int = listener.getsockname()[1]
        if port not in _handed_out:
            _handed_out.add(port)
            return port


def accepts_connections(port: int) -> bool:
    try:
        socket.create_connection((HOST, port), timeout=5).close()
    except OSError:
        return False
    return True
