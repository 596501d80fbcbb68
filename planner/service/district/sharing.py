"""Makes a service one of several on a PostgreSQL database."""

import secrets

from agent.protocol.topics import EVERY_UPLINK
from agent.runtime.broker import BrokerSettings
from planner.service import queries
from planner.service.district import queue
from planner.service.mqtt.connection import BrokerConnection
from planner.service.runner import Runner
from planner.store import tables
from planner.store.database import Database, insert_new

_KEEPALIVE_S = 20  # the broker goes on giving a dead machine its share of the messages for half as long again


def share(runner: Runner, broker: BrokerSettings) -> None:
    """Its jobs go to the queue, and the broker gives each message to just one of the services."""
    database = runner.engine.database
    queue.install(database)
    runner.engine.enqueue = queue.enqueue
    broker = broker.model_copy(update={"keepalive_s": min(broker.keepalive_s, _KEEPALIVE_S)})
    filters = [f"$share/{_ensure_group(database)}/{EVERY_UPLINK}"]
    runner.connection = BrokerConnection(broker, runner.wake, f"planner-{secrets.token_hex(6)}", filters)


def _ensure_group(database: Database) -> str:
    """The subscription group's name. It is secret, as any client that knew it could take a share of the messages."""
    with database.begin() as connection:
        row = {"scheme": "", "name": "subscription_group", "body": secrets.token_hex(12)}
        connection.execute(insert_new(connection, tables.documents), row)
        return str(queries.document(connection, "", row["name"]))
