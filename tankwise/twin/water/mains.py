"""The villages' mains when they are not as the table has them: throttled, blocked, leaking, or still filling.

In the terms of square_law.py, the table gives A, by how much its tanks rob one another, and each c. A fault changes a c
or adds one, and the rest follows.
"""

import math
from collections.abc import Mapping
from statistics import median
from typing import NamedTuple

from planner.scheme.model import Scheme, State
from tankwise.twin.events import Equipment, Faults, Kind
from tankwise.twin.water.hydraulics import Balances
from tankwise.twin.water.square_law import HIGHEST_LOAD, MOST_SHARED_LOSS, USUAL_SHARED_LOSS, power_share
from tankwise.twin.water.true_flows import TrueFlows

_LEAST_SHARED_LOSS = 0.2  # of the head, with every valve open
_VALVE_LOSS = 0.07  # wide open, as a share of its branch's; it grows with the inverse fourth power of the position
_PATH_SHARE = 0.25  # less of a branch's flow than this is no relief to a pump
_FLOAT_LIFTS, _FLOAT_SHUT, _FLOAT_STEP = 0.92, 0.97, 0.005  # of capacity
_DRAIN_S = 1800.0


class Delivery(NamedTuple):
    inflow_lps: list[float]
    origins: tuple[Mapping[str | None, float], ...]
    lost_lps: dict[str, float]
    """What leaks, or fills an empty main, by the tank on whose way it is lost."""
    power_kw: float
    is_deadheading: bool
    unfilled: State
    """The pumps whose main is not full."""
    holds_s: float


class _Main:
    """The tanks that the same pumps fill."""

    def __init__(self, pumps: State, tanks: dict[str, int], fill_s: float) -> None:
        self.pumps, self.tanks, self._fill_s = pumps, tanks, fill_s if pumps else 0.0
        self.left_s = self._fill_s
        """How long it would take to fill."""
        self._since_s, self._is_pumped = math.inf, False

    def update(self, time_s: float, is_pumped: bool) -> None:
        if (elapsed_s := time_s - self._since_s) > 0:
            change_s = -elapsed_s if self._is_pumped else elapsed_s * self._fill_s / _DRAIN_S
            self.left_s = round(min(max(self.left_s + change_s, 0.0), self._fill_s), 3)
        self._since_s, self._is_pumped = time_s, is_pumped

    @property
    def is_full(self) -> bool:
        """A main that drains begins to as soon as its pumps stop."""
        return not self._fill_s or (self._is_pumped and not self.left_s)


class Mains:
    def __init__(self, scheme: Scheme, flows: TrueFlows, equipment: Equipment, faults: Faults) -> None:
        self._scheme, self._flows, self._equipment, self._faults = scheme, flows, equipment, faults
        tanks: dict[State, dict[str, int]] = {}
        for index, tank in enumerate(scheme.tank_ids):
            tanks.setdefault(flows.pumps_of(tank), {})[tank] = index
        self._mains = [_Main(pumps, its, equipment.fill_s) for pumps, its in tanks.items()]
        self._fitted: dict[tuple[_Main, State], tuple[float, float]] = {}

    def deliver(
        self, time_s: float, on: State, ajar: Mapping[str, float], has_water: bool, balances: Balances
    ) -> Delivery:
        """`ajar` has the positions of the valves that are neither shut nor wide open."""
        flows, shares = self._flows, self._shares(ajar, balances) if has_water else {}
        shut = {tank for tank, share in shares.items() if not share}
        state = on.union(tank for tank in ajar if tank in shares) - shut
        table, pumps = flows.in_state(state), on.intersection(flows.paths)
        inflow_lps, lost_lps, holds_s = list(table.inflow_lps), dict[str, float](), math.inf
        # A valve that travels is counted on only beyond half way.
        relieved = {tank for tank in state if shares.get(tank, 1) >= _PATH_SHARE and tank not in ajar}
        relieved |= {tank for tank in ajar if shares.get(tank, 0) >= _PATH_SHARE and self._is_set(tank, on)}
        for main in self._mains:
            running, first = main.pumps & on, next(iter(main.tanks))
            main.update(time_s, bool(running))
            if running and main.left_s:
                for index in main.tanks.values():
                    inflow_lps[index] = 0.0
                lost_lps[first] = HIGHEST_LOAD * self._fit(main, running)[1]
                holds_s = min(holds_s, main.left_s)
            elif has_water and (shares or self._faults.active):
                self._solve(main, running, shares, inflow_lps, lost_lps)
            if first in lost_lps and lost_lps[first] >= _PATH_SHARE * self._fit(main, running)[1] / len(main.tanks):
                relieved.add(first)
        return Delivery(
            inflow_lps,
            table.origins,
            lost_lps,
            self._power_kw(state, pumps, sum(inflow_lps) + sum(lost_lps.values())),
            any(flows.paths[pump].isdisjoint(relieved) for pump in pumps),
            frozenset(pump for main in self._mains if not main.is_full for pump in main.pumps),
            holds_s,
        )

    def floats_hold_s(self, balances: Balances, net_lps: Mapping[str, float]) -> float:
        """Until a float valve has moved enough to matter."""
        waits_s = [math.inf]
        for tank in self._equipment.float_valves:
            level, lps = balances[tank].level, net_lps[tank]
            if lps > 0 or level > _FLOAT_LIFTS:
                mark = max(level + math.copysign(_FLOAT_STEP, lps), _FLOAT_LIFTS)
                waits_s.append(balances[tank].time_to_reach_s(mark, lps))
        return min(waits_s)

    def _is_set(self, tank: str, on: State) -> bool:
        return tank in on or self._faults.find(tank, Kind.VALVE_STUCK) is not None

    def _shares(self, ajar: Mapping[str, float], balances: Balances) -> dict[str, float]:
        """For each branch that is held back, the share of its flow that it would pass at the same head."""
        tanks = self._scheme.tank_ids
        shares = {tank: _passed(position) for tank, position in ajar.items() if tank in tanks}
        for tank in self._equipment.float_valves:
            if (position := (_FLOAT_SHUT - balances[tank].level) / (_FLOAT_SHUT - _FLOAT_LIFTS)) < 1:
                shares[tank] = shares.get(tank, 1) * _passed(position)
        return shares | {one.device: 0.0 for one in self._faults.active if one.kind == Kind.AIR_LOCK and one.device}

    def _solve(
        self,
        main: _Main,
        running: State,
        shares: Mapping[str, float],
        inflow_lps: list[float],
        lost_lps: dict[str, float],
    ) -> None:
        """Replaces the table's flows on this main."""
        faults, total_lps = self._faults, sum(inflow_lps[index] for index in main.tanks.values())
        if not (total_lps or running or not main.pumps):
            return
        leak = sum(lps for owner in main.pumps or [None] for lps in self._main_leaks_lps(main, owner))
        unworn = faults.unworn(running)
        leaks = {tank: sum(faults.sizes(tank, Kind.BRANCH_LEAK)) for tank in main.tanks}
        if not (leak or unworn < 1 or any(leaks.values())) and shares.keys().isdisjoint(main.tanks):
            return
        loss = self._fit(main, running)[0]
        loss = min(loss, MOST_SHARED_LOSS / total_lps**2) if total_lps else loss
        taken, kept = {}, {}
        for tank, index in main.tanks.items():
            if whole := inflow_lps[index] / math.sqrt(1 - loss * total_lps**2):
                # The valve and half of the branch's loss lie before any leak, and the other half after it.
                before, after = 1 / shares.get(tank, 1) ** 2 - 0.5, math.sqrt(2) * whole
                taken[tank] = 1 / math.sqrt(before / whole**2 + 1 / (after + leaks[tank]) ** 2)
                kept[tank] = after / (after + leaks[tank])
        drive = unworn / math.sqrt(1 + loss * (leak + sum(taken.values())) ** 2)
        for tank, conductance in taken.items():
            inflow_lps[main.tanks[tank]] = drive * conductance * kept[tank]
            lost_lps[tank] = drive * conductance * (1 - kept[tank])
        first = next(iter(main.tanks))
        lost_lps[first] = lost_lps.get(first, 0.0) + drive * leak

    def _main_leaks_lps(self, main: _Main, owner: str | None) -> list[float]:
        """A pump that serves several mains has its leaks on the first."""
        is_first = main is next(one for one in self._mains if owner in (one.pumps or [None]))
        return self._faults.sizes(owner, Kind.MAIN_LEAK) if is_first else []

    def _fit(self, main: _Main, running: State) -> tuple[float, float]:
        """A, and the flow with every valve open."""
        if (main, running) not in self._fitted:
            together_lps = self._flows.in_state(running.union(main.tanks)).inflow_lps
            all_lps, losses = sum(together_lps[index] for index in main.tanks.values()), []
            for tank, index in main.tanks.items():
                alone_lps, lps = self._flows.in_state(running | {tank}).inflow_lps[index], together_lps[index]
                if alone_lps and lps < all_lps:
                    losses.append((1 - (lps / alone_lps) ** 2) / (1 - (lps / all_lps) ** 2))
            loss = min(max(median(losses or [USUAL_SHARED_LOSS]), _LEAST_SHARED_LOSS), MOST_SHARED_LOSS)
            self._fitted[main, running] = loss / all_lps**2 if all_lps else 0.0, all_lps
        return self._fitted[main, running]

    def _power_kw(self, state: State, pumps: State, moved_lps: float) -> float:
        """A worn pump draws what it did when new."""
        if not pumps:
            return 0.0
        duty = self._flows.in_state(state)
        if not any(duty.inflow_lps):
            duty = self._flows.in_state(pumps.union(*(self._flows.paths[pump] for pump in pumps)))
        return duty.power_kw * power_share(moved_lps, sum(duty.inflow_lps) * self._faults.unworn(pumps))


def _passed(position: float) -> float:
    return 1 / math.sqrt(1 + _VALVE_LOSS * (position**-4 - 1)) if position > 1e-3 else 0.0
