from dataclasses import replace

from hypothesis import given
from hypothesis import strategies as st

from planner.monitoring.alarms.lifecycle import CLEAR_AFTER_S, Transition, advance
from planner.monitoring.alarms.model import Condition, Kind
from planner.settings import Severity

SILENT = Condition(Kind.NODE_SILENT, "A", "silent", "look", delay_s=180)
LOW = Condition(Kind.TANK_LOW, "A", "low", "fill", causes=(SILENT.key,), delay_s=60)
DRY = replace(LOW, title="dry", severity=Severity.CRITICAL)


class Minutes:
    def __init__(self):
        self.minute, self.alarms, self.news = 0, [], []

    def hold(self, minutes, *conditions):
        for _ in range(minutes):
            self.minute += 1
            changes = advance(self.alarms, conditions, 60 * self.minute)
            self.alarms = [alarm for alarm in self.alarms if alarm.cleared_s] + [alarm for alarm, _ in changes]
            self.news += [(self.minute, news, alarm.title) for alarm, news in changes if news]
        return self

    @property
    def shown(self):
        return [alarm for alarm in self.alarms if alarm.is_shown]


def test_a_condition_that_does_not_last_leaves_no_trace():
    time = Minutes().hold(3, SILENT).hold(1).hold(3, SILENT).hold(1)
    assert (time.news, time.alarms) == ([], [])


def test_an_alarm_is_raised_after_its_patience_and_clears_by_itself():
    assert Minutes().hold(5, SILENT).hold(20).news == [
        (4, Transition.RAISED, "silent"),
        (16, Transition.CLEARED, "silent"),
    ]


@given(st.lists(st.tuples(st.integers(1, CLEAR_AFTER_S // 60), st.integers(1, 5), st.booleans()), max_size=12))
def test_however_a_condition_flickers_it_is_raised_once_and_gets_worse_once(intervals):
    time = Minutes().hold(2, LOW)
    for gap, length, is_dry in intervals:
        time.hold(gap).hold(length, DRY if is_dry else LOW)
    worse = [Transition.WORSE] * any(is_dry for *_, is_dry in intervals)
    assert [news for _, news, _ in time.news] == [Transition.RAISED, *worse]


def test_a_fault_that_keeps_coming_back_becomes_one_long_alarm():
    time = Minutes()
    for _ in range(12):
        time.hold(5, SILENT).hold(30)
    assert [news for _, news, _ in time.news] == [Transition.RAISED, Transition.CLEARED, Transition.RAISED]


def test_a_cause_stands_for_its_effect_even_when_the_effect_is_quicker():
    time = Minutes().hold(10, SILENT, DRY)
    assert time.news == [(4, Transition.RAISED, "silent")]
    assert [(alarm.severity, alarm.effects) for alarm in time.shown] == [("critical", ("dry",))]


def test_an_effect_that_outlasts_its_cause_gets_an_alarm_of_its_own():
    time = Minutes().hold(10, SILENT, LOW).hold(12, LOW)
    assert [alarm.title for alarm in time.shown] == ["low"]


def test_an_alarm_folds_into_a_later_cause_and_comes_back_without_being_told_again():
    time = Minutes().hold(5, LOW).hold(10, LOW, SILENT)
    assert [alarm.title for alarm in time.shown] == ["silent"]
    time.hold(12, LOW)
    assert [alarm.title for alarm in time.shown] == ["low"]
    assert [title for _, news, title in time.news if news == Transition.RAISED] == ["low", "silent"]


def test_an_acknowledgement_lasts_until_it_gets_worse():
    time = Minutes().hold(2, LOW)
    time.alarms = [replace(time.alarms[0], acknowledged_s=1, acknowledged_by="asha")]
    assert time.hold(5, LOW).shown[0].acknowledged_by == "asha"
    assert time.hold(1, DRY).shown[0].acknowledged_by is None


def test_what_is_already_mending_starts_no_alarm_but_keeps_one():
    mending = replace(LOW, is_recovering=True)
    assert Minutes().hold(30, mending).news == []
    assert len(Minutes().hold(2, LOW).hold(30, mending).shown) == 1
