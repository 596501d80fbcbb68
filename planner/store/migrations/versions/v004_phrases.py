"""The code and arguments behind each stored sentence. Older rows have only the sentence."""

import sqlalchemy as sa
from alembic import op

revision = "004"
down_revision = "003"


def upgrade() -> None:
    for table, column in (("events", "phrase"), ("alarms", "phrases"), ("summaries", "headline_phrase")):
        op.add_column(table, sa.Column(column, sa.Text(), nullable=True))
