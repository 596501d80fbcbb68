"""What operators and surveys can ask for. Each may be called from any process, and is logged with who asked.

They change only the database; the running service acts on it within a second or so. A bad argument is an InputError.
"""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from zoneinfo import ZoneInfo

from agent.protocol.downlink import LONGEST_OVERRIDE_S, Action
from planner.forecast.weather import WEATHER, WeatherLog
from planner.scheme.model import DAY_S, Scheme
from planner.service import queries
from planner.service.control.commands import order, withdraw
from planner.service.control.context import Job, LogEvent, SchemeContext
from planner.service.control.decide import retarget
from planner.service.control.state import Announcement, Override, Reason, SurveyHold, Trigger
from planner.service.engine import Engine
from planner.service.jobs.request import gather
from planner.service.jobs.run import PlanRequest
from planner.store import tables
from planner.store.database import upsert
from userfiles.errors import InputError, suggest

BY_EYE = "by_eye"
_FURTHEST_NOTICE_S = 31 * DAY_S
_MAX_NOTICES = 100


class Actions:
    """One person's actions on one scheme at one moment."""

    def __init__(self, engine: Engine, scheme: str, actor: str, now_s: float) -> None:
        _check_name("scheme", scheme, engine.sites)
        self._engine, self._site, self._actor, self._now_s = engine, engine.sites[scheme], actor, int(now_s)

    def replan(self) -> None:
        """It also gives failed devices another chance."""
        with self._logged("replan", "asked for a replan", is_replan=True) as context:
            for device, fault in context.state.faults.items():
                if device in context.layout.pumps and fault.until_s > context.now_s:
                    order(context, context.node_of(device), Action.RESET, device)
            context.state.faults.clear()

    def override(self, device: str, is_on: bool, until_s: float) -> None:
        """It is pending until its `stage` in the scheme's state is CONFIRMED."""
        _check_name("device", device, _devices(self._site.scheme))
        self._check_end(until_s, LONGEST_OVERRIDE_S)
        with self._logged(
            "override", f"overrode {device} {'ON' if is_on else 'OFF'} until {self._local(until_s)}", device
        ) as context:
            withdraw(context, device)
            context.state.overrides.append(Override(device, is_on, int(until_s), self._actor))

    def cancel_override(self, device: str) -> None:
        _check_name("device", device, _devices(self._site.scheme))
        with self._logged("cancel_override", f"cancelled the override of {device}", device) as context:
            withdraw(context, device)

    def set_in_service(self, tank: str, is_in_service: bool) -> None:
        _check_name("tank", tank, self._site.scheme.tank_ids)
        words = f"put {tank} back in service" if is_in_service else f"took {tank} out of service"
        with self._logged("service", words, tank, is_replan=True) as context:
            others = [other for other in context.state.out_of_service if other != tank]
            context.state.out_of_service = others if is_in_service else [*others, tank]

    def preview(self, notice: Announcement) -> PlanRequest:
        """Give this to `make_plan` to see the plan that `announce` would lead to. Nothing is stored."""
        words, site = self._checked(notice), self._site
        if site.flows is None:
            raise InputError(site.id, "there are no flows to plan with yet", "Run `tankwise survey` first.")
        with self._engine.database.begin() as connection:
            context = self._engine.read_context(connection, site.id, self._now_s)
            context.state.notices.append(notice)
            reason = Reason(Trigger.OPERATOR, f"A preview of {words}")
            return gather(connection, context, site.flows, Job(site.id, 0), [reason])

    def announce(self, notice: Announcement) -> None:
        with self._logged("announce", f"announced {self._checked(notice)}", notice.tank, is_replan=True) as context:
            if len(context.state.notices) >= _MAX_NOTICES:
                raise InputError("notice", f"{_MAX_NOTICES} are announced already", "Withdraw one first.")
            if notice not in context.state.notices:
                context.state.notices.append(notice)

    def withdraw_notice(self, notice: Announcement) -> None:
        with self._engine.context(self._site.id, self._now_s) as (_, context):
            if notice not in context.state.notices:
                raise InputError("notice", "it has ended or was withdrawn", "Look at the list again.")
            context.state.notices.remove(notice)
            self._log(context, "withdraw_notice", f"withdrew {self._described(notice)}", notice.tank, is_replan=True)

    def enter_level(self, tank: str, volume_m3: float) -> None:
        """A level read by eye. It stands until the next reading."""
        capacities_m3 = {store.id: store.capacity_m3 for store in self._site.scheme.storages}
        _check_name("tank", tank, capacities_m3)
        capacity_m3 = capacities_m3[tank]
        if not 0 <= volume_m3 <= 1.1 * capacity_m3:
            raise InputError(tank, f"it cannot hold {volume_m3:g} m3", f"Give a volume from 0 to {capacity_m3:g}.")
        row = {"scheme": self._site.id, "node": "", "stream": BY_EYE, "seq": self._now_s, "device": tank}
        row |= {"time_s": self._now_s, "stored_s": self._now_s, "is_time_guessed": False, "volume_m3": volume_m3}
        with self._engine.context(self._site.id, self._now_s) as (connection, context):
            upsert(connection, tables.readings, [row])
            words = f"read {volume_m3:g} m3 in {tank} by eye"
            self._log(context, "enter_level", words, tank, is_replan=False)
            context.wish(Trigger.OPERATOR, f"{self._actor} {words}")  # not at once: more tanks may follow

    def enter_weather(self, start_s: int, hourly: Mapping[str, Sequence[float | None]]) -> None:
        """It makes no replan: the next plan's forecast takes it up."""
        scheme = self._site.id
        with self._engine.context(scheme, self._now_s) as (connection, context):
            weather = WeatherLog.of(queries.document(connection, scheme, WEATHER)).updated(start_s, hourly, self._now_s)
            row = {"scheme": scheme, "name": WEATHER, "body": weather.model_dump_json()}
            upsert(connection, tables.documents, [row])
            self._log(
                context, "enter_weather", f"entered the weather from {self._local(start_s)}", None, is_replan=False
            )

    def drive(self, on: Collection[str], until_s: float, read_every_s: int | None = None) -> None:
        """For a survey: holds this state, under the rollout's rule and the nodes' guards, then returns to the plan.

        The return is in the timelines, so it happens even if the survey, the service or the link is gone by then.
        """
        for device in on:
            _check_name("device", device, _devices(self._site.scheme))
        self._check_end(until_s, DAY_S)
        with self._logged("drive", f"holds {' '.join(sorted(on)) or 'everything off'}") as context:
            context.state.drive = SurveyHold(tuple(sorted(on)), int(until_s))
            retarget(context)
            for node in context.state.nodes if read_every_s else ():
                order(context, node, Action.WATCH, until_s=int(until_s), every_s=read_every_s)

    def release(self) -> None:
        """Ends a survey's hold now."""
        with self._logged("release", "let go of the scheme", is_replan=True) as context:
            if context.state.drive:
                context.state.drive = None
                retarget(context)

    def save_document(self, name: str, body: str) -> None:
        with self._engine.database.begin() as connection:
            upsert(connection, tables.documents, [{"scheme": self._site.id, "name": name, "body": body}])

    @contextmanager
    def _logged(
        self, code: str, words: str, device: str | None = None, *, is_replan: bool = False
    ) -> Iterator[SchemeContext]:
        with self._engine.context(self._site.id, self._now_s) as (_, context):
            yield context
            self._log(context, code, words, device, is_replan=is_replan)

    def _log(self, context: SchemeContext, code: str, words: str, device: str | None, *, is_replan: bool) -> None:
        context.notes.append(LogEvent("action", f"{self._actor} {words}", code, device=device, actor=self._actor))
        if is_replan:
            context.wish(Trigger.OPERATOR, f"{self._actor} {words}", after_s=0)

    def _check_end(self, end_s: float, longest_s: int) -> None:
        if not self._now_s + 1 <= end_s <= self._now_s + longest_s:
            raise InputError("until", "that time will not do", f"Give one within the next {longest_s // 3600} hours.")

    def _checked(self, notice: Announcement) -> str:
        self._check_end(notice.end_s, _FURTHEST_NOTICE_S)
        if not notice.start_s < notice.end_s:
            raise InputError("until", "it ends before it starts", "Give a later time.")
        if notice.tank is not None:
            _check_name("tank", notice.tank, self._site.scheme.tank_ids)
            if not 0 < notice.extra_m3 < math.inf:
                raise InputError("extra demand", f"{notice.extra_m3:g} m3 will not do", "Give a volume above 0.")
        if notice.start_s < self._now_s - _FURTHEST_NOTICE_S:
            raise InputError("from", "that is too long ago", "Give the present time.")
        return self._described(notice)

    def _described(self, notice: Announcement) -> str:
        what = "a power cut" if notice.tank is None else f"an extra {notice.extra_m3:g} m3 for {notice.tank}"
        return f"{what} from {self._local(notice.start_s)} until {self._local(notice.end_s)}"

    def _local(self, time_s: float) -> str:
        return f"{datetime.fromtimestamp(time_s, ZoneInfo(self._site.scheme.timezone)):%d %b %H:%M}"


def _devices(scheme: Scheme) -> tuple[str, ...]:
    return scheme.all_pump_ids + scheme.all_valve_ids


def _check_name(kind: str, name: str, known: Collection[str]) -> None:
    if name not in known:
        raise InputError(kind, f'there is no "{name[:80]}"', suggest(name[:80], known))
