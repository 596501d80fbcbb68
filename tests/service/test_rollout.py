import itertools
import random

import pytest

from planner.service.control.intervals import NEVER, IntervalSet, any_of
from planner.service.control.rollout import Layout, Rollout, Step, Uncertainty, with_overlaps

HOUR, DAY = 3600, 86_400
T0 = 20_000 * DAY
MARGIN = 60
VALVES = ("A", "B", "C")
APART = Layout({name: (name,) for name in ("P", *VALVES)}, {"P": frozenset(VALVES)}, dict.fromkeys(VALVES, MARGIN))
SHARED = Layout(
    {"house": ("P", "A"), "B": ("B",), "C": ("Q", "C")},
    {"P": frozenset("AB"), "Q": frozenset("BC")},
    dict.fromkeys(VALVES, MARGIN),
)
SURE = Uncertainty()


def daily(from_hour, to_hour):
    return IntervalSet.of([(T0 + from_hour * HOUR, T0 + to_hour * HOUR)], T0)


def feeding(valve, from_hour, to_hour):
    on_times = dict.fromkeys(VALVES, NEVER) | {"P": daily(from_hour, to_hour), valve: daily(from_hour, to_hour)}
    return with_overlaps(on_times, APART, SURE, 0)


def acknowledge(rollout, nodes, now, uncertainty=SURE):
    for node in nodes:
        rollout.timelines_of(node).acknowledge(rollout.timelines_of(node).latest.revision, now)
    rollout.advance(APART, uncertainty, now)


def finish(rollout, target, now, uncertainty=SURE):
    rollout.begin(target, APART, uncertainty, now)
    while rollout.step != Step.DONE:
        acknowledge(rollout, rollout.awaited(APART, uncertainty), now, uncertainty)
    return rollout


def sent(rollout, device):
    """Tomorrow's intervals, in hours."""
    intervals = rollout.timelines_of(device).latest.on_times[device].within(T0 + DAY, T0 + 2 * DAY)
    return [(round((a - T0 - DAY) / HOUR), round((b - T0 - DAY) / HOUR)) for a, b in intervals]


def test_widen_then_switch_then_narrow():
    rollout = finish(Rollout(), feeding("A", 2, 4), T0)
    rollout.begin(feeding("B", 6, 8), APART, SURE, T0 + 10)
    acknowledge(rollout, "AB", T0 + 11)
    assert (rollout.step, sent(rollout, "A"), sent(rollout, "B"), sent(rollout, "P")) == (
        Step.WIDEN,
        [(2, 4)],
        [(6, 8)],
        [(2, 4)],
    )
    acknowledge(rollout, "C", T0 + 12)
    assert (rollout.step, sent(rollout, "A"), sent(rollout, "P")) == (Step.SWITCH, [(2, 4)], [(6, 8)])
    acknowledge(rollout, "P", T0 + 13)
    assert (rollout.step, sent(rollout, "A"), rollout.awaited(APART, SURE)) == (Step.NARROW, [], ["A"])


def test_valves_keep_a_path_for_a_pump_that_cannot_be_reached():
    rollout = finish(Rollout(), feeding("A", 2, 4), T0)
    finish(rollout, feeding("B", 3, 8), T0 + 10, Uncertainty(unreachable={"P"}))
    assert (sent(rollout, "P"), sent(rollout, "A"), sent(rollout, "B")) == ([(2, 4)], [(2, 3)], [(3, 8)])


def test_a_pump_does_not_count_on_a_valve_that_never_got_the_plan():
    rollout = finish(Rollout(), feeding("A", 2, 4), T0)
    finish(rollout, feeding("A", 3, 8), T0 + 10, Uncertainty(unreachable={"A"}))
    assert sent(rollout, "P") == [(3, 4)]


def test_a_plan_whose_start_has_passed_waits_for_the_valve_to_travel():
    now = T0 + 3 * HOUR
    rollout = finish(Rollout(), feeding("A", 2, 4), now)
    assert rollout.timelines_of("P").latest.on_times["P"].within(now, T0 + DAY) == ((now + MARGIN, T0 + 4 * HOUR),)


def test_only_switchings_that_need_an_overlap_get_one():
    on_times = {"P": daily(1, 9), "A": daily(1, 9), "B": daily(1, 9), "C": daily(4, 5)}
    lapped = with_overlaps(on_times, APART, SURE, 0)
    assert lapped["A"].within(T0, T0 + DAY) == ((T0 + HOUR - MARGIN, T0 + 9 * HOUR + MARGIN),)
    assert lapped["C"].agrees_with(on_times["C"], T0)


def random_target(chance, layout, now):
    """Any timetable at all, even one that dead-heads, with a start that may have passed."""
    edges = [now + chance.randrange(900), *(now + chance.randrange(-600, DAY + 3000) for _ in range(8))]
    repeat_from = now + chance.randrange(3000)
    on_times = {
        device: IntervalSet.of(
            [span for span in itertools.pairwise(sorted(edges)) if chance.random() < 0.7], repeat_from
        )
        for device in (*layout.pumps, *VALVES)
    }
    return with_overlaps(on_times, layout, SURE, now)


class Node:
    """Takes any timeline that was ever sent to it, if newer than its own, and remembers what it really did."""

    def __init__(self, devices):
        self.revision, self.did, self.sent = 0, dict.fromkeys(devices, NEVER), {}

    def if_it_took(self, revision, now):
        if revision <= self.revision:
            return self.did
        return {d: did.until(now) | self.sent[revision].get(d, NEVER).since(now) for d, did in self.did.items()}

    def choices(self, now):
        return [self.did, *(self.if_it_took(revision, now) for revision in self.sent if revision > self.revision)]


def assert_no_mix_dead_heads(nodes, layout, now):
    for mix in itertools.islice(itertools.product(*(node.choices(now) for node in nodes.values())), 40):
        did = {device: times for part in mix for device, times in part.items()}
        for pump, valves in layout.pumps.items():
            assert not did[pump] - any_of(did[valve].narrowed(MARGIN) for valve in valves)


@pytest.mark.parametrize("layout", [APART, SHARED], ids=["apart", "shared"])
@pytest.mark.parametrize("seed", range(12))
def test_no_reachable_mix_of_held_timelines_ever_dead_heads(layout, seed):
    chance, rollout, now, uncertainty = random.Random(seed), Rollout(), T0, SURE
    nodes = {name: Node(devices) for name, devices in layout.devices.items()}
    pumped = NEVER
    for step in range(120):
        now += chance.choice([0, 1, 5, 40, 300, 4000])
        if step == 0 or chance.random() < 0.1:
            rollout.begin(random_target(chance, layout, now), layout, uncertainty, now)
        if chance.random() < 0.1:
            uncertainty = Uncertainty(unreachable={name for name in nodes if chance.random() < 0.25})
        for name, node in nodes.items():
            node.sent |= {issued.revision: issued.on_times for issued in rollout.timelines_of(name).issued}
            if chance.random() < 0.5:
                revision = chance.choice(sorted(node.sent)[-2:])
                node.did, node.revision = node.if_it_took(revision, now), max(revision, node.revision)
            if chance.random() < 0.6:
                rollout.timelines_of(name).acknowledge(node.revision, now)
        if chance.random() < 0.1:
            shut = {chance.choice(VALVES): IntervalSet.between(now, now + HOUR)}
            rollout.protect(layout, Uncertainty(uncertainty.unreachable, shut), now)
        rollout.advance(layout, uncertainty, now)
        assert_no_mix_dead_heads(nodes, layout, now)
        pumped |= any_of(node.did.get("P", NEVER) for node in nodes.values())
    assert pumped
