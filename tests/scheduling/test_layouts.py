"""Balancing reservoirs on the mains, and tanks that fill by gravity while the pumps are off."""

from dataclasses import replace

import pytest

from planner.flows.load import load_flows
from planner.flows.origins import NetFlows
from planner.flows.paths import tanks_fed_by
from planner.scheduling import phrases
from planner.scheduling.check.replay import Replay
from planner.scheduling.check.verdict import checked
from planner.scheduling.plan import Plan, Slot
from planner.scheduling.request import Hold, Settings, Situation
from planner.scheduling.valves.bound.proof import lower_bound
from planner.scheme.horizon import nominal_day
from planner.scheme.load import load_scheme
from planner.scheme.model import DAY_S, Tank
from tankwise.cli import main
from tankwise.examples import example_path
from tests.files.support import refusal, write
from tests.scheduling.layouts import random_network, replayed_levels
from tests.scheduling.support import EVEN, QUICK, hours_on, one_tank, scheme_of, switching_faults, table
from tests.support.planning import plan_day, replan


@pytest.fixture(autouse=True)
def no_trial_plan(monkeypatch):
    """The tests here plan their drafts themselves."""
    monkeypatch.setattr("planner.draft.network.try_plan", lambda _: [])


def near_and_far(reservoir_m3=200, **options):
    """The pump gives 10 m3/h to A or to the reservoir R, for 1 kW. B gets 5 m3/h from R by gravity."""
    tanks = Tank("A", 100, 20, EVEN), Tank("B", 30, 60, EVEN, origin="R")
    scheme = scheme_of(*tanks, Tank("R", reservoir_m3, 0, EVEN, is_balancing=True), min_slot_s=600, **options)
    rows = {
        "P A": (1, 10, 0, 0),
        "P R": (1, 0, 0, 10),
        "B": (0, 0, 5, 0),
        "P A B": (1, 10, 5, 0),
        "P R B": (1, 0, 5, 10),
    }
    return scheme, table(scheme, rows)


def lowest_m3(scheme, flows, plan, storage):
    return Replay(scheme, flows, nominal_day(scheme), plan).balances_m3[:, scheme.tank_ids.index(storage)].min()


def test_the_reservoir_is_filled_with_what_is_taken_from_it_in_the_cheap_hours():
    scheme, flows = near_and_far(tariff=[(0, 1), (8, 5)])
    plan = plan_day(scheme, flows, QUICK)
    assert (plan.cost, plan.served_fraction, plan.violations) == (pytest.approx(8, abs=0.02), 1, ())
    assert sum(end - start for start, end in hours_on(plan, "R")) == pytest.approx(6, abs=0.01)
    assert max(end for _, end in hours_on(plan, "B")) > 12 > max(end for _, end in hours_on(plan, "P"))


def test_a_small_reservoir_forces_pumping_in_the_dear_hours():
    # In the 8 cheap hours B can store 20 m3 and R 10. The dear hours draw 40, so the pump runs for one of them.
    scheme, flows = near_and_far(reservoir_m3=10, tariff=[(0, 1), (8, 5)])
    plan = plan_day(scheme, flows, QUICK)
    assert plan.violations == () and plan.cost == pytest.approx(7 + 5, abs=0.1)
    assert lowest_m3(scheme, flows, plan, "R") > -0.03


def test_a_shortage_is_shared_with_the_villages_beyond_the_reservoir():
    scheme, flows = near_and_far()
    scheme = replace(scheme, tanks=(replace(scheme.tanks[0], daily_demand_m3=240), *scheme.tanks[1:]))
    plan = plan_day(scheme, flows, QUICK)
    assert [plan.shares[tank] for tank in "AB"] == pytest.approx([0.8, 0.8], abs=0.003) and not plan.violations


def test_on_many_mains_the_search_starts_from_the_simple_plan(monkeypatch):
    def first_hint_only(search, hints, patience_s):
        shares.append(hints[0].shares.min())
        return search.scorer.time(hints[0])

    shares = []
    monkeypatch.setattr("planner.scheduling.valves.scheduler._MANY_TANKS", 1)
    monkeypatch.setattr("planner.scheduling.valves.scheduler._MANY_PUMPS", 1)
    monkeypatch.setattr("planner.scheduling.valves.search.annealing.Annealing.run", first_hint_only)
    plan = plan_day(*near_and_far(), QUICK)
    assert (shares[0], plan.served_fraction, plan.violations) == (1, 1, ())


def test_nothing_is_drawn_from_an_empty_reservoir_whose_valve_is_held_shut():
    scheme, flows = near_and_far()
    situation = Situation({"A": 50, "B": 5, "R": 0}, holds=(Hold("R", 0, 6 * 3600, False),))
    plan = replan(scheme, flows, nominal_day(scheme), situation, Settings(effort=0.3))
    assert lowest_m3(scheme, flows, plan, "R") > -0.4 and not plan.violations
    assert plan.shortfall_m3["B"] >= 9.9 and plan.served_fraction < 0.85


def test_a_reservoir_out_of_service_costs_only_the_villages_beyond_it():
    scheme, flows = near_and_far()
    situation = Situation({"A": 50, "B": 5, "R": 100}, out_of_service=frozenset("R"))
    plan = replan(scheme, flows, nominal_day(scheme), situation, Settings(effort=0.3))
    assert (plan.shares["A"], plan.shares["B"], plan.served_fraction, hours_on(plan, "B")) == (1, 0, 0, [])
    assert phrases.RESERVOIRS_OUT_OF_SERVICE(reservoirs=["R"]) in plan.limited_by


def test_a_reservoir_drawn_as_one_tank_is_filled_at_the_top_and_drawn_on_at_half():
    scheme = load_scheme(example_path("ridge/scheme.toml"))
    flows = load_flows(scheme)
    net_lps = dict(zip(scheme.tank_ids, NetFlows(scheme).net_lps(flows.in_state(frozenset({"valley"}))), strict=True))
    # 17 m of head along 1,800 m of 80 mm pipe.
    assert (net_lps["valley"], net_lps["ridge"]) == pytest.approx((3.81, -3.81), abs=0.01)
    assert tanks_fed_by(scheme, flows, "intake") == {"ford", "market", "ridge"}
    assert tanks_fed_by(scheme, flows, "booster") == {"peak"}


def scheme_on(folder, network, text):
    write(folder / "n.inp", network + "[OPTIONS]\nUnits LPS\n")
    return load_scheme(write(folder / "s.toml", f'[flows]\nnetwork = "n.inp"\n[patterns]\neven = [1]\n{text}'))


def village(name, origin=None):
    more = f'from = "{origin}"\n' if origin else ""
    return (
        f'[[tanks]]\nid = "{name}"\nvalve = "v{name}"\ncapacity_m3 = 60\ndaily_demand_m3 = 50\npattern = "even"\n{more}'
    )


TWO_SUPPLIERS = """[JUNCTIONS]
J 0
[RESERVOIRS]
S 0
well 20
A 18
[TANKS]
R 19 1 0 2 10
[PIPES]
a R J 500 100 130
b well J 500 100 130
vA J A 500 100 130
[PUMPS]
P S K HEAD H
[JUNCTIONS]
K 0
[PIPES]
vR K R 100 100 130
[CURVES]
H 10 30
"""
TWO_SOURCES = '[[sources]]\nid = "S"\n[[sources]]\nid = "well"\n[[pumps]]\nid = "P"\n'
RESERVOIR = '[[reservoirs]]\nid = "R"\nfrom = "S"\nvalve = "vR"\ncapacity_m3 = 157\n'


def test_two_suppliers_on_one_main_each_give_what_the_hydraulics_say(tmp_path):
    scheme = scheme_on(tmp_path, TWO_SUPPLIERS, TWO_SOURCES + RESERVOIR + village("A", "R"))
    plan = plan_day(scheme, load_flows(scheme), QUICK)
    assert [source.drawn_m3 for source in plan.sources.values()] == pytest.approx([25, 25], abs=0.2)


def test_a_reservoir_that_the_network_lacks_is_named(tmp_path):
    text = TWO_SOURCES + RESERVOIR.replace('id = "R"', 'id = "hill"') + village("A", "hill")
    assert 'no tank or reservoir "hill". Give it outlet' in refusal(
        load_flows, scheme_on(tmp_path, TWO_SUPPLIERS, text)
    )
    scheme = scheme_on(tmp_path, TWO_SUPPLIERS, text.replace('"vR"', '"vR"\noutlet = "R"'))
    assert NetFlows(scheme).net_lps(load_flows(scheme).in_state(frozenset("A")))[1] < -1


def test_a_tank_below_the_source_fills_while_the_pump_is_off(tmp_path):
    network = "[JUNCTIONS]\nJ 0\n[RESERVOIRS]\nS 20\nlow 18\nhigh 38\n[PUMPS]\nP S J HEAD H\n[CURVES]\nH 10 30\n"
    network += "[PIPES]\nvlow S low 1000 100 130\nvhigh J high 1000 100 130\n"
    scheme = scheme_on(tmp_path, network, '[[pumps]]\nid = "P"\n' + village("low") + village("high"))
    plan = plan_day(scheme, load_flows(scheme), QUICK)
    hours = {device: sum(end - start for start, end in hours_on(plan, device)) for device in ("P", "low")}
    assert hours == pytest.approx({"P": 50 / 3.6 / 8.64, "low": 50 / 3.6 / 2.96}, rel=0.005)


@pytest.mark.parametrize("seed", range(6))
def test_a_drafted_layout_holds_when_it_is_replayed_in_epanet(tmp_path, seed):
    network = write(tmp_path / "n.inp", random_network(seed))
    assert main(["init", str(network), "--out", str(tmp_path / "s.toml")]) == 0
    scheme = load_scheme(tmp_path / "s.toml")
    flows = load_flows(scheme)
    plan = plan_day(scheme, flows, Settings(effort=0.1, ration_to_keep_range=True))
    assert (plan.violations, plan.served_fraction, switching_faults(scheme, flows, plan)) == ((), 1, [])
    for storage, level in replayed_levels(scheme, plan).items():
        assert 0.095 < level.min() <= level.max() < 0.955 and abs(level[-1] - level[0]) < 0.005, storage
    assert plan.sources["source"].drawn_m3 == pytest.approx(
        sum(tank.daily_demand_m3 for tank in scheme.tanks), rel=0.003
    )


@pytest.mark.parametrize(
    ("first_m3", "hours", "keeps_range", "broken"),
    [
        (20, 2, True, []),
        (20, 3, False, [phrases.DOES_NOT_REPEAT]),
        (75, 2, True, [phrases.ABOVE_RANGE]),
        (75, 2, False, []),
        (95, 2, False, [phrases.OVERFLOWS]),
        (5, 2, True, [phrases.BELOW_RANGE]),
        (5, 1, False, [phrases.DOES_NOT_REPEAT, phrases.RUNS_EMPTY]),
    ],
)
def test_violations_come_from_the_slots(first_m3, hours, keeps_range, broken):
    scheme, flows = one_tank(20, capacity_m3=100, min_level=0.1, max_level=0.9)
    slots = Slot(0, hours * 3600, frozenset("PA")), Slot(hours * 3600, DAY_S, frozenset())
    settings = Settings(ration_to_keep_range=keeps_range)
    plan = checked(Plan(slots, {"A": first_m3}, 0, 0), scheme, flows, nominal_day(scheme), None, settings)
    assert plan.violations == tuple(kind(tanks=["A"]) for kind in broken)


def test_a_day_with_no_water_is_not_passed_off_as_rationing():
    assert plan_day(*one_tank(20, max_pump_starts=0, min_slot_s=600, supply=[(0, 4)]), QUICK).violations == (
        phrases.NO_WATER(),
    )


def test_mains_with_too_many_states_together_are_bounded_apart(tmp_path, monkeypatch):
    network = write(tmp_path / "n.inp", random_network(5))
    assert main(["init", str(network), "--out", str(tmp_path / "s.toml")]) == 0
    scheme = load_scheme(tmp_path / "s.toml")
    flows = load_flows(scheme)
    together = lower_bound(scheme, flows)
    monkeypatch.setattr("planner.scheduling.valves.states._MAX_ENUMERATED", 60)
    apart = lower_bound(scheme, flows)
    assert together.is_proven and not apart.is_proven and apart.objective == pytest.approx(together.objective, rel=2e-3)
    plan = plan_day(scheme, flows, Settings(effort=0.1, ration_to_keep_range=True))
    assert (plan.violations, plan.served_fraction, switching_faults(scheme, flows, plan)) == ((), 1, [])
    assert plan.cost < 1.05 * apart.objective


def drafted_from(folder, tanks, pipes):
    """A pump lifts to j. `tanks` are (id, floor in m), and the villages A, B and C each draw 1 L/s."""
    lines = ["[RESERVOIRS]\nS 0\n[JUNCTIONS]\nj 0\nk 0\na 0 1\nb 0 1\nc 0 1\n[PUMPS]\nP S j HEAD H\n[CURVES]\nH 12 65"]
    lines += ["[OPTIONS]\nUnits LPS\n[TANKS]", *(f"{name} {floor_m} 2 0 4 7" for name, floor_m in tanks), "[PIPES]"]
    lines += [f"{a}{b} {a} {b} 800 100 130" for a, b in f"{pipes} Aa Bb Cc".split()]
    assert main(["init", str(write(folder / "n.inp", "\n".join(lines))), "--out", str(folder / "s.toml")]) == 0
    return load_scheme(folder / "s.toml")


VILLAGES = [("A", 40), ("B", 25), ("C", 20)]


@pytest.mark.parametrize(
    ("reservoirs", "pipes"),
    [
        ([("R", 50)], "jA jR Rk kB kC jC"),  # C is fed from the pump as well, and fills nothing
        ([("Q", 45), ("R", 50)], "jA jQ jR Qk Rk kB kC"),  # two reservoirs feed one main
        ([], "jA jB jC bk kc"),  # two villages share their taps
    ],
)
def test_init_tells_a_balancing_reservoir_from_a_village(tmp_path, reservoirs, pipes):
    scheme = drafted_from(tmp_path, VILLAGES + reservoirs, pipes)
    assert sorted(scheme.balancing_ids) == [name for name, _ in reservoirs]
    assert {tank.id: tank.daily_demand_m3 for tank in scheme.villages} == dict.fromkeys("ABC", 86.4)


def test_a_reservoir_that_is_too_high_is_named_and_costs_only_its_own_villages(tmp_path, capsys):
    scheme = drafted_from(tmp_path, [*VILLAGES, ("R", 120)], "jA jR Rk kB kC")
    assert "no water rises to the inlet of R" in capsys.readouterr().out
    plan = plan_day(scheme, load_flows(scheme), QUICK)
    assert [plan.shares[tank] for tank in "ABC"] == [1, 0, 0] and plan.limited_by == (phrases.UNREACHED(tanks=["R"]),)
