"""The English for the limits that a bare network's plan breaks. Hours count from the start of the plan."""

from userfiles.phrase import wording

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
ENDS_BELOW_START = wording("network.ends_below_start", "Tank {tank} ends {depth:.3f} {unit} below where it began.")
ENDS_BELOW_TARGET = wording(
    "network.ends_below_target", "Tank {tank} ends {depth:.3f} {unit} below the repeating day's level."
)
