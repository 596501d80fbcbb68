"""Pump P lifts the river into the balancing reservoir R. Booster Q fills A from it, and B fills from it by gravity."""

from itertools import compress, product

import numpy as np
import pytest

from planner.enrolment.nodes import Node
from planner.flows.base import StateFlow
from planner.flows.table import TableFlows
from planner.scheduling.plan import Plan, Slot
from planner.scheme.model import Pump, Scheme, Source, Tank, Upstream
from planner.service import phrases
from planner.service.control.state import Announcement
from planner.service.site import Site
from tests.service.support import DAY, HOUR, NOON, Bench
from tests.support.planning import StandIn
from userfiles.errors import InputError

DEVICES = ("P", "Q", "A", "B", "R")


class Always(StandIn):
    def __init__(self, on):
        self.on = frozenset(on)

    def plan_day(self, horizon, settings):
        return Plan((Slot(0, DAY, self.on),), dict.fromkeys("ABR", 50.0), 0, 0)

    def replan(self, horizon, situation, day, settings):
        return Plan((Slot(0, horizon.length_s, self.on),), situation.volumes_m3, 0, 0, final_m3=situation.volumes_m3)


def running(on):
    villages = (Tank(tank, 100, 72, (1.0,), origin="R") for tank in "AB")
    tanks = (*villages, Tank("R", 100, 0, (1.0,), origin="river", is_balancing=True))
    scheme = Scheme("hill", tanks, (Pump("P"), Pump("Q")), "Asia/Kolkata", upstream=Upstream((Source("river"),)))
    states = (frozenset(compress(DEVICES, bits)) for bits in product((0, 1), repeat=len(DEVICES)))
    flows = {
        s: StateFlow(np.array([{"Q", "A"} <= s, "B" in s, 2 * ({"P", "R"} <= s)], float), 1.0) for s in states if s
    }
    site = Site(scheme, TableFlows(scheme, flows), tuple(Node(id=device, devices=(device,)) for device in DEVICES))
    bench = Bench(site, scheduler=Always(on)).run(600)
    assert bench.on() == set(on)
    return bench


def ask(bench, device, code):
    bench.say(device, bench.nodes[device].request(bench.now, code))
    return bench.run(1)


def test_an_empty_one_stops_the_pump_that_draws_on_it_and_not_the_one_that_fills_it():
    bench = ask(running("PQABR"), "R", "empty")
    assert bench.on() >= {"P", "R"} and "Q" not in bench.on()
    assert bench.reasons() == [["R is nearly empty", "Q is overridden OFF"]]


def test_an_empty_one_that_drains_by_gravity_makes_a_replan_at_once():
    bench = ask(running("B"), "R", "empty")
    assert [reason.phrase for reason in bench.plans[-1].reasons] == [phrases.NEARLY_EMPTY(reservoir="R")]


def test_one_that_stays_empty_makes_no_more_replans_than_a_level_may():
    bench = running("B")
    bench.nodes["R"].volume_m3 = 1.0
    for _ in range(5):
        ask(bench.run(600), "R", "empty")
    assert bench.reasons() == [["R is nearly empty"]]
    assert bench.run(HOUR).reasons() == [["R is nearly empty"]] * 2


def test_an_empty_village_stops_nothing():
    bench = ask(running("PQABR"), "A", "empty").run(300)
    assert (bench.on(), bench.reasons()) == (set("PQABR"), [])


def test_a_full_one_is_a_shut_valve_which_leaves_its_pump_no_path():
    bench = ask(running("PQABR"), "R", "full")
    assert (bench.on() & {"P", "Q"}, bench.state.overrides) == ({"Q"}, [])


@pytest.mark.parametrize(("code", "replans"), [("level_low", 1), ("level_high", 0)])
def test_only_a_low_level_does_not_wait_for_the_gap_between_replans(code, replans):
    assert len(ask(running("PQABR"), "R", code).run(120).reasons()) == replans


def test_all_that_the_river_gave_today_counts_though_timelines_keep_only_an_hour():
    bench = running("PR")
    for _ in range(2):
        bench.run(3 * HOUR).act().replan()
    today = bench.run(1).requests[-1].situation.today
    assert today[-1].end_s - today[0].start_s == bench.requests[-1].start_s - (NOON - 12 * HOUR)
    assert sum(slot.end_s - slot.start_s for slot in today if slot.on == {"P", "R"}) == pytest.approx(
        6.1 * HOUR, abs=300
    )


def test_nobody_can_draw_extra_water_from_one():
    with pytest.raises(InputError, match="Use one of: A, B"):
        running("B").act().announce(Announcement(NOON + HOUR, NOON + 2 * HOUR, "R", 10))
