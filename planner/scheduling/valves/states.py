"""The states priced so far, as rows of arrays. A state is a bit mask: the tanks first, then the pumps."""

import math
from collections.abc import Iterable, Iterator
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from planner.arrays import Bools, Floats, Ints
from planner.flows.base import Flows, StateFlow
from planner.flows.origins import NetFlows
from planner.flows.paths import MIN_FLOW_LPS, USEFUL_PUMP_GAIN, gravity_fed, is_one_main, separate_mains, tanks_fed_by
from planner.flows.timed import TimedFlows
from planner.scheduling.solver.budget import Budget
from planner.scheme.model import Scheme, State

IDLE = 0
"""The row of the state in which nothing flows."""
NO_STATE = -1

_MAX_ENUMERATED = 13_000  # 12 tanks with two pumps
_PATH_SHARE = 0.002  # of the flow, for a valve to count as a way out
_Item = TypeVar("_Item", bound=np.generic)


class States:
    """Volumes are in tank units (see `unit_m3`), and times in hours."""

    def __init__(self, scheme: Scheme, flows: Flows, deadline_s: float = math.inf) -> None:
        self._flows = flows = TimedFlows(flows, len(scheme.tanks), deadline_s if scheme.network else math.inf)
        self._net_flows = NetFlows(scheme)
        self.devices = scheme.tank_ids + scheme.pump_ids
        self.tank_count = len(scheme.tanks)
        self.valve_mask = (1 << self.tank_count) - 1
        self.pump_mask = (1 << len(self.devices)) - 1 - self.valve_mask
        self.unit_m3 = np.array(
            [tank.capacity_m3 if tank.pattern else tank.daily_demand_m3 or tank.capacity_m3 for tank in scheme.tanks]
        )
        self._bit = {device: 1 << place for place, device in enumerate(self.devices)}
        self._names = np.array(self.devices, object)
        self.masks = [0]
        self._rows = {0: IDLE}
        self.fill: Floats = np.zeros((64, self.tank_count))
        """[state, tank], in tank units an hour, and below 0 where a balancing reservoir gives more than it gets.
        The arrays have spare rows past `len(self)`."""
        self.balancing = [place for place, tank in enumerate(scheme.tanks) if tank.is_balancing]
        self.passed_on: Floats = np.zeros((64, len(self.balancing)))
        """[state, balancing reservoir]: what it gives to other tanks."""
        self.is_way_out: Bools = np.zeros((64, self.tank_count), bool)
        self.power_kw: Floats = np.zeros(64)
        self.is_predicted: Bools = np.zeros(64, bool)
        self.bits: Bools = np.zeros((64, len(self.devices)), bool)
        self.solves = 0
        self.solve_s = 3e-5 + 1.1e-6 * self.tank_count
        """The nominal work of asking for one state's flows."""

        by_gravity = gravity_fed(scheme, flows)
        self.starter_mask = self.pump_mask | self.mask_of(by_gravity)
        """Nothing flows unless one of these is on: the pumps, and the valves of tanks that fill by gravity."""
        self._has_gravity = bool(self.pump_mask and self.starter_mask != self.pump_mask)
        is_split = not is_one_main(scheme, flows)
        paths = [tanks_fed_by(scheme, flows, pump) if is_split else scheme.tank_ids for pump in scheme.pump_ids]
        self.is_path = np.array([[tank in path for path in paths] for tank in scheme.tank_ids], bool)
        """[tank, pump]: whether the tank's valve gives the pump a way out."""
        self._path_masks = [
            (self._bit[pump], self.mask_of(path)) for pump, path in zip(scheme.pump_ids, paths, strict=True) if is_split
        ]

        self._is_network = scheme.network is not None
        self.unsolved_mask = 0
        """The devices that are on in any state that EPANET could not solve."""
        self.unsolved: set[int] = set()
        """The states that EPANET was given in time, and could not solve."""
        listed = flows.listed_states()
        self._is_listed = self.is_complete = self.are_mains_complete = listed is not None
        """True when every state that there is has a row; or at least every state of each main, with the others off."""
        self.main_masks = [self.valve_mask | self.pump_mask]
        """The devices, in groups that the relaxation schedules apart."""
        can_separate = self.balancing and not self._is_listed
        self._separate_mains = [self.mask_of(main) for main in separate_mains(scheme, flows)] if can_separate else []
        for on in listed or ():
            self._add(self.mask_of(on), flows.in_state(on))
        self.may_idle_open = np.array([not (self._is_listed or tank in by_gravity) for tank in scheme.tank_ids])
        """By tank: whether its valve can stay open while nothing flows. A table would have to list each such state."""

    def __len__(self) -> int:
        return len(self.masks)

    @property
    def are_all_known(self) -> bool:
        """Only then can a bound be proven."""
        return self.is_complete and not self.unsolved_mask and not self.is_predicted.any()

    @property
    def is_out_of_time(self) -> bool:
        """No more are solved, so the lack of a state shows nothing."""
        return self._flows.has_given_up

    @property
    def has_neighbours(self) -> bool:
        """Whether moving one valve mostly leads to another state that can be used. In a sparse table it does not."""
        return not self._is_listed or len(self) > self.valve_mask // 2

    def mask_of(self, on: Iterable[str]) -> int:
        return sum(self._bit[device] for device in set(on) if device in self._bit)

    def bits_of(self, mask: int) -> Bools:
        mask &= self.valve_mask | self.pump_mask
        packed = np.frombuffer(mask.to_bytes(len(self.devices) // 8 + 1, "little"), np.uint8)
        return np.unpackbits(packed, count=len(self.devices), bitorder="little").view(np.bool_)

    def state_of(self, bits: Bools) -> State:
        return frozenset(self._names[bits].tolist())

    def rows_of(self, main: int) -> Ints:
        """The states so far in which only these devices are on."""
        return np.flatnonzero(~self.bits[: len(self), ~self.bits_of(main)].any(axis=1))

    def find(self, mask: int) -> int:
        """The state's row, or NO_STATE when it is not listed or would dead-head a pump."""
        row = self._rows.get(mask)
        if row is not None:
            return row
        if not self._is_listed and not mask & self.starter_mask:
            return IDLE
        return NO_STATE if self.is_complete or self._deadheads(mask) else self._add(mask, self._ask(mask))

    def probe(self, mask: int) -> tuple[Floats, float]:
        """Fill and power, without keeping a row: most states that a large search looks at are of no use.

        Both are 0 for a state that is known to be no choice.
        """
        row = self._rows.get(mask, NO_STATE)
        if row != NO_STATE:
            return self.fill[row], self.power_kw[row]
        if self.is_complete or mask in self._rows or self._deadheads(mask):
            return self.fill[IDLE], 0.0
        flow = self._ask(mask)
        return self._net_flows.net_lps(flow) * 3.6 / self.unit_m3, flow.power_kw

    def without_idle_pumps(self, mask: int) -> int:
        """Less each pump that adds nothing to the flow. Pumps in series are found so, as none helps alone."""
        for pump in (1 << place for place in range(self.tank_count, len(self.devices)) if mask >> place & 1):
            if self._total_lps(mask ^ pump) >= self._total_lps(mask) * (1 - USEFUL_PUMP_GAIN):
                mask ^= pump
        return mask

    def enumerate_all(self, budget: Budget) -> None:
        """Where there are few enough, and there is time. Failing that, the states of each main on its own."""
        if self.is_complete:
            return
        for mains in (self.main_masks, self._separate_mains):
            if not mains or sum(map(self._count_states, mains)) > _MAX_ENUMERATED:
                continue
            for main in mains:
                for pumps in sorted(_subsets(main & self.pump_mask)):
                    for valves in _subsets(main & self.valve_mask):
                        self.find(pumps | valves)
                        if budget.seconds_left() < 0:
                            return
            self.main_masks, self.are_mains_complete, self.is_complete = mains, True, len(mains) == 1
            return

    def _count_states(self, main: int) -> int:
        valves, pumps = ((1 << (main & mask).bit_count()) - 1 for mask in (self.valve_mask, self.pump_mask))
        return valves * max(pumps, 1)

    def _deadheads(self, mask: int) -> bool:
        return any(mask & pump and not mask & path for pump, path in self._path_masks)

    def _ask(self, mask: int) -> StateFlow:
        self.solves += 1
        is_late, flow = self.is_out_of_time, self._flows.in_state(self.state_of(self.bits_of(mask)))
        if flow.is_predicted and self._is_network and not (is_late or flow.inflow_lps.any()):
            self.unsolved.add(mask)
        return flow

    def _add(self, mask: int, flow: StateFlow) -> int:
        # Where EPANET does not converge, a network's flows are estimates or unknown, and a replay would not agree.
        is_unsolved = flow.is_predicted and self._is_network
        self.unsolved_mask |= mask if is_unsolved else 0
        total_lps = float(flow.inflow_lps.sum())
        if is_unsolved or not self._delivers(mask, total_lps):
            return self._rows.setdefault(mask, NO_STATE)
        row = self._rows[mask] = len(self.masks)
        self.masks.append(mask)
        if row == len(self.power_kw):
            self.fill, self.power_kw = _doubled(self.fill), _doubled(self.power_kw)
            self.is_predicted, self.bits = _doubled(self.is_predicted), _doubled(self.bits)
            self.passed_on, self.is_way_out = _doubled(self.passed_on), _doubled(self.is_way_out)
        self.fill[row] = self._net_flows.net_lps(flow) * 3.6 / self.unit_m3
        if self.balancing:
            self.passed_on[row] = (flow.inflow_lps * 3.6 / self.unit_m3 - self.fill[row])[self.balancing]
        self.is_way_out[row] = flow.inflow_lps > _PATH_SHARE * total_lps
        self.power_kw[row], self.is_predicted[row] = flow.power_kw, flow.is_predicted
        self.bits[row] = self.bits_of(mask)
        return row

    def _delivers(self, mask: int, total_lps: float) -> bool:
        """Every running pump must add to the flow: a weak one beside a strong one only churns."""
        pumps = mask & self.pump_mask
        if total_lps < (MIN_FLOW_LPS if pumps else 1e-9):
            return False
        if pumps.bit_count() < 2 - self._has_gravity or self._is_listed:
            return True
        others = (mask ^ 1 << place for place in range(self.tank_count, len(self.devices)) if pumps >> place & 1)
        return all(self._total_lps(other) < total_lps * (1 - USEFUL_PUMP_GAIN) for other in others)

    def _total_lps(self, mask: int) -> float:
        if self.balancing:  # net flows would hide what a pump lifts from one storage to another
            return float(self._ask(mask).inflow_lps.sum())
        return float(self.probe(mask)[0] @ self.unit_m3 / 3.6)


def _subsets(mask: int) -> Iterator[int]:
    """In Gray code, so that one device moves at a time."""
    bits, subset = [1 << place for place in range(mask.bit_length()) if mask >> place & 1], 0
    yield subset
    for step in range(1, 1 << len(bits)):
        subset ^= bits[(step & -step).bit_length() - 1]
        yield subset


def _doubled(values: NDArray[_Item]) -> NDArray[_Item]:
    return np.concatenate([values, np.zeros_like(values)])
