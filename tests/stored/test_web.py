"""The release's people get in, and see what it stored."""

import json

import pytest

from tests.stored.support import ABOUT, SCHEMES, json_lines, losses, rows, shape

ANSWERS = {line["path"]: line["answer"] for line in json_lines("api.jsonl")}


def test_people_sign_in_and_keep_their_roles(idle_service):
    viewer = idle_service.browser()
    assert viewer.submit("/login", name="viewer", password="not the password").status_code == 401
    assert viewer.submit("/login", name="viewer", password=ABOUT["password"]).status_code == 303
    statuses = [viewer.get(f"/schemes/{page}").status_code for page in ("villages", "villages/people", "hill-town")]
    assert statuses == [200, 403, 404]


def test_a_session_and_an_invitation_outlast_the_upgrade(idle_service):
    admin, invited = idle_service.browser(), idle_service.browser()
    admin.cookies.set("tankwise", ABOUT["admin_session"], domain="testserver.local")
    assert "invited" in admin.read("/schemes/villages/people")
    chosen = "another password for tests"
    assert invited.submit(f"/welcome/{ABOUT['invitation']}", password=chosen, again=chosen).status_code == 303
    assert invited.get("/schemes/villages/actions").status_code == 200


def test_tokens_keep_their_roles(idle_service):
    monitoring = idle_service.browser("monitoring")
    assert 'tankwise_unsent_messages{scheme="two-sources"}' in monitoring.get("/metrics").text
    assert monitoring.post("/api/v1/schemes/villages/actions", json={"action": "replan"}).status_code == 403
    assert idle_service.browser().get("/api/v1/schemes").status_code == 401


def test_the_api_answers_as_the_release_did(idle_service):
    for path, released in ANSWERS.items():
        today = idle_service.get(path)
        if "devices" in released:
            # These are judgements of the present, which a later release may make better.
            assert shape(released) - shape(today) == set()
            released = {key: value for key, value in released.items() if key not in ("status", "headline")}
            judged = ("health", "dry_at")
            released["devices"] = [{k: v for k, v in one.items() if k not in judged} for one in released["devices"]]
        assert losses(released, today, path) == []


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_log_keeps_its_sentences(idle_service, scheme):
    stored = sorted(rows("events", scheme=scheme), key=lambda row: -row["id"])
    expected = [{key: row[key] for key in ("id", "kind", "message", "device", "node", "actor")} for row in stored]
    assert expected and losses(expected, idle_service.get(f"{scheme}/events")["events"]) == []
    browser = idle_service.browser("operator")
    pages = " ".join(browser.read(f"/schemes/{scheme}/log?show=all&before={row['id'] + 1}") for row in stored[::40])
    assert [row["message"] for row in stored if row["message"] not in pages] == []


@pytest.mark.parametrize("scheme", ["villages", "two-sources"])
def test_the_alarms_page_keeps_its_sentences(idle_service, scheme):
    page = idle_service.browser("operator").read(f"/schemes/{scheme}/alarms")
    shown = [row for row in rows("alarms", scheme=scheme) if row["raised_s"] and not row["is_folded"]]
    assert shown
    for alarm in shown:
        sentences = [alarm["title"], *([] if alarm["cleared_s"] else [alarm["advice"], *alarm["effects"].splitlines()])]
        assert [sentence for sentence in sentences if sentence not in page] == []


@pytest.mark.parametrize("scheme", ["villages", "two-sources", "hill-town"])
def test_the_plan_page_keeps_its_sentences(idle_service, scheme):
    record = json.loads(max(rows("plans", scheme=scheme), key=lambda row: row["number"])["body"])
    page = idle_service.browser("operator").read(f"/schemes/{scheme}/plan")
    sentences = [reason["message"] for reason in record["reasons"]] + record["plan"]["limited_by"]
    assert [sentence for sentence in sentences if sentence not in page] == []


def test_learned_flows_and_the_survey_are_shown(idle_service):
    browser = idle_service.browser("operator")
    flows = json.loads(max(rows("flow_versions", scheme="villages"), key=lambda row: row["number"])["body"])
    page = browser.read("/schemes/villages/flows")
    assert flows["findings"][0]["message"] in page and f"{100 * flows['corrections']['west']['factor']:.1f}" in page
    assert json.loads(rows("documents", name="survey")[0]["body"])["status"] in browser.read(
        "/schemes/unsurveyed/flows"
    )


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_other_pages_open(idle_service, scheme):
    browser, devices = idle_service.browser("operator"), ANSWERS[f"/api/v1/schemes/{scheme}"]["devices"]
    one_of_each_kind = {device["kind"]: f"/devices/{device['id']}" for device in devices}
    for page in ("", "/plan", "/alarms", "/actions", "/flows", "/reports?period=2026-11", *one_of_each_kind.values()):
        assert scheme in browser.read(f"/schemes/{scheme}{page}")
