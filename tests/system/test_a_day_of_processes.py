"""A whole day of `tankwise serve` and `tankwise agent` processes over Mosquitto, judged by the water and the page."""

import asyncio
import contextlib
import re
from pathlib import Path

import httpx
import pytest
from pytest import approx

from agent.config import Timing
from planner.scheduling.load import load_any_flows, load_any_scheme
from planner.scheme.model import DAY_S
from planner.service.record import RECORD
from planner.web.links import scheme_path
from tankwise.cli import main
from tankwise.examples import example_path
from tankwise.twin.conditions import midnight
from tankwise.twin.demo.stepped_clock import SteppedClock
from tankwise.twin.hardware import NodeHardware
from tankwise.twin.water.model import WaterModel
from tests.scheduling.upstream.schemes import NIGHT_IS_CHEAP, reservoir, source, station, tank, written
from tests.system.processes import Processes
from tests.system.shared_clock import ClockServer

pytestmark = pytest.mark.timeout(600)

# A message takes real milliseconds, which are minutes on this clock, so every wait for an answer is long.
SERVICE = """[planning]
effort = 0.03
time_limit_s = 15
lead_s = 600
resend_s = 600
ack_timeout_s = 7200
lost_after_s = 7200
"""
HARDWARE = NodeHardware(
    Timing(poll_s=300, pump_poll_s=30, reading_every_s=600, report_every_s=1200, receipt_timeout_s=1800)
)


class SteppedProcesses(Processes):
    program = ("tests.system.shared_clock", ".")

    async def run_a_day(self, stack):
        """It stops just short of midnight, when the next day's plan would take the page's place."""
        water, nodes = self.water, len(self.water.scheme.device_ids)
        self.environment = {"PYTHONPATH": str(Path(__file__).parents[2])}
        clock = ClockServer(SteppedClock(water, nodes + 1, lambda: 5000), self.folder)
        stack.callback((await clock.start()).close)
        await self.start_all(stack, HARDWARE)
        await self.until(lambda: len(self.query("SELECT DISTINCT node FROM readings")) == nodes, "every node")
        day = asyncio.create_task(clock.run_until(water.start_s + DAY_S - 60))
        stack.callback(day.cancel)
        await self.until(day.done, "the day's end", timeout_s=500)
        day.result()

    async def page(self, capsys):
        data = ["--data", str(self.folder / "data")]
        assert main(["user", "add", "viewer", "viewer", "--all-schemes", "--no-password", *data]) == 0
        assert main(["user", "token", "viewer", "test", *data]) == 0
        headers = {"Authorization": f"Bearer {capsys.readouterr().out.split()[-1]}"}
        url = re.search(r"The web page is at (\S+)", self.log("service"))[1] + scheme_path(self.water.scheme.name)
        async with httpx.AsyncClient(timeout=60, trust_env=False) as browser:
            return (await browser.get(url, headers=headers)).raise_for_status().text


@pytest.fixture
def run_a_day(tmp_path, mosquitto, capsys):
    async def run(path, **volumes_m3):
        """Gives the water, and the production in m3 that the page shows for each source."""
        scheme = load_any_scheme(path)
        water = WaterModel(scheme, load_any_flows(scheme)[0], volumes_m3, midnight(scheme))
        processes = SteppedProcesses(tmp_path, mosquitto.port, water, SERVICE)
        async with contextlib.AsyncExitStack() as stack:
            await processes.run_a_day(stack)
            page = await processes.page(capsys)

        totals = water.totals()
        assert (totals.unserved_m3, totals.overflow_m3, totals.deadhead_s) == approx((0, 0, 0), abs=1e-3)
        assert not any(water.balance(name).dry_s for name in scheme.reservoir_ids)
        assert processes.query("SELECT 1 FROM events WHERE kind = 'rollout' AND code = 'done'")
        assert "Traceback" not in "".join(map(processes.log, ("service", *scheme.device_ids)))
        plan = RECORD.validate_json(processes.query("SELECT body FROM plans ORDER BY number")[-1][0]).plan
        rows = re.findall(r"<tr><th>([^<]+)<td>([\d,.]+)", page.partition("<h2>Sources</h2>")[2].split("</table>")[0])
        shown_m3 = {name: float(m3.replace(",", "")) for name, m3 in rows}
        assert shown_m3 == approx({name: one.production_m3 for name, one in plan.sources.items()}, rel=0.01)
        return water, shown_m3

    return run


async def test_a_staged_scheme_takes_what_its_cheap_source_allows_and_the_rest_from_the_dear_one(tmp_path, run_a_day):
    sources = source("river", "max_daily_m3 = 120\ncost_per_m3 = 1"), source("borewell", "cost_per_m3 = 9")
    stations = station("intake", ("river", "hill"), ("R",)), station("bore", ("borewell", "hill"), ("W",))
    parts = NIGHT_IS_CHEAP, *sources, reservoir(), *stations, tank(demand=300)
    water, shown_m3 = await run_a_day(written(tmp_path, *parts, pump="P", limits="min_level = 0.15"), hill=100, A=80)
    given_m3 = {name: water.balance(name).demand_m3 for name in ("river", "borewell")}
    assert shown_m3.keys() == given_m3.keys()
    assert 90 < given_m3["river"] <= 121 and given_m3["borewell"] > 50
    assert all(given_m3[name] <= shown_m3[name] + 10 for name in given_m3)


async def test_a_bare_network_draws_what_the_page_says(run_a_day):
    water, shown_m3 = await run_a_day(example_path("hill-town/town.toml"))
    assert shown_m3 == approx({"River": water.balance("River").demand_m3}, rel=0.1)
