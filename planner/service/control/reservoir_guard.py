"""Stops the pumps that fill a full reservoir, or that draw on an empty one, without waiting for a plan."""

from planner.service import phrases
from planner.service.control.commands import cancel_override
from planner.service.control.context import SchemeContext
from planner.service.control.intervals import NEVER
from planner.service.control.positions import in_force
from planner.service.control.state import Override, Stage

_ACTOR = "the reservoir guard"
_MIN_STOP_S = 1800
_AHEAD_S = 900  # longer than a node waits before it repeats its request


def stop_pumps(context: SchemeContext, reservoir: str, *, is_full: bool) -> None:
    """By overriding those that run now or soon. An override makes a replan at once."""
    scheme, state, now_s = context.site.scheme, context.state, context.now_s
    stations = [one for one in scheme.upstream.stations if (one.destination if is_full else one.origin) == reservoir]
    min_off_s = {pump: one.min_switch_s for one in stations if not one.is_gravity for pump in one.devices}
    if not is_full:
        supplied = {tank.id for tank in scheme.tanks if tank.origin == reservoir}
        # A pump that fills a balancing reservoir is upstream of it, and must go on.
        drawing = [pump for pump, path in context.site.paths.items() if path & supplied and reservoir not in path]
        min_off_s |= dict.fromkeys(drawing, scheme.limits.min_pump_s)
    on_times = in_force(context)
    for pump, min_s in min_off_s.items():
        override = next((o for o in state.overrides if o.device == pump and o.stage != Stage.CANCELLING), None)
        from_s = override.until_s if override else now_s
        runs_soon = from_s < now_s + _AHEAD_S and on_times.get(pump, NEVER).within(from_s, now_s + _AHEAD_S)
        if runs_soon or (override and override.is_on):
            cancel_override(context, pump)
            state.overrides.append(Override(pump, False, now_s + max(min_s, _MIN_STOP_S), _ACTOR))
            stopped = phrases.STOPPED_AS_FULL if is_full else phrases.STOPPED_AS_EMPTY
            context.log("protected", stopped(pump=pump, reservoir=reservoir), device=pump)
