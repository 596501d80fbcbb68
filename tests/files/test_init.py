import pytest

from planner.epanet.inp import read_inp
from planner.epanet.project import EN, Project
from planner.flows.load import load_flows, load_flows_and_notices
from planner.scheme.load import load_scheme
from planner.scheme.model import TariffBand
from tankwise.examples import example_path
from tests.files.support import GRAVITY, PUMPED, lps, planned, tankwise, write

AS_TANK = PUMPED.replace("T 18", "[TANKS]\nT 15 1 0 3 8 0\n[JUNCTIONS]\nhouses 0 1 day") + (
    "[PIPES]\nout T houses 100 100 130\n[PATTERNS]\nday 1 3\nprice 1 2\n[TIMES]\nPattern Timestep 12\n"
    "Start ClockTime 6 am\n[ENERGY]\nGlobal Price 4\nGlobal Pattern price\n"
    "[CONTROLS]\nLINK M CLOSED IF NODE T ABOVE 2\n"
)
IN_GPM = (
    "[JUNCTIONS]\nJ 0\n[RESERVOIRS]\nS 0\nT 59.05512\n[PIPES]\nV J T 3280.84 3.937008 130\n"
    "[PUMPS]\nM S J HEAD H\n[CURVES]\nH 158.5023 98.4252\n[OPTIONS]\nUnits GPM\n"
)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def drafted(folder, text, *options, name="n.inp"):
    assert tankwise("init", write(folder / name, text), "--force", *options) == 0
    return load_scheme(folder / "scheme.toml")


def valve_flows_as_drawn(scheme):
    """In EPANET itself with everything open, with none of our changes to a scheme's network."""
    with Project(read_inp(scheme.network)) as project:
        for name, *arguments in (("EN_openH",), ("EN_initH", 10), ("EN_runH",)):
            project.call(name, *arguments)
        return [project.call("EN_getlinkvalue", project.links[tank.valve], EN.EN_FLOW) for tank in scheme.tanks]


@pytest.mark.parametrize(
    ("text", "expected_lps"),
    [
        (PUMPED, 8.64),
        (AS_TANK, 8.64),
        (IN_GPM, 8.64),
        (PUMPED.replace("T 18", "[JUNCTIONS]\nT 18 2"), 8.64),
        (PUMPED.replace("V J T", "V T J").replace("H 10", "H 36").replace("LPS", "CMH"), 8.64),
        (PUMPED.replace("100 130", "100 130 0 Closed") + "[STATUS]\nM Closed\n", 8.64),
        (PUMPED.replace("HEAD H", "HEAD H SPEED 0.8"), 4.94),
        (PUMPED.replace("S 0\n", "") + "[JUNCTIONS]\nS 0 -5\n", 5),
        (GRAVITY, 2.96),
        (GRAVITY.replace("V J I", "V I J"), 2.96),
        (GRAVITY.replace("S 20\nT 18", "T 18\n[TANKS]\nS 19 1 0 2 9 0"), 2.96),
        (GRAVITY.replace("TCV 0", "FCV 2"), 2),
    ],
    ids=["reservoir", "tank", "gpm", "demand node", "cmh, backwards", "closed", "speed", "inflow", "gravity",
         "valve backwards", "source as tank", "flow control"],
)  # fmt: skip
def test_however_it_is_drawn_the_draft_has_the_same_tank(tmp_path, text, expected_lps):
    scheme = drafted(tmp_path, text)
    flows, notices = load_flows_and_notices(scheme)
    assert (scheme.tank_ids, notices) == (("T",), ())
    assert lps(flows, "T", *scheme.pump_ids) == pytest.approx([expected_lps], abs=0.006)
    assert valve_flows_as_drawn(scheme) == pytest.approx([expected_lps], abs=0.006)


def test_a_pump_given_by_its_power_keeps_it_in_other_units(tmp_path):
    metric = valve_flows_as_drawn(drafted(tmp_path, PUMPED.replace("HEAD H", "POWER 7.457")))
    assert valve_flows_as_drawn(drafted(tmp_path, IN_GPM.replace("HEAD H", "POWER 10"))) == pytest.approx(
        metric, rel=1e-3
    )


def test_capacity_demand_pattern_and_tariff_come_from_the_file_and_the_draft_plans(tmp_path, capsys):
    scheme = drafted(tmp_path, AS_TANK, "--timezone", "Asia/Kolkata")
    (tank,) = scheme.tanks
    assert (tank.capacity_m3, tank.daily_demand_m3) == (150.8, 172.8)
    assert tank.pattern == (1.5,) * 6 + (0.5,) * 12 + (1.5,) * 6
    assert (scheme.tariff, scheme.timezone) == ((TariffBand(21_600, 4), TariffBand(64_800, 8)), "Asia/Kolkata")
    assert "fill from the top" in capsys.readouterr().out
    assert planned(tmp_path / "scheme.toml")["served_fraction"] == pytest.approx(1)


def test_a_balancing_tank_that_is_named_as_a_source_is_one(tmp_path):
    text = AS_TANK + "[TANKS]\nlow 11.5 1 0 3 4 0\n[PIPES]\ndown T low 1000 100 130\n"
    scheme = drafted(tmp_path, text.replace("houses 0 1", "houses 0 0"), "--source", "T")
    assert (scheme.tank_ids, scheme.pumps, scheme.objective, bool(scheme.upstream)) == (("low",), (), "time", False)
    assert valve_flows_as_drawn(scheme) == pytest.approx([2.96], abs=0.006)


def test_drawn_valves_are_kept_and_a_sheet_replaces_the_guesses(tmp_path):
    original = load_scheme(example_path("village-12/scheme.toml"))
    sheet = write(tmp_path / "t.csv", "tank,capacity_m3,daily_demand_m3\nt1,40,70\n")
    scheme = drafted(tmp_path, original.network.read_text(), "--tanks", sheet)
    assert [tank.valve for tank in scheme.tanks] == [tank.valve for tank in original.tanks]
    assert valve_flows_as_drawn(scheme) == pytest.approx(lps(load_flows(original), "P1", *original.tank_ids), abs=1e-3)
    assert (scheme.tanks[0].capacity_m3, scheme.tanks[0].daily_demand_m3) == (40, 70)
    assert (tmp_path / "scheme.toml").read_text().count("  # GUESS") == 22


def test_a_tank_and_a_pump_with_one_id_are_told_apart(tmp_path):
    scheme = drafted(tmp_path, PUMPED.replace("M S J", "T S J"))
    assert (scheme.pump_ids, scheme.tank_ids) == (("T",), ("tank-T",))


def test_with_no_file_it_writes_a_sheet_to_fill_in_and_then_reads_it(tmp_path, capsys):
    assert tankwise("init") == 0
    assert tankwise("init") == 2
    with (tmp_path / "tanks.csv").open("a", encoding="utf-8") as sheet:
        sheet.write("ಹೊಸ ಹಳ್ಳಿ,50,,1000,5,4,1\nEast,,80,,6,4.5,\n")
    assert tankwise("init") == 0
    tanks = load_scheme(tmp_path / "scheme.toml").tanks
    assert [(tank.id, tank.capacity_m3, tank.daily_demand_m3, tank.priority) for tank in tanks] == [
        ("ಹೊಸ ಹಳ್ಳಿ", 50, 55, 1),
        ("East", 40, 80, 0),
    ]
    assert "55 litres" in capsys.readouterr().out
    assert planned(tmp_path / "scheme.toml")["energy_kwh"] == pytest.approx(55 / 18 * 4 + 80 / 21.6 * 4.5, rel=0.005)


def test_a_sheet_with_no_flows_leaves_a_table_to_fill_in(tmp_path, capsys):
    text = "Village;Capacity (litres);Demand (MLD);Remarks\nA;50000;0,1;new\n"
    (tank,) = drafted(tmp_path, text, "--gravity", name="v.csv").tanks
    assert (tank.capacity_m3, tank.daily_demand_m3) == (50, 100)
    assert tankwise("plan", "scheme.toml") == 2
    said = capsys.readouterr()
    assert 'not used: "Remarks"' in said.out
    assert 'states.csv, line 2, column "A_lps": the number is missing' in said.err


def test_nothing_is_replaced_unasked_and_measurements_never(tmp_path, capsys):
    sheet = write(tmp_path / "v.csv", "tank,population\nA,100\n")
    scheme, states = write(tmp_path / "scheme.toml", "mine"), write(tmp_path / "states.csv", "measured")
    assert tankwise("init", sheet) == 2
    assert "--force" in capsys.readouterr().err and scheme.read_text() == "mine"
    assert tankwise("init", sheet, "--force") == 0
    assert states.read_text() == "measured"
