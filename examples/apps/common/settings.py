"""What the harness tells each program that it starts."""

import os

# One for each node. With a single server they are all the same.
URLS: list[str] = [f"redis://{address}" for address in os.environ["APP_SERVERS"].split(",")]
# Goes into the names of keys and queues, so that runs on one server do not meet.
RUN_NAME: str = os.environ["APP_RUN_NAME"]
