"""What the MILP needs to know of a network, from EPANET's solutions for a sample of pump states and tank levels.

Pieces laid over the flows that a pipe can really carry in that hour fit far better than pieces over a guessed range.
"""

from dataclasses import dataclass

import numpy as np

from planner.arrays import Bools, Floats, Ints
from planner.epanet.project import EN
from planner.scheduling.network.hydraulics import Instants, Run
from planner.scheme.model import DAY_S

STEP_S = 3600
STEPS = DAY_S // STEP_S
_SAMPLES = 120
_HEAD_ROOM_M = 3.0
_FLOW_ROOM = 0.1


@dataclass(frozen=True)
class Ranges:
    ends: Ints
    junctions: list[int]
    flows: tuple[Floats, Floats]
    heads: tuple[Floats, Floats]
    """The minimum and the maximum, by [step, link] and [step, node]."""
    demands: Floats
    resistances: Floats
    exponent: float
    one_way: set[int]
    throttles: set[int]
    """Links that may lose more head than their friction: control valves, and one-way inlets of tanks that may fill."""
    power_kw: Floats
    water_kw: Floats
    min_pumped: Floats
    """For each pump: the mean power that it draws and that it gives, and the least flow that it runs at."""
    max_pumped: Floats
    """By [step, whether the other pump is on, pump, other pump]."""

    def loss_m(self, link: int, flows: Floats) -> Floats:
        losses: Floats = self.resistances[link] * np.sign(flows) * np.abs(flows) ** self.exponent
        return losses


def read_solution(instants: Instants) -> tuple[Floats, Floats]:
    """Every link's flow in m3/s and every node's head in metres."""
    project = instants.project
    flows = project.link_values(EN.EN_FLOW) * instants.m3_per_s_per_flow_unit
    return flows, project.node_values(EN.EN_HEAD) * project.metres_per_length_unit


def measure_ranges(instants: Instants, own: Run) -> Ranges:
    network, project = instants.network, instants.project
    ends, pumps = instants.link_ends(), [pump.link - 1 for pump in network.pumps]
    kinds = np.array([project.call("EN_getlinktype", link) for link in project.links.values()])
    valves = set(np.flatnonzero(np.isin(kinds, [EN.EN_PRV, EN.EN_PSV, EN.EN_FCV])).tolist())
    check_valves = set(np.flatnonzero(kinds == EN.EN_CVPIPE).tolist())
    fillable = [] if network.rules.no_saturation else [tank.node - 1 for tank in network.tanks]
    inlets = {link for link in check_valves if ends[link, 1] in fillable}
    junctions = [project.nodes[line.id] - 1 for line in project.inp.lines("JUNCTIONS")]

    shut_by_filling = np.isin([tank.node - 1 for tank in network.tanks], ends[list(inlets), 1])
    samples = [_sample(instants, own, step * STEP_S, shut_by_filling) for step in range(STEPS)]
    flows_by_step, heads_by_step, power_by_step, demands = zip(*samples, strict=True)
    flows, heads, power_kw = map(np.concatenate, (flows_by_step, heads_by_step, power_by_step))
    losses = heads[:, ends[:, 0]] - heads[:, ends[:, 1]]
    exponent = 1.852 if project.call("EN_getoption", EN.EN_HEADLOSSFORM) == EN.EN_HW else 2.0
    fullest = np.abs(flows).argmax(0), np.arange(len(ends))
    resistances = np.abs(losses[fullest]) / np.maximum(np.abs(flows[fullest]), 1e-6) ** exponent
    resistances[list(valves)] = 0
    runs = np.maximum((power_kw > 0).sum(0), 1)
    low, high = (np.array([pick(each, 0) for each in flows_by_step]) for pick in (np.min, np.max))
    room = _FLOW_ROOM * (high - low)
    low, high = low - room - 1e-6 * (low != 0), high + room + 1e-6 * (high != 0)
    high[:, pumps] = [each[:, pumps].max(0) for each in flows_by_step]
    low[:, [*pumps, *valves, *check_valves]] = 0
    pumped = np.where(power_kw > 0, flows[:, pumps], np.inf).min(0)
    return Ranges(
        ends,
        junctions,
        _within_velocity(instants, low, high),
        _head_ranges(instants, heads_by_step, junctions),
        np.array(demands),
        resistances,
        exponent,
        valves | check_valves,
        valves | inlets,
        power_kw.sum(0) / runs,
        (-9.81 * flows * losses)[:, pumps].sum(0) / runs,
        np.nan_to_num(pumped, posinf=0) * (1 - _FLOW_ROOM),
        np.array([_max_pumped(each[:, pumps]) for each in flows_by_step]),
    )


def _max_pumped(flows: Floats) -> Floats:
    """Where no sample has both pumps as asked, it is the most that the first ever gave."""
    peak = np.array([(flows[:, :, None] * ((flows > 0) == is_on)[:, None, :]).max(0) for is_on in (False, True)])
    return np.where(peak > 0, peak, flows.max(0)[:, None])


def _sample(instants: Instants, own: Run, time_s: int, may_fill: Bools) -> tuple[Floats, Floats, Floats, Floats]:
    """The flows, heads and powers of the states that EPANET does not warn of, and the junctions' demands."""
    network, rng = instants.network, np.random.default_rng(time_s)
    valves = own.valves_at(time_s)
    found = []
    for _ in range(_SAMPLES):
        running = rng.random(len(network.pumps)) < rng.random()
        shares = np.clip(rng.uniform(-0.5, 1.5) + rng.uniform(-1, 1, len(network.tanks)) * rng.random(), 0.01, 0.99)
        shares[may_fill & (shares > 0.9)] = 1
        levels = [tank.low + share * (tank.high - tank.low) for tank, share in zip(network.tanks, shares, strict=True)]
        instant = instants.at(time_s, tuple(running.tolist()), levels, valves)
        found.append((instant.code, *read_solution(instants), instant.power_kw))
    kept = [solution for code, *solution in found if not code] or [solution for _, *solution in found]
    flows, heads, power_kw = map(np.array, zip(*kept, strict=True))
    return flows, heads, power_kw, instants.project.node_values(EN.EN_DEMAND) * instants.m3_per_s_per_flow_unit


def _within_velocity(instants: Instants, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    network, pipes = instants.network, instants.pipes
    if network.rules.max_velocity is not None:
        metres = network.metres_per_length_unit
        diameters_m = instants.project.link_values(EN.EN_DIAMETER)[pipes] * (0.001 if metres == 1 else 0.0254)
        limit = network.rules.max_velocity * metres * np.pi * diameters_m**2 / 4
        low[:, pipes], high[:, pipes] = low[:, pipes].clip(-limit, limit), high[:, pipes].clip(-limit, limit)
    return low, high


def _head_ranges(instants: Instants, heads: tuple[Floats, ...], junctions: list[int]) -> tuple[Floats, Floats]:
    network, metres = instants.network, instants.network.metres_per_length_unit
    low, high = np.array([each.min(0) for each in heads]), np.array([each.max(0) for each in heads])
    low[:, junctions] -= _HEAD_ROOM_M
    high[:, junctions] += _HEAD_ROOM_M
    ground_m = instants.project.node_values(EN.EN_ELEVATION)[network.consumers] * metres
    floors_m = ground_m + network.floors * network.metres_per_pressure_unit
    low[:, network.consumers] = np.maximum(low[:, network.consumers], floors_m)
    for tank in network.tanks:
        low[:, tank.node - 1] = (tank.elevation + tank.low) * metres
        high[:, tank.node - 1] = (tank.elevation + tank.high) * metres
        low[0, tank.node - 1] = high[0, tank.node - 1] = (tank.elevation + tank.start) * metres
    return low, np.maximum(low, high)
