"""Whatever the network, it gets a valid plan or a true reason, and the same in any units and drawn either way.

`TANKWISE_SEEDS=0:1000 pytest tests/files/test_random_networks.py` tries more. With -s it prints each outcome.
"""

import json
import math
import os
import re

import pytest

from planner.draft.network import draft_from_network
from planner.reports.exports import plan_json
from planner.scheduling.network.incumbent import SPARE_STEPS, Incumbent
from planner.scheduling.network.model import load_network
from planner.scheduling.network.schedule import Timeline
from planner.scheduling.request import Settings
from planner.scheduling.solver.budget import Budget
from planner.scheme.model import NetworkRules
from tankwise.day_plan import DayToPlan
from tests.files import judge_networks
from tests.files.judge_drafts import DraftJudge
from tests.files.random_networks import LPS_PER_UNIT, random_network
from tests.files.support import refusal, write

ASKED = os.environ.get("TANKWISE_SEEDS")
SEEDS = range(*map(int, ASKED.split(":"))) if ASKED else (*range(20), 26, 70, 325, 399, 523)  # the last found faults
BARE_SEEDS = SEEDS if ASKED else (0, 1, 3, 9, 11, 27, 34, 35, 37, 38, 44, 196)  # those that EPANET replays quickly
# Units are converted to five digits or so, and any difference sends a search another way, as another seed would. So
# where brief searches disagree, longer ones must agree.
BRIEF, LONGER = 0.02, 0.5
CLOSE, CLOSE_BARE = 0.02, 0.05  # of the cost. In a bare network, the second at which a full tank shuts matters too.


def both_drawings(seed, folder):
    """The network in L/s, and turned in another unit."""
    drawing, unit = random_network(seed), list(LPS_PER_UNIT)[1 + seed % (len(LPS_PER_UNIT) - 1)]
    return drawing, write(folder / "a.inp", drawing.text()), write(folder / "b.inp", drawing.text(unit, is_turned=True))


def planned(path, effort=BRIEF):
    return json.loads(plan_json(DayToPlan.read(path, None, NetworkRules()).planned(Settings(effort=effort))))


def assert_same_cost(paths, plans, key, close):
    if plans[1][key] != pytest.approx(plans[0][key], rel=close):
        first, second = (planned(path, LONGER)[key] for path in paths)
        assert second == pytest.approx(first, rel=close)


def drafted(path):
    draft = draft_from_network(path, path.with_name(f"{path.stem}-network.inp"))
    draft.fill_gaps()
    write(draft.flows_path, draft.flows_text)
    return draft, write(path.with_suffix(".toml"), draft.toml("UTC"))


def figures(draft):
    found = {(name, "L/s"): lps for name, lps in draft.alone_lps.items()}
    for tank in draft.tanks:
        found |= {(tank.id, "m3"): tank.capacity_m3, (tank.id, "demand"): tank.daily_demand_m3}
    if draft.upstream:
        found |= {(name, "m3"): m3 for name, m3 in draft.upstream.capacities_m3.items()}
        found |= {(*sorted(one.on), "L/s"): one.flow_lps for its in draft.upstream.stages for one in its.combinations}
    return found


def share_on_paper(drawing, draft):
    needs_lps = {tank.id: tank.daily_demand_m3 / 86.4 for tank in draft.tanks if tank.id not in drawing.too_high}
    by_valves = (lps / needs_lps[tank] for tank, lps in drawing.most_lps.items())
    return min(1, drawing.yield_lps / sum(needs_lps.values()), *by_valves)


@pytest.mark.parametrize("seed", SEEDS)
def test_drafted(seed, tmp_path, monkeypatch):
    monkeypatch.setattr("planner.draft.network.try_plan", lambda _: [])
    drawing, *paths = both_drawings(seed, tmp_path)
    if not (drawing.lines["RESERVOIRS"] or drawing.lines["TANKS"]):  # EPANET opens no such file
        assert all("no tanks or reservoirs" in refusal(drafted, path) for path in paths)
        return
    (draft, scheme), (other_draft, other_scheme) = map(drafted, paths)
    assert figures(other_draft) == pytest.approx(found := figures(draft), rel=0.01, abs=0.005)
    assert {tank: found[tank, "m3"] for tank in drawing.capacities_m3} == pytest.approx(drawing.capacities_m3, 0.001)
    assert set(draft.upstream.capacities_m3 if draft.upstream else ()) == drawing.balancing
    if not drawing.has_taps:
        assert sum(tank.daily_demand_m3 for tank in draft.tanks) == pytest.approx(86.4 * drawing.demand_lps, 0.001)

    dry, best_share = DraftJudge(scheme).best_share()
    assert dry == drawing.too_high and best_share < share_on_paper(drawing, draft) + 0.005
    plans = [planned(path) for path in (scheme, other_scheme)]
    judges = [DraftJudge(path) for path in (scheme, other_scheme)]
    for plan in plans:  # each holds in both drawings
        assert plan["valid"] and [judge.faults(plan) for judge in judges] == [[], []]
        assert {tank for tank, share in plan["shares"].items() if not share} == dry
        assert 0.9 * best_share < min(filter(None, plan["shares"].values())) < best_share + 0.005
        assert bool(plan["limited_by"]) or plan["served_fraction"] == 1
    assert plans[1]["shares"] == pytest.approx(plans[0]["shares"], abs=0.05)
    key = "cost" if draft.all_pumps else "supply_s"
    if best_share == 1:  # when water is short, the search hardly heeds the cost
        assert_same_cost((scheme, other_scheme), plans, key, CLOSE)
    if plans[0]["lower_bound"] and plans[1]["lower_bound"] and plans[0]["shares"] == plans[1]["shares"]:
        assert plans[1]["lower_bound"] == pytest.approx(plans[0]["lower_bound"], rel=0.01)


@pytest.mark.parametrize("seed", BARE_SEEDS)
def test_bare(seed, tmp_path):
    drawing, *paths = both_drawings(seed, tmp_path)
    if not drawing.lines["PUMPS"]:
        assert all(re.search("no pumps to schedule|no tanks or reservoirs", refusal(planned, path)) for path in paths)
        return
    plans = list(map(planned, paths))
    if any(not plan["valid"] and plan["limited_by"][-1].startswith("Nothing was found") for plan in plans):
        plans = [planned(path, 5 * BRIEF) for path in paths]
    print(f"seed {seed}:", ["valid" if plan["valid"] else plan["limited_by"][-1][:20] for plan in plans])
    for path, plan in zip(paths, plans, strict=True):
        if plan["valid"]:
            assert judge_networks.faults(path, plan["slots"]) == []
            assert plan["cost"] <= (plan["own_controls"]["cost"] * 1.001 if plan["own_controls"]["valid"] else math.inf)
        elif (cause := plan["limited_by"][-1]).startswith("No plan can be valid"):
            assert judge_networks.is_confirmed(path, cause) and not any(one["valid"] for one in plans), cause
        else:
            assert all(judge_networks.faults(path, slots) for slots in judge_networks.steady_plans(path))
            assert cause.startswith("Nothing was found") or judge_networks.is_obstacle_true(path, plan["slots"], cause)
    # Where EPANET loses water at full tanks, its day hangs on single seconds, and so on rounding.
    if not any("EPANET loses" in note for plan in plans for note in plan["notes"]):
        assert plans[0]["valid"] == plans[1]["valid"]
        if plans[0]["valid"]:
            assert_same_cost(paths, plans, "cost", CLOSE_BARE)


def test_water_that_epanet_loses_is_given_as_the_reason_when_it_is_more_than_the_tanks_lack(tmp_path):
    _, path, _ = both_drawings(10, tmp_path)
    *_, cause = (plan := planned(path))["limited_by"]
    assert cause.startswith("EPANET loses") and judge_networks.is_obstacle_true(path, plan["slots"], cause)


def test_a_small_network_whose_full_tanks_shut_every_other_second_gets_its_steady_plan(tmp_path):
    *_, path = both_drawings(119, tmp_path)
    incumbent = Incumbent(network := load_network(path, NetworkRules()), Budget())
    replay = incumbent.replayed((Timeline(True),) * len(network.pumps), SPARE_STEPS)
    assert len(replay.run.time_s) > 10 * SPARE_STEPS and not replay.violation
    assert judge_networks.faults(path, next(judge_networks.steady_plans(path))) == []
