"""What really flows along the villages' mains in any state, including those that the scheme's table does not list."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from planner.flows.base import Flows, known_states
from planner.flows.origins import Origins
from planner.flows.paths import tanks_fed_by
from planner.scheme.model import Scheme, State
from tankwise.twin.water.noise import factor, stream
from tankwise.twin.water.square_law import UnlistedStates


class MainsFlow(NamedTuple):
    inflow_lps: tuple[float, ...]
    origins: tuple[Mapping[str | None, float], ...]
    """For each tank, the share of its inflow that each source or reservoir gives. None where the scheme names none."""
    power_kw: float


class TrueFlows:
    def __init__(self, scheme: Scheme, flows: Flows, branch_deviation: float = 0, seed: int = 0) -> None:
        numbers = stream(seed, "branches")
        self._tank_ids, self._flows, self._is_known = scheme.tank_ids, flows, known_states(flows)
        self._branch_factors = [factor(numbers, branch_deviation) for _ in scheme.tanks]
        self._suppliers = scheme.upstream.source_ids + scheme.reservoir_ids
        self._origins = Origins(scheme, self._suppliers)
        self._pumps = frozenset(scheme.pump_ids)
        self._solved: dict[State, MainsFlow] = {}
        self.paths = {pump: tanks_fed_by(scheme, flows, pump) for pump in scheme.pump_ids}
        """The tanks on each pump's own part of the mains."""
        self._pumps_of = {
            tank: frozenset(pump for pump, tanks in self.paths.items() if tank in tanks) for tank in scheme.tank_ids
        }
        self._unlisted = UnlistedStates(scheme, flows, self._pumps_of)

    def in_state(self, on: State) -> MainsFlow:
        if on not in self._solved:
            flow = (self._flows if self._is_known(on) else self._unlisted).in_state(on)
            self._solved[on] = MainsFlow(
                tuple((flow.inflow_lps * self._branch_factors).tolist()),
                tuple(
                    {name: share for name, share in zip(self._suppliers, shares, strict=True) if share} or {None: 1.0}
                    for shares in self._origins.shares(flow).tolist()
                ),
                float(flow.power_kw),
            )
        return self._solved[on]

    def pumps_of(self, tank: str) -> State:
        return self._pumps_of[tank]

    def may_run(self, pumps: State) -> bool:
        """Whether the flows are known with just these pumps on."""
        listed = self._flows.listed_states()
        return listed is None or any(state & self._pumps == pumps for state in listed)

    def pump_lps(self, on: State, inflow_lps: Mapping[str, float]) -> dict[str, float]:
        """Pumps that feed the same tank share its flow equally."""
        return {
            pump: math.fsum(inflow_lps[tank] / len(self._pumps_of[tank] & on) for tank in self.paths[pump])
            for pump in on & self._pumps
        }
