"""The English for the service's reasons to replan, its log of events, and its refusals of an action."""

from userfiles.phrase import Phrase, wording

# Reasons to replan.
DAILY_PLAN = wording("service.daily_plan", "The daily plan for {date}")
SCHEME_EDITED = wording("service.scheme_edited", "The scheme was edited")
BACKUP_RESTORED = wording("service.backup_restored", "A backup was restored")
BELOW_BAND = wording("service.below_band", "{tank} is below its planned band")
ABOVE_BAND = wording("service.above_band", "{tank} is above its planned band")
NEARLY_EMPTY = wording("service.nearly_empty", "{reservoir} is nearly empty")
DEVICE_FAILED = wording("service.device_failed", "{device} has failed, or is held by a guard")
DEVICE_RECOVERED = wording("service.device_recovered", "{device} works again")
MENDED = wording("service.mended", "No longer so: {fault}")
PUMP_BACK = wording("service.pump_back", "{pump} can run again, and has water to make up")
PATH_UNCERTAIN = wording("service.path_uncertain", "A pump would have relied on {valves:list}, which may be shut")
NODE_LOST = wording("service.node_lost", "Node {node} is lost")
NODE_BACK = wording("service.node_back", "Node {node} is back")
OFF_TIMELINE = wording("service.off_timeline", "Node {node} cannot follow its timeline")
ON_TIMELINE = wording("service.on_timeline", "Node {node} follows its timeline again")
OVERRIDDEN_ON = wording("service.overridden_on", "{device} is overridden ON")
OVERRIDDEN_OFF = wording("service.overridden_off", "{device} is overridden OFF")
OVERRIDE_ENDED = wording("service.override_ended", "The override of {device} ended")
SURVEY_HOLD_ENDED = wording("service.survey_hold_ended", "The survey let go")
LEVELS_READ = wording("service.levels_read", "Levels were read by eye")
STARVED = wording("service.starved", "{tank} stays empty, so its valve may not be open")
NO_ROOM = wording("service.no_room", "The tanks that {pump} is filling may soon all be full")
TURN_OVERDUE = wording("service.turn_overdue", "Not done in time: {turn}")
TURN_FAILED = wording("service.turn_failed", "Could not be done: {turn}")
ON_UNPLANNED = wording("service.on_unplanned", "{device} was turned ON out of plan")
OFF_UNPLANNED = wording("service.off_unplanned", "{device} was turned OFF out of plan")
PREVIEW_CUT = wording("service.preview_cut", "A preview of a power cut from {start_s:when} until {end_s:when}")
PREVIEW_DEMAND = wording(
    "service.preview_demand", "A preview of an extra {extra_m3:g} m3 for {tank} from {start_s:when} until {end_s:when}"
)

# Events. The log's line for a plan is PLAN_MADE, followed by whichever of the next five apply.
PLAN_MADE = wording("service.plan_made", "Plan {number}: {reasons:clauses}")
LEVELS_ESTIMATED = wording("service.levels_estimated", "Estimated levels: {tanks:list}")
RATIONED = wording("service.rationed", "Every tank gets at least {share:.1%} of its demand")
USUAL_CUT = wording(
    "service.usual_cut",
    "The power is usually off from {start_s:when} until {end_s:when}, so pumps are to run then only if they must",
)
CUT_RESERVE = wording(
    "service.cut_reserve", "Tanks keep what they can spare as a reserve for a power cut of {length_s:duration}"
)
BREAKS_LIMITS = wording("service.breaks_limits", "No plan was found that keeps every limit. {violations:sentences}")
JOIN_BREAKS_LIMITS = wording(
    "service.join_breaks_limits",
    "If no other plan comes by {end_s:when}, the change to the repeating day breaks a limit. {violations:sentences}",
)
EXTRA_START = wording(
    "service.extra_start",
    "{pumps:list} must start more than the {count} times a day allowed, or villages would run dry.",
)
PLAN_SUMMARY = wording("service.plan_summary", "{parts:sentences}")
PLAN_FAILED = wording("service.plan_failed", "No plan could be made: {cause}")
SEARCH_FAILED = wording(
    "service.search_failed", "The search for a plan failed, so a simple plan runs until it is tried again: {cause}"
)
ROLLOUT_SWITCH = wording("service.rollout_switch", "The valves are open for both plans; the pumps get the new one")
ROLLOUT_NARROW = wording("service.rollout_narrow", "The pumps hold the new plan; the valves get theirs")
ROLLOUT_DONE = wording("service.rollout_done", "The rollout is complete")
PUMPING_CUT = wording(
    "service.pumping_cut", "Pumping is cut short where it would rely on {valves:list}, which may be shut"
)
STOPPED_AS_FULL = wording("service.stopped_as_full", "{pump} is stopped, as {reservoir} is full")
STOPPED_AS_EMPTY = wording("service.stopped_as_empty", "{pump} is stopped, as {reservoir} is nearly empty")
NODE_UNREACHABLE = wording("service.node_unreachable", "Node {node} cannot be reached, and keeps what it holds")
OVERRIDE_CONFIRMED = wording("service.override_confirmed", "The node confirmed the override of {device}")
OVERRIDE_REFUSED = wording("service.override_refused", "The node refused the override of {device}")
OVERRIDE_EXPIRED = wording("service.override_expired", "The override of {device} ran out before its node confirmed it")
CANCEL_CONFIRMED = wording("service.cancel_confirmed", "{device} is back on its timeline")

# Actions.
ASKED_FOR_REPLAN = wording("action.replan", "{actor} asked for a replan")
OVERRODE_ON = wording("action.override_on", "{actor} overrode {device} ON until {until_s:when}")
OVERRODE_OFF = wording("action.override_off", "{actor} overrode {device} OFF until {until_s:when}")
CANCELLED_OVERRIDE = wording("action.cancel_override", "{actor} cancelled the override of {device}")
PUT_IN_SERVICE = wording("action.in_service", "{actor} put {tank} back in service")
TOOK_OUT_OF_SERVICE = wording("action.out_of_service", "{actor} took {tank} out of service")
ANNOUNCED_CUT = wording("action.announce_cut", "{actor} announced a power cut from {start_s:when} until {end_s:when}")
WITHDREW_CUT = wording("action.withdraw_cut", "{actor} withdrew a power cut from {start_s:when} until {end_s:when}")
ANNOUNCED_DEMAND = wording(
    "action.announce_demand",
    "{actor} announced an extra {extra_m3:g} m3 for {tank} from {start_s:when} until {end_s:when}",
)
WITHDREW_DEMAND = wording(
    "action.withdraw_demand",
    "{actor} withdrew an extra {extra_m3:g} m3 for {tank} from {start_s:when} until {end_s:when}",
)
ENTERED_LEVEL = wording("action.enter_level", "{actor} read {volume_m3:g} m3 in {tank} by eye")
ENTERED_WEATHER = wording("action.enter_weather", "{actor} entered the weather from {start_s:when}")
CONFIRMED_TURN = wording("action.confirm_task", "{actor} did at {at_s:when}: {turn}")
FAILED_TURN = wording("action.fail_task", "{actor} could not do: {turn}")
UNDID_ANSWER = wording("action.undo_task", "{actor} took back the answer to: {turn}")
REPORTED_ON = wording("action.report_on", "{actor} reported {device} ON")
REPORTED_OFF = wording("action.report_off", "{actor} reported {device} OFF")
HOLDS = wording("action.hold", "{actor} holds {state}")
HOLDS_ALL_OFF = wording("action.hold_all_off", "{actor} holds everything off")
RELEASED = wording("action.release", "{actor} let go of the scheme")

# Refusals: each cause, and then its remedy.
UNKNOWN_NAME = wording("refusal.unknown_name", 'there is no "{name}"')
NO_FLOWS = wording("refusal.no_flows", "there are no flows to plan with yet")
SURVEY_FIRST = wording("refusal.survey_first", "Run `tankwise survey` first.")
TOO_MANY = wording("refusal.too_many", "{count} are announced already")
WITHDRAW_ONE = wording("refusal.withdraw_one", "Withdraw one first.")
NOT_ANNOUNCED = wording("refusal.not_announced", "it has ended or was withdrawn")
SEE_LIST = wording("refusal.see_list", "Look at the list again.")
BAD_LEVEL = wording("refusal.bad_level", "it cannot hold {volume_m3:g} m3")
GIVE_LEVEL = wording("refusal.give_level", "Give a volume from 0 to {capacity_m3:g}.")
BAD_END = wording("refusal.bad_end", "that time will not do")
GIVE_END = wording("refusal.give_end", "Give one within the next {hours} hours.")
ENDS_FIRST = wording("refusal.ends_first", "it ends before it starts")
GIVE_LATER = wording("refusal.give_later", "Give a later time.")
LONG_AGO = wording("refusal.long_ago", "that is too long ago")
GIVE_PRESENT = wording("refusal.give_present", "Give the present time.")
BAD_DEMAND = wording("refusal.bad_demand", "{volume_m3:g} m3 will not do")
GIVE_DEMAND = wording("refusal.give_demand", "Give a volume above 0.")
NO_USEFUL_HOURS = wording("refusal.no_useful_hours", "none of these hours is of any use")
GIVE_HOURS = wording("refusal.give_hours", "Give some from the last {past_days} days or the next {coming_days}.")
MANY_VARIABLES = wording("refusal.many_variables", "there would be over {count} variables ({names:list})")
GIVE_FEWER = wording("refusal.give_fewer", "Give fewer, or remove one by sending null for its hours.")
NO_SUCH_TASK = wording("refusal.no_such_task", "it is not on the list, or is over a day old")
CANNOT_UNDO = wording("refusal.cannot_undo", "it is too late to take that back")
REPORT_INSTEAD = wording("refusal.report_instead", "Report where the valve or pump stands now.")
NOT_SWITCHED = wording("refusal.not_switched", "it is turned by hand, so nothing can be sent to it")
TURN_AND_REPORT = wording("refusal.turn_and_report", "Have it turned, and report where it stands.")
IS_FLOAT = wording("refusal.is_float", "it has a float valve, which nothing can work")
ISOLATE = wording("refusal.isolate", "To stop its water, shut it off on site and take it out of service.")
CANNOT_HOLD = wording("refusal.cannot_hold", "no node works {devices:list}, so no state can be held")
USE_SHEET = wording("refusal.use_sheet", "Survey it on paper, with `tankwise survey --sheet`.")

# Turns.
_OPEN = wording("turn.open", "Open the valve of {device}")
_SHUT = wording("turn.shut", "Shut the valve of {device}")
_START = wording("turn.start", "Start pump {device}")
_STOP = wording("turn.stop", "Stop pump {device}")
CAN_BE_TURNED = wording("reason.can_be_turned", "{device} can be turned after all")


OUTLET_TURNS = (
    wording("turn.shut_outlet", "Shut the outlet from {tank} to the village"),
    wording("turn.open_outlet", "Open the outlet from {tank} to the village"),
)


def turn(device: str, is_on: bool, is_pump: bool) -> Phrase:
    return ((_SHUT, _OPEN), (_STOP, _START))[is_pump][is_on](device=device)


RADIO_OPEN = wording("event.radio_open", "{device} was told by radio to open for {open_s:duration}")
RADIO_SHUT = wording("event.radio_shut", "{device} was told by radio to shut")
DOWNLINKS_SPENT = wording(
    "event.downlinks_spent",
    "{device} has too few of its {count} downlinks a day left to be turned before {until_s:when}",
)
