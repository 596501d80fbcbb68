"""The search for a large scheme: reroute every valve in turn, then let the LP set the times, and again."""

import random

import numpy as np

from planner.arrays import Floats
from planner.scheduling.budget import Budget
from planner.scheduling.course import TOLERANCE, Course, follow
from planner.scheduling.first_orders import step_length_h
from planner.scheduling.judge import Judge
from planner.scheduling.problem import Schedule
from planner.scheduling.relaxation import Relaxed
from planner.scheduling.rerouting import Rerouting
from planner.scheduling.timing import Timed

_ROUNDS = 12
_MOST_INERTIA, _MENDING_INERTIA = 0.25, 0.5
_WORTH_MENDING = 0.01
_LEARNING = 1.0
_SWEEP_WALL = 10.0


def swept(judge: Judge, relaxed: Relaxed, schedule: Schedule, rng: random.Random, budget: Budget) -> Timed | None:
    """Changes grow dearer from round to round, so that valves which share a pipe stop chasing each other."""
    problem, timed = judge.problem, None
    water_price = relaxed.prices.water[relaxed.prices.period_at(problem.edges_h[:-1] + 1e-9)]
    step_h, tanks = step_length_h(problem, relaxed), list(range(problem.tank_count))
    wall_price = np.minimum(judge.wall_price * _SWEEP_WALL, problem.hard_price)
    for done in range(_ROUNDS):
        settled = min(max(done / _ROUNDS, budget.progress()), 1.0)
        day = Rerouting(problem, schedule, water_price, step_h, budget)
        rng.shuffle(tanks)
        for tank in tanks:
            if budget.seconds_left() > 0:
                day.reroute(tank, judge.move_price, _MOST_INERTIA * settled**2, rng.gauss(0, 0.08) * rng.randrange(2))
        for _ in range(2):
            breach = follow(problem, day.schedule()).breach
            for tank in np.argsort(-breach, kind="stable")[: len(tanks) // 3]:
                if breach[tank] > _WORTH_MENDING and budget.seconds_left() > 0:
                    day.reroute(int(tank), judge.move_price, _MENDING_INERTIA)
        schedule = day.schedule()
        if again := judge.timing.improve(schedule, wall_price, judge.radius_h(schedule), rounds=3):
            timed = judge.admit(again)
            schedule = timed.schedule
            water_price = water_price + _LEARNING * np.abs(water_price).mean(axis=0) * _wanted(timed.course)
            wall_price = np.minimum(
                wall_price * np.where(timed.course.breach > TOLERANCE, 1.5, 1.0), problem.hard_price
            )
            if _DEBUG:
                print(
                    "sweep",
                    f"{budget.progress():.2f}",
                    len(schedule.rows),
                    timed.spacing.valve_moves,
                    f"{timed.course.cost / relaxed.objective:.4f} {timed.course.breach.sum():.3f}",
                    judge.has_valid,
                    [
                        (
                            int(L.tank[i]),
                            "E" if L.is_end[i] else "w",
                            round(L.missed[i], 3),
                            round(timed.course.points_h[L.point[i]], 1),
                        )
                        for L in [timed.course.limits]
                        for i in np.argsort(-np.maximum(L.under * L.missed, -L.over * L.missed))[:4]
                    ],
                    np.round(schedule.times_h[1:-1][(schedule.rows[1:] == 0) | (schedule.rows[:-1] == 0)], 2),
                )
        if budget.is_spent():
            break
    if timed and not judge.has_valid:
        judge.wall_price = wall_price
    return timed


_DEBUG = 0


def _wanted(course: Course) -> Floats:
    """[period, tank]: how much more water each tank still wants by then or later; below 0, how much less."""
    limits, wanted = course.limits, np.zeros_like(course.problem.draw)
    missed = np.where(limits.missed > 0, limits.under > 0, limits.over > 0) * limits.missed * limits.is_wall
    np.add.at(wanted, (course.period[limits.point - 1], limits.tank), missed)
    return np.cumsum(wanted[::-1], axis=0)[::-1].clip(-0.3, 0.3)
