"""Every way in which a plan can leave someone without water, none of which may show as OK."""

from dataclasses import replace

import pytest

from planner.flows.table import TableFlows
from planner.monitoring import phrases
from planner.scheduling import phrases as plan_phrases
from planner.scheduling.scheduler import scheduler_for
from planner.scheme.model import SupplyWindow
from tests.monitoring.support import Even, Watched, bare_network, site_of_file, with_balancing_reservoir
from tests.scheduling.network.support import one_tank, two_wells
from tests.scheduling.upstream.schemes import reservoir, source, station, tank, written
from tests.service.support import DAY, HOUR, TANKS, three_tanks
from userfiles.phrase import Phrase


def planned(site, **more):
    """By the real scheduler."""
    return Watched(site, scheduler=scheduler_for, **more)


def hold_off(bench):
    for pump in bench.site.scheme.all_pump_ids:
        bench.act().override(pump, False, bench.now + DAY)


@pytest.fixture
def pumped_town(tmp_path):
    return planned(bare_network(tmp_path, two_wells()), levels_m3={})


def test_a_pumped_town_with_every_pump_held_off_is_short_and_its_alarm_names_the_violations(pumped_town):
    assert pumped_town.status[:2] == ("ok", "The town should have water today")
    hold_off(pumped_town)
    assert pumped_town.status[:2] == ("unsure", "Not sure that the town will have water")  # before the replan
    assert pumped_town.watch(12).status[:2] == ("short", "The town may be short of water")
    (alarm,), violations = pumped_town.alarms, pumped_town.plans[-1].plan.violations
    assert (alarm.kind, alarm.severity) == ("plan_violation", "critical")
    assert violations and alarm.advice[:-1] == violations
    assert "village" not in pumped_town.words(*pumped_town.status, *alarm.advice, *alarm.effects)


def test_a_pumped_town_whose_pumps_stand_still_against_the_plan_is_short(pumped_town):
    for node in pumped_town.nodes.values():
        node.is_on = lambda _now: False
    assert pumped_town.run(60).status[::2] == ("short", "No pump is running, and there is no tank to draw on.")


def test_a_towns_plan_from_the_first_release_has_its_violations_as_sentences(pumped_town):
    snapshot, sentence = pumped_town.snapshot, Phrase.of_sentence("Junction J0 is cut off.")
    released = replace(snapshot.plan, plan=replace(snapshot.plan.plan, limited_by=(sentence,)))
    assert replace(snapshot, plan=released).violations == (sentence,)


def test_a_town_whose_tank_cannot_be_refilled_is_not_ok(tmp_path):
    town = planned(bare_network(tmp_path, one_tank()), levels_m3={"T": 630.0})
    assert town.status[0] == "ok"
    hold_off(town)
    assert town.watch(12).status[0] == "unsure" and "plan_violation" in [alarm.kind for alarm in town.alarms]


def test_villages_whose_pump_is_held_off_are_not_ok_before_or_after_the_replan():
    bench = planned(three_tanks())
    assert bench.status[0] == "ok"
    hold_off(bench)
    assert bench.status[::2] == ("unsure", "The plan still counts on P, which cannot run.")
    assert bench.watch(5).status[:2] == ("short", "3 of 3 villages may be short of water")


def test_villages_whose_pump_has_failed_are_not_ok():
    bench = planned(three_tanks(), levels_m3=dict.fromkeys(TANKS, 95.0))
    bench.report("P", "no_flow")
    assert bench.watch(1).status[::2] == ("unsure", "Pump P stopped: it moved no water.")


def test_a_tank_that_no_state_reaches_is_short_even_while_it_is_full():
    site = three_tanks()
    states = {on: site.flows.in_state(on) for on in site.flows.listed_states() if "C" not in on}
    bench = planned(replace(site, flows=TableFlows(site.scheme, states)), levels_m3=dict.fromkeys(TANKS, 95.0))
    assert bench.status[:2] == ("short", "C may be short of water")


def test_tanks_with_no_pattern_that_are_sent_too_little_are_short():
    site = three_tanks(supply=(SupplyWindow(0, 6 * HOUR),))  # 108 m3 of the 216 that they need
    scheme = replace(site.scheme, tanks=tuple(replace(one, pattern=None) for one in site.scheme.tanks))
    bench = planned(replace(site, scheme=scheme)).watch(6)
    assert (bench.status[0], bench.titles) == ("short", ["Water is rationed: every village gets 50% of the demand"])


@pytest.mark.parametrize(
    ("outcome", "headline"),
    [
        ({"served_fraction": 0.998}, "3 of 3 villages may be short of water"),
        ({"served_fraction": 0.9, "shares": dict.fromkeys(TANKS, 1.0)}, "3 of 3 villages may be short of water"),
        ({"shares": dict.fromkeys(TANKS, 1.0), "shortfall_m3": {"B": 7.2}}, "B may be short of water"),
    ],
)
def test_any_part_of_the_demand_that_the_plan_leaves_unmet_is_a_shortage(outcome, headline):
    status, said, detail = Watched(scheduler=Even(**outcome)).status
    assert (status, said) == ("short", headline) and "100%" not in detail


def test_a_plan_with_violations_is_an_alarm_that_names_them_and_the_status_says_so():
    broken = plan_phrases.OVERFLOWS(tanks=["B"])
    bench = Watched(scheduler=Even(violations=(broken,))).watch(6)
    assert [(alarm.kind, alarm.advice[0]) for alarm in bench.alarms] == [("plan_violation", broken)]
    assert bench.status[::2] == ("unsure", f"The plan breaks a limit. {broken}")


def test_a_scheme_with_no_village_in_service_is_not_ok():
    bench = Watched()
    for name in TANKS:
        bench.act().set_in_service(name, False)
    assert bench.status[:2] == ("short", "No village is in service")


def test_a_reservoir_that_has_run_empty_leaves_full_villages_unsure(tmp_path):
    parts = source(), reservoir(), station(), tank(more='from = "hill"')
    bench = planned(
        site_of_file(written(tmp_path, *parts, limits="min_level = 0.1")), levels_m3={"A": 190, "hill": 300}
    )
    assert bench.status[0] == "ok"
    bench.set_levels(0, ["hill"])
    assert bench.run(1).status[::2] == ("unsure", "hill is dry.")


def test_a_balancing_reservoir_is_no_village_but_explains_those_that_it_leaves_dry():
    bench = planned(with_balancing_reservoir(), levels_m3={"A": 60, "B": 60, "R": 150})
    assert bench.status[0] == "ok"
    bench.set_levels(0, "R")
    assert bench.run(1).status[::2] == ("unsure", "R is dry.")
    bench.act().override("R", False, bench.now + DAY)
    bench.set_levels(0, "AB")
    assert bench.watch(40).status[:2] == ("short", "2 of 2 villages have no water")
    (alarm,) = bench.alarms
    assert alarm.key == ("tank_low", "R") and phrases.DRY(tank="A") in alarm.effects
