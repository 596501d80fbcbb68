"""`tankwise db`, on both kinds of database."""

import sqlite3
import threading
from contextlib import closing

import pytest
from sqlalchemy import func, insert, select

from agent.protocol.uplink import DeviceReading, Reading, Telemetry
from planner.service.maintenance import backups
from planner.settings import read_settings
from planner.store import tables
from planner.store.database import Database, insert_new
from tankwise.cli import main
from tests.fleet.support import write_settings
from tests.service.support import HOUR, NOON, Bench

SAMPLES = {str: 'नल\'s "%s" \\ 🚰', int: 2**31 - 1, float: 0.1 + 0.2, bool: True}


def fill(database):
    """A scheme that has run, and at least one row in every table, whoever declares it."""
    bench = Bench(database=database).run(900)
    odd = DeviceReading(level_m=-0.0, volume_m3=5e-324, flow_lps=1.7e308, total_m3=1e22)
    bench.say("A", Telemetry(stream="odd", readings=[Reading(seq=2**53 - 2, at_s=1, devices={"A": odd})]))
    with database.begin() as connection:
        for table in tables.metadata.sorted_tables:
            if table not in (tables.schemes, tables.inbox, tables.events):
                row = {c.name: SAMPLES[c.type.python_type] for c in table.c if c is not table.autoincrement_column}
                connection.execute(insert_new(connection, table), row)
    bench.say("A", bench.nodes["A"].status())
    return bench


def contents(database, but=()):
    with database.begin() as connection:
        return {
            table.name: {tuple(row) for row in connection.execute(select(table))}
            for table in tables.metadata.sorted_tables
            if table not in but
        }


def db(data, *words):
    return main(["db", *map(str, words), "--data", str(data)])


def test_a_move_takes_every_table_and_the_service_carries_on(tmp_path, postgresql):
    (tmp_path / "service.toml").write_text('# ours\ndatabase = "old.db"\n[planning]\neffort = 2\n')
    url = postgresql.new_database()
    with closing(Database.open(tmp_path / "old.db")) as old:
        bench, before = fill(old), contents(old)
    assert all(before.values())
    assert db(tmp_path, "move", url) == 0
    assert (tmp_path / "service.toml").read_text() == f'database = "{url}"\n# ours\n[planning]\neffort = 2\n'
    with closing(Database.open(url)) as bench.database:
        assert contents(bench.database) == before
        bench.restart()
        bench.act().override("C", True, bench.now + HOUR)
        assert "C" in bench.run(600).on()


def test_a_move_is_refused_while_the_service_runs_or_into_a_database_in_use(tmp_path, postgresql, capsys):
    url = postgresql.new_database()
    with closing(Database.open(tmp_path / "tankwise.db")) as running:
        Bench(database=running)
        assert (db(tmp_path, "move", url), "it is in use" in capsys.readouterr().err) == (2, True)
    with closing(Database.open(url)) as other:
        Bench(database=other)
    assert (db(tmp_path, "move", url), "not empty" in capsys.readouterr().err) == (2, True)
    assert read_settings(tmp_path).database is None


def test_a_copy_that_differs_is_not_kept(tmp_path, database, monkeypatch, capsys):
    with closing(Database.open(tmp_path / "from.db")) as source:
        fill(source)
        whole = backups.insert_many
        monkeypatch.setattr(backups, "insert_many", lambda c, t, rows: whole(c, t, rows[t is tables.readings :]))
        with pytest.raises(backups.InputError, match="readings: the copy differs"):
            backups.copy_into(source, database)
    assert not any(contents(database).values())


def test_a_backup_is_of_one_moment_while_another_process_writes(tmp_path, database, database_address):
    data, stop = write_settings(tmp_path / "data", database_address), threading.Event()
    before = contents(fill(database).database, but=[tables.schemes, tables.nodes, tables.events])

    def write():
        while not stop.wait(0.001):
            with database.begin() as connection:
                serial = connection.scalar(select(func.count()).select_from(tables.nodes))
                connection.execute(insert(tables.nodes), {"scheme": "x", "node": str(serial), "heard_s": 0})
                connection.execute(insert(tables.events), {"scheme": "x", "time_s": 0, "kind": "", "message": ""})

    writer = threading.Thread(target=write)
    writer.start()
    try:
        assert db(data, "backup", tmp_path / "a folder" / "backup?.db") == 0
    finally:
        stop.set()
        writer.join()
    (file,) = (tmp_path / "a folder").iterdir()
    saved = file.read_bytes()
    assert (file.stat().st_mode & 0o777, db(tmp_path / "new", "restore", file), file.read_bytes()) == (0o600, 0, saved)
    with closing(Database.open(tmp_path / "new" / "tankwise.db")) as restored:
        after = contents(restored)
    assert {name: after[name] for name in before} == before
    assert sum("x" in row for row in after["nodes"]) == sum("x" in row for row in after["events"]) > 0


def test_a_restore_under_a_running_service_turns_back_history_but_not_what_the_nodes_hold(
    tmp_path, database, database_address, capsys
):
    data, bench = write_settings(tmp_path / "data", database_address), Bench(database=database).run(600)
    assert db(data, "backup", tmp_path / "backup.db") == 0
    for _ in range(2):
        bench.act().replan()
        bench.run(900)
    holdings = bench.state.rollout.timelines
    assert (db(data, "restore", tmp_path / "backup.db"), "--replace" in capsys.readouterr().err) == (2, True)
    assert db(data, "restore", tmp_path / "backup.db", "--replace") == 0
    assert (len(bench.plans), bench.state.rollout.timelines) == (1, holdings)
    with database.begin() as connection:
        assert connection.scalar(select(func.max(tables.readings.c.time_s))) == NOON + 600
    assert bench.run(HOUR).reasons() == [["A backup was restored"]]


def test_wrong_files_and_folders_are_refused_and_change_nothing(tmp_path, capsys):
    data, good = tmp_path / "data", tmp_path / "good.db"
    with closing(Database.open(data / "tankwise.db")) as database:
        before = contents(fill(database).database)
        assert db(data, "backup", good) == 0
        (tmp_path / "cut.db").write_bytes(good.read_bytes()[:50_000])
        (tmp_path / "text.db").write_text("a,b\n" * 100)
        (tmp_path / "empty.db").touch()
        (tmp_path / "later.db").write_bytes(good.read_bytes())
        with closing(sqlite3.connect(tmp_path / "later.db")) as later, later:
            later.execute("UPDATE alembic_version SET version_num = '999'")
        for folder, words, cause in [
            (data, ["backup", good], "there already"),
            (data, ["backup", good / "inside"], "was not made"),
            (tmp_path / "typo", ["backup", tmp_path / "new.db"], "no database here"),
            (data, ["move", "other.db"], "not a PostgreSQL address"),
            (data, ["restore", tmp_path / "none.db", "--replace"], "no such file"),
            (data, ["restore", tmp_path / "later.db", "--replace"], "later.db: a later release"),
            *((data, ["restore", tmp_path / f"{n}.db", "--replace"], "not a backup") for n in ("cut", "text", "empty")),
        ]:
            assert (db(folder, *words), cause in capsys.readouterr().err) == (2, True), words
        assert contents(database) == before
