"""A pump with no power or no flow. That is an everyday event, and its node restarts it as soon as it can.

So the pump stays in the plan, unless another can take its place. When it is back, a replan makes up the water.
"""

from agent.protocol.uplink import AlarmCode
from planner.service import phrases
from planner.service.control.context import SchemeContext
from planner.service.control.diagnoses import suspect
from planner.service.control.intervals import NEVER
from planner.service.control.positions import in_force
from planner.service.control.state import Trigger

OUTAGES = (AlarmCode.NO_POWER, AlarmCode.LOST_PHASE, AlarmCode.NO_FLOW)
_WORTH_A_REPLAN_S = 900  # of pumping missed; the tanks' bands catch what adds up from less


def follow_outages(context: SchemeContext) -> None:
    """From the alarms that the nodes report."""
    state, now_s = context.state, context.now_s
    stopped = {
        alarm.device: alarm.code
        for name, node in state.nodes.items()
        for alarm in (node.status and node.status.alarms) or ()
        if alarm.code in OUTAGES
        and alarm.device in context.layout.pumps
        and alarm.device in context.layout.devices[name]
    }
    for pump, since_s in state.outages.items():
        missed = state.plan_on_times.get(pump, NEVER).within(since_s, now_s)
        if pump not in stopped and sum(to_s - from_s for from_s, to_s in missed) >= _WORTH_A_REPLAN_S:
            context.request_replan(Trigger.DEVICE, phrases.PUMP_BACK(pump=pump), after_s=0)
    for pump in (pump for pump, code in stopped.items() if pump not in state.outages and code == AlarmCode.NO_FLOW):
        on_times = in_force(context)
        if len(valves := [valve for valve in context.layout.pumps[pump] if on_times[valve].is_on(now_s)]) == 1:
            suspect(context, valves[0])
    state.outages = {pump: state.outages.get(pump, now_s) for pump in stopped}


def has_stand_in(context: SchemeContext, pump: str) -> bool:
    """Whether a pump that is not itself out can do its work."""
    paths, upstream = context.layout.pumps, context.site.scheme.upstream
    if paths[pump]:
        others = {other for other, path in paths.items() if path & paths[pump]}
    else:
        others = {*upstream.station_of(pump).devices} if pump in upstream.pump_ids else {*paths}
    return bool(others - {pump} - context.state.outages.keys())
