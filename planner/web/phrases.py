"""The English that the pages choose in code. The rest stands in the templates."""

from userfiles.phrase import plural, wording

# By the values of `Health`, `LinkStatus`, `Status` and `Stage`.
HEALTH = {
    "dry": wording("page.health.dry", "Dry"),
    "going_dry": wording("page.health.going_dry", "Going dry"),
    "overflowing": wording("page.health.overflowing", "Overflow"),
    "fault": wording("page.health.fault", "Fault"),
    "low": wording("page.health.low", "Low"),
    "unknown": wording("page.health.unknown", "No reading"),
    "rationed": wording("page.health.rationed", "Rationed"),
    "out_of_service": wording("page.health.out_of_service", "Out of service"),
    "ok": wording("page.ok", "OK"),
}
GUESSED_HEALTH = {
    "dry": wording("page.health.maybe_dry", "May be dry"),
    "going_dry": wording("page.health.maybe_going_dry", "May go dry"),
    "low": wording("page.health.maybe_low", "May be low"),
}
LINK = {
    "online": wording("page.link.online", "Online"),
    "offline": wording("page.link.offline", "Offline"),
    "silent": wording("page.link.silent", "Silent"),
    "none": wording("page.link.none", "No node"),
}
# By the values of `Ailment`.
JAM = {
    "valve_shut": wording("page.jam.valve_shut", "Seems stuck shut"),
    "valve_open": wording("page.jam.valve_open", "Seems stuck open"),
    "air_lock": wording("page.jam.air_lock", "No water comes in"),
    "no_supply": wording("page.jam.no_supply", "Gives no water"),
}
STATUS = {
    "short": wording("page.status.short", "Short"),
    "unsure": wording("page.status.unsure", "Not sure"),
    "ok": HEALTH["ok"],
}
STAGE = {
    "waiting": wording("page.override.waiting", "Held until it is safe for the pumps"),
    "sent": wording("page.override.sent", "Sent to node {node}"),
    "confirmed": wording("page.override.confirmed", "Confirmed by node {node}"),
    "cancelling": wording("page.override.cancelling", "Being ended at node {node}"),
}
NODE_SILENT = wording("page.override.node_silent", "Waiting for node {node}, which is out of contact")
RADIO_AWAITED = wording("page.override.radio_awaited", "The radio valve has not confirmed it yet")
RADIO_CONFIRMED = wording("page.override.radio_confirmed", "The radio valve has reported it")
BEING_PLANNED = wording("page.being_planned", "A new plan is being made")
UNCONFIRMED = plural(
    "page.unconfirmed",
    "Not yet confirmed by {count} node: {nodes:list}",
    "Not yet confirmed by {count} nodes: {nodes:list}",
)

JUST_NOW = wording("page.just_now", "just now")
MINUTES_AGO = wording("page.minutes_ago", "{count} min ago")
HOURS_AGO = wording("page.hours_ago", "{count} h ago")
DAYS_AGO = plural("page.days_ago", "{count} day ago", "{count} days ago")

DONE = {
    "acknowledge": wording(
        "page.done.acknowledge", "The alarm is acknowledged. It clears by itself when its cause has gone."
    ),
    "enter_level": wording("page.done.enter_level", "The level is recorded."),
}
ROLE_GIVEN = wording("page.log.role_given", "{actor} gave {name} the role of {role}")
ROLE_TAKEN = wording("page.log.role_taken", "{actor} took away the role of {name}")

# The task list. By the values of `Cue`, and by the outcome of a tap.
CUE = {
    "later": wording("page.cue.later", "Not yet"),
    "wait": wording("page.cue.wait", "Wait. It is not safe yet."),
    "now": wording("page.cue.now", "Do it now"),
    "late": wording("page.cue.late", "Late. Do it now."),
}
NOT_BEFORE_CUE = wording("page.task.not_before_cue", "Do not do it early. That can harm the pump.")
PUMP_FIRST = wording("page.task.pump_first", "The pump must stop first. This page will tell you when.")
VALVE_FIRST = wording("page.task.valve_first", "The water needs an open valve first. This page will tell you when.")
TAPPED = {
    "confirm_task": wording("page.tap.confirm_task", "Saved. Thank you."),
    "fail_task": wording("page.tap.fail_task", "Saved. The plan will change."),
    "undo_task": wording("page.tap.undo_task", "Your answer is taken back."),
    "report_position": wording("page.tap.report_position", "Saved. Look at the list again: it may change."),
    "enter_level": wording("page.tap.enter_level", "The level is saved."),
    "again": wording("page.tap.again", "That is already saved."),
    "done_before": wording("page.tap.done_before", "Nothing was saved. That turn is already marked as done."),
    "done_replaced": wording(
        "page.tap.done_replaced", "The list had changed, but what you did is saved. Look at the new list."
    ),
    "replaced": wording("page.tap.replaced", "The list had changed. Look at the new list."),
    "gone": wording("page.tap.gone", "Nothing was saved: that turn is too old. Say below what is open or shut now."),
}

# The charts of a device's days.
METERED_BY_DAY = wording("page.days.metered", "Metered, m³ a day")
LITRES_BY_DAY = wording("page.days.litres", "Litres a person a day")
HOURS_BY_DAY = wording("page.days.hours", "Hours of supply a day")
REST_BY_DAY = wording("page.days.rest", "Groundwater at rest, m")
STANDARD = wording("page.days.standard", "dashed: at least {least:g}")
