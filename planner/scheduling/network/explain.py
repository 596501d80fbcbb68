"""Why a bare network can have no valid plan, where a best case shows it.

More water in a tank lowers no pressure, and takes no water from another tank. So what fails with the tanks full, and
with the best choice of pumps at each moment, fails under every schedule.
"""

import time
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise, product

import numpy as np

from planner.arrays import Floats
from planner.epanet.graph import Graph
from planner.epanet.project import EN, PATIENT_OPTIONS, UNBALANCED
from planner.scheduling.network import phrases
from planner.scheduling.network.check import END_TOLERANCE, clock_words
from planner.scheduling.network.hydraulics import Instants, Run
from planner.scheduling.network.model import Network
from planner.scheduling.network.schedule import Running
from planner.scheduling.solver.budget import Budget, OutOfTime
from planner.scheme.model import DAY_S
from userfiles.phrase import Phrase

_MAX_PUMPS = 8  # on one main, as every choice of them is solved
_MAX_STEP_S = 3600
_CLEARLY_SHORT_M = 0.01
_CLEARLY_SHORT = 0.002  # of the tanks' volume
_JUST_ABOVE_EMPTY = 1e-3  # of a tank's range: EPANET shuts the outlet of an empty one


class _Undecided(Exception):
    """EPANET found no solution for a choice of pumps that may be the best, or there are too many choices."""


def find_cause(network: Network, nearest: Run, seconds: float) -> Phrase | None:
    """`nearest` is a day that is not valid, which suggests the tanks to look at."""
    if network.governed:  # how those links stand depends on the plan
        return None
    with suppress(OutOfTime):
        best_case = _BestCase(network, Budget(deadline_s=time.monotonic() + seconds))
        return next(filter(None, best_case.causes(nearest)), None)
    return None


class _BestCase:
    def __init__(self, network: Network, budget: Budget) -> None:
        self._network, self._instants, self._graph = network, Instants(network, budget), Graph(network.inp)
        for option, value in PATIENT_OPTIONS.items():
            self._instants.project.call("EN_setoption", option, value)
        self._all_on = (True,) * len(network.pumps)
        self._mains = self._graph.mains()
        self._edges_s = sorted({*network.period_starts_s.tolist(), *range(0, DAY_S + 1, _MAX_STEP_S)})

    def causes(self, nearest: Run) -> Iterator[Phrase | None]:
        for time_s in self._edges_s[:-1]:
            with suppress(_Undecided):
                yield self._low_pressure(time_s)
        for group in self._groups(nearest):
            with suppress(_Undecided):
                yield self._drained(group)

    def _mains_at(self, nodes: list[str]) -> list[set[str]]:
        links = {link for node in nodes for link in self._graph.links_at[node]}
        return [main for main in self._mains if main & links]

    def _choices(self, nodes: list[str]) -> list[list[Running]]:
        """For each main that joins these nodes: every choice of its pumps, with all others on."""
        choices = []
        for main in self._mains_at(nodes):
            if len(main & self._graph.pumps) > _MAX_PUMPS:
                raise _Undecided
            choices.append(list(product(*((True, False)[: 1 + (pump in main)] for pump in self._network.pump_ids))))
        return choices

    def _solved(self, time_s: int, running: Running, levels: list[float]) -> Floats:
        """Each tank's inflow in m3/s."""
        instant = self._instants.at(time_s, running, levels)
        if instant.code == UNBALANCED:
            raise _Undecided
        return instant.inflow_m3_per_s

    def _low_pressure(self, time_s: int) -> Phrase | None:
        network, project = self._network, self._instants.project
        levels = [tank.high if time_s else tank.start for tank in network.tanks]

        def margins_m(running: Running) -> Floats:
            self._solved(time_s, running, levels)
            return self._instants.margins_m()[: len(network.consumers)]

        if (all_on_m := margins_m(self._all_on)).min(initial=0) > -_CLEARLY_SHORT_M:
            return None
        worst = int(all_on_m.argmin())
        node = int(network.consumers[worst]) + 1
        junction = project.call("EN_getnodeid", node)
        choices = [running for its in self._choices([junction]) for running in its] or [self._all_on]
        if margins_m(max(choices, key=lambda running: margins_m(running)[worst]))[worst] > -_CLEARLY_SHORT_M:
            return None
        needed = max(network.floors[worst], network.serving_pressure or -np.inf)
        pressure = project.call("EN_getnodevalue", node, EN.EN_PRESSURE)
        words = {"junction": junction, "needed": needed, "unit": network.pressure_unit, **clock_words(time_s)}
        if pressure < -1000:
            return phrases.ALWAYS_CUT_OFF(**words)
        kind = phrases.LOW_WHEN_FULL if time_s and network.tanks else phrases.LOW_WITH_ANY_PUMPS
        return kind(pressure=pressure, **words)

    def _groups(self, nearest: Run) -> list[tuple[int, ...]]:
        """Each tank that ends low; each with the tanks that it can supply; those that end low; and all."""
        tanks = self._network.tanks
        low = [index for index, tank in enumerate(tanks) if nearest.level[-1, index] < tank.end - END_TOLERANCE]
        beyond = (self._graph.reach([tanks[index].id], self._graph.closed, flowing=True) for index in low)
        supplied = [[index for index, tank in enumerate(tanks) if tank.id in nodes] for nodes in beyond]
        return list(dict.fromkeys(tuple(group) for group in (*zip(low), *supplied, low, range(len(tanks))) if group))

    def _drained(self, group: tuple[int, ...]) -> Phrase | None:
        tanks = [self._network.tanks[index] for index in group]
        ids, needed_m3 = [tank.id for tank in tanks], sum(tank.volume_m3(tank.end) for tank in tanks)
        enough_m3 = needed_m3 - sum(
            max(_CLEARLY_SHORT * tank.capacity_m3, tank.volume_m3(tank.low + 2 * END_TOLERANCE)) for tank in tanks
        )
        if self._most_m3(group, []) > enough_m3 or (most_m3 := self._most_m3(group, self._choices(ids))) > enough_m3:
            return None
        return phrases.DRAINED(tanks=ids, count=len(ids), volume_m3=needed_m3 - most_m3)

    def _most_m3(self, group: tuple[int, ...], choices: list[list[Running]]) -> float:
        """The most that the group can hold at the day's end. With no choices, what it holds with every pump on."""
        tanks = [self._network.tanks[index] for index in group]
        held_m3, full_m3 = sum(tank.volume_m3(tank.start) for tank in tanks), sum(tank.capacity_m3 for tank in tanks)
        for from_s, to_s in pairwise(self._edges_s):
            gain_m3 = self._most_inflow(from_s, group, full_m3 - held_m3, choices) * (to_s - from_s)
            if gain_m3 < 0:  # as the level falls, more may come in
                gain_m3 = self._most_inflow(from_s, group, full_m3 - held_m3 - gain_m3, choices) * (to_s - from_s)
            held_m3 = min(max(held_m3 + gain_m3, 0), full_m3)
        return held_m3

    def _levels_around(self, group: tuple[int, ...]) -> list[float]:
        """Full for the tanks on its mains. The rest do not bear on it, and EPANET settles better if they have room."""
        tanks, links_at = self._network.tanks, self._graph.links_at
        links = set().union(*self._mains_at([tanks[index].id for index in group]))
        return [(tank.low + tank.high) / 2 if links.isdisjoint(links_at[tank.id]) else tank.high for tank in tanks]

    def _most_inflow(self, time_s: int, group: tuple[int, ...], room_m3: float, choices: list[list[Running]]) -> float:
        """In m3/s. Each tank of the group is as low as it can be while they have this much room in all."""
        levels = self._levels_around(group)
        for index in group:
            tank = self._network.tanks[index]
            least = _JUST_ABOVE_EMPTY * (tank.high - tank.low)
            levels[index] = min(max(tank.level(tank.capacity_m3 - room_m3), tank.low + least), tank.high - least)

        def inflow(running: Running) -> float:
            m3_per_s = float(self._solved(time_s, running, levels)[list(group)].sum())
            return m3_per_s if running == self._all_on or self._may_serve(time_s, running) else -np.inf

        all_on = inflow(self._all_on)
        return all_on + sum(max(map(inflow, its)) - all_on for its in choices)

    def _may_serve(self, time_s: int, running: Running) -> bool:
        """These pumps were solved last. No valid plan runs them if a consumer goes short even with every tank full."""
        consumers = len(self._network.consumers)
        if self._instants.margins_m()[:consumers].min(initial=0) > -_CLEARLY_SHORT_M:
            return True
        full = self._instants.at(time_s, running, [tank.high for tank in self._network.tanks])
        return full.code == UNBALANCED or bool(self._instants.margins_m()[:consumers].min() > -_CLEARLY_SHORT_M)
