"""tankwise worker: plans the schemes of a PostgreSQL installation. It needs no scheme files, keys or broker."""

import argparse
import asyncio
import contextlib
import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from agent.runtime.clock import clock_from_environment
from planner.enrolment.keyring import Keyring
from planner.service.district import queue
from planner.service.district.worker import Worker
from planner.service.engine import Engine
from planner.service.installation import database_address, open_database
from planner.service.jobs.pool import Pool
from planner.settings import read_settings
from tankwise.arguments import add_data_option, whole_number
from tankwise.daemon import run_until_stopped, start_log
from userfiles.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "It reads only service.toml from the data folder. Run any number, on any machines."
    add_data_option(parser)
    parser.add_argument(
        "--jobs",
        type=whole_number(1, 256),
        default=min(os.cpu_count() or 1, 256),
        metavar="N",
        help="how many schemes it plans at once (default: one for each core)",
    )
    parser.add_argument(
        "--urgent-only", action="store_true", help="take only urgent replans, so that they never wait for a daily plan"
    )


def run(args: argparse.Namespace) -> int:
    start_log()
    settings = read_settings(args.data)
    if isinstance(database_address(args.data, settings), Path):
        remedy = 'Set database = "postgresql://USER@HOST/NAME" there. With SQLite, `tankwise serve` plans by itself.'
        raise InputError(args.data / "service.toml", "workers need PostgreSQL", remedy)
    with contextlib.closing(open_database(args.data, settings)) as database:
        queue.install(database)
        asyncio.run(_work(Engine(database, [], Keyring(0, ()), settings.planning), args.jobs, args.urgent_only))
    return 0


async def _work(engine: Engine, jobs: int, is_urgent_only: bool) -> None:
    with contextlib.closing(Pool(jobs)) as pool, ThreadPoolExecutor(1, "engine") as thread:
        call = partial(asyncio.get_running_loop().run_in_executor, thread)
        await run_until_stopped(Worker(engine, pool, clock_from_environment(), call, is_urgent_only).run)
