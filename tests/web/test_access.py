import re

import pytest

from planner.monitoring.totals.daily import Totals
from planner.web.app import ROUTERS
from planner.web.auth import attempts, credentials
from planner.web.auth.access import COOKIE
from tests.service.support import DAY, three_tanks
from tests.web.support import PASSWORD, Served, add_person

SCHEME, HERE = "secret-valley", "/schemes/three"
ROUTES = [(method, route.path_format) for router in ROUTERS for route in router.routes for method in route.methods]
OPEN_TO_ALL = {"/healthz", "/login", "/static/{name}", "/enter/{secret}", "/welcome/{secret}"}
UNTIL = "2027-01-15T15:00"
CHANGES = [
    {"action": "replan"},
    {"action": "override", "device": "A", "on": True, "until": UNTIL},
    {"action": "end_override", "device": "A"},
    {"action": "set_service", "tank": "B", "in_service": False},
    {"action": "announce", "start": "2027-01-15T14:00", "until": UNTIL},
    {"action": "withdraw", "start": "2027-01-15T14:00", "until": UNTIL},
    {"action": "enter_level", "tank": "A", "percent": 30},
    {"action": "acknowledge", "alarm": 1},
    {"who": "new", "name": "accomplice", "role": "admin"},
]


@pytest.fixture
def valley():
    served = Served(three_tanks(SCHEME))
    served.add_scheme("other")
    served.report("A", "overflow")
    served.watch(1)
    Totals(served.engine).add_up_due(served.now)
    return served


def walk(client, scheme=SCHEME):
    """Every route, and every change on each one that takes a body. Signing out is tried on its own."""
    for method, route in ROUTES:
        path = route.format(scheme=scheme, name="A", secret="guess")
        if method == "GET":
            for headers in ({}, {"x-live": "none"}):
                yield method, route, client.get(f"{path}?device=A&period=2027-01", headers=headers)
        elif route.startswith("/api/"):
            yield from ((method, route, client.post(path, json=change)) for change in CHANGES)
        elif "{scheme}" in route:
            yield from ((method, route, client.submit(path, **change)) for change in CHANGES)


def test_the_walk_takes_in_every_route_and_its_changes_are_real(valley):
    assert {method for method, _ in ROUTES} == {"GET", "POST"}
    others = {route for method, route in ROUTES if method == "POST" and "{scheme}" not in route}
    assert others == {"/login", "/logout", "/account", "/welcome/{secret}"}
    answers = [one for one in walk(valley.browser("root", "admin")) if "{scheme}" in one[1]]
    assert {answer.status_code for method, _, answer in answers if method == "GET"} == {200}
    actions = [event for event in valley.everything_stored()["events"] if event.actor == "root"]
    assert len(actions) == len(CHANGES) + 1  # the task list takes a level too


@pytest.mark.parametrize("kind", ["browser", "program"])
def test_no_route_changes_anything_for_a_viewer(valley, kind):
    viewer = getattr(valley, kind)("vani", "viewer")
    before = valley.everything_stored()
    for method, route, answer in walk(viewer):
        assert method == "GET" or answer.status_code in (401, 403), route
        assert 'name="action"' not in answer.text
    assert valley.everything_stored() == before


@pytest.mark.parametrize("kind", ["stranger", "browser", "program"])
def test_no_route_shows_or_changes_a_scheme_for_someone_with_no_role_in_it(valley, kind):
    client = valley.stranger() if kind == "stranger" else getattr(valley, kind)("omar", "admin", "other")
    before = valley.everything_stored()
    for (_, route, answer), (_, _, absent) in zip(walk(client), walk(client, "no-such-scheme"), strict=True):
        assert SCHEME not in answer.text, route
        assert (answer.status_code, answer.text) == (absent.status_code, absent.text), route
        if "{scheme}" in route or (kind == "stranger" and route not in OPEN_TO_ALL):
            assert answer.status_code in (401, 404) or answer.headers["location"].startswith("/login"), route
    assert valley.everything_stored() == before


def test_an_operator_cannot_give_roles(served):
    answer = served.browser("asha", "operator").submit(f"{HERE}/people", **CHANGES[-1])
    assert (answer.status_code, len(served.everything_stored()["users"])) == (403, 1)


def test_a_change_needs_the_token_of_its_own_session_and_must_come_from_this_site(served):
    asha, other = served.browser("asha", "operator"), served.browser("other", "operator")
    own, others = (re.search(r'name="csrf" value="(\w+)"', one.get(HERE).text)[1] for one in (asha, other))
    before = served.everything_stored()
    for token, headers in (("", {}), (others, {}), ("\u00e9", {}), (own, {"sec-fetch-site": "cross-site"})):
        for path in (f"{HERE}/actions", f"{HERE}/tasks", "/logout", "/login", "/account"):
            assert asha.post(path, data={"csrf": token, "action": "replan"}, headers=headers).status_code == 403
    assert asha.post(f"/api/v1{HERE}/actions", json={"action": "replan"}).status_code == 401
    assert served.everything_stored() == before
    assert asha.post(f"{HERE}/actions", data={"csrf": own, "action": "replan"}).status_code == 303


def test_signing_in_takes_a_new_cookie_and_signing_out_ends_it(served):
    add_person(served.database, "asha", "operator")
    browser = served.stranger()
    assert browser.get(f"{HERE}/log?show=all").headers["location"] == f"/login?next={HERE}/log%3Fshow%3Dall"
    browser.get("/login")
    anonymous = browser.cookies[COOKIE]
    answer = browser.sign_in(" Asha ", next=f"{HERE}/log?show=all")
    assert answer.headers["location"] == f"{HERE}/log?show=all"
    assert {"HttpOnly", "SameSite=lax"} <= set(answer.headers["set-cookie"].split("; "))
    session = browser.cookies[COOKIE]
    stored = repr(served.everything_stored())
    assert (session != anonymous, session in stored, PASSWORD in stored, "$argon2id$" in stored) == (1, 0, 0, 1)
    browser.submit("/logout")
    assert served.stranger(cookies={COOKIE: session}).get(HERE).status_code == 303


def test_behind_tls_the_cookie_is_secure_and_no_link_leads_off_the_site(served):
    add_person(served.database, "asha", "operator")
    for wanted in ("//elsewhere.example", "/\\elsewhere.example", "https://elsewhere.example", "/\t/x"):
        answer = served.stranger(base_url="https://testserver").sign_in("asha", next=wanted)
        assert (answer.headers["location"], "Secure" in answer.headers["set-cookie"]) == (HERE, True)


def test_nobody_can_sign_in_until_someone_is_added(served):
    assert served.everything_stored()["users"] == []
    add_person(served.database, "asha", "operator")
    answers = [served.stranger().sign_in(*pair) for pair in (("admin", "admin"), ("asha", ""), ("", ""), ("\0", "x"))]
    assert {(one.status_code, "The name or the password is wrong." in one.text) for one in answers} == {(401, True)}


def test_guessing_is_stopped_for_a_while_without_shutting_out_the_owner(database, monkeypatch):
    served = Served(database=database)
    add_person(served.database, "asha", "operator")
    guesser = served.stranger("192.0.2.1")
    assert [guesser.sign_in("asha", "wrong").status_code for _ in range(6)] == [401] * 5 + [429]
    refusal = guesser.sign_in("asha")
    assert (refusal.status_code, int(refusal.headers["retry-after"]) <= attempts.WINDOW_S) == (429, True)
    assert served.stranger("192.0.2.2").sign_in("asha").status_code == 303
    monkeypatch.setattr(attempts, "WINDOW_S", 0)
    assert guesser.sign_in("asha").status_code == 303


def test_guessing_is_limited_across_names_and_across_addresses(served, monkeypatch):
    monkeypatch.setattr(attempts, "MAX_FOR_ADDRESS", 2)
    monkeypatch.setattr(attempts, "MAX_FOR_NAME", 2)
    assert [served.stranger(f"2001:db8::{n}").sign_in(f"n{n}").status_code for n in range(3)] == [401, 401, 429]
    assert [served.stranger(f"192.0.2.{n}").sign_in("asha").status_code for n in range(3)] == [401, 401, 429]


def test_a_session_runs_out_and_is_no_api_token(served, monkeypatch):
    session = served.browser("asha", "viewer").cookies[COOKIE]
    assert served.stranger().get("/api/v1/schemes", headers={"authorization": f"Bearer {session}"}).status_code == 401
    monkeypatch.setitem(credentials.LIFE_S, "session", -DAY)
    assert served.browser("late", "viewer").get(HERE).status_code == 303


def test_a_new_password_needs_the_old_one_and_signs_out_other_devices(served):
    phone, laptop, new = served.browser("asha", "viewer"), served.stranger(), "another good phrase"
    laptop.sign_in("asha")
    for old, password, again in (("wrong", new, new), (PASSWORD, "short", "short"), (PASSWORD, new, "other")):
        assert phone.submit("/account", old=old, password=password, again=again).status_code == 422
    phone.submit("/account", old=PASSWORD, password=new, again=new)
    assert [one.get(HERE).status_code for one in (phone, laptop)] == [200, 303]
    assert [laptop.sign_in("asha", one).status_code for one in (PASSWORD, new)] == [401, 303]


def test_an_admin_invites_a_person_once_and_takes_the_role_away_again(served):
    admin, ravi = served.browser("root", "admin"), served.stranger()
    page = admin.submit(f"{HERE}/people", who="new", name="Ravi", role="operator").text
    link = re.search(r"http://testserver(/welcome/[\w-]+)", page)[1]
    assert [ravi.get(link).status_code for _ in range(2)] == [200, 200]
    assert ravi.submit(link, password=PASSWORD, again=PASSWORD).headers["location"] == HERE
    assert (ravi.get(f"{HERE}/actions").status_code, served.stranger().get(link).status_code) == (200, 404)
    admin.submit(f"{HERE}/people", name="ravi", role="none")
    assert ravi.get(HERE).status_code == 404
    assert "root took away the role of ravi" in admin.read(f"{HERE}/log")


def test_an_invitation_cannot_take_over_an_account(served):
    add_person(served.database, "chief", "admin", "other")
    answer = served.browser("root", "admin").submit(f"{HERE}/people", who="new", name="chief", role="viewer")
    assert (answer.status_code, "/welcome/" in answer.text) == (422, False)
