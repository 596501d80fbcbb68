"""The pumps' energy: from their counters, or else their power meters, or else the scheme's figures."""

from collections.abc import Iterable, Sequence
from itertools import compress

import numpy as np

from planner.arrays import Bools, Floats
from planner.estimation.diagnosis import Ailment, Diagnosis
from planner.flows.any_state import AnyState
from planner.flows.base import Flows
from planner.flows.readings import Telemetry
from planner.monitoring.totals.counters import counted
from planner.monitoring.totals.stretches import Stretches
from planner.scheme.model import Scheme


def pumps_kwh(
    scheme: Scheme,
    flows: Flows | None,
    telemetry: Telemetry,
    stretches: Stretches,
    diagnoses: Iterable[Diagnosis],
    mean_pump_kw: float,
) -> Floats:
    """By stretch, without the lift stations."""
    devices = (*scheme.pump_ids, *scheme.tank_ids)
    is_on = _are_on(telemetry, stretches, devices)
    if flows and scheme.tanks:
        for one in (one for one in diagnoses if one.ailment == Ailment.NO_SUPPLY and one.device in devices):
            is_on[stretches.between(one.since_s, one.until_s), devices.index(one.device)] = False
        states, which = np.unique(is_on, axis=0, return_inverse=True)
        in_state = AnyState(scheme, flows).in_state
        rated_kw = np.array([in_state(frozenset(compress(devices, on))).power_kw for on in states])[which.ravel()]
    else:
        rated_kw = mean_pump_kw * is_on[:, : len(scheme.pumps)].sum(axis=1)
    return _metered_kwh(telemetry, stretches, scheme.pump_ids, rated_kw)


def lifts_kwh(scheme: Scheme, telemetry: Telemetry, stretches: Stretches) -> Floats:
    total_kwh = np.zeros(len(stretches.lengths_s))
    for station in (one for one in scheme.upstream.stations if not one.is_gravity):
        states = (frozenset(compress(station.devices, on)) for on in _are_on(telemetry, stretches, station.devices))
        rated_kw = np.array([station.combination(on).power_kw for on in states])
        total_kwh += _metered_kwh(telemetry, stretches, station.devices, rated_kw)
    return total_kwh


def _are_on(telemetry: Telemetry, stretches: Stretches, devices: Sequence[str]) -> Bools:
    flags = [stretches.positions(telemetry, device) == 1 for device in devices]
    return np.array(flags, bool).reshape(len(devices), len(stretches.lengths_s)).T


def _metered_kwh(telemetry: Telemetry, stretches: Stretches, pumps: Sequence[str], rated_kw: Floats) -> Floats:
    """`rated_kw` is for these pumps together. One with no meter takes an equal share of it."""
    total_kwh = np.zeros(len(rated_kw))
    share_kw = rated_kw / _are_on(telemetry, stretches, pumps).sum(axis=1).clip(1)
    for pump in pumps:
        on, read_kw = stretches.positions(telemetry, pump), stretches.latest(telemetry.powers_kw(pump))
        expected_kwh = on * np.where(read_kw > 0, read_kw, share_kw) * stretches.lengths_s / 3600
        counted_kwh = counted(telemetry.counter_kwh(pump), stretches.edges_s, on, expected_kwh)
        total_kwh += np.nan_to_num(np.where(np.isnan(counted_kwh), expected_kwh, counted_kwh))
    return total_kwh
