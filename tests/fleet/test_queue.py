"""Who plans what, and in which order."""

import asyncio
import contextlib
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
from sqlalchemy import text

from agent.runtime.broker import BrokerSettings
from agent.runtime.clock import SystemClock
from planner.service import phrases, queries
from planner.service.actions import Actions
from planner.service.control.state import Trigger
from planner.service.district import queue, worker
from planner.service.district.worker import Worker
from planner.service.jobs.run import make_plan
from planner.service.runner import Runner
from tankwise.cli import main
from tests.service.support import NOON
from tests.service.test_serve import write_scheme
from tests.support.system import wait_until

on_postgresql = pytest.mark.parametrize("database_address", ["PostgreSQL"], indirect=True)


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(worker, "HEARTBEAT_S", 0.05)
    monkeypatch.setattr(worker, "_POLL_S", 0.05)


class Planner:
    """In the pool's place. It plans only when let."""

    workers = 1

    def __init__(self, is_let=True):
        self.begun, self.abandoned, self.let = [], 0, asyncio.Event()
        if is_let:
            self.let.set()

    async def plan(self, request):
        self.begun.append(request.job.scheme)
        await self.let.wait()
        return make_plan(request)

    def abandon(self):
        self.abandoned += 1


def service(folder, paths=None):
    engine = folder.serve(paths).engine
    queue.install(engine.database)
    engine.enqueue = queue.enqueue
    return engine


@contextlib.asynccontextmanager
async def running(loop):
    task = asyncio.create_task(loop)
    try:
        yield
    finally:
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task


def working(folder, planner, **options):
    call = partial(asyncio.get_running_loop().run_in_executor, ThreadPoolExecutor(1))
    return running(Worker(folder.serve([]).engine, planner, SystemClock(), call, **options).run())


async def until(condition):
    await asyncio.to_thread(wait_until, condition, "the workers")


def ask(engine, query):
    with engine.database.begin() as connection:
        result = connection.execute(text(query))
        return result.all() if result.returns_rows else None


def raise_two(engine, now_s):
    """Of four schemes whose daily plans are waiting."""
    with engine.context("two", now_s) as (_, context):
        context.request_replan(Trigger.LINK, phrases.NODE_BACK(node="A"))
    Actions(engine, "z", "asha", now_s).replan()


def add_two(folder):
    for name in "yz":
        write_scheme(folder.path / name, name)


@on_postgresql
async def test_urgent_goes_before_routine_before_daily_even_if_it_joins_a_waiting_daily_plan(folder):
    add_two(folder)
    engine, planner, reserved = service(folder), Planner(), Planner()
    engine.decide(NOON)
    raise_two(engine, NOON)
    assert list(engine.decide(NOON, max_schemes=1).urgency) == ["z"]
    engine.decide(NOON)
    async with working(folder, planner):
        await until(lambda: not ask(engine, "SELECT 1 FROM procrastinate_jobs"))
    assert planner.begun[:2] == ["z", "two"]
    engine.decide(NOON)
    async with working(folder, reserved, is_urgent_only=True):
        await until(lambda: ask(engine, "SELECT lock FROM procrastinate_jobs") == [("two",)])
    assert reserved.begun == ["z"]


@pytest.mark.parametrize("database_address", ["SQLite"], indirect=True)
async def test_one_process_keeps_the_same_order(folder, mosquitto):
    add_two(folder)
    engine, planner, clock = folder.serve().engine, Planner(is_let=False), SystemClock()
    runner = Runner(engine, BrokerSettings(host="127.0.0.1", port=mosquitto.port, tls=False), clock, planner.plan)
    async with running(runner.run()):
        await until(lambda: planner.begun)
        await runner.call(raise_two, engine, clock.utc_s())
        await until(lambda: engine.next_due_s() > clock.utc_s())
        planner.let.set()
        await until(lambda: len(planner.begun) >= 2)
    assert planner.begun[:2] == ["one", "z"]


@on_postgresql
def test_the_daily_job_fires_once_among_services(folder):
    engines = [service(folder), service(folder, []), service(folder, [])]
    with ThreadPoolExecutor(3) as threads:
        outcomes = list(threads.map(lambda engine: engine.decide(NOON), engines))
    assert sorted(job.scheme for outcome in outcomes for job in outcome.jobs) == ["one", "two"]
    engines[1].resume(NOON)
    engines[1].decide(NOON)
    assert ask(engines[0], "SELECT lock FROM procrastinate_jobs ORDER BY lock") == [("one",), ("two",)]


@on_postgresql
def test_a_service_passes_over_a_scheme_that_another_has_in_hand(folder):
    first, second = service(folder), service(folder, [])
    with first.context("one", NOON):
        assert [job.scheme for job in second.decide(NOON).jobs] == ["two"]


@on_postgresql
async def test_a_scheme_is_not_planned_twice_at_once_and_a_stopped_workers_job_is_taken_up(folder):
    engine, stuck, other = service(folder, [folder.files["one"]]), Planner(is_let=False), Planner()
    engine.decide(NOON)
    async with contextlib.AsyncExitStack() as first:
        await first.enter_async_context(working(folder, stuck))
        await until(lambda: stuck.begun)
        engine.resume(NOON)  # which queues it again
        service(folder).decide(NOON)
        async with working(folder, other):
            await until(lambda: ask(engine, "SELECT lock FROM procrastinate_jobs") == [("one",)] * 2)
            assert other.begun == ["two"]
            await first.aclose()
            await until(lambda: not ask(engine, "SELECT 1 FROM procrastinate_jobs"))
    with engine.database.begin() as connection:
        assert (other.begun, stuck.abandoned, len(queries.plans(connection, "one"))) == (["two", "one"], 1, 1)


@on_postgresql
async def test_the_job_of_a_worker_whose_heartbeat_has_stopped_is_taken_up(folder):
    engine, planner = service(folder), Planner()
    engine.decide(NOON)
    ((dead,),) = ask(engine, "INSERT INTO procrastinate_workers DEFAULT VALUES RETURNING id")
    ask(engine, f"SELECT procrastinate_fetch_job_v2(NULL, {dead})")
    ask(engine, "UPDATE procrastinate_workers SET last_heartbeat = now() - interval '16 s'")
    async with working(folder, planner):
        await until(lambda: not ask(engine, "SELECT 1 FROM procrastinate_jobs"))
    assert sorted(planner.begun) == ["one", "two"]


def test_workers_and_a_service_with_nothing_to_do_are_refused_on_sqlite(tmp_path, capsys):
    for words, cause in [
        (["worker"], "workers need PostgreSQL"),
        (["serve"], "no scheme is given"),
        (["serve", "x.toml", "--workers", "0"], "nothing else can plan"),
    ]:
        assert (main([*words, "--data", str(tmp_path)]), cause in capsys.readouterr().err) == (2, True)
