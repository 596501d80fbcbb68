import random

from planner.scheduling.network.schedule import Timeline, as_slots, changes, from_changes, of_slots, rotated
from tests.scheduling.network.support import DAY, HOUR


def hours(line):
    return "".join("#" if line.is_on(hour * HOUR + 1800) else "." for hour in range(24))


def of_hours(text):
    return from_changes(range(0, DAY, HOUR), [(letter == "#",) for letter in text])[0]


def test_a_spell_over_the_end_of_the_day_is_one_start():
    line = Timeline().painted(22 * HOUR, 26 * HOUR, True)
    assert (hours(line), line.starts) == ("##....................##", 1)


def test_painting_agrees_with_a_list_of_hours():
    rng, line, expected = random.Random(0), Timeline(), ["."] * 24
    for _ in range(500):
        start, length, is_on = rng.randrange(-24, 48), rng.randrange(25), rng.random() < 0.5
        line = line.painted(start * HOUR, (start + length) * HOUR, is_on)
        for hour in range(start, start + length):
            expected[hour % 24] = "#" if is_on else "."
        assert hours(line) == "".join(expected)
        assert line.starts == sum(expected[hour - 1] + expected[hour] == ".#" for hour in range(24))


def test_too_many_starts_are_merged_without_losing_running_time():
    line = of_hours("###..#....####...##.....").within(2)
    assert (line.starts, hours(line).count("#")) == (2, 10)


def test_a_spell_of_seconds_is_merged_away():
    line = Timeline(False, (1000, 5000, 9000, 9020)).within(9, min_s=300)
    assert line.starts == 1


def test_switchings_that_meet_cancel_even_across_midnight():
    assert Timeline.tidy(False, [499.8, 500.2]) == Timeline()
    assert changes((Timeline.tidy(False, [0.2, DAY - 0.2]),)) == [(0, (True,))]


def test_a_switching_pushed_before_midnight_comes_round_at_the_end():
    assert hours(Timeline.tidy(False, [-2 * HOUR, HOUR])) == "#.....................##"


def test_rotating_and_slots_keep_the_day():
    rng = random.Random(1)
    for _ in range(100):
        text, by = "".join(rng.choices("#.", k=24)), rng.randrange(-24, 25)
        schedule = rotated((of_hours(text),), by * HOUR)
        assert hours(of_slots(as_slots(schedule, ["P"]), ["P"])[0]) == text[by % 24 :] + text[: by % 24]
