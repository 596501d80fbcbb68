"""The English for a scheme's status and its alarms."""

from userfiles.phrase import plural, wording

# Headlines. A bare network has no villages, and its consumers are "the town".
VILLAGES_OK = wording("status.villages_ok", "Every village should have water today")
IN_SERVICE_OK = wording("status.in_service_ok", "Every village in service should have water today")
TOWN_OK = wording("status.town_ok", "The town should have water today")
VILLAGES_UNSURE = wording("status.villages_unsure", "Not sure that every village will have water")
TOWN_UNSURE = wording("status.town_unsure", "Not sure that the town will have water")
VILLAGES_SHORT = plural(
    "status.villages_short", "{tank} may be short of water", "{count} of {total} villages may be short of water"
)
VILLAGES_DRY = plural("status.villages_dry", "{tank} has no water", "{count} of {total} villages have no water")
TOWN_SHORT = wording("status.town_short", "The town may be short of water")
NONE_IN_SERVICE = wording("status.none_in_service", "No village is in service")
NO_PLAN_YET = wording("status.no_plan_yet", "There is no plan yet")
NOT_CHECKED = wording("status.not_checked", "Not checked lately")

# The sentences under a headline.
AS_SENTENCE = wording("status.alarm", "{title}.")
BEING_PLANNED = wording("status.being_planned", "The first one is being made.")
NOT_SURVEYED = wording("status.not_surveyed", "The scheme's flows must be surveyed first.")
DEMAND_MET = wording("status.demand_met", "The plan meets the whole demand.")
DEMAND_NOT_MET = wording("status.demand_not_met", "The plan meets as little as {share:.0%} of the demand.")
NO_PUMP_RUNS = wording("status.no_pump_runs", "No pump is running, and there is no tank to draw on.")
LOWEST_TANK = wording("status.lowest_tank", "The lowest tank is {tank}, at {fraction:.0%}.")
LOWEST_TANK_ABOUT = wording("status.lowest_tank_about", "The lowest tank is {tank}, at about {fraction:.0%}.")
UNREPORTED = wording("status.unreported", "No position has been reported yet for {devices:list}.")
UNREAD = wording("status.unread", "No level is known for {tanks:list}.")
STALE_LEVELS = plural(
    "status.stale_levels", "There is no fresh level for {count} tank.", "There is no fresh level for {count} tanks."
)
OUT_OF_SERVICE = wording("status.out_of_service", "Out of service: {tanks:list}.")

# Titles of alarms.
ALL_SILENT = wording("alarm.all_silent", "No word from any of the {total} nodes")
MOST_SILENT = wording("alarm.most_silent", "No word from {count} of the {total} nodes")
REVOKED = wording("alarm.revoked", "Node {node} is revoked")
NEVER_HEARD = wording("alarm.never_heard", "Node {node} has never been heard")
UNCONFIRMED = wording("alarm.unconfirmed", "Node {node} does not confirm its plan")
SILENT = wording("alarm.silent", "Node {node} has been silent since {heard_s:when}")
NO_CLOCK = wording("alarm.no_clock", "Node {node} does not know the time")
NO_DISK = wording("alarm.no_disk", "Node {node} cannot write to its disk")
UNKNOWN_FAULT = wording("alarm.unknown_fault", 'Node {node} reports "{fault}"')
WRONG_SIZE = wording(
    "alarm.wrong_size", "Node {node} takes {tank} to be full at {full_m3:.4g} m3, but it holds {capacity_m3:.4g}"
)
WORKS_UNASKED = wording("alarm.works_unasked", "Node {node} works {device}, but the scheme file says that no node does")
ONLY_MEASURES = wording("alarm.only_measures", "Node {node} only measures {device}, but plans count on it to work it")
MISSED_TURN = wording("alarm.missed_turn", "Not done since {due_s:when}: {turn}")
NO_TURNS = wording("alarm.no_turns", "No turn has been confirmed since {since_s:when}")
PROBABLY_OVERFLOWING = wording("alarm.probably_overflowing", "{tank} is probably overflowing")
PUMP_NOT_OBEYING = wording("alarm.pump_not_obeying", "Pump {device} is not obeying")
VALVE_NOT_OBEYING = wording("alarm.valve_not_obeying", "The valve of {device} is not obeying")
DRY_SUMP = wording("alarm.dry_sump", "Pump {device} stopped: its sump is too low")
NO_FLOW = wording("alarm.no_flow", "Pump {device} stopped: it moved no water")
OVER_PRESSURE = wording("alarm.over_pressure", "Pump {device} stopped: the pressure was too high")
LONGEST_RUN = wording("alarm.longest_run", "Pump {device} stopped: it ran for as long as it may")
NO_POWER = wording("alarm.no_power", "Pump {device} has no power")
LOST_PHASE = wording("alarm.lost_phase", "Pump {device} cannot run: a phase is lost, or the voltage is low")
HIGH_FLOW = wording("alarm.high_flow", "Pump {device} stopped: the main may have burst")
OVERFLOW = wording("alarm.overflow", "{device} is overflowing")
LEVEL_SENSOR = wording("alarm.level_sensor", "The level sensor of {device} has failed")
SENSOR = wording("alarm.sensor", "A meter or switch at {device} has failed")
LEAK = wording("alarm.leak", "A leak is likely at {device}")
BLOCKED_BRANCH = wording("alarm.blocked_branch", "The branch to {device} may be blocked")
PASSING_VALVE = wording("alarm.passing_valve", "The valve of {device} passes water when shut")
WORN_PUMP = wording("alarm.worn_pump", "Pump {device} may be worn")
DRY = wording("alarm.dry", "{tank} is dry")
PROBABLY_DRY = wording("alarm.probably_dry", "{tank} is probably dry")
GOING_DRY = wording("alarm.going_dry", "{tank} may run dry at about {dry_s:when}")
LOW = wording("alarm.low", "{tank} is low, at {fraction:.0%}")
PROBABLY_LOW = wording("alarm.probably_low", "{tank} is probably low, at {fraction:.0%}")
MANY_LOW = plural(
    "alarm.many_low",
    "Too little water for {count} tank: {tanks:list}",
    "Too little water for {count} tanks: {tanks:list}",
)
NO_PLAN = wording("alarm.no_plan", "There is no plan for today")
PLAN_OUTDATED = wording("alarm.plan_outdated", "The plan still counts on {pumps:list}, which cannot run")
VIOLATIONS = plural("alarm.violations", "The plan breaks a limit", "The plan breaks {count} limits")
ALL_RATIONED = wording("alarm.all_rationed", "Water is rationed: every village gets {share:.0%} of the demand")
RATIONED = plural(
    "alarm.rationed",
    "Water is rationed: {tanks:list} gets {share:.0%} of the demand",
    "Water is rationed: {tanks:list} get as little as {share:.0%} of the demand",
)
TOWN_RATIONED = wording("alarm.town_rationed", "Part of the town gets as little as {share:.0%} of its demand")
MORE_EFFECTS = wording("alarm.more_effects", "and {count} more")

# What to do.
AWAIT_POWER = wording(
    "advice.await_power", "No power is expected now, so that is the likely cause. See that they come back when it does."
)
ASK_ON_SITE = wording(
    "advice.ask_on_site",
    "Ask someone on site whether the power or the mobile network is down, and announce any power cut. "
    "If both are up, check the broker. Nodes that have power go on with the plan that they hold.",
)
CHECK_NODE = wording(
    "advice.check_node",
    "Check its power, its modem and its SIM's credit. If it has power it goes on with the plan it holds.",
)
REPLACE_NODE = wording("advice.replace_node", "It takes no new plan. Replace it, with `tankwise enroll`.")
READ_BY_EYE = wording("advice.read_by_eye", "Have the level read by eye, and enter it.")
CHECK_CLOCK = wording("advice.check_clock", "It follows no plan until it does. Check its link and clock battery.")
REPLACE_CARD = wording("advice.replace_card", "It can take no new plan. Replace its SD card.")
READ_NODE_LOG = wording("advice.read_node_log", "Look at the node's log.")
NODE_SAYS = wording("advice.node_says", "The node says: {detail}.")
CORRECT_SIZE = wording(
    "advice.correct_size", "Its levels mislead the plans. Correct the tank's size in node.toml or in the scheme file."
)
CORRECT_CONTROL = wording("advice.correct_control", 'Correct its "control" in the scheme file, or its node.toml.')
HAVE_TURNED = wording("advice.have_turned", "Have it done, and report it. If it was done, report that.")
CHECK_RADIO_VALVE = wording(
    "advice.check_radio_valve", "Check its battery and the gateway. Work it by hand if need be, and report that."
)
CALL_OPERATOR = wording(
    "advice.call_operator",
    "Call the operator, and report where each valve stands. Until then pumps count only on valves known to be open.",
)
SHUT_AND_REPORT = wording("advice.shut_and_report", "Open another tank's valve, then shut this one, and report both.")
CHECK_STARTER = wording(
    "advice.check_starter", "Check its power supply, starter and overload relay. Then press Replan now to try it again."
)
CHECK_VALVE = wording(
    "advice.check_valve",
    "Check the valve, its wiring and its relay board. Work it by hand if need be, then press Replan now.",
)
AWAIT_SUPPLY = wording(
    "advice.await_supply", "It restarts by itself when the power is back. If others have power, check its main switch."
)
CHECK_PHASES = wording(
    "advice.check_phases", "Check the fuses of all phases, then tell the power company. It restarts by itself."
)
FIND_BURST = wording("advice.find_burst", "Walk the main and look for a burst. Hold the pump off until it is mended.")
CHECK_SUMP = wording("advice.check_sump", "Check the source and the sump's inlet. It restarts by itself.")
CHECK_PRIMING = wording(
    "advice.check_priming",
    "Check its power, its priming and the valves on the main. Then press Replan now to try it again.",
)
FIND_BLOCKAGE = wording(
    "advice.find_blockage", "Look for a shut valve or a blockage on the main. Then press Replan now to try it again."
)
AWAIT_RESTART = wording("advice.await_restart", "It restarts after a rest. If this recurs, look for a leak.")
SHUT_INLET = wording(
    "advice.shut_inlet", "Shut its inlet by hand. Then check the valve, the float switch and the level sensor."
)
CHECK_SENSOR = wording("advice.check_sensor", "Check it and its cable.")
CHECK_LEVEL_SENSOR = wording(
    "advice.check_level_sensor",
    "Check it and its cable. Until it is mended, have the level read by eye and enter it. "
    "A node with no float switch may keep its valve shut; then fill the tank by hand, and watch it.",
)
CHECK_MAIN = wording(
    "advice.check_main", "Check that the pump has power and that the main has not burst. Then press Replan now."
)
PUMP_OVERRIDDEN = wording("advice.pump_overridden", "Pump {pump} is overridden off. End the override, or warn people.")
VALVE_OVERRIDDEN = wording("advice.valve_overridden", "Its valve is overridden shut. End the override, or warn people.")
STORE_WATER = wording(
    "advice.store_water", "The tanks cannot last through the announced power cut. Tell people to store water."
)
CHECK_FEED = wording(
    "advice.check_feed", "Check the source and the pumps that fill this reservoir, and press Replan now."
)
WATCH_LEVEL = wording("advice.watch_level", "It is being filled, or soon will be. Watch that the level rises.")
FIND_DRAW = wording(
    "advice.find_draw",
    "Look for a leak or an unusual draw, and announce any extra demand. "
    "Press Replan now; if the warning stays, tell the village and send a tanker.",
)
READ_LOG = wording(
    "advice.read_log", "The nodes repeat their last day, if they have one. The log says why planning fails."
)
FIND_WATER = wording("advice.find_water", "Warn people, and find more supply hours or a tanker.")
FREE_DEVICES = wording(
    "advice.free_devices",
    "It is the nearest plan that was found. End any override, mend any failed device, and press Replan now.",
)

# Outlets and standards. Those for chlorine and pressure are a title and its advice, for too little and for too much.
OUTLET_NOT_WORKED = wording("alarm.outlet_not_worked", "Node {node} does not work {outlet}")
ADD_OUTLET = wording(
    "advice.add_outlet",
    'Upgrade the node and add outlet_valve to its node.toml, or set outlet_control = "hand" in the scheme file.',
)
CHLORINE = (
    (
        wording("alarm.chlorine_low", "Too little chlorine at {tank}: {value:g} mg/L"),
        wording("advice.chlorine_low", "It should be {low:g} to {high:g}. Test it by hand, and check the doser."),
    ),
    (
        wording("alarm.chlorine_high", "Too much chlorine at {tank}: {value:g} mg/L"),
        wording("advice.chlorine_high", "It should be {low:g} to {high:g}. Test it by hand, and lower the dose."),
    ),
)
PRESSURE = (
    (
        wording("alarm.pressure_low", "Low pressure in the village of {tank}: {value:g} m"),
        wording(
            "advice.pressure_low",
            "It should be {low:g} to {high:g}. Look for a valve that is part shut, a leak, or pumps on the taps.",
        ),
    ),
    (
        wording("alarm.pressure_high", "High pressure in the village of {tank}: {value:g} m"),
        wording(
            "advice.pressure_high",
            "It should be {low:g} to {high:g}. Look for a shut branch, or raise max_pressure_m if this is usual.",
        ),
    ),
)
FEW_HOURS = wording("alarm.few_hours", "The village of {tank} had water for only {hours:g} h on {day}")
CHECK_OUTLET = wording(
    "advice.check_outlet", "It should have at least {hours:g} h. Check its outlet valve, and whether its tank ran dry."
)
FEW_LITRES = wording("alarm.few_litres", "The village of {tank} got only {litres} L a person on {day}")
RAISE_SUPPLY = wording(
    "advice.raise_supply",
    "It should get {litres:g}. Check its hours of supply, and its population and daily demand in the scheme file.",
)
GROUNDWATER_LOW = wording("alarm.groundwater_low", "The groundwater at {device} fell to {level_m:g} m")
GROUNDWATER_FALLING = wording(
    "alarm.groundwater_falling", "The groundwater at {device} has fallen by {fall_m:g} m within a month"
)
SPARE_BOREWELL = wording(
    "advice.spare_borewell", "Check that the pump stays under water. Pump less, or find a second source in good time."
)

# The log, and the messages that are sent.
LOGGED = {
    "raised": wording("alarm.log.raised", "Alarm raised: {title}"),
    "worse": wording("alarm.log.worse", "Alarm worse: {title}"),
    "cleared": wording("alarm.log.cleared", "Alarm cleared: {title}"),
}
ACKNOWLEDGED = wording("alarm.log.acknowledged", "{actor} acknowledged: {title}")
UNSENT = wording("alarm.log.unsent", "Could not be sent: {title}")
URGENT_SUBJECT = wording("alarm.message.urgent", "URGENT, {scheme}: {title}")
WARNING_SUBJECT = wording("alarm.message.warning", "Warning, {scheme}: {title}")
CLEARED_SUBJECT = wording("alarm.message.cleared", "Cleared, {scheme}: {title}")
LASTED = wording("alarm.message.lasted", "It lasted from {since_s:when} to {gone_s:when}.")

OTHER_SENSOR = wording("alarm.other_sensor", "The sensor at {device}")
RADIO_VALVE = wording("alarm.radio_valve", "The radio valve of {device}")
SENSOR_SILENT = wording("alarm.sensor_silent", "{sensor} has been silent since {heard_s:when}")
SENSOR_NEVER_HEARD = wording("alarm.sensor_never_heard", "{sensor} has never been heard")
SENSORS_SILENT = wording("alarm.sensors_silent", "{count} of {total} sensors and radio valves are silent")
SENSOR_NO_VALUE = wording("alarm.sensor_no_value", '{sensor} is heard, but its messages have no "{field}"')
SENSOR_LATE = wording("alarm.sensor_late", "{sensor} is heard, but its messages are dated {late_s:duration} ago")
SENSOR_WRONG = wording("alarm.sensor_wrong", "{sensor} is not believed: {fault}")
LOW_BATTERY = wording("alarm.low_battery", "{sensor} has a low battery, at {charge:g} {unit}")
ALSO = wording("advice.also", "{trouble}, too.")
CHECK_GATEWAY = wording("advice.check_gateway", "Check the gateway's power and link, and the LoRaWAN server or Wi-Fi.")
CHECK_SENDER = wording("advice.check_sender", "Check its battery, its signal and its login. Its topic is {topic}.")
CHECK_DECODER = wording(
    "advice.check_decoder", "Give its server the maker's decoder, or correct its profile or field in the scheme file."
)
CHECK_SERVER_CLOCK = wording("advice.check_server_clock", "Set the clock of its gateway or server, or its own.")
CHECK_OTHER_SENSOR = wording(
    "advice.check_other_sensor",
    "Check its wiring and mounting, and its scale in the scheme file. Its values are left out.",
)
NEW_BATTERY = wording("advice.new_battery", "Replace the battery.")
RADIO_NOT_OBEYING = wording(
    "alarm.radio_not_obeying", "{sensor} is heard, but has not confirmed its last {count} commands"
)
CHECK_DOWNLINKS = wording(
    "advice.check_downlinks",
    "Look at its queue on the LoRaWAN server, its class in the scheme file, and the valve itself.",
)
SAVE_DOWNLINKS = wording(
    "advice.save_downlinks",
    "Turn it by hand if need be. Raise its downlinks_a_day, or min_valve_minutes for fewer turns.",
)

# Reminders. With the scheme's name and a link, each should fit one SMS.
REMIND = wording("reminder.turn", "{due_s:when} {turn}.")
REMIND_WHEN_SAFE = wording("reminder.when_safe", "{due_s:when} {turn}, only when the list says so.")
REMIND_LATE = wording("reminder.late", "Late since {due_s:when}: {turn}. Answer on the list.")
REMIND_CHANGED = wording("reminder.changed", "New plan. Next: {next}")
REMIND_NONE = wording("reminder.none", "New plan. There is no turn to make for now.")
