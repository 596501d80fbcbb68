"""tankwise serve: plans every scheme each day and when needed, takes the plans to the nodes, and serves the page."""

import argparse
import asyncio
import contextlib
import os
from pathlib import Path

from agent.runtime.broker import BrokerSettings
from agent.runtime.clock import clock_from_environment
from agent.runtime.watchdog import Watchdog
from planner.service.installation import Installation, database_address
from planner.service.jobs.pool import Pool
from planner.service.maintenance.rollup import Rollup
from planner.service.runner import Runner
from planner.settings import USUAL_PORT, WebSettings, read_settings
from planner.web.backend import Backend
from planner.web.server import serving
from tankwise.arguments import add_data_option, whole_number
from tankwise.broker_url import broker_at
from tankwise.daemon import run_until_stopped, start_log
from userfiles.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "schemes",
        type=Path,
        nargs="*",
        metavar="SCHEME",
        help="a scheme file, or a folder of NAME.toml or NAME/scheme.toml; on PostgreSQL only one service needs them",
    )
    add_data_option(parser)
    parser.add_argument(
        "--broker",
        metavar="URL",
        help="mqtt://localhost:PORT or mqtts://HOST:PORT, for a broker with no password "
        "(default: the one in service.toml, or else the one that `tankwise enroll` set up)",
    )
    parser.add_argument(
        "--workers",
        type=whole_number(0, 256),
        default=max(1, min(4, (os.cpu_count() or 1) - 1)),
        metavar="N",
        help="how many schemes it may plan at once; on PostgreSQL, 0 leaves that to `tankwise worker` "
        "(default: %(default)s)",
    )
    parser.add_argument(
        "--host", help="the address that the web page listens on (default: 127.0.0.1, this machine only)"
    )
    parser.add_argument(
        "--port",
        type=whole_number(0, 65_535),
        help=f"its port; 0 takes any that is free (default: {USUAL_PORT}, or any if that is taken)",
    )


def run(args: argparse.Namespace) -> int:
    start_log()
    given = broker_at(args.broker) if args.broker else None
    if isinstance(database_address(args.data, read_settings(args.data)), Path):
        if not args.schemes:
            raise InputError("SCHEME", "no scheme is given", "Give a scheme.toml, or a folder of them.")
        if not args.workers:
            raise InputError("--workers", "with SQLite nothing else can plan", "Give 1 or more, or use PostgreSQL.")
    installation = Installation(args.schemes, args.data, is_serving=True)
    broker = given or installation.broker()
    engine = installation.engine
    has_hardware = any(site.nodes or site.scheme.senders for site in engine.sites.values())
    if broker is None and (has_hardware or engine.database.is_shared or not engine.sites):
        remedy = "Run `tankwise enroll`, add [broker] to service.toml there, or give --broker mqtt://localhost:1883."
        raise InputError(args.data, "no broker is set up", remedy)
    flags = {name: value for name in ("host", "port") if (value := getattr(args, name)) not in (None, "")}
    asyncio.run(_serve(installation, broker, args.workers, installation.settings.web.model_copy(update=flags)))
    return 0


async def _serve(
    installation: Installation, broker: BrokerSettings | None, workers: int, settings: WebSettings
) -> None:
    watchdog, engine, clock = Watchdog.from_environment(), installation.engine, clock_from_environment()
    rollup = Rollup(engine.database, installation.settings.storage)

    def housekeeping() -> None:
        watchdog.feed()
        installation.refresh()
        rollup.work(clock.utc_s())

    with contextlib.closing(Pool(max(workers, 1))) as pool, contextlib.closing(engine.database):
        things_stack = [one.relative_to(installation.data) for one in installation.settings.things_stack]
        own_workers = 0 if engine.database.is_shared else workers
        runner = Runner(engine, broker, clock, pool.plan, own_workers, housekeeping, things_stack)
        loops = [runner.run]
        if broker and engine.database.is_shared:
            # Imported here, so that a service on SQLite does not load the queue and its driver.
            from planner.service.district.sharing import share
            from planner.service.district.worker import Worker

            share(runner, broker)
            loops += [Worker(engine, pool, clock, runner.call).run] if workers else []
        checks = {"broker": lambda: runner.connection.is_connected} if broker else {}
        backend = Backend(engine, clock.utc_s, pool.plan, settings, checks)
        async with serving(backend, installation.settings.notify) as web:
            print(f"The web page is at {web.url}", flush=True)
            await run_until_stopped(*loops)
