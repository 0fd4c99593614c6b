"""Starts the Python and JavaScript programs of this folder with the installed libraries."""

import os
import secrets
from collections.abc import Sequence

from harness.install import NODE_MODULES, PYTHON, SOURCES, find_program
from harness.processes import Child, Children


class Programs:
    """Programs that work together, and so share the names of their keys and queues."""

    def __init__(self, children: Children) -> None:
        self._children = children
        self._run_name = f"apps-{secrets.token_hex(4)}"

    def start(self, name: str, source: str, servers: list[str], arguments: Sequence[str] = ()) -> Child:
        if source.endswith(".py"):
            command = [str(PYTHON), "-m", source.removesuffix(".py").replace("/", ".")]
        else:
            command = [find_program("node", "to run the JavaScript programs"), str(SOURCES / source)]
        # Celery would prefer a broker that is named in the environment to the one that it is given.
        inherited = {key: value for key, value in os.environ.items() if not key.startswith(("CELERY_", "RQ_"))}
        environment = inherited | {
            "APP_SERVERS": ",".join(servers),
            "APP_RUN_NAME": self._run_name,
            "NODE_PATH": str(NODE_MODULES),
            "PYTHONPATH": str(SOURCES),
            "PYTHONDONTWRITEBYTECODE": "1",
            "PYTHONUNBUFFERED": "1",
            # Workers that are killed leave their temporary files behind.
            "TMPDIR": str(self._children.folder),
        }
        return self._children.start(name, [*command, *arguments], environment)
