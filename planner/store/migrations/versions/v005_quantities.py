"""A JSON column for every measured quantity that has no column of its own."""

import sqlalchemy as sa
from alembic import op

revision = "005"
down_revision = "004"


def upgrade() -> None:
    for table in ("readings", "hourly_readings"):
        op.add_column(table, sa.Column("more", sa.Text(), nullable=True))
