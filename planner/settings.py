"""The tables of service.toml."""

import hashlib
from datetime import time
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Self
from urllib.parse import urlsplit

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from agent.runtime.broker import BrokerSettings
from planner.forecast.demand import DemandSettings
from userfiles.toml import read_toml

Seconds = Annotated[int, Field(ge=0, le=86_400)]
Period = Annotated[int, Field(ge=1, le=86_400)]
Fraction = Annotated[float, Field(ge=0, le=0.5)]


class _Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class PlanningSettings(_Table):
    """The [planning] table. Times are by the schemes' clock, which a simulation speeds up."""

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
    """How long a request for a replan waits for others."""
    replan_gap_s: Seconds = 3600
    """The least time from one plan to a replan that only a level asks for."""
    dry_level: Fraction = 0.05
    look_ahead_s: Seconds = 4 * 3600
    """A node asks for a replan when its tank is on course for `dry_level` within this time."""
    fresh_s: Period = 1800
    """A level whose reading is older than this is an estimate."""

    clock_error_s: Annotated[int, Field(ge=0, le=600)] = 15
    resend_s: Period = 45
    ack_timeout_s: Period = 180
    lost_after_s: Period = 600
    retry_device_s: Period = 3600
    """How long a failed device is planned around at first. It doubles while the device keeps failing."""
    turn_patience_s: Annotated[int, Field(ge=60, le=86_400)] = 1500
    """A turn by hand or by radio that is not confirmed this long after its time counts as missed."""


class StorageSettings(_Table):
    readings_days: Annotated[int, Field(ge=16, le=36_500)] = 35
    """Older readings become hourly means. A day's totals are added up from its readings for up to 15 days."""
    history_days: Annotated[int, Field(ge=100, le=36_500)] = 1830
    """Older means, draws, plans and events are deleted. Forecasts use twelve weeks."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.history_days < self.readings_days:
            raise ValueError("history_days is less than readings_days. Raise it")
        return self


class DistrictSettings(_Table):
    """Where services reach the broker that `tankwise enroll` set up, if not on this machine at the nodes' port."""

    broker_host: Annotated[str, Field(min_length=1, max_length=253)] | None = None
    broker_port: Annotated[int, Field(ge=1, le=65_535)] | None = None


USUAL_PORT = 8000


class WebSettings(_Table):
    host: Annotated[str, Field(min_length=1)] = "127.0.0.1"
    port: Annotated[int, Field(ge=0, le=65_535)] | None = None
    """None: the usual one, or any that is free if that is taken. Planning must not fail for want of a port."""
    url: str | None = None
    """Where people reach the page, for the links in alarms and invitations."""

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: str | None) -> str | None:
        if url is None:
            return None
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.path.strip("/") or parts.query:
            raise ValueError("this is not the address of a site. Write one such as https://water.example.org.")
        return f"{parts.scheme}://{parts.netloc}"


class Severity(StrEnum):
    WARNING = "warning"
    CRITICAL = "critical"
    """Water is being lost, or a village will soon have none."""


class Recipient(_Table):
    url: str = Field(repr=False)
    schemes: tuple[str, ...] | None = None
    """None: all of them."""
    severity: Severity = Severity.WARNING
    """The lowest that is sent."""
    tasks: bool = False
    """Whether it also gets reminders of the turns by hand."""

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: str) -> str:
        from apprise import Apprise  # it is slow to import, and most commands never need it

        if Apprise.instantiate(url) is None:
            raise ValueError("Apprise cannot send to this address. Write one such as tgram://BOT_TOKEN/CHAT_ID.")
        return url

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.url.encode()).hexdigest()

    def wants(self, scheme: str, severity: str) -> bool:
        is_severe_enough = severity == Severity.CRITICAL or self.severity == Severity.WARNING
        return is_severe_enough and self.follows(scheme)

    def follows(self, scheme: str) -> bool:
        return self.schemes is None or scheme in self.schemes


class ThingsStack(BrokerSettings):
    """One application at The Things Stack, which is a broker of its own. The password is an API key."""

    username: Annotated[str, Field(min_length=1)]


class ServiceFile(_Table):
    database: str | None = Field(default=None, repr=False)
    broker: BrokerSettings | None = None
    planning: PlanningSettings = PlanningSettings()
    storage: StorageSettings = StorageSettings()
    district: DistrictSettings = DistrictSettings()
    web: WebSettings = WebSettings()
    notify: tuple[Recipient, ...] = ()
    things_stack: tuple[ThingsStack, ...] = ()

    @field_validator("things_stack")
    @classmethod
    def _check_things_stack(cls, logins: tuple[ThingsStack, ...]) -> tuple[ThingsStack, ...]:
        if len({one.username for one in logins}) < len(logins):
            raise ValueError("two have the same username, so a topic could be either's. Keep one for each application.")
        return logins


def read_settings(data: Path) -> ServiceFile:
    file = data / "service.toml"
    return read_toml(file, ServiceFile) if file.exists() else ServiceFile()
