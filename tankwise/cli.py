"""The command line. Only the chosen command is imported, so that a node never loads the planner."""

import argparse
import gc
import importlib
import io
import os
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

from userfiles.errors import InputError

COMMANDS = {
    "demo": "run a whole simulated scheme on this machine",
    "init": "draft a scheme from an EPANET network or a spreadsheet of tanks",
    "plan": "plan a day for a scheme or an EPANET network",
    "advise": "say what a scheme would save with each next part",
    "simulate": "run a scheme for days or weeks in virtual time",
    "survey": "measure the flows of a scheme's states",
    "forecast": "forecast demand from a file of history",
    "serve": "run the planning service and its web page",
    "worker": "run planning jobs for services that share a PostgreSQL database",
    "user": "manage the people and tokens that may use the web page and API",
    "db": "back up, restore or move the service's database",
    "enroll": "make a node's bundle and the broker's entries",
    "keys": "rotate keys or revoke a node",
    "agent": "run a node at a tank or pump house",
    "probe": "show a node's live readings and diagnose its devices",
}


def main(argv: Sequence[str] | None = None) -> int:
    started_s = time.monotonic()
    words = list(sys.argv[1:] if argv is None else argv) or ["help"]
    if words[0] == "help":
        words = [*words[1:], "--help"]
    # Our matrices are small: BLAS threads only slow the start and fight the solver for cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a name in any script must not crash an old console
    try:
        with _without_collecting() if argv is None else nullcontext():
            args = _parser(words[0]).parse_args(words, argparse.Namespace(started_s=started_s))
        return int(args.run(args))
    except InputError as error:
        print(error, file=sys.stderr)
        return 2
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130


@contextmanager
def _without_collecting() -> Iterator[None]:
    """What is imported lasts as long as the process. Searching it for garbage takes a third of the service's start."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _parser(chosen: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="tankwise", description="Plans and runs the pumps and valves of a rural water scheme."
    )
    parser.add_argument("--version", action="version", version=_version() if chosen.startswith("--v") else "")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        if name == chosen:
            try:
                module = importlib.import_module(f"tankwise.commands.{name}")
            except ModuleNotFoundError as error:
                remedy = 'A node has only "agent" and "probe". For the rest, run `pip install .` in a checkout.'
                raise InputError(f"tankwise {name}", f'this install lacks the package "{error.name}"', remedy) from None
            module.configure(command)
            command.set_defaults(run=module.run)
    return parser


def _version() -> str:
    from importlib.metadata import version  # slow to import

    return f"tankwise {version('tankwise')}"
