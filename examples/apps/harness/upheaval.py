"""Kills node 3 and joins node 4 as a run of jobs goes on."""

import json
import time
from dataclasses import dataclass

from harness.ring import Ring

KILL_AT_SHARE = 0.25
JOIN_AT_SHARE = 0.4
# The other jobs wait for the join, so that however fast the run is, it cannot end first.
SHARE_BEFORE_JOINED = 0.8
# Each look starts a process, which takes time from the ring.
SECONDS_BETWEEN_LOOKS = 0.25


@dataclass(frozen=True)
class Progress:
    sent: int
    ran: int

    def is_under_way(self) -> bool:
        return 0 < self.ran < self.sent


class Upheaval:
    def __init__(self, ring: Ring, jobs: int) -> None:
        self._ring = ring
        self._jobs = jobs
        self._next_look = 0.0
        self._killed: int | None = None
        self._join_began: int | None = None
        self._joined: int | None = None

    def jobs_allowed(self) -> int:
        return self._jobs if self._joined is not None else int(self._jobs * SHARE_BEFORE_JOINED)

    def advance(self, progress: Progress) -> None:
        for index, node in enumerate(self._ring.nodes):
            if index != 2 or self._killed is None:
                node.process.check_running()
        if self._killed is None:
            if progress.is_under_way() and progress.ran >= self._jobs * KILL_AT_SHARE:
                self._ring.nodes[2].process.kill()
                self._killed = progress.ran
        elif self._join_began is None:
            if progress.is_under_way() and progress.ran >= self._jobs * JOIN_AT_SHARE:
                self._ring.start_node()
                self._join_began = progress.ran
        elif self._joined is None and self._has_joined():
            self._joined = progress.ran

    def fell_within_run(self) -> bool:
        return self._joined is not None and self._joined < self._jobs

    def __str__(self) -> str:
        events = {"n3 killed": self._killed, "n4 started": self._join_began, "n4 joined": self._joined}
        return ", ".join(f"{event} {'never' if ran is None else f'at job {ran}'}" for event, ran in events.items())

    def _has_joined(self) -> bool:
        if time.monotonic() < self._next_look:
            return False
        nodes = {node["name"]: node for node in json.loads(self._ring.ask("status", "--json"))["nodes"]}
        self._next_look = time.monotonic() + SECONDS_BETWEEN_LOOKS
        # A node is available once it holds its share of the replicas.
        is_available = "n4" in nodes and nodes["n4"]["state"] == "available"
        return is_available and not nodes["n3"]["up"] and self._ring.nodes[3].is_serving()
