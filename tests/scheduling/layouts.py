"""Random top-fed networks, and a replay of a plan in EPANET that shares nothing with the planner's flows."""

import random

import numpy as np

from planner.epanet.inp import read_inp
from planner.epanet.project import EN, Project

DAY_S = 86_400


def random_network(seed):
    """A source and up to three reservoirs. Each has a main, pumped or by gravity, to villages and later reservoirs."""
    rng, count = random.Random(seed), iter(range(1000))
    sections = {name: [] for name in ("JUNCTIONS", "RESERVOIRS", "TANKS", "PIPES", "PUMPS", "CURVES")}
    sections["RESERVOIRS"].append("source 200")
    suppliers, reservoirs_left = [("source", 200)], rng.randint(1, 3)
    for supplier, head_m in suppliers:
        main, is_pumped = f"main_{supplier}", supplier == "source" or rng.random() < 0.5
        sections["JUNCTIONS"].append(f"{main} 0")
        if is_pumped:
            sections["PUMPS"].append(f"pump_{supplier} {supplier} {main} HEAD curve_{supplier}")
            sections["CURVES"].append(f"curve_{supplier} {40 if supplier == 'source' else 20} 40")
        else:
            sections["PIPES"].append(f"out_{supplier} {supplier} {main} 300 200 130")
        reservoirs = min(reservoirs_left, rng.randint(supplier == suppliers[-1][0], 2))
        reservoirs_left -= reservoirs
        for is_reservoir in [True] * reservoirs + [False] * rng.randint(1, 2):
            name = f"{'R' if is_reservoir else 'V'}{next(count)}"
            floor_m = head_m + (rng.uniform(15, 28) if is_pumped else -rng.uniform(12, 25))
            diameter_m, pipe_mm = (rng.uniform(10, 14), 150) if is_reservoir else (rng.uniform(6, 8), 80)
            sections["TANKS"].append(f"{name} {floor_m:.1f} 2 0 3 {diameter_m:.1f}")
            sections["PIPES"].append(f"to_{name} {main} {name} {rng.randint(500, 1500)} {pipe_mm} 130")
            if is_reservoir:
                suppliers.append((name, floor_m + 1.5))
            else:
                sections["JUNCTIONS"].append(f"taps_{name} {floor_m - 10:.1f} {rng.uniform(0.6, 1.6):.2f} day")
                sections["PIPES"].append(f"from_{name} {name} taps_{name} 50 100 130")
    blocks = [f"[{name}]\n" + "\n".join(lines) for name, lines in sections.items()]
    return "\n".join([*blocks, "[PATTERNS]\nday 0.3 2 0.7 1", "[TIMES]\nPattern Timestep 6", "[OPTIONS]\nUnits LPS\n"])


def replayed_levels(scheme, plan):
    """Each storage's share of its capacity at every minute and switching, from a drafted network solved whole."""
    links = {tank.id: tank.valve for tank in scheme.tanks} | {pump: pump for pump in scheme.pump_ids}
    gained_m3, edges_s = [np.zeros(len(scheme.tanks))], [0]
    with Project(read_inp(scheme.network)) as project:
        project.call("EN_openH")
        for slot in plan.slots:
            for device, link in links.items():
                project.call("EN_setlinkvalue", project.links[link], EN.EN_INITSTATUS, device in slot.on)
            project.call("EN_initH", EN.EN_INITFLOW)
            project.call("EN_runH")
            taken_lps = dict(zip(project.nodes, project.node_values(EN.EN_DEMAND), strict=True))
            net_lps = [taken_lps[tank] + taken_lps.get(f"{tank}_inlet", 0) for tank in scheme.tank_ids]
            gained_m3.append(gained_m3[-1] + np.array(net_lps) * (slot.end_s - slot.start_s) / 1000)
            edges_s.append(slot.end_s)
    times_s, levels = np.union1d(edges_s, np.arange(0, DAY_S, 60)), {}
    for tank, its_m3 in zip(scheme.tanks, np.transpose(gained_m3), strict=True):
        drawn_m3 = np.cumsum([0, *tank.pattern]) / sum(tank.pattern) * tank.daily_demand_m3 * plan.shares[tank.id]
        drawn_m3 = np.interp(times_s, np.linspace(0, DAY_S, len(drawn_m3)), drawn_m3)
        levels[tank.id] = (plan.initial_m3[tank.id] + np.interp(times_s, edges_s, its_m3) - drawn_m3) / tank.capacity_m3
    return levels
