"""A wants 24 m3 an hour, from 06:00 to 08:00 and from 17:00 to 18:00."""

import pytest

from planner.settings import PlanningSettings
from tankwise.twin.conditions import midnight
from tankwise.twin.enrolled import EnrolledHardware
from tankwise.twin.events import FieldEvent, Kind
from tankwise.twin.simulation import Simulation
from tankwise.twin.water.model import WaterModel
from tankwise.twin.water.noise import NO_NOISE
from tests.outlets.support import BY_HAND, HOURS, site_with
from tests.service.support import HOUR


@pytest.mark.parametrize(
    ("opens_h", "shuts_h", "unserved_m3", "wasted_m3"), [(6, 8, 0, 0), (6.5, 8, 0, 0), (7, 8, 12, 0), (6, 10, 0, 4.8)]
)
def test_a_village_catches_up_if_it_can(tmp_path, opens_h, shuts_h, unserved_m3, wasted_m3):
    site = site_with(tmp_path, BY_HAND)
    water = WaterModel(site.scheme, site.flows, {"A": 90}, midnight(site.scheme))
    for hour, is_open in (0, False), (opens_h, True), (shuts_h, False), (12, False):
        water.advance_to(water.start_s + hour * HOUR)
        water.switch("A outlet", is_open)
    tank = water.balance("A")
    assert (tank.demand_m3, tank.unserved_m3, tank.leaked_m3) == pytest.approx((48, unserved_m3, wasted_m3), abs=0.01)
    assert tank.volume_m3 == pytest.approx(90 - 48 + unserved_m3 - wasted_m3, abs=0.01)


def test_a_node_and_a_person_supply_their_villages_and_a_dead_node_opens_its_valve(tmp_path):
    site, off = site_with(tmp_path, HOURS, b=BY_HAND), FieldEvent(Kind.NODE_OFF, "A", 9.2 * HOUR, HOUR)
    hardware = EnrolledHardware(reading_every_s=600, report_every_s=600)
    simulation = Simulation(site.scheme, site.flows, dict.fromkeys("ABC", 30), 1, NO_NOISE, 0, [off], hardware=hardware)
    with simulation.running(PlanningSettings(effort=0.002, time_limit_s=None)) as twin:
        seen = []
        for hour in 5.9, 6.5, 9, 9.3:
            twin.event_queue.run_until(twin.water.start_s + hour * HOUR)
            seen.append([twin.water.is_told_on(f"{tank} outlet") for tank in "AB"])
        assert seen == [[False, False], [True, True], [False, False], [True, False]]
        assert twin.water.totals().unserved_m3 == pytest.approx(0, abs=0.01)
        assert twin.water.balance("A").demand_m3 == pytest.approx(48)
