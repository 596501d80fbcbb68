"""What a scheme costs when it is run in the usual ways, to set beside a plan."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from planner.arrays import Bools, Floats
from planner.flows.base import Flows, StateFlow, known_states
from planner.scheme.horizon import Horizon
from planner.scheme.model import ALL_OFF, DAY_S, Control, Scheme, State

FLOAT_OPENS_AT = 0.5
"""Of a tank's capacity. It closes at full."""

_ENOUGH = 0.995
_TOUCH = 1e-9
_MAX_FLOAT_STEPS = 20_000


@dataclass(frozen=True)
class Baseline:
    """What one usual way of running the scheme takes and gives in a day."""

    name: str
    rule: str
    cost: float = 0.0
    energy_kwh: float = 0.0
    supply_s: float = 0.0
    delivered_m3: float = 0.0
    min_share: float = 0.0
    """Of its demand, what the worst-served tank gets within a day's supply hours."""
    unavailable: str = ""
    """Why it cannot be worked out."""


class _UnavailableError(Exception):
    pass


def baselines(scheme: Scheme, flows: Flows, day: Horizon) -> list[Baseline]:
    """Each runs the fewest pumps that are enough for it, taking the most efficient first."""
    practices = _Practices(scheme, flows, day)
    name, rule = "Float valves", "each valve opens at half full and closes at full"
    if scheme.worked_by(Control.FLOAT):  # the plan has floats too, so what differs is when the water flows
        name, rule = "Float valves with no plan", f"{rule}, and water flows whenever any is open"
    rules: list[tuple[str, str, Callable[[State], Floats]]] = [
        (name, rule, practices.float_valves),
        ("All open", "all open together, and each closes when it has had its day's water", practices.all_open),
        ("One at a time", "each tank gets its day's water in turn", practices.one_at_a_time),
    ]
    if scheme.balancing_ids:
        return [Baseline(name, rule, unavailable="it has no rule for a reservoir") for name, rule, _ in rules]
    return [practices.best(*rule) for rule in rules]


class _Practices:
    """Each practice gives [cost, kWh, seconds of supply, and the m3 that each tank gets]."""

    def __init__(self, scheme: Scheme, flows: Flows, day: Horizon) -> None:
        self._scheme, self._flows, self._day = scheme, flows, day
        self._is_known = known_states(flows)
        self._demand_m3 = np.array([tank.daily_demand_m3 for tank in scheme.tanks], float)
        allowed_s = np.diff(day.edges_s) * day.may_supply
        self._allowed_s = float(allowed_s.sum())
        self._mean_price = float(allowed_s @ day.price_per_kwh) / max(self._allowed_s, 1)

    def best(self, name: str, rule: str, practice: Callable[[State], Floats]) -> Baseline:
        tried, reason = [], ""
        for pumps in self._pump_sets():
            try:
                totals = practice(pumps)
            except _UnavailableError as error:
                reason = str(error)
                continue
            (cost, energy_kwh, supply_s), delivered_m3 = totals[:3].tolist(), totals[3:]
            has_demand = self._demand_m3 > 0
            share = np.min(delivered_m3[has_demand] / self._demand_m3[has_demand], initial=1)
            share = max(float(share), 0) * min(self._allowed_s / max(supply_s, 1), 1)
            if delivered_m3.sum() > 0:
                tried.append(Baseline(name, rule, cost, energy_kwh, supply_s, float(delivered_m3.sum()), share))
            if share >= _ENOUGH:
                break
        if not tried:
            return Baseline(name, rule, unavailable=reason or "it delivers no water")
        return max(tried, key=lambda baseline: (baseline.min_share, baseline.delivered_m3))

    def all_open(self, pumps: State) -> Floats:
        return self._fill(pumps, self._demand_m3)

    def one_at_a_time(self, pumps: State) -> Floats:
        totals: Floats = np.sum([self._fill(pumps, need_m3) for need_m3 in np.diag(self._demand_m3)], axis=0)
        return totals

    def float_valves(self, pumps: State) -> Floats:
        """The mean of several days after one to settle, costed for the water that was drawn in them."""
        tanks = self._scheme.tanks
        if any(tank.pattern is None for tank in tanks):
            raise _UnavailableError("it needs a pattern for every tank")
        capacity_m3 = np.array([tank.capacity_m3 for tank in tanks], float)
        run = _FloatRun(capacity_m3, lambda is_open: self._flow(pumps, is_open))
        run.run_day(self._day)
        days, stored_m3 = min(max(240 // len(tanks), 2), 20), run.volume_m3
        totals: Floats = np.sum([run.run_day(self._day) for _ in range(days)], axis=0)
        drawn_m3 = totals[3:] - (run.volume_m3 - stored_m3)
        return np.concatenate([totals[:3] * drawn_m3.sum() / max(totals[3:].sum(), _TOUCH), drawn_m3]) / days

    def _fill(self, pumps: State, need_m3: Floats) -> Floats:
        """The rule sets no hours, so its energy has the mean price of the supply hours."""
        left_m3, energy_kwh, supply_s = need_m3.copy(), 0.0, 0.0
        while (is_open := left_m3 > _TOUCH * need_m3).any():
            flow = self._flow(pumps, is_open)
            is_filling = is_open & (flow.inflow_lps * DAY_S > left_m3)  # within a thousand days
            if not is_filling.any():
                break
            step_s = float((1000 * left_m3[is_filling] / flow.inflow_lps[is_filling]).min())
            left_m3 -= flow.inflow_lps * step_s / 1000
            energy_kwh, supply_s = energy_kwh + flow.power_kw * step_s / 3600, supply_s + step_s
        return np.array([energy_kwh * self._mean_price, energy_kwh, supply_s, *(need_m3 - left_m3)])

    def _flow(self, pumps: State, is_open: Bools) -> StateFlow:
        if not is_open.any():
            return self._flows.in_state(ALL_OFF)
        on = pumps.union(self._scheme.tank_ids[index] for index in np.flatnonzero(is_open).tolist())
        if not self._is_known(on):
            raise _UnavailableError("the table lacks some of its states")
        return self._flows.in_state(on)

    def _pump_sets(self) -> list[State]:
        def kw_per_lps(pump: str) -> float:
            try:
                flow = self._flow(frozenset([pump]), self._demand_m3 >= 0)
            except _UnavailableError:
                return np.inf
            return float(flow.power_kw / flow.inflow_lps.sum()) if flow.inflow_lps.any() else np.inf

        pumps = sorted(self._scheme.pump_ids, key=kw_per_lps)
        counts = np.unique(np.linspace(min(len(pumps), 1), len(pumps), 6).round().astype(int))
        return [frozenset(pumps[:count]) for count in counts]


class _FloatRun:
    def __init__(self, capacity_m3: Floats, flow_of: Callable[[Bools], StateFlow]) -> None:
        self._capacity_m3, self._flow_of = capacity_m3, flow_of
        self.volume_m3 = capacity_m3 * (1 + FLOAT_OPENS_AT) / 2
        self._is_open = np.zeros(len(capacity_m3), bool)
        self._steps = 0

    def run_day(self, day: Horizon) -> Floats:
        totals = np.zeros(3 + len(self.volume_m3))
        for period, left_s in enumerate(np.diff(day.edges_s)):
            while left_s > 0:
                self._move_valves()
                flow = self._flow_of(self._is_open & day.may_supply[period])
                net_m3_per_s = (flow.inflow_lps - day.draw_lps[period]) / 1000
                to_go_m3 = self._capacity_m3 * np.where(self._is_open, 1, FLOAT_OPENS_AT) - self.volume_m3
                is_nearing = to_go_m3 * net_m3_per_s > 0
                step_s = np.min(to_go_m3[is_nearing] / net_m3_per_s[is_nearing], initial=left_s)
                self.volume_m3 = np.maximum(self.volume_m3 + net_m3_per_s * step_s, 0)
                kw, lps = flow.power_kw, flow.inflow_lps.sum()
                totals[:3] += step_s * np.array([kw / 3600 * day.price_per_kwh[period], kw / 3600, lps > 0])
                totals[3:] += step_s * flow.inflow_lps / 1000
                left_s -= step_s
        return totals

    def _move_valves(self) -> None:
        self._steps += 1
        if self._steps > _MAX_FLOAT_STEPS:
            raise _UnavailableError("the valves would move too often to follow")
        level = self.volume_m3 / self._capacity_m3
        self._is_open = (level <= FLOAT_OPENS_AT + _TOUCH) | (self._is_open & (level < 1 - _TOUCH))
