"""Checks alarms, sends their messages and adds up the daily totals, in the background."""

import asyncio
import contextlib
import logging
import threading
import time
from collections.abc import AsyncIterator, Callable

from sqlalchemy.exc import OperationalError

from planner.monitoring.alarms.outbox import Outbox
from planner.monitoring.monitor import Monitor
from planner.monitoring.reader import SnapshotReader
from planner.monitoring.totals.daily import Totals
from planner.service.engine import Engine

log = logging.getLogger(__name__)

_REST_S, _STUCK_S = 1.0, 300.0  # real seconds
_TOTALS_REST_S = 10.0  # on a fast clock they are always due, and would take most of a core


@contextlib.asynccontextmanager
async def monitoring(
    engine: Engine, snapshots: SnapshotReader, outbox: Outbox, now_s: Callable[[], float]
) -> AsyncIterator[dict[str, Callable[[], bool]]]:
    """Gives a health check for each task. Each has a thread, so that a slow recipient or a long sum delays no alarm."""
    tasks = [
        _BackgroundTask("alarms", Monitor(engine, snapshots, outbox).check_due, now_s),
        _BackgroundTask("notifications", outbox.send_due, now_s),
        _BackgroundTask("totals", Totals(engine).add_up_due, now_s, _TOTALS_REST_S),
    ]
    for task in tasks:
        task.start()
    try:
        yield {task.name: task.is_working for task in tasks}
    finally:
        for task in tasks:
            task.stopping.set()
        await asyncio.gather(*(asyncio.to_thread(task.join, 5) for task in tasks))


class _BackgroundTask(threading.Thread):
    def __init__(
        self, name: str, work: Callable[[float], None], now_s: Callable[[], float], rest_s: float = _REST_S
    ) -> None:
        super().__init__(name=name, daemon=True)
        self._work, self._now_s, self._done_s, self.stopping = work, now_s, time.monotonic(), threading.Event()
        self._rest_s = rest_s

    def run(self) -> None:
        while not self.stopping.is_set():
            try:
                self._work(self._now_s())
                self._done_s = time.monotonic()
            except OperationalError as error:
                log.error("The database does not answer: %s", error.orig)
            except Exception:
                log.exception('The background task "%s" failed', self.name)
            self.stopping.wait(self._rest_s)

    def is_working(self) -> bool:
        return time.monotonic() - self._done_s < _STUCK_S
