"""Which conditions could explain which others, from the way that water flows through a scheme."""

from collections.abc import Iterable

from planner.monitoring.alarms.model import Key, Kind
from planner.monitoring.snapshot import Snapshot


def tank_causes(snapshot: Snapshot, tank: str) -> tuple[Key, ...]:
    """What would leave this one tank short."""
    kinds = [Kind.MISSED_TURN, Kind.NOT_OBEYING, Kind.VALVE_SHUT, Kind.AIR_LOCK, Kind.BLOCKED_BRANCH, Kind.LEAK]
    kinds += [Kind.SENSOR_FAULT] if snapshot.projections[tank].is_estimated else []
    return *_silences(snapshot, [tank]), *((kind, tank) for kind in kinds)


def supply_causes(snapshot: Snapshot, tank: str) -> tuple[Key, ...]:
    """What would stop the water on its way to a tank or a reservoir: its pumps, or a low reservoir that feeds it."""
    scheme = snapshot.scheme
    stations = [station for station in scheme.upstream.stations if station.destination == tank]
    # In a bare network any pump may fill any tank.
    pumps = [pump for pump, tanks in snapshot.context.site.paths.items() if tank in tanks or not scheme.villages]
    pumps += [device for station in stations for device in station.devices]
    origins = [snapshot.projections[tank].tank.origin, *(station.origin for station in stations)]
    stoppages = Kind.MISSED_TURN, Kind.NOT_OBEYING, Kind.PUMP_STOPPED, Kind.NO_SUPPLY
    faults = ((kind, pump) for kind in stoppages for pump in pumps)
    weak = ((kind, pump) for kind in (Kind.LEAK, Kind.WORN_PUMP) for pump in pumps)
    return (
        *faults,
        (Kind.NO_SUPPLY, ""),
        (Kind.NO_CONTACT, ""),
        (Kind.MISSED_TURN, ""),
        *_silences(snapshot, pumps),
        *_low(origins),
        *weak,
    )


def sump_causes(snapshot: Snapshot, pump: str) -> tuple[Key, ...]:
    """The reservoirs that a pump draws from, running low."""
    origins = [snapshot.projections[tank].tank.origin for tank in sorted(snapshot.context.site.paths.get(pump, ()))]
    return _low(origins + [station.origin for station in snapshot.scheme.upstream.stations if pump in station.devices])


def _silences(snapshot: Snapshot, devices: Iterable[str]) -> tuple[Key, ...]:
    return tuple((Kind.NODE_SILENT, snapshot.node_of[device]) for device in devices if device in snapshot.node_of)


def _low(origins: Iterable[str | None]) -> tuple[Key, ...]:
    return tuple((Kind.TANK_LOW, origin) for origin in dict.fromkeys(origins) if origin)
