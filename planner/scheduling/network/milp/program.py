"""Menke's mixed-integer program: piecewise-linear pipes, a convex set for each pump, and hourly steps.

Heads are in metres and flows in m3/s. Each method of `_Model` adds one of its equations.
"""

import math
import time
from dataclasses import dataclass
from itertools import pairwise

import highspy
import numpy as np
from scipy import sparse

from planner.arrays import Floats, Ints
from planner.scheduling.network.hydraulics import Instants, Run
from planner.scheduling.network.milp.ranges import STEP_S, STEPS, Ranges, measure_ranges, read_solution
from planner.scheduling.network.model import Network, Pump
from planner.scheduling.network.schedule import Schedule, from_changes
from planner.scheduling.solver import highs
from planner.scheduling.solver.budget import Budget
from userfiles.errors import InputError

MAX_LINKS = 500
_GAP = 0.05  # the paper's
_NODES = 200
_FLAT_M = 0.05  # a pipe that never loses more than this is one straight piece
_TANK_MARGIN = 0.02


@dataclass(frozen=True)
class MilpSolution:
    schedule: Schedule
    cost: float
    """As the program reckons it."""
    gap: float
    flows: Floats
    heads: Floats
    """By [step, link] and [step, node]."""


def solve_milp(network: Network, own: Run, pieces: int, budget: Budget, share: float) -> MilpSolution | None:
    """In `share` of the time left. None when HiGHS finds no solution in that time, or within its limit on nodes."""
    instants = Instants(network, budget)
    if len(instants.project.links) > MAX_LINKS:
        cause = f"its {len(instants.project.links):,} links are past the MILP's limit of {MAX_LINKS}"
        raise InputError(network.inp.path, cause, "Leave out --method and --pieces, or keep only the trunk mains.")
    model = _Model(network, measure_ranges(instants, own), pieces)
    for step in range(STEPS):
        model.add_step(step)
    model.add_tank_balances()
    model.add_switchings()
    return model.solve(budget.seconds_left() * share)


def hydraulic_error(network: Network, solution: MilpSolution, replayed: Run) -> tuple[float, float]:
    """|u - u'| / |u| for the flows and for the heads, averaged over the steps, where u' is EPANET's solution."""
    instants, errors = Instants(network, Budget()), []
    for step in range(STEPS):
        time_s = step * STEP_S
        levels = [float(np.interp(time_s, replayed.time_s, level)) for level in replayed.level.T]
        valves = replayed.valves_at(time_s)
        instants.at(time_s, tuple(line.is_on(time_s) for line in solution.schedule), levels, valves)
        flows, heads = read_solution(instants)
        pairs = (solution.flows[step], flows), (solution.heads[step], heads)
        errors.append([np.linalg.norm(ours - true) / (np.linalg.norm(ours) or 1) for ours, true in pairs])
    flow_error, head_error = np.mean(errors, 0).tolist()
    return flow_error, head_error


class _Model:
    def __init__(self, network: Network, ranges: Ranges, pieces: int) -> None:
        self.network, self.ranges, self.pieces = network, ranges, pieces
        self._columns: list[tuple[float, float, float, bool]] = []
        self._rows: list[tuple[float, float]] = []
        self._entries: list[tuple[int, int, float]] = []
        self._piece_choices: list[int] = []
        prices = [network.prices_at(step * STEP_S + np.arange(0, STEP_S, 60)).mean(0) for step in range(STEPS)]
        self.costs = ranges.power_kw * prices * (STEP_S / 3600)
        # The convex set lets a pump give less than its curve. A slight reward for flow keeps it on the curve.
        rewards, links = np.zeros(ranges.flows[1].shape), [pump.link - 1 for pump in network.pumps]
        rewards[:, links] = 1e-3 * np.abs(self.costs).mean() / (ranges.flows[1][:, links].max() or 1)
        self.flow = np.vectorize(self.column)(*ranges.flows, -rewards)
        self.head = np.vectorize(self.column)(*ranges.heads)
        self.on = np.array([[self.column(0, 1, cost, is_integer=True) for cost in row] for row in self.costs.tolist()])

    def column(self, low: float, high: float, cost: float = 0.0, is_integer: bool = False) -> int:
        self._columns.append((low, high, cost, is_integer))
        return len(self._columns) - 1

    def row(self, low: float, high: float, *terms: tuple[int, float]) -> None:
        self._entries += [(len(self._rows), column, factor) for column, factor in terms]
        self._rows.append((low, high))

    def add_step(self, step: int) -> None:
        pumps = {pump.link - 1: index for index, pump in enumerate(self.network.pumps)}
        for link in range(len(self.ranges.ends)):
            if link in pumps:
                self.add_pump(step, link, pumps[link])
                self.add_pump_sharing(step, link, pumps[link])
            else:
                self.add_pipe(step, link)
        for node in self.ranges.junctions:
            self.add_mass_balance(step, node)

    def inflow(self, step: int, node: int, factor: float = 1.0) -> list[tuple[int, float]]:
        links, ends = np.nonzero(self.ranges.ends == node)
        return [(self.flow[step, link], factor * (2 * end - 1)) for link, end in zip(links, ends, strict=True)]

    def add_mass_balance(self, step: int, node: int) -> None:
        """Flow in - flow out = demand."""
        demand = self.ranges.demands[step, node]
        self.row(demand, demand, *self.inflow(step, node))

    def add_pump(self, step: int, link: int, pump: int) -> None:
        """On: lift <= m q + c for each chord of its curve. Off: q = 0."""
        (inlet, outlet), flow, on = self.ranges.ends[link], self.flow[step, link], self.on[step, pump]
        self.row(-math.inf, 0, (flow, 1), (on, -self.ranges.flows[1][step, link]))
        max_lift = self.ranges.heads[1][step, outlet] - self.ranges.heads[0][step, inlet]
        flows = np.linspace(self.ranges.min_pumped[pump], self.ranges.flows[1][:, link].max() + 1e-9, self.pieces + 1)
        self.row(0, math.inf, (flow, 1), (on, -min(flows[0], self.ranges.flows[1][step, link])))
        points = zip(flows, _lifts_m(self.network.pumps[pump], flows, self.ranges.water_kw[pump]), strict=True)
        for (q0, h0), (q1, h1) in pairwise(points):
            slope = (h1 - h0) / (q1 - q0)
            spare = max(max_lift - (h0 - slope * q0), 0)
            lift = (self.head[step, outlet], 1), (self.head[step, inlet], -1)
            self.row(-math.inf, h0 - slope * q0 + spare, *lift, (flow, -slope), (on, spare))

    def add_pump_sharing(self, step: int, link: int, pump: int) -> None:
        """Not the paper's, but it tightens the relaxation: the most that a pump gives, with another on or off."""
        flow, on = self.flow[step, link], self.on[step]
        for other, (alone, together) in enumerate(self.ranges.max_pumped[step, :, pump].T.tolist()):
            if other == pump or abs(alone - together) < 0.03 * max(alone, together):
                continue
            if together < alone:  # in parallel
                self.row(-math.inf, alone - together, (flow, 1), (on[pump], -together), (on[other], alone - together))
            else:  # in series
                self.row(-math.inf, 0, (flow, 1), (on[pump], -alone), (on[other], alone - together))

    def add_pipe(self, step: int, link: int) -> None:
        """Head lost = r q |q|^(n-1), in straight pieces that fill in order. A valve may lose more, or shut."""
        ranges, flow = self.ranges, self.flow[step, link]
        low, high = ranges.flows[0][step, link], ranges.flows[1][step, link]
        if low == high == 0:
            return
        ends_m = ranges.loss_m(link, np.array([low, high]))
        flows = np.linspace(low, high, 2 if ends_m[1] - ends_m[0] < _FLAT_M else self.pieces + 1)
        losses = ranges.loss_m(link, flows)
        filled = [self.column(0, 1) for _ in flows[1:]]
        for this, following in pairwise(filled):
            is_past = self.column(0, 1, is_integer=True)
            self._piece_choices.append(is_past)
            self.row(0, math.inf, (this, 1), (is_past, -1))
            self.row(0, math.inf, (is_past, 1), (following, -1))
        self.row(low, low, (flow, 1), *zip(filled, -np.diff(flows), strict=True))
        first, second = ranges.ends[link]
        friction = zip(filled, -np.diff(losses), strict=True)
        loss = [(self.head[step, first], 1.0), (self.head[step, second], -1.0), *friction]
        max_loss = math.inf if link in ranges.throttles else losses[0]
        if link not in ranges.one_way:
            self.row(losses[0], max_loss, *loss)
            return
        is_shut = self.column(0, 1, is_integer=True)
        max_lift = max(ranges.heads[1][step, second] - ranges.heads[0][step, first], 0) + losses[0]
        self.row(-math.inf, high, (flow, 1), (is_shut, high))
        self.row(-math.inf, max_loss, *loss)
        self.row(losses[0], math.inf, *loss, (is_shut, max_lift))

    def add_tank_balances(self) -> None:
        """Area * (head[t+1] - head[t]) = inflow[t] * step, and each tank ends no lower than it must.

        Water may be added or spilt at a high price, so that there is always a nearest plan.
        """
        metres, price = self.network.metres_per_length_unit, 2 * float(np.abs(self.costs).sum())
        for tank in self.network.tanks:
            span = tank.high - tank.low
            min_end = min(tank.end + _TANK_MARGIN * span, (tank.end + tank.high) / 2)
            last = self.column((tank.elevation + min_end) * metres, (tank.elevation + tank.high) * metres)
            for step, (now, then) in enumerate(pairwise([*self.head[:, tank.node - 1], last])):
                rise = self.inflow(step, tank.node - 1, -STEP_S * span * metres / tank.capacity_m3)
                slacks = [(self.column(0, math.inf, price / (span * metres)), sign) for sign in (1, -1)]
                self.row(0, 0, (then, 1), (now, -1), *rise, *slacks)

    def add_switchings(self) -> None:
        """start[t] >= on[t] - on[t-1], round the clock. Each start has its stop, so it is priced as two switchings."""
        rules = self.network.rules
        for on in self.on.T:
            starts = [self.column(0, 1, 2 * rules.switch_price) for _ in on]
            for step, start in enumerate(starts):
                self.row(0, math.inf, (start, 1), (on[step], -1), (on[step - 1], 1))
            if rules.max_starts is not None:
                self.row(0, rules.max_starts, *((start, 1) for start in starts))

    def solve(self, seconds: float) -> MilpSolution | None:
        """HiGHS seldom finds a solution of the whole program unaided, so it is handed one.

        The pumps are chosen with the pipes' pieces relaxed, and then the pieces with the pumps fixed.
        """
        low, high, cost, is_integer = np.array(self._columns).T
        rows, columns, factors = zip(*self._entries, strict=True)
        matrix = sparse.csc_array((factors, (rows, columns)), (len(self._rows), len(cost)))
        row_low, row_high = np.array(self._rows, float).T
        deadline_s = time.monotonic() + seconds

        def attempt(
            integers: Ints, bounds: tuple[Floats, Floats], share: float, start: Floats | None = None
        ) -> tuple[Floats, float] | None:
            solver = highs.new_solver(
                mip_rel_gap=_GAP, mip_max_nodes=_NODES, mip_pool_soft_limit=1, mip_pscost_minreliable=0
            )
            highs.load(solver, cost, bounds, (row_low, row_high), (matrix.indptr, matrix.indices, matrix.data))
            solver.changeColsIntegrality(len(integers), integers.astype(np.int32), np.ones(len(integers), np.uint8))
            if start is not None:
                solver.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)
            highs.solve(solver, share * (deadline_s - time.monotonic()))
            is_found = solver.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible
            return (np.array(solver.getSolution().col_value), solver.getInfo().mip_dual_bound) if is_found else None

        integers, found = np.flatnonzero(is_integer), None
        rough = attempt(np.setdiff1d(integers, self._piece_choices), (low, high), 0.5)
        if rough:
            fixed_low, fixed_high = low.copy(), high.copy()
            fixed_low[self.on] = fixed_high[self.on] = rough[0][self.on].round()
            found = attempt(integers, (fixed_low, fixed_high), 0.7)
        whole = attempt(integers, (low, high), 1.0, found[0] if found else None)
        if not (found := whole or found):
            return None
        values, bound = found[0], max((each[1] for each in (rough, whole) if each), default=0)
        gap = min(max(1 - bound / (cost @ values), 0), 1) if cost @ values > 0 else 0.0
        on = values[self.on] > 0.5
        schedule = from_changes(range(0, STEPS * STEP_S, STEP_S), on.tolist())
        return MilpSolution(schedule, float((self.costs * on).sum()), float(gap), values[self.flow], values[self.head])


def _lifts_m(pump: Pump, flows: Floats, water_kw: float) -> Floats:
    """As EPANET reads a curve: one point, or three from no flow, stand for h = a - b q^c; more are joined by lines."""
    if not pump.curve:
        return water_kw / 9.81 / np.maximum(flows, 1e-6)
    points = pump.curve
    if len(points) == 1:
        points = (0, points[0][1] * 4 / 3), points[0], (2 * points[0][0], 0)
    if len(points) == 3 and not points[0][0]:
        (_, h0), (q1, h1), (q2, h2) = points
        lifts: Floats = h0 - (h0 - h1) * (flows / q1) ** (math.log((h0 - h2) / (h0 - h1)) / math.log(q2 / q1))
        return lifts
    joined: Floats = np.interp(flows, *np.array(points).T)
    return joined
