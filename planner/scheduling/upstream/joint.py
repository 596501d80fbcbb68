"""The villages as the stations' MILP sees them: how long each of a few states lasts in each hour, in any order."""

import numpy as np

from planner.arrays import Bools, Floats, Ints
from planner.flows.origins import NetFlows
from planner.scheduling.plan import Plan, Slot
from planner.scheduling.solver.lp import Program, Solution
from planner.scheduling.topology import joined, totals
from planner.scheduling.upstream.problem import STEP_S, Problem
from planner.scheduling.upstream.production import UNSERVED, groups_of
from planner.scheme.model import ALL_OFF, State

_MAX_BALANCE_ROWS = 600
_SPARE = 0.04  # of a tank's range, left for the order of the states and the limits on switching
_NEGLIGIBLE_LOSS = 0.003  # of a share: the room that is left spare makes up for it
_NO_REFILL = UNSERVED / 3  # above a reservoir's, as water is of more use in a village


class FlexibleWithdrawals:
    """Built around a plan of the villages, whose states it uses and which it can always follow."""

    def __init__(self, problem: Problem, villages: Plan) -> None:
        self._problem, self._plan = problem, villages
        self._states = list(dict.fromkeys(slot.on for slot in villages.slots))
        self._shares = np.array([villages.shares[tank] for tank in problem.scheme.tank_ids])
        hours = min(max(-(-24 * len(self._shares) // _MAX_BALANCE_ROWS), 1), 3)
        horizon = problem.horizon
        on_the_hour = (problem.edges_s + horizon.start_clock_s) % (4 * hours * STEP_S) == 0
        supply_edges_s = horizon.edges_s[1:-1][np.diff(horizon.may_supply)]
        self.times_s = np.unique([0, horizon.length_s, *problem.edges_s[on_the_hour], *supply_edges_s])

    def add_to(self, program: Program, times_s: Floats) -> Ints:
        problem, lengths_s = self._problem, np.diff(self.times_s)
        flows = [problem.flows.in_state(on) for on in self._states]
        net_flows, per_lps = NetFlows(problem.scheme), 3.6 / problem.unit_m3
        fill = np.array([net_flows.net_lps(flow) for flow in flows]) * per_lps
        outflow = np.array([problem.topology.origins.outflow_lps(flow) for flow in flows]) * per_lps
        price = problem.priced_hours(self.times_s) * 3600 / lengths_s
        cost = np.outer(price, [flow.power_kw for flow in flows]) / problem.unit_cost
        hours = program.variables(cost.shape, high=np.where(self._is_allowed(), np.inf, 0), cost=cost)
        program.rows(len(hours), 0, lengths_s / 3600, (hours, 1))
        self._hours, self._first = hours, self._add_tanks(program, hours, fill)

        by_period = program.variables((len(hours), len(problem.topology.nodes)))
        for node, its_fill in enumerate(outflow.T):
            program.rows(len(hours), 0, 0, (by_period[:, node], -1), (hours, its_fill))
        period = np.searchsorted(self.times_s, times_s[:-1], side="right") - 1
        taken = program.variables((len(period), len(problem.topology.nodes)))
        part = np.broadcast_to((np.diff(times_s) / lengths_s[period])[:, None], taken.shape)
        program.rows(taken.size, 0, 0, (taken.ravel(), -1), (by_period[period].ravel(), part.ravel()))
        return taken

    def shares(self, solution: Solution) -> Floats:
        lost = self._member @ solution.values[self._lost]
        shares: Floats = self._shares * (1 - np.where(lost < _NEGLIGIBLE_LOSS, 0, lost.clip(max=1)))
        return shares

    def sketch(self, solution: Solution) -> Plan:
        """The states of each hour in turn, as a start for the scheduler. It ignores the limits on switching."""
        slots: list[Slot] = []
        for start_s, end_s, hours in zip(
            self.times_s[:-1], self.times_s[1:], solution.values[self._hours], strict=True
        ):
            lengths_s = {on: 3600 * h for on, h in zip(self._states, hours, strict=True) if on and h > 1e-3}
            lengths_s[ALL_OFF] = max(end_s - start_s - sum(lengths_s.values()), 0)
            before = slots[-1].on if slots else ALL_OFF
            order = sorted(lengths_s, key=lambda on: len(on ^ before))
            edges_s = np.rint(start_s + np.cumsum([0, *(lengths_s[on] for on in order)])).astype(int).tolist()
            slots += [Slot(a, b, on) for a, b, on in zip(edges_s, edges_s[1:], order, strict=False) if a < b]
        first_m3 = (solution.values[self._first] * self._problem.unit_m3).tolist()
        return Plan(joined(slots), dict(zip(self._problem.scheme.tank_ids, first_m3, strict=True)), 0.0, 0.0)

    def _is_allowed(self) -> Bools:
        """[period, state]"""
        problem, slots = self._problem, self._plan.slots
        is_allowed = np.tile((problem.supply_s(self.times_s) > 0)[:, None], len(self._states))
        for hold in problem.situation.holds if problem.situation else ():
            if hold.device not in problem.scheme.upstream.switched:
                during = (self.times_s[1:] > hold.start_s) & (self.times_s[:-1] < hold.end_s)
                is_allowed[during] &= [(hold.device in on) == hold.is_on for on in self._states]
        in_state: list[list[bool]] = [[slot.on == on for on in self._states] for slot in slots]
        is_used: Bools = np.diff(totals(slots, np.array(in_state, float), self.times_s), axis=0) > 0
        return is_allowed | is_used

    def _add_tanks(self, program: Program, hours: Ints, fill: Floats) -> Ints:
        """V[k+1] = V[k] + sum over states of fill x hours - share x draw, within the range or as the plan has it.

        Returns each tank's V[0].
        """
        problem, scheme, plan = self._problem, self._problem.scheme, self._plan
        self._member, reward = groups_of(problem, (problem.demand_m3 > 0) & (self._shares > 0))
        self._lost = program.variables(len(reward), high=1, cost=reward)
        drawn = problem.horizon.drawn_m3(self.times_s) * self._shares / problem.unit_m3
        by_state: dict[State, Floats] = dict(zip(self._states, fill / 3600, strict=True))
        planned = totals(plan.slots, np.array([by_state[slot.on] for slot in plan.slots]), self.times_s) - drawn
        planned += np.array([plan.initial_m3[tank] for tank in scheme.tank_ids]) / problem.unit_m3
        first = []
        for index, tank in enumerate(scheme.tanks):
            low, high = np.array(scheme.working_range_m3(tank)) / problem.unit_m3
            spare, its = _SPARE * (high - low), planned[:, index]
            low, high = np.minimum(low + spare, its), np.maximum(max(high - spare, its[0]), its)
            volume = program.variables(len(its), *((low, high) if tank.pattern else (-np.inf, np.inf)))
            draw = np.diff(drawn[:, index])
            lost = self._lost[None], np.outer(draw, self._member[index])
            program.rows(len(draw), draw, draw, (volume[:-1], 1), (volume[1:], -1), (hours, fill[:, index]), lost)
            if problem.situation:
                program.row(its[0], its[0], (volume[0], 1))
            may_end_low = problem.situation and tank.pattern and tank.origin in scheme.upstream.reservoir_ids
            lacking = program.variables(1, high=np.inf if may_end_low else 0, cost=_NO_REFILL)
            gain = its[-1] - its[0]
            program.row(gain, np.inf if problem.situation else gain, (volume[-1], 1), (volume[0], -1), (lacking, 1))
            first.append(volume[0])
        return np.array(first)
