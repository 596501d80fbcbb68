import pytest

from planner.flows.load import load_flows_and_notices
from planner.scheme.levels import read_levels
from planner.scheme.load import load_scheme
from planner.scheme.rating import Rating
from tests.files.support import refusal, write
from tests.scheduling.upstream.schemes import link, reservoir, source, station, tank, written

RATED = '{ id = "L", rated_lps = 10, rated_head_m = 51, rated_efficiency = 0.5 }'


def lift(pumps=RATED, more=""):
    return f'[[stations]]\nid = "lift"\nfrom = "river"\nto = "hill"\npumps = [{pumps}]\n{more}\n'


def combinations(folder, text):
    (only,) = load_scheme(written(folder, source(), reservoir(), text, tank())).upstream.stations
    return {
        "".join(sorted(one.on)): pytest.approx((one.flow_lps, one.power_kw), abs=0.005) for one in only.combinations
    }


def test_power_from_the_rated_point_follows_a_parabola_of_efficiency():
    """51 m x 10 L/s / 102 is 5 kW in the water. At half the flow the efficiency is three quarters of the rated."""
    rating = Rating(10, 51, 0.5)
    assert (rating.power_kw(10), rating.power_kw(5, head_m=51)) == pytest.approx((10, 2.5 / 0.375))
    assert (rating.flow_at(51), rating.flow_at(63.75), rating.flow_at(70)) == pytest.approx((10, 5, 0))


def test_what_is_measured_comes_before_the_rated_point(tmp_path):
    pair = RATED + ', { id = "M", flow_lps = 4, power_kw = 3 }'
    assert combinations(tmp_path, lift(pair)) == {"L": (10, 10), "M": (4, 3), "LM": (14, 13)}
    assert combinations(tmp_path, lift(more="head_m = 63.75")) == {"L": (5, 8.333)}
    twins = f"{RATED}, {RATED.replace('L', 'M')}"
    listed = 'head_m = 51\ncombinations = [{ on = ["L"], power_kw = 9 }, { on = ["L", "M"], flow_lps = 10 }]'
    assert combinations(tmp_path, lift(twins, listed)) == {"L": (10, 9), "LM": (10, 13.333)}


def test_a_village_pump_with_no_measured_power_gets_it_from_its_rated_point(tmp_path):
    path = written(tmp_path, tank("A"), tank("B"), pump="P")
    path.write_text(path.read_text() + "rated_lps = 10\nrated_head_m = 51\nrated_efficiency = 0.5\n")
    write(tmp_path / "states.csv", "on,power_kw,A_lps,B_lps\nP A,7,5,0\nP A B,,6,4\n")
    flows, notices = load_flows_and_notices(load_scheme(path))
    assert [flows.in_state(frozenset(on)).power_kw for on in ("PA", "PAB")] == pytest.approx([7, 10])
    assert not notices


def test_the_tanks_are_filled_from_the_last_reservoir_unless_they_say(tmp_path):
    upstream = (
        source(),
        reservoir("sump"),
        reservoir(),
        station("in", ("river", "sump"), "I"),
        station(way=("sump", "hill")),
    )
    scheme = load_scheme(written(tmp_path, *upstream, tank("A"), tank("B", more='from = "sump"')))
    assert ([one.origin for one in scheme.tanks], scheme.objective) == (["hill", "sump"], "cost")
    assert "no level for hill" in refusal(
        read_levels, write(tmp_path / "l.csv", "tank,volume_m3\nA,1\nB,2\nsump,3"), scheme
    )


@pytest.mark.parametrize(
    ("upstream", "said"),
    [
        ((reservoir(), station()), "reservoirs[1]: the scheme has no source"),
        ((source(), reservoir(), station(way=("rivr", "hill"))), 'Did you mean "river"'),
        ((source(), reservoir(), station(way=("hill", "river"))), 'there is no reservoir "river"'),
        ((source(), reservoir(), station(way=("hill", "hill"))), "it ends where it starts"),
        ((source(), reservoir(), reservoir("top"), station()), 'no source feeds "top"'),
        ((source(), source("well"), reservoir(), station()), 'it is not clear what fills "A"'),
        ((source(), reservoir(), station(pumps="a")), 'the id "A" is used twice'),
        ((source(), reservoir(), station(pumps="LMNOPQR")), "List the combinations"),
        ((source(), reservoir(), station(more='combinations = [{ on = ["X"] }]')), 'named "X"'),
        ((source(), reservoir(), station(more="max_ramp_lps = 9")), "could never start"),
        ((source(), reservoir(), station(), link(9, 'stations = ["lift"]')), 'at least 10 L/s, and "main" passes 9'),
        ((source(), reservoir(), link(9, 'from = "river"')), 'Give "from" and "to"'),
        ((source(), reservoir(), lift('{ id = "L", flow_lps = 3 }')), 'the power of "L" is not known'),
        ((source(), reservoir(), lift('{ id = "L", rated_lps = 3 }')), "Give both rated_lps and rated_head_m"),
        ((source(), reservoir(), lift(more="head_m = 80")), "cannot lift water 80 m"),
        ((source(more="min_daily_m3 = 2\nmax_daily_m3 = 1"),), "min_daily_m3 is above max_daily_m3"),
        ((source(more="max_lps = 1"),), "can limit only stations and links"),
        ((source(), reservoir(more="min_level = 0.6\nmax_level = 0.5"), station()), "is not below max_level"),
    ],
)
def test_a_mistake_is_named_with_its_line(tmp_path, upstream, said):
    message = refusal(load_scheme, written(tmp_path, *upstream, tank()))
    assert said in message and ", line " in message
