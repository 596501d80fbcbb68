"""What `serve` and `worker` share: their log, and running until they are told to stop."""

import asyncio
import contextlib
import logging
import signal
import sys
from collections.abc import Callable, Coroutine
from typing import Any


def start_log() -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("planner").setLevel(logging.INFO)
    logging.getLogger("psycopg").setLevel(logging.ERROR)  # an outage is logged once, in our own words


async def run_until_stopped(*loops: Callable[[], Coroutine[Any, Any, None]]) -> None:
    # The event loop gives up the interpreter at every read, and by default waits 5 ms for a busy thread to return it.
    sys.setswitchinterval(0.0005)
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(loop()) for loop in loops]
        with contextlib.suppress(NotImplementedError):  # on Windows
            asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, lambda: [task.cancel() for task in tasks])
