"""tankwise serve: plans every scheme each day and when needed, takes the plans to the nodes, and serves the page."""

import argparse
import asyncio
import contextlib
import logging
import os
import signal
from pathlib import Path

from agent.protocol.broker import BrokerSettings
from agent.protocol.clock import clock_from_environment
from agent.protocol.watchdog import Watchdog
from planner.service.installation import Installation
from planner.service.pool import Pool
from planner.service.runner import Runner
from planner.web.backend import Backend
from planner.web.server import serving
from planner.web.settings import USUAL_PORT, WebSettings
from tankwise.arguments import whole_number
from tankwise.broker_url import broker_at
from tankwise.commands.enroll import add_data_option
from userfiles.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "schemes",
        type=Path,
        nargs="+",
        metavar="SCHEME",
        help="a scheme file, or a folder of NAME.toml or NAME/scheme.toml",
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
        type=whole_number(1, 256),
        default=max(1, min(4, (os.cpu_count() or 1) - 1)),
        metavar="N",
        help="how many schemes may be planned at once (default: %(default)s)",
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
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("planner").setLevel(logging.INFO)
    given = broker_at(args.broker) if args.broker else None
    installation = Installation(args.schemes, args.data)
    broker = given or installation.broker()
    if broker is None:
        remedy = "Run `tankwise enroll`, add [broker] to service.toml there, or give --broker mqtt://localhost:1883."
        raise InputError(args.data, "no broker is set up", remedy)
    flags = {name: value for name in ("host", "port") if (value := getattr(args, name)) not in (None, "")}
    asyncio.run(_serve(installation, broker, args.workers, installation.settings.web.model_copy(update=flags)))
    return 0


async def _serve(installation: Installation, broker: BrokerSettings, workers: int, settings: WebSettings) -> None:
    watchdog, engine, clock = Watchdog.from_environment(), installation.engine, clock_from_environment()

    def chores() -> None:
        watchdog.feed()
        installation.refresh()

    with contextlib.closing(Pool(workers)) as pool, contextlib.closing(engine.database):
        runner = Runner(engine, broker, clock, pool.plan, workers, chores)
        backend = Backend(engine, clock.utc_s, pool.plan, settings, {"broker": lambda: runner.link.is_connected})
        async with serving(backend, installation.settings.notify) as web:
            print(f"The web page is at {web.url}", flush=True)
            running = asyncio.create_task(runner.run())
            with contextlib.suppress(NotImplementedError):  # on Windows
                asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, running.cancel)
            with contextlib.suppress(asyncio.CancelledError):
                await running
