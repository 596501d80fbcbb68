"""levels.csv: how much each tank holds."""

from pathlib import Path

from planner.scheme.model import Scheme
from planner.scheme.names import Ids
from planner.scheme.table import read_table
from planner.scheme.units import PERCENT, VOLUME_M3
from userfiles.errors import InputError, suggest
from userfiles.words import listing

TANK_COLUMNS = ("tank", "tank id", "tank name", "village", "village name", "name", "id")
MAX_FILL = 1.5
"""A probe may read a little above full. Far above it, the unit is wrong."""


def read_levels(path: Path, scheme: Scheme) -> dict[str, float]:
    """Every tank's volume in m3, as read: never clamped. A tank with no pattern may be left out, and is empty."""
    tanks = {tank.id: tank for tank in scheme.storages}
    table = read_table(path, TANK_COLUMNS, tanks)
    tank_column = table.column(*TANK_COLUMNS)
    if tank_column is None:
        raise table.missing("tank")
    in_percent = table.measure(("level", "volume", "fill", "full"), PERCENT)
    in_volume = table.measure(("volume", "level"), VOLUME_M3)
    is_percent = bool(in_percent and in_percent[1] and not (in_volume and in_volume[1]))
    found = in_percent if is_percent else in_volume
    if found is None or found[1] is None:
        raise table.missing("volume_m3")
    column, factor = found[0], found[1]

    ids = Ids(tanks)
    volumes_m3: dict[str, float] = {}
    for row in table.rows:
        name = table.text(row, tank_column)
        tank = tanks.get(ids.find(name) or "")
        if tank is None:
            if table.is_footer(row):
                continue
            raise InputError(table.place(row), f'the scheme has no tank "{name}"', suggest(name, tanks))
        volume_m3 = table.number(row, column, low=0) * factor * (tank.capacity_m3 if is_percent else 1)
        if volumes_m3.setdefault(tank.id, volume_m3) != volume_m3:
            raise InputError(table.place(row), f'"{tank.id}" has a second, different level', "Keep one row for it.")
        if volume_m3 > MAX_FILL * tank.capacity_m3:
            cause = f'{volume_m3:g} m3 is far more than the {tank.capacity_m3:g} m3 that "{tank.id}" holds'
            raise InputError(table.place(row, column), cause, "Check the number, and the unit in the column's name.")
    if missing := [tank.id for tank in scheme.storages if tank.pattern and tank.id not in volumes_m3]:
        cause = f"there is no level for {listing(missing)}"
        raise InputError(path, cause, f"Add a row for every tank{' and reservoir' * bool(scheme.reservoir_ids)}.")
    return {tank: volumes_m3.get(tank, 0.0) for tank in tanks}
