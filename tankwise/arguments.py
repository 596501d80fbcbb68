"""Argument types and options that the commands share."""

import argparse
import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

_Number = TypeVar("_Number", int, float)


def whole_number(minimum: int, maximum: int) -> Callable[[str], int]:
    return _within(int, minimum, maximum, f"a whole number from {minimum} to {maximum}")


def number(minimum: float, maximum: float) -> Callable[[str], float]:
    return _within(float, minimum, maximum, f"a number from {minimum:,.10g} to {maximum:,.10g}")


def _within(kind: type[_Number], minimum: float, maximum: float, wanted: str) -> Callable[[str], _Number]:
    def parse(text: str) -> _Number:
        with contextlib.suppress(ValueError):
            if minimum <= (value := kind(text)) <= maximum:
                return value
        raise argparse.ArgumentTypeError(f'"{text}" will not do. Give {wanted}.')

    return parse


seed = whole_number(0, 2**32 - 1)


def add_search_options(parser: argparse.ArgumentParser, effort: float) -> None:
    what = "for the whole command; the best so far is returned"
    parser.add_argument("--time-limit", type=number(0, 1e6), metavar="SECONDS", help=what)
    what = "the same seed gives the same result (default: 0)"
    parser.add_argument("--seed", type=seed, default=0, metavar="N", help=what)
    what = "scales the search (default: %(default)g)"
    parser.add_argument("--effort", type=number(0.001, 1000), default=effort, metavar="X", help=what)


def add_data_option(parser: argparse.ArgumentParser) -> None:
    what = "the service's data folder (default: %(default)s)"
    parser.add_argument("--data", type=Path, default=Path("tankwise-data"), metavar="DIR", help=what)


def actions_of(parser: argparse.ArgumentParser) -> Callable[[str, str, Any], argparse.ArgumentParser]:
    """Returns a function that adds an action on the data folder. `args.act` is then the chosen action's `act`."""
    actions = parser.add_subparsers(title="actions", metavar="ACTION", required=True)

    def add(name: str, summary: str, act: Any) -> argparse.ArgumentParser:
        action = actions.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        action.set_defaults(act=act)
        add_data_option(action)
        return action

    return add
