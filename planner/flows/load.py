"""The flows that a scheme names."""

from planner.flows.base import Flows
from planner.flows.table import TableFlows
from planner.scheme.model import Scheme, State
from userfiles.errors import InputError

# EPANET and the fitted model are imported only when they are used: they would slow every command's start.


def load_flows(scheme: Scheme) -> Flows:
    return load_flows_and_notices(scheme)[0]


def load_flows_and_notices(scheme: Scheme) -> tuple[Flows, tuple[str, ...]]:
    """The notices tell the user how the file was read, where that may surprise them."""
    if scheme.network:
        from planner.epanet.inp import read_inp
        from planner.flows.network import NetworkFlows

        links = [*scheme.pump_ids, *(tank.valve or "" for tank in scheme.tanks)]
        network = NetworkFlows(read_inp(scheme.network, links), scheme)
        return network, network.notices
    if scheme.table is None:
        remedy = 'Add [flows] with table = "states.csv" or network = "network.inp". `tankwise survey` measures a table.'
        raise InputError(scheme.path or scheme.name, "the scheme names no source of flows", remedy)
    table = TableFlows.read(scheme.table, scheme)
    notices = []
    if scheme.pumps and scheme.objective == "cost" and not any(flow.power_kw for flow in table.states.values()):
        notices.append(
            f'{scheme.table.name} gives no power, so pumping costs nothing. Add a "power_kw" column, '
            "or give each pump its rated_lps and rated_head_m."
        )
    if scheme.pumps and (unpumped := _unpumped_states(scheme, table)):
        names = " ".join(tank for tank in scheme.tank_ids if tank in unpumped[0])
        notices.append(
            f'{scheme.table.name} has water flowing with no pump on, as in "{names}", so plans count on gravity '
            'there. If a pump ran, add it to each such "on" cell.'
        )
    if scheme.predict:
        from planner.flows.learned.predicted import predict_missing

        return predict_missing(scheme, table), tuple(notices)
    return table, tuple(notices)


def _unpumped_states(scheme: Scheme, table: TableFlows) -> list[State]:
    pumps = scheme.pump_ids
    return [on for on, flow in table.states.items() if on.isdisjoint(pumps) and flow.inflow_lps.any()]
