"""A plan with the figures and the violations that replaying its slots gives, whatever the search made of it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from planner.arrays import Bools, Floats
from planner.flows.base import Flows
from planner.scheduling import phrases
from planner.scheduling.check.floats import float_violations
from planner.scheduling.check.levels import TOLERANCE, drifts, is_within_range, level_violations, overdrawn_sources
from planner.scheduling.check.replay import Replay
from planner.scheduling.check.states import state_violations
from planner.scheduling.check.switching import Switchings
from planner.scheduling.plan import Plan, SourceProduction
from planner.scheduling.request import Settings, Situation
from planner.scheme.horizon import Horizon
from planner.scheme.model import Control, Scheme
from userfiles.phrase import Phrase


def checked(
    plan: Plan,
    scheme: Scheme,
    flows: Flows,
    horizon: Horizon,
    situation: Situation | None,
    settings: Settings,
    out_of_service: frozenset[str] = frozenset(),
) -> Plan:
    """Of the plan it believes only the slots, the shares and, for a day that repeats, the first volumes."""
    ends_s = [0, *(slot.end_s for slot in plan.slots)]
    if ends_s != [*(slot.start_s for slot in plan.slots), horizon.length_s] or sorted(ends_s) != ends_s:
        raise ValueError("the plan's slots do not cover its horizon")
    if situation:
        out_of_service |= situation.out_of_service
        ran_s = {pump: situation.held_s.get(pump, 1e9) for pump in scheme.pump_ids if pump in (situation.on or ())}
        plan = replace(plan, initial_m3={**plan.initial_m3, **situation.volumes_m3}, ran_before_s=ran_s)
    replay = Replay(scheme, flows, horizon, plan)
    switchings = Switchings(replay, flows, situation)
    is_counted = (replay.wanted_m3 > 0) & [tank not in out_of_service for tank in scheme.tank_ids]
    shortfall_m3 = _shortfall_m3(replay, is_repeating=situation is None) * is_counted
    served_fraction = float((1 - shortfall_m3[is_counted] / replay.wanted_m3[is_counted]).min(initial=1.0))
    supply_s = round(float(np.diff(replay.edges_s) @ replay.inflow_lps.any(axis=1)))

    violations = [
        *state_violations(replay, situation),
        *level_violations(replay, situation, settings.ration_to_keep_range, out_of_service),
        *float_violations(replay, flows, situation, out_of_service),
        *overdrawn_sources(replay, flows, situation),
        *switchings.violations(),
    ]
    if settings.ration_to_keep_range and situation is None:
        violations += _unequal_shares(replay, is_counted)
    if horizon.may_supply.any() and not (situation and situation.holds) and supply_s == 0 and served_fraction < 1:
        violations.append(phrases.NO_WATER())
    floats = scheme.worked_by(Control.FLOAT)
    lengths_s, price_per_kwh, _ = replay.pieces
    energy_kwh = lengths_s @ replay.power_kw / 3600
    return replace(
        plan,
        final_m3=_final_m3(replay),
        cost=float(energy_kwh @ price_per_kwh),
        energy_kwh=float(energy_kwh.sum()),
        served_fraction=served_fraction,
        shortfall_m3=dict(zip(scheme.tank_ids, shortfall_m3.tolist(), strict=True)),
        supply_s=supply_s,
        valve_operations=sum(len(switchings.times_s([valve])) for valve in scheme.all_valve_ids if valve not in floats),
        pump_starts=sum(len(switchings.starts_s(pump)) for pump in scheme.all_pump_ids),
        is_within_range=is_within_range(replay, situation is None, out_of_service),
        violations=tuple(violations),
        sources=_sources(replay),
    )


def _shortfall_m3(replay: Replay, is_repeating: bool) -> Floats:
    tanks, wanted_m3 = replay.scheme.tanks, replay.wanted_m3
    due_m3 = replay.shares * wanted_m3
    sent_m3 = np.minimum(replay.sent_m3, due_m3)
    # With no level to draw on, or none to spare day after day, a village has had only what it was sent.
    served_m3 = np.where(drifts(replay)[: len(tanks)], sent_m3, due_m3)
    if not is_repeating:
        unmet_m3 = (replay.volumes_m3[-1] - replay.balances_m3[-1])[: len(tanks)]
        drawn_m3 = due_m3 - unmet_m3 * (unmet_m3 > [2e-4 * tank.capacity_m3 for tank in tanks])
        # A rationed share is of what is sent, some of which a tank that starts dry must keep for the next night.
        drawn_m3 = np.where(replay.shares < 1, np.maximum(drawn_m3, sent_m3), drawn_m3)
        served_m3 = np.where([bool(tank.pattern) for tank in tanks], drawn_m3, served_m3)
    return np.where(served_m3 < wanted_m3 * (1 - 1e-6), wanted_m3 - served_m3, 0.0)


def _unequal_shares(replay: Replay, is_counted: Bools) -> Iterator[Phrase]:
    """A tank with no share is one that no state can reach."""
    priority, is_served = np.array([tank.priority for tank in replay.scheme.tanks]), is_counted & (replay.shares > 0)
    for shares in (replay.shares[is_served & (priority == one)] for one in np.unique(priority[is_served])):
        if np.ptp(shares) > TOLERANCE:
            yield phrases.UNEQUAL_SHARES(least=float(shares.min()), most=float(shares.max()))


def _final_m3(replay: Replay) -> dict[str, float]:
    """A tank whose level is not tracked is taken to end as it began."""
    rows = zip(replay.scheme.storages, replay.volumes_m3[0].tolist(), replay.volumes_m3[-1].tolist(), strict=True)
    return {one.id: max(last_m3, 0.0) if one.pattern else first_m3 for one, first_m3, last_m3 in rows}


def _sources(replay: Replay) -> dict[str, SourceProduction]:
    upstream, planned = replay.scheme.upstream, replay.plan.sources
    drawn = (0.0 - replay.gained_m3(upstream.source_ids, replay.edges_s[-1:])[0]).tolist() if upstream else []
    return {
        source.id: SourceProduction(
            max(planned[source.id].production_m3 if source.id in planned else 0.0, drawn_m3),
            drawn_m3,
            source.cost_per_m3 * max(drawn_m3, source.min_daily_m3),
        )
        for source, drawn_m3 in zip(upstream.sources, drawn, strict=True)
    }
