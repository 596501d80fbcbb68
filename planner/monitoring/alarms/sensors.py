"""The conditions of other makers' sensors and radio valves: silence, values that are not believed, and batteries."""

from collections.abc import Iterator
from typing import NamedTuple

from planner.monitoring import phrases
from planner.monitoring.alarms.model import LEVEL_DELAY_S, Condition, Kind
from planner.monitoring.snapshot import Snapshot
from planner.sensors.checks import SenderState
from planner.sensors.model import RadioValve, Sender
from planner.service.control.radio_reports import MANY_FAILURES
from planner.service.control.state import RadioState
from planner.service.phrases import DOWNLINKS_SPENT
from userfiles.phrase import Phrase

_FAULTS = 2  # in a row: one stray reading is no alarm
_LATE_S = 900
_MANY = 3
_GROUP = (Kind.SENSOR_FAULT, "")


class _Trouble(NamedTuple):
    rank: int
    """The worst is 0."""
    title: Phrase
    advice: Phrase


def sensor_conditions(snapshot: Snapshot) -> Iterator[Condition]:
    """One for each tank or pump, named for the worst of its sensors' troubles. One more stands for many silences."""
    state, now_s = snapshot.context.state, snapshot.now_s
    senders = [one for one in snapshot.scheme.senders if one.device not in state.out_of_service]
    silent = {one.id for one in senders if one.is_overdue(_heard_s(state.senders[one.id]), now_s)}
    if len(silent) >= _MANY and 2 * len(silent) > len(senders):
        title = phrases.SENSORS_SILENT(count=len(silent), total=len(senders))
        yield Condition(*_GROUP, title, (phrases.CHECK_GATEWAY(),), delay_s=LEVEL_DELAY_S)
    troubles: dict[str, list[_Trouble]] = {}
    for sender in senders:
        if trouble := _trouble(sender, state.senders[sender.id], sender.id in silent, now_s):
            troubles.setdefault(sender.device, []).append(trouble)
    for valve in snapshot.scheme.radio_valves:
        if (
            valve in senders
            and valve.id not in silent
            and (trouble := _valve_trouble(valve, state.radios[valve.device], now_s))
        ):
            troubles.setdefault(valve.device, []).append(trouble)
    for device, its in troubles.items():
        worst, *others = sorted(its, key=lambda one: one.rank)
        also = dict.fromkeys(phrases.ALSO(trouble=one.title) for one in others if one.title != worst.title)
        causes = (_GROUP,) if worst.rank == 0 else ()
        yield Condition(
            Kind.SENSOR_FAULT, device, worst.title, (worst.advice, *also), causes=causes, delay_s=LEVEL_DELAY_S
        )


def _heard_s(state: SenderState) -> int:
    return state.heard_s or state.known_since_s


def _trouble(sender: Sender, state: SenderState, is_silent: bool, now_s: int) -> _Trouble | None:
    words = phrases.RADIO_VALVE if isinstance(sender, RadioValve) else phrases.OTHER_SENSOR
    sensor = words(device=sender.device)
    if is_silent:
        title = phrases.SENSOR_SILENT if state.heard_s else phrases.SENSOR_NEVER_HEARD
        return _Trouble(0, title(sensor=sensor, heard_s=state.heard_s), phrases.CHECK_SENDER(topic=sender.topic))
    if state.late_s > _LATE_S:
        return _Trouble(1, phrases.SENSOR_LATE(sensor=sensor, late_s=state.late_s), phrases.CHECK_SERVER_CLOCK())
    if sender.is_overdue((state.valued_s or state.known_since_s) + state.late_s, now_s):
        return _Trouble(1, phrases.SENSOR_NO_VALUE(sensor=sensor, field=sender.field_name), phrases.CHECK_DECODER())
    if state.fault and state.faults >= _FAULTS:
        return _Trouble(2, phrases.SENSOR_WRONG(sensor=sensor, fault=state.fault), phrases.CHECK_OTHER_SENSOR())
    if sender.battery and state.battery is not None and state.battery <= sender.battery.low:
        title = phrases.LOW_BATTERY
        return _Trouble(3, title(sensor=sensor, charge=state.battery, unit=sender.battery.unit), phrases.NEW_BATTERY())
    return None


def _valve_trouble(valve: RadioValve, radio: RadioState, now_s: int) -> _Trouble | None:
    if radio.failures >= MANY_FAILURES:
        title = phrases.RADIO_NOT_OBEYING(sensor=phrases.RADIO_VALVE(device=valve.device), count=radio.failures)
        return _Trouble(2, title, phrases.CHECK_DOWNLINKS())
    if radio.spent_until_s > now_s:
        title = DOWNLINKS_SPENT(device=valve.device, count=valve.downlinks_a_day, until_s=radio.spent_until_s)
        return _Trouble(2, title, phrases.SAVE_DOWNLINKS())
    return None
