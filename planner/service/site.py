"""A scheme as the service runs it: with its flows and its nodes."""

from dataclasses import dataclass, field

from planner.enrolment.nodes import Node
from planner.flows.base import Flows
from planner.flows.paths import tanks_fed_by
from planner.scheme.model import Scheme


@dataclass(frozen=True)
class Site:
    scheme: Scheme
    flows: Flows | None
    """None until the scheme has been surveyed."""
    nodes: tuple[Node, ...]
    fingerprint: str = ""
    """Changes when its files do, which makes a replan."""
    paths: dict[str, frozenset[str]] = field(init=False)
    """The valves that give each pump a path. A lone pump, or one whose flows are not yet known, has them all.

    A lift pump has none, and needs none: it delivers into a reservoir.
    """

    def __post_init__(self) -> None:
        scheme, flows = self.scheme, self.flows if len(self.scheme.pumps) > 1 else None
        paths = {
            pump: (flows and tanks_fed_by(scheme, flows, pump)) or frozenset(scheme.tank_ids)
            for pump in scheme.pump_ids
        }
        object.__setattr__(self, "paths", paths | dict.fromkeys(scheme.upstream.pump_ids, frozenset()))

    @property
    def id(self) -> str:
        """The scheme's name in topics and in the database."""
        return self.scheme.name
