"""Makes a service one of several on a PostgreSQL database."""

import secrets

from agent.protocol.broker import BrokerSettings
from agent.protocol.topics import EVERY_UPLINK
from planner.fleet import queue
from planner.service import queries, tables
from planner.service.database import Database, insert_new
from planner.service.link import Link
from planner.service.runner import Runner

_KEEPALIVE_S = 20  # the broker goes on giving a dead machine its share of the messages for half as long again


def share(runner: Runner, broker: BrokerSettings) -> None:
    """Its jobs go to the queue, and the broker gives each message to just one of the services."""
    database = runner.engine.database
    queue.install(database)
    runner.engine.enqueue = queue.enqueue
    broker = broker.model_copy(update={"keepalive_s": min(broker.keepalive_s, _KEEPALIVE_S)})
    filters = [f"$share/{_group(database)}/{EVERY_UPLINK}"]
    runner.link = Link(broker, runner.wake, f"planner-{secrets.token_hex(6)}", filters)


def _group(database: Database) -> str:
    """A secret: Mosquitto lets any client join a group, and the share of one that may not read it would be lost."""
    with database.begin() as connection:
        row = {"scheme": "", "name": "subscription_group", "body": secrets.token_hex(12)}
        connection.execute(insert_new(connection, tables.documents), row)
        return str(queries.document(connection, "", row["name"]))
