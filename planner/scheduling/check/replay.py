"""What a plan's slots do to the water, from the scheme and its flows alone."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from planner.arrays import Bools, Floats
from planner.flows.base import Flows, StateFlow, known_states
from planner.flows.origins import Origins
from planner.flows.paths import gravity_fed, pump_paths
from planner.scheduling.plan import Plan, Slot
from planner.scheme.horizon import Horizon
from planner.scheme.model import ALL_OFF, Scheme


class Deliveries:
    """The flows of some slots. A state whose flows are not known gives none."""

    def __init__(self, scheme: Scheme, flows: Flows, plan: Plan) -> None:
        self.scheme, self.plan, self._flows = scheme, plan, flows
        self.slots: Sequence[Slot] = plan.slots
        self.edges_s = np.array([plan.slots[0].start_s, *(slot.end_s for slot in plan.slots)], float)
        is_known, on_mains = known_states(flows), [slot.on - scheme.upstream.switched for slot in plan.slots]
        if not (scheme.is_all_nodes or all(map(is_known, on_mains))):
            # A person cannot shut every valve when the pumps stop, and no table lists the states that give no water.
            starters = gravity_fed(scheme, flows).union(scheme.pump_ids)
            on_mains = [on if is_known(on) or on.intersection(scheme.pump_ids) else on & starters for on in on_mains]
        self.is_known: Bools = np.array([is_known(on) for on in on_mains])
        self.states: list[StateFlow] = [flows.in_state(on if is_known(on) else ALL_OFF) for on in on_mains]
        self.inflow_lps: Floats = np.array([state.inflow_lps for state in self.states])
        """[slot, tank], once the main is full."""
        lifts = [[station.combination(slot.on) for station in scheme.upstream.stations] for slot in plan.slots]
        self.lifted_lps: Floats = np.array([[one.flow_lps for one in row] for row in lifts], float)
        """[slot, station]"""
        self.power_kw: Floats = np.array(
            [state.power_kw + sum(one.power_kw for one in row) for state, row in zip(self.states, lifts, strict=True)]
        )

    def is_on(self, devices: Sequence[str]) -> Bools:
        """[slot, device]"""
        return np.array([[device in slot.on for device in devices] for slot in self.slots], bool)

    @cached_property
    def paths(self) -> Bools:
        """[tank, pump]"""
        return pump_paths(self.scheme, self._flows)

    @cached_property
    def arrives_s(self) -> Floats:
        """[slot, tank]: when in the slot its water arrives. That is late while the main fills after a start."""
        starts_s, ends_s = self.edges_s[:-1], self.edges_s[1:]
        arrives_s = np.tile(starts_s[:, None], len(self.scheme.tanks))
        if not any(pump.fill_s for pump in self.scheme.pumps):
            return arrives_s
        fill_s, before_s = np.array([pump.fill_s for pump in self.scheme.pumps], float), self.plan.ran_before_s
        ran_s = np.array([(before_s or {}).get(pump, -1.0) for pump in self.scheme.pump_ids])
        is_running = self.is_on(self.scheme.pump_ids)
        # By tank: whether any of its pumps runs, and when its main is full. A day that repeats follows itself.
        is_fed = self.paths @ (is_running[-1] if before_s is None else ran_s >= 0)
        full_s = np.where(self.paths & (ran_s >= 0), fill_s - ran_s, np.inf).min(axis=1)
        full_s[np.isinf(full_s)] = 0
        for _ in range(1 + (before_s is None)):
            for slot, running in enumerate(is_running):
                was_fed, is_fed = is_fed, self.paths @ running
                full_s = np.where(was_fed, full_s, starts_s[slot] + (self.paths * running * fill_s).max(axis=1))
                arrives_s[slot] = np.where(is_fed, full_s.clip(starts_s[slot], ends_s[slot]), starts_s[slot])
            full_s -= self.edges_s[-1]
        return arrives_s

    def run_s(self, times_s: Floats) -> Floats:
        """[time, slot]: for how long each has run."""
        run_s: Floats = np.clip(times_s[:, None] - self.edges_s[:-1], 0, np.diff(self.edges_s))
        return run_s

    def arrived_m3(self, times_s: Floats) -> Floats:
        """[time, tank], since the start."""
        run_s, late_s = self.run_s(times_s), self.arrives_s - self.edges_s[:-1, None]
        litres = run_s @ self.inflow_lps
        for slot in np.flatnonzero(late_s.any(axis=1)):
            litres -= np.minimum(run_s[:, slot, None], late_s[slot]) * self.inflow_lps[slot]
        arrived_m3: Floats = litres / 1000
        return arrived_m3

    def gained_m3(self, nodes: Sequence[str], times_s: Floats) -> Floats:
        """[time, node]: what stations bring to each storage or source, less all that is taken from it but draw."""
        origins, stations = Origins(self.scheme, nodes), self.scheme.upstream.stations
        sign = [[(one.destination == node) - (one.origin == node) for node in nodes] for one in stations]
        net_lps = self.lifted_lps @ np.reshape(sign, (len(stations), len(nodes)))
        net_lps -= [origins.outflow_lps(state) for state in self.states]
        gained_m3: Floats = self.run_s(times_s) @ net_lps / 1000
        return gained_m3


class Replay(Deliveries):
    """With the villages drawing their shares."""

    def __init__(self, scheme: Scheme, flows: Flows, horizon: Horizon, plan: Plan) -> None:
        super().__init__(scheme, flows, plan)
        self.horizon, storages, tanks = horizon, scheme.storages, len(scheme.tanks)
        self.times_s: Floats = np.unique(np.concatenate([self.edges_s, horizon.edges_s, self.arrives_s.ravel()]))
        """At which any level bends."""
        self.shares = np.array([plan.shares.get(tank, plan.served_fraction) for tank in scheme.tank_ids])
        drawn_m3, arrived_m3 = horizon.drawn_m3(self.times_s), self.arrived_m3(self.times_s)
        self.wanted_m3: Floats = drawn_m3[-1]
        self.sent_m3: Floats = arrived_m3[-1]
        self.balances_m3: Floats = np.tile([float(plan.initial_m3.get(s.id, 0)) for s in storages], (len(drawn_m3), 1))
        """[time, storage], even where those pass full or empty."""
        self.balances_m3[:, :tanks] += arrived_m3 - self.shares * drawn_m3
        is_reservoir = np.array([one.id in scheme.reservoir_ids for one in storages])
        if scheme.reservoir_ids:
            reservoirs = [one.id for one in storages if one.id in scheme.reservoir_ids]
            self.balances_m3[:, is_reservoir] += self.gained_m3(reservoirs, self.times_s)
        may_run_dry = ~is_reservoir & [bool(one.pattern) for one in storages]
        self.volumes_m3: Floats = self.balances_m3 - np.minimum.accumulate(self.balances_m3.clip(max=0)) * may_run_dry
        """The same, except that a village draws nothing while its tank is empty."""

    @cached_property
    def pieces(self) -> tuple[Floats, Floats, Bools]:
        """[piece, slot]: the seconds that each slot has between one time and the next. Then their price and supply."""
        period = self.horizon.period_at(self.times_s[:-1])
        lengths_s = np.diff(self.run_s(self.times_s), axis=0)
        return lengths_s, self.horizon.price_per_kwh[period], self.horizon.may_supply[period]
