"""Who is told of alarms: a [[notify]] table of service.toml."""

import hashlib

from pydantic import BaseModel, ConfigDict, Field, field_validator

from planner.alarms.model import Severity


class Recipient(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    url: str = Field(repr=False)
    schemes: tuple[str, ...] | None = None
    """None: all of them."""
    severity: Severity = Severity.WARNING
    """The least that is sent."""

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
        is_grave_enough = severity == Severity.CRITICAL or self.severity == Severity.WARNING
        return is_grave_enough and (self.schemes is None or scheme in self.schemes)
