"""The alarms' tables, on the service's metadata. Every change here needs a migration."""

from sqlalchemy import BigInteger, Boolean, Column, Double, Index, Integer, Table, Text

from planner.service.tables import metadata

_Serial = BigInteger().with_variant(Integer, "sqlite")

# The columns are the fields of `Alarm`.
alarms = Table(
    "alarms",
    metadata,
    Column("id", _Serial, primary_key=True),
    Column("scheme", Text, nullable=False),
    Column("kind", Text, nullable=False),
    Column("subject", Text, nullable=False),
    Column("severity", Text, nullable=False),
    Column("title", Text, nullable=False),
    Column("advice", Text, nullable=False),
    Column("effects", Text, nullable=False),
    Column("since_s", BigInteger, nullable=False),
    Column("raised_s", BigInteger),
    Column("gone_s", BigInteger),
    Column("cleared_s", BigInteger),
    Column("is_folded", Boolean, nullable=False),
    Column("acknowledged_s", BigInteger),
    Column("acknowledged_by", Text),
    Index("alarms_by_scheme", "scheme", "cleared_s"),
)

# One row a scheme from its last check: all that a list of schemes needs. It is also the lock on that scheme's alarms.
summaries = Table(
    "summaries",
    metadata,
    Column("scheme", Text, primary_key=True),
    Column("due_s", BigInteger, nullable=False),
    Column("checked_s", BigInteger),
    Column("status", Text),
    Column("headline", Text),
    Column("tanks_at_risk", Integer),
    Column("nodes_silent", Integer),
    Column("lowest_fraction", Double),
    Column("served_fraction", Double),
    Column("critical", Integer),
    Column("warnings", Integer),
)

# Messages that are not yet delivered. Its times are real, even when the schemes run on a fast clock.
outbox = Table(
    "outbox",
    metadata,
    Column("id", _Serial, primary_key=True),
    Column("scheme", Text, nullable=False),
    Column("alarm", BigInteger, nullable=False),
    Column("recipient", Text, nullable=False),  # a digest, as the address holds a password
    Column("tone", Text, nullable=False),
    Column("title", Text, nullable=False),
    Column("body", Text, nullable=False),
    Column("queued_s", Double, nullable=False),
    Column("due_s", Double, nullable=False),
    Column("attempts", Integer, nullable=False),
    sqlite_autoincrement=True,  # a sender may still hold the id of a row that has been replaced
)
