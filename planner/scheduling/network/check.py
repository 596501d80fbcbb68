"""Replays a schedule in EPANET with the network as it is, and names the limits that it breaks."""

from dataclasses import dataclass

import numpy as np

from planner.arrays import Bools, Floats
from planner.epanet.project import EN
from planner.scheduling.epanet_check import ReplayTotals
from planner.scheduling.network import phrases
from planner.scheduling.network.hydraulics import METRES_PER_MPS, Days, Run, shortfall_m
from planner.scheduling.network.model import MIN_SERVED, Network, Tank
from planner.scheduling.network.schedule import Schedule
from planner.scheduling.solver.budget import Budget
from planner.scheme.model import DAY_S
from userfiles.phrase import Phrase

FINE_STEP_S = 300
END_TOLERANCE = 0.001  # these are in the file's units
PRESSURE_TOLERANCE = 0.001
SATURATION_TOLERANCE = 0.0001
_NOTABLE_VOLUME = 0.01  # of a tank's

_WARNINGS = {
    1: phrases.NOT_CONVERGED,
    2: phrases.UNSTABLE,
    3: phrases.DISCONNECTED,
    4: phrases.PUMP_OFF_CURVE,
    5: phrases.VALVE_SHORT,
    6: phrases.NEGATIVE_PRESSURE,
}


class _Supply:
    """Adds up a day's water: what each consumer wants and goes without, and what each source gives."""

    def __init__(self, days: Days) -> None:
        self._days, self._network = days, days.network
        self._wanted_m3, self._lacked_m3 = np.zeros((2, len(days.network.consumers)))
        self.given_m3 = dict.fromkeys(days.network.sources, 0.0)

    def add(self, length_s: int, is_short: bool) -> None:
        """With fixed demands EPANET delivers at any pressure, so water at too low a pressure counts as lacking."""
        network, project, m3_per_flow = self._network, self._days.project, length_s * self._days.m3_per_s_per_flow_unit
        wanted = np.fmax(project.node_values(EN.EN_FULLDEMAND)[network.consumers], 0)
        self._wanted_m3 += m3_per_flow * wanted
        if is_short or network.serving_pressure is not None:
            deficit, pressure = (
                project.node_values(quantity)[network.consumers] for quantity in (EN.EN_DEMANDDEFICIT, EN.EN_PRESSURE)
            )
            is_low = np.nan_to_num(pressure) < network.floors - PRESSURE_TOLERANCE
            self._lacked_m3 += m3_per_flow * np.where(is_low, wanted, np.fmax(deficit, 0))
        for source, node in network.sources.items():
            self.given_m3[source] -= m3_per_flow * project.call("EN_getnodevalue", node, EN.EN_DEMAND)

    def shares(self) -> Floats:
        return np.clip(1 - self._lacked_m3 / np.maximum(self._wanted_m3, 1e-12), 0, 1)


@dataclass(frozen=True)
class Replay:
    run: Run
    step_s: int
    cost: float
    energy_kwh: float
    pumped_m3: float
    churning_s: Floats
    """For each pump."""
    violation: float
    """0 for a day that keeps the rules. Otherwise it ranks days by how near they come."""
    supply: _Supply
    shortfalls: tuple[Phrase, ...]
    """The worst junction and the worst pipe, when a margin first falls short."""

    @property
    def served_fraction(self) -> float:
        return float(self.supply.shares().min(initial=1))

    @property
    def is_only_unfinished(self) -> bool:
        """It was cut short for its many steps, with nothing wrong so far."""
        return not (self.run.is_whole or self.run.code.any() or self.shortfalls)

    def totals(self, violations: tuple[Phrase, ...] = ()) -> ReplayTotals:
        is_valid = not self.violation and self.served_fraction >= MIN_SERVED
        figures = self.cost, self.energy_kwh, self.pumped_m3
        return ReplayTotals(self.step_s, *figures, is_valid, self.run.is_whole, violations)


class PlanChecker:
    def __init__(self, network: Network, budget: Budget, *, own_controls: bool = False) -> None:
        self.network = network
        self._days = Days(network, network.as_read if own_controls else network.inp, budget)
        self._tolerance_m = PRESSURE_TOLERANCE * network.metres_per_pressure_unit

    def replay(self, schedule: Schedule | None, step_s: int | None = None, spare_steps: int = DAY_S) -> Replay:
        """At the file's own hydraulic step, unless given one."""
        step_s = step_s or self.network.step_s
        supply = _Supply(self._days)
        shortfalls: list[Phrase] = []

        def name_first(time_s: int, margin_m: float) -> None:
            if not shortfalls and margin_m < -self._tolerance_m:
                shortfalls.extend(self._shortfalls(clock_words(time_s)))

        run = self._days.run(schedule, step_s, spare_steps, supply.add, name_first)
        bad = (run.code > 0) | (run.margin_m < -self._tolerance_m) | self._is_saturated(run).any(1)
        hours = (np.diff(run.time_s, append=DAY_S) + FINE_STEP_S) / 3600
        violation = float(hours @ (bad * (0.1 + shortfall_m(run.margin_m, run.code))))
        violation += sum(lack / (tank.high - tank.low) for tank, lack in self._end_shortfalls(run))
        violation += sum(m3 / tank.capacity_m3 for tank, m3 in self._made_up_m3(run))
        violation += 100 * max(DAY_S - int(run.time_s[-1]), 0) / 3600 + len(self._excess_starts(schedule))
        is_churning = (run.power_kw > 0) & (run.power_kw < self.network.churning_kw)
        return Replay(
            run,
            step_s,
            cost=run.total(run.cost_per_s),
            energy_kwh=run.total(run.power_kw) / 3600,
            pumped_m3=run.total(run.pumped_m3_per_s * ~is_churning),
            churning_s=np.diff(run.time_s).astype(float) @ is_churning[:-1],
            violation=violation,
            supply=supply,
            shortfalls=tuple(shortfalls),
        )

    def violations(self, schedule: Schedule | None, replay: Replay) -> tuple[Phrase, ...]:
        """One of each kind, with the first time that it happens."""
        network, run = self.network, replay.run
        found = self._excess_starts(schedule)
        for code in np.unique(run.code[run.code > 0]).tolist():
            when = _first(run, run.code == code)
            found.append(_WARNINGS[code](**when) if code in _WARNINGS else phrases.EPANET_ERROR(number=code, **when))
        found += replay.shortfalls
        if replay.served_fraction < MIN_SERVED:
            worst = self._consumer_id(int(replay.supply.shares().argmin()))
            found.append(phrases.UNSERVED(junction=worst, share=replay.served_fraction))
        for tank, is_saturated, level in zip(network.tanks, self._is_saturated(run).T, run.level.T, strict=True):
            if is_saturated.any():
                kind = phrases.TANK_FULL if level[is_saturated][0] > (tank.low + tank.high) / 2 else phrases.TANK_EMPTY
                found.append(kind(tank=tank.id, **_first(run, is_saturated)))
        found += [phrases.MADE_UP_WATER(tank=tank.id, volume_m3=m3) for tank, m3 in self._made_up_m3(run)]
        if not run.is_whole:
            return (*found, phrases.CUT_SHORT(**_first(run, run.time_s == run.time_s[-1])))
        for tank, lack in self._end_shortfalls(run):
            kind = phrases.ENDS_BELOW_START if tank.end == tank.start else phrases.ENDS_BELOW_TARGET
            found.append(kind(tank=tank.id, depth=lack, unit=network.length_unit))
        return tuple(found)

    def _consumer_id(self, index: int) -> str:
        return str(self._days.project.call("EN_getnodeid", int(self.network.consumers[index]) + 1))

    def _is_saturated(self, run: Run) -> Bools:
        if not self.network.rules.no_saturation:
            return np.zeros(run.level.shape, bool)
        low, high = np.array([(tank.low, tank.high) for tank in self.network.tanks]).reshape(-1, 2).T
        is_inside = (low + SATURATION_TOLERANCE < run.level) & (run.level < high - SATURATION_TOLERANCE)
        is_saturated: Bools = ~is_inside & (run.time_s > 0)[:, None]
        return is_saturated

    def _end_shortfalls(self, run: Run) -> list[tuple[Tank, float]]:
        lacks = zip(self.network.tanks, run.level[-1].tolist(), strict=True)
        return [(tank, tank.end - level) for tank, level in lacks if level < tank.end - END_TOLERANCE]

    def _made_up_m3(self, run: Run) -> list[tuple[Tank, float]]:
        """EPANET goes on drawing from a tank for a whole step if it holds under half a second's outflow."""
        found = []
        for tank, level, inflow in zip(self.network.tanks, run.level.T, run.inflow_m3_per_s.T, strict=True):
            unexplained_m3 = np.diff(np.interp(level, tank.levels, tank.volumes_m3)) - inflow[:-1] * np.diff(run.time_s)
            m3 = float(unexplained_m3[level[1:] < tank.low + END_TOLERANCE].sum())
            found += [(tank, m3)] * (m3 > _NOTABLE_VOLUME * tank.capacity_m3)
        return found

    def _excess_starts(self, schedule: Schedule | None) -> list[Phrase]:
        return [
            phrases.TOO_MANY_STARTS(pump=pump.id, starts=timeline.starts)
            for pump, timeline in zip(self.network.pumps, schedule or (), strict=False)
            if timeline.starts > self.network.max_starts
        ]

    def _shortfalls(self, when: dict[str, int]) -> list[Phrase]:
        """In the solution that stands."""
        network, days = self.network, self._days
        pressures_m, velocities_m = np.split(days.margins_m(), [len(network.consumers)])
        found = []
        if pressures_m.min(initial=0) < 0:
            worst = int(pressures_m.argmin())
            junction = {"junction": self._consumer_id(worst), "needed": network.floors[worst], **when}
            pressure = days.project.node_values(EN.EN_PRESSURE)[network.consumers[worst]]
            if pressure >= network.floors[worst] - PRESSURE_TOLERANCE and network.serving_pressure is not None:
                share = max(float(days.served_shares()[worst]), 0)
                found.append(phrases.STARVED(junction=junction["junction"], share=share, **when))
            elif pressures_m[worst] < -1000:
                found.append(phrases.CUT_OFF(unit=network.pressure_unit, **junction))
            else:
                found.append(phrases.LOW_PRESSURE(pressure=pressure, unit=network.pressure_unit, **junction))
        if velocities_m.min(initial=0) < 0:
            pipe = days.project.call("EN_getlinkid", int(days.pipes[velocities_m.argmin()]) + 1)
            excess = -velocities_m.min() / METRES_PER_MPS / network.metres_per_length_unit
            found.append(phrases.TOO_FAST(pipe=pipe, excess=excess, unit=network.length_unit, **when))
        return found


def _first(run: Run, is_wrong: Bools) -> dict[str, int]:
    return clock_words(int(run.time_s[is_wrong][0]))


def clock_words(time_s: int) -> dict[str, int]:
    hour, minute = divmod(time_s // 60, 60)
    return {"hour": hour, "minute": minute}
