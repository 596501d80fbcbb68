"""The last good scheme files, the order of decisions, and readings rolled up by the hour."""

import sqlalchemy as sa
from alembic import op

revision = "003"
down_revision = "002"

_MEASURES = ("level_m", "volume_m3", "flow_lps", "total_m3", "pressure_m", "power_kw", "energy_kwh")


def upgrade() -> None:
    op.add_column("schemes", sa.Column("urgency", sa.Integer(), nullable=False, server_default="1"))
    op.add_column("schemes", sa.Column("edition", sa.Text(), nullable=True))
    op.create_table(
        "editions",
        sa.Column("scheme", sa.Text(), nullable=False),
        sa.Column("path", sa.Text(), nullable=False),
        sa.Column("body", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("scheme", name="pk_editions"),
    )
    op.create_table(
        "hourly_readings",
        sa.Column("scheme", sa.Text(), nullable=False),
        sa.Column("device", sa.Text(), nullable=False),
        sa.Column("time_s", sa.BigInteger(), nullable=False),
        sa.Column("readings", sa.Integer(), nullable=False),
        sa.Column("on_share", sa.Double(), nullable=True),
        *(sa.Column(name, sa.Double(), nullable=True) for name in _MEASURES),
        sa.Column("least_m3", sa.Double(), nullable=True),
        sa.Column("most_m3", sa.Double(), nullable=True),
        sa.PrimaryKeyConstraint("scheme", "device", "time_s", name="pk_hourly_readings"),
    )
    op.create_table(
        "rolled_runs",
        sa.Column("scheme", sa.Text(), nullable=False),
        sa.Column("device", sa.Text(), nullable=False),
        sa.Column("node", sa.Text(), nullable=False),
        sa.Column("stream", sa.Text(), nullable=False),
        sa.Column("runs", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("scheme", "device", "node", "stream", name="pk_rolled_runs"),
    )
    op.create_table(
        "rollups",
        sa.Column("scheme", sa.Text(), nullable=False),
        sa.Column("done_to_s", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("scheme", name="pk_rollups"),
    )
