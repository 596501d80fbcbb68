"""tankwise db: backs up, restores or moves the service's database."""

import argparse
import re
import tomllib
from contextlib import closing, suppress
from pathlib import Path

from planner.enrolment.folder import write_private
from planner.service.installation import database_address
from planner.service.maintenance import backups
from planner.settings import read_settings
from planner.store.database import Database
from tankwise.arguments import actions_of
from userfiles.errors import InputError
from userfiles.text import read_text
from userfiles.toml import toml_string


def configure(parser: argparse.ArgumentParser) -> None:
    action = actions_of(parser)
    backup = action("backup", "write the whole database to one checked file, while the service runs", _back_up)
    backup.add_argument("file", type=Path, metavar="FILE", help="a new file; the keys are not in it")
    summary = "put a backup into the database, of either kind, while the service runs or before it does"
    restore = action("restore", summary, _restore)
    restore.add_argument("file", type=Path, metavar="FILE", help="what `tankwise db backup` wrote")
    restore.add_argument(
        "--replace", action="store_true", help="if the database is not empty: lose what it has stored since the backup"
    )
    summary = "move a stopped service's SQLite database into PostgreSQL, and name that in service.toml"
    action("move", summary, _move).add_argument(
        "url", metavar="URL", help="postgresql://USER@HOST/NAME, an empty database; put its password in ~/.pgpass"
    )


def run(args: argparse.Namespace) -> int:
    words, counts = args.act(args, database_address(args.data, read_settings(args.data)))
    print(f"{words}: {sum(counts.values()):,} rows, of which {counts['readings']:,} are readings.")
    return 0


def _back_up(args: argparse.Namespace, address: Path | str) -> tuple[str, backups.Counts]:
    if args.file.exists():
        raise InputError(args.file, "it is there already", "Give a new file's name, or delete that one first.")
    with closing(Database.open(_existing(address))) as database:
        return f"Backed up to {args.file}", backups.back_up(database, args.file)


def _restore(args: argparse.Namespace, address: Path | str) -> tuple[str, backups.Counts]:
    with backups.opened_backup(args.file, args.data) as backup, closing(Database.open(address)) as database:
        return f"Restored into {database.place}", backups.restore(backup, database, args.replace)


def _move(args: argparse.Namespace, address: Path | str) -> tuple[str, backups.Counts]:
    file = args.data / "service.toml"
    if not isinstance(address, Path):
        remedy = "To change servers, use `tankwise db backup` and `restore`."
        raise InputError(file, "it names PostgreSQL already", remedy)
    if "://" not in args.url:
        raise InputError("URL", "that is not a PostgreSQL address", "Give postgresql://USER@HOST/NAME.")
    settings = _settings_with_database(args.url, file)
    with backups.held_alone(Path(_existing(address))) as source, closing(Database.open(args.url)) as target:
        counts = backups.copy_into(source, target)
        write_private(file, settings)
    print(f"{file} now names PostgreSQL. {address} is as it was, and is no longer used.")
    return f"Moved into {target.place}", counts


def _existing(address: Path | str) -> Path | str:
    if isinstance(address, Path) and not address.is_file():
        raise InputError(address, "there is no database here", "Give the service's folder with --data.")
    return address


def _settings_with_database(url: str, file: Path) -> str:
    """The file's text with its comments and other settings kept."""
    old = read_text(file) if file.exists() else ""
    others = re.sub(r"""(?m)^[ \t]*["']?database["']?[ \t]*=.*\n?""", "", old, count=1)
    new = f"database = {toml_string(url)}\n{others}"
    with suppress(tomllib.TOMLDecodeError):
        if tomllib.loads(new) == tomllib.loads(old) | {"database": url}:
            return new
    raise InputError(file, "it cannot be edited safely", "Put its `database` on one line, and save it as UTF-8.")
