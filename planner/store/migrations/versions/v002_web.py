"""Alarms, people and daily totals."""

import sqlalchemy as sa
from alembic import op

revision = "002"
down_revision = "001"


def upgrade() -> None:
    op.create_table(
        "alarms",
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), nullable=False),
        sa.Column("scheme", sa.Text(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("subject", sa.Text(), nullable=False),
        sa.Column("severity", sa.Text(), nullable=False),
        sa.Column("title", sa.Text(), nullable=False),
        sa.Column("advice", sa.Text(), nullable=False),
        sa.Column("effects", sa.Text(), nullable=False),
        sa.Column("since_s", sa.BigInteger(), nullable=False),
        sa.Column("raised_s", sa.BigInteger(), nullable=True),
        sa.Column("gone_s", sa.BigInteger(), nullable=True),
        sa.Column("cleared_s", sa.BigInteger(), nullable=True),
        sa.Column("is_folded", sa.Boolean(), nullable=False),
        sa.Column("acknowledged_s", sa.BigInteger(), nullable=True),
        sa.Column("acknowledged_by", sa.Text(), nullable=True),
        sa.PrimaryKeyConstraint("id", name="pk_alarms"),
    )
    op.create_index("alarms_by_scheme", "alarms", ["scheme", "cleared_s"], unique=False)
    op.create_table(
        "attempts",
        sa.Column("key", sa.Text(), nullable=False),
        sa.Column("since_s", sa.BigInteger(), nullable=False),
        sa.Column("tries", sa.Integer(), nullable=False),
        sa.PrimaryKeyConstraint("key", name="pk_attempts"),
    )
    op.create_table(
        "credentials",
        sa.Column("digest", sa.Text(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("label", sa.Text(), nullable=False),
        sa.Column("expires_s", sa.BigInteger(), nullable=True),
        sa.PrimaryKeyConstraint("digest", name="pk_credentials"),
    )
    op.create_table(
        "day_totals",
        sa.Column("scheme", sa.Text(), nullable=False),
        sa.Column("day", sa.Text(), nullable=False),
        sa.Column("due_s", sa.BigInteger(), nullable=True),
        sa.Column("elapsed_s", sa.Double(), nullable=False),
        sa.Column("covered_s", sa.Double(), nullable=False),
        sa.Column("supply_s", sa.Double(), nullable=False),
        sa.Column("energy_kwh", sa.Double(), nullable=False),
        sa.Column("cost", sa.Double(), nullable=False),
        sa.Column("usual_cost", sa.Double(), nullable=True),
        sa.PrimaryKeyConstraint("scheme", "day", name="pk_day_totals"),
    )
    op.create_index("day_totals_by_due", "day_totals", ["due_s"], unique=False)
    op.create_table(
        "outbox",
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), nullable=False),
        sa.Column("scheme", sa.Text(), nullable=False),
        sa.Column("alarm", sa.BigInteger(), nullable=False),
        sa.Column("recipient", sa.Text(), nullable=False),
        sa.Column("tone", sa.Text(), nullable=False),
        sa.Column("title", sa.Text(), nullable=False),
        sa.Column("body", sa.Text(), nullable=False),
        sa.Column("queued_s", sa.Double(), nullable=False),
        sa.Column("due_s", sa.Double(), nullable=False),
        sa.Column("attempts", sa.Integer(), nullable=False),
        sa.PrimaryKeyConstraint("id", name="pk_outbox"),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "roles",
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("scheme", sa.Text(), nullable=False),
        sa.Column("role", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("name", "scheme", name="pk_roles"),
    )
    op.create_table(
        "summaries",
        sa.Column("scheme", sa.Text(), nullable=False),
        sa.Column("due_s", sa.BigInteger(), nullable=False),
        sa.Column("checked_s", sa.BigInteger(), nullable=True),
        sa.Column("status", sa.Text(), nullable=True),
        sa.Column("headline", sa.Text(), nullable=True),
        sa.Column("tanks_at_risk", sa.Integer(), nullable=True),
        sa.Column("nodes_silent", sa.Integer(), nullable=True),
        sa.Column("lowest_fraction", sa.Double(), nullable=True),
        sa.Column("served_fraction", sa.Double(), nullable=True),
        sa.Column("critical", sa.Integer(), nullable=True),
        sa.Column("warnings", sa.Integer(), nullable=True),
        sa.PrimaryKeyConstraint("scheme", name="pk_summaries"),
    )
    op.create_table(
        "tank_totals",
        sa.Column("scheme", sa.Text(), nullable=False),
        sa.Column("day", sa.Text(), nullable=False),
        sa.Column("tank", sa.Text(), nullable=False),
        sa.Column("covered_s", sa.Double(), nullable=False),
        sa.Column("person_days", sa.Double(), nullable=True),
        sa.Column("demand_m3", sa.Double(), nullable=False),
        sa.Column("inflow_m3", sa.Double(), nullable=False),
        sa.Column("delivered_m3", sa.Double(), nullable=False),
        sa.Column("dry_s", sa.Double(), nullable=False),
        sa.PrimaryKeyConstraint("scheme", "day", "tank", name="pk_tank_totals"),
    )
    op.create_table(
        "users",
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("password_hash", sa.Text(), nullable=True),
        sa.PrimaryKeyConstraint("name", name="pk_users"),
    )
