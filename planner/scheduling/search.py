"""Simulated annealing over orders of states, each timed by the LP."""

import itertools
import math
import random
from collections.abc import Iterator, Sequence

import numpy as np

from planner.scheduling.budget import Budget
from planner.scheduling.first_orders import as_solved, at_rest, in_steps, step_length_h
from planner.scheduling.beam import Beam, Style
from planner.scheduling.judge import Judge
from planner.scheduling.moves import Moves, candidates
from planner.scheduling.problem import Problem, Schedule
from planner.scheduling.relaxation import Relaxed
from planner.scheduling.sweeps import Sweeps
from planner.scheduling.timing import Timed

_HOT, _COLD = 2.0, 0.3  # in valve moves
_GIVE_UP_AT = 0.6
_SWEEPS_HALF_AT = 40  # tanks
_MOST_TO_PASS_WALLS = 48  # tanks; with more, steps are too slow to find the way back
_ADAPT_EVERY, _ADAPT_PART = 40, 0.01
_SWEEP_FROM = 10
_ON_TRACK = 0.06
_MEMORY, _KEEN = 0.97, 0.7
_DEBUG = 0
_BEAM_STATES, _MOST_BEAMS = 80, 30
_BEAMS_PART, _BEAMS_PART_WHEN_SHORT = 0.1, 0.35
_WIDTH = 1.5e5
_WALL, _STRAY, _TRUST, _BEAM_WALL = 1.0, 0.15, 0.6, 5.0


class Search:
    def __init__(self, problem: Problem, relaxed: Relaxed, seed: int, budget: Budget) -> None:
        self.judge = Judge(problem, relaxed, budget)
        self._problem, self._relaxed, self._budget, self._rng = self.judge.problem, relaxed, budget, random.Random(seed)

    def run(self, hints: Sequence[Schedule], *, may_give_up: bool) -> Timed:
        judge, budget, rng = self.judge, self._budget, self._rng
        current = self._first(hints)
        if _DEBUG:
            print(
                "first",
                budget.progress(),
                current.course.cost / self._relaxed.objective,
                current.course.breach.sum(),
                current.spacing.valve_moves,
                judge.rank(judge.best) - self._relaxed.objective,
            )
        moves = Moves(self._problem, self._relaxed, judge.move_price, rng, budget)
        began, adapted_at, steps = min(budget.progress(), 0.99), 0.0, 0
        give_up_at = max(_GIVE_UP_AT, began + 0.3) if may_give_up else 1.0
        # Each kind of move is tried as often as it has paid for the work that it took.
        self.stats = gains, work_s = np.ones(len(moves.kinds)), np.full(len(moves.kinds), 0.01)
        while (progress := budget.progress()) < 1 and (judge.has_valid or progress < give_up_at):
            steps += 1
            if steps >= _ADAPT_EVERY or (steps >= 5 and progress > adapted_at + _ADAPT_PART):
                current, adapted_at, steps = judge.adapt(current), progress, 0
                gains[:], work_s[:] = 0.03 + _MEMORY * gains, 1e-3 + _MEMORY * work_s
            kind, spent_s = rng.choices(range(len(gains)), ((gains / work_s) ** _KEEN).tolist())[0], budget.spent_s
            temperature = judge.move_price * _HOT * (_COLD / _HOT) ** ((progress - began) / (1 - began))
            score = judge.score(current)
            threshold = score - temperature * math.log(1 - rng.random())
            budget.charge(2e-4)
            schedule = moves.propose(current, kind)
            if schedule and (timed := judge.time(schedule, threshold)) and judge.score(timed) < threshold:
                gains[kind] += 1.0 if judge.score(timed) < score - judge.move_price / 4 else 0.2
                current = judge.admit(timed)
            work_s[kind] += budget.spent_s - spent_s
        return judge.best or current

    def _first(self, hints: Sequence[Schedule]) -> Timed:
        judge, problem, relaxed = self.judge, self._problem, self._relaxed
        solved = as_solved(problem, relaxed)
        if (
            len(solved.rows) * max(problem.rules.min_slot_h, problem.rules.min_run_h.max() / 2)
            < problem.rules.length_h / 2
        ):
            hints = [*hints, solved]
        timed = [judge.admit(one) for hint in hints if (one := judge.time(hint))]
        is_on_track = judge.has_valid and min(map(judge.score, timed)) < relaxed.objective + _ON_TRACK
        is_large = problem.tank_count >= _SWEEP_FROM
        if (
            is_large
            and not is_on_track
            and (one := self._swept(in_steps(problem, solved, step_length_h(problem, relaxed))))
        ):
            return one
        timed += [judge.admit(one) for one in self._from_beams()]
        if not timed and (one := judge.time(at_rest(problem, relaxed))):
            timed.append(judge.admit(one))
        if not timed:
            problem.rules.loosen()
            return self._first(hints)
        best = min(timed, key=judge.score)
        return (is_large and not is_on_track and self._swept(best.schedule)) or best

    def _swept(self, schedule: Schedule) -> Timed | None:
        judge, tanks = self.judge, self._problem.tank_count
        part = self._budget.part(tanks / (tanks + _SWEEPS_HALF_AT))
        if (last := Sweeps(judge, self._relaxed, schedule, self._rng, part).run()) is None:
            return None
        if tanks > _MOST_TO_PASS_WALLS:
            judge.wall_price = self._problem.hard_price
        return min([last, judge.best or last], key=judge.score)

    def _from_beams(self) -> Iterator[Timed]:
        problem, rng, judge, budget = self._problem, self._rng, self.judge, self._budget
        rows, began, has_found = candidates(problem, self._relaxed)[:_BEAM_STATES], budget.progress(), False
        part = _BEAMS_PART if problem.shares.are_fixed else _BEAMS_PART_WHEN_SHORT
        seconds = min(budget.work_s, 1.5 * budget.seconds_left())
        width = int(min(max(_WIDTH * part * seconds / len(rows) / problem.tank_count, 8), 1500))
        for done in range(_MOST_BEAMS):
            trust = rng.random() if problem.levels.start is None else rng.uniform(0.4, 1)
            style = Style(
                judge.move_price * 2 ** rng.uniform(-1.5, 1),
                _WALL * 2 ** rng.uniform(-1, 1.5),
                _STRAY * 3 ** rng.uniform(-1, 1),
                trust * _TRUST,
            )
            schedules = itertools.islice(
                Beam(problem, self._relaxed, rows, style, budget).schedules(width), 0, width // 8 + 1, width // 32 + 1
            )
            for schedule in schedules:
                if timed := judge.timing.improve(schedule, judge.wall_price * _BEAM_WALL, judge.radius_h(schedule)):
                    has_found = True
                    if _DEBUG > 1:
                        print(
                            style,
                            width,
                            timed.course.cost / self._relaxed.objective,
                            timed.course.breach.sum(),
                            timed.spacing.valve_moves,
                        )
                    yield timed
            if (has_found or done >= 3) and budget.progress() > began + part:
                return
