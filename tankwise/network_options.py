"""The options of `tankwise plan` that only a bare EPANET network takes."""

import argparse
from dataclasses import replace

from planner.scheduling.request import Settings
from planner.scheme.model import NetworkRules, Scheme
from tankwise import arguments
from userfiles.errors import InputError

_RULES = ("max_starts", "min_pressure", "no_saturation", "max_velocity", "switch_price")


def add_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("for a bare EPANET network, in the file's units")
    group.add_argument("--max-starts", type=arguments.whole_number(0, 1440), metavar="N", help="for each pump in a day")
    group.add_argument(
        "--min-pressure",
        type=_pressure,
        nargs="+",
        action="extend",
        metavar="[NODE=]P",
        help="at every junction with a demand (default: 0), or at one junction; may be repeated",
    )
    group.add_argument("--no-saturation", action="store_true", default=None, help="no tank may become full or empty")
    group.add_argument("--max-velocity", type=arguments.number(0.01, 100), metavar="V", help="in any pipe")
    group.add_argument("--switch-price", type=arguments.number(0, 1e9), metavar="PRICE", help="for each start and stop")
    group.add_argument(
        "--method",
        choices=("search", "milp", "both"),
        help="search against EPANET (the default), the piecewise-linear MILP alone, or the MILP and then the search",
    )
    group.add_argument(
        "--pieces",
        type=arguments.whole_number(1, 15),
        metavar="N",
        help=f"for each of the MILP's pipes and pumps (default: {Settings.pieces}); alone, it means --method both",
    )


def read_rules(args: argparse.Namespace) -> NetworkRules:
    pressures = dict(args.min_pressure or ())
    everywhere = pressures.pop("", 0.0)
    saturation, price = bool(args.no_saturation), args.switch_price or 0.0
    return NetworkRules(args.max_starts, everywhere, pressures, args.max_velocity, saturation, price)


def with_method(settings: Settings, args: argparse.Namespace) -> Settings:
    if args.pieces:
        return replace(settings, method=args.method or "both", pieces=args.pieces)
    return replace(settings, method=args.method or settings.method)


def check(args: argparse.Namespace, scheme: Scheme) -> None:
    """Refuses an option that would have no effect."""
    if args.pieces and args.method == "search":
        raise InputError("--pieces", "the search has no pieces", "Leave it out, or use --method milp or both.")
    for name in (name for name in (*_RULES, "method", "pieces") if getattr(args, name) is not None):
        option = f"--{name.replace('_', '-')}"
        if scheme.network_rules:
            if scheme.path and name in _RULES:
                cause = f"{scheme.path.name} holds this network's rules"
                raise InputError(option, cause, "Set it there, under [network].")
        elif name != "switch_price" or args.switch_price:  # a price of 0 is what a scheme has anyway
            remedy = "Leave it out: a scheme's limits go under [limits] in its file."
            raise InputError(option, "it is for a bare EPANET network", remedy)


def _pressure(text: str) -> tuple[str, float]:
    if text.lower().endswith(".inp"):
        raise argparse.ArgumentTypeError(f'"{text}" will not do. Put the network\'s file before --min-pressure.')
    node, _, value = text.rpartition("=")
    return node, arguments.number(0, 1e5)(value)
