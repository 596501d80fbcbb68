"""A node's bundle: all that is copied to its Pi."""

from contextlib import suppress
from pathlib import Path

from agent.protocol.topics import Address
from planner.enrolment.broker import Broker, user_name
from planner.enrolment.folder import write_private
from planner.enrolment.nodes import Node
from planner.flows.load import load_flows
from planner.flows.paths import tanks_fed_by
from planner.scheme.model import Control, Scheme
from userfiles.errors import InputError
from userfiles.toml import toml_string

_RELAYS_ON_A_BOARD = 8

_HEAD = """\
# Correct every line marked EDIT to match the site, then check it with `tankwise probe node.toml`.
scheme = {scheme}
node = {node}
planner_keys = [{key}]

[broker]
host = {host}
port = {port}
ca_file = "ca.crt"
username = {user}
password_file = "password"

[timing]
# clock_has_battery = true  # EDIT: uncomment once its battery clock has kept the time through a power cut

[buses.rs485]
kind = "rtu"
path = "/dev/ttyUSB0"  # EDIT: a name under /dev/serial/by-id/ survives replugging
baud = 9600
"""
_BOARD = """
[devices.{board}]
bus = "rs485"
profile = "waveshare-relay"  # EDIT: `tankwise probe --profiles` lists them
unit_id = {unit_id}
"""
_STORAGE = """
[tanks.{id}]
capacity_m3 = {capacity_m3}
depth_m = 4  # EDIT: the depth of water when it holds that much
level = "level{n}"
"""
_WITH_VALVE = """\
valve = "inlet{n}"
# float_switch = "float{n}"  # EDIT: with a float switch, uncomment this and its table below
"""
_WITH_OUTLET = 'outlet_valve = "outlet{n}"\n'
_OUTLET = """
[outputs.outlet{n}]  # to the village
kind = "{kind}"  # EDIT: solenoid, latching or motorised
device = "{outlet_board}"
channel = {outlet_channel}
travel_s = {travel_s}
invert = true  # EDIT: wire it to be open while its relay is off
safe_state = "on"
lease_s = 60  # the board opens it if the node dies; prove it with `tankwise probe node.toml --test outlet{n}`
"""
_PROBE = """
[devices.probe{n}]
bus = "rs485"
profile = "qdy30a"  # EDIT
unit_id = {unit_id}  # EDIT: most devices ship as 1, and each needs its own

[sensors.level{n}]
device = "probe{n}"
quantity = "level_m"
offset = 0.0  # EDIT: the measured depth less the reading, in metres
"""
_VALVE = """
# [switches.float{n}]
# device = "{board}"
# channel = {channel}
# invert = true  # the contact opens at full, so that a cut wire also shuts the valve

[outputs.inlet{n}]
kind = "{kind}"  # EDIT: solenoid, latching or motorised
device = "{board}"
channel = {channel}
travel_s = {travel_s}  # no more than the node was enrolled with: plans allow for that
safe_state = "off"
lease_s = 60  # the board shuts the valve if the node dies; prove it with `tankwise probe node.toml --test inlet{n}`
"""
_PUMP = """
[pumps.{id}]
output = "pump{n}"{reservoirs}{fallback}
flow = "flow{n}"
min_flow_lps = 1  # EDIT: about a third of the least flow in any state that runs this pump
# max_flow_lps = 50  # EDIT: to stop on a burst, uncomment this and give 1.3 times the greatest flow in any state
voltages = ["volts{n}_l1", "volts{n}_l2", "volts{n}_l3"]  # EDIT: only the first on a single phase
min_voltage_v = 180  # EDIT: the least that the motor may run on, from phase to neutral
power = "power{n}"
# sump_switch = "sump{n}"  # EDIT: with a float switch in the sump, uncomment this and its table

# [switches.sump{n}]  # closed while there is water
# device = "{board}"
# channel = {channel}

"""
_METERED_PUMP = """
[pumps.{id}]
flow = "flow{n}"
power = "power{n}"

"""
_METERS = """\
[devices.meter{n}]
bus = "rs485"
profile = "tuf-2000m"  # EDIT
unit_id = {unit_id}  # EDIT: most devices ship as 1, and each needs its own

[sensors.flow{n}]
device = "meter{n}"
quantity = "flow_lps"

[devices.mains{n}]
bus = "rs485"
profile = "sdm630"  # EDIT: sdm120 on a single phase
unit_id = {mains_unit_id}  # EDIT

[sensors.power{n}]
device = "mains{n}"
quantity = "power_kw"
"""
_STARTER = """
[sensors.volts{n}_l1]
device = "mains{n}"
quantity = "voltage_v"

[sensors.volts{n}_l2]
device = "mains{n}"
quantity = "voltage_l2_v"

[sensors.volts{n}_l3]
device = "mains{n}"
quantity = "voltage_l3_v"

[outputs.pump{n}]
kind = "pump"
device = "{board}"
channel = {channel}
lease_s = 60  # the board stops the pump if the node dies; prove it with `tankwise probe node.toml --test pump{n}`
"""
_BY_TIMELINE = '\nfallback = "timeline"  # no valve shuts when a tank or its reservoir is full'


def node_toml(scheme: Scheme, node: Node, broker: Broker, planner_key: str) -> str:
    """A working file for the commonest parts, to be edited for the site."""
    texts = {"scheme": scheme.name, "node": node.id, "key": planner_key, "host": broker.hosts[0]}
    texts["user"] = user_name(Address(scheme.name, node.id))
    parts = [_HEAD.format(port=broker.port, **{key: toml_string(text) for key, text in texts.items()})]
    tanks = {tank.id: tank for tank in scheme.storages}
    # A gravity main's valve is the inlet of its reservoir, and shuts when that is full.
    tanks |= {link: tanks[scheme.upstream.station_of(link).destination] for link in scheme.upstream.valve_ids}
    measured = scheme.worked_by(Control.HAND, Control.FLOAT, Control.RADIO).union(scheme.upstream.reservoir_ids)
    outlets = [device for device in node.devices if device in scheme.node_outlets]
    has_relays = not set(node.devices) <= measured
    relays = len(node.devices) * has_relays
    unit_ids = iter(range(1, 256))
    for index, device in enumerate(node.devices):
        board, channel = _relay(index)
        if channel == 0 and has_relays:
            parts.append(_BOARD.format(board=board, unit_id=next(unit_ids)))
        fields = {"id": toml_string(device), "n": index + 1 if len(node.devices) > 1 else "", "board": board}
        fields |= {"channel": channel + 1, "unit_id": next(unit_ids)}
        if device in tanks:
            kind = "motorised" if node.travel_s else "solenoid"
            capacity_m3 = f"{tanks[device].capacity_m3:.10g}"
            text = _PROBE if device in measured else _WITH_VALVE + _PROBE + _VALVE
            if device in outlets:
                board, channel = _relay(relays + outlets.index(device))
                fields |= {"outlet_board": board, "outlet_channel": channel + 1}
                text = _WITH_OUTLET + text + _OUTLET
                if channel == 0:
                    parts.append(_BOARD.format(board=board, unit_id=next(unit_ids)))
            text = _STORAGE + text
            parts.append(text.format(capacity_m3=capacity_m3, kind=kind, travel_s=node.travel_s, **fields))
        else:
            fields |= {"reservoirs": _reservoirs_of(scheme, node, device), "mains_unit_id": next(unit_ids)}
            text = _METERED_PUMP + _METERS if device in measured else _PUMP + _METERS + _STARTER
            parts.append(text.format(fallback="" if _stops_at_full(scheme, node, device) else _BY_TIMELINE, **fields))
    return "".join(parts)


def _relay(index: int) -> tuple[str, int]:
    """Its board, and its place there from 0. The outlets have those after all the inlets and pumps."""
    board_index, channel = divmod(index, _RELAYS_ON_A_BOARD)
    return f"relays{board_index + 1 if board_index else ''}", channel


def _stops_at_full(scheme: Scheme, node: Node, pump: str) -> bool:
    """Whether inlet valves, or its own node, stop the pump's water when there is no room for it."""
    if pump in scheme.upstream.pump_ids:
        return scheme.upstream.station_of(pump).destination in node.devices
    return scheme.network_rules is None and scheme.worked_by(Control.HAND, Control.RADIO).isdisjoint(scheme.tank_ids)


def _reservoirs_of(scheme: Scheme, node: Node, pump: str) -> str:
    """The keys with which a pump's node guards the reservoirs that it can see, even with no link."""
    if pump in scheme.upstream.pump_ids:
        station = scheme.upstream.station_of(pump)
        ends: dict[str, str | None] = {"sump": station.origin, "fills": station.destination}
    else:
        origins = {tank.origin for tank in scheme.tanks}
        if len(origins) > 1 and not origins.isdisjoint(node.devices):
            with suppress(InputError):  # a scheme that awaits its survey has no flows yet
                fed = tanks_fed_by(scheme, load_flows(scheme), pump)
                origins = {tank.origin for tank in scheme.tanks if tank.id in fed}
        ends = {"sump": origins.pop()} if len(origins) == 1 else {}
    return "".join(f"\n{key} = {toml_string(end)}" for key, end in ends.items() if end and end in node.devices)


def write_bundle(folder: Path, settings: str, password: str, authority: str) -> bool:
    """False if the folder held a node.toml already: that is kept, and the new one is put beside it."""
    is_new = not (folder / "node.toml").exists()
    write_private(folder / ("node.toml" if is_new else "node.toml.new"), settings)
    write_private(folder / "ca.crt", authority)
    write_private(folder / "password", password + "\n")
    return is_new
