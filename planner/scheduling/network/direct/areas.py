"""Scarpa's areas of influence: the part of a directly pumped network that each station feeds."""

from dataclasses import dataclass
from itertools import combinations, islice

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from planner.arrays import Bools, Ints
from planner.epanet.project import EN, toolkit
from planner.scheduling.network.hydraulics import Instants, Valves
from planner.scheduling.network.schedule import Running

NO_STATION = -1
_MAX_COMBINATIONS = 64


@dataclass(frozen=True)
class Areas:
    stations: tuple[tuple[int, ...], ...]
    outlets: tuple[int, ...]
    """The pumps of each, and a node that it delivers to."""
    node_ids: tuple[str, ...]
    ends: Ints
    """Each link's two nodes."""
    of_node: Ints
    """The station that feeds each node, or NO_STATION."""
    demand_m3_per_s: tuple[float, ...]


class Districts:
    """Groups the pumps into stations, and finds the area that each feeds."""

    def __init__(self, instants: Instants) -> None:
        self.instants, self.network, project = instants, instants.network, instants.project
        self.ends = instants.link_ends()
        self._pump_links = np.array([pump.link - 1 for pump in self.network.pumps])
        self.station_of = self._stations(len(project.nodes))
        self.stations = tuple(
            tuple(np.flatnonzero(self.station_of == station).tolist()) for station in range(self.station_of.max() + 1)
        )

    def trace(self, time_s: int, running: Running, valves: Valves) -> Areas:
        """Follows each node's largest inflow upstream, until it comes from a pump."""
        self.instants.at(time_s, running, (), valves)
        project = self.instants.project
        flow, demand = project.link_values(EN.EN_FLOW), project.node_values(EN.EN_DEMAND)
        upstream, downstream = np.where(flow >= 0, self.ends.T, self.ends.T[::-1])
        station_at = dict(zip(self._pump_links.tolist(), self.station_of.tolist(), strict=True))
        feeds = {int(downstream[link]): link for link in np.argsort(np.abs(flow)).tolist() if flow[link]}
        of_node = np.full(len(demand), NO_STATION)
        fed_from: dict[int, list[int]] = {}
        reached = []
        for node, link in feeds.items():
            if link in station_at:
                reached.append((node, station_at[link]))
            else:
                fed_from.setdefault(int(upstream[link]), []).append(node)
        while reached:
            node, station = reached.pop()
            of_node[node] = station
            reached += [(other, station) for other in fed_from.get(node, [])]
        drawn = np.bincount(of_node + 1, demand.clip(0), len(self.stations) + 1)[1:]
        outlets = tuple(int(self.ends[self._pump_links[pumps[0]], 1]) for pumps in self.stations)
        drawn_m3_per_s = tuple(drawn * self.instants.m3_per_s_per_flow_unit)
        return Areas(self.stations, outlets, tuple(project.nodes), self.ends, of_node, drawn_m3_per_s)

    def choose(self, time_s: int, valves: Valves) -> Bools:
        """Each station's cheapest pumps that hold its own area's pressures, with the pipes between areas shut.

        The areas are then independent, so each solution tries one combination in every station.
        """
        instants, network = self.instants, self.network
        area = self.trace(time_s, (True,) * len(network.pumps), valves).of_node
        first, second = area[self.ends[instants.pipes]].T
        borders = [
            link + 1
            for link in instants.pipes[first != second].tolist()
            if link + 1 not in network.governed and instants.project.call("EN_getlinkvalue", link + 1, EN.EN_STATUS)
        ]
        options = [_combinations(pumps) for pumps in self.stations]
        best: list[tuple[float, float, tuple[int, ...]]] = [(np.inf, np.inf, ())] * len(options)
        self._set(borders, is_open=False)
        for attempt in range(max(map(len, options))):
            tried = [choices[attempt % len(choices)] for choices in options]
            running = np.isin(np.arange(len(network.pumps)), np.concatenate(tried))
            cost = instants.at(time_s, tuple(running.tolist()), (), valves).power_kw * network.prices_at(time_s)
            shortfalls = -instants.margins_m()[: len(network.consumers)].clip(max=0)
            lack = np.bincount(area[network.consumers] + 1, shortfalls, len(options) + 1)[1:]
            for station, pumps in enumerate(tried):
                best[station] = min(best[station], (lack[station], cost[list(pumps)].sum(), pumps))
        self._set(borders, is_open=True)
        return np.isin(np.arange(len(network.pumps)), [pump for *_, pumps in best for pump in pumps])

    def _set(self, pipes: list[int], is_open: bool) -> None:
        for pipe in pipes:
            toolkit.EN_setlinkvalue(self.instants.project.handle, pipe, EN.EN_STATUS, is_open)  # a check valve refuses

    def _stations(self, nodes: int) -> Ints:
        """Pumps are in one station when their inlets are within two links of each other, and so are their outlets."""
        first, second = np.delete(self.ends, self._pump_links, 0).T
        joined = sparse.csr_array((np.ones(len(first)), (first, second)), (nodes, nodes))
        near = joined + joined.T + sparse.eye_array(nodes, format="csr")
        inlets, outlets = (near[side] @ near[side].T > 0 for side in self.ends[self._pump_links].T)
        station_of: Ints = connected_components(inlets.multiply(outlets), directed=False)[1]
        return station_of


def _combinations(pumps: tuple[int, ...]) -> list[tuple[int, ...]]:
    """Some of every size, and all of them for a station of up to six pumps."""
    each = _MAX_COMBINATIONS if len(pumps) <= 6 else _MAX_COMBINATIONS // len(pumps) + 1
    return [chosen for size in range(1, len(pumps) + 1) for chosen in islice(combinations(pumps, size), each)]
