"""Two services and a worker as real processes, on PostgreSQL and on Mosquitto as it is shipped for a district."""

import asyncio
import subprocess
import sys
from contextlib import ExitStack, closing

import yaml
from sqlalchemy import text

from agent.protocol.uplink import Status
from agent.protocol.wire import Packet, encode_uplink
from planner.enrolment.keyring import load_keyring
from planner.service import queries
from planner.service.control.rollout import Step
from planner.store.database import Database
from tankwise.cli import _parser
from tests.deploy.site import DEPLOY, Cloud
from tests.fleet.support import write_settings
from tests.service.support import Stub
from tests.support.postgresql import PostgreSQL
from tests.support.system import free_port, wait_until


async def be_node(cloud, stub, ready):
    """Its one status is sent before any service listens."""
    async with cloud.client(stub.device) as client:
        await client.subscribe(stub.address.downlink, qos=1)
        await client.publish(*encode_uplink(stub.address, stub.status()))
        stub.client, stub.receipts = client, 0
        ready.release()
        async for message in client.messages:
            stub.receipts += message.topic.value.endswith("stored")
            if ack := stub.answer(Packet(message.topic.value, message.payload)):
                await client.publish(*encode_uplink(stub.address, ack))


async def until(condition, what):
    await asyncio.to_thread(wait_until, condition, what, 120)


async def test_they_share_the_work_and_outlast_a_kill_of_the_database(tmp_path):
    cloud, port, ready = Cloud(tmp_path, ["T1"]), free_port(), asyncio.Semaphore(0)
    (tmp_path / "states.csv").write_text("on,power_kw,T1_lps\nP1 T1,10,5\n")
    more = (DEPLOY / "mosquitto-district.conf").read_text().replace("listener 8884", f"listener {port} 127.0.0.1")
    cloud.broker.config.write_text(cloud.broker.config.read_text() + more)
    stubs = [Stub(cloud.name, node) for node in ("P1", "T1")]

    with ExitStack() as stack:
        stack.enter_context(cloud.running())
        server = stack.enter_context(PostgreSQL(fsync="off", shared_buffers="16MB"))
        url = server.new_database()
        settings = f"[district]\nbroker_host = '127.0.0.1'\nbroker_port = {port}\n[planning]\neffort = 0.002\n"
        write_settings(cloud.data, url, f"{settings}debounce_s = 0")
        database = stack.enter_context(closing(Database.open(url)))
        nodes = [asyncio.create_task(be_node(cloud, stub, ready)) for stub in stubs]
        for stub, node in zip(stubs, nodes, strict=True):
            stub.keys = [load_keyring(cloud.data).current.public]
            stack.callback(node.cancel)
            await ready.acquire()

        def start(name, *words):
            log = stack.enter_context((tmp_path / f"{name}.log").open("w"))
            process = subprocess.Popen([sys.executable, "-m", "tankwise", *words], stdout=log, stderr=log)
            stack.callback(lambda: (process.kill(), process.wait()))
            return process

        def log(name):
            return (tmp_path / f"{name}.log").read_text()

        def read(query):
            with database.begin() as connection:
                return query(connection, cloud.name)

        def is_rolled_out(plans):
            return len(read(queries.plans)) == plans and read(queries.scheme_state).rollout.step == Step.DONE

        serve = ["serve", "--data", cloud.data, "--workers", "0", "--port", "0"]
        processes = [start("first", *serve, cloud.scheme), start("second", *serve)]
        processes.append(
            start("worker", "worker", "--jobs", "1", "--data", write_settings(tmp_path / "w", url, settings))
        )
        await until(lambda: is_rolled_out(1) and "Connected" in log("second"), "the first plan")
        assert all(isinstance(node.status, Status) for node in read(queries.scheme_state).nodes.values())

        server.kill()
        for second in range(10):
            await stubs[1].client.publish(*encode_uplink(stubs[1].address, stubs[1].reading(second)))
        cloud.scheme.write_text(cloud.scheme.read_text().replace("= 20", "= 30"))
        await until(lambda: all("database" in log(name) for name in ("first", "second", "worker")), "their alarm")
        assert stubs[1].receipts == 0
        await asyncio.to_thread(server.start)
        await until(lambda: is_rolled_out(2) and stubs[1].receipts == 10, "the edit's plan and one receipt a reading")
        assert read(lambda connection, _: connection.scalar(text("SELECT count(*) FROM readings"))) == 10

        for process in processes:
            process.terminate()
        assert [process.wait() for process in processes] == [0, 0, 0]
        assert not any("Traceback" in log(name) for name in ("first", "second", "worker"))
        assert [log(name).count("Connected") for name in ("first", "second")] == [1, 1]


def test_the_compose_file_gives_commands_that_exist():
    services = yaml.safe_load((DEPLOY / "compose.district.yaml").read_text())["services"]
    commands = [one["command"] for name, one in services.items() if "command" in one and name != "database"]
    parsed = [_parser(words[0]).parse_args(words).run.__module__.rpartition(".")[2] for words in commands]
    assert parsed == ["serve", "serve", "worker", "worker"]
