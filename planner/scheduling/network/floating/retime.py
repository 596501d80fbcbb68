"""Moves every switching at once, by linear programs within a trust region, with EPANET checking each step."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from planner.arrays import Bools, Floats, Ints
from planner.epanet.project import EN
from planner.scheduling.network.check import FINE_STEP_S
from planner.scheduling.network.floating.evaluation import PRESSURE_MARGIN_M, Evaluation, PenaltyEvaluator
from planner.scheduling.network.floating.sensitivity import Lineariser, Sensitivity, Switching
from planner.scheduling.network.hydraulics import Instants, shortfall_m
from planner.scheduling.network.model import Network
from planner.scheduling.network.schedule import Schedule, Timeline
from planner.scheduling.solver import highs
from planner.scheme.model import DAY_S

_MAX_ROWS_A_TANK = 16
_MENDS = 2
_MIN_MENDING_RADIUS_S = 100
_PRICE_STEP = 0.05  # a smaller change of price may be crossed within one step


@dataclass(frozen=True)
class Descent:
    goes_on: Callable[[], bool]
    radius_s: float
    last_radius_s: float
    """How far a switching may move in the first round, and the least that is worth a round."""
    rounds: int
    max_starts: int = 0
    """Pumps with fewer starts are offered a new stretch of running or of rest in each round."""
    min_s: int = 0
    """The least time that a pump stays on, or off."""
    bar: float = math.inf
    """Give up once this merit is out of reach."""
    is_final: bool = False
    """No limit may be broken, so each round aims further inside any that was."""


class _Proposal(NamedTuple):
    schedule: Schedule
    merit: float
    """As the linear program predicts it."""
    reach_s: float


class _Limits(NamedTuple):
    """Rows of `slope @ shift - slack[group] <= room`, with a price on each group's slack."""

    slope: Floats
    room: Floats
    group: Ints


class Retimer:
    def __init__(self, evaluator: PenaltyEvaluator, instants: Instants, rng: np.random.Generator) -> None:
        self.evaluator, self.network, self.rng = evaluator, evaluator.network, rng
        self.partners = _partners(instants)
        self._lineariser = Lineariser(evaluator, instants)
        self._barriers_s = np.array(_price_changes_s(self.network))
        self._inset_m3 = np.zeros((3, len(self.network.tanks)))
        self._solver = highs.new_solver(presolve="off")

    def descend(self, best: Evaluation, descent: Descent) -> Evaluation:
        """Repeats LP steps. One that comes out worse in EPANET gets a few more to repair it, before it is undone."""
        here, radius_s, idle, mends = best, descent.radius_s, 0, 0
        tolerance = 2e-5 * self.evaluator.scale
        self._inset_m3[:] = 0

        def score(evaluation: Evaluation) -> float:
            return evaluation.merit + 0.02 * self.evaluator.scale * (descent.is_final and evaluation.penalty > 0)

        for done in range(descent.rounds):
            must_mend = descent.is_final and best.penalty > 0
            radius_s = max(radius_s, _MIN_MENDING_RADIUS_S * must_mend)
            if radius_s < descent.last_radius_s or idle > 2 or not (here.is_whole and descent.goes_on()):
                break
            proposal = self._propose(here, radius_s, descent)
            gain = here.merit - proposal.merit
            if done >= 2 and proposal.merit - 3 * max(min(gain, best.merit - proposal.merit), 0) > descent.bar:
                break
            moved = replace(here.candidate, schedule=proposal.schedule)
            idle += not proposal.reach_s or (abs(gain) < tolerance and not must_mend)
            if not proposal.reach_s:  # only the order within a second is new, so the runs still hold
                here = replace(here, candidate=moved)
                continue
            trial = self.evaluator.evaluate(moved, here.steps_s)
            if must_mend and done > 1:
                self._inset_m3 += np.minimum(0.5 * trial.misses_m3, 0.002 * self.evaluator.capacity_m3)
            if score(trial) < score(best):
                is_trusted = here.merit - trial.merit > 0.5 * gain
                radius_s = min(radius_s * (1.6 if is_trusted else 0.8), 7200)
                idle *= best.merit - trial.merit < tolerance
                here = best = trial
            else:
                self._learn_barriers(here, trial)
                mends = 1 if score(here) <= score(best) else mends + 1
                is_mendable = trial.is_whole and trial.cost < score(best) and mends <= _MENDS
                here = trial if is_mendable else best
                radius_s = min(radius_s, max(proposal.reach_s, radius_s / 4)) * (0.7 if is_mendable else 0.6)
        return best

    def _learn_barriers(self, before: Evaluation, after: Evaluation) -> None:
        """A barrier is a time that no switching crosses in one step. Adds those where new demands fail the pumps."""
        old, new = before.runs[0], after.runs[0]
        is_bad = shortfall_m(new.margin_m, new.code) > 0.1
        if not shortfall_m(old.margin_m, old.code).any():
            edges_s = new.time_s[1:][is_bad[1:] != is_bad[:-1]]
            new_s = np.intersect1d(edges_s, self.network.period_starts_s)
            self._barriers_s = np.union1d(self._barriers_s, new_s)

    def _propose(self, here: Evaluation, radius_s: float, descent: Descent) -> _Proposal:
        schedule = here.candidate.schedule
        switchings = [Switching(time_s, pump) for pump, line in enumerate(schedule) for time_s in line.times_s]
        switchings = sorted(switchings + self._offers(here, descent.max_starts))
        if not switchings:
            return _Proposal(schedule, here.merit, 0)
        at_join = tuple(line.is_on_at_join for line in schedule)
        models = [
            self._lineariser.linearise(run, volume_m3, at_join, switchings)
            for run, volume_m3 in zip(here.runs, here.volumes_m3, strict=True)
        ]
        shift_s, force, change = self._solve(here, models, switchings, radius_s, descent.min_s)
        # Each switching leans the way that it was pushed, so that next time it is seen from the other side of
        # whatever stopped it. Half of the time, all that share a second lean past a barrier together.
        seconds = np.round([switching.time_s for switching in switchings]) + shift_s
        lean = 0.15 * force / (np.abs(force) + np.abs(force).mean() + 1e-300)
        if self.rng.random() < 0.5:
            ties = np.unique(seconds % DAY_S, return_inverse=True)[1]
            lean += 0.2 * np.sign(np.bincount(ties, force))[ties]
        times_s: list[list[float]] = [[] for _ in schedule]
        for switching, time_s in zip(switchings, (seconds + lean).tolist(), strict=True):
            times_s[switching.pump].append(time_s)
        moved = tuple(map(Timeline.tidy, at_join, times_s))
        return _Proposal(moved, here.merit + change, float(np.abs(shift_s).max()))

    def _offers(self, here: Evaluation, max_starts: int) -> list[Switching]:
        """New stretches of running or rest, of no length, at random times. Those that the LP does not widen vanish."""
        offers = []
        for pump, line in enumerate(here.candidate.schedule):
            if line.starts < max_starts:
                run = here.runs[0]
                weights = np.diff(run.time_s) * (1 + 10 * (shortfall_m(run.margin_m, run.code)[:-1] > 0))
                row = np.searchsorted(weights.cumsum(), self.rng.random() * weights.sum(), "right")
                second = int(run.time_s[row + self.rng.integers(2)])
                side = -1 if second > run.time_s[row] else 1
                if all(round(time_s) != second for time_s in line.times_s):
                    lean = 0.4 + 0.09 * pump / len(self.partners)
                    offers += [Switching(second + side * lean + gap, pump) for gap in (0, 1e-5)]
        return offers

    def _solve(
        self, here: Evaluation, models: list[Sensitivity], switchings: list[Switching], radius_s: float, min_s: int
    ) -> tuple[Floats, Floats, float]:
        """The shifts in whole seconds, the push on each switching, and the change of merit.

        The columns are hours later, hours earlier and slacks. A small price on moving keeps idle switchings still.
        """
        evaluator, count = self.evaluator, len(switchings)
        earliest_s, latest_s = self._room_s(switchings, radius_s)
        limits, slack_prices = self._limits(here, models, np.maximum(latest_s, -earliest_s))
        order, gaps_s = self._order(switchings, radius_s, min_s)
        gradient = np.mean([model.d_cost for model in models], 0) * 3600
        slopes = np.vstack([limits.slope * 3600, order])
        slacks = np.zeros((len(slopes), len(slack_prices)))
        slacks[np.arange(len(limits.room)), limits.group] = -1
        friction = 2e-4 * evaluator.scale / len(self.partners) * min(3600 / radius_s, 4)
        cost = np.concatenate([gradient + friction, friction - gradient, slack_prices])
        upper = np.concatenate([latest_s / 3600, -earliest_s / 3600, np.full(slacks.shape[1], np.inf)])
        matrix = sparse.csc_array(np.hstack([slopes, -slopes, slacks]))
        room = np.append(limits.room, gaps_s.clip(0) / 3600)
        bounds = (np.zeros(len(cost)), upper), (np.full(len(room), -np.inf), room)
        highs.load(self._solver, cost / evaluator.scale * 100, *bounds, (matrix.indptr, matrix.indices, matrix.data))
        is_solved = highs.solve(self._solver, evaluator.budget.seconds_left())
        evaluator.budget.spend(1.5e-3 + 1.5e-6 * matrix.nnz)
        if not is_solved:
            return np.zeros(count), np.zeros(count), 0.0
        solution = self._solver.getSolution()
        values, duals = np.array(solution.col_value), np.array(solution.row_dual)[: len(limits.room)]
        hours = values[:count] - values[count : 2 * count]
        force = duals @ limits.slope * 3600 - gradient / evaluator.scale * 100
        now = np.zeros(len(slack_prices))
        np.maximum.at(now, limits.group, -limits.room)
        relief = min(slack_prices @ (now - values[2 * count :]), here.penalty)
        return np.floor(hours * 3600 + 0.5 + 1e-4), force, float(gradient @ hours - relief)

    def _room_s(self, switchings: list[Switching], radius_s: float) -> tuple[Floats, Floats]:
        times_s, barriers_s = np.array([switching.time_s for switching in switchings]), self._barriers_s
        after = np.searchsorted(barriers_s, times_s, "right").clip(1, len(barriers_s) - 1)
        seconds = np.round(times_s)
        earliest_s, latest_s = barriers_s[after - 1], barriers_s[after]
        pumps = np.array(self.network.pump_ids)[[switching.pump for switching in switchings]]
        for hold in self.network.holds:
            is_its = pumps == hold.device
            latest_s = np.where(is_its & (seconds < hold.end_s), np.minimum(latest_s, hold.start_s), latest_s)
            earliest_s = np.where(is_its & (seconds > hold.start_s), np.maximum(earliest_s, hold.end_s), earliest_s)
        return (earliest_s - seconds).clip(-radius_s, 0), (latest_s - seconds).clip(0, radius_s)

    def _order(self, switchings: list[Switching], radius_s: float, min_s: int) -> tuple[Floats, Floats]:
        """shift[i] - shift[j] <= gap, for each switching and the next of its own pump and of each partner."""
        pairs, latest = [], dict[int, int]()
        for j, (time_s, pump) in enumerate(switchings):
            for other in self.partners[pump]:
                if (i := latest.get(other)) is not None:
                    pairs.append((i, j, round(time_s) - round(switchings[i].time_s) - min_s * (other == pump)))
            latest[pump] = j
        if min_s:
            for pump, j in {switching.pump: j for j, switching in reversed(list(enumerate(switchings)))}.items():
                i = latest[pump]
                pairs.append((i, j, round(switchings[j].time_s) + DAY_S - round(switchings[i].time_s) - min_s))
        pairs = [pair for pair in pairs if pair[2] < 2 * radius_s]
        rows = np.zeros((len(pairs), len(switchings)))
        for row, (i, j, _) in zip(rows, pairs, strict=True):
            row[i], row[j] = 1, -1
        return rows, np.array([gap_s for *_, gap_s in pairs], float)

    def _limits(self, here: Evaluation, models: list[Sensitivity], reach_s: Floats) -> tuple[_Limits, Floats]:
        """Levels are held at their turning points, as shares of each tank; pressures at every step."""
        evaluator, tanks = self.evaluator, len(self.network.tanks)
        low_m3, high_m3 = evaluator.low_m3 + self._inset_m3[0], evaluator.high_m3 - self._inset_m3[1]
        end_m3 = np.minimum(evaluator.end_m3 + self._inset_m3[2], np.maximum(high_m3, evaluator.end_m3))
        high_m3[list(here.candidate.may_fill)] = np.inf
        parts, prices = [], [np.tile(evaluator.price_per_m3 * evaluator.capacity_m3, 3)]
        for model in models:
            reach_m3 = np.abs(model.d_volume) @ reach_s.astype(np.float32)
            for side, (sign, limit_m3) in enumerate([(-1, low_m3), (1, high_m3)]):
                room_m3 = sign * (limit_m3 - model.volume_m3)
                is_held = _is_peak(sign * model.inflow_m3_per_s) & (room_m3 < reach_m3)
                is_held &= np.where(is_held, room_m3, np.inf).argsort(0).argsort(0) < _MAX_ROWS_A_TANK
                capacity_m3 = evaluator.capacity_m3[(held := np.nonzero(is_held))[1]]
                slope = sign * model.d_volume[held] / capacity_m3[:, None]
                parts.append(_Limits(slope, room_m3[held] / capacity_m3, side * tanks + held[1]))
            room = (model.volume_m3[-1] - end_m3) / evaluator.capacity_m3
            slope = -model.d_volume[-1] / evaluator.capacity_m3[:, None]
            parts.append(_Limits(slope, room, 2 * tanks + np.arange(tanks)))
            room_m, reach_m = model.margin_m - PRESSURE_MARGIN_M, np.abs(model.d_margin) @ reach_s
            is_held = (room_m < reach_m) & (reach_m > 1e-4) & ((model.length_s > 0) | (room_m > -0.1))
            group = sum(map(len, prices)) + np.arange(is_held.sum())
            parts.append(_Limits(-model.d_margin[is_held], room_m[is_held], group))
            prices.append(evaluator.price_per_metre_s * (model.length_s[is_held] + FINE_STEP_S))
            unit = evaluator.price_per_metre_s * 3600
            group = sum(map(len, prices)) + np.arange(len(model.trouble))
            parts.append(_Limits(model.d_trouble / unit, -model.trouble / unit, group))
            prices.append(np.full(len(group), unit))
        slope, room, group = (np.concatenate(part) for part in zip(*parts, strict=True))
        slope[np.abs(slope) < 1e-9] = 0
        return _Limits(slope, room, group), np.concatenate(prices)


def _is_peak(inflow: Floats) -> Bools:
    """Where a tank stops rising, or slows sharply, and at the day's end."""
    is_peak = np.zeros(inflow.shape, bool)
    is_peak[1:] = inflow[:-1] - inflow[1:] > 0.6 * np.maximum(np.abs(inflow[:-1]), np.abs(inflow[1:]))
    is_peak[-1] = True
    return is_peak


def _price_changes_s(network: Network) -> list[int]:
    barriers_s, held = {0, DAY_S}, network.prices[0]
    for start_s, prices in zip(network.period_starts_s.tolist(), network.prices, strict=True):
        if (np.abs(prices - held) > _PRICE_STEP * np.abs(held)).any():
            barriers_s.add(start_s)
            held = prices
    return sorted(barriers_s)


def _partners(instants: Instants) -> list[list[int]]:
    """For each pump, itself and the pumps whose flow it changes, or that change its flow, when it stops."""
    network = instants.network
    levels, count = [(tank.low + tank.high) / 2 for tank in network.tanks], len(network.pumps)

    def flows(stopped: int) -> Floats:
        instants.at(0, tuple(pump != stopped for pump in range(count)), levels)
        return np.array(instants.of_pumps(EN.EN_FLOW))

    all_on = flows(-1)
    changes = np.array([np.abs(flows(pump) - all_on) > 0.04 * all_on for pump in range(count)])
    return [np.flatnonzero(row).tolist() for row in changes | changes.T | np.eye(count, dtype=bool)]
