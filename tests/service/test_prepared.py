import sqlite3
from contextlib import closing

import pytest
from sqlalchemy import bindparam, select, update
from sqlalchemy.exc import OperationalError

from planner.store import tables
from planner.store.database import Database, upsert
from planner.store.prepared import Prepared, placeholders

DRAW = tables.draws.c
SOME = select(tables.draws).where(DRAW.tank.in_(bindparam("tanks")), DRAW.lps > 0).order_by(DRAW.tank).limit(5)
SET = Prepared(update(tables.draws).where(DRAW.tank == bindparam("id")).values(placeholders("lps")))


def add_draws(database):
    rows = [{"scheme": "s", "tank": tank, "hour_s": 0, "lps": 1.5, "is_lower_bound": tank == "A"} for tank in "ABC"]
    with database.begin() as connection:
        upsert(connection, tables.draws, rows)


def test_a_prepared_statement_gives_what_sqlalchemy_does_and_is_rolled_back_with_its_transaction(database):
    add_draws(database)
    with pytest.raises(KeyError), database.begin() as connection:
        assert [SET.run(connection, {"id": tank, "lps": 0}) for tank in "AZ"] == [1, 0]
        raise KeyError
    prepared = Prepared(SOME)
    with database.begin() as connection:
        for tanks, count in (["A", "C"], 2), (["B"], 1), ([], 0):
            rows, usual = prepared.rows(connection, {"tanks": tanks}), connection.execute(SOME, {"tanks": tanks})
            assert len(rows) == count
            assert repr([row._asdict() for row in rows]) == repr([row._asdict() for row in usual])


def test_a_locked_file_is_an_outage_to_a_prepared_statement_too(tmp_path):
    add_draws(database := Database.open(tmp_path / "locked.db"))
    with closing(sqlite3.connect(tmp_path / "locked.db")) as other:
        other.execute("BEGIN IMMEDIATE")
        with pytest.raises(OperationalError, match="locked"), database.begin() as connection:
            connection.exec_driver_sql("PRAGMA busy_timeout = 0")
            SET.run(connection, {"id": "A", "lps": 2})
