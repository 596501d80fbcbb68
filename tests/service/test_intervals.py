from hypothesis import given
from hypothesis import strategies as st

from planner.service.control.intervals import ALWAYS, NEVER, IntervalSet, at_least

HOUR, DAY = 3600, 86_400
T0 = 20_000 * DAY
hours = st.integers(0, 72).map(lambda hour: T0 + hour * HOUR)
interval_sets = st.sampled_from([NEVER, ALWAYS]) | st.builds(
    IntervalSet.of, st.lists(st.tuples(hours, hours), max_size=5), hours
)
TIMES = range(T0 - DAY + HOUR // 2, T0 + 7 * DAY, HOUR)


def test_the_last_day_repeats_for_ever():
    times = IntervalSet.of([(T0 - 50, T0 + 10), (T0 + 100, T0 + 200)], T0)
    year = T0 + 365 * DAY
    assert times.within(year - 100, year + 150) == ((year, year + 10), (year + 100, year + 150))


@given(interval_sets, interval_sets, interval_sets)
def test_set_operations_agree_with_each_moment(a, b, c):
    either, both, only, two = a | b, a & b, a - b, at_least(2, [a, b, c])
    for time in TIMES:
        x, y, z = a.is_on(time), b.is_on(time), c.is_on(time)
        assert (either.is_on(time), both.is_on(time), only.is_on(time)) == (x or y, x and y, x and not y)
        assert two.is_on(time) == (x + y + z >= 2)


@given(interval_sets)
def test_widening_and_narrowing_reach_across_the_joins_of_the_repeating_day(times):
    wide, narrow = times.widened(HOUR), times.narrowed(HOUR)
    for time in TIMES:
        around = [times.is_on(time + step) for step in (-HOUR, 0, HOUR)]
        assert (wide.is_on(time), narrow.is_on(time)) == (any(around), all(around))


@given(interval_sets, hours)
def test_a_set_is_its_past_and_its_future(times, time):
    assert (times.until(time) | times.since(time)).agrees_with(times, T0 - DAY)
    assert not times.until(time) & times.since(time)
