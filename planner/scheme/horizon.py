"""A stretch of time, cut wherever the draw, the price or the supply changes."""

from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, time, timedelta
from typing import Self
from zoneinfo import ZoneInfo

import numpy as np

from agent.protocol.schedule import merge
from planner.arrays import Bools, Floats, Ints
from planner.scheme.model import DAY_S, Control, Outlet, Scheme, SupplyWindow, Tank

_CLOCK_CHANGE_GRID_S = 900  # every zone changes its clocks on a quarter hour of UTC
_A_MONDAY = datetime(2024, 1, 1, tzinfo=UTC)
_WEEK_S = 7 * DAY_S


@dataclass(frozen=True, eq=False)
class Horizon:
    edges_s: Floats
    """From 0 to the length; one more than there are periods."""
    price_per_kwh: Floats
    may_supply: Bools
    draw_lps: Floats
    """[period, tank]. A tank with no pattern draws evenly."""
    start_clock_s: int = 0
    end_clock_s: int = 0
    """The local time of day at either end."""
    end_weekday: int = 0
    staff_s: tuple[tuple[int, int], ...] | None = None
    """The start and end of each stretch in which a device may be turned by hand. None: always."""

    @property
    def length_s(self) -> int:
        return round(float(self.edges_s[-1]))

    @property
    def next_midnight_s(self) -> int:
        """Counted back from the end where that is nearer, so that a day of 25 hours is still one day."""
        from_start_s, from_end_s = DAY_S - self.start_clock_s, self.length_s - self.end_clock_s
        return from_end_s if abs(from_end_s - from_start_s) <= 3600 else from_start_s

    def period_at(self, time_s: Floats) -> Ints:
        return np.clip(np.searchsorted(self.edges_s, time_s, side="right") - 1, 0, len(self.edges_s) - 2)

    def drawn_m3(self, time_s: Floats) -> Floats:
        """[time, tank]: the volume drawn since the start."""
        by_period = self.draw_lps * np.diff(self.edges_s)[:, None]
        before = np.cumsum(by_period, axis=0) - by_period
        period = self.period_at(time_s)
        drawn: Floats = (before[period] + self.draw_lps[period] * (time_s - self.edges_s[period])[:, None]) / 1000
        return drawn

    def supply_gaps_s(self, from_s: float = 0) -> list[tuple[float, float]]:
        """The start and end of each stretch in which no water may flow, if the horizon begins at `from_s`."""
        return _stretches(from_s + self.edges_s, ~self.may_supply)

    def has_staff(self, times_s: Ints) -> Bools:
        """A turn may be made as the hours end."""
        spans_s = np.reshape([(0, self.length_s)] if self.staff_s is None else self.staff_s, (-1, 2))
        return np.asarray(((spans_s[:, :1] <= times_s) & (times_s <= spans_s[:, 1:])).any(axis=0))

    def cut_at(self, times_s: Floats) -> Self:
        """The same horizon with more edges."""
        edges_s = np.union1d(self.edges_s, np.clip(times_s, 0, self.edges_s[-1]))
        period = self.period_at(edges_s[:-1])
        return replace(
            self,
            edges_s=edges_s,
            price_per_kwh=self.price_per_kwh[period],
            may_supply=self.may_supply[period],
            draw_lps=self.draw_lps[period],
        )

    def without_supply(self, start_s: float, end_s: float) -> Self:
        """With a power cut."""
        cut = self.cut_at(np.array([start_s, end_s], float))
        return replace(cut, may_supply=cut.may_supply & ~cut._within(start_s, end_s))

    def with_draw(
        self, tank_index: int, start_s: float, end_s: float, *, scale: float = 1, extra_lps: float = 0
    ) -> Self:
        """With one tank's draw scaled, then raised, for a while."""
        cut = self.cut_at(np.array([start_s, end_s], float))
        within = cut._within(start_s, end_s)
        cut.draw_lps[within, tank_index] = cut.draw_lps[within, tank_index] * scale + extra_lps
        return cut

    def _within(self, start_s: float, end_s: float) -> Bools:
        return (self.edges_s[:-1] >= start_s) & (self.edges_s[:-1] < end_s)


def nominal_day(scheme: Scheme) -> Horizon:
    """The 24 hours from midnight that can stand for any day.

    If weekdays differ, it has their mean price, and the supply and staff hours that they all share. Where those are
    under half of the most usual day's, it has that day's instead.
    """
    edges_s = _clock_edges_s(scheme)
    clocks_s = (edges_s[:-1] + edges_s[1:]) / 2
    if not scheme.differs_by_weekday:
        return _horizon(scheme, edges_s, clocks_s)
    days = [_horizon(scheme, edges_s, clocks_s + day * DAY_S) for day in range(7)]

    def on_any_day(windows: tuple[SupplyWindow, ...]) -> Bools:
        hours = [tuple(_is_open(windows, clocks_s + day * DAY_S)) for day in range(7)]
        shared, usual = np.all(hours, axis=0), np.array(max(hours, key=lambda its: (any(its), hours.count(its))))
        return np.asarray(shared if 2 * np.diff(edges_s) @ shared >= np.diff(edges_s) @ usual else usual)

    return replace(
        days[0],
        may_supply=on_any_day(scheme.supply),
        price_per_kwh=np.mean([day.price_per_kwh for day in days], axis=0),
        staff_s=_staff_s(scheme, edges_s, clocks_s, on_any_day(scheme.staff)),
    )


def plan_file_day(scheme: Scheme, weekday: int = 0) -> Horizon:
    """The 24 hours that `tankwise plan` covers."""
    return _by_the_clock(scheme, weekday * DAY_S + scheme.start_clock_s, DAY_S)


def week_from(scheme: Scheme, weekday: int, clock_s: int) -> Horizon:
    return _by_the_clock(scheme, weekday * DAY_S + clock_s, _WEEK_S)


def through_days_off(scheme: Scheme, horizon: Horizon) -> Horizon:
    """Longer, if it ends in over a day with no staff: the last turns before that must last until they are back."""
    if horizon.staff_s is None:
        return horizon
    week = week_from(scheme, horizon.end_weekday, horizon.end_clock_s)
    left_s, back_s = max((to_s for _, to_s in horizon.staff_s), default=None), min(week.staff_s or [(0, 0)])[0]
    if left_s is None or not back_s or horizon.length_s - left_s + back_s <= DAY_S:
        return horizon
    more = _by_the_clock(scheme, horizon.end_weekday * DAY_S + horizon.end_clock_s, min(back_s, 3 * DAY_S))
    return replace(
        more,
        edges_s=np.append(horizon.edges_s, horizon.length_s + more.edges_s[1:]),
        price_per_kwh=np.append(horizon.price_per_kwh, more.price_per_kwh),
        may_supply=np.append(horizon.may_supply, more.may_supply),
        draw_lps=np.vstack([horizon.draw_lps, more.draw_lps]),
        start_clock_s=horizon.start_clock_s,
        staff_s=horizon.staff_s,
    )


def _by_the_clock(scheme: Scheme, week_s: int, length_s: int) -> Horizon:
    start = _A_MONDAY + timedelta(seconds=week_s)
    return horizon_between(replace(scheme, timezone="UTC"), start, start + timedelta(seconds=length_s))


def horizon_between(scheme: Scheme, start: datetime, end: datetime) -> Horizon:
    """Real time between two aware moments, following the scheme's local clock through any change of it."""
    zone = ZoneInfo(scheme.timezone)
    start = start.astimezone(UTC).replace(microsecond=0)
    length_s = int((end.astimezone(UTC) - start).total_seconds())

    def week_s(time_s: int) -> int:
        local = (start + timedelta(seconds=time_s)).astimezone(zone)
        return local.weekday() * DAY_S + local.hour * 3600 + local.minute * 60 + local.second

    grid_s = [0, *range(-int(start.timestamp()) % _CLOCK_CHANGE_GRID_S, length_s, _CLOCK_CHANGE_GRID_S)]
    offsets_s = np.array([(week_s(time_s) - time_s) % _WEEK_S for time_s in grid_s])
    changes = np.flatnonzero(np.diff(offsets_s, prepend=-1))
    spans_s = np.array([*(grid_s[i] for i in changes), length_s], float)
    days_s = DAY_S * np.arange(length_s // DAY_S + 2)
    clock_edges_s = (_clock_edges_s(scheme)[None, :] + days_s[:, None]).ravel()
    edges_s = spans_s
    for offset_s, from_s, to_s in zip(offsets_s[changes], spans_s[:-1], spans_s[1:], strict=True):
        edges_s = np.union1d(edges_s, np.clip(clock_edges_s - offset_s % DAY_S, from_s, to_s))
    middles_s = (edges_s[:-1] + edges_s[1:]) / 2
    horizon = _horizon(scheme, edges_s, middles_s + offsets_s[changes][np.searchsorted(spans_s, middles_s) - 1])
    end_weekday, end_clock_s = divmod(week_s(length_s), DAY_S)
    return replace(horizon, start_clock_s=week_s(0) % DAY_S, end_clock_s=end_clock_s, end_weekday=end_weekday)


def day_span_s(scheme: Scheme, day: date) -> tuple[int, int]:
    start, end = (datetime.combine(day + timedelta(days), time(), ZoneInfo(scheme.timezone)) for days in (0, 1))
    return int(start.timestamp()), int(end.timestamp())


def outlet_openings_s(scheme: Scheme, outlet: Outlet, from_s: float, to_s: float) -> list[tuple[int, int]]:
    """When it is due to open and to shut, in Unix time, for each window that reaches into that time."""
    zone = ZoneInfo(scheme.timezone)
    first, last = (datetime.fromtimestamp(time_s, zone).toordinal() for time_s in (from_s, to_s))
    midnights = [datetime.fromordinal(day).replace(tzinfo=zone) for day in range(first - 1, last + 1)]
    clocks_s = [(one.from_s, one.from_s + (one.to_s - one.from_s) % DAY_S) for one in outlet.hours]
    windows_s = (
        (int((midnight + timedelta(seconds=a)).timestamp()), int((midnight + timedelta(seconds=b)).timestamp()))
        for midnight in midnights
        for a, b in clocks_s
    )
    return [(start_s, end_s) for start_s, end_s in merge(windows_s) if start_s < to_s and end_s > from_s]


def _clock_edges_s(scheme: Scheme) -> Floats:
    edges_s: list[float] = [0, DAY_S, *(band.from_s for band in scheme.tariff)]
    windows = scheme.supply + (scheme.staff if scheme.worked_by(Control.HAND) else ())
    windows += (*_busy_at_outlets(scheme), *(window for outlet in scheme.outlets for window in outlet.hours))
    edges_s += [edge for window in windows for edge in (window.from_s, window.to_s)]
    with_outlets = {outlet.tank for outlet in scheme.outlets}
    for steps in {len(tank.pattern) for tank in scheme.tanks if tank.pattern and tank.id not in with_outlets}:
        edges_s += [DAY_S * step / steps for step in range(steps)]
    for pattern in (tank.pattern for tank in scheme.tanks if tank.pattern and tank.id in with_outlets):
        # It may have a step for every minute, and few that differ.
        edges_s += (DAY_S * (np.flatnonzero(np.diff(pattern)) + 1) / len(pattern)).tolist()
    return np.unique(np.round(edges_s, 6)).astype(float)


def _horizon(scheme: Scheme, edges_s: Floats, week_s: Floats) -> Horizon:
    """`week_s` is the middle of each period, from a Monday's midnight."""
    weekdays, clocks_s = np.divmod(week_s % _WEEK_S, DAY_S)
    price_per_kwh = np.ones(len(clocks_s))
    for day in set(weekdays.astype(int).tolist()) if scheme.tariff else ():
        bands = sorted((band.from_s, band.price_per_kwh) for band in scheme.tariff if day in band.days)
        starts_s, prices = np.array(bands, float).T
        # Index -1, before the day's first band, is its last: it wraps at midnight.
        price_per_kwh[weekdays == day] = prices[np.searchsorted(starts_s, clocks_s[weekdays == day], side="right") - 1]
    draw_lps = np.array([_draw_lps(tank, clocks_s) for tank in scheme.tanks]).reshape(-1, len(clocks_s)).T.copy()
    staff_s = _staff_s(scheme, edges_s, clocks_s, _is_open(scheme.staff, week_s))
    return Horizon(edges_s, price_per_kwh, _is_open(scheme.supply, week_s), draw_lps, staff_s=staff_s)


def _is_open(windows: tuple[SupplyWindow, ...], week_s: Floats) -> Bools:
    is_open = np.full(len(week_s), not windows)
    for window in windows:
        is_open |= window.holds(week_s)
    return is_open


def _busy_at_outlets(scheme: Scheme) -> tuple[SupplyWindow, ...]:
    """When no inlet or pump can be turned by hand, because the turn of an outlet is too near."""
    gap_s = scheme.limits.hand_turn_s
    turns = scheme.outlet_turns if gap_s and scheme.outlets and scheme.worked_by(Control.HAND) else ()
    return tuple(SupplyWindow((clock_s - gap_s) % DAY_S, (clock_s + gap_s) % DAY_S) for clock_s, _, _ in turns)


def _staff_s(
    scheme: Scheme, edges_s: Floats, clocks_s: Floats, is_at_work: Bools
) -> tuple[tuple[int, int], ...] | None:
    if busy := _busy_at_outlets(scheme):
        is_at_work = is_at_work & ~_is_open(busy, clocks_s)
    elif not (scheme.staff and scheme.worked_by(Control.HAND)):
        return None
    return tuple((round(from_s), round(to_s)) for from_s, to_s in _stretches(edges_s, is_at_work))


def _stretches(edges_s: Floats, is_so: Bools) -> list[tuple[float, float]]:
    changes = np.flatnonzero(np.diff(np.r_[0, is_so, 0]))
    return [(start_s, end_s) for start_s, end_s in edges_s[changes].reshape(-1, 2).tolist()]


def _draw_lps(tank: Tank, clocks_s: Floats) -> Floats:
    pattern = np.array(tank.pattern or [1.0], float)
    ratios = pattern[(clocks_s * len(pattern) / DAY_S).astype(int)] / (pattern.mean() or 1.0)
    draw_lps: Floats = ratios * tank.daily_demand_m3 * 1000 / DAY_S
    return draw_lps
