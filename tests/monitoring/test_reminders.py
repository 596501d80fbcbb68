from concurrent.futures import ThreadPoolExecutor

import pytest

from planner.monitoring.alarms.outbox import Outbox
from planner.monitoring.monitor import Monitor
from planner.monitoring.reader import SnapshotReader
from planner.service.engine import Engine
from planner.settings import Recipient
from planner.store.database import Database
from tests.service.by_hand import ByHand, worked
from tests.service.support import DAY, HOUR, KEYRING
from tests.support.receiver import Receiver

OPEN_B, SHUT_A = "13:00 Open the valve of B.", "13:00 Shut the valve of A, only when the list says so."


@pytest.fixture
def receiver():
    with Receiver() as receiver:
        yield receiver


def reminded(receiver, *others, **more):
    recipients = [Recipient(url=receiver.url, tasks=True, severity="critical"), *others]
    return ByHand(worked(A="hand", B="hand", C="hand"), "PA", "PB", "PC", recipients=recipients, **more)


def sent(bench, receiver, minutes=1):
    """The reminders of the next minutes."""
    before = len(receiver.messages)
    for _ in range(minutes):
        bench.real_s += 60
        bench.watch(1).outbox.send_due(bench.now)
    return [one["message"].splitlines()[0] for one in receiver.messages[before:] if one["type"] == "info"]


def test_a_turn_is_announced_once_and_once_more_when_late_to_those_who_ask(receiver):
    with Receiver() as other:
        elsewhere = Recipient(url=f"{other.url}x", tasks=True, schemes=["other"])
        bench = reminded(receiver, Recipient(url=other.url), elsewhere)
        assert sent(bench.until(12, 47), receiver, 2) == []
        assert sent(bench, receiver, 3) == [OPEN_B, SHUT_A]
        assert sent(bench.until(13, 10), receiver, 2) == []
        assert sent(bench, receiver, 3) == ["Late since 13:00: Open the valve of B. Answer on the list."]
        assert sent(bench.turn("B").turn("A"), receiver, 3) == other.messages == []
    assert {(one["title"], one["message"].splitlines()[1]) for one in receiver.messages} == {
        ("three", "https://page/three/tasks")
    }
    assert max(len(one["title"] + one["message"]) for one in receiver.messages) <= 100


def test_only_a_plan_that_changes_the_next_turns_is_announced(receiver):
    bench = reminded(receiver)
    for states, expected in (
        (("PA", "PB", "PC"), []),
        (("PA", "PC", "PB"), ["New plan. Next: 13:00 Open the valve of C."]),
        (("PA",), ["New plan. There is no turn to make for now."]),
    ):
        bench.scheduler.states = [frozenset(state) for state in states]
        bench.act().replan()
        assert sent(bench, receiver, 3) == expected


def test_one_that_could_not_be_sent_is_retried_only_while_its_turn_is_wanted(receiver):
    bench, receiver.refusals = reminded(receiver), 100
    assert sent(bench.until(12, 54), receiver, 5) == []
    bench.turn("B").watch(1)
    receiver.refusals = 0
    assert sent(bench, receiver, 6) == [SHUT_A]


def test_nothing_stale_is_sent_after_an_outage(receiver):
    bench = reminded(receiver).until(12, 50).watch(1)
    assert len(bench.everything_stored()["outbox"]) == 2
    bench.real_s += DAY + HOUR
    bench.now += 2 * HOUR
    bench.outbox.send_due(bench.now)
    bench.monitor.check_due(bench.now)  # before the service has looked at its tasks again
    bench.outbox.send_due(bench.now)
    assert [one for one in receiver.messages if one["type"] == "info"] == []
    assert not any("Could not be sent" in line for line in bench.news)


def test_several_services_that_each_restart_send_each_once(receiver, database, database_address):
    bench = reminded(receiver, database=database).until(12, 50)

    def serve(_):
        for minute in range(3):
            engine = Engine(Database.open(database_address), [bench.site], KEYRING)
            outbox = Outbox(engine.database, [Recipient(url=receiver.url, tasks=True)])
            Monitor(engine, SnapshotReader(engine), outbox).check_due(bench.now + 60 * minute)
            outbox.send_due(bench.now)
            engine.database.close()

    with ThreadPoolExecutor(2) as threads:
        list(threads.map(serve, range(2)))
    assert sorted(one["message"] for one in receiver.messages if one["type"] == "info") == [OPEN_B, SHUT_A]
