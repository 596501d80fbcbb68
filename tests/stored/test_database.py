"""The release's database, backup and data folder, opened by today's commands and service."""

import json
import tomllib
from contextlib import closing

import pytest

from planner.settings import read_settings
from tankwise.cli import main
from tests.stored.support import (
    NODES,
    RELEASE,
    ROWS,
    SCHEMES,
    Copy,
    Pi,
    Service,
    losses,
    released_state,
    rows,
    run_together,
    unzipped,
)


def assert_rows_kept(copy, but=()):
    """A migration may add tables, columns, and keys within a JSON document."""
    for table in ROWS.keys() - set(but):
        documents = {"state", "body"} & ROWS[table][0].keys() if table != "outbox" else set()
        plain = [name for name in ROWS[table][0] if name not in documents]

        def keyed(its, plain=plain):
            return {tuple(row[name] for name in plain): row for row in its}

        released, today = keyed(ROWS[table]), keyed(copy.sql(f"SELECT * FROM {table}"))
        assert released.keys() - today.keys() == set(), table
        for key, row in released.items():
            for name in documents:
                assert losses(json.loads(row[name]), json.loads(today[key][name]), table) == []


def test_opening_the_database_keeps_every_row(copy, capsys):
    assert main(["user", "list", "--data", str(copy.data)]) == 0
    assert [line.partition(":")[0] for line in capsys.readouterr().out.splitlines()] == sorted(
        row["name"] for row in rows("users")
    )
    assert_rows_kept(copy)


def test_the_backup_restores(empty, tmp_path):
    (backup := tmp_path / "backup.db").write_bytes(unzipped("backup.db.gz"))
    assert main(["db", "restore", str(backup), "--data", str(empty.data)]) == 0
    assert_rows_kept(empty, but=["schemes"])
    for scheme in SCHEMES:
        released, today = released_state(scheme), empty.state(scheme)
        # A restore turns the plan that was being made into a request for a new one.
        planning, requests = released.pop("planning") or {"reasons": []}, released.pop("wishes")
        assert losses(released, today) == []
        reasons = [request["reason"] for request in requests] + planning["reasons"]
        assert losses(reasons, [request["reason"] for request in today["wishes"][:-1]]) == []
    with closing(Service(empty)) as service:
        assert service.get("villages/plan")["number"] == len(rows("plans", scheme="villages"))


def test_the_database_moves_to_postgresql(files, postgresql, tmp_path):
    url = postgresql.new_database()
    assert main(["db", "move", url, "--data", str(files.load_database().data)]) == 0
    assert_rows_kept(Copy(tmp_path / "moved", url))


def test_the_service_finishes_the_rollout_and_then_makes_the_plan_that_was_asked_for(service):
    copy, released = service.copy, released_state("villages")
    held = released["rollout"]["holdings"]["pump"]
    assert released["rollout"]["step"] == "switch" and held["acknowledged"] < held["issued"][-1]["revision"]
    pump, *tanks = (Pi(copy.nodes / name) for name in NODES)
    service.resume()

    # No valve may give up its part of the old plan while the pump's node may still be running that.
    run_together(service, tanks, 3)
    assert losses(released["rollout"], copy.state("villages")["rollout"]) == []

    run_together(service, [pump, *tanks], 4)
    state = copy.state("villages")
    assert state["rollout"]["step"] == "done"
    assert state["nodes"]["pump"]["revision"] == held["issued"][-1]["revision"]
    assert state["nodes"]["east"]["revision"] > released["nodes"]["east"]["revision"]
    overrides = service.get("villages")["overrides"]
    assert [(one["device"], one["pending"]) for one in overrides] == [("west", False), ("east", False)]

    number = service.get("villages/plan")["number"]
    service.plan("villages")
    run_together(service, [pump, *tanks], 6)
    plan = service.get("villages/plan")
    assert plan["number"] == number + 1 and copy.state("villages")["rollout"]["step"] == "done"
    assert plan["reasons"] == [reason["message"] for reason in released["planning"]["reasons"]]
    [cut] = [notice for notice in released["notices"] if notice["tank"] is None]
    runs = copy.state("villages")["nodes"]["pump"]["timeline"]["schedules"]["pump"]["on"]
    assert runs and all(end_s <= cut["start_s"] or cut["end_s"] <= start_s for start_s, end_s in runs)


@pytest.mark.parametrize("scheme", ["two-sources", "hill-town"])
def test_the_other_kinds_of_scheme_replan_from_their_stored_plans(files, scheme):
    with closing(Service(files.load_database())) as service:
        service.resume()
        service.decide()
        service.plan(scheme)
        plan = service.get(f"{scheme}/plan")
        assert plan["number"] == len(rows("plans", scheme=scheme)) + 1 and any(slot["on"] for slot in plan["slots"])
        assert any(packet.topic.startswith(f"tankwise/v1/{scheme}/") for packet in service.decide() if packet.retain)


def test_an_upgrade_is_not_taken_for_an_edit_and_forgets_nothing_in_force(service):
    service.resume()
    service.decide()
    for scheme in SCHEMES:
        released, today = released_state(scheme), service.copy.state(scheme)
        kept = ("fingerprint", "plan_tracks", "bands", "notices", "out_of_service", "faults", "full", "drive")
        assert losses({key: released[key] for key in kept}, today, scheme) == []
        assert [one["device"] for one in today["overrides"]] == [one["device"] for one in released["overrides"]]
    # Nothing has begun or ended, so the names under which the release knew the circumstances must still match.
    assert service.copy.state("two-sources")["changes"].keys() == released_state("two-sources")["changes"].keys()
    assert service.copy.sql("SELECT * FROM inbox") == []


def test_a_service_with_no_scheme_files_runs_the_stored_versions(postgresql, tmp_path):
    with closing(Service(Copy(tmp_path, postgresql.new_database()).load_database(), paths=[])) as service:
        for scheme in SCHEMES:
            assert service.get(scheme)["devices"]
        service.decide()
        assert service.copy.state("villages")["fingerprint"] == released_state("villages")["fingerprint"]


def test_every_setting_keeps_its_name_and_its_value():
    written = tomllib.loads((RELEASE / "data" / "service.toml").read_text("utf-8"))
    assert losses(written, json.loads(read_settings(RELEASE / "data").model_dump_json())) == []


def test_the_keys_and_enrolled_nodes_are_kept_when_another_node_is_renewed(files, capsys):
    data, kept = ["--data", str(files.data)], ("keys/signing.toml", "keys/ca.key", "broker/ca.crt", "broker/server.pem")
    assert main(["keys", "list", *data]) == 0
    listed = capsys.readouterr().out
    assert "revision 1" in listed and "two-sources / Koppa: REVOKED" in listed and "villages / ಕೆರೆ 2" in listed

    scheme = str(files.schemes / "villages" / "scheme.toml")
    assert main(["keys", "renew", scheme, "east", *data, "--out", str(files.folder / "new")]) == 0
    for name in kept:
        assert (files.data / name).read_bytes() == (RELEASE / "data" / name).read_bytes()

    def changed(name):
        old, new = (
            set((folder / "broker" / name).read_text("utf-8").splitlines()) for folder in (RELEASE / "data", files.data)
        )
        return {line.partition(":")[0] for line in old - new if not line.startswith("#")}

    assert changed("acl") == set() and changed("passwords") == {"planner", "east@villages"}
