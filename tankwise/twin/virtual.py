"""A whole scheme in virtual time: the real service and the real nodes, around simulated water and links."""

from agent.protocol.broker import BrokerSettings
from agent.protocol.signing import SigningKey
from planner.enrolment.keyring import Keyring
from planner.flows.base import Flows
from planner.scheduling import planner
from planner.service.site import Site
from planner.service.tuning import Tuning
from planner.stages.villages import Scheduler
from tankwise.twin.agenda import Agenda
from tankwise.twin.kit import Kit, enrolled_nodes, instrument_of
from tankwise.twin.network import Broker
from tankwise.twin.noise import stream
from tankwise.twin.virtual_node import VirtualNode
from tankwise.twin.virtual_service import VirtualService
from tankwise.twin.water import Sensors, Water

_NEVER_DIALLED = BrokerSettings(host="127.0.0.1", tls=False)


class VirtualScheme:
    """Run it with `agenda.run_until`. The service knows only `flows`, which the water departs from."""

    def __init__(
        self,
        water: Water,
        sensors: Sensors,
        flows: Flows,
        kit: Kit,
        tuning: Tuning,
        seed: int = 0,
        scheduler: Scheduler = planner,
    ) -> None:
        key = SigningKey.generate()
        self.water, self.agenda = water, Agenda(water)
        self.broker = Broker(self.agenda, stream(seed, "links"))
        site = Site(water.scheme, flows, enrolled_nodes(water))
        self.service = VirtualService(self.broker, site, Keyring(0, (key,)), tuning, scheduler)
        self.nodes = {
            node.id: VirtualNode(
                kit.node_config(water, node.id, key.public, _NEVER_DIALLED),
                self.broker,
                water,
                instrument_of(water, sensors, node.id).read,
                stream(seed, f"node {node.id}"),
            )
            for node in site.nodes
        }
        self.agenda.after(0, self.service.start)
        for node in self.nodes.values():
            self.agenda.after(0, node.start)
