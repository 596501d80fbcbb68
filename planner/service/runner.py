"""The thin loop that gives the engine its messages, its clock and its planners."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from sqlalchemy.exc import OperationalError

from agent.protocol.broker import BrokerSettings
from agent.protocol.clock import Clock
from planner.service.engine import Engine
from planner.service.link import Link
from planner.service.planning import PlanRequest, PlanResult
from planner.service.turn import Job

log = logging.getLogger(__name__)
T = TypeVar("T")

_LOOK_EVERY_S = 1.0  # real seconds: other processes act through the database
_MOST_SCHEMES_A_PASS = 50


class Runner:
    def __init__(
        self,
        engine: Engine,
        broker: BrokerSettings,
        clock: Clock,
        plan: Callable[[PlanRequest], Awaitable[PlanResult]],
        workers: int = 1,
        chores: Callable[[], None] | None = None,
    ) -> None:
        """`plan` is called for up to `workers` jobs at a time. `chores` run about once a second, between passes."""
        self.engine, self.wake = engine, asyncio.Event()
        self.link = Link(broker, self.wake)
        self._clock, self._plan, self._workers, self._chores = clock, plan, workers, chores
        self._queue: asyncio.PriorityQueue[tuple[bool, float, str]] = asyncio.PriorityQueue()
        self._jobs: dict[str, Job] = {}
        self._planning: set[Job] = set()
        # One thread, so that the event loop never waits for the disk and the engine never runs twice at once.
        self._thread = ThreadPoolExecutor(1, "engine")

    @property
    def is_planning(self) -> bool:
        return bool(self._jobs or self._planning)

    async def run(self) -> None:
        """Until it is cancelled."""
        try:
            await self._call(self.engine.resume, self._clock.utc_s())
            async with asyncio.TaskGroup() as tasks:
                for loop in (self.link.run, self._pass_for_ever, self._look_around, *[self._work] * self._workers):
                    tasks.create_task(loop())
        finally:
            self._thread.shutdown()

    async def _pass_for_ever(self) -> None:
        was_connected = False
        while True:
            self.wake.clear()
            if not (was_connected and self.link.is_connected):
                self.engine.listening_since_s = int(self._clock.utc_s())
            was_connected = self.link.is_connected
            try:
                due_s = await self._pass()
            except OperationalError as error:
                log.error("The database does not answer: %s", error.orig)
                await asyncio.sleep(_LOOK_EVERY_S)
                continue
            if not self.link.has_messages and (rest_s := due_s - self._clock.utc_s()) > 0:
                await self._clock.wait(self.wake, min(rest_s, 3600))

    async def _pass(self) -> float:
        engine = self.engine
        if messages := self.link.take():
            await self.link.publish(await self._call(lambda: engine.receive(messages, self._clock.utc_s())))
        outcome = await self._call(lambda: engine.decide(self._clock.utc_s(), _MOST_SCHEMES_A_PASS))
        for job in outcome.jobs:
            self._hand_out(job)
        await self.link.publish(outcome.packets)
        return await self._call(engine.next_due_s)

    def _hand_out(self, job: Job) -> None:
        if job in self._planning:
            return
        if job.scheme not in self._jobs:
            self._queue.put_nowait((not job.is_urgent, self._clock.monotonic_s(), job.scheme))
        self._jobs[job.scheme] = job

    async def _work(self) -> None:
        while True:
            job = self._jobs.pop((await self._queue.get())[-1])
            self._planning.add(job)
            try:
                await self._do(job)
            except OperationalError as error:  # the job is handed out again
                log.error("The database does not answer: %s", error.orig)
            finally:
                self._planning.discard(job)
                self.wake.set()

    async def _do(self, job: Job) -> None:
        try:
            if request := await self._call(self.engine.plan_request, job, self._clock.utc_s()):
                await self._call(self.engine.accept, await self._plan(request), self._clock.utc_s())
        except Exception as error:
            log.exception("%s: planning failed", job.scheme)
            await self._call(self.engine.fail, job, str(error) or type(error).__name__, self._clock.utc_s())

    async def _look_around(self) -> None:
        while True:
            try:
                if self._chores:
                    await self._call(self._chores)
            except Exception:
                log.exception("A chore failed")
            await asyncio.sleep(_LOOK_EVERY_S)
            self.wake.set()

    async def _call(self, function: Callable[..., T], *arguments: object) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, function, *arguments)
