"""The survey through the real service and real nodes: in virtual time, and as a command over Mosquitto."""

import asyncio
import contextlib
import threading
from concurrent.futures import Future
from datetime import UTC, datetime
from functools import partial

import pytest

from agent.config import Timing
from agent.runner import run_agent
from agent.runtime.broker import BrokerSettings
from agent.runtime.clock import SystemClock
from planner.flows.table import TableFlows
from planner.service import queries
from planner.service.actions import Actions
from planner.service.installation import Installation
from planner.service.jobs.run import make_plan
from planner.service.runner import Runner
from planner.settings import PlanningSettings
from planner.survey import phrases
from planner.survey.live import LiveSurvey, stored_survey
from planner.survey.record import SurveyRecord
from planner.survey.surveyor import TrialSettings
from tankwise.cli import main
from tankwise.twin.demo.loopback import modbus_devices
from tankwise.twin.demo.stepped_clock import SteppedClock
from tankwise.twin.events import FieldEvent, Kind
from tankwise.twin.hardware import NodeHardware, instrument_of
from tankwise.twin.virtual.scheme import VirtualScheme
from tankwise.twin.water.model import Sensors, WaterModel
from tankwise.twin.water.noise import Noise
from tests.survey.cases import loaded, mean_error, three_tanks, true_lps
from userfiles.errors import InputError

NOISE = Noise(branch_flow=0, sensor=0.003)
KIT = NodeHardware(Timing(poll_s=15, pump_poll_s=15))


def water_of(folder):
    scheme, truth = loaded(three_tanks(folder))
    return WaterModel(
        scheme, truth, dict.fromkeys("ABC", 25), datetime(2027, 1, 4, tzinfo=UTC), NOISE, travel_s=10
    ), truth


class Field:
    def __init__(self, folder, has_table=False):
        self.water, self.truth = water_of(folder)
        flows = self.truth if has_table else None
        self.twin = VirtualScheme(self.water, Sensors(self.water, NOISE), flows, KIT, PlanningSettings(effort=0.02))
        self.wait(300)

    def wait(self, seconds):
        self.twin.service.wake()
        self.twin.event_queue.run_until(self.water.time_s + seconds)

    def survey(self, budget, **more):
        return LiveSurvey(
            self.twin.service.engine, "three", SurveyRecord(budget=budget), TrialSettings(), self.water.time_s, **more
        )

    def run(self, survey, until=lambda record: False):
        while not until(survey.record) and (due_s := survey.step(self.water.time_s)) is not None:
            assert self.water.time_s < self.water.start_s + 86_400, survey.record.status
            self.wait(due_s - self.water.time_s)


def test_a_killed_survey_lets_go_by_itself_and_resumes_where_it_was(tmp_path):
    field = Field(tmp_path)
    first = field.survey(5)
    field.run(first, lambda record: len(record.measurements) == 2)
    assert "P" in field.water.on
    field.twin.service.stop()
    field.wait(1500)
    assert "P" not in field.water.on
    field.twin.service.start()
    field.wait(300)
    second = field.survey(5)
    field.run(second)
    assert second.record.measurements[:2] == first.record.measurements
    assert len({measurement.on for measurement in second.record.measurements}) == 5
    for measurement in second.record.measurements:
        truth_lps = field.truth.in_state(measurement.on).inflow_lps
        assert measurement.flow(field.water.scheme).inflow_lps == pytest.approx(truth_lps, rel=0.15)
    assert (field.water.totals().deadhead_s, field.water.totals().overflow_m3) == (0, 0)
    with pytest.raises(InputError, match="another survey has taken over"):
        first.step(field.water.time_s)
    assert not field.survey(5, restart=True).record.measurements


def test_a_power_cut_spoils_no_measurement_and_the_survey_goes_on_after_it(tmp_path):
    field = Field(tmp_path)
    survey = field.survey(2)
    field.run(survey, lambda record: record.step is not None)
    field.twin.play(FieldEvent(Kind.POWER_CUT, None, field.water.time_s - field.water.start_s + 100, 2300))
    field.run(survey)
    assert survey.record.failures
    assert len(survey.record.measurements) == 2
    for measurement in survey.record.measurements:
        truth_lps = field.truth.in_state(measurement.on).inflow_lps
        assert measurement.flow(field.water.scheme).inflow_lps == pytest.approx(truth_lps, rel=0.15)
    assert field.water.totals().deadhead_s == 0


def test_it_gives_way_to_an_operator(tmp_path):
    field = Field(tmp_path, has_table=True)
    survey, engine = field.survey(2), field.twin.service.engine
    field.run(survey, lambda record: record.step is not None)
    Actions(engine, "three", "an operator", field.water.time_s).override("A", False, field.water.time_s + 1200)
    survey.step(field.water.time_s)
    with engine.database.begin() as connection:
        assert stored_survey(connection, "three").status == phrases.OVERRIDDEN(device="A")
        assert queries.scheme_state(connection, "three").survey_hold is None
    field.run(survey)
    assert len(survey.record.measurements) == 2
    assert field.water.totals().deadhead_s == 0


class Rig(SystemClock):
    """The service and the agents, in a thread of their own. Their time passes only while the command sleeps."""

    def __init__(self, water, scheme_path, data, port):
        self.water, self.interrupt_at_s = water, float("inf")
        self.engine = Installation([scheme_path], data).engine
        self.broker = BrokerSettings(host="127.0.0.1", port=port, tls=False)
        self.folder, self.ready = data, Future()

    def utc_s(self):
        return self.water.time_s

    async def sleep(self, seconds):
        if self.utc_s() > self.interrupt_at_s:
            raise KeyboardInterrupt
        await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(self._advance(seconds), self.loop))

    async def _advance(self, seconds):
        self.runner.wake.set()
        await self.clock.run_until(self.utc_s() + seconds, lambda: self.runner.is_planning)

    async def serve(self):
        water, sensors, online = self.water, Sensors(self.water, NOISE), {}
        self.loop, self.stop, self.clock = (
            asyncio.get_running_loop(),
            asyncio.Event(),
            SteppedClock(water, 5, lambda: 500),
        )
        self.runner = Runner(self.engine, self.broker, self.clock, partial(asyncio.to_thread, make_plan))
        async with contextlib.AsyncExitStack() as stack, asyncio.TaskGroup() as tasks:
            parts = [tasks.create_task(self.runner.run())]
            for device in "PABC":
                bus = modbus_devices(instrument_of(water, sensors, device), partial(water.switch, device))
                port = (await stack.enter_async_context(bus)).port
                config = KIT.node_config(water, device, self.engine.keyring.current.public, self.broker, port)
                on_link = partial(online.__setitem__, device)
                parts.append(
                    tasks.create_task(
                        run_agent(config, self.folder / device / "node.toml", self.clock, self.stop, on_link)
                    )
                )
            while not (self.runner.connection.is_connected and sum(online.values()) == 4):
                await asyncio.sleep(0.02)
            await self._advance(400)
            self.ready.set_result(None)
            await self.stop.wait()
            for part in parts:
                part.cancel()


def test_the_command_surveys_a_scheme_with_no_table_over_mosquitto(tmp_path, mosquitto, monkeypatch, capsys):
    water, truth = water_of(tmp_path / "truth")
    path, data = three_tanks(tmp_path, with_table=False), tmp_path / "data"
    rig = Rig(water, path, data, mosquitto.port)
    monkeypatch.setattr("tankwise.commands.survey.clock_from_environment", lambda: rig)
    command = ["survey", str(path), "--data", str(data), "--budget", "3", "--out", str(tmp_path / "states.csv")]
    command += ["--precision", "2.5"]  # the noise falls differently in each run, as the sockets' timing does
    thread = threading.Thread(target=asyncio.run, args=[rig.serve()], daemon=True)
    thread.start()
    try:
        rig.ready.result(120)
        rig.interrupt_at_s = water.time_s + 1300
        assert main(command) == 130
        assert "Run the same command to resume" in capsys.readouterr().out
        rig.interrupt_at_s = water.time_s + 6 * 3600
        assert main(command) == 0
        asyncio.run(rig.sleep(300))
    finally:
        rig.loop.call_soon_threadsafe(rig.stop.set)
        thread.join(60)
    table = TableFlows.read(tmp_path / "states.csv", water.scheme)
    states = table.listed_states()
    assert len(states) == 3
    assert mean_error(true_lps(table, states), true_lps(truth, states)) < 0.08
    assert "P" not in water.on
    assert (water.totals().deadhead_s, water.totals().overflow_m3) == (0, 0)
