"""A scheme as the service runs it: with its flows and its nodes."""

from dataclasses import dataclass, field

from planner.enrolment.nodes import Node
from planner.flows.base import Flows
from planner.flows.paths import tanks_fed_by
from planner.scheme.model import Control, Scheme


@dataclass(frozen=True)
class Site:
    scheme: Scheme
    flows: Flows | None
    """None until the scheme has been surveyed."""
    nodes: tuple[Node, ...]
    fingerprint: str = ""
    """Changes when its files do, which makes a replan."""
    paths: dict[str, frozenset[str]] = field(init=False)
    """The valves that give each pump a path. A pump whose flows are not yet known has them all.

    A lift pump, or a bare network's, has none and needs none: nothing can shut its way.
    """
    tasked: tuple[str, ...] = field(init=False)
    """The pumps and valves that are turned by hand or by radio."""
    floats: tuple[str, ...] = field(init=False)
    hand_outlets: tuple[str, ...] = field(init=False)
    """The valves to villages that are turned by hand. They have tasks too, but are no part of any plan."""
    outlet_nodes: dict[str, str] = field(init=False)
    """The node of each of the others."""

    def __post_init__(self) -> None:
        worked = self.scheme.node_outlets
        nodes = {worked[tank].id: node.id for node in self.nodes for tank in node.devices if tank in worked}
        object.__setattr__(self, "outlet_nodes", nodes)
        object.__setattr__(self, "hand_outlets", tuple(one.id for one in self.scheme.outlets if one.tank not in worked))
        object.__setattr__(self, "tasked", tuple(sorted(self.scheme.worked_by(Control.HAND, Control.RADIO))))
        object.__setattr__(self, "floats", tuple(sorted(self.scheme.worked_by(Control.FLOAT))))
        paths = {pump: self._path_valves(pump) for pump in self.scheme.pump_ids}
        object.__setattr__(self, "paths", paths | dict.fromkeys(self.scheme.upstream.pump_ids, frozenset()))

    def _path_valves(self, pump: str) -> frozenset[str]:
        scheme, flows, valves = self.scheme, self.flows, frozenset(self.scheme.tank_ids)
        if flows is None or not (fed := tanks_fed_by(scheme, flows, pump)):
            return valves
        # A tank that the table has yet to measure can only be the lone pump's, so that a survey may open it.
        listed = flows.listed_states()
        return fed | valves.difference(*listed) if listed and len(scheme.pumps) == 1 else fed

    def spoken_for(self, node: Node) -> tuple[str, ...]:
        """Its tanks and pumps, and their outlets."""
        return *node.devices, *(outlet for outlet, its in self.outlet_nodes.items() if its == node.id)

    @property
    def id(self) -> str:
        """The scheme's name in topics and in the database."""
        return self.scheme.name
