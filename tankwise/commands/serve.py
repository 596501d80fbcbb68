"""tankwise serve: plans every scheme each day and when needed, and takes the plans to the nodes."""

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


def run(args: argparse.Namespace) -> int:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("planner").setLevel(logging.INFO)
    given = broker_at(args.broker) if args.broker else None
    installation = Installation(args.schemes, args.data)
    broker = given or installation.broker()
    if broker is None:
        remedy = "Run `tankwise enroll`, add [broker] to service.toml there, or give --broker mqtt://localhost:1883."
        raise InputError(args.data, "no broker is set up", remedy)
    asyncio.run(_serve(installation, broker, args.workers))
    return 0


async def _serve(installation: Installation, broker: BrokerSettings, workers: int) -> None:
    watchdog = Watchdog.from_environment()

    def chores() -> None:
        watchdog.feed()
        installation.refresh()

    with contextlib.closing(Pool(workers)) as pool, contextlib.closing(installation.engine.database):
        runner = Runner(installation.engine, broker, clock_from_environment(), pool.plan, workers, chores)
        running = asyncio.create_task(runner.run())
        with contextlib.suppress(NotImplementedError):  # on Windows
            asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, running.cancel)
        with contextlib.suppress(asyncio.CancelledError):
            await running
