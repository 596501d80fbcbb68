"""Runs the engine in real time: gives it messages and the clock, publishes its packets, and runs its jobs."""

import asyncio
import logging
import secrets
import time
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

from sqlalchemy.exc import OperationalError

from agent.protocol.topics import ROOT
from agent.protocol.wire import BadMessage, Packet
from agent.runtime.broker import BrokerSettings
from agent.runtime.clock import Clock
from planner.sensors.topics import things_stack_user
from planner.service.control.context import Job
from planner.service.control.state import Urgency
from planner.service.engine import Engine
from planner.service.jobs.inputs import PlanRequest
from planner.service.jobs.run import PlanResult
from planner.service.mqtt.connection import BrokerConnection
from planner.service.mqtt.queue import InboundQueue, Message
from planner.service.mqtt.rate_limit import RateLimiter
from planner.service.sensor_inbox import SensorInbox

log = logging.getLogger(__name__)
T = TypeVar("T")
Planner = Callable[[PlanRequest], Awaitable[PlanResult]]

_POLL_S = 1.0  # real seconds: other processes act through the database
_MAX_SCHEMES_A_PASS = 10
# The least time between passes, so that a trickle of messages shares its commits and no process spins on a scheme
# that another has locked.
_SHARED_PASS_S, _BUSY_SHARED_PASS_S = 0.2, 0.02


class Runner:
    def __init__(
        self,
        engine: Engine,
        broker: BrokerSettings | None,
        clock: Clock,
        plan: Planner,
        workers: int = 1,
        upkeep: Callable[[], None] | None = None,
        things_stack: Sequence[BrokerSettings] = (),
    ) -> None:
        """`plan` is called for up to `workers` jobs at a time. `upkeep` runs about once a second, between passes."""
        self.engine, self.wake = engine, asyncio.Event()
        self.connection = BrokerConnection(broker, self.wake)
        self.things_stack = {
            one.username: BrokerConnection(one, self.wake, f"tankwise-{secrets.token_hex(6)}", ())
            for one in things_stack
        }
        """By login. Every service of a district has its own, and hears every message."""
        self._sensors, self._unserved = SensorInbox(engine, clock.monotonic_s), set[str | None]()
        self._clock, self._plan, self._workers, self._upkeep = clock, plan, workers, upkeep
        self._limiter, self._queue = RateLimiter(engine.node_at, clock.monotonic_s), InboundQueue()
        self._batch: list[Message] = []
        """Kept until it is stored, so that it outlasts a restart of the database."""
        self._jobs: dict[str, tuple[Urgency, Job]] = {}
        self._has_jobs = asyncio.Event()
        self._planning: set[Job] = set()
        # One thread, so that the event loop never waits for the disk and the engine never runs twice at once.
        self._thread = ThreadPoolExecutor(1, "engine")

    @property
    def is_planning(self) -> bool:
        return bool(self._jobs or self._planning)

    async def run(self) -> None:
        """Until it is cancelled."""
        try:
            await self.call(self.engine.resume, self._clock.utc_s())
            await self._follow_sensors()
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self.connection.run(self._admit))
                for user, connection in self.things_stack.items():
                    tasks.create_task(connection.run(partial(self._admit_sensor, user)))
                for loop in (self._pass_for_ever, self._poll, self._follow_for_ever, *[self._run_jobs] * self._workers):
                    tasks.create_task(loop())
        finally:
            self._thread.shutdown()

    async def call(self, function: Callable[..., T], *arguments: object) -> T:
        """In the engine's thread."""
        return await asyncio.get_running_loop().run_in_executor(self._thread, function, *arguments)

    def _admit(self, topic: str, payload: bytes) -> None:
        if not topic.startswith(f"{ROOT}/"):
            self._admit_sensor(None, topic, payload)
            return
        try:
            self._limiter.admit(topic, len(payload))
            self._queue.add(topic, payload)
            self.wake.set()
        except BadMessage as error:
            self.engine.ignore(topic, str(error))

    def _admit_sensor(self, user: str | None, topic: str, payload: bytes) -> None:
        self._sensors.admit(user, topic, payload, self._clock.utc_s())
        if self._sensors:
            self.wake.set()

    async def _follow_for_ever(self) -> None:
        """Apart from the upkeep, which a distant server must not hold up."""
        while True:
            await asyncio.sleep(_POLL_S)
            await self._follow_sensors()

    async def _follow_sensors(self) -> None:
        topics, connections = self._sensors.routes.by_user, {None: self.connection, **self.things_stack}
        for user in topics.keys() - connections.keys() - self._unserved:
            log.error(
                "The sensors of %r cannot be heard. Add [[things_stack]] with that username to service.toml.", user
            )
            self._unserved.add(user)
        await asyncio.gather(*(connection.follow(topics[user]) for user, connection in connections.items()))

    async def _publish(self, packets: Sequence[Packet]) -> None:
        """Each through the broker that serves its topic."""
        commands = self._sensors.routes.commands
        for user, connection in ((None, self.connection), *self.things_stack.items()):
            own = [one for one in packets if one.topic.startswith(f"{ROOT}/")] if user is None else []
            own += [one for one in packets if one.topic in commands and things_stack_user(one.topic) == user]
            await connection.publish(own)

    async def _pass_for_ever(self) -> None:
        was_listening = False
        while True:
            self.wake.clear()
            if not (was_listening and self.connection.is_connected):
                self.engine.listening_since_s = int(self._clock.utc_s())
            was_listening, began_s = self.connection.is_connected, time.monotonic()
            try:
                due_s = await self._pass()
            except OperationalError as error:
                log.error("The database does not answer: %s", error.orig)
                was_listening = False
                await asyncio.sleep(_POLL_S)
                continue
            if self._queue or self._sensors:
                continue
            if (sleep_s := due_s - self._clock.utc_s()) > 0:
                await self._clock.wait(self.wake, min(sleep_s, 3600))
            if self.engine.database.is_shared:
                shortest_s = _SHARED_PASS_S if sleep_s > 0 else _BUSY_SHARED_PASS_S
                await asyncio.sleep(began_s + shortest_s - time.monotonic())

    async def _pass(self) -> float:
        """Stores a batch of messages and runs the decisions that are due. Returns when the next are."""
        engine = self.engine
        await self.connection.drain()
        self._batch = self._batch or self._queue.take()
        if self._batch:
            receipts = await self.call(lambda: engine.receive(self._batch, self._clock.utc_s()))
            self._batch = []
            await self.connection.publish(receipts)
        if self._sensors:
            self._sensors.take()
            await self.call(self._sensors.store, self._clock.utc_s())
        outcome = await self.call(lambda: engine.decide(self._clock.utc_s(), _MAX_SCHEMES_A_PASS))
        if engine.enqueue is None:
            self._queue_jobs(outcome.jobs, outcome.urgency)
        await self._publish(outcome.packets)
        return await self.call(engine.next_due_s)

    def _queue_jobs(self, jobs: list[Job], urgency: dict[str, Urgency]) -> None:
        waiting = [self._jobs[scheme][1] for scheme in urgency if scheme in self._jobs]
        for job in (*waiting, *jobs):
            if job not in self._planning:
                self._jobs[job.scheme] = urgency[job.scheme], job
                self._has_jobs.set()

    async def _run_jobs(self) -> None:
        while True:
            while not self._jobs:
                self._has_jobs.clear()
                await self._has_jobs.wait()
            _, job = self._jobs.pop(max(self._jobs, key=lambda scheme: self._jobs[scheme][0]))
            self._planning.add(job)
            try:
                await do_job(self.engine, job, self._plan, self._clock, self.call)
            except OperationalError as error:  # the job is handed out again
                log.error("The database does not answer: %s", error.orig)
            finally:
                self._planning.discard(job)
                self.wake.set()

    async def _poll(self) -> None:
        while True:
            try:
                if self._upkeep:
                    await self.call(self._upkeep)
            except OperationalError:
                pass  # the passes report it
            except Exception:
                log.exception("The upkeep failed")
            await asyncio.sleep(_POLL_S)
            self.wake.set()


async def do_job(engine: Engine, job: Job, plan: Planner, clock: Clock, call: Callable[..., Awaitable[Any]]) -> None:
    """`call` runs a function in the engine's thread. Only an outage of the database is raised."""
    try:
        if request := await call(engine.plan_request, job, clock.utc_s()):
            await call(engine.accept, await plan(request), clock.utc_s())
    except OperationalError:
        raise
    except Exception as error:
        log.exception("%s: planning failed", job.scheme)
        await call(engine.fail, job, str(error) or type(error).__name__, clock.utc_s())
