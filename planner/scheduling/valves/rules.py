"""When each device may be on, and how often it may switch."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from planner.arrays import Bools, Floats, Ints
from planner.scheduling.plan import Plan
from planner.scheduling.request import Hold, Situation
from planner.scheduling.valves.states import IDLE, NO_STATE, States
from planner.scheme.horizon import Horizon
from planner.scheme.model import DAY_S, Scheme

SECOND_H = 1 / 3600


class Zone(NamedTuple):
    """A stretch of time over which the same states are allowed."""

    may_supply: bool
    held_on: int
    held_off: int


@dataclass(frozen=True)
class Boundary:
    """How the devices stand just outside one end of the horizon."""

    bits: Bools | None
    """None when it is not known."""
    quiet_h: Floats
    """For each device, how far into the horizon it must stay so."""
    pump_starts: Ints
    """Starts out there that count against the same day."""


class Spacing(NamedTuple):
    """What an order of states asks of its switching times: bounds, and t[later] - t[earlier] >= least_h."""

    earliest_h: Floats
    latest_h: Floats
    earlier: Ints
    later: Ints
    min_h: Floats
    valve_moves: int
    pump_moves: int
    pump_starts: Bools
    """[slot, pump]"""


class Rules:
    def __init__(
        self, scheme: Scheme, horizon: Horizon, states: States, situation: Situation | None, repeating: Plan | None
    ) -> None:
        limits, self.states, self._tanks = scheme.limits, states, len(scheme.tanks)
        self.length_h = horizon.length_s / 3600
        self.is_cyclic, self.is_loosened, self._is_free = situation is None, False, False
        self.min_slot_h = min(limits.min_slot_s / 3600, self.length_h)
        runs_s = [limits.min_valve_s] * len(scheme.tanks) + [limits.min_pump_s] * len(scheme.pumps)
        self.min_run_h = np.minimum(np.array(runs_s) / 3600, self.length_h)
        self.max_starts = limits.max_pump_starts
        self.midnight_h = horizon.next_midnight_s / 3600
        self._find_zones(horizon, situation.holds if situation else ())
        self.before = self._boundary_before(scheme, situation)
        self.after = self._boundary_after(scheme, horizon, repeating)
        self.fill_h = np.array([pump.fill_s for pump in scheme.pumps], float) / 3600
        self.has_filling = bool(self.fill_h.any())
        ran_s = [situation.held_s.get(pump, np.inf) if situation else np.inf for pump in scheme.pump_ids]
        self.fill_left_h = (self.fill_h - np.array(ran_s) / 3600).clip(0)

    def _find_zones(self, horizon: Horizon, holds: tuple[Hold, ...]) -> None:
        cut = horizon.cut_at(np.array([edge for hold in holds for edge in (hold.start_s, hold.end_s)], float))
        self.zones: list[Zone] = []
        edges_h = []
        for start_s, may_supply in zip(cut.edges_s, cut.may_supply, strict=False):
            held = {hold.device: hold.is_on for hold in holds if hold.start_s <= start_s < hold.end_s}
            held_on = self.states.mask_of(device for device, is_on in held.items() if is_on)
            zone = Zone(bool(may_supply), held_on, self.states.mask_of(held) ^ held_on)
            if not self.zones or zone != self.zones[-1]:
                self.zones.append(zone)
                edges_h.append(start_s / 3600)
        self.zone_edges_h = np.array([*edges_h, self.length_h])
        self.held_on = np.array([self.states.bits_of(zone.held_on) for zone in self.zones])
        self.held_off = np.array([self.states.bits_of(zone.held_off) for zone in self.zones])
        self.has_holds = bool(self.held_on.any() or self.held_off.any())
        self._may_supply = np.array([zone.may_supply for zone in self.zones])
        for zone in self.zones:
            if zone.may_supply:
                self.seed_states(zone)
        self._may_idle: dict[int, Bools] = {}
        for main in {-1, *self.states.main_masks}:
            is_forced = np.array([bool(zone.held_on & self.states.starter_mask & main) for zone in self.zones])
            self._may_idle[main] = np.zeros(len(self.zones), bool)
            self._may_idle[main] = ~(is_forced & self.allowed(self.states.rows_of(main), main).any(axis=0))

    def seed_states(self, zone: Zone) -> list[int]:
        """Every valve open, with each pump alone and with more and more of them."""
        places = range(self._tanks, len(self.states.devices))
        choices = {1 << place for place in places} | {self.states.pump_mask & (2 << place) - 1 for place in places}
        choices |= {0} if self.states.starter_mask != self.states.pump_mask else set()
        masks = ((self.states.valve_mask | pumps | zone.held_on) & ~zone.held_off for pumps in sorted(choices))
        return [row for mask in masks if (row := self.states.find(mask)) not in (NO_STATE, IDLE)]

    def zone_at(self, time_h: Floats) -> Ints:
        return np.searchsorted(self.zone_edges_h[1:-1], time_h, side="right")

    def allowed(self, rows: Ints, main: int = -1) -> Bools:
        """[state, zone]. Only the holds on the devices of `main` count, which by default is all of them."""
        allowed = np.tile(self._may_supply, (len(rows), 1))
        if self.has_holds:
            bits = self.states.bits[rows].astype(np.float32)
            held_on = self.held_on & self.states.bits_of(main)
            allowed &= bits @ self.held_off.T + (1 - bits) @ held_on.T == 0
        allowed[rows == IDLE] = self._may_idle[main]
        return allowed

    def positions(self, rows: Ints) -> Bools:
        """[slot, device]. While the pumps rest, valves stay as they were, where that can be."""
        bits = self.states.bits[rows]
        if len(stays := np.flatnonzero(self.states.may_idle_open)):
            for slot in np.flatnonzero(rows == IDLE):
                if slot or self.is_cyclic:
                    bits[slot, stays] = bits[slot - 1, stays]
                elif self.before.bits is not None:
                    bits[slot, stays] = self.before.bits[stays]
                elif len(rows) > 1:
                    bits[slot, stays] = bits[1, stays]
        return bits

    def switchings(self, rows: Ints) -> Bools:
        """[boundary, device], from the start of the horizon to its end. A repeating day's midnight counts once."""
        bits = self.positions(rows)
        before = bits[-1] if self.is_cyclic else bits[0] if self.before.bits is None else self.before.bits
        after = bits[-1] if self.after.bits is None else self.after.bits
        padded = np.concatenate([before[None], bits, after[None]])
        switched: Bools = padded[1:] != padded[:-1]
        return switched

    def filling_h(self, rows: Ints, before: Bools | None = None) -> Floats:
        """[slot, tank]: how long the main takes to fill, where a slot starts the first of the tank's pumps.

        The slots follow `before`, or else what comes before the horizon.
        """
        is_path, pumps = self.states.is_path, self.states.bits[rows, self._tanks :]
        ran = self.before.bits if before is None else before
        ran = ran[self._tanks :] if ran is not None else pumps[-1] & self.is_cyclic
        was_fed = np.vstack([ran, pumps[:-1]]) @ is_path.T
        filling_h: Floats = (pumps[:, None] * is_path * self.fill_h).max(axis=2) * ~was_fed
        if before is None and not self.is_cyclic:
            left_h = np.where(is_path & ran, self.fill_left_h, np.inf).min(axis=1)
            filling_h[0] = np.where(was_fed[0] & (is_path @ pumps[0]), left_h, filling_h[0])
        return filling_h

    def spacing(self, rows: Ints, times_h: Floats) -> Spacing | None:
        """None when no times near these can be right for this order."""
        count, switched = len(rows), self.switchings(rows)
        earliest_h, latest_h = np.zeros(count + 1), np.full(count + 1, self.length_h)
        earliest_h[-1], latest_h[0] = self.length_h, 0.0
        min_h = np.full(count, self.min_slot_h)
        filling_h = self.filling_h(rows).max(axis=1) if self.has_filling else 0.0
        if (len(self.zones) > 1 or self.has_holds or not self._may_supply[0]) and not self._keep_in_zones(
            rows, times_h, earliest_h, latest_h, min_h
        ):
            return None
        if not self.is_cyclic:
            earliest_h = np.maximum(earliest_h, (switched * self.before.quiet_h).max(axis=1))
            latest_h = np.minimum(latest_h, self.length_h - (switched * self.after.quiet_h).max(axis=1))
            if self.before.bits is not None and not switched[0].any():
                min_h[0] = min(min_h[0], max(self.before.quiet_h.min(), SECOND_H))
        min_h = np.maximum(min_h, filling_h)  # so that what a start loses does not depend on the times
        if (earliest_h > latest_h + 1e-9).any():
            return None
        earlier, later = np.arange(count), np.arange(1, count + 1)
        if self.min_run_h.max() > self.min_slot_h or self.has_holds:
            began, ended, run_h = self._runs(switched, times_h)
            earlier, later, min_h = np.append(earlier, began), np.append(later, ended), np.append(min_h, run_h)
        moves = switched.sum(axis=0)
        starts = switched[:-1, self._tanks :] & self.states.bits[rows, self._tanks :]
        if not self.is_cyclic and self.before.bits is None:
            starts[0] = self.states.bits[rows[0], self._tanks :]
        valve_moves, pump_moves = int(moves[: self._tanks].sum()), int(moves[self._tanks :].sum())
        return Spacing(earliest_h, latest_h, earlier, later, min_h, valve_moves, pump_moves, starts)

    def starts_too_often(self, pump_starts: Bools, times_h: Floats, last_row: int) -> bool:
        if self.max_starts is None:
            return False
        is_today = times_h[:-1] < self.midnight_h
        today, tomorrow = pump_starts[is_today].sum(axis=0), pump_starts[~is_today].sum(axis=0)
        last_day = today if self.midnight_h >= self.length_h else tomorrow
        if self.after.bits is not None and self.after.pump_starts.any():
            last_day += (self.after.bits & ~self.states.bits[last_row])[self._tanks :]
        left_today = np.maximum(self.max_starts - self.before.pump_starts, 0)
        return bool(
            (today > left_today).any()
            or (tomorrow > self.max_starts).any()
            or (last_day > np.maximum(self.max_starts - self.after.pump_starts, 0)).any()
        )

    def loosen(self) -> None:
        """The last resort, when held devices leave no order of states that keeps the switching limits."""
        if self.has_filling and self.has_holds:  # a held run may be shorter than the main takes to fill
            self.fill_h, self.fill_left_h, self.has_filling = 0 * self.fill_h, 0 * self.fill_left_h, False
            return
        if self.after.bits is not None:  # the join a day ahead is planned again long before it comes
            self.after = self._free_boundary()
            return
        if self._is_free:
            raise RuntimeError("no order of states fits the held devices, even with no switching limits")
        if self.is_loosened or self.is_cyclic:
            self._is_free = True
            self.min_slot_h, self.min_run_h, self.max_starts = SECOND_H, 0 * self.min_run_h, None
        self.before, self.after = self._free_boundary(), self._free_boundary()
        self.is_loosened = True

    def _keep_in_zones(self, rows: Ints, times_h: Floats, earliest_h: Floats, latest_h: Floats, min_h: Floats) -> bool:
        middles_h = (times_h[:-1] + times_h[1:]) / 2
        barred = ~self.allowed(rows)
        if barred[np.arange(len(rows)), self.zone_at(middles_h)].any():
            return False
        starts_h, ends_h = self.zone_edges_h[:-1], self.zone_edges_h[1:]
        from_h = np.where(barred & (ends_h <= middles_h[:, None]), ends_h, 0.0).max(axis=1)
        to_h = np.where(barred & (starts_h > middles_h[:, None]), starts_h, self.length_h).min(axis=1)
        earliest_h[:-1] = from_h
        latest_h[1:] = to_h
        if self.has_holds:  # a held device switches when it will, however soon after another
            np.minimum(min_h, np.where(to_h - from_h < 2 * min_h, SECOND_H, min_h), out=min_h)
        return True

    def _runs(self, switched: Bools, times_h: Floats) -> tuple[Ints, Ints, Floats]:
        """The two ends of each run that a device spends on or off, and its least length."""
        if not self.is_cyclic and self.before.bits is None:
            switched = switched.copy()
            switched[[0, -1]] = True  # whatever comes before and after, the limits then hold across the join
        device, earlier = np.nonzero(switched.T)
        is_last = np.append(device[1:] != device[:-1], True)[: len(device)]
        later = np.roll(earlier, -1)
        min_h = self.min_run_h[device]
        keep = min_h > (0 if self.has_holds else self.min_slot_h)
        if self.is_cyclic:
            later[is_last] = earlier[np.roll(is_last, 1)]
            min_h = min_h - is_last * self.length_h
        else:
            keep &= ~is_last
        if self.has_holds:
            held_so_far = np.vstack([np.zeros(len(self.min_run_h)), np.cumsum(self.held_on | self.held_off, axis=0)])
            first, last = self.zone_at(times_h[earlier] - SECOND_H), self.zone_at(times_h[later] + SECOND_H)
            keep &= held_so_far[last + 1, device] == held_so_far[first, device]
        return earlier[keep], later[keep], min_h[keep]

    def _free_boundary(self) -> Boundary:
        return Boundary(None, np.zeros(len(self.min_run_h)), np.zeros(len(self.min_run_h) - self._tanks, np.intp))

    def _boundary_before(self, scheme: Scheme, situation: Situation | None) -> Boundary:
        if situation is None:
            return self._free_boundary()
        starts = np.array([situation.starts_today.get(pump, 0) for pump in scheme.pump_ids], np.intp)
        if situation.on is None:
            return Boundary(None, np.zeros(len(self.min_run_h)), starts)
        held_h = np.array([situation.held_s.get(device, np.inf) for device in self.states.devices]) / 3600
        quiet_h = np.maximum(np.maximum(self.min_run_h - held_h, self.min_slot_h - held_h.min()), 0)
        mask = self.states.mask_of(situation.on)
        if (row := self.states.find(mask)) not in (NO_STATE, IDLE):  # no limit is worth an overflow
            room_m3 = np.array(
                [max(tank.capacity_m3 - situation.volumes_m3.get(tank.id, 0), 0) for tank in scheme.tanks]
            )
            fill_m3_per_h = self.states.fill[row] * self.states.unit_m3
            first_full_h = (room_m3[fill_m3_per_h > 0] / fill_m3_per_h[fill_m3_per_h > 0]).min()
            run_left_h = np.minimum(self.min_run_h - held_h, room_m3.sum() / fill_m3_per_h.clip(0).sum())
            quiet_h = np.minimum(quiet_h, first_full_h)
            quiet_h[self._tanks :] = np.maximum(quiet_h, run_left_h)[self._tanks :]
        return Boundary(self.states.bits_of(mask), self._possible(quiet_h, mask, forwards=True), starts)

    def _boundary_after(self, scheme: Scheme, horizon: Horizon, repeating: Plan | None) -> Boundary:
        if repeating is None or self.before.bits is None:
            return self._free_boundary()
        clock_s = horizon.end_clock_s
        on = repeating.on_at(clock_s)
        stays_h = (
            np.array(
                [
                    min(
                        ((s.start_s - clock_s) % DAY_S for s in repeating.slots if (device in s.on) != (device in on)),
                        default=DAY_S,
                    )
                    for device in self.states.devices
                ]
            )
            / 3600
        )
        quiet_h = np.maximum(np.maximum(self.min_run_h - stays_h, self.min_slot_h - stays_h.min()), 0)
        starts = [sum(0 < clock_s < start_s for start_s, _ in repeating.on_intervals(pump)) for pump in scheme.pump_ids]
        mask = self.states.mask_of(on)
        return Boundary(
            self.states.bits_of(mask), self._possible(quiet_h, mask, forwards=False), np.array(starts, np.intp)
        )

    def _possible(self, quiet_h: Floats, mask: int, *, forwards: bool) -> Floats:
        """A state need not last past the point where it is not allowed, and one that is unknown need not at all."""
        row = self.states.find(mask)
        if row == NO_STATE and self.states.pump_mask and not mask & self.states.pump_mask:
            return quiet_h * self.states.bits_of(self.states.pump_mask)
        if row == NO_STATE:
            return np.zeros_like(quiet_h)
        barred = np.flatnonzero(~self.allowed(np.array([row]))[0])
        if len(barred):
            free_h = self.zone_edges_h[barred[0]] if forwards else self.length_h - self.zone_edges_h[barred[-1] + 1]
            quiet_h = np.minimum(quiet_h, free_h)
        return np.minimum(quiet_h, self.length_h / 2)
