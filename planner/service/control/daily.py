"""When the daily job is due. APScheduler works out the time; the scheme's stored state makes it fire once."""

from datetime import date, datetime, time, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

from apscheduler.triggers.cron import CronTrigger

from planner.service.control.context import SchemeContext
from planner.service.control.state import Trigger


def wish_daily_plan(context: SchemeContext) -> None:
    """Once for each local date, so not twice when the clocks go back, and late if the service was down."""
    zone, at = context.site.scheme.timezone, context.tuning.daily_at
    day = datetime.fromtimestamp(context.now_s, ZoneInfo(zone)).date()
    if not context.has_come(fire_time_s(zone, at, day)):
        day -= timedelta(days=1)
    context.has_come(fire_time_s(zone, at, day + timedelta(days=1)))
    if day.isoformat() != context.state.daily_date:
        context.state.daily_date = day.isoformat()
        context.wish(Trigger.DAILY, f"The daily plan for {day}")


@lru_cache(maxsize=256)
def fire_time_s(zone: str, at: time, day: date) -> int:
    trigger = CronTrigger(day.year, day.month, day.day, hour=at.hour, minute=at.minute, timezone=ZoneInfo(zone))
    fires: datetime = trigger.get_next_fire_time(None, datetime.combine(day - timedelta(1), time(12), ZoneInfo(zone)))
    return int(fires.timestamp())
