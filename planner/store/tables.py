"""The database's tables. Times are Unix seconds. Every change here needs a migration."""

from sqlalchemy import BigInteger, Boolean, Column, Double, Index, Integer, MetaData, Table, Text
from sqlalchemy.schema import SchemaItem

metadata = MetaData(naming_convention={"pk": "pk_%(table_name)s"})

_Serial = BigInteger().with_variant(Integer, "sqlite")  # only INTEGER counts by itself in SQLite

# The quantities with columns of their own. Any other is kept by its name in the JSON object `more`.
QUANTITY_COLUMNS = ("level_m", "volume_m3", "flow_lps", "total_m3", "pressure_m", "power_kw", "energy_kwh")
SENSOR_STREAM = "sensor "
"""How the stream of another maker's sensor begins. Its readings have no node, and say nothing of a position."""


def _scheme_table(name: str, *parts: SchemaItem) -> Table:
    """A table whose primary key begins with the scheme's name."""
    return Table(name, metadata, Column("scheme", Text, primary_key=True), *parts)


schemes = _scheme_table(
    "schemes",
    Column("version", BigInteger, nullable=False),  # raising it is how a process takes the scheme's lock
    Column("due_s", BigInteger, nullable=False),
    Column("state", Text, nullable=False),
    Column("urgency", Integer, nullable=False, server_default="1"),  # an `Urgency`; the highest is decided first
    Column("edition", Text),  # the digest of its row in `editions`, while it has one
)

# The last good version of each scheme's files. The table keeps the name that release 0.1.0 gave it.
editions = _scheme_table(
    "editions",
    Column("path", Text, nullable=False),
    Column("body", Text, nullable=False),
)

nodes = _scheme_table(
    "nodes",
    Column("node", Text, primary_key=True),
    Column("heard_s", BigInteger, nullable=False),
)

# Statuses, acknowledgements and replan requests from nodes, until the scheme's next decision handles them.
inbox = Table(
    "inbox",
    metadata,
    Column("id", _Serial, primary_key=True),
    Column("scheme", Text, nullable=False),
    Column("node", Text, nullable=False),
    Column("kind", Text, nullable=False),
    Column("body", Text, nullable=False),
    Index("inbox_by_scheme", "scheme"),
)

readings = _scheme_table(
    "readings",
    Column("node", Text, primary_key=True),
    Column("stream", Text, primary_key=True),
    Column("seq", BigInteger, primary_key=True),
    Column("device", Text, primary_key=True),
    Column("time_s", BigInteger, nullable=False),
    Column("stored_s", Double, nullable=False),
    Column("is_time_guessed", Boolean, nullable=False),
    Column("is_on", Boolean),
    Column("why", Text),
    Column("more", Text),
    *(Column(name, Double) for name in QUANTITY_COLUMNS),
    Index("readings_by_time", "scheme", "device", "time_s"),
)

# The means of old readings, by the hour that starts at `time_s`.
hourly_readings = _scheme_table(
    "hourly_readings",
    Column("device", Text, primary_key=True),
    Column("time_s", BigInteger, primary_key=True),
    Column("readings", Integer, nullable=False),
    Column("on_share", Double),
    *(Column(name, Double) for name in QUANTITY_COLUMNS),
    Column("least_m3", Double),
    Column("most_m3", Double),
    Column("more", Text),
)

# The sequence numbers that are in those means, as JSON [[first, last + 1], ...], so that none is counted again.
rolled_runs = _scheme_table(
    "rolled_runs",
    Column("device", Text, primary_key=True),
    Column("node", Text, primary_key=True),
    Column("stream", Text, primary_key=True),
    Column("runs", Text, nullable=False),
)

# How far each scheme has been rolled up. Its row is the lock on that work.
rollups = _scheme_table("rollups", Column("done_to_s", BigInteger, nullable=False))

# From nodes, which give a stream and a sequence number; from the service; and from people, who give an actor.
events = Table(
    "events",
    metadata,
    Column("id", _Serial, primary_key=True),
    Column("scheme", Text, nullable=False),
    Column("time_s", BigInteger, nullable=False),
    Column("kind", Text, nullable=False),
    Column("message", Text, nullable=False),
    Column("code", Text),
    Column("device", Text),
    Column("actor", Text),
    Column("node", Text),
    Column("stream", Text),
    Column("seq", BigInteger),
    Column("phrase", Text),  # JSON: the code and arguments of `message`
    Index("events_once", "scheme", "node", "stream", "seq", unique=True),
    Index("events_by_scheme", "scheme", "id"),
)

plans = _scheme_table(
    "plans",
    Column("number", Integer, primary_key=True),
    Column("made_s", BigInteger, nullable=False),
    Column("is_daily", Boolean, nullable=False),
    Column("body", Text, nullable=False),
)

# Each tank's hourly outflow, from which its demand is forecast.
draws = _scheme_table(
    "draws",
    Column("tank", Text, primary_key=True),
    Column("hour_s", BigInteger, primary_key=True),
    Column("lps", Double, nullable=False),
    Column("is_lower_bound", Boolean, nullable=False),
)

flow_versions = _scheme_table(
    "flow_versions",
    Column("number", Integer, primary_key=True),
    Column("body", Text, nullable=False),
)

# Named JSON texts that carry their own format version, such as a survey's progress. The scheme "" is the whole
# installation.
documents = _scheme_table(
    "documents",
    Column("name", Text, primary_key=True),
    Column("body", Text, nullable=False),
)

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
    Column("phrases", Text),  # JSON: the codes and arguments of `title`, `advice` and `effects`
    Index("alarms_by_scheme", "scheme", "cleared_s"),
)

# One row a scheme from its last check: all that a list of schemes needs. It is also the lock on that scheme's alarms.
summaries = _scheme_table(
    "summaries",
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
    Column("headline_phrase", Text),  # JSON: the code and arguments of `headline`
)

# Messages that are not yet delivered. Its times are real, even when the schemes run on a fast clock.
outbox = Table(
    "outbox",
    metadata,
    Column("id", _Serial, primary_key=True),
    Column("scheme", Text, nullable=False),
    Column("alarm", BigInteger, nullable=False),  # its id; for a reminder, minus its task's id, or 0
    Column("recipient", Text, nullable=False),  # a digest, as the address holds a password
    Column("tone", Text, nullable=False),
    Column("title", Text, nullable=False),
    Column("body", Text, nullable=False),
    Column("queued_s", Double, nullable=False),
    Column("due_s", Double, nullable=False),
    Column("attempts", Integer, nullable=False),
    sqlite_autoincrement=True,  # a sender may still hold the id of a row that has been replaced
)

users = Table(
    "users",
    metadata,
    Column("name", Text, primary_key=True),
    Column("password_hash", Text),
)

roles = Table(
    "roles",
    metadata,
    Column("name", Text, primary_key=True),
    Column("scheme", Text, primary_key=True),  # "" is every scheme
    Column("role", Text, nullable=False),
)

# Sessions, API tokens and invitations. Here and in `attempts` times are real, even when schemes run on a fast clock.
credentials = Table(
    "credentials",
    metadata,
    Column("digest", Text, primary_key=True),
    Column("name", Text, nullable=False),
    Column("kind", Text, nullable=False),
    Column("label", Text, nullable=False),
    Column("expires_s", BigInteger),
)

attempts = Table(
    "attempts",
    metadata,
    Column("key", Text, primary_key=True),
    Column("since_s", BigInteger, nullable=False),
    Column("tries", Integer, nullable=False),
)

# A day is a local date, as YYYY-MM-DD.
day_totals = _scheme_table(
    "day_totals",
    Column("day", Text, primary_key=True),
    Column("due_s", BigInteger),  # when to add it up again; none once it is final
    Column("elapsed_s", Double, nullable=False),
    Column("covered_s", Double, nullable=False),
    Column("supply_s", Double, nullable=False),
    Column("energy_kwh", Double, nullable=False),
    Column("cost", Double, nullable=False),
    Column("usual_cost", Double),
    Index("day_totals_by_due", "due_s"),
)

tank_totals = _scheme_table(
    "tank_totals",
    Column("day", Text, primary_key=True),
    Column("tank", Text, primary_key=True),
    Column("covered_s", Double, nullable=False),
    Column("person_days", Double),
    Column("demand_m3", Double, nullable=False),
    Column("inflow_m3", Double, nullable=False),
    Column("delivered_m3", Double, nullable=False),
    Column("dry_s", Double, nullable=False),
    Column("basis", Text),  # this and `error_m3` are null for a day that an earlier release added up
    Column("error_m3", Double),
)

# The columns are the fields of `Measures`. A device has a row only for a day on which something is known of it.
day_measures = _scheme_table(
    "day_measures",
    Column("day", Text, primary_key=True),
    Column("device", Text, primary_key=True),
    *(Column(name, Double) for name in ("metered_m3", "supply_s", "litres_per_person", "error_litres")),
    *(Column(f"{one}_{name}", Double) for name in ("chlorine_mg_per_l", "pressure_m") for one in ("least", "last")),
    *(Column(f"{one}_groundwater_m", Double) for one in ("least", "rest")),
)
