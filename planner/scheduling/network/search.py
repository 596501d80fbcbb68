"""Finds a bare network's day: picks the method from what the network is, and answers only with what was replayed."""

import math
import time
from contextlib import suppress

import numpy as np

from planner.scheduling.epanet_check import EpanetCheck, MilpCheck, ReplayTotals, Trace
from planner.scheduling.network import phrases
from planner.scheduling.network.check import FINE_STEP_S, PlanChecker, Replay
from planner.scheduling.network.direct.search import DirectSearch
from planner.scheduling.network.explain import find_cause
from planner.scheduling.network.floating.search import FloatingSearch
from planner.scheduling.network.hydraulics import Run
from planner.scheduling.network.incumbent import GRACE_S, SPARE_STEPS, CheckedSchedule, Incumbent
from planner.scheduling.network.mending import mended
from planner.scheduling.network.milp.program import MilpSolution, hydraulic_error, solve_milp
from planner.scheduling.network.model import Network
from planner.scheduling.network.obstacles import find_rivals, lost_water, lost_water_notes
from planner.scheduling.network.schedule import MIN_STRETCH_S, Schedule, as_slots
from planner.scheduling.network.simple import best_simple
from planner.scheduling.plan import Plan, SourceProduction
from planner.scheduling.request import Settings
from planner.scheduling.solver.budget import Budget, OutOfTime
from userfiles.phrase import Phrase

_FINISHING_S = 0.3  # for the step under way at the deadline, and to put the plan together
_OUTLET_M3 = 0.1  # an EPANET reservoir that takes more in a day is not a source
_SHARE_TO_EXPLAIN = 0.3  # of the time that the simple plans leave
_SHARE_FOR_RIVALS = 0.7  # at most: it takes only two replays
_SHARE_TO_MEND = 0.2
_MIN_SEARCH_S = 0.5  # a slow start must not leave the search with nothing


def best_plan(network: Network, settings: Settings, hint: Schedule | None = None) -> Plan:
    """For the day from the file's time zero. Raises OutOfTime only when there is no time for a single replay."""
    limit_s = math.inf if settings.time_limit_s is None else settings.time_limit_s
    started_s = time.monotonic()
    deadline_s = started_s + max(limit_s - _FINISHING_S, _MIN_SEARCH_S)
    budget = Budget(settings.effort * _usual_work_s(network), started_s + max(limit_s - _FINISHING_S, 0) + GRACE_S)
    own_checker, incumbent = PlanChecker(network, budget, own_controls=True), Incumbent(network, budget)
    own = own_checker.replay(None, spare_steps=SPARE_STEPS)
    first = incumbent.offer(tuple(line.within(network.max_starts, MIN_STRETCH_S) for line in own.run.schedule()))
    budget.deadline_s = deadline_s

    rng, method, seeds = np.random.default_rng(settings.seed), settings.method, [hint] if hint else []
    own_fine, milp, simple, cause = None, None, None, None
    with suppress(OutOfTime):
        for seed in seeds:
            incumbent.offer(seed)
        simple = best_simple(network, first.schedule, budget.seconds_left())
        if (nearest := simple or first).replay.violation:
            cause = find_cause(network, nearest.replay.run, _SHARE_TO_EXPLAIN * budget.seconds_left())
            if network.tanks and not cause and (incumbent.best or first).replay.violation:
                cause = find_rivals(network, _SHARE_FOR_RIVALS * budget.seconds_left())
                simple = mended(network, nearest, settings.effort, _SHARE_TO_MEND * budget.seconds_left())
        own_fine = own_checker.replay(None, FINE_STEP_S, SPARE_STEPS).totals()
        share = 0.9 if method == "milp" else 0.5
        if method != "search" and (solution := solve_milp(network, own.run, settings.pieces, budget, share)):
            milp = _offer_milp(solution, settings, incumbent)
            seeds.append(solution.schedule)
        if method != "milp" or not milp:
            if network.tanks:
                FloatingSearch(incumbent, rng, simple).run(own.run, seeds)
            else:
                DirectSearch(incumbent, rng).run(own.run)
    notes = tuple(network.inp.notices)
    if method != "search" and not milp:
        notes += ("HiGHS found no solution of the MILP within its limits, so this plan is the search's alone.",)

    if simple and not (method == "milp" and milp):
        incumbent.consider(simple)
    best = incumbent.best or first
    run, peak = best.replay.run, int(best.replay.run.pumped_m3_per_s.sum(1).argmax())
    notes += lost_water_notes(network, run)
    check = EpanetCheck(
        replay=_with_violations(incumbent.checker, best.schedule, best.replay),
        five_minute=_with_violations(incumbent.checker, best.schedule, best.fine),
        own_controls=_with_violations(own_checker, None, own),
        own_five_minute=own_fine,
        milp=milp,
        trace=trace_of(network, best.fine.run),
        churning_s=dict(zip(network.pump_ids, best.fine.churning_s.tolist(), strict=True)),
        peak_s=int(run.time_s[peak]),
        peak_valves=run.valves[peak],
    )
    return _as_plan(network, best, check, notes, cause or lost_water(network, run) or phrases.NO_CAUSE_FOUND())


def trace_of(network: Network, run: Run) -> Trace:
    levels = zip(network.tanks, run.level.T, strict=True)
    volumes = [tank.dead_m3 + np.interp(level, tank.levels, tank.volumes_m3) for tank, level in levels]
    series = run.power_kw.sum(1), run.margin_m, *volumes
    power_kw, margin_m, *volumes_m3 = (tuple(values.round(3).tolist()) for values in series)
    return Trace(network.start_clock_s, tuple(run.time_s.tolist()), power_kw, margin_m, tuple(volumes_m3))


def _usual_work_s(network: Network) -> float:
    links = len(network.inp.lines("PIPES", "PUMPS", "VALVES"))
    return min(2 + 2.5 * len(network.pumps) + 0.03 * links, 150 if network.tanks else 40)


def _offer_milp(solution: MilpSolution, settings: Settings, incumbent: Incumbent) -> MilpCheck:
    """When the MILP alone is asked for, its schedule becomes the best whatever else was offered."""
    deadline_s = incumbent.budget.deadline_s
    incumbent.budget.deadline_s = math.inf  # HiGHS may run a little over, and the network is small
    checked = incumbent.offer(solution.schedule)
    incumbent.budget.deadline_s = deadline_s
    if settings.method == "milp":
        incumbent.best = checked
    errors = hydraulic_error(incumbent.network, solution, checked.replay.run)
    replays = checked.replay.totals(), checked.fine.totals()
    return MilpCheck(settings.pieces, solution.cost, solution.gap, *errors, *replays)


def _with_violations(checker: PlanChecker, schedule: Schedule | None, replay: Replay) -> ReplayTotals:
    return replay.totals(checker.violations(schedule, replay))


def _as_plan(
    network: Network, best: CheckedSchedule, check: EpanetCheck, notes: tuple[str, ...], cause: Phrase
) -> Plan:
    """`cause` is told only if the plan is not valid."""
    slots, replay = as_slots(best.schedule, network.pump_ids), best.replay
    last_levels = zip(network.tanks, replay.run.level[-1], strict=True)
    given_m3 = {source: max(m3, 0.0) for source, m3 in replay.supply.given_m3.items() if m3 > -_OUTLET_M3}
    return Plan(
        slots,
        {tank.id: tank.dead_m3 + tank.volume_m3(tank.start) for tank in network.tanks},
        replay.cost,
        replay.energy_kwh,
        {tank.id: tank.dead_m3 + tank.volume_m3(level) for tank, level in last_levels},
        served_fraction=1.0 if check.replay.is_valid else replay.served_fraction,
        supply_s=sum(slot.end_s - slot.start_s for slot in slots if slot.on),
        pump_starts=sum(line.starts for line in best.schedule),
        limited_by=check.replay.violations and (*check.replay.violations, cause),
        notes=notes,
        violations=check.replay.violations,
        sources={source: SourceProduction(m3, m3, 0.0) for source, m3 in given_m3.items()},
        epanet_check=check,
    )
