"""Reasons, events and refusals are stored and raised as codes with arguments."""

import pickle
import subprocess
import sys
from contextlib import closing
from dataclasses import replace

import pytest

from agent.protocol.topics import Address
from agent.protocol.uplink import Event, Status, Telemetry
from agent.protocol.wire import encode_uplink
from planner.scheduling.network.phrases import UNSTABLE
from planner.scheduling.phrases import OVERFLOWS, RUNS_EMPTY
from planner.service import phrases, queries
from planner.service.actions import ActionRefused
from planner.service.control.state import Announcement
from tests.service.support import HOUR, NOON, Bench, InTurn
from tests.stored.support import Copy, Service, released_state
from userfiles.phrase import Phrase


def test_a_reason_and_its_event_keep_unix_times_and_read_in_the_zone_of_the_scheme():
    bench = Bench().run(600)
    bench.act().announce(Announcement(NOON + HOUR, NOON + 3 * HOUR))
    [reason] = bench.run(1).plans[-1].reasons
    action, plan = (event for event in bench.read(queries.events) if event.code in ("announce", "operator"))
    assert (reason.phrase.code, reason.phrase.get("start_s")) == (phrases.ANNOUNCED_CUT.code, NOON + HOUR)
    assert Phrase.loads(action.phrase, action.message) == reason.phrase
    assert reason.message == action.message == "asha announced a power cut from 15 Jan 13:00 until 15 Jan 15:00"
    assert plan.message == f"Plan 2: {reason.message}"
    assert all(Phrase.loads(event.phrase, event.message).code for event in bench.read(queries.events))


def test_the_log_says_when_a_plan_breaks_limits():
    class Breaking(InTurn):
        def replan(self, *arguments):
            violations = (RUNS_EMPTY(tanks=["A"]), OVERFLOWS(tanks=["B"]))
            return replace(super().replan(*arguments), violations=violations, served_fraction=0.8)

    [event] = (one for one in Bench(scheduler=Breaking()).run(60).read(queries.events) if one.kind == "plan")
    assert event.message == (
        "Plan 1: The daily plan for 2027-01-15. Every tank gets at least 80.0% of its demand. No plan was found that "
        "keeps every limit. More is drawn from A than there is. More is sent to B than there is room for"
    )


def test_a_service_that_has_loaded_no_scheduler_can_word_the_plans_of_its_pool():
    violations = [RUNS_EMPTY(tanks=["A"]), UNSTABLE(hour=1, minute=5)]
    script = "import pickle, sys, planner.service.engine; print(*pickle.load(sys.stdin.buffer))"
    done = subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps(violations), capture_output=True, check=True
    )
    assert done.stdout.decode().strip() == " ".join(map(str, violations))


def test_a_refusal_has_its_codes():
    with pytest.raises(ActionRefused) as refusal:
        Bench().act().enter_level("A", 500)
    assert refusal.value.cause_phrase == phrases.BAD_LEVEL(volume_m3=500)
    assert str(refusal.value) == "A: it cannot hold 500 m3. Give a volume from 0 to 100."


def test_a_fault_that_clears_withdraws_only_its_own_request():
    bench = Bench().run(600)
    for device, code in (("B", "guard"), ("C", "guard"), ("B", "resumed")):
        bench.say(device, bench.nodes[device].request(bench.now, code))
    assert bench.run(100).reasons() == [["C has failed, or is held by a guard"]]
    assert list(bench.state.faults) == ["C"]


def test_a_fault_whose_stored_request_has_no_code_is_forgotten_when_it_clears(tmp_path):
    released = released_state("two-sources")
    assert [request["reason"]["message"] for request in released["wishes"]] == [
        "Kere has failed, or is held by a guard"
    ]
    with closing(Service(Copy(tmp_path).load_database())) as service:
        status = Status(**released["nodes"]["Kere"]["status"] | {"stream": "new", "alarms": []})
        event = Event(
            seq=0, at_s=int(service.now_s), kind="replan", code="resumed", device="Kere", detail="not_obeying"
        )
        for message in (status, Telemetry(stream="new", events=[event])):
            service.receive(*encode_uplink(Address("two-sources", "Kere"), message)[:2])
        service.decide()
        today = service.copy.state("two-sources")
    assert ("Kere" in released["faults"], "Kere" in today["faults"]) == (True, False)
    assert today["wishes"][0] == released["wishes"][0]
