"""A throwaway ring on loopback."""

import os
import secrets
import subprocess
from dataclasses import dataclass

from common.waiting import wait_until
from harness.failure import Failure
from harness.ports import HOST, accepts_connections, free_port
from harness.processes import Child, Children

# Any other setting in the environment, such as RINGKV_JOIN, is meant for another ring.
INHERITED_SETTINGS = {"RINGKV_LOG", "RINGKV_THREADS", "RINGKV_CACHE"}


@dataclass(frozen=True)
class RingRecipe:
    binary: str
    first_node_flags: list[str]


@dataclass(frozen=True)
class Node:
    process: Child
    address: str
    redis_port: int

    @property
    def redis_address(self) -> str:
        return f"{HOST}:{self.redis_port}"

    def is_serving(self) -> bool:
        self.process.check_running()
        return accepts_connections(self.redis_port)


class Ring:
    """Starts with three nodes, and settled."""

    def __init__(self, recipe: RingRecipe, children: Children) -> None:
        self._recipe = recipe
        self._children = children
        self._environment = {
            key: value for key, value in os.environ.items() if key in INHERITED_SETTINGS or "RINGKV_" not in key
        } | {"RINGKV_COOKIE": secrets.token_hex(16)}
        self.nodes: list[Node] = []
        for _ in range(3):
            node = self.start_node()
            wait_until(f"{node.process.name} to open its Redis port", node.is_serving)
        self.ask("wait", "--nodes", "3")

    def redis_addresses(self) -> list[str]:
        return [node.redis_address for node in self.nodes]

    def start_node(self) -> Node:
        name = f"n{len(self.nodes) + 1}"
        address, redis_port = f"{HOST}:{free_port()}", free_port()
        command = [self._recipe.binary, "node", "--name", name, "--listen", address]
        command += ["--data", str(self._children.folder / name), "--redis", f"{HOST}:{redis_port}"]
        command += ["--join", self.nodes[0].address] if self.nodes else self._recipe.first_node_flags
        self.nodes.append(Node(self._children.start(name, command, self._environment), address, redis_port))
        return self.nodes[-1]

    def ask(self, *verb: str) -> str:
        command = [self._recipe.binary, *verb, "--node", self.nodes[0].address]
        answer = subprocess.run(command, env=self._environment, capture_output=True, text=True, timeout=120)
        if answer.returncode != 0:
            raise Failure(f"ringkv {' '.join(verb)} failed: {answer.stderr.strip()}")
        return answer.stdout
