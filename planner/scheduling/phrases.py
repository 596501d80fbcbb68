"""The English for what limits a plan of top-fed tanks, and for the limits that it breaks."""

from userfiles.phrase import wording

# What holds back the villages' share.
UNREACHED = wording(
    "plan.unreached",
    "No state delivers water to {tanks:list}. Check the inlet height, or measure a state that feeds it.",
)
UNSOLVED = wording(
    "plan.unsolved",
    "EPANET cannot solve some states with {tanks:list} open, and no state that was tried and solved can be used to "
    "fill them. Water may well reach them. Look for pumps that work against each other, or measure the flows.",
)
STATES_UNSOLVED = wording(
    "plan.states_unsolved",
    "EPANET finds no steady flow in {count} of the states that were tried, so no plan could use them. "
    "Look for pumps whose water has no way out, or too little, while some valves are shut; or measure the flows.",
)
RESERVOIRS_OUT_OF_SERVICE = wording(
    "plan.reservoirs_out_of_service", "No water reaches the tanks beyond {reservoirs:list}, which is out of service."
)
POWER_HOURS = wording(
    "plan.power_hours", "The power hours limit the scheme: the supply windows let water flow for only {hours:.3g} h."
)
SOURCE_HOURS = wording(
    "plan.source_hours",
    "The source's hours limit the scheme: the supply windows let water flow for only {hours:.3g} h.",
)
PUMPS_AND_PIPES = wording(
    "plan.pumps_and_pipes",
    "The pumping and the pipes limit the scheme: water flows all the time, and that is not enough.",
)
HEAD_AND_PIPES = wording(
    "plan.head_and_pipes",
    "The source's head and the pipes limit the scheme: water flows all the time, and that is not enough.",
)
NARROW_BRANCH = wording("plan.narrow_branch", "The flow to {tanks:list} holds back everyone's share the most.")
SMALL_TANKS = wording("plan.small_tanks", "The working range of {tanks:list} cannot bridge the peak or the dry hours.")
SWITCHING_COSTS_WATER = wording(
    "plan.switching_costs_water",
    "The limits on switching cost up to {share:.1%} of the demand. Shorter least times, or more effort, may help.",
)
STAFF_HOURS_COST_WATER = wording(
    "plan.staff_hours_cost_water",
    "Turning by hand costs up to {share:.1%} of the demand: nothing can be turned for {hours:.3g} h of the day. Longer "
    "staff hours, or a motor valve, may help.",
)
TURNS_COST_WATER = wording(
    "plan.turns_cost_water",
    "Turning by hand costs up to {share:.1%} of the demand: the plan has {turns} turns, and the staff's hours hold at "
    "most {most}. Less time between turns, longer hours or a motor valve may help.",
)
NO_STAFF = wording("plan.no_staff", "Nobody is at work on this day, so these stay as they are: {devices:list}.")
OPENINGS_COST_WATER = wording(
    "plan.openings_cost_water", "These open as often as max_radio_openings allows, which may cost water: {tanks:list}."
)
FLOATS_CANNOT_RATION = wording(
    "plan.floats_cannot_ration",
    "A float valve cannot ration. The shares hold only if these villages draw no more than theirs: {tanks:list}.",
)
FLOATS_NEED_STATES = wording(
    "plan.floats_need_states",
    "Float valves shut in any order, and the table lacks some of the states that follow. Measure them, or put "
    "predict = true under [flows].",
)
FILLING_COSTS_WATER = wording(
    "plan.filling_costs_water", "Each start must first fill the main, which takes up to {minutes:.3g} minutes."
)
LEAST_RUN_TOO_LONG = wording(
    "plan.least_run_too_long",
    "A pump must run for {minutes:.4g} minutes, which sends more than the tanks have room for. Lower min_pump_minutes.",
)
SEARCH_FELL_SHORT = wording(
    "plan.search_fell_short", "A longer search may serve up to {share:.1%} more of the demand. Give it more effort."
)
TIME_RAN_OUT = wording(
    "plan.time_ran_out", "The time ran out before the search ended. More time may give a better plan."
)
SIMPLE_PLAN = wording(
    "plan.simple", "This is a simple plan, which fills the tanks by their levels whatever the tariff."
)
SWITCHING_SET_ASIDE = wording(
    "plan.switching_set_aside",
    "The devices that are held leave no way to keep the switching limits, so this plan sets them aside.",
)
NEAREST_PLAN = wording(
    "plan.nearest", "No plan was found that keeps every level limit; this is the nearest. More time or effort may help."
)

# Levels outside the working range.
STARTS_LOW = wording("plan.starts_low", "These start below the reserve, and recover from there: {tanks:list}.")
STARTS_HIGH = wording("plan.starts_high", "These start above the working range, and drain to it: {tanks:list}.")
GOES_LOW = wording("plan.goes_low", "This plan does not keep these above the reserve: {tanks:list}.")
GOES_HIGH = wording("plan.goes_high", "This plan takes these over the top of the working range: {tanks:list}.")

# Sources, lift stations and their reservoirs.
SOURCE_DAILY_LIMIT = wording(
    "plan.source_daily_limit", "The source {source} limits the scheme: it gives at most {volume_m3:,.8g} m3 a day."
)
SOURCE_FLOW_LIMIT = wording(
    "plan.source_flow_limit", "The source {source} limits the scheme: it passes at most {flow_lps:.4g} L/s."
)
LINK_LIMIT = wording("plan.link_limit", "The link {link} limits the scheme: it passes at most {flow_lps:.4g} L/s.")
LINK_HOURS_LIMIT = wording(
    "plan.link_hours_limit",
    "The link {link} limits the scheme: it passes at most {flow_lps:.4g} L/s, for {hours:.3g} h a day.",
)
STATION_LIMIT = wording(
    "plan.station_limit",
    "The station {station} limits the scheme: it passes at most {flow_lps:.4g} L/s, for {hours:.3g} h a day.",
)
RESERVOIRS_START_EMPTY = wording(
    "plan.reservoirs_start_empty",
    "The villages must wait for water to reach {reservoirs:list}, where there is little at the start.",
)
SMALL_RESERVOIRS = wording(
    "plan.small_reservoirs",
    "The working range of {reservoirs:list} is too small to bridge the hours between filling and drawing.",
)
SHARED_MAIN = wording(
    "plan.shared_main", "{link} passes at most {flow_lps:.4g} L/s, so {stations:list} must take turns."
)
NO_WAY_THROUGH = wording(
    "plan.no_way_through",
    "No way was found to pass water through the stations within their limits, and in the time allowed.",
)
QUARTER_HOURS = wording(
    "plan.quarter_hours",
    "The stations run in whole quarter hours and within their limits on switching, which costs some water.",
)
ENDS_BELOW_BAND = wording("plan.ends_below_band", "{reservoir} ends {volume_m3:.3g} m3 below its band.")
ENDS_ABOVE_BAND = wording("plan.ends_above_band", "{reservoir} ends {volume_m3:.3g} m3 above its band.")
SOURCE_OVERDRAWN = wording(
    "plan.source_overdrawn", "The plan takes {volume_m3:.3g} m3 more from {source} than its daily limit."
)
STATION_LIMITS_SET_ASIDE = wording(
    "plan.station_limits_set_aside",
    "As the devices stand, the switching limits of {stations:list} cannot be kept, and are set aside.",
)

# Found by replaying the slots.
NO_WATER = wording(
    "plan.no_water", "No plan was found that sends any water. More time, or looser limits on switching, may help."
)
UNKNOWN_STATE = wording("plan.unknown_state", "The flows are not known for what is on from {clock_s:clock}.")
NO_PATH = wording("plan.no_path", "{pump} runs with no open path from {clock_s:clock}.")
OUTSIDE_SUPPLY = wording("plan.outside_supply", "What is on from {clock_s:clock} runs outside its supply hours.")
LINK_OVERLOADED = wording(
    "plan.link_overloaded", "{link} would carry {flow_lps:.4g} L/s, and passes at most {max_lps:.4g}."
)
SLOT_TOO_SHORT = wording("plan.slot_too_short", "Two switchings are closer than min_slot_minutes allows.")
OUTSIDE_STAFF_HOURS = wording(
    "plan.outside_staff_hours", "These are turned by hand outside the staff's hours: {devices:list}."
)
TURNS_TOO_CLOSE = wording("plan.turns_too_close", "Two turns by hand are closer than hand_turn_minutes allows.")
FLOAT_SHUT_EARLY = wording(
    "plan.float_shut_early", "The plan has these shut, but their floats would let water in: {tanks:list}."
)
FLOAT_OPEN_LATE = wording(
    "plan.float_open_late", "The plan fills these past the level at which their floats shut: {tanks:list}."
)
SWITCHES_TOO_SOON = wording("plan.switches_too_soon", "These switch again too soon: {devices:list}.")
SWITCHES_TOO_OFTEN = wording("plan.switches_too_often", "These start or switch too often in a day: {devices:list}.")
CHANGES_TOO_FAST = wording("plan.changes_too_fast", "These change too much at once: {stations:list}.")
BELOW_RANGE = wording("plan.below_range", "The level falls below the working range in {tanks:list}.")
ABOVE_RANGE = wording("plan.above_range", "The level rises above the working range in {tanks:list}.")
RUNS_EMPTY = wording("plan.runs_empty", "More is drawn from {tanks:list} than there is.")
OVERFLOWS = wording("plan.overflows", "More is sent to {tanks:list} than there is room for.")
UNEQUAL_SHARES = wording(
    "plan.unequal_shares", "Tanks of one priority get unequal shares of their demand, from {least:.1%} to {most:.1%}."
)
DOES_NOT_REPEAT = wording(
    "plan.does_not_repeat", "The day cannot repeat, as it does not end where it began in {tanks:list}."
)
