"""The first tables."""

import sqlalchemy as sa
from alembic import op

revision = "001"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "documents",
        sa.Column("scheme", sa.Text(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("body", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("scheme", "name", name="pk_documents"),
    )
    op.create_table(
        "draws",
        sa.Column("scheme", sa.Text(), nullable=False),
        sa.Column("tank", sa.Text(), nullable=False),
        sa.Column("hour_s", sa.BigInteger(), nullable=False),
        sa.Column("lps", sa.Double(), nullable=False),
        sa.Column("is_lower_bound", sa.Boolean(), nullable=False),
        sa.PrimaryKeyConstraint("scheme", "tank", "hour_s", name="pk_draws"),
    )
    op.create_table(
        "events",
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), nullable=False),
        sa.Column("scheme", sa.Text(), nullable=False),
        sa.Column("time_s", sa.BigInteger(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("message", sa.Text(), nullable=False),
        sa.Column("code", sa.Text()),
        sa.Column("device", sa.Text()),
        sa.Column("actor", sa.Text()),
        sa.Column("node", sa.Text()),
        sa.Column("stream", sa.Text()),
        sa.Column("seq", sa.BigInteger()),
        sa.PrimaryKeyConstraint("id", name="pk_events"),
    )
    op.create_index("events_by_scheme", "events", ["scheme", "id"])
    op.create_index("events_once", "events", ["scheme", "node", "stream", "seq"], unique=True)
    op.create_table(
        "flow_versions",
        sa.Column("scheme", sa.Text(), nullable=False),
        sa.Column("number", sa.Integer(), nullable=False),
        sa.Column("body", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("scheme", "number", name="pk_flow_versions"),
    )
    op.create_table(
        "inbox",
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), nullable=False),
        sa.Column("scheme", sa.Text(), nullable=False),
        sa.Column("node", sa.Text(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("body", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("id", name="pk_inbox"),
    )
    op.create_index("inbox_by_scheme", "inbox", ["scheme"])
    op.create_table(
        "nodes",
        sa.Column("scheme", sa.Text(), nullable=False),
        sa.Column("node", sa.Text(), nullable=False),
        sa.Column("heard_s", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("scheme", "node", name="pk_nodes"),
    )
    op.create_table(
        "plans",
        sa.Column("scheme", sa.Text(), nullable=False),
        sa.Column("number", sa.Integer(), nullable=False),
        sa.Column("made_s", sa.BigInteger(), nullable=False),
        sa.Column("is_daily", sa.Boolean(), nullable=False),
        sa.Column("body", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("scheme", "number", name="pk_plans"),
    )
    op.create_table(
        "readings",
        sa.Column("scheme", sa.Text(), nullable=False),
        sa.Column("node", sa.Text(), nullable=False),
        sa.Column("stream", sa.Text(), nullable=False),
        sa.Column("seq", sa.BigInteger(), nullable=False),
        sa.Column("device", sa.Text(), nullable=False),
        sa.Column("time_s", sa.BigInteger(), nullable=False),
        sa.Column("stored_s", sa.Double(), nullable=False),
        sa.Column("is_time_guessed", sa.Boolean(), nullable=False),
        sa.Column("is_on", sa.Boolean()),
        sa.Column("why", sa.Text()),
        sa.Column("level_m", sa.Double()),
        sa.Column("volume_m3", sa.Double()),
        sa.Column("flow_lps", sa.Double()),
        sa.Column("total_m3", sa.Double()),
        sa.Column("pressure_m", sa.Double()),
        sa.Column("power_kw", sa.Double()),
        sa.Column("energy_kwh", sa.Double()),
        sa.PrimaryKeyConstraint("scheme", "node", "stream", "seq", "device", name="pk_readings"),
    )
    op.create_index("readings_by_time", "readings", ["scheme", "device", "time_s"])
    op.create_table(
        "schemes",
        sa.Column("scheme", sa.Text(), nullable=False),
        sa.Column("version", sa.BigInteger(), nullable=False),
        sa.Column("due_s", sa.BigInteger(), nullable=False),
        sa.Column("state", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("scheme", name="pk_schemes"),
    )
