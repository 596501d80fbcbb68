"""`tankwise keys`: list and change the keys and credentials in the service's data folder."""

import argparse
from pathlib import Path

from planner.enrolment.enrol import renew, renew_broker, revoke
from planner.enrolment.enrol_sensors import change_password, find_login
from planner.enrolment.keyring import existing_keyring, rotate_keyring
from planner.enrolment.logins import enrolled_logins
from planner.enrolment.nodes import every_enrolled_node
from planner.scheduling.load import load_any_scheme
from tankwise.arguments import actions_of
from tankwise.commands.enroll import RELOAD, add_out_option, describe, describe_login
from userfiles.text import tidy


def configure(parser: argparse.ArgumentParser) -> None:
    action = actions_of(parser)
    action("list", "show the planner's public key and every enrolled node and sensor", _list)
    action("rotate", "replace the key that signs plans; nodes take the new one over the link", _rotate)
    renewal = action("renew", "give a node or a sensor a new password; its old one stops working", _renew)
    add_out_option(renewal)
    for command in (renewal, action("revoke", "shut a lost or stolen node or sensor out", _revoke)):
        command.add_argument("scheme", type=Path, metavar="SCHEME.toml")
        command.add_argument("node", type=tidy, metavar="NODE", help="as `tankwise keys list` shows it")
    broker = action("broker", "replace the broker's TLS key and the service's password; nodes need no change", _broker)
    broker.add_argument("--host", help="a further name or address for the certificate, and for new nodes")


def run(args: argparse.Namespace) -> int:
    args.act(args)
    return 0


def _list(args: argparse.Namespace) -> None:
    keyring = existing_keyring(args.data)
    print(f"Planner's public key (revision {keyring.revision}): {keyring.current.public}")
    for scheme_id, node in every_enrolled_node(args.data):
        print(f"{scheme_id} / {node.id}: {'REVOKED' if node.is_revoked else 'works ' + ', '.join(node.devices)}")
    for login in enrolled_logins(args.data):
        print(f"{login.scheme} / {login.name}: {'logs in as ' + login.user if login.password_hash else 'REVOKED'}")


def _rotate(args: argparse.Namespace) -> None:
    keyring = rotate_keyring(args.data)
    print(f"Planner's public key (revision {keyring.revision}): {keyring.current.public}")
    print("The service sends it to each node, which then refuses the old one. Back up the data folder again.")


def _renew(args: argparse.Namespace) -> None:
    scheme = load_any_scheme(args.scheme)
    if login := find_login(args.data, scheme.name, args.node):
        print(describe_login(change_password(args.data, login, args.out)))
    else:
        print(describe(renew(args.data, scheme, args.node, args.out)))
        print("Copy its `password` file to the node and restart the agent. Until then it runs on the plan it holds.")
    print(RELOAD)


def _revoke(args: argparse.Namespace) -> None:
    scheme_id = load_any_scheme(args.scheme).name
    if login := find_login(args.data, scheme_id, args.node):
        change_password(args.data, login, None)
        print(f"{args.node} is revoked{', in every scheme that it serves' * login.is_shared}.")
    else:
        revoke(args.data, scheme_id, args.node)
        print(f"{args.node} is revoked. If it is still wired in, it goes on with the plan that it holds.")
    print(RELOAD)


def _broker(args: argparse.Namespace) -> None:
    renew_broker(args.data, args.host)
    print("The broker has a new TLS key, and the service a new password. Restart them both.")
