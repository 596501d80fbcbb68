"""The baseline for benchmarks.networks: pymoo's genetic algorithm on hourly ON/OFF bits, judged by the same replay."""

import time

import numpy as np
from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.core.problem import ElementwiseProblem
from pymoo.core.repair import Repair
from pymoo.operators.crossover.pntx import TwoPointCrossover
from pymoo.operators.mutation.bitflip import BitflipMutation

from planner.scheduling.network.check import PlanChecker
from planner.scheduling.network.model import Network
from planner.scheduling.network.schedule import Schedule, from_changes
from planner.scheduling.solver.budget import Budget

HOURS_S = range(0, 86_400, 3600)
POPULATION = 100
SPARE_STEPS = 500  # a day in which full tanks chatter would take the time of a hundred others


def as_schedule(bits: np.ndarray) -> Schedule:
    return from_changes(HOURS_S, bits.reshape(len(HOURS_S), -1).tolist())


class HourlyPumps(ElementwiseProblem):
    def __init__(self, network: Network) -> None:
        super().__init__(n_var=len(HOURS_S) * len(network.pumps), n_obj=1, n_ieq_constr=1, xl=0, xu=1, vtype=bool)
        self.checker = PlanChecker(network, Budget())

    def _evaluate(self, x: np.ndarray, out: dict[str, float], *_: object, **__: object) -> None:
        replay = self.checker.replay(as_schedule(x), spare_steps=SPARE_STEPS)
        out["F"], out["G"] = replay.cost, replay.violation


class KeepStarts(Repair):
    """Merges away a pump's shortest times on and off, so that no replay is wasted on too many starts."""

    def __init__(self, max_starts: int) -> None:
        super().__init__()
        self.max_starts = max_starts

    def _do(self, problem: HourlyPumps, population: np.ndarray, **_: object) -> np.ndarray:
        days = population.astype(bool).reshape(len(population), len(HOURS_S), -1)
        for member, pump in np.argwhere((days & ~np.roll(days, 1, 1)).sum(1) > self.max_starts):
            timeline = as_schedule(days[member, :, pump])[0].within(self.max_starts)
            days[member, :, pump] = [timeline.is_on(hour_s + 1800) for hour_s in HOURS_S]
        return days.reshape(population.shape)


def run_ga(network: Network, cpu_s: float, seed: int = 0) -> dict[str, object]:
    """The first population has from 30% to 80% of its bits on, as nobody knows beforehand what share is needed."""
    started_s, problem, most = time.process_time(), HourlyPumps(network), network.rules.max_starts
    first = np.random.default_rng(seed).random((POPULATION, problem.n_var)) < np.linspace(0.3, 0.8, POPULATION)[:, None]
    algorithm = GA(
        pop_size=POPULATION,
        sampling=first,
        crossover=TwoPointCrossover(),
        mutation=BitflipMutation(),
        repair=None if most is None else KeepStarts(most),
        eliminate_duplicates=True,
    )
    algorithm.setup(problem, termination=("n_gen", 10**9), seed=seed)
    while time.process_time() - started_s < cpu_s:
        algorithm.next()
    schedule = as_schedule(algorithm.opt[0].X)
    replay = problem.checker.replay(schedule)
    return {
        "cost": round(replay.cost, 2),
        "is_valid": not replay.violation,
        "is_valid_at_five_minutes": not problem.checker.replay(schedule, 300).violation,
        "replays": algorithm.evaluator.n_eval,
        "cpu_s": round(time.process_time() - started_s),
    }
