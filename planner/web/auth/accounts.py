"""People, their passwords and their roles."""

import threading
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum

from argon2 import PasswordHasher
from argon2.exceptions import InvalidHashError, VerificationError
from sqlalchemy import Connection, delete, select, update

from planner.store.database import insert_new, upsert
from planner.store.tables import credentials, roles, users
from userfiles.errors import InputError
from userfiles.text import tidy

EVERY_SCHEME = ""
SHORTEST_PASSWORD, _LONGEST_PASSWORD = 10, 256

_HASHER = PasswordHasher(time_cost=2, memory_cost=19 * 1024, parallelism=1)
_HASHING = threading.Semaphore(2)  # many sign-ins at once must not take all the memory and cores


class Role(StrEnum):
    """Each may do all that the ones before it may."""

    VIEWER = "viewer"
    OPERATOR = "operator"
    ADMIN = "admin"

    def includes(self, other: "Role") -> bool:
        return list(Role).index(self) >= list(Role).index(other)


@dataclass(frozen=True)
class Person:
    name: str
    roles: Mapping[str, Role]

    def role_in(self, scheme: str) -> Role | None:
        held = [self.roles[key] for key in (scheme, EVERY_SCHEME) if key in self.roles]
        return max(held, key=list(Role).index, default=None)


def user_name(text: str) -> str:
    """As it is stored. A phone capitalises the first letter, and adds a space after it."""
    name = tidy(text).lower()
    if not 0 < len(name) <= 64 or any(unicodedata.category(letter) in ("Cc", "Cs") for letter in name):
        raise InputError("name", "it is empty, too long or not plain text", "Give 1 to 64 letters.")
    return name


def hashed(password: str) -> str:
    if not SHORTEST_PASSWORD <= len(password) <= _LONGEST_PASSWORD or len(set(password)) < 4:
        remedy = f"Give {SHORTEST_PASSWORD} to {_LONGEST_PASSWORD} characters; a few unrelated words do well."
        raise InputError("password", "it is too short, too long or too plain", remedy)
    with _HASHING:
        return _HASHER.hash(_as_typed(password))


def is_password(password_hash: str | None, password: str) -> bool:
    """It takes as long with no hash, so that the time does not tell which names exist."""
    with _HASHING:
        if password_hash is None:
            _HASHER.hash(_as_typed(password))
            return False
        try:
            return _HASHER.verify(password_hash, _as_typed(password))
        except (VerificationError, InvalidHashError):
            return False


def add_user(connection: Connection, name: str, password_hash: str | None = None) -> None:
    adding = insert_new(connection, users).values(name=name, password_hash=password_hash).returning(users.c.name)
    if connection.scalar(adding) is None:
        raise InputError("name", f'"{name}" is taken', "Choose another, or give that person a role.")


def remove_user(connection: Connection, name: str) -> None:
    check_user(connection, name)
    for table in (credentials, roles, users):
        connection.execute(delete(table).where(table.c.name == name))


def check_user(connection: Connection, name: str) -> None:
    if connection.scalar(select(users.c.name).where(users.c.name == name)) is None:
        raise InputError("name", f'nobody is called "{name}"', "Check the spelling, or add them first.")


def password_hash_of(connection: Connection, name: str) -> str | None:
    found: str | None = connection.scalar(select(users.c.password_hash).where(users.c.name == name))
    return found


def set_password(connection: Connection, name: str, password_hash: str) -> None:
    """It ends the person's sessions and invitations. Their API tokens stay."""
    check_user(connection, name)
    connection.execute(update(users).where(users.c.name == name).values(password_hash=password_hash))
    connection.execute(delete(credentials).where(credentials.c.name == name, credentials.c.kind != "token"))


def set_role(connection: Connection, name: str, scheme: str, role: Role | None) -> None:
    check_user(connection, name)
    if role:
        upsert(connection, roles, [{"name": name, "scheme": scheme, "role": role}])
    else:
        connection.execute(delete(roles).where(roles.c.name == name, roles.c.scheme == scheme))


def person(connection: Connection, name: str) -> Person:
    held = connection.execute(select(roles.c.scheme, roles.c.role).where(roles.c.name == name).order_by(roles.c.scheme))
    return Person(name, {scheme: Role(role) for scheme, role in held})


def people(connection: Connection, scheme: str | None = None) -> list[Person]:
    """Everyone, or those with a role in one scheme."""
    query = select(users.c.name).order_by(users.c.name)
    if scheme is not None:
        query = query.where(users.c.name.in_(select(roles.c.name).where(roles.c.scheme.in_([scheme, EVERY_SCHEME]))))
    return [person(connection, name) for name in connection.scalars(query).all()]


def _as_typed(password: str) -> bytes:
    """Keyboards differ in how they spell one letter."""
    return unicodedata.normalize("NFKC", password).encode(errors="replace")
