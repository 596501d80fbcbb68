"""The survey's decisions, with no clock and no socket: the time and the readings go in, and a state to hold comes out.

A trial holds one state until its flows are known well enough. Between trials the survey fills the tanks that are low,
or waits. choice.py ranks the states, and headroom.py says which of them would neither overfill nor starve a tank.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from planner.flows.learned.measurement import describe
from planner.flows.readings import Interval, Telemetry
from planner.scheme.model import ALL_OFF, DAY_S, Scheme, State
from planner.survey import phrases
from planner.survey.choice import StateSelector
from planner.survey.headroom import TankHeadroom
from planner.survey.record import Step, SurveyRecord
from planner.survey.trial import HISTORY_S, TrialResult, read_trial
from userfiles.errors import InputError
from userfiles.phrase import Phrase

_MAX_TANKS = 120
_TRIES = 3  # for each state
_MAX_ERROR = 0.35  # a trial that had to end is kept if it is no worse than this
_CHOICES = 3  # times the number of tanks: how far down the ranking to look for a state that fits
_RELAX_AFTER_S = 6 * 3600.0  # each time this passes with nothing measured, more states and lower tanks will do
_BLIND_CHECK_S = 90.0  # while neither the model nor the readings know the flow
_LEVEL_AGE_S = 60.0  # a level is the median of the last three readings
_MAX_WAIT_S = 4 * DAY_S


@dataclass(frozen=True)
class TrialSettings:
    """How precise a trial must be, and how long things may take."""

    precision: float = 0.05
    """A trial may end once every flow's standard error is below this share of it."""
    settle_s: float = 120.0
    shortest_s: float = 600.0
    longest_s: float = 3600.0
    look_every_s: float = 300.0
    reading_every_s: int = 15
    """What the nodes are asked for during a trial."""
    lag_s: float = 0.0
    """From an instruction until the devices move."""
    reach_s: float = 1200.0
    """A state that the devices have not taken by then, past the lag, has failed."""


class Instruction(NamedTuple):
    on: State
    check_again_s: float
    """The time at which to ask again."""
    is_trial: bool = False


def check_surveyable(scheme: Scheme) -> None:
    """The survey's model is of one main, whose tanks are drawn only by people."""
    if scheme.balancing_ids:
        cause = f'a survey cannot tell the flows into and out of the balancing reservoir "{scheme.balancing_ids[0]}"'
    elif not scheme.tanks:
        cause = "a bare network has no inlet valves, and so no states to measure"
    elif len(scheme.tanks) > _MAX_TANKS:
        cause = f"a survey takes at most {_MAX_TANKS} tanks"
    else:
        return
    raise InputError(scheme.path or scheme.name, cause, "Plan from an EPANET network.")


class Surveyor:
    def __init__(
        self, scheme: Scheme, record: SurveyRecord, pace: TrialSettings, allowed: Sequence[State] | None = None
    ) -> None:
        """`record` is new or stored. Store `self.record` again after each `decide`."""
        check_surveyable(scheme)
        for tank in scheme.tanks:
            if tank.capacity_m3 * DAY_S < tank.daily_demand_m3 * 3 * pace.shortest_s:
                cause = f'tank "{tank.id}" would fill too quickly for a state to be held'
                raise InputError(scheme.name, cause, "Check its capacity and demand, or measure by hand with --sheet.")
        self._scheme, self._pace, self.record = scheme, pace, record
        self._selector = StateSelector(scheme, record.budget, record.seed, allowed)
        self._ranking: list[State] = []
        self._ranked_at = -math.inf
        self._progress_s: float | None = None
        """When a state was last measured, or the survey took up its work."""
        limits = scheme.limits
        self._dwell_s = float(max(limits.min_slot_s, limits.min_valve_s, limits.min_pump_s))
        self._longest_s = max(pace.longest_s, self._dwell_s)
        self.memory_s = HISTORY_S + self._longest_s + pace.reach_s

    def decide(self, now_s: float, telemetry: Telemetry) -> Instruction | None:
        """None when the survey is over. `telemetry` should reach back `memory_s`."""
        self._update(updated_s=now_s)
        headroom = TankHeadroom(self._scheme, telemetry, self._selector.model, now_s)
        intervals, step = telemetry.intervals(self._scheme), self.record.step
        if step and step.purpose == "trial":
            if instruction := self._continue_trial(step, now_s, telemetry, intervals, headroom):
                return instruction
            step = step.model_copy(update={"purpose": "supply"})
            self._update(step=step)
        self._progress_s = self._progress_s or now_s
        if len(self.record.measurements) < self.record.budget:
            self._update_ranking()
        if reason := self._reason_to_stop(now_s):
            self._update(status=reason, is_finished=True, step=None)
            return None
        headroom.model = self._selector.model
        if step and now_s < step.since_s + self._dwell_s and (check_s := self._next_check_s(step.on, headroom)):
            return Instruction(step.on, min(now_s + check_s, step.since_s + self._dwell_s))
        return self._next(now_s, intervals, headroom)

    def pause(self, status: Phrase, now_s: float) -> None:
        """The plan takes the devices back. A trial under way is forgotten."""
        self._progress_s = None
        self._update(step=None, status=status, updated_s=now_s)

    def _continue_trial(
        self, step: Step, now_s: float, telemetry: Telemetry, intervals: list[Interval], headroom: TankHeadroom
    ) -> Instruction | None:
        """None when the trial has ended, and its result or its failure is in the record."""
        pace, name = self._pace, describe(self._scheme, step.on)
        held = [index for index, one in enumerate(intervals) if one.on == step.on and one.end_s > step.since_s]
        if not held:
            check_s = self._next_check_s(step.on, headroom)
            if check_s and now_s < step.since_s + pace.lag_s + pace.reach_s:
                return Instruction(step.on, now_s + check_s, is_trial=True)
            self._fail(step.on, phrases.NOT_REACHED(state=name))
            return None
        last = max(held, key=lambda index: intervals[index].end_s - intervals[index].start_s)
        length_s = intervals[last].end_s - intervals[last].start_s
        result = read_trial(self._scheme, telemetry, intervals[: last + 1], min(pace.settle_s, length_s / 3))
        is_good = result.error <= pace.precision and length_s >= max(pace.shortest_s, self._dwell_s) - pace.lag_s
        is_held = intervals[-1].on == step.on and now_s < step.since_s + pace.reach_s + self._longest_s
        should_go_on = is_held and not is_good and length_s < self._longest_s
        if should_go_on and (check_s := self._next_check_s(step.on, headroom, result)):
            words = phrases.MEASURING if result.error < 1 else phrases.SETTLING
            self._update(status=words(state=name, minutes=length_s / 60, error=min(result.error, 1)))
            return Instruction(step.on, now_s + check_s, is_trial=True)
        # A trial broken off early by a guard or a power cut is likely to go better another time.
        is_broken_off = intervals[-1].on != step.on and length_s < pace.shortest_s
        if result.error > (pace.precision if is_broken_off else _MAX_ERROR):
            self._fail(step.on, phrases.NOT_HELD(state=name))
            return None
        self._progress_s = now_s
        status = phrases.MEASURED(state=name, error=result.error, minutes=length_s / 60)
        self._update(measurements=(*self.record.measurements, result.measurement), status=status)
        return None

    def _next_check_s(self, on: State, headroom: TankHeadroom, result: TrialResult | None = None) -> float:
        """How long a state can be held before it is checked again; 0 when it must end now."""
        if not on:
            return self._pace.look_every_s
        inflow_lps = headroom.inflow_lps([on])
        if result:
            read, errors = result.measurement.inflow_lps, result.measurement.error_lps
            at_least_lps = [read.get(tank, 0.0) - errors.get(tank, 0.0) for tank in self._scheme.tank_ids]
            inflow_lps = np.maximum(inflow_lps * (result.error > _MAX_ERROR), at_least_lps)
        check_s = min(self._pace.look_every_s, max(headroom.filling_s(inflow_lps)[0] / 10, self._pace.reading_every_s))
        if self._is_exploring and not (result and result.error < _MAX_ERROR):
            check_s = min(check_s, _BLIND_CHECK_S)
        ahead_s = np.array([check_s + min(check_s, _LEVEL_AGE_S) + self._pace.lag_s])
        is_long_enough = result and result.error < 4 * self._pace.precision and self._has_dwelt
        if headroom.overfills(inflow_lps, ahead_s)[0] or (is_long_enough and headroom.starves(inflow_lps, ahead_s)[0]):
            return 0.0
        return max(0.0, min(float(check_s), headroom.supply_left_s - self._pace.lag_s))

    def _next(self, now_s: float, intervals: list[Interval], headroom: TankHeadroom) -> Instruction:
        pace, scheme = self._pace, self._scheme
        unread = [tank for tank, m3 in zip(scheme.tank_ids, headroom.volumes_m3, strict=True) if np.isnan(m3)]
        is_all_known = bool(intervals) and intervals[-1].on is not None and not unread
        if headroom.supply_left_s <= self._dwell_s + pace.lag_s:
            return self._begin("wait", ALL_OFF, headroom, phrases.AWAITS_SUPPLY())
        if is_all_known and (on := self._fitting_trial(now_s - (self._progress_s or now_s), headroom)):
            return self._begin("trial", on, headroom, phrases.GOING_TO(state=describe(scheme, on)))
        if on := self._supply_state(headroom):
            return self._begin("supply", on, headroom, phrases.SUPPLYING(state=describe(scheme, on)))
        no_readings = phrases.AWAITS_LEVELS(tanks=unread) if unread else phrases.AWAITS_NODES()
        return self._begin("wait", ALL_OFF, headroom, phrases.AWAITS_ROOM() if is_all_known else no_readings)

    def _supply_state(self, headroom: TankHeadroom) -> State | None:
        scheme, running, step = self._scheme, self._running_pumps, self.record.step
        pumps = [*(frozenset([pump]) for pump in scheme.pump_ids), frozenset(scheme.pump_ids), running]
        pumps = [on for on in dict.fromkeys(pumps) if (on or not scheme.pumps) and self._starts_left(on, headroom) >= 0]
        # Once water flows it goes on for a while, and the fewer starts are left the longer.
        left = min((self._starts_left(frozenset([pump]), headroom) for pump in running), default=math.inf)
        spare = 0.0 if not step or not step.on else 0.15 + 0.85 / (1 + left)
        for_s = 1.5 * max(self._dwell_s, self._pace.look_every_s) + self._pace.lag_s
        return headroom.supply_state(step.on if step else ALL_OFF, pumps, for_s, spare)

    def _fitting_trial(self, waited_s: float, headroom: TankHeadroom) -> State | None:
        relaxations = int(waited_s / _RELAX_AFTER_S)
        states = self._ranking[: _CHOICES * len(self._scheme.tanks) * 2 ** (relaxations + 2 * self._is_exploring)]
        inflow_lps = headroom.inflow_lps(states)
        wanted_s = max(2.5 * self._pace.shortest_s, self._dwell_s) + self._pace.lag_s
        spans_s = np.minimum(wanted_s, headroom.filling_s(inflow_lps) / 2)
        fits = ~headroom.overfills(inflow_lps, spans_s) & (spans_s <= headroom.supply_left_s)
        if relaxations < 2:  # else the scheme is short of water whatever is done
            fits &= ~headroom.starves(inflow_lps, spans_s)
        fitting = [on for on, is_fit in zip(states, fits, strict=True) if is_fit]
        max_starts = self._scheme.limits.max_pump_starts or 0
        # A start is worth it only when more trials can follow, and half of the day's are kept for supplying the tanks.
        if max_starts and not self._running_pumps and not relaxations and len(fitting) < len(states) / 4:
            return None
        kept = max_starts // 2
        return next((on for on in fitting if not self._starting(on) or self._starts_left(on, headroom) >= kept), None)

    def _reason_to_stop(self, now_s: float) -> Phrase | None:
        done, budget = len(self.record.measurements), self.record.budget
        if done >= budget:
            return phrases.FINISHED(done=done, budget=budget)
        if now_s > (self._progress_s or now_s) + _MAX_WAIT_S:
            return phrases.STALLED(done=done, budget=budget, days=_MAX_WAIT_S // DAY_S, status=self.record.status)
        return None if self._ranking else phrases.EXHAUSTED(done=done, budget=budget)

    def _update_ranking(self) -> None:
        record = self.record
        refused = {on for on in record.failures if record.failures.count(on) >= _TRIES}
        tried = refused | {measurement.on for measurement in record.measurements}
        # One that has failed goes last, so that the others are tried before it is tried again.
        self._ranking = sorted((on for on in self._ranking if on not in tried), key=record.failures.count)
        if not self._ranking or len(tried) >= self._ranked_at + math.ceil(len(self._scheme.tanks) / 6):
            self._ranking, self._ranked_at = self._selector.rank(record.measurements, refused), len(tried)

    def _begin(
        self, purpose: Literal["trial", "supply", "wait"], on: State, headroom: TankHeadroom, status: Phrase
    ) -> Instruction:
        now_s, step = self.record.updated_s, self.record.step
        starts = [start for start in self.record.pump_starts if start[1] >= headroom.midnight_s]
        starts += [(pump, now_s) for pump in sorted(self._starting(on))]
        if purpose == "trial" or not step or step.on != on:
            step = Step(purpose=purpose, on=on, since_s=now_s)
        self._update(step=step, pump_starts=tuple(starts), status=status)
        check_s = self._next_check_s(on, headroom) or self._pace.look_every_s / 10
        return Instruction(on, now_s + check_s, purpose == "trial")

    def _starting(self, on: State) -> State:
        """The pumps that going to this state would start."""
        return on.intersection(self._scheme.pump_ids) - self._running_pumps

    def _starts_left(self, on: State, headroom: TankHeadroom) -> float:
        """The starts left today after going to this state, for whichever of its pumps has fewest."""
        max_starts = self._scheme.limits.max_pump_starts
        starts = [pump for pump, time_s in self.record.pump_starts if time_s >= headroom.midnight_s]
        starts += self._starting(on)
        return math.inf if max_starts is None else max_starts - max(map(starts.count, on), default=0)

    def _fail(self, on: State, status: Phrase) -> None:
        self._update(failures=(*self.record.failures, on), status=status)

    def _update(self, **changes: object) -> None:
        self.record = self.record.model_copy(update=changes)

    @property
    def _running_pumps(self) -> State:
        return self.record.step.on.intersection(self._scheme.pump_ids) if self.record.step else ALL_OFF

    @property
    def _is_exploring(self) -> bool:
        return len(self.record.measurements) < self._selector.exploring_states

    @property
    def _has_dwelt(self) -> bool:
        return self.record.step is None or self.record.updated_s >= self.record.step.since_s + self._dwell_s
