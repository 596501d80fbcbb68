"""Sources, tanks and the direction of flow follow from the hydraulics, and a draft can be planned as it is written."""

from pathlib import Path

import pytest

from planner.draft import trial_flows
from planner.draft.network import draft_from_network
from planner.epanet.inp import parse_inp, read_inp
from planner.epanet.project import EN, Project
from planner.flows.load import load_flows
from planner.scheme.load import load_scheme
from tests.files.support import GRAVITY, PUMPED, lps, network_flows, planned, tankwise, write


def network(**sections):
    """Each section's lines are separated by commas. A pipe needs only its ends, its length and its diameter."""
    pipes = (pipe.split() for pipe in sections.pop("pipes").split(","))
    sections["pipes"] = ",".join(" ".join([f"{words[0]}-{words[1]}", *words[:4], "130", *words[4:]]) for words in pipes)
    sections["options"] = f"Units LPS,{sections.get('options', '')}"
    return "".join(f"[{name}]\n" + lines.replace(",", "\n") + "\n" for name, lines in sections.items())


def turned(text):
    """Every plain pipe drawn the other way."""
    lines = (line.split() for line in text.splitlines())
    return "\n".join(" ".join([w[0], w[2], w[1], *w[3:]] if len(w) == 6 and "-" in w[0] else w) for w in lines)


@pytest.fixture
def drafted(tmp_path):
    def run(text, *options):
        code = tankwise("init", write(tmp_path / "n.inp", text), "--force", "--out", tmp_path / "s.toml", *options)
        return code or load_scheme(tmp_path / "s.toml")

    return run


@pytest.fixture
def said(capsys):
    return lambda: " ".join(" ".join(capsys.readouterr()).split())


def delivered_m3(scheme):
    """What a valid plan's slots put into each storage."""
    plan, flows = planned(scheme.path), load_flows(scheme)
    assert plan["valid"]
    total = sum(flows.in_state(frozenset(s["on"])).inflow_lps * (s["end_s"] - s["start_s"]) for s in plan["slots"])
    return pytest.approx(dict(zip(scheme.tank_ids, total / 1000, strict=True)), rel=0.01, abs=0.01)


def spring(yield_lps=4, elevation_m=60, **more):
    return network(
        junctions=f"EYE {elevation_m} {-yield_lps}, J 10 0, D 5 3",
        tanks="T 20 2 0.2 4 6 0",
        pipes="EYE J 500 100, J T 1000 100, T D 200 150",
        **more,
    )


@pytest.mark.parametrize("text", [spring(), turned(spring()), spring(elevation_m=0)], ids=["high", "turned", "well"])
def test_a_negative_demand_is_the_source_and_gives_its_yield(drafted, said, text):
    scheme = drafted(text)
    assert "Water comes from EYE," in said()
    assert lps(load_flows(scheme), "T") == pytest.approx([4], abs=0.005)
    assert delivered_m3(scheme) == {"T": 259.2}


@pytest.mark.parametrize(
    "text",
    [spring(2), spring(0, demands="EYE -4 half", patterns="half 0.25 0.75")],
    ids=["steady", "with a pattern"],
)
def test_a_plan_takes_no_more_than_a_spring_yields(drafted, said, text):
    scheme = drafted(text)
    assert "the worst-served tank got 66." in said()
    assert delivered_m3(scheme) == {"T": 172.8}


def test_a_spring_adds_to_a_main_that_passes_it(drafted):
    text = network(junctions="EYE 20.5 -1", reservoirs="S 20, T 18", pipes="S EYE 1 300, EYE T 1000 100")
    scheme = drafted(text)
    assert scheme.tank_ids == ("T",) and lps(load_flows(scheme), "T") == pytest.approx([2.96], abs=0.01)


@pytest.mark.parametrize("draw", [str, turned])
def test_demand_nodes_straight_off_the_source_are_served(drafted, draw):
    text = network(junctions="A 5 1, B 8 1", reservoirs="S 40", pipes="S A 500 100, S B 800 100")
    assert delivered_m3(drafted(draw(text))) == {"A": 86.4, "B": 86.4}


@pytest.mark.parametrize("demand_lps", [0.5, 0.01])
def test_a_wide_main_to_small_demands_gets_guesses_that_can_be_met(drafted, said, demand_lps):
    junctions = f"J 0 0, A 0 {demand_lps}, B 0 {demand_lps}"
    scheme = drafted(network(junctions=junctions, reservoirs="S 30", pipes="S J 300 300, J A 300 200, J B 300 200"))
    assert "GUESS: the main would fill A, B within minutes" in (text := said()) and "Every demand was met" in text
    assert delivered_m3(scheme) == dict.fromkeys("AB", 86.4 * demand_lps)


def test_a_balancing_tank_is_filled_with_what_it_passes_on(drafted):
    text = network(
        junctions="J 0 0, K 0 0, DA 5 2, DB 5 2",
        reservoirs="SUMP 0",
        tanks="NEAR 15 1 0 3 6 0, MBR 30 2 0 4 8 0, FAR 12 1 0 3 6 0",
        pipes="J NEAR 300 80, J MBR 1000 150, MBR K 500 100, K FAR 500 100, NEAR DA 100 100, FAR DB 100 100",
        pumps="M SUMP J HEAD C",
        curves="C 12 40",
    )
    scheme = drafted(text)
    assert delivered_m3(scheme) == {"NEAR": 172.8, "FAR": 172.8, "MBR": 172.8}
    assert planned(scheme.path)["energy_kwh"] > 9.81 * 172.8 * (18 + 34) / 3600 / 0.75


@pytest.mark.parametrize(("name", "demand_lps", "tanks"), [("R", 20, ("A",)), ("Well-Road", 0.1, ("Well-Road", "A"))])
def test_a_second_reservoir_is_a_source_if_it_gives_water_whatever_its_name(drafted, name, demand_lps, tanks):
    text = network(junctions=f"A 0 {demand_lps}", reservoirs=f"S 30, {name} 29", pipes=f"S A 900 100, {name} A 900 100")
    scheme = drafted(text)
    assert scheme.tank_ids == tanks and planned(scheme.path)["served_fraction"] == 1


@pytest.mark.parametrize("sump", ["[RESERVOIRS]\nSump 10", "[TANKS]\nSump 8 2 0 4 9 0"])
def test_a_sump_that_a_spring_fills_is_no_endless_source(drafted, sump):
    text = network(
        junctions="EYE 30 -2, J 0, D 5 3",
        tanks="T 25 2 0 4 9 0",
        pipes="EYE Sump 100 100, J T 500 100, T D 99 100",
        pumps="M Sump J HEAD H",
        curves="H 10 30",
    )
    assert planned(drafted(text + sump).path)["served_fraction"] == pytest.approx(2 / 3, abs=0.01)


def test_a_high_inlet_that_runs_back_into_a_low_one_is_no_source(drafted):
    text = network(junctions="J 0", reservoirs="S 30, HI 28, LO 0", pipes="S J 900 100, J HI 90 100, J LO 90 100")
    assert drafted(text).tank_ids == ("HI", "LO")


EMITTERS = network(
    junctions="J 0 0, T 25 0, U 10 0",
    reservoirs="R 20",
    pipes="R J 100 100",
    valves="V J T 100 TCV 0, W J U 100 TCV 0",
    emitters="T 1, U 1",
)


@pytest.mark.parametrize("text", [EMITTERS, EMITTERS.replace("V J T", "V T J").replace("W J U", "W U J")])
def test_a_tank_is_served_through_its_emitter_and_one_too_high_gets_nothing(tmp_path, text):
    flows, _ = network_flows(tmp_path, text, {"T": "V", "U": "W"})
    assert lps(flows, "T", "U") == pytest.approx([0, (10 - 0.22) ** 0.5], abs=0.005)  # the pipe loses 0.22 m
    plan = planned(tmp_path / "s.toml")
    assert plan["shares"] == {"T": 0, "U": 1} and "No state delivers water to T" in plan["limited_by"][0]


@pytest.mark.parametrize(("setting_lps", "expected_lps"), [(2, 2), (50, 3.127)])
def test_a_draft_keeps_an_emitter_and_a_flow_control_valve_at_or_below_its_setting(drafted, setting_lps, expected_lps):
    scheme = drafted(EMITTERS.replace("U 100 TCV 0", f"U 100 FCV {setting_lps}"))
    assert lps(load_flows(scheme), "T", "U") == pytest.approx([0, expected_lps], abs=0.005)
    assert delivered_m3(scheme) == {"T": 0, "U": expected_lps * 43.2}


def test_emitters_beyond_a_tank_are_its_demand_and_those_on_the_main_are_named_as_leaks(drafted, said):
    text = network(
        junctions="J 0, TAP 13",
        reservoirs="S 40",
        tanks="T 20 2 0 4 6 0",
        pipes="S J 500 100, J T 500 100, T TAP 1 300",
        emitters="J 0.1, TAP 0.5",
    )
    (tank,) = drafted(text).tanks
    assert tank.daily_demand_m3 == pytest.approx(0.5 * 9**0.5 * 86.4, rel=0.002)
    assert "The emitters at J are taken as leaks" in said()


@pytest.mark.parametrize("valve", ["V J I", "V I J"])
def test_with_no_name_and_no_check_valve_to_go_by_the_flow_tells_the_tank_from_the_source(tmp_path, valve):
    flows, _ = network_flows(tmp_path, GRAVITY.replace(" 0 CV", "").replace("V J I", valve), {"village": "V"})
    assert lps(flows, "village") == pytest.approx([2.96], abs=0.006)


def test_a_source_s_own_valves_may_be_drawn_towards_it(tmp_path):
    text = network(junctions="A 18 1", reservoirs="S 20, B 18", pipes="A S 1000 100, S B 1000 100")
    flows, _ = network_flows(tmp_path, text, {"east": "A-S", "west": "S-B"})
    assert lps(flows, "east", "west") == pytest.approx([2.96, 2.96], abs=0.006)


@pytest.mark.parametrize("diameter", [0, 1])
@pytest.mark.parametrize(("unit", "m3"), [("LPS", 1), ("GPM", 0.3048**3)])
def test_a_volume_curve_gives_the_capacity(drafted, diameter, unit, m3):
    text = PUMPED.replace("T 18", f"[TANKS]\nT 15 2 1 3 {diameter} 0 cone").replace("LPS", unit)
    (tank,) = drafted(text + "[CURVES]\ncone 0 0\ncone 2 2000\ncone 4 8000\n").tanks
    assert tank.capacity_m3 == pytest.approx(4000 * m3, rel=0.001)


def test_with_pressure_driven_demand_a_node_wants_all_of_it_and_gets_none_below_the_least_pressure(drafted):
    options = "Demand Model PDA, Minimum Pressure 8, Required Pressure 30"
    scheme = drafted(network(junctions="A 10 1", reservoirs="S 20", pipes="S A 1000 100", options=options))
    assert lps(load_flows(scheme), "A") == pytest.approx([2.96], abs=0.006)
    assert delivered_m3(scheme) == {"A": 86.4}


def test_a_draft_has_options_with_which_epanet_settles(drafted, tmp_path):
    text = PUMPED.replace("HEAD H", "POWER 1.5")
    scheme = drafted(text.replace("T 18", "[JUNCTIONS]\nT 30 1").replace("1000 100", "1 300"))
    assert delivered_m3(scheme) == {"T": 86.4}
    assert "does not settle" in network_flows(tmp_path, PUMPED + "Trials 1\n", pumps=["M"])[1][0]


STREETS = "A B 99 100, B C 99 100, C D 99 100, D A 99 100, A C 99 100, B D 99 100"
HOUSES = "A 0 1, B 0 1, C 0 1, D 0 1"


def test_a_distribution_network_is_called_one_unless_its_source_is_named(drafted, said, tmp_path):
    text = network(junctions=HOUSES, tanks="ESR 15 1 0 3 6 0", pipes=f"ESR A 99 100, {STREETS}")
    assert drafted(text) == 2 and not list(tmp_path.glob("s*"))
    assert "it is a distribution network" in said()
    assert drafted(text, "--source", "ESR").tank_ids == tuple("ABCD")


def test_a_town_is_sent_to_the_command_that_plans_it_as_built(drafted, said, tmp_path):
    pumped = {"reservoirs": "S 0", "tanks": "T 15 1 0 3 9 0", "pumps": "M S J HEAD H", "curves": "H 10 30"}
    drafted(network(junctions=f"J 0, {HOUSES}", pipes=f"J A 99 100, C T 99 100, {STREETS}", **pumped))
    assert "It assumes: - CHECK: this is a town" in (text := said()) and f"tankwise plan {tmp_path}" in text
    drafted(network(junctions=f"J 0, {HOUSES}", pipes=f"J T 99 100, T A 99 100, {STREETS}", **pumped))
    assert "a town" not in said()


def test_a_network_may_be_given_already_parsed(tmp_path):
    draft = draft_from_network(parse_inp(spring(), Path("design.xml")), tmp_path / "redrawn.inp")
    assert (draft.name, draft.trial) == ("design", ["Every demand was met."])
    assert "Every demand" not in draft.toml("UTC")


def test_demands_along_a_pumped_main_that_has_real_tanks_make_a_town(drafted, said, tmp_path):
    pumped = {"reservoirs": "S 0", "tanks": "T 15 1 0 3 9 0", "pumps": "M S J HEAD H", "curves": "H 10 30"}
    junctions = "J 0, A 0 1, D 0 1"
    drafted(network(junctions=junctions, pipes="J A 99 100, A T 99 100 0 CV, T D 99 100", **pumped))
    assert said().endswith(f"But this is a town, not a scheme of tanks. For it, run: tankwise plan {tmp_path}/n.inp")
    drafted(network(junctions=junctions, pipes="J A 999 50, J T 99 100 0 CV, T D 99 100", **pumped))
    assert "a town" not in said()


def test_a_spring_s_pattern_is_said_to_count_only_by_its_mean(drafted, said):
    drafted(spring(0, demands="EYE -4 half", patterns="half 0.5 1.5"))
    assert "CHECK: the yield of EYE varies from 2 to 6 L/s, but plans count on its mean" in said()


def test_a_tank_above_the_source_is_no_source_behind_a_check_valve(drafted, said):
    pipes = "S J 500 100, J LOW 500 80, J HIGH 500 80 0 CV, LOW A 99 100, HIGH B 99 100"
    tanks = "LOW 10 2 0 4 6 0, HIGH 50 2 0 4 6 0"
    scheme = drafted(network(junctions="J 0, A 0 1, B 0 1", reservoirs="S 40", tanks=tanks, pipes=pipes))
    assert scheme.tank_ids == ("LOW", "HIGH") and "no water rises to the inlet of HIGH" in said()


def test_a_sump_that_pumps_to_demand_nodes_keeps_its_pump(drafted):
    pumped = {"tanks": "T 0 2 0 4 6 0", "pumps": "M T J HEAD H", "curves": "H 4 30"}
    scheme = drafted(network(junctions="EYE 20 -2, J 0, A 20 1", pipes="EYE T 100 100, J A 900 80", **pumped))
    assert (scheme.tank_ids, scheme.pump_ids, scheme.reservoir_ids) == (("A",), ("M",), ("T",))


def test_a_pump_may_start_as_often_as_a_small_tank_needs(drafted):
    pumped = {"reservoirs": "S 0", "tanks": "T 15 1 0 3 2.5 0", "pumps": "M S J HEAD H", "curves": "H 8 20"}
    scheme = drafted(network(junctions="J 0, D 0 3", pipes="J T 99 100, T D 99 100", **pumped))
    assert scheme.limits.max_pump_starts == 24 and delivered_m3(scheme) == {"T": 259.2}


def test_a_tank_beyond_three_pumps_in_series_is_reached_beside_a_useless_fourth(tmp_path):
    villages = [f"V{n}" for n in range(11)]  # too many for every state to be solved
    text = network(
        junctions="A 0, B 0, C 0",
        reservoirs=f"S 0, {', '.join(f'{one} 100' for one in villages)}",
        pipes=", ".join(f"C {one} 500 80" for one in villages),
        pumps="M1 S A HEAD H, M2 A B HEAD H, M3 B C HEAD H, WEAK S C HEAD H",
        curves="H 10 35",
    )
    network_flows(tmp_path, text, {one: f"C-{one}" for one in villages}, ["M1", "M2", "M3", "WEAK"])
    assert planned(tmp_path / "s.toml")["served_fraction"] == 1


def test_a_coarse_accuracy_comes_with_a_limit_on_each_flows_change(drafted, monkeypatch):
    """EPANET is made to seem unsettled, as rounding leaves it in large networks."""

    def noisy(draft, inp):
        accuracies = [float(line.words[1]) for line in inp.lines("OPTIONS") if line.keyword(0) == "ACCURACY"]
        return tried(draft, inp)._replace(is_settled=max(accuracies, default=0) >= 0.01)

    tried = trial_flows._tried
    monkeypatch.setattr(trial_flows, "_tried", noisy)
    with Project(read_inp(drafted(spring()).network)) as project:
        assert [project.call("EN_getoption", one) for one in (EN.EN_ACCURACY, EN.EN_FLOWCHANGE)] == pytest.approx(
            [0.01] * 2
        )


def test_a_looped_zone_beyond_a_valve_that_only_had_demands_is_left_out(tmp_path):
    text = network(
        junctions="J 0 0, D 5 1, K 0 0, A 0 0.1, B 0 0.1, C 0 0.1",
        reservoirs="S 50",
        tanks="T 20 2 0.2 4 6 0",
        pipes="S J 500 100, J T 1000 100, T D 200 150, J K 9 100, A B 99 80, B C 99 80, C A 99 80",
        valves="V K A 100 PRV 10",
    )
    draft = draft_from_network(write(tmp_path / "n.inp", text), tmp_path / "m.inp")
    assert [tank.daily_demand_m3 for tank in draft.tanks] == [pytest.approx(1.3 * 86.4, rel=0.001)]
    assert "PRV" not in draft.flows_text and "A-B" not in draft.flows_text
