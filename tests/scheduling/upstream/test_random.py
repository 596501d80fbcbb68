"""Whatever the works, there is a plan that passes the referee, and it says why if it rations."""

import random

import pytest

from tests.scheduling.upstream.schemes import NIGHT_IS_CHEAP, planned, reservoir, source, station, tank, written


def random_scheme(folder, seed):
    rng = random.Random(seed)

    def maybe(line, chance=0.5):
        return f"{line}\n" if rng.random() < chance else ""

    def lift(name, way):
        lps, start = rng.choice([4, 7, 12]), rng.randrange(24)
        window = f'supply = [{{ from = "{start}:10", to = "{(start + rng.randint(8, 18)) % 24}:00" }}]'
        limits = maybe(f"min_switch_minutes = {rng.choice([30, 60, 100])}") + maybe(window, 0.25)
        limits += maybe(f"max_switchings = {rng.choice([2, 4, 6])}") + maybe("max_pumps_changed = 1")
        pumps = [f"{name}{number}" for number in range(rng.randint(1, 3))]
        return station(name, way, pumps, limits + maybe(f"max_ramp_lps = {2 * lps}"), lps, rng.randint(3, 12))

    def limits():
        return maybe(f"max_daily_m3 = {rng.randint(100, 500)}") + maybe(f"cost_per_m3 = {rng.randint(1, 3)}")

    parts = [maybe(NIGHT_IS_CHEAP), maybe('[[supply]]\nfrom = "21:00"\nto = "15:00"', 0.3)]
    parts += [source("river", limits()), source("well", limits()), lift("in", ("river", "sump"))]
    parts += [reservoir("sump", rng.choice([60, 200])), reservoir("hill", rng.choice([80, 300]))]
    parts += [lift("up", ("sump", "hill")), lift("bore", ("well", rng.choice(["sump", "hill"])))]
    parts.append(maybe('[[links]]\nid = "main"\nstations = ["in", "bore"]\nmax_lps = 13'))
    for name in "ABC"[: rng.randint(1, 3)]:
        origin = rng.choice(["hill", "hill", "hill", "sump"])
        parts.append(tank(name, rng.randint(60, 220), rng.choice([60, 150]), f'from = "{origin}"'))
    limits = "min_level = 0.1\nmax_level = 0.9\n" + maybe("min_valve_minutes = 20") + maybe("max_pump_starts = 3")
    return written(folder, *parts, lps=rng.choice([6, 15]), pump=rng.choice([None, "P"]), limits=limits)


@pytest.mark.parametrize("seed", range(4))
def test_there_is_always_a_plan_within_every_limit(tmp_path, seed):
    plan = planned(random_scheme(tmp_path, seed))
    assert max(plan.shares.values()) == pytest.approx(plan.served_fraction)
    assert plan.served_fraction > 0.3
    assert plan.served_fraction > 0.998 or plan.limited_by
