"""The web page's tables, on the service's metadata. Every change here needs a migration."""

from sqlalchemy import BigInteger, Column, Double, Index, Integer, Table, Text

from planner.service.tables import metadata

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
day_totals = Table(
    "day_totals",
    metadata,
    Column("scheme", Text, primary_key=True),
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

tank_totals = Table(
    "tank_totals",
    metadata,
    Column("scheme", Text, primary_key=True),
    Column("day", Text, primary_key=True),
    Column("tank", Text, primary_key=True),
    Column("covered_s", Double, nullable=False),
    Column("person_days", Double),
    Column("demand_m3", Double, nullable=False),
    Column("inflow_m3", Double, nullable=False),
    Column("delivered_m3", Double, nullable=False),
    Column("dry_s", Double, nullable=False),
)
