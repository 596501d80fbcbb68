"""What the latest readings teach about each tank's draw."""

from collections.abc import Mapping

import numpy as np

from planner.arrays import Bools, Floats
from planner.flows.base import Flows
from planner.flows.learned.telemetry import Spell, Telemetry
from planner.forecast.draws import Draws, recover_draws
from planner.scheme.model import Scheme


def recovered_draws(scheme: Scheme, flows: Flows, telemetry: Telemetry) -> dict[str, Draws]:
    """Inflow is what the flows give for the states that really ran, so an error in them shows up as draw."""
    spells = telemetry.spells(scheme)
    if not spells:
        return {}
    edges_s = np.array([spells[0].start_s, *(spell.end_s for spell in spells)])
    inflows_lps = _inflows_lps(scheme, flows, spells)
    draws = {}
    for tank, inflow_lps in zip(scheme.tanks, inflows_lps.T, strict=True):
        times_s, volumes_m3 = telemetry.volumes_m3(tank.id)
        if len(times_s) < 2:
            continue
        mean_lps = _means(edges_s, inflow_lps, times_s)
        mean_lps[_stayed_shut(telemetry, tank.id, times_s)] = 0
        draws[tank.id] = recover_draws(times_s, volumes_m3, mean_lps, tank.capacity_m3, scheme.timezone)
    return draws


def joined(old: Mapping[str, Draws], new: Mapping[str, Draws]) -> dict[str, Draws]:
    """The newer figure for an hour replaces the older."""
    both = dict(old) | dict(new)
    for tank in old.keys() & new.keys():
        kept = ~np.isin(old[tank].hour_s, new[tank].hour_s)
        both[tank] = Draws(
            np.append(old[tank].hour_s[kept], new[tank].hour_s),
            np.append(old[tank].lps[kept], new[tank].lps),
            np.append(old[tank].is_lower_bound[kept], new[tank].is_lower_bound),
        )
    return both


def _inflows_lps(scheme: Scheme, flows: Flows, spells: list[Spell]) -> Floats:
    """[spell, tank], with NaN where the state or its flows are unknown."""
    listed = flows.listed_states()
    known = None if listed is None else set(listed)
    inflows_lps = np.full((len(spells), len(scheme.tanks)), np.nan)
    for row, (_, _, on) in zip(inflows_lps, spells, strict=True):
        if on is None:
            continue
        if on and (known is None or on in known):
            row[:] = flows.in_state(on).inflow_lps
        elif not on or (scheme.pumps and on.isdisjoint(scheme.pump_ids)):
            row[:] = 0
    return inflows_lps


def _means(edges_s: Floats, values: Floats, times_s: Floats) -> Floats:
    """Of a stepped value, from each time to the next. NaN if it is unknown for any of that while."""

    def totals(of: Floats) -> Floats:
        return np.diff(np.interp(times_s, edges_s, np.append(0, np.cumsum(of * np.diff(edges_s)))))

    is_blind = totals(np.isnan(values).astype(float)) > 0
    means: Floats = np.append(np.nan, np.where(is_blind, np.nan, totals(np.nan_to_num(values)) / np.diff(times_s)))
    return means


def _stayed_shut(telemetry: Telemetry, tank: str, times_s: Floats) -> Bools:
    """From the reading before to each reading. Then no other device's position matters."""
    seen_s, positions = telemetry.positions(tank)
    if len(seen_s) < 2:
        return np.zeros(len(times_s), bool)
    return np.equal(_means(seen_s, positions[:-1], times_s), 0)
