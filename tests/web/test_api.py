import re
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from planner.forecast.weather import WEATHER, WeatherLog
from planner.monitoring.alarms.model import Kind
from planner.monitoring.totals.daily import Totals
from planner.service import queries
from planner.web import api

HERE = "/api/v1/schemes/three"
DOCS = Path(__file__).parents[2] / "docs"


def keys_in(value):
    if isinstance(value, dict):
        return set(value).union(*(keys_in(one) for key, one in value.items() if key != "arguments"))
    return set().union(*map(keys_in, value)) if isinstance(value, list) else set()


def test_a_program_reads_a_scheme_and_sees_its_override_confirmed(served):
    program = served.program("robot", "operator")
    assert [(one["name"], one["role"]) for one in program.get("/api/v1/schemes").json()["schemes"]] == [
        ("three", "operator")
    ]
    override = {"device": "A", "on": True, "until": "2027-01-15T10:00:00Z"}
    assert program.post(f"{HERE}/actions", json={"action": "override", **override}).status_code == 202
    assert program.get(HERE).json()["overrides"] == [override | {"by": "robot", "pending": True}]
    served.run(60)
    scheme = program.get(HERE).json()
    tank = scheme["devices"][1]
    assert (scheme["overrides"][0]["pending"], tank["id"], tank["volume_m3"], tank["on"]) == (False, "A", 50, True)


def test_an_announcement_is_withdrawn_with_the_fields_that_it_is_listed_with(served):
    program = served.program("robot", "operator")
    program.post(
        f"{HERE}/actions", json={"action": "announce", "until": "2027-01-15T18:00", "tank": "A", "extra_m3": 9}
    )
    (listed,) = program.get(HERE).json()["announcements"]
    program.post(f"{HERE}/actions", json={"action": "withdraw", **listed})
    assert served.state.announcements == []


def test_later_weather_replaces_earlier_and_bad_weather_changes_nothing(served):
    program = served.program("robot", "operator")

    def send(hourly, start="2027-01-15T12:00"):
        weather = {"action": "enter_weather", "start": start, "hourly": hourly}
        return program.post(f"{HERE}/actions", json=weather).status_code

    assert send({"rain_mm": [1, 2, 3], "mistyped": [9]}) == send({"rain_mm": [None, 5], "mistyped": [None]}) == 202
    assert send({"rain_mm": [1]}, start="2017-01-15T12:00") == send({}) == send({"rain_mm": ["wet"]}) == 422
    assert send({name: [1] for name in "abcdefgh"}) == 422
    assert WeatherLog.of(served.read(queries.document, WEATHER)).as_weather().values.tolist() == [[5], [3]]


def test_readings_and_events_are_paged_without_loss_or_repeats(served, monkeypatch):
    program = served.program("robot", "viewer")
    readings, events = program.get(f"{HERE}/readings?device=A").json(), program.get(f"{HERE}/events").json()["events"]
    monkeypatch.setattr(api, "_MAX_READINGS", 4)
    paged, start = [], "2027-01-15T00:00"
    while start:
        page = program.get(f"{HERE}/readings", params={"device": "A", "start": start}).json()
        paged, start = paged + page["readings"], page["next_start"]
    assert paged == readings["readings"] and len(paged) > 4
    assert program.get(f"{HERE}/events?before={events[0]['id']}").json()["events"] == events[1:]


def test_metrics_show_only_the_callers_schemes_and_health_names_none(served):
    served.add_scheme("other")
    served.report("A", "overflow")
    text = served.watch(1).program("prometheus", "viewer").get("/metrics").text
    samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]
    assert {sample.labels.get("scheme") for sample in samples} == {None, "three"}
    assert 'tankwise_alarms{scheme="three",severity="critical"} 1.0' in text
    assert served.stranger().get("/healthz").json() == {"ok": True, "checks": {"database": True}}
    served.backend.checks["broker"] = lambda: False
    assert served.stranger().get("/healthz").status_code == 503


def test_the_docs_have_every_route_key_metric_and_kind_of_alarm(served):
    served.report("A", "overflow")
    served.act().override("A", True, served.now + 600)
    Totals(served.watch(1).engine).add_up_due(served.now)
    program, text = served.program("robot", "operator"), (DOCS / "api.md").read_text()
    program.post(f"{HERE}/actions", json={"action": "announce", "until": "2027-01-15T18:00"})
    words = set(re.findall(r"^# TYPE (\w+)", program.get("/metrics").text, re.MULTILINE))
    for route in api.router.routes:
        assert f"{min(route.methods)} {route.path_format.removeprefix('/api/v1')}" in text
        if route.methods == {"GET"}:
            words |= keys_in(program.get(route.path_format.format(scheme="three") + "?device=A&period=2027-01").json())
    assert [word for word in words if f"`{word}`" not in text] == []
    assert [kind for kind in Kind if f"`{kind}`" not in (DOCS / "web.md").read_text()] == []
