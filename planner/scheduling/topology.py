"""What a sequence of states does to the sources and the reservoirs."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from planner.arrays import Floats
from planner.flows.base import Flows, StateFlow, known_states
from planner.flows.origins import Origins
from planner.scheduling.plan import Slot
from planner.scheme.model import ALL_OFF, Scheme, State


@dataclass(frozen=True)
class VillageFlows:
    """The villages' flows, for states that also list the stations' devices, which have no bearing on them."""

    flows: Flows
    upstream: State

    def listed_states(self) -> Sequence[State] | None:
        return self.flows.listed_states()

    def in_state(self, on: State) -> StateFlow:
        return self.flows.in_state(on - self.upstream)


def village_flows(scheme: Scheme, flows: Flows) -> Flows:
    return VillageFlows(flows, scheme.upstream.switched) if scheme.upstream.switched else flows


class Topology:
    """Which station and which tank draws on which node. Nodes are the reservoirs, then the sources."""

    def __init__(self, scheme: Scheme) -> None:
        upstream = self._upstream = scheme.upstream
        self.nodes, self.reservoirs = upstream.reservoir_ids + upstream.source_ids, len(upstream.reservoirs)
        self.gain = np.array(
            [[(one.destination == node) - (one.origin == node) for node in self.nodes] for one in upstream.stations],
            float,
        ).reshape(len(upstream.stations), len(self.nodes))
        """[station, node]: 1 where it delivers, and -1 where it draws."""
        roots = [_root(scheme, tank.origin) for tank in scheme.tanks]
        self.feeds = np.array([[root == node for node in self.nodes] for root in roots], float)
        """[tank, node]: 1 where the tank's water comes from the node, if only through balancing reservoirs."""
        self.origins = Origins(scheme, self.nodes)

    def lifts(self, slots: Sequence[Slot]) -> tuple[Floats, Floats]:
        """[slot, station]: the flow in L/s, and the power in kW."""
        running = [[station.combination(slot.on) for station in self._upstream.stations] for slot in slots]
        flow_lps = np.array([[one.flow_lps for one in row] for row in running])
        return flow_lps, np.array([[one.power_kw for one in row] for row in running])

    def taken_m3(self, flows: Flows, slots: Sequence[Slot], times_s: Floats) -> Floats:
        """[time, node]: what the villages' tanks have taken since the start."""
        is_known = known_states(flows)  # a table does not list the valves that a person leaves open with no pump on
        states = (slot.on if is_known(slot.on - self._upstream.switched) else ALL_OFF for slot in slots)
        outflow_lps = np.array([self.origins.outflow_lps(flows.in_state(on)) for on in states])
        return totals(slots, outflow_lps / 1000, times_s)

    def lifted_m3(self, slots: Sequence[Slot], times_s: Floats) -> Floats:
        """[time, station]"""
        return totals(slots, self.lifts(slots)[0] / 1000, times_s)

    def gained_m3(self, flows: Flows, slots: Sequence[Slot], times_s: Floats) -> Floats:
        """[time, node]. A source's is what it has given, below zero."""
        gained_m3: Floats = self.lifted_m3(slots, times_s) @ self.gain - self.taken_m3(flows, slots, times_s)
        return gained_m3


def _root(scheme: Scheme, origin: str | None) -> str | None:
    while origin in scheme.balancing_ids:
        origin = scheme.tanks[scheme.tank_ids.index(origin)].origin
    return origin


def edges_of(slots: Sequence[Slot]) -> Floats:
    return np.array([slots[0].start_s, *(slot.end_s for slot in slots)], float)


def totals(slots: Sequence[Slot], per_s: Floats, times_s: Floats) -> Floats:
    """[time, column]: the sum since the start, of rates that are [slot, column]."""
    return integral(edges_of(slots), per_s, times_s)


def integral(edges_s: Floats, per_s: Floats, times_s: Floats) -> Floats:
    """Of rates that hold from each edge to the next, along their first axis."""
    lengths_s = np.clip(times_s[:, None] - edges_s[:-1], 0, np.diff(edges_s))
    so_far: Floats = lengths_s @ per_s
    return so_far


def reservoir_volumes_m3(
    scheme: Scheme, flows: Flows, slots: Sequence[Slot], initial_m3: Mapping[str, float]
) -> tuple[Floats, Floats]:
    """The edges of the slots, and the [edge, reservoir] volumes there, even where those pass full or empty."""
    topology, times_s = Topology(scheme), edges_of(slots)
    first_m3 = np.array([initial_m3[reservoir] for reservoir in scheme.upstream.reservoir_ids])
    return times_s, first_m3 + topology.gained_m3(flows, slots, times_s)[:, : topology.reservoirs]


def slots_of(on_times: Mapping[str, Iterable[tuple[int, int]]], start_s: int, end_s: int) -> tuple[Slot, ...]:
    """From when each device is on."""
    listed = {device: list(its) for device, its in on_times.items()}
    inner_s = {edge for its in listed.values() for interval in its for edge in interval if start_s < edge < end_s}
    return tuple(
        Slot(from_s, to_s, frozenset(d for d, its in listed.items() if any(a <= from_s < b for a, b in its)))
        for from_s, to_s in pairwise([start_s, *sorted(inner_s), end_s])
    )


def joined(slots: Iterable[Slot]) -> tuple[Slot, ...]:
    """With neighbours in the same state made one."""
    kept: list[Slot] = []
    for slot in slots:
        start_s = kept.pop().start_s if kept and kept[-1].on == slot.on else slot.start_s
        kept.append(Slot(start_s, slot.end_s, slot.on, slot.is_predicted))
    return tuple(kept)
