"""Pump scheduling where tanks float on the mains: perturb the schedule, retime it, and keep the best."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from planner.scheduling.network.check import FINE_STEP_S
from planner.scheduling.network.floating.evaluation import Candidate, Evaluation, PenaltyEvaluator
from planner.scheduling.network.floating.moves import Perturbation, evenly_spread
from planner.scheduling.network.floating.retime import Descent, Retimer
from planner.scheduling.network.hydraulics import Instants, Run
from planner.scheduling.network.incumbent import CheckedSchedule, Incumbent
from planner.scheduling.network.schedule import MIN_STRETCH_S, Schedule

USUAL_MAX_STARTS = 8  # when the rules set no limit
_MAX_STARTS = 48  # when they set none, and no plan is found with fewer
_MIN_SEARCH_STEP_S = 900
_PATIENCE = 40  # perturbations without a gain, before a fresh start
_RESCUE_AT = 0.5  # of the budget: with no valid plan by then, the search moves to a simple one
_TOLERANCE = 0.003  # how much worse a schedule may be, and still be the next one to perturb


class FloatingSearch:
    def __init__(self, incumbent: Incumbent, rng: np.random.Generator, simple: CheckedSchedule | None = None) -> None:
        network, budget = incumbent.network, incumbent.budget
        self.network, self.incumbent, self.budget, self.rng = network, incumbent, budget, rng
        instants = Instants(network, budget)
        self.evaluator = PenaltyEvaluator(network, instants, budget)
        self.retimer = Retimer(self.evaluator, instants, rng)
        max_starts = USUAL_MAX_STARTS if network.rules.max_starts is None else network.rules.max_starts
        self.perturbation = Perturbation(self.retimer.partners, max_starts, rng)
        self._search_steps_s = (max(network.step_s, _MIN_SEARCH_STEP_S),)
        self._judged_steps_s = tuple(dict.fromkeys([network.step_s, FINE_STEP_S]))
        self._day_work_s = 0.0
        self._waiting: Evaluation | None = None
        self._finish_after_s = 0.0
        self._rescue = simple if simple and not simple.replay.violation else None

    def run(self, own: Run, seeds: Sequence[Schedule]) -> None:
        """`own` is the day under the file's controls."""
        for start in self._starts(own, seeds):
            here = best = self._improve(start, math.inf)
            idle = 0
            while idle < _PATIENCE and self._goes_on():
                if rescue := self._take_rescue():
                    here = best = self._improve(rescue, math.inf)
                bar = min(here.merit, best.merit) + _TOLERANCE * self.evaluator.scale * self.rng.random()
                trial = self._improve(self._perturbed(here), bar)
                idle = 0 if trial.merit < best.merit - 5e-4 * self.evaluator.scale else idle + 1
                here = trial if trial.merit < bar else here
                best = trial if trial.merit < best.merit else best
            if not self._goes_on():
                break
        self._finish()

    def _take_rescue(self) -> Candidate | None:
        """The simple plan, once, when it is due. Its tanks fill as they did."""
        if self._rescue is None or self.incumbent.has_sound_plan or self.budget.progress() < _RESCUE_AT:
            return None
        simple, self._rescue = self._rescue, None
        self.incumbent.consider(simple)
        is_filled = simple.fine.run.level.max(0) > np.array([tank.high for tank in self.network.tanks]) - 1e-6
        may_fill = frozenset(() if self.network.rules.no_saturation else np.flatnonzero(is_filled).tolist())
        return Candidate(self.perturbation.limited(simple.schedule), may_fill)

    def _starts(self, own: Run, seeds: Sequence[Schedule]) -> Iterator[Candidate]:
        """A tank that fills makes the day rough to optimise, so at first only one that starts nearly full may."""
        tanks = [] if self.network.rules.no_saturation else list(enumerate(self.network.tanks))
        is_harmless = (own.level > np.array([tank.high for tank in self.network.tanks]) - 1e-6)[1:][own.code[1:] == 0]
        filled = [index for index, _ in tanks if is_harmless[:, index].any()]
        nearly_full = frozenset(
            index for index, tank in tanks if index in filled and tank.volume_m3(tank.end) > 0.99 * tank.capacity_m3
        )
        yield from (Candidate(self.perturbation.limited(seed), nearly_full) for seed in (*seeds, own.schedule()))
        while True:
            if self.network.rules.max_starts is None and not self.incumbent.has_sound_plan:
                self.perturbation.max_starts = min(2 * self.perturbation.max_starts, _MAX_STARTS)
            duty, starts = self.rng.uniform(0.3, 0.8), self.rng.integers(self.perturbation.max_starts + 1) // 2 + 1
            lines = [evenly_spread(duty, int(starts), self.rng.random()) for _ in self.network.pumps]
            may_fill = nearly_full.union(tank for tank in filled if self.rng.random() < 0.7)
            yield Candidate(self.perturbation.limited(lines), may_fill)

    def _perturbed(self, here: Evaluation) -> Candidate:
        """The next candidate. While limits are broken, it may instead let a tank fill, or retime the same again."""
        candidate, chance = here.candidate, self.rng.random()
        overflows = here.misses_m3[1] * self.evaluator.price_per_m3
        is_stuck = here.penalty > _TOLERANCE * self.evaluator.scale or not self.incumbent.has_sound_plan
        if not self.network.rules.no_saturation:
            if is_stuck and chance < 0.6 and overflows.max() > 0.25 * here.penalty:
                return replace(candidate, may_fill=candidate.may_fill | {int(overflows.argmax())})
            is_near = here.volumes_m3[0].max(0) > 0.99 * self.evaluator.capacity_m3
            if chance > 0.88 and (tanks := sorted({*np.flatnonzero(is_near).tolist(), *candidate.may_fill})):
                return replace(candidate, may_fill=candidate.may_fill ^ {int(self.rng.choice(tanks))})
        if is_stuck and chance < 0.25:
            return candidate
        return replace(candidate, schedule=self.perturbation.perturbed(candidate.schedule))

    def _goes_on(self) -> bool:
        has_work = self.budget.has_work_left(self.incumbent.last_gain_s)
        return has_work and self.budget.has_time_for(60 * self._day_work_s, max_share=0.4)

    def _improve(self, candidate: Candidate, bar: float) -> Evaluation:
        """Retimes in long steps that may add starts; then, if the merit nears `bar`, in short steps that may not."""
        spent_s = self.budget.spent_s
        evaluation = self.evaluator.evaluate(candidate, self._search_steps_s)
        self._day_work_s = self._day_work_s or self.budget.spent_s - spent_s
        max_starts = self.perturbation.max_starts * (self.rng.random() < 0.7 or math.isinf(bar))
        rounds = 30 if math.isinf(bar) else 12
        descent = Descent(self._goes_on, 3600, 400, rounds, max_starts=max_starts, bar=bar)
        evaluation = self.retimer.descend(evaluation, descent)
        if evaluation.cost + 0.2 * evaluation.penalty < bar + _TOLERANCE * self.evaluator.scale:
            descent = Descent(self._goes_on, 600, 60, 8, min_s=MIN_STRETCH_S, bar=bar)
            evaluation = self.retimer.descend(self._pruned(evaluation), descent)
        self._consider(evaluation)
        return evaluation

    def _pruned(self, evaluation: Evaluation, steps_s: tuple[int, ...] = ()) -> Evaluation:
        """Without the stretches that retiming shrank to the least length, as it would have shrunk them to nothing."""
        schedule = tuple(
            line.within(self.perturbation.max_starts, MIN_STRETCH_S + 5) for line in evaluation.candidate.schedule
        )
        if schedule == evaluation.candidate.schedule and not steps_s:
            return evaluation
        return self.evaluator.evaluate(replace(evaluation.candidate, schedule=schedule), steps_s or evaluation.steps_s)

    def _consider(self, evaluation: Evaluation) -> None:
        """Keeps it for `_finish` if it could beat the best. That is slow, so it gets about a quarter of the work."""
        could_win = evaluation.runs[0].real_cost < self.incumbent.objective_to_beat
        if could_win and (self._waiting is None or evaluation.merit < self._waiting.merit):
            self._waiting = evaluation
        if self.budget.spent_s >= self._finish_after_s and evaluation.penalty < 0.02 * self.evaluator.scale:
            self._finish()

    def _finish(self) -> None:
        """Retimes the schedule to hold at both hydraulic steps, and offers it."""
        if self._waiting is None:
            return
        spent_s, evaluation, self._waiting = self.budget.spent_s, self._waiting, None
        evaluation = self._pruned(evaluation, self._judged_steps_s)
        both_days_s = self.budget.spent_s - spent_s
        rounds = 12 if self.incumbent.has_sound_plan else 20
        descent = Descent(
            lambda: self.budget.has_time_for(3.5 * both_days_s), 600, 20, rounds, min_s=MIN_STRETCH_S, is_final=True
        )
        self.incumbent.offer(self.retimer.descend(evaluation, descent).candidate.schedule)
        self._finish_after_s = self.budget.spent_s + 3 * (self.budget.spent_s - spent_s)
