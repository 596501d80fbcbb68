"""Whatever works the valves and pumps, the plan keeps every rule, by a check that shares no code with the scheduler.

To draw more: RANDOM_TURNS=30 pytest tests/scheduling/test_random_turns.py
"""

import os
from dataclasses import replace

import numpy as np
import pytest

from planner.flows.table import TableFlows
from planner.scheduling.request import Hold, Settings, Situation
from planner.scheme.horizon import nominal_day
from planner.scheme.model import ALL_OFF, DAY_S, Control, SupplyWindow
from tests.scheduling import support
from tests.scheduling.oracle import largest_share
from tests.scheduling.test_random_schemes import random_scheme
from tests.support.planning import plan_day, replan

COUNT = int(os.environ.get("RANDOM_TURNS", "1"))
ONCE_WRONG = (22, 23)
BRIEF = Settings(effort=0.02, ration_to_keep_range=True)
LIVE = Settings(effort=0.02, min_open_valves=2)


class Unpumped(TableFlows):
    def in_state(self, on):
        return super().in_state(ALL_OFF if self._pump_ids and on.isdisjoint(self._pump_ids) else on)


def random_mixture(seed):
    scheme, flows, rng = random_scheme(seed)
    is_whole = len(flows.states) == (2 ** len(scheme.tanks) - 1) * max(2 ** len(scheme.pumps) - 1, 1)
    kinds = [Control.HAND, Control.HAND, Control.RADIO, Control.NODE] + [Control.FLOAT] * 2 * is_whole
    controls = [rng.choice([one for one in kinds if one != Control.NODE]), *rng.choices(kinds, k=3)]
    hours = rng.choice([[], [(5, 20)], [(5, 20)], [(6, 11), (15, 21)], [(7.5, 17)], [(19, 8)]])
    scheme = replace(
        scheme,
        tanks=tuple(replace(tank, control=control) for tank, control in zip(scheme.tanks, controls, strict=False)),
        pumps=tuple(
            replace(pump, control=rng.choice((Control.NODE, Control.NODE, Control.HAND))) for pump in scheme.pumps
        ),
        staff=tuple(SupplyWindow(round(a * 3600), round(b * 3600)) for a, b in hours),
        limits=replace(
            scheme.limits, hand_turn_s=60 * rng.choice((0, 15, 30, 45)), max_radio_openings=rng.choice((2, 4))
        ),
    )
    return scheme, Unpumped(scheme, flows.states), rng


def switchings(plan, devices, before):
    olds = [before, *(slot.on for slot in plan.slots)]
    return [
        (slot.start_s, device in slot.on)
        for old, slot in zip(olds, plan.slots, strict=False)
        for device in (old ^ slot.on) & set(devices)
    ]


def check_turns(scheme, plan, before=None, last_turn_s=-DAY_S):
    repeats, before = before is None, plan.slots[-1].on if before is None else before
    turns_s = [time_s for time_s, _ in switchings(plan, scheme.worked_by(Control.HAND), before)]
    is_at_work = support.supply_by_second(replace(scheme, supply=scheme.staff))
    assert all(is_at_work[time_s] or is_at_work[time_s - 1] for time_s in turns_s)
    if turns_s:
        assert (
            np.diff([turns_s[-1] - DAY_S if repeats else last_turn_s, *turns_s]).min() >= scheme.limits.hand_turn_s - 1
        )
    for valve in scheme.worked_by(Control.RADIO):
        assert sum(is_on for _, is_on in switchings(plan, [valve], before)) <= scheme.limits.max_radio_openings
    return turns_s


def check_floats(scheme, flows, plan, repeats):
    levels_m3 = support.levels_m3(scheme, flows, plan, repeats=repeats)
    levels_m3 -= np.minimum.accumulate(levels_m3.clip(max=0))
    is_fed = support.by_second(
        plan, [not (scheme.pumps and slot.on.isdisjoint(scheme.pump_ids)) for slot in plan.slots]
    )
    is_fed &= support.supply_by_second(scheme)
    for tank, level_m3 in zip(scheme.tanks, levels_m3.T, strict=True):
        if tank.control == Control.FLOAT:
            is_open = support.by_second(plan, [tank.id in slot.on for slot in plan.slots])
            room = (scheme.working_range_m3(tank)[1] - level_m3) / tank.capacity_m3
            assert not (is_open & ~is_fed).any()
            assert (room[is_fed & ~is_open] < 0.205).all() and (room[is_open] > -0.005).all()


def without_float_limits(scheme, faults):
    floats = scheme.worked_by(Control.FLOAT)
    excused = [f"{tank} switches too soon" for tank in floats] + ["a short slot"] * bool(floats)
    return [fault for fault in faults if fault not in excused]


@pytest.mark.parametrize("seed", sorted({*range(COUNT), *ONCE_WRONG}))
def test_a_repeating_day_and_a_replan_keep_every_rule(seed):
    scheme, flows, rng = random_mixture(seed)
    day = plan_day(scheme, flows, BRIEF)
    check_turns(scheme, day)
    assert day.violations == ()
    assert without_float_limits(scheme, support.faults(scheme, flows, day, slack=0.002)) == []
    check_floats(scheme, flows, day, repeats=True)
    assert day.served_fraction <= largest_share(scheme, flows) + 0.005
    assert day.served_fraction == 1 or day.limited_by
    assert day.lower_bound is None or day.lower_bound <= (day.cost if scheme.pumps else day.supply_s)

    volumes_m3 = {tank.id: tank.capacity_m3 * rng.choice((0, 1, rng.random(), rng.random())) for tank in scheme.tanks}
    on, node = day.slots[-1].on, sorted(scheme.worked_by(Control.NODE) & set(scheme.tank_ids))[:1]
    holds = tuple(Hold(valve, *sorted(rng.sample(range(DAY_S), 2)), False) for valve in node)
    held_s = dict.fromkeys(scheme.worked_by(Control.HAND) & set(scheme.tank_ids), 600)
    plan = replan(scheme, flows, nominal_day(scheme), Situation(volumes_m3, on, held_s, holds=holds), LIVE, day)
    turns_s = check_turns(scheme, plan, on, -600 if held_s else -DAY_S)
    assert all(time_s % 60 == 0 for time_s in turns_s)
    assert {one.code for one in plan.violations} <= {"plan.overflows"}
    check_floats(scheme, flows, plan, repeats=False)
    assert all(b <= hold.start_s or a >= hold.end_s for hold in holds for a, b in plan.on_intervals(hold.device))
