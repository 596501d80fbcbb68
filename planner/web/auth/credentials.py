"""Random secrets that stand for a person. Only their digests are stored."""

import hashlib
import secrets
import time
from enum import StrEnum

from sqlalchemy import Connection, delete, insert, or_, select

from planner.scheme.model import DAY_S
from planner.store.tables import credentials

_ROW = credentials.c


class Kind(StrEnum):
    SESSION = "session"
    TOKEN = "token"
    INVITATION = "invitation"
    """To choose a first password."""
    GUEST = "guest"
    """The demo's link, which opens a session."""


LIFE_S = {Kind.SESSION: 30 * DAY_S, Kind.INVITATION: 3 * DAY_S}


def new_secret() -> str:
    return f"tw_{secrets.token_urlsafe(24)}"


def digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()


def issue(connection: Connection, name: str, kind: Kind, label: str = "") -> str:
    secret, now_s = new_secret(), int(time.time())
    connection.execute(delete(credentials).where(_ROW.expires_s <= now_s))
    row = {"digest": digest(secret), "name": name, "kind": kind, "label": label}
    connection.execute(insert(credentials), row | {"expires_s": now_s + LIFE_S[kind] if kind in LIFE_S else None})
    return secret


def holder(connection: Connection, secret: str, kind: Kind) -> str | None:
    is_live = or_(_ROW.expires_s.is_(None), _ROW.expires_s > int(time.time()))
    name: str | None = connection.scalar(
        select(_ROW.name).where(_ROW.digest == digest(secret), _ROW.kind == kind, is_live)
    )
    return name


def end(connection: Connection, secret: str) -> bool:
    """False if it had ended already."""
    return bool(connection.execute(delete(credentials).where(_ROW.digest == digest(secret))).rowcount)


def token_labels(connection: Connection, name: str) -> list[str]:
    query = select(_ROW.label).where(_ROW.name == name, _ROW.kind == Kind.TOKEN).order_by(_ROW.label)
    return list(connection.scalars(query))


def revoke(connection: Connection, name: str, label: str | None = None) -> int:
    """One API token, or all of the person's tokens and sessions. It gives how many there were."""
    which = () if label is None else (_ROW.kind == Kind.TOKEN, _ROW.label == label)
    return connection.execute(delete(credentials).where(_ROW.name == name, *which)).rowcount
