"""What really flows in any state, including those that the scheme's table does not list."""

from typing import NamedTuple

from planner.flows.base import Flows
from planner.flows.paths import tanks_fed_by
from planner.scheme.model import ALL_OFF, Scheme, State
from tankwise.twin.water.noise import factor, stream


class Running(NamedTuple):
    inflow_lps: tuple[float, ...]
    power_kw: float
    is_deadheading: bool
    """A pump runs with no open path."""


class TrueFlows:
    def __init__(self, scheme: Scheme, flows: Flows, branch_deviation: float = 0, seed: int = 0) -> None:
        numbers = stream(seed, "branches")
        self._scheme, self._flows = scheme, flows
        self._branch_factors = [factor(numbers, branch_deviation) for _ in scheme.tanks]
        self._pumps = frozenset(scheme.pump_ids)
        listed = flows.listed_states()
        self._listed = None if listed is None else dict.fromkeys(listed)
        self._known = {ALL_OFF: Running((0.0,) * len(scheme.tanks), 0.0, False)}
        self.paths = {pump: tanks_fed_by(scheme, flows, pump) for pump in scheme.pump_ids}
        """The tanks that each pump can fill."""

    def in_state(self, on: State) -> Running:
        if on not in self._known:
            is_listed = self._listed is None or on in self._listed
            inflow_lps, power_kw = self._ask(on) if is_listed else self._from_nearest(on)
            self._known[on] = Running(
                tuple(lps * error for lps, error in zip(inflow_lps, self._branch_factors, strict=True)),
                power_kw,
                any(not self.paths[pump] & on for pump in on & self._pumps),
            )
        return self._known[on]

    def _ask(self, on: State) -> tuple[list[float], float]:
        flow = self._flows.in_state(on)
        return flow.inflow_lps.tolist(), float(flow.power_kw)

    def _from_nearest(self, on: State) -> tuple[list[float], float]:
        """Valves pass through unlisted states as they change over, and when a node shuts one by itself."""
        running = on & self._pumps
        alike = [state for state in self._listed or () if bool(state & self._pumps) == bool(running)]
        alike.sort(key=lambda state: (len((state ^ on) & self._pumps), len(state ^ on)))
        inflow_lps = []
        for index, tank in enumerate(self._scheme.tank_ids):
            is_fed = tank in on and (not running or any(tank in self.paths[pump] for pump in running))
            nearest = next((state for state in alike if tank in state), None) if is_fed else None
            inflow_lps.append(self._ask(nearest)[0][index] if nearest else 0.0)
        return inflow_lps, self._ask(alike[0])[1] if running and alike else 0.0
