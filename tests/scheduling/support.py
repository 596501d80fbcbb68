"""Small schemes, and a second-by-second check of a plan that shares no code with the scheduler."""

import itertools
from dataclasses import replace

import numpy as np

from planner.flows.base import StateFlow
from planner.flows.table import TableFlows
from planner.scheduling.request import Settings
from planner.scheme.model import DAY_S, Control, Limits, Pump, Scheme, SupplyWindow, Tank, TariffBand

HOUR_S = 3600
EVEN = (1.0,)
QUICK = Settings(effort=0.3, ration_to_keep_range=True)


def scheme_of(*tanks, pumps=("P",), tariff=(), supply=(), objective="cost", fill_s=0, **limits):
    """`tariff` is (hour, price) pairs and `supply` is (from hour, to hour) pairs."""
    return Scheme(
        "test",
        tuple(tanks),
        tuple(Pump(pump, fill_s=fill_s) for pump in pumps),
        objective=objective,
        limits=Limits(**limits),
        tariff=tuple(TariffBand(round(hour * HOUR_S), price) for hour, price in tariff),
        supply=tuple(SupplyWindow(round(start * HOUR_S), round(end * HOUR_S)) for start, end in supply),
    )


def table(scheme, rows):
    """`rows` maps "P A B" to (kW, m3/h into each tank)."""
    states = {frozenset(on.split()): StateFlow(np.array(flows) / 3.6, kw) for on, (kw, *flows) in rows.items()}
    return TableFlows(scheme, states)


def one_tank(need_m3, capacity_m3=1000, pattern=EVEN, **options):
    """A 10 m3/h pump that takes 1 kW."""
    scheme = scheme_of(Tank("A", capacity_m3, need_m3, pattern), **options)
    return scheme, table(scheme, {"P A": (1, 10)})


def shared_main(scheme, alone_m3_per_h):
    """Every state, with each tank's flow falling as more valves open and rising with more pumps."""
    rows = {}
    pump_sets = [c for n in range(len(scheme.pumps)) for c in itertools.combinations(scheme.pump_ids, n + 1)] or [()]
    for pumps, is_open in itertools.product(pump_sets, itertools.product((0, 1), repeat=len(scheme.tanks))):
        if any(is_open):
            flows = np.array(is_open) * alone_m3_per_h * max(len(pumps), 1) ** 0.6 / sum(is_open) ** 0.45
            on = [*pumps, *itertools.compress(scheme.tank_ids, is_open)]
            rows[" ".join(on)] = (len(pumps) * 4 + 0.05 * flows.sum() * bool(pumps), *flows)
    return table(scheme, rows)


def hours_on(plan, device):
    return [(start_s / HOUR_S, end_s / HOUR_S) for start_s, end_s in plan.on_intervals(device)]


def by_second(plan, values):
    return np.repeat(np.array(values), [slot.end_s - slot.start_s for slot in plan.slots], axis=0)


def price_by_second(scheme):
    bands = sorted((band.from_s, band.price_per_kwh) for band in scheme.tariff)
    price = np.full(DAY_S, bands[-1][1] if bands else 1.0, dtype=float)
    for from_s, price_per_kwh in bands:
        price[from_s:] = price_per_kwh
    return price


def supply_by_second(scheme):
    may_flow = np.full(DAY_S, not scheme.supply)
    for window in scheme.supply:
        may_flow[np.arange(window.from_s, window.to_s + DAY_S * (window.to_s <= window.from_s)) % DAY_S] = True
    return may_flow


def draw_by_second_m3(tank):
    pattern = np.array(tank.pattern or EVEN)
    return pattern[np.arange(DAY_S) * len(pattern) // DAY_S] / pattern.mean() * tank.daily_demand_m3 / DAY_S


def spell_lengths_s(is_on, *, repeats):
    edges = np.flatnonzero(is_on != np.roll(is_on, 1))
    if repeats:
        return np.diff(edges, append=edges[:1] + len(is_on))
    return np.diff(edges[edges > 0])


def arriving_m3(scheme, flows, plan, *, repeats=True):
    """[second, tank], for pumps on one main."""
    inflow_m3 = by_second(plan, [flows.in_state(slot.on).inflow_lps / 1000 for slot in plan.slots])
    running = [[pump for pump in scheme.pumps if pump.id in slot.on] for slot in plan.slots]
    for slot, pumps, before in zip(plan.slots, running, [running[-1] * repeats, *running], strict=False):
        if pumps and not before:
            inflow_m3[np.arange(slot.start_s, slot.start_s + max(pump.fill_s for pump in pumps)) % plan.length_s] = 0
    return inflow_m3


def levels_m3(scheme, flows, plan, from_clock_s=0, *, repeats=True):
    """[second, tank]"""
    inflow_m3 = arriving_m3(scheme, flows, plan, repeats=repeats)
    clock_s = (from_clock_s + np.arange(plan.length_s)) % DAY_S
    for place, tank in enumerate(scheme.tanks):
        inflow_m3[:, place] -= plan.shares[tank.id] * draw_by_second_m3(tank)[clock_s]
    return np.array([plan.initial_m3[tank] for tank in scheme.tank_ids]) + np.cumsum(inflow_m3, axis=0)


def switching_faults(scheme, flows, plan, *, repeats=True, from_clock_s=0):
    limits, faults = scheme.limits, []
    assert [slot.start_s for slot in plan.slots] == [0, *(slot.end_s for slot in plan.slots[:-1])]
    if min(slot.end_s - slot.start_s for slot in plan.slots) < max(limits.min_slot_s - 1, 1):
        faults.append("a short slot")
    for device in scheme.tank_ids + scheme.pump_ids:
        is_on, is_pump = by_second(plan, [device in slot.on for slot in plan.slots]), device in scheme.pump_ids
        if (spell_lengths_s(is_on, repeats=repeats) < (limits.min_pump_s if is_pump else limits.min_valve_s) - 1).any():
            faults.append(f"{device} switches too soon")
        starts = np.count_nonzero((is_on & ~np.roll(is_on, 1))[: DAY_S - from_clock_s])
        if is_pump and limits.max_pump_starts is not None and starts > limits.max_pump_starts:
            faults.append(f"{device} starts too often")
    total_lps = [flows.in_state(slot.on).inflow_lps.sum() for slot in plan.slots]
    if any(lps < 0.01 and slot.on & set(scheme.pump_ids) for lps, slot in zip(total_lps, plan.slots, strict=True)):
        faults.append("dead-heading")
    may_flow = supply_by_second(scheme)
    if ((by_second(plan, total_lps) > 0) & ~may_flow[(from_clock_s + np.arange(plan.length_s)) % DAY_S]).any():
        faults.append("water flows outside the windows")
    return faults + hand_faults(scheme, plan) * repeats


def hand_faults(scheme, plan):
    """Of a day that repeats."""
    by_hand, olds = scheme.worked_by(Control.HAND), plan.slots[-1:] + plan.slots
    turns_s = [new.start_s for old, new in itertools.pairwise(olds) for _ in (old.on ^ new.on) & by_hand]
    if not turns_s:
        return []
    is_at_work = supply_by_second(replace(scheme, supply=scheme.staff))
    found = ["a turn is outside the staff's hours"] * any(not (is_at_work[at] or is_at_work[at - 1]) for at in turns_s)
    is_crowded = np.diff([*turns_s, turns_s[0] + DAY_S]).min() < scheme.limits.hand_turn_s - 1
    return found + ["two turns are too close"] * int(is_crowded)


def faults(scheme, flows, plan, *, repeats=True, slack=0.001):
    found = switching_faults(scheme, flows, plan, repeats=repeats)
    level_m3 = levels_m3(scheme, flows, plan, repeats=repeats)
    for tank, own_m3 in zip(scheme.tanks, level_m3.T, strict=True):
        low_m3, high_m3 = scheme.working_range_m3(tank)
        slack_m3 = slack * tank.capacity_m3
        if tank.pattern and not low_m3 - slack_m3 <= own_m3.min() <= own_m3.max() <= high_m3 + slack_m3:
            found.append(f"{tank.id} leaves its range")
        if repeats and abs(own_m3[-1] - plan.initial_m3[tank.id]) > 0.002 * tank.daily_demand_m3:
            found.append(f"{tank.id} does not end where it began")
    return found
