"""Runs planning jobs in other processes of this machine, so that a long search never holds up the nodes."""

import asyncio
import multiprocessing
import os
import signal
import threading
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor

from planner.service.jobs.run import PlanRequest, PlanResult, make_plan


class Pool:
    def __init__(self, workers: int) -> None:
        self.workers = workers
        self._executor = self._started()

    async def plan(self, request: PlanRequest) -> PlanResult:
        executor = self._executor
        try:
            return await asyncio.wrap_future(executor.submit(make_plan, request))
        except BrokenExecutor:
            if executor is self._executor:
                self._executor = self._started()
            raise

    def close(self) -> None:
        """Without waiting: a job that is cut short is handed out again."""
        self._executor.shutdown(wait=False, cancel_futures=True)
        for worker in multiprocessing.active_children():
            worker.kill()

    def abandon(self) -> None:
        """Stops every search, and is ready for more."""
        self.close()
        self._executor = self._started()

    def _started(self) -> ProcessPoolExecutor:
        return ProcessPoolExecutor(self.workers, multiprocessing.get_context("spawn"), _follow_parent)


def _follow_parent() -> None:
    """A worker leaves Ctrl-C to the service, and ends with it even if it is killed."""

    def end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()
