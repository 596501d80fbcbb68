"""`tankwise user`: the people and tokens that may use the web page and the API."""

import argparse
import contextlib
import getpass
import sys
from collections.abc import Callable

from sqlalchemy import Connection, select

from planner.service.installation import open_database
from planner.settings import read_settings
from planner.store import tables
from planner.web.auth import accounts, credentials
from planner.web.auth.accounts import EVERY_SCHEME, Role
from tankwise.arguments import actions_of
from userfiles.errors import InputError, suggest
from userfiles.text import tidy

_Act = Callable[[Connection, argparse.Namespace], str]


def configure(parser: argparse.ArgumentParser) -> None:
    add_action = actions_of(parser)

    def action(name: str, summary: str, act: _Act) -> argparse.ArgumentParser:
        """One that is about a person."""
        command = add_action(name, summary, act)
        command.add_argument("name", metavar="NAME")
        return command

    adding = action("add", "add a person, asking for their password (or reading it from standard input)", _add)
    adding.add_argument("--no-password", action="store_true", help="for a program, which will only use a token")
    giving = action("role", "give, change or take away a role", _role)
    for command, more in ((adding, []), (giving, ["none"])):
        powers = "a viewer looks, an operator also acts, and an admin also gives roles"
        command.add_argument("role", choices=[*(role.value for role in Role), *more], help=powers)
        where = command.add_mutually_exclusive_group(required=True)
        where.add_argument("--scheme", type=_text, action="append", help="a scheme's name; it may be repeated")
        where.add_argument("--all-schemes", action="store_true", help="those of today and any that are added")
    action("password", "set a new password, and sign the person out everywhere", _password)
    action("token", "make and print an API token, which has the person's roles", _token).add_argument(
        "label", type=_text, metavar="LABEL", help="what it is for, such as prometheus"
    )
    action("revoke", "end one API token, or with no label all tokens and sessions", _revoke).add_argument(
        "label", type=_text, nargs="?", metavar="LABEL"
    )
    action("remove", "remove a person; what they did stays in the log", _remove)
    add_action("list", "show everyone, with their roles and the labels of their tokens", _list)
    parser.epilog = "To begin: tankwise user add NAME admin --all-schemes. Changes take effect at once."


def _text(given: str) -> str:
    """Bytes that the terminal's encoding cannot read could not be stored."""
    return tidy(given.encode(errors="replace").decode())


def run(args: argparse.Namespace) -> int:
    if args.act is not _add and not args.data.is_dir():
        raise InputError(args.data, "there is no such data folder", "Give the service's with --data.")
    if "name" in args:
        args.name = accounts.user_name(args.name)
    database = open_database(args.data, read_settings(args.data))
    with contextlib.closing(database), database.begin() as connection:
        outcome = args.act(connection, args)
    print(outcome)
    return 0


def _add(connection: Connection, args: argparse.Namespace) -> str:
    accounts.add_user(connection, args.name, None if args.no_password else _asked_password())
    return _role(connection, args)


def _role(connection: Connection, args: argparse.Namespace) -> str:
    role = None if args.role == "none" else Role(args.role)
    known, held = set(connection.scalars(select(tables.schemes.c.scheme))), accounts.person(connection, args.name).roles
    for scheme in args.scheme or [EVERY_SCHEME]:
        if args.scheme and not scheme:
            raise InputError("--scheme", "it is empty", "Give the name in the scheme's file.")
        if args.scheme and known and scheme not in known and scheme not in held:
            print(f'No scheme "{scheme}" has been served yet. {suggest(scheme, sorted(known))}', file=sys.stderr)
        accounts.set_role(connection, args.name, scheme, role)
    return _described(connection, accounts.person(connection, args.name))


def _password(connection: Connection, args: argparse.Namespace) -> str:
    accounts.check_user(connection, args.name)
    accounts.set_password(connection, args.name, _asked_password())
    return f"{args.name} has a new password."


def _token(connection: Connection, args: argparse.Namespace) -> str:
    accounts.check_user(connection, args.name)
    if not args.label or args.label in credentials.token_labels(connection, args.name):
        raise InputError("LABEL", "it is empty, or one of their tokens has it", "Give another, or revoke that token.")
    return credentials.issue(connection, args.name, credentials.Kind.TOKEN, args.label)


def _revoke(connection: Connection, args: argparse.Namespace) -> str:
    accounts.check_user(connection, args.name)
    if not credentials.revoke(connection, args.name, args.label) and args.label is not None:
        raise InputError("LABEL", f'{args.name} has no token "{args.label}"', "`tankwise user list` shows them.")
    return f"The token {args.label} is revoked." if args.label else f"{args.name} has no tokens or sessions now."


def _remove(connection: Connection, args: argparse.Namespace) -> str:
    accounts.remove_user(connection, args.name)
    return f"{args.name} is removed."


def _list(connection: Connection, _args: argparse.Namespace) -> str:
    lines = [_described(connection, person) for person in accounts.people(connection)]
    return "\n".join(lines) or "There is nobody yet. Begin with: tankwise user add NAME admin --all-schemes"


def _described(connection: Connection, person: accounts.Person) -> str:
    roles = ", ".join(f"{role} of {scheme or 'every scheme'}" for scheme, role in person.roles.items())
    labels = ", ".join(credentials.token_labels(connection, person.name))
    return f"{person.name}: {roles or 'no role'}{labels and f'; tokens: {labels}'}"


def _asked_password() -> str:
    """Never an argument, which other users of the machine could see."""
    try:
        if not sys.stdin.isatty():
            return accounts.hashed(sys.stdin.readline(1000).rstrip("\r\n"))
        if (password := getpass.getpass("Password: ")) != getpass.getpass("The same again: "):
            raise InputError("password", "the two differ", "Run the command again.")
    except (EOFError, UnicodeDecodeError):
        raise InputError("password", "none could be read", "Type it, or pipe it in as one line of UTF-8.") from None
    return accounts.hashed(password)
