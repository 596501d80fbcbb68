"""The English for the limits that a bare network's plan breaks. Hours count from the start of the plan."""

from userfiles.phrase import plural, wording

NOT_CONVERGED = wording(
    "network.not_converged", "EPANET warns at hour {hour}:{minute:02} that the flows do not converge."
)
UNSTABLE = wording("network.unstable", "EPANET warns at hour {hour}:{minute:02} that the flows are unstable.")
DISCONNECTED = wording(
    "network.disconnected", "EPANET warns at hour {hour}:{minute:02} that part of the network is cut off."
)
PUMP_OFF_CURVE = wording(
    "network.pump_off_curve",
    "EPANET warns at hour {hour}:{minute:02} that a pump cannot deliver its head or runs off its curve.",
)
VALVE_SHORT = wording(
    "network.valve_short", "EPANET warns at hour {hour}:{minute:02} that a valve cannot deliver its flow."
)
NEGATIVE_PRESSURE = wording(
    "network.negative_pressure", "EPANET warns at hour {hour}:{minute:02} that a consumer's pressure is negative."
)
EPANET_ERROR = wording("network.epanet_error", "EPANET stops at hour {hour}:{minute:02} with its error {number}.")
CUT_SHORT = wording("network.cut_short", "The replay cannot go on past hour {hour}:{minute:02}.")

TOO_MANY_STARTS = wording("network.too_many_starts", "Pump {pump} starts {starts} times.")
CUT_OFF = wording(
    "network.cut_off", "Junction {junction} is cut off at hour {hour}:{minute:02}, and needs {needed:g} {unit}."
)
LOW_PRESSURE = wording(
    "network.low_pressure",
    "Junction {junction} has {pressure:.2f} {unit} at hour {hour}:{minute:02}, and needs {needed:g} {unit}.",
)
UNSERVED = wording(
    "network.unserved", "Junction {junction} gets only {share:.1%} of its demand at the pressure that it needs."
)
STARVED = wording(
    "network.starved", "Junction {junction} gets only {share:.1%} of its demand at hour {hour}:{minute:02}."
)
TOO_FAST = wording("network.too_fast", "Pipe {pipe} runs {excess:.2f} {unit}/s too fast at hour {hour}:{minute:02}.")
TANK_FULL = wording("network.tank_full", "Tank {tank} is full at hour {hour}:{minute:02}.")
TANK_EMPTY = wording("network.tank_empty", "Tank {tank} is empty at hour {hour}:{minute:02}.")
MADE_UP_WATER = wording("network.made_up_water", "EPANET draws {volume_m3:,.1f} m3 from tank {tank} while it is empty.")
ENDS_BELOW_START = wording("network.ends_below_start", "Tank {tank} ends {depth:.3f} {unit} below where it began.")
ENDS_BELOW_TARGET = wording(
    "network.ends_below_target", "Tank {tank} ends {depth:.3f} {unit} below the repeating day's level."
)

# Why there is no valid plan.
ALWAYS_CUT_OFF = wording(
    "network.always_cut_off",
    "No plan can be valid: whichever pumps run, no water reaches junction {junction} at hour {hour}:{minute:02}.",
)
LOW_WITH_ANY_PUMPS = wording(
    "network.low_with_any_pumps",
    "No plan can be valid: whichever pumps run, junction {junction} has at most {pressure:.2f} {unit} "
    "at hour {hour}:{minute:02}, and needs {needed:.4g} {unit}.",
)
LOW_WHEN_FULL = wording(
    "network.low_when_full",
    "No plan can be valid: even with every tank full, and whichever pumps run, junction {junction} has at most "
    "{pressure:.2f} {unit} at hour {hour}:{minute:02}, and needs {needed:.4g} {unit}.",
)
DRAINED = plural(
    "network.drained",
    "No plan can be valid: even with the best pumps for it all day, and any other tank full, "
    "tank {tanks:list} ends {volume_m3:,.1f} m3 short.",
    "No plan can be valid: even with the best pumps for them all day, and any other tank full, "
    "the tanks {tanks:list} end {volume_m3:,.1f} m3 short in all.",
)
RIVAL_TANKS = wording(
    "network.rival_tanks",
    "Tanks compete for water. With every pump on all day, the level ends low in {tanks:list}; with pump {pump} off, it "
    "ends low in {rivals:list} instead. No timing was found that serves them all, though none is ruled out.",
)
LOSES_WATER = wording(
    "network.loses_water",
    "EPANET loses {lost_m3:,.1f} m3 by filling {tanks:list} when full, and the tanks end only {lack_m3:,.1f} m3 short. "
    "So the fault may be EPANET's, and no plan is ruled out. Plan the tanks' inlets too, with `tankwise init`.",
)
NO_CAUSE_FOUND = wording(
    "network.no_cause_found", "Nothing was found that rules out a valid plan. More time or effort may find one."
)
