"""A real Mosquitto on the shipped configuration, with nodes from `tankwise enroll`."""

import asyncio
import socket
import ssl

import aiomqtt
import pytest

from agent.protocol.topics import EVERY_UPLINK, Channel
from agent.protocol.wire import MAX_DOWNLINK_BYTES
from tests.deploy.site import Cloud
from tests.support.system import wait_until

ODD = "ಹಳ್ಳಿ #2/+:"


@pytest.fixture
def cloud(tmp_path):
    cloud = Cloud(tmp_path, ["T1", ODD])
    with cloud.running():
        yield cloud


async def heard(client):
    message = await asyncio.wait_for(anext(client.messages), 60)
    return message.topic.value, message.payload


async def assert_refused(client):
    with pytest.raises(aiomqtt.MqttError):
        await client.__aenter__()


@pytest.mark.parametrize(("me", "other"), [("T1", ODD), (ODD, "T1")])
async def test_a_node_is_confined_to_its_own_topics_in_the_right_direction(cloud, me, other):
    async with cloud.client() as planner, cloud.client(me) as node, cloud.client(other) as neighbour:
        await planner.subscribe(EVERY_UPLINK)
        await neighbour.subscribe(cloud.node(other).address.downlink)
        await node.subscribe("#")
        await node.subscribe("$SYS/#")
        # Each publication is acknowledged before the next, so anything let through would be heard first.
        for forbidden in ((other, Channel.TIMELINE), (other, Channel.STATUS), (me, Channel.TIMELINE)):
            await node.publish(cloud.topic(*forbidden), b"forged", qos=1, retain=True)
        await planner.publish(cloud.topic(me, Channel.STATUS), b"forged", qos=1)
        await node.publish(cloud.topic(me, Channel.STATUS), b"mine", qos=1)
        await neighbour.publish(cloud.topic(other, Channel.STATUS), b"theirs", qos=1)
        for name in (other, me):
            await planner.publish(cloud.topic(name, Channel.TIMELINE), b"plan", qos=1)
        assert await heard(planner) == (cloud.topic(me, Channel.STATUS), b"mine")
        assert await heard(neighbour) == (cloud.topic(other, Channel.TIMELINE), b"plan")
        assert await heard(node) == (cloud.topic(me, Channel.TIMELINE), b"plan")


async def test_only_a_known_password_over_verified_tls_gets_in(cloud):
    await assert_refused(cloud.client("T1", username=None, password_file=None))
    await assert_refused(cloud.client("T1", username=cloud.node(ODD).broker.username))
    await assert_refused(cloud.client("T1", tls=False, timeout_s=0.2))
    await assert_refused(cloud.client("T1", ca_file=None))
    strict = ssl.create_default_context(cafile=cloud.bundle("T1") / "ca.crt")
    strict.verify_flags |= ssl.VERIFY_X509_STRICT  # the default from Python 3.13
    with strict.wrap_socket(socket.socket(), server_hostname="localhost") as link:
        link.connect(("127.0.0.1", cloud.broker.port))
        assert link.version() in ("TLSv1.2", "TLSv1.3")


async def test_a_revoked_node_is_thrown_off_and_refused_while_the_others_stay(cloud):
    async with cloud.client() as planner, cloud.client(ODD) as neighbour:
        await planner.subscribe(EVERY_UPLINK)
        with pytest.raises(aiomqtt.MqttError):
            async with cloud.client("T1") as node:
                assert cloud.keys("revoke", "T1") == 0
                cloud.reload()
                await heard(node)
        await assert_refused(cloud.client("T1"))
        await neighbour.publish(cloud.topic(ODD, Channel.STATUS), b"still here")
        assert (await heard(planner))[1] == b"still here"


async def test_renewals_replace_a_nodes_password_and_the_brokers_key(cloud):
    old_node, old_service = cloud.connector("T1"), cloud.connector()
    assert [cloud.keys("renew", "T1"), cloud.keys("broker")] == [0, 0]
    cloud.broker.kill()
    cloud.broker.start()
    await assert_refused(old_node.client("T1"))
    await assert_refused(old_service.client("planner"))
    async with cloud.client(), cloud.client("T1"), cloud.client(ODD):
        pass


async def test_a_leaked_authority_can_be_replaced(cloud):
    (cloud.data / "keys" / "ca.key").unlink()
    (cloud.data / "broker" / "ca.crt").unlink()
    assert [cloud.keys("broker"), cloud.keys("renew", "T1")] == [0, 0]
    cloud.broker.kill()
    cloud.broker.start()
    await assert_refused(cloud.client(ODD))
    async with cloud.client(), cloud.client("T1"):
        pass


async def test_the_largest_timeline_outlives_a_restart_and_a_larger_message_is_refused(cloud):
    timeline = bytes(MAX_DOWNLINK_BYTES)
    async with cloud.client() as planner:
        await planner.publish(cloud.topic("T1", Channel.TIMELINE), timeline, qos=1, retain=True)
    cloud.broker.process.terminate()
    cloud.broker.process.wait()
    cloud.broker.start()
    with pytest.raises(aiomqtt.MqttError):
        async with cloud.client("T1") as node:
            await node.subscribe(cloud.node("T1").address.downlink)
            assert (await heard(node))[1] == timeline
            await node.publish(cloud.topic("T1", Channel.LIVE), bytes(300_000), timeout=0.2)
            await heard(node)
    wait_until(lambda: "oversize packet" in cloud.broker.log.read_text(), "the broker to say why")
