import asyncio

from pytest import approx

from tankwise.twin.demo.stepped_clock import SteppedClock
from tankwise.twin.water.model import WaterModel
from tests.twin.schemes import PUMPED, START, START_S, two_tanks


async def test_time_stands_still_while_a_party_is_busy():
    clock = SteppedClock(WaterModel(two_tanks(), PUMPED, {"A": 5, "B": 5}, START), parties=2, speed=lambda: 1e9)
    seen_s = {60: [], 100: []}

    async def poll(every_s):
        while True:
            await clock.sleep(every_s)
            await asyncio.sleep(0.01)  # a slow device
            seen_s[every_s].append(clock.monotonic_s())

    polls = [asyncio.create_task(poll(every_s)) for every_s in seen_s]
    await clock.run_until(START_S + 250, is_held=lambda: False)
    for task in polls:
        task.cancel()
    assert seen_s == {60: approx([60, 120, 180, 240], abs=0.01), 100: approx([100, 200], abs=0.01)}
