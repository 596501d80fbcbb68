"""Simulated annealing of a few timelines side by side. Each step scores many changes to each, and takes one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from planner.arrays import Floats, Ints
from planner.scheduling.solver.budget import Budget
from planner.scheduling.turns.merit import Leniency, Merit
from planner.scheduling.turns.moves import changed
from planner.scheduling.turns.rules import ROUND_S
from planner.scheduling.turns.timelines import Timelines, stacked
from planner.scheduling.turns.timing import Draft, drafted, retimed

_CHANGES = 256  # tried in a step; about a third keep the rules, and are scored
_HOT, _COLD = 0.006, 0.001  # as shares of a day's cost
_SOFT, _STIFF = 20, 200
_LEARNING = 0.03
_LP_SHARE = 0.25  # of the work
_WORK_FOR_A_CHAIN_S = 2.5
_MOST_CHAINS = 4


class Annealing:
    def __init__(self, merit: Merit, seed: int, budget: Budget) -> None:
        self._merit, self._budget, self._rng = merit, budget, np.random.default_rng(seed)
        self._rules, self._problem = merit.water.rules, merit.water.problem
        self._has_floats, self._is_cyclic = len(self._rules.floats) > 0, self._problem.rules.is_cyclic
        self._solves, self._lp_s = self._problem.states.solves, 0.0

    def run(self, seeds: Sequence[Timelines], heat: float = 1.0) -> Draft:
        """`heat` is less than 1 where the seeds are already near what is wanted."""
        budget, count = self._budget, int(np.clip(self._budget.work_s / _WORK_FOR_A_CHAIN_S, 1, _MOST_CHAINS))
        best = min((drafted(self._merit, one) for one in seeds), key=lambda one: one.rank)
        chains = stacked(seeds)
        self._prices = np.zeros((count, 2, self._problem.tank_count))
        merits = self._merit.score(chains, self._leniency(0, np.zeros(len(chains), np.intp))).merit
        merits += 1e6 * self._rules.faults(chains)
        chains = chains[np.resize(np.argsort(merits, kind="stable")[: (count + 1) // 2], count)]
        culls, lp_from = [0.85, 0.7, 0.55], 0.25 * (heat == 1)
        while (progress := budget.progress()) < 1 and len(self._rules.planned):
            temperature = _COLD * (_HOT * heat / _COLD) ** (1 - progress)
            chains, merits = self._step(chains, temperature, progress)
            if self._lp_s < _LP_SHARE * budget.spent_s * (1 - lp_from / max(progress, 1e-9)):
                chains, draft = self._retime(chains, merits, temperature, progress)
                best = min(best, draft, key=lambda one: one.rank)
            if culls and progress > culls[-1]:
                culls.pop()
                order = np.where(np.arange(count) == merits.argmax(), merits.argmin(), np.arange(count))
                chains, self._prices = chains[order], self._prices[order]
        drafts = [best, *(drafted(self._merit, chains[[one]]) for one in range(count))]
        if not self._has_floats or self._is_cyclic:
            drafts = [self._closed(one) for one in drafts]
        drafts.sort(key=lambda one: one.rank)
        return drafts[0]

    def off_the_clock(self, draft: Draft) -> Draft:
        """Where round times cannot give every tank its due, moves a few turns, and rounds those as far as it can."""
        rules = self._rules
        for _ in range(12):
            if not draft.is_valid:
                draft = retimed(self._merit, draft, self._rng, self._budget, draft.timeline.is_real[0])
        for step_s in (one for one in ROUND_S if one <= rules.step_s and draft.is_valid):
            for place in np.flatnonzero(rules.is_off_the_clock(draft.timeline, step_s)[0]):
                timeline = draft.timeline
                is_odd = rules.is_off_the_clock(timeline, step_s)[0]
                if place < len(is_odd) and is_odd[place] and self._budget.seconds_left() > -0.3:
                    rounded = retimed(self._merit, draft, self._rng, self._budget, is_odd, (int(place), step_s))
                    draft = rounded if rounded.is_valid else draft
        return draft

    def _leniency(self, progress: float, chains: Ints) -> Leniency | None:
        """A live replan has next to no hard limits."""
        if self._merit.is_live and not self._is_cyclic:
            return None
        return Leniency(self._prices[chains], _SOFT * (_STIFF / _SOFT) ** progress)

    def _step(self, chains: Timelines, temperature: float, progress: float) -> tuple[Timelines, Floats]:
        count, rules = len(chains), self._rules
        parent = np.arange(count + _CHANGES) % count
        tried = stacked([chains, changed(chains[parent[count:]], rules, self._problem.shares, self._rng)])
        faults = rules.faults(tried)
        is_same = (tried.codes == tried.codes[parent]).all(axis=1) & (tried.first == tried.first[parent]).all(axis=1)
        is_same &= (tried.shares == tried.shares[parent]).all(axis=1)
        kept = np.flatnonzero((faults <= faults[parent]) & ~is_same | (np.arange(len(parent)) < count))
        kept = kept[: count + max(8, 1500 // self._problem.tank_count)]
        tried, parent = tried[kept], parent[kept]
        scores = self._merit.score(tried, leniency := self._leniency(progress, parent))
        merits = scores.merit + 1e6 * faults[kept]
        luck = merits - temperature * self._rng.gumbel(size=len(merits))
        chosen = np.where(parent == np.arange(count)[:, None], luck, np.inf).argmin(axis=1)
        chains = replace(tried[chosen], shares=scores.shares[chosen])
        if leniency:
            self._prices += _LEARNING * 2 * leniency.stiffness * scores.misses[chosen]
            self._prices[:, 1] *= 1 - _LEARNING / 3
        if self._is_cyclic:  # the floats' next day starts where this one ended
            chains = replace(
                chains, start=np.where(self._merit.is_float, scores.level[-1, chosen].clip(0), chains.start)
            )
        states, points = self._problem.states, len(scores.level)
        work_s = (
            1.6e-3
            + 4.5e-8 * scores.level.size * (1 + self._merit.is_live)
            + self._has_floats * points * (1e-4 + 4e-8 * scores.level[0].size)
        )
        self._budget.charge(work_s + (states.solves - self._solves) * (states.solve_s + 1e-4))
        self._solves = states.solves
        return chains.with_switchings(chains.devices, chains.times_s), merits[chosen]

    def _retime(
        self, chains: Timelines, merits: Floats, temperature: float, progress: float
    ) -> tuple[Timelines, Draft]:
        spent_s, which = self._budget.spent_s, int(self._rng.integers(len(chains)))
        draft = retimed(self._merit, drafted(self._merit, chains[[which]]), self._rng, self._budget)
        if self._has_floats:
            self._budget.charge(3e-4 * len(draft.level))
            draft = draft if self._is_cyclic else drafted(self._merit, draft.timeline)
        self._lp_s += self._budget.spent_s - spent_s
        is_legal = not self._rules.faults(draft.timeline)[0]
        if (
            is_legal
            and self._merit.score(draft.timeline, self._leniency(progress, np.array([which]))).merit[0]
            < merits[which] + temperature
        ):
            order = np.arange(len(chains))
            chains = stacked([chains, draft.timeline])[np.where(order == which, len(chains), order)]
        return chains, draft

    def _closed(self, draft: Draft) -> Draft:
        """Retimed until that gains nothing twice running. Each try lets other switchings pass one another."""
        misses = 0
        for _ in range(12):
            better = retimed(self._merit, draft, self._rng, self._budget)
            misses = 0 if better.merit < draft.merit - 1e-4 else misses + 1
            draft = better
            if misses == 2 or self._budget.seconds_left() < -0.2:
                break
        return draft
