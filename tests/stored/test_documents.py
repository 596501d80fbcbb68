"""Every JSON document that the release stored loads, and is written back with nothing lost."""

import json

import pytest
from pydantic import TypeAdapter

from agent.protocol.uplink import Status
from planner.flows.learned.version import FlowsVersion
from planner.forecast.weather import WeatherLog
from planner.service.control.state import SchemeState
from planner.service.record import PlanRecord
from planner.service.schemes.versions import SchemeVersion
from planner.survey.record import SurveyRecord
from tests.stored.support import ROWS, losses, released_state, rows

DOCUMENTS = {
    "state": (SchemeState, [row["state"] for row in rows("schemes")]),
    "plan": (PlanRecord, [row["body"] for row in rows("plans")]),
    "scheme files": (SchemeVersion, [row["body"] for row in rows("editions")]),
    "flows": (FlowsVersion, [row["body"] for row in rows("flow_versions")]),
    "survey": (SurveyRecord, [row["body"] for row in rows("documents", name="survey")]),
    "weather": (WeatherLog, [row["body"] for row in rows("documents", name="weather")]),
    "inbox": (Status, [row["body"] for row in rows("inbox", kind="status")]),
}


def rewritten(model, text):
    """Just as the service stores it: with no `by_alias`, unless the model itself asks for that."""
    adapter = TypeAdapter(model)
    return json.loads(adapter.dump_json(adapter.validate_json(text)))


@pytest.mark.parametrize("kind", DOCUMENTS)
def test_each_document_is_written_back_whole(kind):
    model, texts = DOCUMENTS[kind]
    assert texts
    for text in texts:
        assert losses(json.loads(text), rewritten(model, text)) == []


def test_no_document_is_left_out():
    stored = [row for table in ROWS.values() for row in table if "body" in row or "state" in row]
    assert len(stored) - len(rows("outbox")) == sum(len(texts) for _, texts in DOCUMENTS.values())


@pytest.mark.parametrize("key", ["holdings", "rollout", "overrides", "notices", "wishes", "replaced_s", "spells"])
def test_a_renamed_field_would_be_noticed(key):
    """A stored key that the code does not know is what a rename leaves behind. It loads, as empty, with no error."""
    text = rows("schemes", scheme="villages")[0]["state"].replace(f'"{key}":', '"former_name":')
    found = losses(json.loads(text), rewritten(SchemeState, text))
    assert found and all(loss.endswith("/former_name is missing") for loss in found)


def test_a_field_that_keeps_its_name_but_loads_as_empty_would_be_noticed():
    state = released_state("villages")
    emptied = rewritten(SchemeState, json.dumps(state | {"rollout": {"step": "switch"}}))
    assert "/rollout/holdings/pump is missing" in losses(state, emptied)


def test_the_stored_states_use_every_field_and_the_database_every_table():
    states = [json.loads(row["state"]) for row in rows("schemes")]
    assert [key for key in states[0] if not any(state[key] for state in states)] == []
    assert [table for table, its in ROWS.items() if not its] == []
