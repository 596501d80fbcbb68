"""`tankwise enroll`: a bundle for each node, a login for each sensor, and the broker's entries for them."""

import argparse
from pathlib import Path

from planner.enrolment.broker import TLS_PORT
from planner.enrolment.enrol import Bundle, enrol, nodes_to_enrol
from planner.enrolment.enrol_sensors import Issued, enrol_sensors
from planner.enrolment.nodes import TRAVEL_S
from planner.scheduling.load import load_any_scheme
from tankwise.arguments import add_data_option, whole_number
from userfiles.errors import InputError
from userfiles.text import tidy
from userfiles.words import listing

RELOAD = "Reload the broker: `sudo systemctl reload tankwise-broker`, or `docker compose kill -s HUP broker`."


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Example: tankwise enroll scheme.toml --host water.example.org"
    add = parser.add_argument
    add("scheme", type=Path, metavar="SCHEME.toml")
    add("node", nargs="?", type=tidy, metavar="NODE", help="default: one for each device that needs one and has none")
    add("--devices", nargs="+", type=tidy, default=(), metavar="ID", help="NODE's tanks and pumps (default: NODE)")
    add("--host", help="the broker's name or address as the nodes see it; remembered for next time")
    add("--port", type=whole_number(1, 65535), help=f"the broker's TLS port (at first {TLS_PORT}); remembered")
    travel = f"how long the slowest valve takes to open or shut (default {TRAVEL_S}; 0 for solenoids)"
    add("--travel-seconds", type=whole_number(0, 1800), metavar="N", help=travel)
    add_data_option(parser)
    add_out_option(parser)


def add_out_option(parser: argparse.ArgumentParser) -> None:
    what = "bundles go in DIR/SCHEME/NODE (default: %(default)s)"
    parser.add_argument("--out", type=Path, default=Path("bundles"), metavar="DIR", help=what)


def run(args: argparse.Namespace) -> int:
    if args.devices and args.node is None:
        raise InputError("--devices", "they need a node to work them", "Give its name after the scheme's file.")
    scheme = load_any_scheme(args.scheme)
    nodes = nodes_to_enrol(args.data, scheme, args.node, args.devices)
    if args.travel_seconds is not None:
        nodes = [node.model_copy(update={"travel_s": args.travel_seconds}) for node in nodes]
    bundles = enrol(args.data, scheme, nodes, args.out, args.host, args.port)
    for bundle in bundles:
        print(describe(bundle))
    if bundles:
        print("Each bundle holds its node's password: copy it to that node, then delete it here.")
    else:
        print(f"Every tank and pump of {scheme.name} that needs a node has one.")
    if args.node is None:
        for issued in enrol_sensors(args.data, scheme, args.out):
            print(describe_login(issued))
    print(RELOAD)
    return 0


def describe_login(issued: Issued) -> str:
    login = issued.login
    state = issued.folder or ("its password stays" if login.password_hash else "it stays revoked until `keys renew`")
    return f"{login.name} publishes on {listing(login.publishes)}: {state}"


def describe(bundle: Bundle) -> str:
    kept = "" if bundle.has_new_settings else " (its node.toml was kept; the fresh one is node.toml.new)"
    return f"{bundle.node.id} works {', '.join(bundle.node.devices)}: {bundle.folder}{kept}"
