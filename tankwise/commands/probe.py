"""`tankwise probe`: what a node's devices say, why one says nothing, and whether an output works."""

import argparse
import asyncio
import contextlib
import signal
import sys
import time
from collections.abc import Coroutine
from pathlib import Path
from typing import Any

from agent.config import NodeConfig, load_node
from agent.lock import sole_use_of
from agent.runner import node_folder
from firmware_bridge.inspection import diagnose, take_readings
from firmware_bridge.profile import load_profile, shipped_profiles
from firmware_bridge.trial import Trial
from tankwise.arguments import number
from userfiles.errors import InputError, suggest


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Stop the agent first. Only --test and --safe switch anything. Exits with 1 if it finds a fault."
    parser.add_argument("node", nargs="?", type=Path, metavar="NODE.toml", help="the same file that the agent runs")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--watch", action="store_true", help="show the readings every second, until Ctrl-C")
    add("--scan", action="store_true", help="look for a silent device at every unit id, not only the common ones")
    add("--test", metavar="OUTPUT", help="switch this output for a moment, then return it to its safe state")
    add("--safe", action="store_true", help="put every output in its safe state")
    add("--profiles", action="store_true", help="list the shipped device profiles")
    parser.add_argument("--seconds", type=number(0, 30), default=5.0, help="how long --test holds it (default 5)")
    parser.add_argument("--yes", action="store_true", help="do not ask before --test")


def run(args: argparse.Namespace) -> int:
    if args.profiles:
        _list_profiles()
        return 0
    if args.node is None:
        raise InputError("tankwise probe", "there is no node to probe", "Give its node.toml.")
    config = load_node(args.node)
    folder = node_folder(config, args.node)
    # A folder made here would belong to this user, and not to the agent.
    with sole_use_of(folder, args.node) if folder.is_dir() else contextlib.nullcontext():
        return _probe(config, args)


def _probe(config: NodeConfig, args: argparse.Namespace) -> int:
    if args.safe:
        work = Trial(config, args.node, _say).make_safe()
    elif args.test is not None:
        trial = Trial(config, args.node, _say)
        _confirm(config, args)
        work = _stoppable(trial.run(args.test, args.seconds, _interlocks(config, args.test)))
    elif args.watch:
        work = _watch(config, args.node)
    else:
        work = diagnose(config, args.node, print, args.scan)
    try:
        return 0 if asyncio.run(work) else 1
    except asyncio.CancelledError:
        return 130


def _list_profiles() -> None:
    for name in shipped_profiles():
        profile = load_profile(name)
        parts = [f"relays: {profile.relays.count}"] if profile.relays else []
        parts += [f"inputs: {profile.inputs.count}"] if profile.inputs else []
        print(f"{name:16} {profile.model}{'' if profile.tried_on_hardware else ' (not yet tried on hardware)'}")
        print(f"{'':16} {', '.join([*parts, *profile.quantities])}")


async def _watch(config: NodeConfig, node_file: Path) -> bool:
    while True:
        lines = [line.text for line in await take_readings(config, node_file)]
        print("\n".join([time.strftime("%H:%M:%S"), *lines, ""]), flush=True)
        await asyncio.sleep(1)


def _confirm(config: NodeConfig, args: argparse.Namespace) -> None:
    if args.test not in config.outputs:
        raise InputError(args.node, f'there is no output "{args.test}"', suggest(args.test, config.outputs))
    if args.yes:
        return
    if config.outputs[args.test].kind == "pump":
        effect = f'This starts the pump "{args.test}": it needs water, an open valve, and nobody working on it'
    else:
        effect = f'This moves the valve "{args.test}"'
    if sys.stdin and sys.stdin.isatty():
        with contextlib.suppress(EOFError):
            if input(f"{effect}. Of the guards, only float and sump switches apply. Go on? [y/N] ") in ("y", "yes"):
                return
    raise InputError("--test", f"{effect}. Nothing was switched", "Answer y, or add --yes.")


def _interlocks(config: NodeConfig, output: str) -> dict[str, bool]:
    """A valve may not open into a full tank, nor a pump run on a dry sump."""
    floats = {tank.float_switch: False for tank in config.tanks.values() if tank.valve == output and tank.float_switch}
    sumps = {pump.sump_switch: True for pump in config.pumps.values() if pump.output == output and pump.sump_switch}
    return {} if config.outputs[output].is_safe_on else floats | sumps


async def _stoppable(trial: Coroutine[Any, Any, bool]) -> bool:
    """Ctrl-C, a kill or a dropped SSH session cancels the trial, which then makes its output safe."""
    task = asyncio.ensure_future(trial)
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        with contextlib.suppress(AttributeError, NotImplementedError):  # Windows
            asyncio.get_running_loop().add_signal_handler(getattr(signal, name), task.cancel)
    return await task


def _say(text: str) -> None:
    with contextlib.suppress(OSError):  # a terminal that has gone must not keep an output from its safe state
        print(text, flush=True)
