"""Quick, repeated EPANET solutions for the searches: of whole days, and of single instants."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from planner.arrays import Bools, Floats, Ints
from planner.epanet.inp import Inp
from planner.epanet.project import EN, FIRST_ERROR_CODE, UNBALANCED, Project, toolkit
from planner.flows.paths import MIN_FLOW_LPS
from planner.scheduling.network.model import MIN_SERVED, Network, copy_inp
from planner.scheduling.network.schedule import Running, Schedule, changes, count_switchings, from_changes
from planner.scheduling.solver.budget import Budget
from planner.scheme.model import DAY_S

METRES_PER_MPS = 10.0  # weighs a pipe that runs too fast against a pressure that is too low
AMPLE_MARGIN_M = 100.0
WORST_SHORTFALL_M = 10.0  # a junction that is cut off shows millions
VALVE_SHORT, NEGATIVE_PRESSURE = 5, 6  # EPANET's warnings
_CANNOT_HOLD_PRESSURE = 7  # a valve's state in the solver
_STARVED_M = 0.02  # the least shortfall of a consumer that goes short, which is past any tolerance

Valves: TypeAlias = tuple[tuple[float, float], ...]
"""The status and setting of each of the network's governed links."""


@dataclass(frozen=True)
class Run:
    """A day, with a row for each time that EPANET solved. Rates hold until the next row."""

    time_s: Ints
    level: Floats
    inflow_m3_per_s: Floats
    power_kw: Floats
    pumped_m3_per_s: Floats
    running: Bools
    margin_m: Floats
    """See `Solver.margin_m`."""
    code: Ints
    """EPANET's warning or error, or 0."""
    valves: list[Valves]
    cost_per_s: Floats
    real_cost_per_s: Floats
    """With what churning would cost."""

    @property
    def is_whole(self) -> bool:
        return bool(self.time_s[-1] >= DAY_S)

    @property
    def real_cost(self) -> float:
        return self.total(self.real_cost_per_s)

    def total(self, rate: Floats) -> float:
        return float((np.diff(self.time_s) @ rate[:-1]).sum())

    def schedule(self) -> Schedule:
        """The times at which each pump gave water."""
        rows = max(len(self.time_s) - 1, 1)
        return from_changes(self.time_s[:rows].tolist(), self.running[:rows].tolist())

    def valves_at(self, time_s: int) -> Valves:
        return self.valves[np.searchsorted(self.time_s, time_s, "right") - 1]


class Instant(NamedTuple):
    inflow_m3_per_s: Floats
    power_kw: Floats
    margin_m: float
    code: int


class Solver:
    """An open project, and quick readings of its last solution."""

    def __init__(self, network: Network, inp: Inp, budget: Budget) -> None:
        self.network, self.budget = network, budget
        budget.spend(0)  # a large network is slow to open, and that cannot be broken off
        self.project = project = Project(inp)
        project.call("EN_setreport", "MESSAGES NO")
        project.call("EN_settimeparam", EN.EN_DURATION, DAY_S)
        project.call("EN_openH")
        self.pipes = np.array([project.links[line.id] - 1 for line in inp.lines("PIPES")], np.intp)
        self.m3_per_s_per_flow_unit = project.lps_per_flow_unit / 1000
        self._tanks = [tank.node for tank in network.tanks]
        self._pumps = [pump.link for pump in network.pumps]
        self._all_valves = [project.links[line.id] for line in inp.lines("VALVES")]
        self._work_s = 2e-5 + 4e-7 * len(project.links)

    def solve(self) -> int:
        self.budget.spend(self._work_s)
        code: int = toolkit.EN_runH(self.project.handle)[0]
        # A flow-control valve below its setting is merely wide open. Its warning hides that of a negative pressure,
        # but the margins still show it.
        return 0 if code == VALVE_SHORT and not self._has_failed_pressure_valve() else code

    def _has_failed_pressure_valve(self) -> bool:
        handle, read = self.project.handle, toolkit.EN_getlinkvalue
        return any(read(handle, valve, EN.EN_PUMP_STATE)[1] == _CANNOT_HOLD_PRESSURE for valve in self._all_valves)

    def of_tanks(self, quantity: int) -> list[float]:
        handle, read = self.project.handle, toolkit.EN_getnodevalue
        return [read(handle, node, quantity)[1] for node in self._tanks]

    def of_pumps(self, quantity: int) -> list[float]:
        handle, read = self.project.handle, toolkit.EN_getlinkvalue
        return [read(handle, link, quantity)[1] for link in self._pumps]

    def link_ends(self) -> Ints:
        """Each link's two nodes, as positions in the toolkit's arrays."""
        ends: Ints = np.array([self.project.call("EN_getlinknodes", link) for link in self.project.links.values()]) - 1
        return ends

    def served_shares(self) -> Floats:
        """Of what each consumer wants now. Only pressure-driven demand gives less than 1. NaN if it wants nothing."""
        wanted, deficit = (
            self.project.node_values(quantity)[self.network.consumers]
            for quantity in (EN.EN_FULLDEMAND, EN.EN_DEMANDDEFICIT)
        )
        shares: Floats = 1 - deficit / np.where(wanted > 0, wanted, np.nan)
        return shares

    def margins_m(self) -> Floats:
        """How far each consumer's pressure is above what it needs; then each pipe's velocity below any limit."""
        network = self.network
        pressures = self.project.node_values(EN.EN_PRESSURE)[network.consumers]
        margins: Floats = (pressures - network.floors) * network.metres_per_pressure_unit
        if network.serving_pressure is not None:
            # A consumer that goes short is measured by its share, so that more water always counts for something.
            shares = self.served_shares()
            spare_m = (pressures - network.serving_pressure) * network.metres_per_pressure_unit
            short_m = _STARVED_M + (MIN_SERVED - shares) * WORST_SHORTFALL_M
            spare_m = np.where(shares < MIN_SERVED, -short_m, np.maximum(spare_m, 0))
            margins = np.where(np.isnan(shares), margins, np.minimum(margins, spare_m))
        if network.rules.max_velocity is None:
            return margins
        spare = network.rules.max_velocity - self.project.link_values(EN.EN_VELOCITY)[self.pipes]
        return np.concatenate([margins, spare * (network.metres_per_length_unit * METRES_PER_MPS)])

    def margin_m(self) -> float:
        """The least margin. Below zero it is a damped sum of every shortfall, so that curing any one of them shows."""
        margins = self.margins_m()
        if (min_m := float(margins.min(initial=AMPLE_MARGIN_M))) >= 0:
            return min_m
        return -math.log1p(float(np.fmin(-margins[~(margins >= 0)], WORST_SHORTFALL_M).sum()))

    def set_levels(self, levels: Sequence[float]) -> None:
        handle, write = self.project.handle, toolkit.EN_setnodevalue
        for node, level in zip(self._tanks, levels, strict=True):
            if write(handle, node, EN.EN_TANKLEVEL, level)[0]:  # refused, for a rounding error past one of its ends
                write(handle, node, EN.EN_TANKLEVEL, level - 1e-9)
                write(handle, node, EN.EN_TANKLEVEL, level + 1e-9)


class Days(Solver):
    """Runs whole days, under whatever controls its `inp` holds."""

    def run(
        self,
        schedule: Schedule | None,
        step_s: int,
        spare_steps: int,
        on_step: Callable[[int, bool], None] = lambda *_: None,
        on_shortfall: Callable[[int, float], None] = lambda *_: None,
    ) -> Run:
        """With no schedule, the pumps are left to the file.

        `on_step` is told how long each solution holds, and whether its margin is below zero. `on_shortfall` is told the
        time and the margin of each such solution, while it stands.
        Two full tanks can open and shut in turn every second. The day is cut short after `spare_steps` of that.
        """
        max_steps = 2 * DAY_S // step_s + count_switchings(schedule or ()) + spare_steps
        self._start(schedule, step_s)
        handle, times_s, rows, codes, valves = self.project.handle, [0], [], [], []
        while True:
            codes.append(self.solve())
            tanks = self.of_tanks(EN.EN_HEAD) + self.of_tanks(EN.EN_DEMAND)
            rows.append([*tanks, *self.of_pumps(EN.EN_ENERGY), *self.of_pumps(EN.EN_FLOW), self.margin_m()])
            valves.append(self._valves())
            if rows[-1][-1] < 0:
                on_shortfall(times_s[-1], rows[-1][-1])
            is_over = codes[-1] >= FIRST_ERROR_CODE or len(codes) > max_steps
            length_s = 0 if is_over else toolkit.EN_nextH(handle)[1]
            on_step(length_s or max(DAY_S - times_s[-1], 0), rows[-1][-1] < 0)
            if not length_s:
                return self._as_run(np.array(times_s), np.nan_to_num(np.array(rows)), np.array(codes), valves)
            times_s.append(times_s[-1] + length_s)

    def _start(self, schedule: Schedule | None, step_s: int) -> None:
        project = self.project
        if schedule is not None:
            self._load(schedule)
        project.call("EN_settimeparam", EN.EN_HYDSTEP, step_s)
        self.set_levels([tank.start for tank in self.network.tanks])
        project.call("EN_initH", EN.EN_INITFLOW)  # so that no run depends on the one before

    def _load(self, schedule: Schedule) -> None:
        project, own = self.project, len(self.project.inp.lines("CONTROLS"))
        for control in range(project.call("EN_getcount", EN.EN_CONTROLCOUNT), own, -1):
            toolkit.EN_deletecontrol(project.handle, control)
        for pump, timeline in zip(self.network.pumps, schedule, strict=True):
            for time_s, (is_on,) in changes((timeline,)):
                toolkit.EN_addcontrol(project.handle, EN.EN_TIMER, pump.link, pump.speed * is_on, 0, time_s)
                if not time_s:
                    toolkit.EN_setlinkvalue(project.handle, pump.link, EN.EN_INITSTATUS, is_on)

    def _valves(self) -> Valves:
        handle, read = self.project.handle, toolkit.EN_getlinkvalue
        return tuple(
            (min(read(handle, link, EN.EN_STATUS)[1], 1), read(handle, link, EN.EN_SETTING)[1])
            for link in self.network.governed
        )

    def _as_run(self, time_s: Ints, rows: Floats, codes: Ints, valves: list[Valves]) -> Run:
        network, unit = self.network, self.m3_per_s_per_flow_unit
        tanks, pumps = len(network.tanks), len(network.pumps)
        power_kw, flow = rows[:, 2 * tanks : 2 * tanks + pumps], rows[:, 2 * tanks + pumps : -1]
        level = rows[:, :tanks] - [tank.elevation for tank in network.tanks]
        cost_per_s = (power_kw * network.prices_at(np.minimum(time_s, DAY_S))).sum(1) / 3600
        costs = cost_per_s, network.real_cost_per_s(power_kw, time_s)
        inflow = rows[:, tanks : 2 * tanks] * unit
        return Run(time_s, level, inflow, power_kw, flow * unit, flow > 0, rows[:, -1], codes, valves, *costs)


class Instants(Solver):
    """Solves the network in any state at any time. No control acts: the caller says how the valves stand."""

    _running: Running
    _valves: Valves

    def __init__(self, network: Network, budget: Budget) -> None:
        inp = copy_inp(network.inp)
        inp.sections["CONTROLS"], inp.sections["RULES"] = [], []
        super().__init__(network, inp, budget)
        accuracy = self.project.call("EN_getoption", EN.EN_ACCURACY)
        self.project.call("EN_setoption", EN.EN_ACCURACY, min(accuracy, 0.001))
        self._is_pipe = [link - 1 in self.pipes for link in network.governed]
        self._power_pumps = [(index, pump.link) for index, pump in enumerate(network.pumps) if not pump.curve]
        self._wild_m3_per_s = 1 + sum(tank.capacity_m3 for tank in network.tanks) / 600
        self._restart()

    def at(self, time_s: int, running: Running, levels: Sequence[float] = (), valves: Valves = ()) -> Instant:
        """EPANET starts from its last solution. From there it may fail, or take wild flows for converged ones,
        or leave a constant-power pump stalled."""
        for is_cold in (False, True):
            instant = self._solved(time_s, running, levels, valves)
            is_tame = np.abs(instant.inflow_m3_per_s).sum() < self._wild_m3_per_s
            is_solved = is_tame and instant.code != UNBALANCED and instant.code < FIRST_ERROR_CODE
            if is_solved and (is_cold or not self._has_stalled_pump(running)):
                return instant
            self._restart()
        return Instant(np.zeros(len(levels)), np.nan_to_num(instant.power_kw), instant.margin_m, UNBALANCED)

    def _has_stalled_pump(self, running: Running) -> bool:
        handle, read = self.project.handle, toolkit.EN_getlinkvalue
        return any(
            running[index] and read(handle, link, EN.EN_FLOW)[1] * self.m3_per_s_per_flow_unit * 1000 < MIN_FLOW_LPS
            for index, link in self._power_pumps
        )

    def _solved(self, time_s: int, running: Running, levels: Sequence[float], valves: Valves) -> Instant:
        handle, write = self.project.handle, toolkit.EN_setlinkvalue
        toolkit.EN_settimeparam(handle, EN.EN_HTIME, time_s)
        if running != self._running:
            for pump, is_on, was_on in zip(self.network.pumps, running, self._running, strict=True):
                if is_on != was_on:
                    write(handle, pump.link, EN.EN_SETTING, pump.speed * is_on)
            self._running = running
            self.budget.spend(2 * self._work_s)  # a pump that starts from no flow takes many more trials
        if valves != self._valves:
            for link, is_pipe, (status, setting) in zip(self.network.governed, self._is_pipe, valves, strict=True):
                if is_pipe or not setting:
                    write(handle, link, EN.EN_STATUS, status)
                else:
                    write(handle, link, EN.EN_SETTING, setting)
            self._valves = valves
        self.set_levels(levels)
        code = self.solve()
        inflow = np.array(self.of_tanks(EN.EN_DEMAND)) * self.m3_per_s_per_flow_unit
        return Instant(inflow, np.array(self.of_pumps(EN.EN_ENERGY)), self.margin_m(), code)

    def _restart(self) -> None:
        self.project.call("EN_initH", EN.EN_INITFLOW)
        self._running = (True,) * len(self.network.pumps)
        self._valves = ()


def shortfall_m(margin_m: Floats, code: Ints) -> Floats:
    """How wrong each solution is, in metres of pressure. Any warning that the margin does not explain counts as one."""
    shortfall: Floats = np.maximum(-margin_m, 0) + ((code > 0) & ((code != NEGATIVE_PRESSURE) | (margin_m >= 0)))
    return shortfall
