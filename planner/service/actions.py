"""What operators and surveys can ask for. Each may be called from any process, and is logged with who asked.

They change only the database; the running service acts on it within a second or so.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from functools import partial

from sqlalchemy import delete

from agent.protocol.downlink import LONGEST_OVERRIDE_S, Action
from planner.forecast.weather import COMING_DAYS, MAX_VARIABLES, PAST_DAYS, WEATHER, WeatherLog, hours_kept
from planner.scheme.model import DAY_S, Control, DeviceKind
from planner.service import phrases, queries
from planner.service.control import turns
from planner.service.control.commands import cancel_override, queue_command
from planner.service.control.context import Job, SchemeContext
from planner.service.control.decide import begin_rollout
from planner.service.control.levels import check_band
from planner.service.control.positions import turn_of
from planner.service.control.state import Announcement, Override, Reason, SurveyHold, Task, Trigger
from planner.service.control.undo import can_undo, undo_answer
from planner.service.engine import Engine
from planner.service.jobs.inputs import PlanRequest
from planner.service.jobs.request import build_request
from planner.service.queries import BY_EYE
from planner.store import tables
from planner.store.database import upsert
from userfiles.errors import InputError, suggest
from userfiles.phrase import Phrase

_MAX_AHEAD_S = 31 * DAY_S
_MAX_ANNOUNCEMENTS = 100
_CORRECTION_S = 180


class ActionRefused(InputError):
    """A bad argument. The action has changed nothing."""

    def __init__(self, place: str, cause: Phrase, remedy: Phrase) -> None:
        super().__init__(place, str(cause), str(remedy))
        self.cause_phrase, self.remedy_phrase = cause, remedy


class Actions:
    """One person's actions on one scheme at one moment."""

    def __init__(self, engine: Engine, scheme: str, actor: str, now_s: float) -> None:
        _check_name("scheme", scheme, engine.sites)
        self._engine, self._site, self._actor, self._now_s = engine, engine.sites[scheme], actor, int(now_s)
        self._switched = [device for device, kind in self._site.scheme.devices.items() if kind != DeviceKind.RESERVOIR]
        self._switched += self._site.outlet_nodes
        self._lock = partial(engine.context, scheme, now_s)

    def replan(self) -> None:
        """It also gives failed devices another chance."""
        with self._lock() as (_, context):
            failed = {device for device, fault in context.state.faults.items() if fault.until_s > context.now_s}
            failed -= {*self._site.tasked}
            for pump in sorted(context.layout.pumps.keys() & (failed | context.state.outages.keys())):
                queue_command(context, context.node_of(pump), Action.RESET, pump)
            context.state.faults.clear()
            self._log(context, "replan", phrases.ASKED_FOR_REPLAN(actor=self._actor), replan_after_s=0)

    def override(self, device: str, is_on: bool, until_s: float) -> None:
        """It is pending until its `stage` in the scheme's state is CONFIRMED. A radio valve's becomes a task."""
        _check_name("device", device, self._switched)
        if device in self._site.floats:
            raise ActionRefused(device, phrases.IS_FLOAT(), phrases.ISOLATE())
        if device in self._site.scheme.worked_by(Control.HAND):
            raise ActionRefused(device, phrases.NOT_SWITCHED(), phrases.TURN_AND_REPORT())
        self._check_end(until_s, LONGEST_OVERRIDE_S)
        words = phrases.OVERRODE_ON if is_on else phrases.OVERRODE_OFF
        with self._lock() as (_, context):
            cancel_override(context, device)
            context.state.overrides.append(Override(device, is_on, int(until_s), self._actor))
            self._log(context, "override", words(actor=self._actor, device=device, until_s=int(until_s)), device)

    def cancel_override(self, device: str) -> None:
        _check_name("device", device, self._switched)
        with self._lock() as (_, context):
            cancel_override(context, device)
            self._log(context, "cancel_override", phrases.CANCELLED_OVERRIDE(actor=self._actor, device=device), device)

    def set_in_service(self, tank: str, is_in_service: bool) -> None:
        _check_name("tank", tank, self._site.scheme.tank_ids)
        words = phrases.PUT_IN_SERVICE if is_in_service else phrases.TOOK_OUT_OF_SERVICE
        with self._lock() as (_, context):
            others = [other for other in context.state.out_of_service if other != tank]
            context.state.out_of_service = others if is_in_service else [*others, tank]
            self._log(context, "service", words(actor=self._actor, tank=tank), tank, replan_after_s=0)

    def preview(self, announcement: Announcement) -> PlanRequest:
        """Give this to `make_plan` to see the plan that `announce` would lead to. Nothing is stored."""
        self._check_announcement(announcement)
        if self._site.flows is None:
            raise ActionRefused(self._site.id, phrases.NO_FLOWS(), phrases.SURVEY_FIRST())
        with self._engine.database.begin() as connection:
            context = self._engine.read_context(connection, self._site.id, self._now_s)
            context.state.announcements.append(announcement)
            words = phrases.PREVIEW_CUT if announcement.tank is None else phrases.PREVIEW_DEMAND
            reasons = [Reason(Trigger.OPERATOR, context.localised(words(**vars(announcement))))]
            return build_request(connection, context, self._site.flows, Job(self._site.id, 0), reasons)

    def announce(self, announcement: Announcement) -> None:
        self._check_announcement(announcement)
        words = phrases.ANNOUNCED_CUT if announcement.tank is None else phrases.ANNOUNCED_DEMAND
        with self._lock() as (_, context):
            if len(context.state.announcements) >= _MAX_ANNOUNCEMENTS:
                raise ActionRefused("notice", phrases.TOO_MANY(count=_MAX_ANNOUNCEMENTS), phrases.WITHDRAW_ONE())
            if announcement not in context.state.announcements:
                context.state.announcements.append(announcement)
            phrase = words(actor=self._actor, **vars(announcement))
            self._log(context, "announce", phrase, announcement.tank, replan_after_s=0)

    def withdraw(self, announcement: Announcement) -> None:
        words = phrases.WITHDREW_CUT if announcement.tank is None else phrases.WITHDREW_DEMAND
        with self._lock() as (_, context):
            if announcement not in context.state.announcements:
                raise ActionRefused("notice", phrases.NOT_ANNOUNCED(), phrases.SEE_LIST())
            context.state.announcements.remove(announcement)
            phrase = words(actor=self._actor, **vars(announcement))
            self._log(context, "withdraw_notice", phrase, announcement.tank, replan_after_s=0)

    def enter_level(self, tank: str, volume_m3: float, at_s: float | None = None) -> None:
        """A level read by eye, at `at_s` or else now. It replaces one of just before, which was a slip.

        It stands until the next reading. The replan waits a little, for more may follow.
        """
        at_s = self._past_s(at_s)
        capacities_m3 = {storage.id: storage.capacity_m3 for storage in self._site.scheme.storages}
        _check_name("tank", tank, capacities_m3)
        if not 0 <= volume_m3 <= 1.1 * capacities_m3[tank]:
            remedy = phrases.GIVE_LEVEL(capacity_m3=capacities_m3[tank])
            raise ActionRefused(tank, phrases.BAD_LEVEL(volume_m3=volume_m3), remedy)
        row = {"scheme": self._site.id, "node": "", "stream": BY_EYE, "seq": at_s, "device": tank}
        row |= {"time_s": at_s, "stored_s": self._now_s, "is_time_guessed": False, "volume_m3": volume_m3}
        slips = delete(tables.readings).filter_by(scheme=self._site.id, device=tank, stream=BY_EYE, is_on=None)
        with self._lock() as (connection, context):
            connection.execute(slips.where(tables.readings.c.time_s.between(at_s - _CORRECTION_S, at_s)))
            upsert(connection, tables.readings, [row])
            phrase = phrases.ENTERED_LEVEL(actor=self._actor, tank=tank, volume_m3=volume_m3)
            is_routine = tank in (*self._site.tasked, *self._site.floats) and tank in context.state.bands
            wait_s = context.settings.debounce_s
            self._log(context, "enter_level", phrase, tank, replan_after_s=None if is_routine else wait_s)
            if is_routine:  # one plan waits for the rest of the round, unless this level cannot
                context.request_replan(Trigger.LEVEL, phrases.LEVELS_READ(), context.settings.replan_gap_s)
                started_s = context.state.planned_s + context.settings.lead_s  # a band says nothing before its plan
                check_band(context, tank, max(at_s, started_s), volume_m3, wait_s)

    def confirm_task(self, task_id: int, at_s: float | None = None) -> None:
        """The turn was made, at `at_s` or else now. It counts even if a replan has replaced the task, but only once."""
        at_s = self._past_s(at_s)
        with self._lock() as (_, context):
            task, turn = _task_and_turn(context, task_id)
            if turns.confirm_turn(context, task, at_s):
                phrase = phrases.CONFIRMED_TURN(actor=self._actor, turn=turn, at_s=at_s)
                self._log(context, "confirm_task", phrase, task.device)

    def fail_task(self, task_id: int) -> None:
        """The turn cannot be made. It changes nothing if the task is done, or has failed already."""
        with self._lock() as (_, context):
            task, turn = _task_and_turn(context, task_id)
            if turns.fail_turn(context, task):
                self._log(context, "fail_task", phrases.FAILED_TURN(actor=self._actor, turn=turn), task.device)

    def undo_task(self, task_id: int) -> None:
        """Takes back `confirm_task` or `fail_task`. It changes nothing if the task is pending."""
        with self._lock() as (_, context):
            task, turn = _task_and_turn(context, task_id)
            if task.is_pending:
                return
            if not can_undo(context, task):
                raise ActionRefused("task", phrases.CANNOT_UNDO(), phrases.REPORT_INSTEAD())
            undo_answer(context, task)
            self._log(context, "undo_task", phrases.UNDID_ANSWER(actor=self._actor, turn=turn), task.device)

    def report_position(self, device: str, is_on: bool, at_s: float | None = None) -> None:
        """Where a hand or radio device stood, at `at_s` or else now, whatever the plan says."""
        _check_name("device", device, (*self._site.tasked, *self._site.hand_outlets))
        words = phrases.REPORTED_ON if is_on else phrases.REPORTED_OFF
        with self._lock() as (_, context):
            turns.report_position(context, device, is_on, self._past_s(at_s))
            self._log(context, "report_position", words(actor=self._actor, device=device), device)

    def enter_weather(self, start_s: int, hourly: Mapping[str, Sequence[float | None]]) -> None:
        """It makes no replan: the next plan's forecast takes it up."""
        scheme, given = self._site.id, hours_kept(start_s, hourly, self._now_s)
        if not any(given.values()):
            remedy = phrases.GIVE_HOURS(past_days=PAST_DAYS, coming_days=COMING_DAYS)
            raise ActionRefused("hourly", phrases.NO_USEFUL_HOURS(), remedy)
        with self._lock() as (connection, context):
            weather = WeatherLog.of(queries.document(connection, scheme, WEATHER)).updated(given, self._now_s)
            if len(weather.variables) > MAX_VARIABLES:
                cause = phrases.MANY_VARIABLES(count=MAX_VARIABLES, names=list(weather.variables))
                raise ActionRefused("hourly", cause, phrases.GIVE_FEWER())
            row = {"scheme": scheme, "name": WEATHER, "body": weather.model_dump_json()}
            upsert(connection, tables.documents, [row])
            self._log(context, "enter_weather", phrases.ENTERED_WEATHER(actor=self._actor, start_s=start_s))

    def hold(self, on: Collection[str], until_s: float, read_every_s: int | None = None) -> None:
        """For a survey: holds this state, which is rolled out as safely as a plan, and then returns to the plan.

        The return is in the timelines, so it happens even if the survey, the service or the link is gone by then.
        """
        if unworked := [*self._site.tasked, *self._site.floats]:
            raise ActionRefused(self._site.id, phrases.CANNOT_HOLD(devices=unworked), phrases.USE_SHEET())
        for device in on:
            _check_name("device", device, [one for one in self._switched if one not in self._site.outlet_nodes])
        self._check_end(until_s, DAY_S)
        words = phrases.HOLDS if on else phrases.HOLDS_ALL_OFF
        with self._lock() as (_, context):
            context.state.survey_hold = SurveyHold(tuple(sorted(on)), int(until_s))
            begin_rollout(context)
            for node in context.state.nodes if read_every_s else ():
                queue_command(context, node, Action.WATCH, until_s=int(until_s), every_s=read_every_s)
            self._log(context, "drive", words(actor=self._actor, state=" ".join(sorted(on))))

    def release(self) -> None:
        """Ends a survey's hold now."""
        with self._lock() as (_, context):
            if context.state.survey_hold:
                context.state.survey_hold = None
                begin_rollout(context)
            self._log(context, "release", phrases.RELEASED(actor=self._actor), replan_after_s=0)

    def save_document(self, name: str, body: str) -> None:
        with self._engine.database.begin() as connection:
            upsert(connection, tables.documents, [{"scheme": self._site.id, "name": name, "body": body}])

    def _log(
        self,
        context: SchemeContext,
        code: str,
        phrase: Phrase,
        device: str | None = None,
        replan_after_s: int | None = None,
    ) -> None:
        """With `replan_after_s`, the action is also a reason to replan."""
        context.log("action", phrase, code=code, device=device, actor=self._actor)
        if replan_after_s is not None:
            context.request_replan(Trigger.OPERATOR, phrase, replan_after_s)

    def _past_s(self, at_s: float | None) -> int:
        if at_s is not None and not self._now_s - 2 * DAY_S <= at_s < math.inf:
            raise ActionRefused("time", phrases.LONG_AGO(), phrases.GIVE_PRESENT())
        return self._now_s if at_s is None else min(int(at_s), self._now_s)  # a phone's clock may be ahead

    def _check_end(self, end_s: float, max_ahead_s: int) -> None:
        if not self._now_s + 1 <= end_s <= self._now_s + max_ahead_s:
            raise ActionRefused("until", phrases.BAD_END(), phrases.GIVE_END(hours=max_ahead_s // 3600))

    def _check_announcement(self, announcement: Announcement) -> None:
        self._check_end(announcement.end_s, _MAX_AHEAD_S)
        if not announcement.start_s < announcement.end_s:
            raise ActionRefused("until", phrases.ENDS_FIRST(), phrases.GIVE_LATER())
        if announcement.tank is not None:
            _check_name("tank", announcement.tank, [tank.id for tank in self._site.scheme.villages])
            if not 0 < announcement.extra_m3 < math.inf:
                cause = phrases.BAD_DEMAND(volume_m3=announcement.extra_m3)
                raise ActionRefused("extra demand", cause, phrases.GIVE_DEMAND())
        if announcement.start_s < self._now_s - _MAX_AHEAD_S:
            raise ActionRefused("from", phrases.LONG_AGO(), phrases.GIVE_PRESENT())


def _task_and_turn(context: SchemeContext, task_id: int) -> tuple[Task, Phrase]:
    if (task := turns.find_task(context, task_id)) is None:
        raise ActionRefused("task", phrases.NO_SUCH_TASK(), phrases.REPORT_INSTEAD())
    return task, turn_of(context, task)


def _check_name(kind: str, name: str, known: Collection[str]) -> None:
    if name not in known:
        raise ActionRefused(kind, phrases.UNKNOWN_NAME(name=name[:80]), Phrase.of_sentence(suggest(name[:80], known)))
