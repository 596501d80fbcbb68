"""The valve from a tank to its village. It keeps its hours, and whenever those are not known it is open."""

from agent.config import Controlled
from agent.control.cycle import Inputs, NodeContext
from agent.control.output import OutputControl
from agent.protocol.uplink import DeviceInfo, DeviceReading
from agent.timekeeper import Moment


class OutletControl:
    """No guard holds it shut: what flows into an empty tank goes straight on to the village."""

    def __init__(self, device: str, output: str, node: NodeContext) -> None:
        self.device = device
        self.output = OutputControl(self.device, output, Controlled(), node)

    def info(self) -> DeviceInfo:
        return DeviceInfo(kind="outlet", travel_s=self.output.spec.travel_s)

    def reading(self, inputs: Inputs) -> DeviceReading:
        return DeviceReading(on=self.output.read_back.is_on, why=self.output.why)

    def step(self, now: Moment, inputs: Inputs) -> float:
        self.output.observe(now, inputs)
        self.output.command(now, None)
        return self.output.wait_s(now)
