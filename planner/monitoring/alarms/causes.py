"""Which conditions could explain which others, from the way that water and news travel in a scheme."""

from collections.abc import Sequence

from planner.monitoring.alarms.model import Key, Kind
from planner.monitoring.snapshot import Snapshot


def silence_of(node: str) -> tuple[Key, ...]:
    return ((Kind.NODE_SILENT, node),)


def tank_causes(snapshot: Snapshot, tank: str) -> tuple[Key, ...]:
    """What would leave this one tank short."""
    kinds = [Kind.NOT_OBEYING, Kind.BLOCKED_BRANCH, Kind.LEAK]
    kinds += [Kind.SENSOR_FAULT] if snapshot.courses[tank].is_estimated else []
    return (*silence_of(snapshot.node_of[tank]), *((kind, tank) for kind in kinds))


def supply_causes(snapshot: Snapshot, tank: str) -> tuple[Key, ...]:
    """What would stop the water on its way to a tank or a reservoir."""
    stations = [station for station in snapshot.scheme.upstream.stations if station.destination == tank]
    pumps = [pump for pump, tanks in snapshot.context.site.paths.items() if tank in tanks]
    pumps += [device for station in stations for device in station.devices]
    origins = [snapshot.courses[tank].tank.origin, *(station.origin for station in stations)]
    faults = ((kind, pump) for kind in (Kind.NOT_OBEYING, Kind.PUMP_STOPPED) for pump in pumps)
    silences = (key for pump in pumps for key in silence_of(snapshot.node_of[pump]))
    return (*faults, (Kind.NO_CONTACT, ""), *silences, *_low(origins))


def sump_causes(snapshot: Snapshot, pump: str) -> tuple[Key, ...]:
    """The reservoirs that a pump draws from, running low."""
    origins = [snapshot.courses[tank].tank.origin for tank in sorted(snapshot.context.site.paths.get(pump, ()))]
    return _low(
        [*origins, *(station.origin for station in snapshot.scheme.upstream.stations if pump in station.devices)]
    )


def _low(origins: Sequence[str | None]) -> tuple[Key, ...]:
    return tuple((Kind.TANK_LOW, origin) for origin in dict.fromkeys(origins) if origin)
