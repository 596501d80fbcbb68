"""Plans a bare network's day: picks the method from what the network is, and answers only with what was replayed."""

import math
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from planner.scheduling.network.budget import GRACE_S, Budget, OutOfTime
from planner.scheduling.network.check import FINE_STEP_S, PlanChecker, Replay
from planner.scheduling.network.direct.areas import Areas
from planner.scheduling.network.direct.search import DirectSearch
from planner.scheduling.network.floating.search import FloatingSearch, as_schedule
from planner.scheduling.network.incumbent import SPARE_STEPS, CheckedSchedule, Incumbent
from planner.scheduling.network.milp.program import MilpSolution, hydraulic_error, solve_milp
from planner.scheduling.network.model import Network
from planner.scheduling.network.schedule import MIN_STRETCH_S, as_slots, of_slots
from planner.scheduling.plan import Plan
from planner.scheduling.request import Settings
from planner.scheme.model import DAY_S
from userfiles.phrase import Phrase

Method: TypeAlias = Literal["search", "milp", "both"]


@dataclass(frozen=True)
class MilpReport:
    pieces: int
    solution: MilpSolution
    tried: CheckedSchedule
    flow_error: float
    head_error: float


@dataclass(frozen=True)
class NetworkPlan:
    network: Network
    plan: Plan
    tried: CheckedSchedule
    fine_faults: tuple[str, ...]
    """Its violations at a five-minute hydraulic step."""
    own: Replay
    own_fine: Replay | None
    own_faults: tuple[str, ...]
    """The day under the file's own controls."""
    areas: Areas | None = None
    milp: MilpReport | None = None

    @property
    def is_valid(self) -> bool:
        return not self.tried.replay.violation


def plan_network(network: Network, settings: Settings, method: Method = "search", pieces: int = 3) -> NetworkPlan:
    """Raises OutOfTime only when the time limit is too short for a single replay."""
    deadline_s = math.inf if settings.time_limit_s is None else time.monotonic() + settings.time_limit_s
    budget = Budget(settings.effort * _usual_work_s(network), deadline_s + GRACE_S)
    own_judge, shortlist = PlanChecker(network, budget, own_controls=True), Incumbent(network, budget)
    own = own_judge.replay(None, spare_steps=SPARE_STEPS)
    most = DAY_S if network.rules.max_starts is None else network.rules.max_starts
    first = shortlist.offer(tuple(line.within(most, MIN_STRETCH_S) for line in as_schedule(own.run)))
    seeds = [of_slots(settings.hint.slots, network.pump_ids)] if settings.hint else []
    budget.deadline_s = deadline_s

    rng, notes = np.random.default_rng(settings.seed), [*network.inp.notices]
    own_fine, milp, direct = None, None, None
    with suppress(OutOfTime):
        for seed in seeds:
            shortlist.offer(seed)
        own_fine = own_judge.replay(None, FINE_STEP_S, SPARE_STEPS)
        if method != "search":
            solution = solve_milp(network, own.run, pieces, budget, 0.9 if method == "milp" else 0.5)
            milp = _report_milp(network, solution, pieces, shortlist) if solution else None
        if method == "milp" and milp:
            shortlist.best = milp.tried
        elif network.tanks:
            seeds += [milp.solution.schedule] if milp else []
            FloatingSearch(network, shortlist, budget, rng).run(own.run, seeds)
        else:
            direct = DirectSearch(network, shortlist, budget, rng)
            direct.run(own.run)
    if method != "search" and not milp:
        notes.append("HiGHS found no solution of the MILP within its limits, so this plan is the search's alone.")

    budget.deadline_s = math.inf
    best = shortlist.best or first
    faults = shortlist.judge.faults(best.schedule, best.replay)
    violations = tuple(map(Phrase.of_sentence, faults))
    return NetworkPlan(
        network,
        replace(_as_plan(network, best), limited_by=violations, violations=violations, notes=tuple(notes)),
        best,
        shortlist.judge.faults(best.schedule, best.fine),
        own,
        own_fine,
        own_judge.faults(None, own),
        direct.areas(best.replay.run) if direct else None,
        milp,
    )


def _usual_work_s(network: Network) -> float:
    links = len(network.inp.lines("PIPES", "PUMPS", "VALVES"))
    return min(2 + 2.5 * len(network.pumps) + 0.03 * links, 150 if network.tanks else 40)


def _report_milp(network: Network, solution: MilpSolution, pieces: int, shortlist: Incumbent) -> MilpReport:
    deadline_s = shortlist.budget.deadline_s
    shortlist.budget.deadline_s = math.inf  # HiGHS may run a little over, and the network is small
    tried = shortlist.offer(solution.schedule)
    shortlist.budget.deadline_s = deadline_s
    return MilpReport(pieces, solution, tried, *hydraulic_error(network, solution, tried.replay.run))


def _as_plan(network: Network, tried: CheckedSchedule) -> Plan:
    slots = as_slots(tried.schedule, network.pump_ids)
    last_levels = zip(network.tanks, tried.replay.run.level[-1], strict=True)
    return Plan(
        slots,
        {tank.id: tank.dead_m3 + tank.volume_m3(tank.start) for tank in network.tanks},
        tried.replay.cost,
        tried.replay.energy_kwh,
        {tank.id: tank.dead_m3 + tank.volume_m3(level) for tank, level in last_levels},
        supply_s=sum(slot.end_s - slot.start_s for slot in slots if slot.on),
        pump_starts=sum(line.starts for line in tried.schedule),
    )
