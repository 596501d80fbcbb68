"""The survey's decisions. It has no clock and no socket: give it the time and the telemetry, and do what it says."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from planner.flows.learned.measurement import describe
from planner.flows.readings import Spell, Telemetry
from planner.scheme.model import ALL_OFF, DAY_S, Scheme, State
from planner.survey.choice import Chooser
from planner.survey.headroom import TankHeadroom
from planner.survey.record import Step, SurveyRecord
from planner.survey.trial import HISTORY_S, Reading, read_trial
from userfiles.errors import InputError

_TRIES = 3  # for each state
_WORST_ERROR = 0.35  # a trial that had to end is kept if it is no worse than this
_CHOICES = 3  # for each tank: so many of the best states may go first if the better ones do not fit
_PATIENCE_S = 6 * 3600.0  # each time this passes with nothing measured, more states and lower tanks will do
_WARY_LOOK_S = 90.0  # while neither the model nor the readings know the flow
_LEVEL_AGE_S = 60.0  # a level is the median of the last three readings
_LONGEST_WAIT_S = 4.0 * DAY_S


@dataclass(frozen=True)
class Pace:
    precision: float = 0.05
    """A trial may end once every flow's standard error is below this share of it."""
    settle_s: float = 120.0
    shortest_s: float = 600.0
    longest_s: float = 3600.0
    look_every_s: float = 300.0
    reading_every_s: int = 15
    """What the nodes are asked for during a trial."""
    lag_s: float = 0.0
    """From an order to the devices' moving."""
    reach_s: float = 1200.0
    """A state that the devices have not taken by then, past the lag, has failed."""


class Order(NamedTuple):
    on: State
    look_again_s: float
    """The time at which to ask again."""
    is_trial: bool = False


class Surveyor:
    def __init__(
        self, scheme: Scheme, record: SurveyRecord, pace: Pace, allowed: Sequence[State] | None = None
    ) -> None:
        """`record` is new or stored. Store `self.record` again after each `decide`."""
        for tank in scheme.tanks:
            if tank.capacity_m3 * DAY_S < tank.daily_demand_m3 * 3 * pace.shortest_s:
                cause = f'tank "{tank.id}" would fill too quickly for a state to be held'
                raise InputError(scheme.name, cause, "Check its capacity and demand, or measure by hand with --sheet.")
        self._scheme, self._pace, self.record = scheme, pace, record
        self._chooser = Chooser(scheme, record.budget, record.seed, allowed)
        self._ranking: list[State] = []
        self._ranked_at = -math.inf
        self._progress_s: float | None = None
        """When a state was last measured, or the survey took up its work."""
        limits = scheme.limits
        self._dwell_s = float(max(limits.min_slot_s, limits.min_valve_s, limits.min_pump_s))
        self._longest_s = max(pace.longest_s, self._dwell_s)
        self.memory_s = HISTORY_S + self._longest_s + pace.reach_s

    def decide(self, now_s: float, telemetry: Telemetry) -> Order | None:
        """None when the survey is over. `telemetry` should reach back `memory_s`."""
        self._note(updated_s=now_s)
        outlook = TankHeadroom(self._scheme, telemetry, self._chooser.model, now_s)
        spells, step = telemetry.spells(self._scheme), self.record.step
        if step and step.purpose == "trial":
            if order := self._hold(step, now_s, telemetry, spells, outlook):
                return order
            step = step.model_copy(update={"purpose": "supply"})
            self._note(step=step)
        if reason := self._reason_to_stop(now_s):
            self._note(status=reason, is_finished=True, step=None)
            return None
        outlook.model = self._chooser.model
        if step and now_s < step.since_s + self._dwell_s and (look_s := self._may_last_s(step.on, outlook)):
            return Order(step.on, min(now_s + look_s, step.since_s + self._dwell_s))
        return self._next(now_s, spells, outlook)

    def pause(self, status: str, now_s: float) -> None:
        """The devices are no longer the survey's to work. A trial under way is forgotten."""
        self._progress_s = None
        self._note(step=None, status=status, updated_s=now_s)

    def _hold(
        self, step: Step, now_s: float, telemetry: Telemetry, spells: list[Spell], outlook: TankHeadroom
    ) -> Order | None:
        """Go on with a trial, or end it and note the result."""
        pace, name = self._pace, describe(self._scheme, step.on)
        held = [index for index, spell in enumerate(spells) if spell.on == step.on and spell.end_s > step.since_s]
        if not held:
            look_s = self._may_last_s(step.on, outlook)
            if look_s and now_s < step.since_s + pace.lag_s + pace.reach_s:
                return Order(step.on, now_s + look_s, is_trial=True)
            self._fail(step.on, f"The devices did not go to {name}.")
            return None
        last = max(held, key=lambda index: spells[index].end_s - spells[index].start_s)
        length_s = spells[last].end_s - spells[last].start_s
        reading = read_trial(self._scheme, telemetry, spells[: last + 1], min(pace.settle_s, length_s / 3))
        is_good = reading.error <= pace.precision and length_s >= max(pace.shortest_s, self._dwell_s) - pace.lag_s
        is_held = spells[-1].on == step.on and now_s < step.since_s + pace.reach_s + self._longest_s
        if (
            is_held
            and not is_good
            and length_s < self._longest_s
            and (look_s := self._may_last_s(step.on, outlook, reading))
        ):
            known = f"within {reading.error:.0%}" if reading.error < 1 else "settling"
            self._note(status=f"Measuring {name}: {length_s / 60:.0f} min, {known}.")
            return Order(step.on, now_s + look_s, is_trial=True)
        # A trial broken off early by a guard or a power cut is likely to go better another time.
        is_broken_off = spells[-1].on != step.on and length_s < pace.shortest_s
        if reading.error > (pace.precision if is_broken_off else _WORST_ERROR):
            self._fail(step.on, f"{name} could not be held and read for long enough.")
            return None
        self._progress_s = now_s
        status = f"Measured {name} within {reading.error:.0%} in {length_s / 60:.0f} min."
        self._note(measurements=(*self.record.measurements, reading.measurement), status=status)
        return None

    def _may_last_s(self, on: State, outlook: TankHeadroom, reading: Reading | None = None) -> float:
        """How long until the next look at a state that may go on; 0 when it must end."""
        if not on:
            return self._pace.look_every_s
        inflow_lps = outlook.inflow_lps([on])
        if reading:
            read, errors = reading.measurement.inflow_lps, reading.measurement.error_lps
            at_least_lps = [read.get(tank, 0.0) - errors.get(tank, 0.0) for tank in self._scheme.tank_ids]
            inflow_lps = np.maximum(inflow_lps * (reading.error > _WORST_ERROR), at_least_lps)
        look_s = min(self._pace.look_every_s, max(outlook.filling_s(inflow_lps)[0] / 10, self._pace.reading_every_s))
        if len(self.record.measurements) < self._chooser.exploring and not (reading and reading.error < _WORST_ERROR):
            look_s = min(look_s, _WARY_LOOK_S)
        ahead_s = np.array([look_s + min(look_s, _LEVEL_AGE_S) + self._pace.lag_s])
        is_long_enough = reading and reading.error < 4 * self._pace.precision and self._has_dwelt
        if outlook.overfills(inflow_lps, ahead_s)[0] or (is_long_enough and outlook.starves(inflow_lps, ahead_s)[0]):
            return 0.0
        return max(0.0, min(float(look_s), outlook.supply_left_s - self._pace.lag_s))

    def _next(self, now_s: float, spells: list[Spell], outlook: TankHeadroom) -> Order:
        pace, scheme = self._pace, self._scheme
        unread = [tank for tank, m3 in zip(scheme.tank_ids, outlook.volumes_m3, strict=True) if np.isnan(m3)]
        is_all_known = bool(spells) and spells[-1].on is not None and not unread
        if outlook.supply_left_s <= self._dwell_s + pace.lag_s:
            return self._begin("wait", ALL_OFF, outlook, "Waiting for the supply hours.")
        if is_all_known and (on := self._fitting_trial(now_s - (self._progress_s or now_s), outlook)):
            return self._begin("trial", on, outlook, f"Going to {describe(scheme, on)}.")
        if on := self._supply_state(outlook):
            return self._begin("supply", on, outlook, f"Filling low tanks between trials: {describe(scheme, on)}.")
        awaited = "room in the tanks" if is_all_known else f"readings from {', '.join(unread) or 'every node'}"
        return self._begin("wait", ALL_OFF, outlook, f"Waiting for {awaited}.")

    def _supply_state(self, outlook: TankHeadroom) -> State | None:
        scheme, running, step = self._scheme, self._running_pumps, self.record.step
        pumps = [*(frozenset([pump]) for pump in scheme.pump_ids), frozenset(scheme.pump_ids), running]
        pumps = [on for on in dict.fromkeys(pumps) if (on or not scheme.pumps) and self._starts_left(on, outlook) >= 0]
        # Once water flows it goes on for a while, and the fewer starts are left the longer.
        left = min((self._starts_left(frozenset([pump]), outlook) for pump in running), default=math.inf)
        spare = 0.0 if not step or not step.on else 0.15 + 0.85 / (1 + left)
        for_s = 1.5 * max(self._dwell_s, self._pace.look_every_s) + self._pace.lag_s
        return outlook.supply_state(step.on if step else ALL_OFF, pumps, for_s, spare)

    def _fitting_trial(self, waited_s: float, outlook: TankHeadroom) -> State | None:
        impatience = int(waited_s / _PATIENCE_S)
        is_exploring = len(self.record.measurements) < self._chooser.exploring
        states = self._ranking[: _CHOICES * len(self._scheme.tanks) * 2 ** (impatience + 2 * is_exploring)]
        inflow_lps = outlook.inflow_lps(states)
        wanted_s = max(2.5 * self._pace.shortest_s, self._dwell_s) + self._pace.lag_s
        spans_s = np.minimum(wanted_s, outlook.filling_s(inflow_lps) / 2)
        fits = ~outlook.overfills(inflow_lps, spans_s) & (spans_s <= outlook.supply_left_s)
        if impatience < 2:  # else the scheme is short of water whatever is done
            fits &= ~outlook.starves(inflow_lps, spans_s)
        fitting = [on for on, is_fit in zip(states, fits, strict=True) if is_fit]
        most = self._scheme.limits.max_pump_starts or 0
        # A start is worth it only when more trials can follow, and half of the day's are kept for supplying the tanks.
        if most and not self._running_pumps and not impatience and len(fitting) < len(states) / 4:
            return None
        kept = most // 2
        return next((on for on in fitting if not self._starting(on) or self._starts_left(on, outlook) >= kept), None)

    def _reason_to_stop(self, now_s: float) -> str | None:
        """It also brings the ranking up to date."""
        record = self.record
        done = f"Measured {len(record.measurements)} of {record.budget} states"
        if len(record.measurements) >= record.budget:
            return f"{done}."
        self._progress_s = self._progress_s or now_s
        if now_s > self._progress_s + _LONGEST_WAIT_S:
            return f"{done}, and stopped after {_LONGEST_WAIT_S / DAY_S:.0f} days without another. {record.status}"
        refused = {on for on in record.failures if record.failures.count(on) >= _TRIES}
        closed = refused | {measurement.on for measurement in record.measurements}
        # One that has failed goes last, so that the others are tried before it is tried again.
        self._ranking = sorted((on for on in self._ranking if on not in closed), key=record.failures.count)
        if not self._ranking or len(closed) >= self._ranked_at + math.ceil(len(self._scheme.tanks) / 6):
            self._ranking, self._ranked_at = self._chooser.ranked(record.measurements, refused), len(closed)
        return None if self._ranking else f"{done}: there are no others to try."

    def _begin(
        self, purpose: Literal["trial", "supply", "wait"], on: State, outlook: TankHeadroom, status: str
    ) -> Order:
        now_s, step = self.record.updated_s, self.record.step
        starts = [start for start in self.record.pump_starts if start[1] >= outlook.midnight_s]
        starts += [(pump, now_s) for pump in sorted(self._starting(on))]
        if purpose == "trial" or not step or step.on != on:
            step = Step(purpose=purpose, on=on, since_s=now_s)
        self._note(step=step, pump_starts=tuple(starts), status=status)
        look_s = self._may_last_s(on, outlook) or self._pace.look_every_s / 10
        return Order(on, now_s + look_s, purpose == "trial")

    def _starting(self, on: State) -> State:
        return on.intersection(self._scheme.pump_ids) - self._running_pumps

    def _starts_left(self, on: State, outlook: TankHeadroom) -> float:
        """Today's, after going to this state, for whichever of its pumps has fewest."""
        most = self._scheme.limits.max_pump_starts
        starts = [pump for pump, time_s in self.record.pump_starts if time_s >= outlook.midnight_s]
        starts += self._starting(on)
        return math.inf if most is None else most - max(map(starts.count, on), default=0)

    def _fail(self, on: State, status: str) -> None:
        self._note(failures=(*self.record.failures, on), status=status)

    def _note(self, **changes: object) -> None:
        self.record = self.record.model_copy(update=changes)

    @property
    def _running_pumps(self) -> State:
        return self.record.step.on.intersection(self._scheme.pump_ids) if self.record.step else ALL_OFF

    @property
    def _has_dwelt(self) -> bool:
        return self.record.step is None or self.record.updated_s >= self.record.step.since_s + self._dwell_s
