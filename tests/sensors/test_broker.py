"""Sensors' logins on a real Mosquitto with the shipped configuration, and a second one as The Things Stack."""

import asyncio
import contextlib
import time

import aiomqtt
import pytest

from agent.protocol.topics import Channel
from agent.runtime.broker import BrokerSettings, Connector
from agent.runtime.clock import clock_from_environment
from planner.enrolment.broker import hash_password
from planner.enrolment.nodes import folder_name
from planner.sensors.topics import command_topic
from planner.service.installation import Installation
from planner.service.mqtt.connection import BrokerConnection
from planner.service.runner import Runner
from planner.settings import read_settings
from tankwise.cli import main
from tests.deploy.site import Cloud
from tests.deploy.test_broker import assert_refused, heard
from tests.sensors.support import CHIRPSTACK, LEVEL, THINGS_STACK, UC511, entry, scheme_file, stored, uplink
from tests.support.mosquitto import Mosquitto
from userfiles.errors import InputError

PLAIN, OTHER = "ಹಳ್ಳಿ east/%u/state", CHIRPSTACK.replace("a001", "b002")
ESPHOME = entry(device="B", topic=PLAIN, quantity="level_m", depth_m=4)


class Place(Cloud):
    def add(self, name, *entries, **more):
        self.name, self.scheme = name, scheme_file(self.scheme.parent, *entries, name=name, **more)
        return self.enroll()

    def login(self, scheme, name):
        folder = self.out / folder_name(scheme) / folder_name(name)
        given = dict(line.split(": ") for line in (folder / "login.txt").read_text().splitlines())
        keys = {"username": given["user"], "password": given["password"], "ca_file": folder / "ca.crt"}
        return Connector(BrokerSettings(host=given["host"], port=self.broker.port, **keys))


async def until(is_true):
    async with asyncio.timeout(60):
        while not is_true():
            await asyncio.sleep(0.02)


@contextlib.asynccontextmanager
async def serving(place, *schemes, group=None):
    installation = Installation(schemes, place.data, is_serving=True)
    broker = place.connector().settings
    runner = Runner(
        installation.engine, broker, clock_from_environment(), None, 0, None, installation.settings.things_stack
    )
    if group:
        runner.connection = BrokerConnection(broker, runner.wake, "planner", [f"$share/{group}/tankwise/v1/+/+/up/#"])
    task = asyncio.create_task(runner.run())
    try:
        await until(lambda: all(one.is_connected for one in (runner.connection, *runner.things_stack.values())))
        yield runner
    finally:
        task.cancel()
        await asyncio.wait([task])


def things_stack(place, folder):
    """A broker that lets in only this application's API key, and the lines of service.toml that reach it."""
    folder.mkdir()
    (folder / "passwords").write_text(f"water@ttn:{hash_password('NNSXS.KEY')}\n")
    broker = Mosquitto(folder, f"password_file {folder / 'passwords'}")
    keys = f'host = "127.0.0.1"\nport = {broker.port}\ntls = false\nusername = "water@ttn"\npassword = "NNSXS.KEY"'
    (place.data / "service.toml").write_text(f"[[things_stack]]\n{keys}\n")
    return broker


async def test_each_login_reaches_only_its_own_topics(tmp_path, capsys):
    place = Place(tmp_path, ["T1"])
    assert place.add("other", entry(topic=OTHER, **LEVEL)) == 0
    assert place.add("three", entry("radio_valves", **UC511), ESPHOME, radio="A") == 0
    node_topics = [place.topic("P", channel) for channel in (Channel.LIVE, Channel.TIMELINE)]
    every = [PLAIN, CHIRPSTACK, command_topic(CHIRPSTACK), OTHER, *node_topics]
    logins = [("three", "B-level_m"), ("three", "chirpstack"), ("other", "chirpstack")]
    with place.running():
        will = (f"{PLAIN}/status", b"offline", 0, True)  # as ESPHome and Tasmota leave one
        board, server, stranger = (place.login(*login).client("same", will) for login in logins)
        async with place.observer() as observer, place.client() as planner, board, server, stranger:
            for client in (observer, board, server, stranger):
                await client.subscribe("#")
            for client in (board, stranger, server, planner):
                for topic in every:
                    await client.publish(topic, b"", qos=1)
            seen = [(await heard(observer))[0] for _ in range(5)]
            assert seen == [PLAIN, OTHER, CHIRPSTACK, command_topic(CHIRPSTACK), node_topics[1]]
            assert (await heard(server))[0] == command_topic(CHIRPSTACK)
            assert [len(client.messages) for client in (board, stranger, server)] == [0, 0, 0]

        old = place.login("three", "B-level_m")
        assert [place.keys("renew", "B-level_m"), place.keys("revoke", "chirpstack"), place.enroll()] == [0, 0, 0]
        place.reload()
        await assert_refused(old.client("a"))
        await assert_refused(place.login("three", "chirpstack").client("a"))
        async with place.login("three", "B-level_m").client("a"), place.login("other", "chirpstack").client("a"):
            pass
    assert place.add("third", ESPHOME) == 2
    assert 'belongs to the scheme "three"' in capsys.readouterr().err
    assert main(["keys", "list", "--data", str(place.data)]) == 0
    assert "three / chirpstack: REVOKED" in capsys.readouterr().out


@pytest.mark.parametrize("group", [None, "district"])
async def test_the_service_hears_both_servers_and_a_board_but_nothing_retained(tmp_path, group):
    place = Place(tmp_path, ["T1"])
    shared = {"login": "district server", **LEVEL}
    place.add("three", entry(**shared), ESPHOME, entry(device="C", topic=THINGS_STACK, **LEVEL))
    three = place.scheme
    place.add("other", entry(topic=OTHER, **shared))
    with place.running(), things_stack(place, tmp_path / "tts"):
        far = Connector(read_settings(place.data).things_stack[0]).client("server")
        board, server = (place.login("three", name).client("a") for name in ("B-level_m", "district server"))
        async with far, board, server:
            await board.publish(PLAIN, b"3.9", qos=1, retain=True)
            async with serving(place, three, place.scheme, group=group) as runner:

                def volumes_m3(scheme):
                    with runner.engine.database.begin() as connection:
                        return sorted(volume_m3 for _, volume_m3 in stored(connection, scheme))

                await board.publish(PLAIN, b"0.4", qos=1, retain=True)
                for client, topic, depth_m in ((server, CHIRPSTACK, 1), (far, THINGS_STACK, 2), (server, OTHER, 3)):
                    await client.publish(topic, uplink(topic, {"depth": depth_m}, time.time()), qos=1)
                await until(lambda: len(volumes_m3("three")) == 3 and volumes_m3("other"))
                assert (volumes_m3("three"), volumes_m3("other")) == ([10, 25, 50], [75])


async def test_it_follows_a_sensor_that_is_added_or_removed_while_it_runs(mosquitto):
    settings, topics = BrokerSettings(host="127.0.0.1", port=mosquitto.port, tls=False), []
    connection = BrokerConnection(settings, asyncio.Event())
    await connection.follow({"old", *map(str, range(500))})
    task = asyncio.create_task(connection.run(lambda topic, _: topics.append(topic)))
    await until(lambda: connection.is_connected)
    await connection.follow({"new", *map(str, range(500))})
    async with aiomqtt.Client("127.0.0.1", mosquitto.port) as client:
        for topic in ("old", "99", "new"):
            await client.publish(topic, b"1", qos=1)
        await until(lambda: "new" in topics)
    task.cancel()
    assert topics == ["99", "new"]


def test_the_things_stack_needs_a_username_and_tls(tmp_path):
    for keys, error in (("", '"username" is missing'), ('username = "a"\ntls = false', "without TLS")):
        (tmp_path / "service.toml").write_text(f'[[things_stack]]\nhost = "lora.invalid"\n{keys}')
        with pytest.raises(InputError, match=error):
            read_settings(tmp_path)
