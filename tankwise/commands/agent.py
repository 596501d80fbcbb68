"""`tankwise agent`: run a node at a tank or pump house."""

import argparse
import asyncio
import logging
import os
import signal
from pathlib import Path

from agent.config import NodeConfig, load_node
from agent.runner import run_agent
from agent.runtime.broker import Connector
from agent.runtime.clock import clock_from_environment
from agent.runtime.watchdog import Watchdog
from firmware_bridge.wiring import load_profiles


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("node_file", type=Path, metavar="NODE.toml", help="the node's settings, from `tankwise enroll`")
    parser.add_argument("--check", action="store_true", help="check the settings and say what they mean; run nothing")
    parser.add_argument("--verbose", action="store_true", help="also log every ignored message")
    parser.epilog = "Ctrl-C or SIGTERM puts every valve and pump in its safe state and exits."


def run(args: argparse.Namespace) -> int:
    config = load_node(args.node_file)
    if args.check:
        _check(config, args.node_file)
        return 0
    time = "" if "JOURNAL_STREAM" in os.environ else "%(asctime)s "  # the journal adds its own
    logging.basicConfig(format=f"{time}%(levelname)s %(message)s")
    logging.getLogger("agent").setLevel(logging.DEBUG if args.verbose else logging.INFO)
    for library in "pymodbus", "mqtt":  # they log every retry; the agent logs each fault once
        logging.getLogger(library).setLevel(logging.WARNING if args.verbose else logging.CRITICAL)
    asyncio.run(_run(config, args.node_file))
    return 0


async def _run(config: NodeConfig, node_file: Path) -> None:
    stop, loop = asyncio.Event(), asyncio.get_running_loop()
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop.set))
    await run_agent(config, node_file, clock_from_environment(), stop, watchdog=Watchdog.from_environment())


def _check(config: NodeConfig, node_file: Path) -> None:
    Connector(config.broker.relative_to(node_file.parent))
    load_profiles(config, node_file)
    security = "with" if config.broker.tls else "without"
    print(f'Node "{config.node}" of "{config.scheme}", through {config.broker.host} {security} TLS')
    for name, tank in config.tanks.items():
        size = "{1:g} m3 at {0:g} m".format(*tank.curve[-1]) if tank.curve else "no level sensor"
        print(f'Tank "{name}": {size}, ' + (f'valve "{tank.valve}"' if tank.valve else "no valve"))
    for name, pump in config.pumps.items():
        if pump.output is None:
            print(f'Pump "{name}": only measured')
            continue
        guards = {
            "no flow": pump.min_flow_lps or pump.min_power_kw,
            "over-pressure": pump.max_pressure_m,
            "high flow": pump.max_flow_lps,
            "a bad supply": pump.voltages or pump.power_switch,
            "a dry sump": pump.sump or pump.sump_switch,
            "its longest run": pump.longest_run_s,
        }
        print(f'Pump "{name}": stops on {", ".join(guard for guard in guards if guards[guard]) or "no guard"}')
