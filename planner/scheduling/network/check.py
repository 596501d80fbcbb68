"""The judge of every plan: a day in EPANET with the network as it is, and what went wrong in it."""

from dataclasses import dataclass

import numpy as np

from planner.arrays import Bools, Floats
from planner.epanet.project import EN, toolkit
from planner.scheduling.network.budget import Budget
from planner.scheduling.network.hydraulics import METRES_PER_MPS, Days, Run, shortfall_m
from planner.scheduling.network.model import Network, Tank
from planner.scheduling.network.schedule import Schedule
from planner.scheme.model import DAY_S

FINE_STEP_S = 300
END_TOLERANCE = 0.001  # these are in the file's units
PRESSURE_TOLERANCE = 0.001
SATURATION_TOLERANCE = 0.0001

_WARNINGS = {
    1: "the flows do not converge",
    2: "the flows are unstable",
    3: "part of the network is cut off",
    4: "a pump cannot deliver its head or runs off its curve",
    5: "a valve cannot deliver its flow",
    6: "a consumer's pressure is negative",
}


@dataclass(frozen=True)
class Replay:
    run: Run
    step_s: int
    cost: float
    energy_kwh: float
    pumped_m3: float
    """Summed over the pumps, so water that is lifted twice counts twice. What a pump only churns does not count."""
    real_cost: float
    """With what churning would cost."""
    churning_s: Floats
    """For each pump."""
    violation: float
    """0 for a valid day. Otherwise it ranks days by how near they come."""

    @property
    def cost_per_m3(self) -> float:
        return self.cost / self.pumped_m3 if self.pumped_m3 > 0 else 0.0


class PlanChecker:
    def __init__(self, network: Network, budget: Budget, *, own_controls: bool = False) -> None:
        self.network = network
        self._days = Days(network, network.as_read if own_controls else network.inp, budget)

    def replay(self, schedule: Schedule | None, step_s: int | None = None, spare_steps: int = DAY_S) -> Replay:
        """At the file's own hydraulic step, unless given one."""
        step_s = step_s or self.network.step_s
        run = self._days.run(schedule, step_s, spare_steps)
        bad = (run.code > 0) | self._is_short(run) | self._is_saturated(run).any(1)
        hours = (np.diff(run.time_s, append=DAY_S) + FINE_STEP_S) / 3600
        violation = float(hours @ (bad * (0.1 + shortfall_m(run.margin_m, run.code))))
        violation += sum(lack / (tank.high - tank.low) for tank, lack in self._end_shortfalls(run))
        violation += 100 * max(DAY_S - int(run.time_s[-1]), 0) / 3600 + len(self._excess_starts(schedule))
        is_churning = (run.power_kw > 0) & (run.power_kw < self.network.churning_kw)
        return Replay(
            run,
            step_s,
            cost=run.total(run.cost_per_s),
            energy_kwh=run.total(run.power_kw) / 3600,
            pumped_m3=run.total(run.pumped_m3_per_s * ~is_churning),
            real_cost=run.total(self.network.real_cost_per_s(run.power_kw, run.time_s)),
            churning_s=np.diff(run.time_s).astype(float) @ is_churning[:-1],
            violation=violation,
        )

    def faults(self, schedule: Schedule | None, replay: Replay) -> tuple[str, ...]:
        """A sentence for each kind of violation, with the first time that it happens."""
        network, run = self.network, replay.run
        faults = self._excess_starts(schedule)
        for code in np.unique(run.code[run.code > 0]).tolist():
            cause = _WARNINGS.get(code) or toolkit.EN_geterror(code)[1]
            faults.append(f"EPANET warns at {_elapsed(run, run.code == code)} that {cause}.")
        if (is_short := self._is_short(run)).any():
            faults += self._shortfalls(schedule, replay, is_short)
        for tank, is_saturated, level in zip(network.tanks, self._is_saturated(run).T, run.level.T, strict=True):
            if is_saturated.any():
                state = "full" if level[is_saturated][0] > (tank.low + tank.high) / 2 else "empty"
                faults.append(f"Tank {tank.id} is {state} at {_elapsed(run, is_saturated)}.")
        if not run.is_whole:
            return (*faults, f"The replay cannot go on past {_elapsed(run, run.time_s == run.time_s[-1])}.")
        for tank, lack in self._end_shortfalls(run):
            mark = "where it began" if tank.end == tank.start else "the repeating day's level"
            faults.append(f"Tank {tank.id} ends {lack:.3f} {network.length_unit} below {mark}.")
        return tuple(faults)

    def _is_short(self, run: Run) -> Bools:
        return run.margin_m < -PRESSURE_TOLERANCE * self.network.metres_per_pressure_unit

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

    def _excess_starts(self, schedule: Schedule | None) -> list[str]:
        most = self.network.rules.max_starts
        return [
            f"Pump {pump.id} starts {timeline.starts} times."
            for pump, timeline in zip(self.network.pumps, schedule or (), strict=False)
            if most is not None and timeline.starts > most
        ]

    def _shortfalls(self, schedule: Schedule | None, replay: Replay, is_short: Bools) -> list[str]:
        """Names the junction and the pipe, which takes the day again as far as the first shortfall."""
        network, days = self.network, self._days
        days.start(schedule, replay.step_s)
        for _ in range(int(is_short.argmax())):
            days.solve()
            days.project.call("EN_nextH")
        days.solve()
        pressures_m, velocities_m = np.split(days.margins_m(), [len(network.consumers)])
        when, faults = _elapsed(replay.run, is_short), []
        if pressures_m.min(initial=0) < 0:
            worst = int(pressures_m.argmin())
            node = int(network.consumers[worst]) + 1
            pressure = days.project.call("EN_getnodevalue", node, EN.EN_PRESSURE)
            found = "is cut off" if pressures_m[worst] < -1000 else f"has {pressure:.2f} {network.pressure_unit}"
            faults.append(
                f"Junction {days.project.call('EN_getnodeid', node)} {found} at {when}, "
                f"and needs {network.floors[worst]:g} {network.pressure_unit}."
            )
        if velocities_m.min(initial=0) < 0:
            pipe = days.project.call("EN_getlinkid", int(days.pipes[velocities_m.argmin()]) + 1)
            excess = -velocities_m.min() / METRES_PER_MPS / network.metres_per_length_unit
            faults.append(f"Pipe {pipe} runs {excess:.2f} {network.length_unit}/s too fast at {when}.")
        return faults


def _elapsed(run: Run, is_wrong: Bools) -> str:
    minutes = int(run.time_s[is_wrong][0]) // 60
    return f"hour {minutes // 60}:{minutes % 60:02}"
