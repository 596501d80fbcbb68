import pytest

from planner.draft.sheet import read_tank_sheet
from planner.scheme.load import load_scheme
from tests.files.support import refusal, tankwise, write


def read(folder, text):
    sheet = read_tank_sheet(write(folder / "t.csv", text))
    tanks = {tank.id: (tank.capacity_m3, tank.daily_demand_m3) for tank in sheet.tanks}
    return {name: pytest.approx(values) for name, values in tanks.items()}, " ".join(sheet.assumptions)


@pytest.mark.parametrize(
    ("text", "demands_m3"),
    [
        (
            "Sr No,Village Name,ESR Name,ESR Capacity (LL),Population\n"
            "1,Rampur,Rampur old ESR,0.5,1200\n2,Khed,Khed ESR,1.2,3100\n",
            [66, 170.5],
        ),
        (
            "Village,OHT Capacity (KL),Demand (LPD),Population (2011)\nRampur,50,66000,1200\nKhed,120,170500,3100\n",
            [66, 170.5],
        ),
        ("Village,Capacity (Ltrs),Demand (lpcd),Population\nRampur,50000,55,1200\nKhed,120000,70,3100\n", [66, 217]),
    ],
)
def test_usual_lists_are_drafted_with_no_guess(tmp_path, text, demands_m3):
    out = tmp_path / "scheme.toml"
    assert tankwise("init", write(tmp_path / "t.csv", text), "--out", out) == 0
    tanks = load_scheme(out).tanks
    assert [tank.capacity_m3 for tank in tanks] == [50, 120]
    assert [tank.daily_demand_m3 for tank in tanks] == demands_m3
    assert [tank.population for tank in tanks] == [1200, 3100]
    assert "GUESS" not in out.read_text() and "CHECK" not in out.read_text()


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Name of the Village,Capacity of OHSR in KL,Water Requirement (MLD)", "50,0.066"),
        ("Name of ESR/GSR,Capacity (in lakh litres),Demand @ 55 lpcd (KLD)", "0.5,66"),
        ("Habitation,GLSR (Lac Ltrs),Total Daily Demand (LLD)", "0.5,0.66"),
        ("OHT Name,Existing ESR Cap. (Cu.m),Demand per day (litres)", "50,66000"),
        ("tank,TankCapacity_m3,dailydemand_m3", "50,66"),
        ("Village,Capacity,Demand", '0.5 LL,"66,000 LPD"'),
        ("Village,Capacity (KL),Population,Rate of supply (LPCD)", "50,1650,40"),
        ("Village,Capacity (KL),Pop. 2011,Per capita demand", "50,1650,40"),
        ("Village,ESR Capacity (KL),GSR Capacity (KL),Demand (KLD)", "0,50,66"),
        ("Village,ESR Capacity (KL),GSR Capacity (KL),Demand (KLD)", "50,Nil,66"),
        ("Village,Capacity,Demand\n,(LL),(MLD)", "0.5,0.066"),
        ("Village,Capacity (KL),Demand (KLD)\n1,2,3", "50,66"),
    ],
)
def test_headings_and_units(tmp_path, header, cells):
    tanks, said = read(tmp_path, f"{header}\nA,{cells}\n")
    assert tanks == {"A": (50, 66)}
    assert not any(words in said for words in ("CHECK", "not used", "no unit"))


def test_todays_figure_is_taken_and_the_others_are_named(tmp_path):
    header = "Village,Population 2099,Population (2001),Population (2011),Proposed Capacity (KL),Existing Capacity (KL)"
    tanks, said = read(tmp_path, f"{header}\nA,3000,900,1000,90,30\nB,2000,,,40,\n")
    assert tanks == {"A": (30, 55), "B": (40, 110)}
    assert '"Population 2099" is not used in the rows that have "Population (2011)"' in said


@pytest.mark.parametrize("heading", ["Sump Capacity (KL)", "Capacity (gallons)", "Pump Capacity (HP)", "No. of ESRs"])
def test_a_column_that_only_looks_like_a_capacity_is_named_as_unused(tmp_path, heading):
    tanks, said = read(tmp_path, f"Village,{heading},Population\nA,20,1000\n")
    assert tanks == {"A": (None, 55)} and f'not used: "{heading}"' in said


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ("A,Old,30,2000\n,New,90,", {"Old": (30, 27.5), "New": (90, 82.5)}),
        ("A,Old,30,2000\n-do-,New,90,2000", {"Old": (30, 27.5), "New": (90, 82.5)}),
        ("A,Old,30,400\nA,New,90,1600", {"Old": (30, 22), "New": (90, 88)}),
        ("A,,30,2000\nA,,,", {"A 1": (30, 55), "A 2": (None, 55)}),
        ("A,ESR 1,30,400\nB,ESR 1,90,1600", {"A ESR 1": (30, 22), "B ESR 1": (90, 88)}),
        ("A,Old,30,400\nA,New,90,1600\nSub Total,,120,2000", {"Old": (30, 22), "New": (90, 88)}),
        ("A,,,2000\n,Old,30,\n,New,90,", {"Old": (30, 27.5), "New": (90, 82.5)}),
        ("A,Sump,200,2000\n,ESR,90,", {"ESR": (90, 110)}),
    ],
)
def test_a_village_with_several_tanks_is_counted_once(tmp_path, rows, expected):
    assert read(tmp_path, f"Village,ESR Name,Capacity (KL),Population\n{rows}\n")[0] == expected


@pytest.mark.parametrize(
    ("row", "is_kept"),
    [("Hill MBR,,300,", False), ("Hill,MBR,300,3000", False), ("A,Sump,300,1000", False), ("MBR Colony,,30,700", True)],
)
def test_a_reservoir_that_feeds_the_others_is_not_a_village(tmp_path, row, is_kept):
    tanks, said = read(tmp_path, f"Village,Type,Capacity (KL),Population\n{row}\nA,ESR,30,1000\nB,GSR,60,2000\n")
    assert (tanks["A"], tanks["B"], len(tanks)) == ((30, 55), (60, 110), 2 + is_kept)
    assert ("taken as a village's tank" if is_kept else "left out") in said


def test_what_cannot_be_right_is_pointed_out(tmp_path):
    assert "out of proportion" in read(tmp_path, "Village,Capacity,Population\nA,50000,1000\n")[1]
    twice = write(tmp_path / "t.csv", "ESR Name,Population\nA,100\nA,200\n")
    assert 'line 3: "A" is listed twice' in refusal(read_tank_sheet, twice)
    stray = write(tmp_path / "t.csv", "No,Village,Capacity (KL),Population\n1,A,10,100\n2,,,\n")
    assert "line 3" in refusal(read_tank_sheet, stray)
    totals = write(tmp_path / "t.csv", "Village,Capacity (KL),Population\nA,10,100\nB,20,200\n,30,300\n")
    assert "line 4" in refusal(read_tank_sheet, totals)


@pytest.mark.parametrize(
    ("name", "encoding", "is_told"), [("Bé", "cp1252", True), ("Bé", "utf-8", False), ("B", "cp1252", False)]
)
def test_a_guessed_code_page_in_a_scheme_file_is_mentioned(tmp_path, caplog, name, encoding, is_told):
    text = f'# café\n[[tanks]]\nid = "{name}"\ncapacity_m3 = 1\ndaily_demand_m3 = 1\n'
    assert load_scheme(write(tmp_path / "s.toml", text, encoding)).tank_ids == (name,)
    assert ("code page" in caplog.text and name in caplog.text) == is_told
