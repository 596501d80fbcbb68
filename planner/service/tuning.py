"""The service's settings. Times are the scheme's, so they pass quickly on a fast clock."""

from datetime import time
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from planner.forecast.outlook import DemandSettings

Seconds = Annotated[int, Field(ge=0, le=86_400)]
Period = Annotated[int, Field(ge=1, le=86_400)]
Fraction = Annotated[float, Field(ge=0, le=0.5)]


class Tuning(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    daily_at: time = time(0, 0)
    effort: Annotated[float, Field(gt=0, le=100)] = 1.0
    time_limit_s: Annotated[float, Field(gt=0, le=3600)] | None = 60.0
    """Real seconds for each search."""
    lead_s: Seconds = 180
    """A plan starts this long after it was asked for, so that it is on the nodes in time."""
    min_open_valves: Annotated[int, Field(ge=1, le=10)] = 2
    headroom: Fraction = 0.12
    """Plans keep this much of each tank empty."""
    demand: DemandSettings = DemandSettings()

    debounce_s: Seconds = 60
    replan_gap_s: Seconds = 3600
    """The least time from one plan to a replan that only a level asks for."""
    dry_level: Fraction = 0.05
    look_ahead_s: Seconds = 4 * 3600
    """A node asks for a replan when its tank is on course for `dry_level` within this time."""
    fresh_s: Period = 1800
    """A level from an older reading is an estimate."""

    clock_error_s: Annotated[int, Field(ge=0, le=600)] = 15
    resend_s: Period = 45
    ack_timeout_s: Period = 180
    lost_after_s: Period = 600
    retry_device_s: Period = 3600
    """How long a failed device is planned around at first. It doubles while the device keeps failing."""
