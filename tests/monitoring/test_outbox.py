import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from planner.monitoring.alarms.outbox import FIRST_RETRY_S, Outbox
from planner.monitoring.monitor import Monitor
from planner.monitoring.reader import SnapshotReader
from planner.service.engine import Engine
from planner.settings import Recipient, read_settings
from planner.store.database import Database
from tests.monitoring.support import Watched
from tests.service.support import DAY, KEYRING
from tests.support.receiver import Receiver
from userfiles.errors import InputError


@pytest.fixture
def receiver():
    with Receiver() as receiver:
        yield receiver


def overflowing(*recipients, **more):
    bench = Watched(recipients=recipients, **more)
    bench.report("A", "overflow")
    return bench.watch(1)


def send(bench, after_s=0):
    bench.real_s += after_s
    bench.outbox.send_due(bench.now)


def test_an_alarm_and_its_clearing_are_each_sent_once(receiver):
    bench = overflowing(Recipient(url=receiver.url))
    send(bench)
    bench.report("A")
    send(bench.watch(12), 3600)
    send(bench, 3600)
    raised, cleared = receiver.messages
    assert (raised["title"], raised["type"]) == ("URGENT, three: A is overflowing", "failure")
    assert raised["message"].startswith("Shut its inlet by hand.")
    assert raised["message"].endswith("https://page/three")
    assert (cleared["title"], cleared["message"]) == (
        "Cleared, three: A is overflowing",
        "It lasted from 12:06 to 12:07.",
    )


def test_it_is_tried_again_ever_more_slowly_and_holds_up_no_other_recipient(receiver):
    with Receiver() as other:
        bench, receiver.refusals = overflowing(Recipient(url=receiver.url), Recipient(url=other.url)), 2
        for after_s, refusals in ((0, 1), (FIRST_RETRY_S - 1, 1), (1, 0), (2 * FIRST_RETRY_S - 1, 0)):
            send(bench, after_s)
            assert (receiver.refusals, receiver.messages, len(other.messages)) == (refusals, [], 1)
    send(bench, 1)
    assert len(receiver.messages) == 1


def test_an_alarm_that_could_not_be_sent_never_arrives_after_its_clearing(receiver):
    bench, receiver.refusals = overflowing(Recipient(url=receiver.url)), 1
    send(bench)
    bench.report("A")
    send(bench.watch(12), 3600)
    send(bench, 3600)
    assert [message["type"] for message in receiver.messages] == ["success"]


def test_after_a_day_it_is_given_up_and_the_log_says_so(receiver):
    bench, receiver.refusals = overflowing(Recipient(url=receiver.url)), 1
    send(bench, DAY + 1)
    send(bench, 3600)
    assert (receiver.messages, bench.news[-1]) == ([], "Could not be sent: URGENT, three: A is overflowing")


def test_a_recipient_gets_only_its_schemes_and_severities(receiver):
    urgent = Recipient(url=receiver.url, schemes=["three"], severity="critical")
    bench = overflowing(urgent, Recipient(url=f"{receiver.url}other", schemes=["other"]))
    bench.report("B", "not_obeying")
    send(bench.watch(2))
    assert (len(bench.alarms), len(receiver.messages)) == (2, 1)


def test_a_message_in_the_hands_of_a_sender_that_died_is_sent_by_another(receiver, monkeypatch):
    bench = overflowing(Recipient(url=receiver.url))
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr("apprise.Apprise.notify", lambda *_, **__: sys.exit())
        send(bench)
    send(bench, 3600)
    assert len(receiver.messages) == 1


def test_several_services_on_one_database_raise_and_send_each_alarm_once(receiver, database, database_address):
    recipients = [Recipient(url=receiver.url)]
    bench = Watched(database=database)
    for tank in "ABC":
        bench.report(tank, "overflow")
    bench.run(60)

    def serve(_):
        engine = Engine(Database.open(database_address), [bench.site], KEYRING)
        outbox = Outbox(engine.database, recipients)
        for minute in range(3):
            Monitor(engine, SnapshotReader(engine), outbox).check_due(bench.now + 60 * minute)
            outbox.send_due(bench.now)
        engine.database.close()

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(serve, range(4)))
    assert (len(bench.alarms), len(bench.news), len(receiver.messages)) == (3, 3, 3)


def test_a_bad_address_is_refused_by_its_line_without_showing_its_secret(tmp_path):
    (tmp_path / "service.toml").write_text('[[notify]]\nurl = "pigeon://hunter2@loft"\n')
    with pytest.raises(InputError, match=r"line 2, notify\[1\].url: Apprise cannot") as refusal:
        read_settings(tmp_path)
    assert "hunter2" not in str(refusal.value)
