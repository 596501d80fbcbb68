"""Real Chromium, against the real service: with a real agent over Mosquitto and Modbus TCP, or on its bench."""

import asyncio
import contextlib
import shutil
from dataclasses import replace

import pytest
from playwright.async_api import async_playwright, expect

from agent.config import NodeConfig, Timing
from agent.runner import run_agent
from agent.runtime.broker import BrokerSettings
from agent.runtime.clock import FastClock
from firmware_bridge.simulated import SimulatedBus, SimulatedDevice
from planner.scheduling.plan import Plan, Slot
from planner.service.engine import Engine
from planner.service.jobs.run import make_plan
from planner.service.runner import Runner
from planner.settings import PlanningSettings, WebSettings
from planner.store.database import Database
from planner.web.backend import Backend
from planner.web.server import serving
from tests.monitoring.support import Even
from tests.service.by_hand import ByHand, worked
from tests.service.support import KEYRING, NOON
from tests.web.support import PASSWORD, add_person, busy, site_of

PATIENCE_S = 90  # it only ends a test that has already failed
ANY_PORT = WebSettings(port=0)


@pytest.fixture
async def page():
    """A phone's. The test fails on any error in its console, which is where a breach of the CSP shows."""
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        pytest.skip("needs the system package chromium")
    expect.set_options(timeout=1000 * PATIENCE_S)
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=program)
        page, errors = await browser.new_page(viewport={"width": 360, "height": 740}), []
        page.set_default_timeout(1000 * PATIENCE_S)
        page.on("pageerror", errors.append)
        page.on("console", lambda line: line.type == "error" and "net::" not in line.text and errors.append(line.text))
        yield page
        await browser.close()
    assert errors == []


class AllShut(Even):
    def _plan(self, scheme, volumes_m3, length_s):
        return Plan((Slot(0, length_s, frozenset()),), volumes_m3, 0, 0, final_m3=volumes_m3)


@contextlib.asynccontextmanager
async def one_tank(folder, mqtt_port, relays, probe):
    """A gravity scheme whose tank is 4 m deep, and whose plan keeps its valve shut."""
    site = site_of(["East"], daily_demand_m3=1)
    site = replace(site, scheme=replace(site.scheme, pumps=()), nodes=site.nodes[1:])
    clock, broker = FastClock(NOON, 30), BrokerSettings(host="127.0.0.1", port=mqtt_port, tls=False)
    settings = PlanningSettings(lost_after_s=86_400, ack_timeout_s=86_400)
    engine = Engine(Database.open(folder / "tankwise.db"), [site], KEYRING, settings)
    add_person(engine.database, "asha", "operator")
    runner = Runner(engine, broker, clock, plan := lambda request: asyncio.to_thread(make_plan, request, AllShut()))
    backend = Backend(engine, clock.utc_s, plan, ANY_PORT, refresh_s=0.3)
    async with SimulatedBus({1: relays, 2: probe}) as bus, serving(backend) as web:
        config = NodeConfig(
            scheme=site.id,
            node="East",
            planner_keys=[KEYRING.current.public],
            state_dir="state",
            broker=broker,
            timing=Timing(poll_s=10, reading_every_s=20, report_every_s=20),
            buses={"lan": {"kind": "tcp", "host": "127.0.0.1", "port": bus.port, "timeout_s": 10}},
            devices={
                "relays": {"bus": "lan", "profile": "waveshare-relay", "unit_id": 1},
                "probe": {"bus": "lan", "profile": "qdy30a", "unit_id": 2},
            },
            sensors={"level": {"device": "probe", "quantity": "level_m"}},
            outputs={"inlet": {"kind": "solenoid", "device": "relays", "channel": 1}},
            tanks={
                "East": {"valve": "inlet", "level": "level", "capacity_m3": 100, "depth_m": 4, "fastest_fill_s": 60}
            },
        )
        agent = run_agent(config, folder / "node.toml", clock, asyncio.Event())
        tasks = [asyncio.create_task(runner.run()), asyncio.create_task(agent)]
        try:
            yield web
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)


async def until(condition):
    async with asyncio.timeout(PATIENCE_S):
        while not condition():
            await asyncio.sleep(0.05)


async def test_an_operator_signs_in_watches_a_level_moves_a_valve_and_acknowledges_an_alarm(page, tmp_path, mosquitto):
    relays, probe = SimulatedDevice("waveshare-relay"), SimulatedDevice("qdy30a")
    probe.set("level_m", 2.0)
    async with one_tank(tmp_path, mosquitto.port, relays, probe) as web:
        await page.goto(web.url)
        await page.get_by_label("Name").fill("Asha")
        await page.get_by_label("Password").fill(PASSWORD)
        await page.get_by_role("button", name="Sign in").click()
        tank = page.locator(".tank")
        await expect(tank).to_contain_text("50%")

        await page.evaluate("window.isSameLoad = true")
        probe.set("level_m", 2.4)
        await expect(tank).to_contain_text("60%")
        await expect(tank).to_contain_text("Valve shut")
        assert await page.evaluate("window.isSameLoad") and web.is_watched

        await tank.click()
        assert not relays.relay(1)
        await page.get_by_role("button", name="Open", exact=True).click()
        await until(lambda: relays.relay(1))
        await expect(page.locator("#in-force")).to_contain_text("Confirmed by node East")
        await expect(tank).to_contain_text("Valve open")

        relays.writes_to_ignore = 10**6
        await page.get_by_role("button", name="End now").click()
        alarm = page.locator(".alarm", has_text="The valve of East is not obeying")
        await alarm.get_by_role("button", name="Acknowledge").click()
        await expect(alarm).to_contain_text("Acknowledged by asha")
        relays.writes_to_ignore = 0
        await until(lambda: not relays.relay(1))
    await expect(page.get_by_role("alert")).to_contain_text("No connection")


async def test_an_operator_works_through_a_days_tasks(page, tmp_path):
    """The bench fails the test if the pump ever runs with no valve open."""
    site, database = worked(A="hand", B="hand", C="hand"), Database.open(tmp_path / "tankwise.db")
    hours = [*[""] * 11, "PA", "PA", "PB", "PB", "PC", *[""] * 8]
    bench = ByHand(site, *hours, database=database)
    bench.backend.settings, bench.backend.refresh_s = ANY_PORT, 0.2

    async def do(page, verb, tank):
        await expect(page.locator(".turn")).to_contain_text(f"Do it now {verb} the valve of {tank}")
        box = await page.get_by_role("button", name="Done").bounding_box()
        assert box["height"] >= 70 and box["y"] + box["height"] <= 740
        bench.turned_on ^= {tank}
        async with page.expect_navigation():
            await page.get_by_role("button", name="Done").click()
        bench.run(1)

    async with serving(bench.backend) as web:
        await page.goto(web.guest_link())
        await page.get_by_role("link", name="See the tasks").click()
        await expect(page.locator(".turn")).to_contain_text("Not yet Open the valve of B 13:00")
        assert await page.evaluate("document.documentElement.scrollWidth") == 360
        bench.until(13, 1)
        await do(page, "Open", "B")
        await page.get_by_role("button", name="Half").click()
        await expect(page.get_by_role("status")).to_contain_text("The level is saved")
        await do(page, "Shut", "A")
        bench.until(15, 1)
        await do(page, "Open", "C")
        await do(page, "Shut", "B")

        plain = await page.context.browser.new_page(java_script_enabled=False, viewport=page.viewport_size)
        await plain.goto(web.guest_link())
        bench.until(16, 5)
        await plain.get_by_role("link", name="See the tasks").click()
        await do(plain, "Shut", "C")
        await expect(page.locator(".turn")).to_contain_text("Not yet Open the valve of A Sat 11:00")
    assert [task.stage for task in bench.state.tasks if not task.is_pending and task.ready_s] == ["done"] * 5
    assert bench.snapshot.levels["B"][1:] == (50, True)


@pytest.mark.parametrize("tanks", [8, 107])
async def test_a_schemes_page_is_light_fits_a_phone_and_asks_no_other_host(page, tanks, tmp_path):
    """With -s it prints the weights that docs/figures.md gives."""
    served = busy(tanks, database=Database.open(tmp_path / "tankwise.db"))
    served.backend.settings, served.backend.refresh_s, responses = ANY_PORT, 3600, []
    page.on("response", lambda response: responses.append(response))
    async with serving(served.backend) as web:
        await page.goto(web.guest_link())
        loaded = [response for response in responses if response.ok]
        sizes = [await response.request.sizes() for response in loaded]
        sent = sum(size["responseBodySize"] + size["responseHeadersSize"] for size in sizes)
        unpacked = sum([len(await response.body()) for response in loaded])
        print(f"{tanks} tanks: {sent / 1000:.0f} kB sent, {unpacked / 1000:.0f} kB unpacked")
        assert sent < unpacked < 200_000
        assert await page.locator(".tank").count() == tanks
        for path in ("", "/devices/Upper%20Village%201", "/actions", "/reports", "/plan"):
            await page.goto(f"{web.url}/schemes/large{path}")
            assert await page.evaluate("document.documentElement.scrollWidth") == 360, path
    assert all(response.url.startswith(web.url) for response in responses)
