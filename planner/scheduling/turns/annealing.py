"""Simulated annealing of a few timelines side by side. Each step scores many changes to each, and takes one."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from planner.arrays import Floats, Ints
from planner.scheduling.solver.budget import Budget
from planner.scheduling.turns.merit import Leniency, Merit, Scores
from planner.scheduling.turns.moves import changed
from planner.scheduling.turns.timelines import Timelines, stacked
from planner.scheduling.turns.timing import FAULT, Draft, Timing, best_of

_CHANGES = 256  # tried in a step; about a third keep the rules, and are scored
_MOST_SCORED = 1500  # timelines times tanks
_HOT, _COLD = 0.0025, 0.0005  # as shares of a day's cost
_SOFT, _STIFF = 3, 50  # any stiffer at first, and the search never leaves the routine that it began with
_LEARNING, _FASTEST = 60, 0.2  # how fast the prices of the limits follow their misses: over the search, and in a step
_LP_SHARE = 0.3  # of the work
_WORK_FOR_A_CHAIN_S = 2.5
_MOST_CHAINS = 4
_NEAR = 0.004  # of the water: a miss that another try may mend
_PATIENCE_S = 4.0  # of work past its own, for the last resort to find anything valid
_SIMPLE_WORK_S, _MOST_SIMPLE_TANKS = 0.2, 20


class Annealing:
    def __init__(self, merit: Merit, seed: int, budget: Budget) -> None:
        self._merit, self._budget, self._rng = merit, budget, np.random.default_rng(seed)
        self._rules, self._problem = merit.water.rules, merit.water.problem
        self._timing = Timing(merit, self._rng, budget)
        self._has_floats, self._is_cyclic = len(self._rules.floats) > 0, self._problem.rules.is_cyclic
        self._is_exact = merit.is_exact
        self._is_last_resort = self._is_cyclic and not self._problem.shares.are_fixed
        self._solves, self._lp_s, self._progress = self._problem.states.solves, 0.0, 0.0
        count = int(np.clip(budget.work_s / _WORK_FOR_A_CHAIN_S / (1 + 3 * self._has_floats), 1, _MOST_CHAINS))
        self._prices = np.zeros((count, 2, self._problem.tank_count))
        self._highest_shares = self._problem.shares.least
        self._most_shares, self._retimed_at = self._problem.shares.most.copy(), 0.0

    def run(self, seeds: Sequence[Timelines], is_warm: bool) -> Draft:
        """`is_warm`: the seeds are already near what is wanted."""
        budget, count, timing = self._budget, len(self._prices), self._timing
        best, chains = best_of(map(timing.drafted, seeds)), stacked(seeds)
        merits = self._score(chains, np.zeros(len(chains), np.intp)).merit + FAULT * self._rules.faults(chains)
        order = np.argsort(merits, kind="stable")
        chains = chains[np.resize(order[: (count + 1) // 2], count)]
        if self._is_last_resort and not (best.is_valid or self._merit.is_live):
            best = best_of([best, *self._simple([seeds[one] for one in order])])
        if is_warm and self._is_exact:
            best = timing.closed(best, may_leave_clock=False)
        culls = [0.85, 0.7, 0.55]  # at which the best chain takes the place of the worst
        lp_from, spent = 0.0 if is_warm else 0.3, 0.0
        while len(self._rules.planned) and ((progress := budget.progress()) < 1 or self._must_go_on(best)):
            learning, spent, self._progress = min(_LEARNING * (progress - spent), _FASTEST), progress, min(progress, 1)
            temperature = _COLD * (_HOT / _COLD) ** ((1 - self._progress) / (1 + is_warm))
            chains, merits = self._step(chains, temperature, learning)
            if self._lp_s < _LP_SHARE * budget.spent_s * (1 - lp_from / max(progress, 1e-9)) / (1 - lp_from):
                chains, best = self._retime(chains, merits + temperature, best)
            if culls and progress > culls[-1]:
                culls.pop()
                order = np.where(np.arange(count) == merits.argmax(), merits.argmin(), np.arange(count))
                chains, self._prices = chains[order], self._prices[order]
        drafts = [best, *(timing.drafted(chains[[one]]) for one in range(count))]
        if self._is_exact or not self._has_floats:
            drafts = [timing.closed(one, self._is_exact) for one in drafts]
        return best_of(drafts)

    def _simple(self, seeds: Sequence[Timelines]) -> Iterator[Draft]:
        """The seeds, timed by the LP alone until one is valid. A late plan beats none, so this heeds no deadline."""
        budget = Budget(_SIMPLE_WORK_S)
        timing = Timing(self._merit, self._rng, budget)
        for seed in seeds if self._problem.tank_count <= _MOST_SIMPLE_TANKS and not self._has_floats else ():
            yield (draft := timing.mended(timing.mended(timing.drafted(seed), True), True))
            if draft.is_valid or budget.is_spent():
                return

    def _must_go_on(self, best: Draft) -> bool:
        budget, patience_s = self._budget, min(_PATIENCE_S, self._budget.work_s * (1 if self._merit.is_live else 8))
        has_patience = budget.spent_s < budget.work_s + patience_s and budget.whole_seconds_left() > 0
        return self._is_last_resort and not best.is_valid and has_patience

    def _score(self, timelines: Timelines, chains: Ints) -> Scores:
        leniency = Leniency(self._prices[chains], self._stiffness, self._most_shares)
        return self._merit.score(timelines, leniency if self._is_exact else None)

    @property
    def _stiffness(self) -> float:
        """Each of many tanks has less of the water, and so smaller misses."""
        return float(_SOFT * (_STIFF / _SOFT) ** self._progress * max(self._problem.tank_count / 6, 1))

    def _step(self, chains: Timelines, temperature: float, learning: float) -> tuple[Timelines, Floats]:
        count, rules = len(chains), self._rules
        parent = np.arange(count + _CHANGES * (1 + self._has_floats)) % count
        tried = stacked([chains, changed(chains[parent[count:]], rules, self._problem.shares, self._rng)])
        faults = rules.faults(tried)
        is_same = (tried.codes == tried.codes[parent]).all(axis=1) & (tried.first == tried.first[parent]).all(axis=1)
        is_same &= (tried.shares == tried.shares[parent]).all(axis=1)
        kept = np.flatnonzero((faults <= faults[parent]) & ~is_same | (np.arange(len(parent)) < count))
        kept = kept[: count + max(8, _MOST_SCORED // self._problem.tank_count)]
        tried, parent = tried[kept], parent[kept]
        scores = self._score(tried, parent)
        merits = scores.merit + FAULT * faults[kept]
        luck = merits - temperature * self._rng.gumbel(size=len(merits))
        chosen = np.where(parent == np.arange(count)[:, None], luck, np.inf).argmin(axis=1)
        chains = replace(tried[chosen], shares=scores.shares[chosen])
        self._prices += learning * 2 * self._stiffness * scores.misses[chosen]
        self._prices[:, 1] *= 1 - learning / 5
        if self._is_cyclic and self._has_floats:
            chains = replace(chains, start=self._merit.next_start(scores.level[:, chosen]))
        self._charge(scores.level)
        return chains.with_switchings(chains.devices, chains.times_s), merits[chosen]

    def _charge(self, level: Floats) -> None:
        states = self._problem.states
        floats_s = self._has_floats * len(level) * (1e-4 + 4e-8 * level[0].size)
        solves_s, self._solves = (states.solves - self._solves) * (states.solve_s + 1e-4), states.solves
        self._budget.charge(1.6e-3 + 4.5e-8 * level.size * (1 + self._merit.is_live) + floats_s + solves_s)

    def _retime(self, chains: Timelines, merits_to_beat: Floats, best: Draft) -> tuple[Timelines, Draft]:
        """One chain, by the LP. That is also where the valid timelines come from."""
        timing, spent_s, which = self._timing, self._budget.spent_s, int(self._rng.integers(len(chains)))
        draft = timing.retimed(timing.drafted(chains[[which]]))
        if self._has_floats and not self._is_exact:  # a live plan has the floats just as they are expected to be
            draft = timing.drafted(draft.timeline)
        closed, is_rationed = draft, not self._problem.shares.are_fixed
        if self._is_exact:
            closed = timing.mended(draft, False) if draft.miss < _NEAR else draft
            if is_rationed or not best.is_valid or best.odd_turns:
                closed = timing.mended(closed, may_leave_clock=True)
        best = best_of([best, closed])
        if is_rationed and self._is_exact and self._progress > 0.5:
            self._aim(chains.shares[which], closed.is_valid, best)
        self._lp_s += self._budget.spent_s - spent_s
        if draft.merit < FAULT and self._score(draft.timeline, np.array([which])).merit[0] < merits_to_beat[which]:
            order = np.arange(len(chains))
            chains = stacked([chains, draft.timeline])[np.where(order == which, len(chains), order)]
        return chains, best

    def _aim(self, shares: Floats, was_valid: bool, best: Draft) -> None:
        """At the edge of what can be served, the LP has no room. So each failure aims the search a little lower."""
        limits, progress = self._problem.shares, self._budget.progress()
        step, self._retimed_at = float(np.clip(progress - self._retimed_at, 0.01, 0.03)), progress
        most = self._most_shares * (1 + 2 * step * was_valid)
        if not was_valid and len(served := np.flatnonzero(shares > limits.least + 0.05)):
            most[served[0]] = min(most[served[0]], shares[served[0]]) * (1 - step)  # the lowest priority
        self._highest_shares = np.maximum(self._highest_shares, shares)
        if most.sum() < 0.6 * self._highest_shares.sum():  # a small share is hard to time too
            most = self._highest_shares
        least = best.timeline.shares[0] + 0.02 if best.is_valid else limits.least
        self._most_shares = np.minimum(np.maximum(most, least), limits.most)
