"""Sensors' readings in the service, in virtual time."""

from dataclasses import replace

import numpy as np
import pytest

from planner.enrolment.nodes import load_nodes
from planner.monitoring.totals.counters import counted
from planner.scheme.load import load_scheme
from planner.service import queries, supply_log
from planner.service.engine import Engine
from planner.service.sensor_inbox import SensorInbox
from planner.service.site import Site
from planner.web.readings import histories
from tests.monitoring.support import Even, Watched
from tests.sensors.support import CHIRPSTACK, LEVEL, THINGS_STACK, entry, hear, scheme_file, site_with, stored, uplink
from tests.service.support import HOUR, KEYRING, NOON, Bench, three_tanks

PS_LB = entry(profile="dragino-ps-lb", depth_m=4, every_minutes=2)


class Lifting(Even):
    def _plan(self, scheme, volumes_m3, length_s):
        plan = super()._plan(scheme, {"R": 100.0} | volumes_m3, length_s)
        return replace(plan, slots=tuple(replace(slot, on=slot.on | {"L"}) for slot in plan.slots))


def send(bench, values, topic=CHIRPSTACK):
    hear(bench.engine, topic, uplink(topic, values, bench.now, count=bench.now - NOON), bench.now)


def test_a_level_is_an_ordinary_reading_and_leaves_the_nodes_positions_alone(tmp_path):
    meter = entry(device="P", profile="milesight-em300-di", scale=0.01, topic=THINGS_STACK)
    bench = Watched(site_with(tmp_path, entry(**LEVEL), meter), levels_m3={"B": 50, "C": 50})
    for depth_m in (2, 1.9, 1.8):
        bench.run(HOUR)  # the nodes have just sent readings of this very second
        send(bench, {"depth": depth_m})
        send(bench, {"pulse": 5}, THINGS_STACK)
    telemetry = bench.read(lambda connection, _: queries.telemetry(connection, bench.site, NOON, bench.now))
    assert telemetry.probed_m3("A").values.tolist() == [50, 47.5, 45]
    assert all(interval.on is not None for interval in telemetry.intervals(bench.site.scheme))
    assert bench.snapshot.levels["A"] == (bench.now, 45, False)
    assert None not in (bench.snapshot.readings["A"].is_on, bench.snapshot.readings["P"].is_on)
    [log], _ = bench.read(lambda connection, _: supply_log.read(connection, bench.site, NOON, bench.now))
    assert not log.outages
    drawn = bench.read(histories, "A", NOON, bench.now, bench.site.scheme.sensor_every_s("A"))["level_m"].series
    assert drawn.values.tolist() == [2, 1.9, 1.8]  # one line, with no gap


def test_a_level_outside_its_band_makes_a_replan_that_starts_from_it(tmp_path):
    bench = Watched(site_with(tmp_path, entry(**LEVEL)), levels_m3={"B": 50, "C": 50}, replan_gap_s=0)
    bench.now += 1
    send(bench, {"depth": 0.1})
    bench.run(120)
    assert [reason.phrase.get("tank") for reason in bench.plans[-1].reasons] == ["A"]
    assert bench.plans[-1].levels["A"].volume_m3 < 5


def test_a_reservoir_with_a_sensor_needs_no_node_and_stops_its_pump_when_full(tmp_path):
    upstream = """
        sources = [{id = "river"}]
        reservoirs = [{id = "R", capacity_m3 = 200}]
        stations = [{id = "lift", from = "river", to = "R", pumps = [{id = "L", flow_lps = 9, power_kw = 7}]}]
    """
    path = scheme_file(tmp_path, entry(device="R", **LEVEL))
    path.write_text(upstream + path.read_text())
    scheme = load_scheme(path)
    bench = Watched(Site(scheme, three_tanks().flows, load_nodes(tmp_path, scheme)), scheduler=Lifting(), levels_m3={})
    assert (sorted(bench.nodes), "L" in bench.on()) == ([*"ABCLP"], True)
    send(bench, {"depth": 3.95})
    assert "L" not in bench.watch(1).on()
    assert (bench.plans[-1].levels["R"].volume_m3, bench.alarms) == (pytest.approx(197.5, abs=2), [])


def test_two_values_in_one_message_both_count_and_a_counter_may_wrap_or_be_reset(tmp_path):
    bench = Bench(site_with(tmp_path, entry(**LEVEL), entry(quantity="total_m3", field="pulse", scale=0.01)))
    pulses = [(2**32 + 300 * hour) % 2**32 for hour in range(-9, 2)] + [0, 300]
    for count in pulses:
        bench.now += HOUR
        send(bench, {"depth": 2, "pulse": count})
    telemetry = bench.read(lambda connection, _: queries.telemetry(connection, bench.site, NOON, bench.now))
    counter, unknown = telemetry.counter_m3("A"), np.full(12, np.nan)
    assert len(telemetry.probed_m3("A").values) == len(counter.values) == 13
    np.testing.assert_allclose(counted(counter, counter.times_s, unknown, unknown), [3] * 10 + [np.nan, 3], atol=0.01)


def test_each_trouble_is_one_alarm_which_clears(tmp_path):
    bench = Watched(site_with(tmp_path, PS_LB), levels_m3={"B": 50, "C": 50})
    good = {"Water_deep_cm": 200, "IDC_intput_mA": 10.4, "Bat_V": 3.4}

    def titles_after(minutes, values):
        for _ in range(minutes // 2):
            send(bench, values)
            bench.watch(2)
        return bench.titles

    assert bench.watch(10).titles == ["The sensor at A has never been heard"]
    assert titles_after(2, {"depth": 1}) == ['The sensor at A is heard, but its messages have no "Water_deep_cm"']
    assert titles_after(4, good | {"Water_deep_cm": 0, "IDC_intput_mA": 0}) == [
        "The sensor at A is not believed: its 4-20 mA loop carries 0 mA, as with a cut or shorted wire"
    ]
    assert titles_after(2, good | {"Bat_V": 2.7}) == ["The sensor at A has a low battery, at 2.7 V"]
    assert bench.watch(7).titles[0].startswith("The sensor at A has been silent since")
    assert titles_after(14, good) == []
    assert len(bench.news) == 2
    assert {volume_m3 for _, volume_m3 in bench.read(stored)} == {50}


def test_a_dead_gateway_is_one_alarm(tmp_path):
    sensors = [entry(device=tank, topic=tank, every_minutes=1, **LEVEL) for tank in "ABC"]
    assert Watched(site_with(tmp_path, *sensors)).watch(6).titles == ["3 of 3 sensors and radio valves are silent"]


def test_a_message_that_reaches_two_services_is_stored_once(tmp_path, database):
    site = site_with(tmp_path, entry(topic=THINGS_STACK, **LEVEL))
    engines = [Engine(database, [site], KEYRING) for _ in range(2)]
    for count in (1, 2):
        for delay_s, engine in enumerate(engines[:: 3 - 2 * count]):
            now = NOON + count * HOUR
            hear(engine, THINGS_STACK, uplink(THINGS_STACK, {"depth": 2}, now, count), now + 2 * delay_s)
    with database.begin() as connection:
        assert stored(connection, "three") == [(NOON + HOUR, 50), (NOON + 2 * HOUR, 50)]


def test_floods_large_messages_other_servers_and_contested_topics_are_refused(tmp_path, caplog):
    bench = Bench(site_with(tmp_path, entry(topic="a", **LEVEL), entry(device="B", topic=THINGS_STACK, **LEVEL)))
    inbox, message = SensorInbox(bench.engine, lambda: 0.0), b'{"depth": 2}'
    inbox.admit(None, "a", message.ljust(70_000), NOON)
    inbox.admit("water@ttn", "a", message, NOON)
    for user in (None, "other@ttn"):
        inbox.admit(user, THINGS_STACK, uplink(THINGS_STACK, {"depth": 2}, NOON), NOON)
    assert not inbox
    for _ in range(200):
        inbox.admit(None, "a", message, NOON)
    assert bench.engine.ignored["three"] == 4 + 200 - 128

    bench.engine.set_site(site_with(tmp_path, entry(topic="a", **LEVEL), name="copy"))
    hear(bench.engine, "a", message, NOON)
    assert bench.read(stored) == bench.read(lambda connection, _: stored(connection, "copy")) == []
    assert "['copy', 'three'] each name it" in caplog.text
