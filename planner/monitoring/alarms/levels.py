"""The conditions of tanks that are low, or on course to run dry."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from planner.monitoring.alarms.causes import supply_causes, tank_causes
from planner.monitoring.alarms.model import Condition, Key, Kind
from planner.monitoring.projection import LevelProjection
from planner.monitoring.snapshot import Snapshot
from planner.scheme.model import DAY_S
from planner.settings import Severity
from userfiles.words import count_text, listing

LEVEL_PATIENCE_S = 300
FORECAST_PATIENCE_S = 1200  # a replan has this long to mend it

_URGENT_S = 3 * 3600
_LOW_MARGIN, _DRY_MARGIN = 0.05, 0.02  # of capacity: how much better a level must get for its alarm to end
_MANY = 3
_TOGETHER = (Kind.TANK_LOW, "")


def low_tanks(snapshot: Snapshot, standing: Collection[Key], faults: Collection[Key]) -> list[Condition]:
    """Many that none of the `faults` explains have one cause all the same, which is too little water."""
    courses = [*snapshot.served, *(snapshot.courses[one] for one in snapshot.scheme.upstream.reservoir_ids)]
    found = [one for course in courses if (one := _low_tank(snapshot, course, standing))]
    known = {*faults, *(one.key for one in found)}
    unexplained = [one for one in found if known.isdisjoint(one.causes) and not one.is_mending]
    stop = _stop_in_supply(snapshot) if unexplained else None
    if len(unexplained) < (1 if _TOGETHER in standing else 2 if stop else _MANY):
        return found
    return [_together(unexplained, stop), *(replace(one, causes=(*one.causes, _TOGETHER)) for one in found)]


def _together(tanks: Sequence[Condition], stop: str | None) -> Condition:
    title = f"Too little water for {count_text(len(tanks), 'tank')}: {listing((one.subject for one in tanks), 4)}"
    advice = stop or "Check that the pump has power and that the main has not burst. Then press Replan now."
    shared = tuple(cause for cause in tanks[0].causes if all(cause in one.causes for one in tanks))
    patience_s = min(one.patience_s for one in tanks)
    return Condition(*_TOGETHER, title, advice, Severity.WARNING, shared, patience_s)


def _stop_in_supply(snapshot: Snapshot) -> str | None:
    """What to do about one that people have asked for or announced."""
    state = snapshot.context.state
    if held := [one.device for one in state.overrides if one.device in snapshot.scheme.all_pump_ids and not one.is_on]:
        return f"Pump {held[0]} is overridden off. End the override, or tell the villages."
    if any(notice.tank is None and notice.start_s < snapshot.now_s + DAY_S for notice in state.notices):
        return "The tanks cannot last through the announced power cut. Tell the villages to store water."
    return None


def _low_tank(snapshot: Snapshot, course: LevelProjection, standing: Collection[Key]) -> Condition | None:
    """Low, going dry and dry are stages of one alarm."""
    tank = course.tank.id
    is_standing = (Kind.TANK_LOW, tank) in standing
    is_low, dry_s = course.is_low(_LOW_MARGIN * is_standing), course.dry_s(_DRY_MARGIN * is_standing)
    if not is_low and dry_s is None:
        return None
    is_dry, is_mending = course.is_dry(), course.is_rising and dry_s is None
    if is_dry:
        title = f"{tank} is {'probably ' * course.is_estimated}dry"
    elif dry_s is not None:
        title = f"{tank} may run dry at about {snapshot.when(round(dry_s / 600) * 600)}"
    else:
        title = f"{tank} is {'probably ' * course.is_estimated}low, at {course.fraction:.0%}"
    is_urgent = not is_mending and (is_dry or (dry_s is not None and dry_s < snapshot.now_s + _URGENT_S))
    if any(override.device == tank and not override.is_on for override in snapshot.context.state.overrides):
        advice = "Its valve is overridden shut. End the override, or tell the village."
    elif tank in snapshot.scheme.upstream.reservoir_ids:
        advice = "Check the source and the pumps that fill this reservoir, and press Replan now."
    elif is_mending:
        advice = "It is being filled. Watch that the level rises."
    else:
        advice = (
            "Look for a leak or an unusual draw, and announce any extra demand. Press Replan now; if the warning "
            "stays, tell the village and send a tanker."
        )
    causes = (*tank_causes(snapshot, tank), *supply_causes(snapshot, tank))
    causes += ((Kind.RATIONING, ""),) if tank in snapshot.short_shares else ()
    severity = Severity.CRITICAL if is_urgent else Severity.WARNING
    patience_s = LEVEL_PATIENCE_S if is_low else FORECAST_PATIENCE_S
    return Condition(Kind.TANK_LOW, tank, title, advice, severity, causes, patience_s, is_mending)
