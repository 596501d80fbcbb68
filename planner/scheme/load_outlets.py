"""A tank's `outlet_hours`: the valve to its village, and the draw that follows from it."""

import math
from dataclasses import replace

import numpy as np

from planner.scheme.form import MAX_PATTERN_STEPS, SchemeForm, TankForm
from planner.scheme.model import DAY_S, WEEKDAYS, Control, Outlet, Scheme, SupplyWindow, Tank
from planner.scheme.names import id_key
from userfiles.errors import InputError
from userfiles.toml import TomlFile
from userfiles.words import clock_text, duration_text, listing


def with_outlets(file: TomlFile, form: SchemeForm, scheme: Scheme) -> Scheme:
    tanks, outlets, places = list(scheme.tanks), [], {}
    taken = {id_key(device) for device in scheme.devices}
    for index, entry in enumerate(form.tanks):
        if entry.outlet_hours is None:
            if entry.outlet_control:
                remedy = 'Add outlet_hours = [{ from = "06:00", to = "08:00" }], or remove this line.'
                raise InputError(file.place("tanks", index, "outlet_control"), "the outlet has no hours", remedy)
            continue
        place = file.place("tanks", index, "outlet_hours")
        outlet = _outlet(place, entry)
        if id_key(outlet.id) in taken:
            raise InputError(place, f'this valve is called "{outlet.id}", as a tank or pump is', "Rename that one.")
        tanks[index] = replace(tanks[index], pattern=_pattern(place, tanks[index], outlet))
        outlets.append(outlet)
        places[outlet.id] = place
    if not outlets:
        return scheme
    scheme = replace(scheme, tanks=tuple(tanks), outlets=tuple(outlets))
    _check_turns(scheme, places)
    return scheme


def _outlet(place: str, form: TankForm) -> Outlet:
    hours = tuple(sorted((one.from_s, one.to_s) for one in form.outlet_hours or ()))
    if any(edge_s % 60 for window in hours for edge_s in window):
        raise InputError(place, "a time has seconds", 'Give whole minutes, as in "06:30".')
    for (from_s, to_s), (next_s, _) in zip(hours, (*hours[1:], (hours[0][0] + DAY_S, 0)), strict=True):
        if from_s == to_s:
            remedy = "Give two different times. For a tank that supplies all day, remove outlet_hours."
            raise InputError(place, f"a window begins and ends at {clock_text(from_s)}", remedy)
        if from_s + (to_s - from_s) % DAY_S >= next_s:
            cause = f"the window from {clock_text(from_s)} runs into the one from {clock_text(next_s % DAY_S)}"
            raise InputError(place, cause, "Make them one, or leave time between them.")
    control = Control(form.outlet_control or ("node" if form.control == "node" else "hand"))
    return Outlet(form.id, control, tuple(SupplyWindow(*window) for window in hours))


def _pattern(place: str, tank: Tank, outlet: Outlet) -> tuple[float, ...]:
    """The tank's own within the hours and nothing outside them, in the fewest equal steps that can say so."""
    own = np.array(tank.pattern or [1.0])
    steps = math.lcm(len(own), DAY_S // math.gcd(DAY_S, *(clock_s for clock_s, _ in outlet.turns)))
    middles = (np.arange(steps := min(steps, MAX_PATTERN_STEPS)) + 0.5) / steps
    is_open = outlet.is_open(middles * DAY_S)
    pattern = own[(middles * len(own)).astype(int)] * is_open
    if not pattern.any() and tank.daily_demand_m3:
        cause = f'the pattern of "{tank.id}" is 0 throughout these hours, so it could never draw its demand'
        raise InputError(place, cause, "Change the hours, or remove its pattern.")
    return tuple(pattern.tolist())


def _check_turns(scheme: Scheme, places: dict[str, str]) -> None:
    """One person makes every turn by hand, every day."""
    turns = scheme.outlet_turns
    for index, (clock_s, outlet, _) in enumerate(turns):
        # A turn may be made as the staff's hours end.
        is_staffed = [
            any(one.holds(day * DAY_S + clock_s + np.array([-0.5, 0.5])).any() for one in scheme.staff)
            for day in range(7)
        ]
        if scheme.staff and (days := [name for name, is_so in zip(WEEKDAYS, is_staffed, strict=True) if not is_so]):
            cause = f"it is turned by hand at {clock_text(clock_s)}, which is outside the [[staff]] hours"
            cause += f" on {listing(days)}" * (len(days) < 7)
            raise InputError(
                places[outlet], cause, 'Change these hours or the staff\'s, or set outlet_control = "node".'
            )
        last_s, last, _ = turns[index - 1]
        if (clock_s - last_s) % DAY_S < scheme.limits.hand_turn_s:
            cause = f'its turn by hand at {clock_text(clock_s)} is too near that of "{last}" at {clock_text(last_s)}'
            remedy = f"Put them {duration_text(scheme.limits.hand_turn_s)} apart, or lower hand_turn_minutes."
            raise InputError(places[outlet], cause, remedy)
