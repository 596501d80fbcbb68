"""The flows that a scheme names."""

from planner.flows.base import Flows
from planner.flows.table import TableFlows
from planner.scheme.model import Scheme


def load_flows(scheme: Scheme) -> Flows:
    if scheme.table:
        return TableFlows.read(scheme.table, scheme)
    from planner.flows.network import NetworkFlows  # a scheme with a table need not load EPANET

    return NetworkFlows(scheme)
