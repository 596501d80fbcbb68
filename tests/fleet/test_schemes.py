"""Schemes are added, edited and removed under a running service."""

import math
import shutil

import pytest

from planner.service.schemes import watcher
from planner.service.schemes.versions import SchemeVersion
from tankwise.examples import example_path
from tests.service.support import NOON
from tests.service.test_serve import write_scheme
from userfiles.errors import InputError

on_sqlite = pytest.mark.parametrize("database_address", ["SQLite"], indirect=True)
on_postgresql = pytest.mark.parametrize("database_address", ["PostgreSQL"], indirect=True)


def demand_m3(service, name="one"):
    return service.engine.sites[name].scheme.tanks[0].daily_demand_m3


def test_a_bad_edit_leaves_the_last_good_scheme_even_after_a_restart(folder, caplog):
    service = folder.serve()
    folder.edit("one", "72", "8")
    service.refresh()
    fingerprint = service.engine.sites["one"].fingerprint
    folder.edit("one", "= 8", "= -8")
    folder.files["two"].with_name("states.csv").unlink()
    service.refresh()
    for one in (service, folder.serve()):
        assert (demand_m3(one), one.engine.sites["one"].fingerprint) == (8, fingerprint)
        assert one.engine.sites["two"].flows.in_state(frozenset("PA")).power_kw == 10
    assert caplog.text.count("daily_demand_m3") == 2


@on_sqlite
def test_a_new_scheme_is_taken_up_but_not_under_a_name_that_is_taken(folder, caplog):
    service = folder.serve()
    write_scheme(folder.path / "three", "three").with_name("states.csv").unlink()
    copy = write_scheme(folder.path / "a copy", "two")
    copy.write_text(copy.read_text().replace("72", "1"))
    service.refresh()
    assert service.engine.sites["three"].flows is None
    assert (demand_m3(service, "two"), demand_m3(folder.serve(), "two")) == (72, 72)
    assert 'has the name "two" too' in caplog.text


def test_a_deleted_scheme_is_dropped_after_a_while_and_carries_on_if_it_comes_back(folder, monkeypatch):
    service = folder.serve()
    jobs = {job.scheme: job for job in service.engine.decide(NOON).jobs}
    shutil.rmtree(folder.path / "two")
    service.refresh()
    assert "two" in service.engine.sites
    monkeypatch.setattr(watcher, "GRACE_S", 0)
    service.refresh()
    assert (list(service.engine.sites), list(folder.serve().engine.sites)) == (["one"], ["one"])
    assert service.engine.plan_request(jobs["two"], NOON) is None
    write_scheme(folder.path / "two", "two")
    service.refresh()
    assert service.engine.plan_request(jobs["two"], NOON).scheme.name == "two"


@on_sqlite
def test_a_moved_file_keeps_its_scheme_and_a_new_name_replaces_the_old(folder, monkeypatch):
    monkeypatch.setattr(watcher, "GRACE_S", 0)
    service = folder.serve()
    (folder.path / "one").rename(folder.path / "moved")
    folder.edit("two", '"two"', '"second"')
    for _ in range(2):
        service.refresh()
        assert sorted(service.engine.sites) == ["one", "second"]


@on_sqlite
def test_a_folder_that_is_not_mounted_loses_no_scheme(folder):
    folder.serve()
    folder.path.rename(folder.path.with_name("away"))
    assert len(folder.serve().engine.sites) == 2
    folder.path.mkdir()
    assert len(folder.serve().engine.sites) == 2


@on_sqlite
def test_on_sqlite_it_serves_only_what_it_is_given(folder):
    folder.serve()
    assert list(folder.serve([folder.files["two"]]).engine.sites) == ["two"]


@on_postgresql
def test_a_service_with_no_files_follows_and_decides_nothing_from_an_old_version(folder):
    first, second = folder.serve(), folder.serve([])
    first.engine.decide(NOON)
    folder.edit("one", "72", "8")
    first.refresh()
    assert NOON < second.engine.next_due_s() < math.inf
    assert not second.engine.decide(NOON).urgency
    second.refresh()
    assert (demand_m3(second), list(second.engine.decide(NOON).urgency)) == (8, ["one"])


@on_postgresql
def test_a_further_service_must_have_the_same_signing_key(folder):
    folder.serve()
    shutil.rmtree(folder.data / "keys")
    with pytest.raises(InputError, match="Copy the keys folder"):
        folder.serve([])


@on_sqlite
@pytest.mark.parametrize("example", ["village-12", "two-sources"])
def test_the_stored_copy_needs_none_of_the_files(folder, example):
    shutil.copytree(example_path(example), folder.path / example)
    file = folder.path / example / "scheme.toml"
    file.write_text(file.read_text().replace('"network.inp"', f"'{file.with_name('network.inp')}'"))
    (before,) = folder.serve([file]).engine.sites.values()
    shutil.rmtree(file.parent)
    (after,) = folder.serve([file]).engine.sites.values()
    on = frozenset([*before.scheme.pump_ids, *before.scheme.tank_ids[:2]])
    assert (after.fingerprint, after.nodes) == (before.fingerprint, before.nodes)
    assert after.flows.in_state(on).inflow_lps == pytest.approx(before.flows.in_state(on).inflow_lps)


@on_sqlite
def test_a_bare_network_is_stored_too(folder):
    shutil.copy(example_path("hill-town/network.inp"), folder.path)
    (file := folder.path / "town.toml").write_text(f"network.file = '{folder.path / 'network.inp'}'")
    before = folder.serve([file]).engine.sites["town"]
    (folder.path / "network.inp").unlink()
    assert folder.serve([file]).engine.sites["town"].flows.pump_ids == before.scheme.pump_ids


def test_a_stored_copy_cannot_write_outside_its_folder(tmp_path):
    with pytest.raises(InputError, match="outside"):
        SchemeVersion(files={str(tmp_path / "x.toml"): b""}, nodes=()).load()
    assert not list(tmp_path.iterdir())
