"""What one day says about each possible fault."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from planner.arrays import Floats
from planner.flows.learned.balance import Estimate
from planner.flows.learned.day import Day
from planner.flows.learned.model import FlowModel, switches
from planner.flows.learned.version import FindingKind
from planner.flows.paths import is_one_main
from planner.scheme.model import DAY_S

_BLOCKED = 0.25  # of a tank's inflow
_WORN = 0.10  # of the flow while the pump runs
_MAIN_LEAK = 0.07  # of what is pumped
_TANK_LEAK = 0.15  # of the tank's mean draw
_PASSING = 0.15  # likewise
_TABLE_ERROR = 0.05  # how far off a sound branch's flows may have been from the start
_HEAD_LOSSES = np.linspace(0, 0.6, 21)


class Sign(NamedTuple):
    kind: FindingKind
    device: str
    size: float
    error: float
    limit: float
    """The least size that is worth a visit."""
    is_relative: bool = False
    """A wrong draw pattern or meter factor looks the same, so only a change from the first days counts."""


def signs_of(day: Day) -> list[Sign]:
    signs = [*_lost_flow(day), *_tank_signs(day), *(_main_leaks(day) if is_one_main(day.scheme, day.flows) else ())]
    return [sign for sign in signs if np.isfinite(sign.error)]


def _lost_flow(day: Day) -> Iterator[Sign]:
    """Wear takes flow from every tank, most from the highest. What it leaves unexplained is the branch's own."""
    if not day.states:
        return
    scheme, overall = day.scheme, day.overall
    running = switches(scheme, day.states)[:, len(scheme.tanks) :]
    combinations, combination = np.unique(running, axis=0, return_inverse=True)
    groups = (combination.reshape(-1, 1) == np.arange(len(combinations))).astype(float)
    ratios = day.ratios(groups) if len(combinations) > 1 else Estimate(overall.values[None], overall.errors[None])
    litres = day.expected_lps * day.seconds[:, None]
    left, worn = np.ones_like(litres), np.zeros(len(scheme.pumps))
    read_l = groups.T @ litres * np.isfinite(ratios.errors)
    is_short = _share((read_l * ratios.values).sum(axis=1), read_l.sum(axis=1)) < 1 - _WORN / 2
    if scheme.pumps and is_short.any() and day.model:
        left, worn = _wear(day, day.model, groups, ratios)
    for index, pump in enumerate(scheme.pump_ids):
        used = litres[running[:, index]]
        if used.sum() > 0 and np.isfinite(ratios.errors[combinations[:, index]]).any():
            lost = 1 - (used * left[running[:, index]]).sum() / used.sum()
            yield Sign("worn_pump", pump, float(lost) if worn[index] else 0.0, 0.0, _WORN)
    explained = _share((litres * left).sum(axis=0), litres.sum(axis=0))
    for tank, ratio, error, share in zip(scheme.tank_ids, *overall, explained, strict=True):
        if share > 0.3:  # else the pump starves it, and the model cannot say by just how much
            yield Sign("blocked_branch", tank, float(1 - ratio / share), float(error / share), _BLOCKED / share**0.5)


def _wear(day: Day, model: FlowModel, groups: Floats, ratios: Estimate) -> tuple[Floats, Floats]:
    """The [state, tank] share of the flow that is left, and the head that each pump has lost."""
    on, hydraulics = switches(day.scheme, day.states), model.fit.hydraulics
    sound_lps = model.predict(on)[0]
    litres = day.expected_lps * day.seconds[:, None]

    def left_by(worn: Floats) -> Floats:
        parameters = hydraulics.parameters.copy()
        parameters[2 + hydraulics.tanks : hydraulics.first_resistance] *= 1 - worn
        fit = replace(model.fit, hydraulics=hydraulics.with_parameters(parameters))
        return _share(replace(model, fit=fit).predict(on)[0], sound_lps)

    def cost(worn: Floats) -> float:
        explained = _share(groups.T @ (litres * left_by(worn)), groups.T @ litres)
        scores = (ratios.values - explained) / np.hypot(ratios.errors, _TABLE_ERROR)
        # A tank far below what wear explains may be blocked as well; one far above it speaks against wear.
        return float(np.sum(np.maximum(scores, -3) ** 2)) + 9 * np.count_nonzero(worn)

    worn = np.zeros(len(day.scheme.pumps))
    for _ in range(min(len(worn), 3)):
        pumps = np.arange(len(worn))
        worn = min((np.where(pumps == pump, loss, worn) for pump in pumps for loss in _HEAD_LOSSES), key=cost)
    return left_by(worn), worn


def _tank_signs(day: Day) -> Iterator[Sign]:
    """A leak draws at all hours, which people do not. A passing valve fills while it is shut and water flows."""
    balance, scheme = day.balance, day.scheme
    has_pressure = balance.is_flowing if scheme.pumps else np.ones(len(balance.intervals), bool)
    for column, tank in enumerate(scheme.tanks):
        inflow_lps = day.by_interval(day.expected_lps[:, column])
        mean_lps = max(tank.daily_demand_m3, tank.capacity_m3 / 2) * 1000 / DAY_S
        leak = balance.by_level(tank.id, np.column_stack([-np.ones_like(inflow_lps), inflow_lps]))
        yield Sign("leak", tank.id, float(leak.values[0]), float(leak.errors[0]), _TANK_LEAK * mean_lps, True)
        rates = np.column_stack([has_pressure & ~balance.is_on(tank.id), inflow_lps])
        passing = balance.by_meter(balance.telemetry.flows_lps(tank.id), rates)
        if is_unmetered := bool(np.isinf(passing.errors[0])):
            passing = balance.by_level(tank.id, rates)
        size_lps, error_lps = float(passing.values[0]), float(passing.errors[0])
        yield Sign("passing_valve", tank.id, size_lps, error_lps, _PASSING * mean_lps, is_unmetered)


def _main_leaks(day: Day) -> Iterator[Sign]:
    """What the pumps' meters show and no tank gets. It is laid at the first pump, whichever ran."""
    balance, seconds = day.balance, np.diff(day.balance.edges_s)
    running = np.array([balance.is_on(pump) for pump in day.scheme.pump_ids]).reshape(-1, len(seconds))
    shared_lps = day.by_interval(day.expected_lps.sum(axis=1)) * running / np.maximum(running.sum(axis=0), 1)
    pumped_l = 0.0
    for pump, rates in zip(day.scheme.pump_ids, shared_lps, strict=True):
        ratio = balance.by_meter(balance.telemetry.flows_lps(pump), rates[:, None])
        if rates.any() and np.isinf(ratio.errors[0]):
            return
        pumped_l += ratio.values[0] * (rates @ seconds)
    if pumped_l > 0:
        expected_l = day.seconds @ day.expected_lps
        lost_l = pumped_l - day.overall.values @ expected_l
        error_l = np.linalg.norm(day.overall.errors[expected_l > 0] * expected_l[expected_l > 0])
        size, error, limit = (np.array([lost_l, error_l, _MAIN_LEAK * pumped_l]) / day.seconds.sum()).tolist()
        yield Sign("leak", day.scheme.pump_ids[0], size, error, limit, True)


def _share(part: Floats, whole: Floats) -> Floats:
    share: Floats = np.divide(part, whole, out=np.ones_like(part), where=whole > 0)
    return share
