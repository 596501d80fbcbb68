"""Checks a password, under limits on guessing that all of a database's processes share."""

import ipaddress
import logging
import math
import time

from fastapi import HTTPException
from sqlalchemy import Connection, delete, update

from planner.store.database import Database, insert_new
from planner.store.tables import attempts
from planner.web.auth import accounts
from planner.web.auth.credentials import digest

log = logging.getLogger(__name__)

WINDOW_S = 900
# A stranger's five wrong guesses shut out only the stranger. Many phones may share a carrier's address.
MAX_FOR_PAIR, MAX_FOR_ADDRESS, MAX_FOR_NAME = 5, 50, 50
_ROW = attempts.c


def is_right(database: Database, name: str, password: str, address: str) -> bool:
    """An attempt is counted before it is checked, so that many at once cannot slip under the limit."""
    network, now_s = _network(address), int(time.time())
    pair, by_address, by_name = (digest(repr(key)) for key in ((name, network), (None, network), (name, None)))
    with database.begin() as connection:
        connection.execute(delete(attempts).where(_ROW.since_s <= now_s - WINDOW_S))
    # The address first, so that one that is shut out can add no more rows.
    for key, max_tries in ((by_address, MAX_FOR_ADDRESS), (pair, MAX_FOR_PAIR), (by_name, MAX_FOR_NAME)):
        with database.begin() as connection:
            tries, since_s = _count(connection, key, now_s)
        if tries > max_tries:
            wait_s = since_s + WINDOW_S - now_s
            message = f"There have been too many wrong passwords. Try again in {math.ceil(wait_s / 60)} min."
            raise HTTPException(429, message, {"Retry-After": str(wait_s)})
    with database.begin() as connection:
        password_hash = accounts.password_hash_of(connection, name)
    if not accounts.is_password(password_hash, password):
        log.warning("A wrong name or password from %s", address)
        return False
    with database.begin() as connection:
        connection.execute(delete(attempts).where(_ROW.key == pair))
        for key in (by_address, by_name):
            connection.execute(update(attempts).where(_ROW.key == key).values(tries=_ROW.tries - 1))
    return True


def _count(connection: Connection, key: str, now_s: int) -> tuple[int, int]:
    connection.execute(insert_new(connection, attempts), {"key": key, "since_s": now_s, "tries": 0})
    counting = update(attempts).where(_ROW.key == key).values(tries=_ROW.tries + 1)
    tries, since_s = connection.execute(counting.returning(_ROW.tries, _ROW.since_s)).first() or (1, now_s)
    return tries, since_s


def _network(address: str) -> str:
    """One IPv6 subscriber has a whole /64."""
    try:
        parsed = ipaddress.ip_address(address)
    except ValueError:
        return address
    if isinstance(parsed, ipaddress.IPv6Address):
        return str(parsed.ipv4_mapped or ipaddress.ip_network((int(parsed), 64), strict=False))
    return address
