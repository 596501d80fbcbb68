"""What was measured each day at the villages and the borewells."""

import sqlalchemy as sa
from alembic import op

revision = "007"
down_revision = "006"

_FIGURES = (
    "metered_m3",
    "supply_s",
    "litres_per_person",
    "error_litres",
    "least_chlorine_mg_per_l",
    "last_chlorine_mg_per_l",
    "least_pressure_m",
    "last_pressure_m",
    "least_groundwater_m",
    "rest_groundwater_m",
)


def upgrade() -> None:
    op.create_table(
        "day_measures",
        *(sa.Column(name, sa.Text(), nullable=False) for name in ("scheme", "day", "device")),
        *(sa.Column(name, sa.Double(), nullable=True) for name in _FIGURES),
        sa.PrimaryKeyConstraint("scheme", "day", "device", name="pk_day_measures"),
    )
