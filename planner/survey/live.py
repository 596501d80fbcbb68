"""A survey of the real scheme, beside a running service.

It only reads and writes the service's database. The service rolls each state out like a plan, so no pump runs
without a path; the nodes' guards still apply; and each hold ends by itself if the survey dies.
"""

from dataclasses import replace

from pydantic import ValidationError
from sqlalchemy import Connection

from planner.flows.readings import LONGEST_SILENCE_S, Telemetry
from planner.service import queries
from planner.service.actions import Actions
from planner.service.control.state import SchemeState
from planner.service.engine import Engine
from planner.survey import phrases
from planner.survey.record import SurveyRecord
from planner.survey.surveyor import Instruction, Surveyor, TrialSettings
from userfiles.errors import InputError
from userfiles.phrase import Phrase

_DOCUMENT = "survey"
_HOLD_BEYOND_S = 900  # how long a hold outlasts the survey's next check
_REPORT_LAG_S = 60


def stored_survey(connection: Connection, scheme: str) -> SurveyRecord | None:
    text = queries.document(connection, scheme, _DOCUMENT)
    try:
        return SurveyRecord.model_validate_json(text) if text else None
    except ValidationError:
        remedy = "Upgrade Tankwise, or begin again with `tankwise survey --restart`."
        raise InputError(scheme, "its stored survey is damaged, or from a later release", remedy) from None


class LiveSurvey:
    def __init__(
        self,
        engine: Engine,
        scheme: str,
        wanted: SurveyRecord,
        pace: TrialSettings,
        now_s: float,
        *,
        restart: bool = False,
    ) -> None:
        """Resumes the stored survey, with the budget now `wanted`, unless told to restart."""
        self._engine, self._site = engine, engine.sites[scheme]
        with engine.database.begin() as connection:
            self._saved = queries.document(connection, scheme, _DOCUMENT)
            stored = None if restart else stored_survey(connection, scheme)
            is_heard = any(now_s - at_s < LONGEST_SILENCE_S for at_s in queries.heard_s(connection, scheme).values())
        record = wanted if stored is None else self._resumed(stored, wanted.budget, now_s)
        if not is_heard and len(record.measurements) < record.budget:
            remedy = (
                "Start `tankwise serve` and the agents, and give its --data. With no nodes, use --sheet or --simulate."
            )
            raise InputError(scheme, "the service has heard from no node lately", remedy)
        travel_s = max(node.travel_s for node in self._site.nodes)
        self._pace = replace(pace, lag_s=2 * (travel_s + engine.settings.clock_error_s) + _REPORT_LAG_S)
        self._surveyor = Surveyor(self._site.scheme, record, self._pace)
        self._is_watching = False

    @property
    def record(self) -> SurveyRecord:
        return self._surveyor.record

    def step(self, now_s: float) -> float | None:
        """When to call again; None when the survey is over."""
        site, surveyor = self._site, self._surveyor
        with self._engine.database.begin() as connection:
            if not self._owns_record(connection):
                raise InputError(site.id, "another survey has taken over", "Run only one at a time.")
            state = queries.scheme_state(connection, site.id)
            telemetry = queries.telemetry(connection, site, now_s - surveyor.memory_s, now_s + _REPORT_LAG_S)
        if reason := self._reason_to_pause(state, telemetry, now_s):
            self._release(reason, now_s)
            return now_s + self._pace.look_every_s
        instruction = surveyor.decide(now_s, telemetry)
        if instruction is None:
            self._release(self.record.status, now_s)
            return None
        self._save(now_s)
        self._hold(instruction, state, now_s)
        return instruction.check_again_s

    def stop(self, now_s: float) -> None:
        """Hands the scheme back at once, keeping what has been measured."""
        with self._engine.database.begin() as connection:
            owns_record = self._owns_record(connection)
        if owns_record and not self.record.is_finished:
            self._release(phrases.INTERRUPTED(), now_s)

    def _hold(self, instruction: Instruction, state: SchemeState, now_s: float) -> None:
        """Renews the hold only when it must, as that sends every node a timeline."""
        hold, (on, check_s, is_trial) = state.survey_hold, instruction
        lasts = hold and frozenset(hold.on) == on and hold.until_s > check_s + _HOLD_BEYOND_S / 3
        if not lasts or (is_trial and not self._is_watching):
            every_s = self._pace.reading_every_s if is_trial else None
            self._actions(now_s).hold(on, check_s + _HOLD_BEYOND_S, every_s)
            self._is_watching = is_trial

    def _reason_to_pause(self, state: SchemeState, telemetry: Telemetry, now_s: float) -> Phrase | None:
        """What an operator has asked for comes first; and a plan copes with a silent node better than a survey."""
        if len(self.record.measurements) >= self.record.budget:
            return None
        if state.out_of_service:
            return phrases.OUT_OF_SERVICE(tank=state.out_of_service[0])
        if state.overrides:
            return phrases.OVERRIDDEN(device=state.overrides[0].device)
        if any(one.start_s - _HOLD_BEYOND_S < now_s < one.end_s for one in state.announcements):
            return phrases.ANNOUNCED()
        if self._site.flows is not None:
            for tank in self._site.scheme.tank_ids:
                if not len(telemetry.volumes_m3(tank).between(now_s - LONGEST_SILENCE_S, now_s + _REPORT_LAG_S).values):
                    return phrases.NO_LEVEL(tank=tank)
        return None

    def _release(self, status: Phrase, now_s: float) -> None:
        was_holding = self.record.step is not None or self.record.is_finished
        self._surveyor.pause(status, now_s)
        self._save(now_s)
        if was_holding:
            self._actions(now_s).release()

    def _resumed(self, stored: SurveyRecord, budget: int, now_s: float) -> SurveyRecord:
        devices = {*self._site.scheme.pump_ids, *self._site.scheme.tank_ids}
        is_holding = stored.step and stored.step.on <= devices and now_s < stored.updated_s + _HOLD_BEYOND_S
        return SurveyRecord(
            budget=budget,
            seed=stored.seed,
            measurements=tuple(measurement for measurement in stored.measurements if measurement.on <= devices),
            step=stored.step if is_holding else None,
            pump_starts=stored.pump_starts,
            status=phrases.RESUMING(),
        )

    def _owns_record(self, connection: Connection) -> bool:
        return queries.document(connection, self._site.id, _DOCUMENT) == self._saved

    def _save(self, now_s: float) -> None:
        text = self.record.model_dump_json()
        self._actions(now_s).save_document(_DOCUMENT, text)
        self._saved = text

    def _actions(self, now_s: float) -> Actions:
        return Actions(self._engine, self._site.id, "The survey", now_s)
