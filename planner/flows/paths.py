"""Which tanks a pump can fill. Only their valves give it a path."""

from planner.flows.base import Flows
from planner.scheme.model import Scheme


def tanks_fed_by(scheme: Scheme, flows: Flows, pump: str) -> frozenset[str]:
    tanks, pumps, listed = scheme.tank_ids, frozenset(scheme.pump_ids), flows.listed_states()
    if listed is None:
        alone = [frozenset({pump, tank}) for tank in tanks]
        in_company = [pumps | {tank} for tank in tanks]
    else:
        in_company = [state for state in listed if pump in state]
        alone = [state for state in in_company if len(state & pumps) == 1]
    # A booster fills nothing alone, so its paths are those that it has with the others.
    for states in (alone, in_company):
        fed = {tanks[index] for state in states for index in (flows.in_state(state).inflow_lps > 0).nonzero()[0]}
        if fed:
            return frozenset(fed)
    return frozenset()
