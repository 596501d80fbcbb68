"""What `serve` and `worker` share: their log, and running until they are told to stop."""

import asyncio
import contextlib
import gc
import logging
import signal
import sys
from collections.abc import Callable, Coroutine
from typing import Any

_REPEAT_AFTER_S = 60


class _Repeats(logging.Filter):
    """In an outage, every thread has the same error each second."""

    def __init__(self) -> None:
        super().__init__()
        self._logged_s: dict[str, float] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno < logging.ERROR or record.exc_info:
            return True
        recent = {text: at_s for text, at_s in self._logged_s.items() if 0 <= record.created - at_s < _REPEAT_AFTER_S}
        self._logged_s = {record.getMessage(): record.created} | recent
        return record.getMessage() not in recent


def start_log() -> None:
    handler = logging.StreamHandler()
    handler.addFilter(_Repeats())
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", handlers=[handler])
    logging.getLogger("planner").setLevel(logging.INFO)
    logging.getLogger("psycopg").setLevel(logging.ERROR)  # an outage is logged in our own words


async def run_until_stopped(*loops: Callable[[], Coroutine[Any, Any, None]]) -> None:
    # The event loop gives up the interpreter at every read, and by default waits 5 ms for a busy thread to return it.
    sys.setswitchinterval(0.0005)
    # A batch of backlog is 100,000 short-lived objects, and each full collection would walk every scheme too.
    gc.freeze()
    gc.set_threshold(100_000)
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(loop()) for loop in loops]
        with contextlib.suppress(NotImplementedError):  # on Windows
            asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, lambda: [task.cancel() for task in tasks])
