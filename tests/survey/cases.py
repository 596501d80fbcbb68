"""The example schemes, and noisy measurements of them."""

import numpy as np

from planner.flows.learned.measurement import Measurement, as_measurements, carries_water
from planner.flows.load import load_flows
from planner.scheme.load import load_scheme
from tankwise.examples import example_path


def example(name):
    return loaded(example_path(name) / "scheme.toml")


def random_states(scheme, count, seed=0):
    rng, states = np.random.default_rng(seed), {}
    while len(states) < count:
        on = frozenset(device for device in (*scheme.pump_ids, *scheme.tank_ids) if rng.random() < 0.55)
        if carries_water(scheme, on):
            states[on] = None
    return list(states)


def noisy(scheme, flows, states, noise, seed=0):
    rng, measurements = np.random.default_rng(seed), []
    for exact in as_measurements(scheme, flows, states):
        errors = {tank: 100 * noise * error for tank, error in exact.error_lps.items()}
        read = {tank: rng.normal(lps, errors[tank]) for tank, lps in exact.inflow_lps.items()}
        measurements.append(Measurement(on=exact.on, inflow_lps=read, error_lps=errors, power_kw=exact.power_kw))
    return measurements


def true_lps(flows, states):
    return np.array([flows.in_state(on).inflow_lps for on in states])


def mean_error(found_lps, truth_lps):
    return np.abs(found_lps - truth_lps).sum() / truth_lps.sum()


THREE_TANKS = """name = "three"
flows.table = "states.csv"
pumps = [{id = "P"}]
patterns.even = [1]
tanks = [
    {id = "A", capacity_m3 = 60, daily_demand_m3 = 120, pattern = "even"},
    {id = "B", capacity_m3 = 60, daily_demand_m3 = 100, pattern = "even"},
    {id = "C", capacity_m3 = 60, daily_demand_m3 = 80, pattern = "even"},
]
"""
# A head of 40 - 0.1 Q^2, inlets at 10, 14 and 18, and a loss of 0.5 q^2 in each branch.
THREE_STATES = """on,power_kw,A_lps,B_lps,C_lps
P A,4.41,7.071,0,0
P B,4.32,0,6.583,0
P C,4.21,0,0,6.055
P A B,5.23,5.930,5.212,0
P A C,5.14,6.094,0,4.598
P B C,5.06,0,5.544,4.768
P A B C,5.57,5.192,4.353,3.309
"""


def three_tanks(folder, extra="", with_table=True):
    """The scheme file's path."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "scheme.toml").write_text(THREE_TANKS + extra)
    if with_table:
        (folder / "states.csv").write_text(THREE_STATES)
    return folder / "scheme.toml"


def loaded(path):
    scheme = load_scheme(path)
    return scheme, load_flows(scheme)
