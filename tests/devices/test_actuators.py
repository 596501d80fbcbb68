import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_bridge.actuators import MAX_STEPS, Fault, Feedback, OutputState, Write, make_actuator
from firmware_bridge.config import Output

ON, OFF, MOVING = OutputState(True), OutputState(False), OutputState(None, is_moving=True)
LATCHING = {"kind": "latching", "close_channel": 2}
MOTOR = {"kind": "motorised", "close_channel": 2, "travel_s": 20}
SWITCHES = {"on_switch": "open", "off_switch": "shut"}


class Rig:
    """An actuator on two relays, with no I/O."""

    def __init__(self, **settings):
        self.actuator = make_actuator(Output(device="board", channel=1, **settings))
        self.relays, self.writes, self.switches = {1: False, 2: False}, [], (None, None)
        self.now_s, self.to_ignore, self.is_silent = 0.0, 0, False

    def drive(self, want_on, after_s=0.0):
        self.now_s += after_s
        for _ in range(MAX_STEPS):
            seen = Feedback(None) if self.is_silent else Feedback(dict(self.relays), *self.switches)
            step = self.actuator.step(want_on, self.now_s, seen)
            if not step.writes:
                break
            for write in step.writes:
                self.writes.append(write)
                self.to_ignore -= 1
                if self.to_ignore < 0:
                    self.relays[write.channel] = write.is_on
                assert not all(self.relays.values()), "both directions at once"
            self.now_s += step.wait_s
        return step.state


def test_a_normally_open_solenoid_is_energised_to_shut():
    rig = Rig(kind="solenoid", invert=True)
    assert (rig.drive(True), rig.writes) == (ON, [])
    assert (rig.drive(False), rig.writes) == (OFF, [Write(1, True)])


def test_a_relay_found_on_at_boot_is_put_on_a_lease_without_dropping():
    rig = Rig(kind="pump", lease_s=60)
    rig.relays[1] = True
    assert [rig.drive(True, after_s) for after_s in (0, 19, 1)] == [ON] * 3
    assert rig.writes == [Write(1, True, 60)] * 2


def test_a_valve_that_dropped_out_is_reopened_at_once_but_a_pump_is_not():
    for kind, state in (("solenoid", ON), ("pump", OutputState(False, fault=Fault.DROPPED_OUT))):
        rig = Rig(kind=kind)
        rig.drive(True)
        rig.relays[1] = False
        assert rig.drive(True, 1) == state


def test_a_silent_board_is_still_told_to_stop_and_never_to_start():
    rig = Rig(kind="pump")
    rig.drive(True)
    rig.is_silent = True
    assert rig.drive(False, 1) == OutputState(None, fault=Fault.UNREACHABLE)
    assert not rig.relays[1]
    rig.drive(True, 10)
    assert not rig.relays[1]


def test_a_welded_contactor_shows_on_its_feedback_contact():
    rig = Rig(kind="pump", on_switch="running")
    rig.switches = (True, None)
    assert rig.drive(True) == ON
    assert rig.drive(False, 10) == MOVING
    assert rig.drive(False, 2).fault is Fault.JAMMED


def test_a_one_relay_motorised_valve_is_open_only_after_its_travel():
    rig = Rig(kind="motorised", travel_s=20)
    assert [rig.drive(True, after_s) for after_s in (0, 19, 1)] == [MOVING, MOVING, ON]
    assert rig.relays[1]


def test_a_latching_pulse_that_was_ignored_is_sent_again():
    rig = Rig(**LATCHING)
    rig.to_ignore = 1
    assert rig.drive(True) == ON
    assert [write[:2] for write in rig.writes] == [(1, True), (1, True), (1, False)]


def test_a_latching_coil_left_on_by_a_crash_is_released_first():
    rig = Rig(**LATCHING)
    rig.relays[1] = True
    assert rig.drive(False) == OFF
    assert [write[:2] for write in rig.writes] == [(1, False), (2, True), (2, False)]


def test_a_motor_is_released_after_its_travel_and_a_margin():
    rig = Rig(**MOTOR)
    assert [rig.drive(True, after_s) for after_s in (0, 19, 1)] == [MOVING, MOVING, ON]
    assert rig.relays[1]
    assert (rig.drive(True, 10), rig.relays[1]) == (ON, False)


def test_a_limit_switch_ends_the_travel_early():
    rig = Rig(**MOTOR, **SWITCHES)
    rig.switches = (False, True)
    assert rig.drive(True) == MOVING
    rig.switches = (True, False)
    assert (rig.drive(True, 5), rig.relays[1]) == (ON, False)


def test_a_jammed_valve_is_reported_rested_and_tried_again():
    rig = Rig(**MOTOR, **SWITCHES)
    rig.switches = (False, True)
    rig.drive(True)
    assert (rig.drive(True, 30), rig.relays[1]) == (OutputState(False, fault=Fault.JAMMED), False)
    rig.drive(True, 120)
    assert rig.relays[1]


def test_a_power_dip_in_mid_travel_starts_the_travel_again():
    rig = Rig(**MOTOR)
    rig.drive(True)
    rig.relays[1] = False
    assert [rig.drive(True, after_s) for after_s in (15, 15, 5)] == [MOVING, MOVING, ON]


def test_a_motor_that_cannot_be_heard_in_mid_travel_is_left_to_finish():
    rig = Rig(**MOTOR)
    rig.drive(False)
    rig.is_silent = True
    rig.drive(False, 6)
    assert rig.relays[2]
    rig.drive(False, 30)
    assert not rig.relays[2]


def test_a_stuck_relay_is_retried_at_a_slow_pace():
    rig = Rig(kind="solenoid")
    rig.to_ignore = math.inf
    assert {rig.drive(True, 1).fault for _ in range(11)} == {Fault.NOT_FOLLOWING}
    assert len(rig.writes) == 5


@pytest.mark.parametrize("settings", [{"kind": "solenoid"}, {"kind": "pump", "lease_s": 9}, LATCHING, MOTOR])
@given(st.lists(st.tuples(st.booleans(), st.floats(0, 40), st.integers(0, 5), st.booleans()), max_size=25))
def test_whatever_came_before_off_ends_off_with_no_relay_on(settings, history):
    rig = Rig(**settings)
    for want_on, after_s, rig.to_ignore, rig.is_silent in history:
        rig.drive(want_on, after_s)
    rig.to_ignore, rig.is_silent = 0, False
    assert [rig.drive(False, 10) for _ in range(6)][-1] == OFF
    assert not any(rig.relays.values())
